"""What the checks find, and how repeats of one kind are merged into a single problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from ipmfast.analysis.checks.problem import Problem
from ipmfast.analysis.demography.forced import shown_values
from ipmfast.errors import and_others
from ipmfast.language.functions import Values
from ipmfast.language.points import SIZE


@dataclass(frozen=True)
class Flaw:
    """One fault, in one part of a model.

    Attributes
    ----------
    kind
        Flaws of one kind are merged.
    topic, message, serious
        As in `Problem`.
    subject, noun
        The part that has it, and what such a part is called.
    line
        The key of the size or trait along which it lies. Flaws along different lines are not merged.
    badness
        Of several of one kind, the worst is shown; or else the first.
    names
        The parameters on which it depends. None if that may be any.
    place
        The values of those at which it was found, if they are forced.
    """

    kind: str
    topic: str
    message: str
    serious: bool = True
    subject: str = ""
    noun: str = "transition"
    line: str = SIZE
    badness: float = 0.0
    names: frozenset[str] | None = None
    place: Mapping[str, float] = field(default_factory=dict)

    def at(self, changes: Values) -> Flaw:
        """With those of the values that it depends on as its place."""
        relevant = {name: value for name, value in changes.items() if self.names is None or name in self.names}
        return replace(self, place=relevant)


def merged(flaws: Iterable[Flaw]) -> list[Problem]:
    """One problem for each kind and line, which tells of the worst flaw and counts the other parts that have it."""
    groups: dict[tuple[str, str, bool], list[Flaw]] = {}
    for flaw in flaws:
        groups.setdefault((flaw.kind, flaw.line, flaw.serious), []).append(flaw)

    problems = []
    for (kind, line, serious), group in groups.items():
        if not serious and (kind, line, True) in groups:
            continue
        worst = max(group, key=lambda flaw: flaw.badness)
        message = f"at {shown_values(worst.place)}, {worst.message}" if worst.place else worst.message
        others = len({flaw.subject for flaw in group}) - 1
        problems.append(Problem(worst.serious, worst.topic, message + and_others(others, worst.noun)))
    return problems


def of_other_kinds(flaws: Iterable[Flaw], told: Iterable[Flaw]) -> list[Flaw]:
    """Without the kinds that have been told of already, along the same line."""
    kinds = {(flaw.kind, flaw.line) for flaw in told}
    return [flaw for flaw in flaws if (flaw.kind, flaw.line) not in kinds]
