"""A verdict, with the conditions that were tested on the way to it."""

from __future__ import annotations

from dataclasses import dataclass, field

from ipmfast.analysis.theorems.bounds import Bounds
from ipmfast.analysis.theorems.condition import Condition


@dataclass
class Finding:
    """Filled in step by step as a model is judged. The report lists the conditions in the order of their tests."""

    verdict: str = "undecided"
    reason: str = ""
    theorem: str = ""
    conditions: dict[str, Condition] = field(default_factory=dict)
    bounds: Bounds | None = None
    input_to_state_stable: bool = False  # small forcing keeps the population near its equilibrium

    def record(self, name: str, holds: bool, evidence: str) -> None:
        self.conditions[name] = Condition(holds, evidence)

    def holds(self, name: str) -> bool:
        """Whether a condition that has been recorded is met."""
        return self.conditions[name].holds

    def evidence(self, name: str) -> str:
        return self.conditions[name].evidence

    def failures_among(self, *names: str) -> list[str]:
        """Those of the conditions that were tested and failed."""
        return [name for name in names if name in self.conditions and not self.holds(name)]

    def conclude(self, verdict: str, reason: str, theorem: str = "") -> None:
        self.verdict = verdict
        self.reason = reason
        self.theorem = theorem
