"""The verdict on a model that has a [forcing] of its own, and its growth under that forcing.

Only a theorem gives a verdict: one over the signals' whole range, or the exact growth rate of a linear model's cycle.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.spectra import below
from ipmfast.analysis.demography.assessment import Assessment
from ipmfast.analysis.demography.forced import names_in_establishment, names_in_flows, own_forcing, shown_values
from ipmfast.analysis.theorems.condition import compared
from ipmfast.analysis.theorems.equilibria import Equilibrium
from ipmfast.analysis.theorems.finding import Finding
from ipmfast.analysis.theorems.verdict import bounds_meet
from ipmfast.analysis.years.growth import ForcedGrowth, own_growth
from ipmfast.errors import InputError
from ipmfast.support.lazy import cached_property

CLEAR = 3  # standard errors from 0, beyond which an estimated rate is said to mean growth or decline


class ForcedAssessment(Assessment):
    """The numbers of the fixed values, with the finding that holds under the model's own forcing.

    A range that the user gives takes the place of that parameter's signal.

    Attributes
    ----------
    forcing
        What is left of the forcing, as far as it makes a difference.
    fixed_values
        Of the parameters that it changes.
    """

    def __init__(self, matrices: Matrices, pattern: Pattern, ranges: Mapping[str, object]) -> None:
        super().__init__(matrices, pattern, ranges)
        self.forcing = own_forcing(self.discrete, ranged=self.ranges)
        self.fixed_values = {name: float(self.matrices.values[name]) for name in sorted(self.forcing.names)}
        self._under_forcing: Assessment | None = None  # from which the finding was taken, if it was

    @cached_property
    def _growth_or_reason(self) -> ForcedGrowth | str:
        try:
            return own_growth(self.discrete, self.forcing.names, self.ranges)
        except InputError as error:
            return str(error)

    @property
    def forced_growth(self) -> ForcedGrowth | None:
        """None if no forcing matters, or if it gives no long-run rate."""
        growth = self._growth_or_reason if self.fixed_values else None
        return growth if isinstance(growth, ForcedGrowth) else None

    @property
    def why_no_forced_growth(self) -> str | None:
        """As a clause. None if there is a rate, or if no forcing matters."""
        reason = self._growth_or_reason if self.fixed_values else None
        return reason if isinstance(reason, str) else None

    def _judge(self) -> Finding:
        if not self.fixed_values:
            return super()._judge()
        finding = self._judge_forcing()
        finding.reason += (
            " Lambda and the other numbers leave the [forcing] out: they are those of the fixed values, "
            f"{shown_values(self.fixed_values)}."
        )
        return finding

    @property
    def sampled(self) -> bool:
        if self.fixed_values:
            self.finding  # noqa: B018  (judging sets `_under_forcing`)
        return self._under_forcing.sampled if self._under_forcing else super().sampled

    def _changing_the_rates(self) -> set[str]:
        """The forced names that are neither u nor of the immigration alone."""
        forced = self.forcing.names
        unknown = forced.union(self.ranges)
        in_rates = names_in_flows(self.discrete, unknown) | (names_in_establishment(self.discrete, unknown) - {"u"})
        return in_rates & forced

    def _judge_forcing(self) -> Finding:
        ranges = self.forcing.ranges
        uncovered = sorted(self._changing_the_rates().intersection(ranges))
        if uncovered and self._is_linear():
            return self._judge_by_growth()
        if uncovered:
            return self._undecided(f"varies {', '.join(uncovered)}, which no theorem here covers")
        finding = self._judge_by_ranges()
        if finding.verdict == "undecided" and "u" in ranges and self._is_linear():
            return self._judge_by_growth()
        return finding

    def _is_linear(self) -> bool:
        """Whether the model is linear if any immigration is left out."""
        varying = self.forcing.names.union(self.ranges)
        equations = self.discrete.equations(varying | self.discrete.feedback(varying))
        return self.discrete.is_linear(replace(equations, immigration=[]))

    def _judge_by_growth(self) -> Finding:
        """Of a linear model. Over a whole cycle it is a fixed one, whose matrix is the product of the steps'."""
        varied = f"The model's [forcing] varies {', '.join(sorted(self.forcing.ranges))}"
        growth = self.forced_growth
        if growth is None:
            return Finding("undecided", f"{varied}, but {self.why_no_forced_growth} A run shows what happens.")
        has_immigration = bool(self.discrete.immigration(self.discrete.equations({*self.forcing.names, *self.ranges})))
        if growth.period is None:
            return Finding("undecided", f"{varied}. {_meaning_of_estimate(growth, has_immigration)}")

        rate = math.exp(growth.log_rate)
        cycle = f"{varied} in a cycle of {growth.period:,} steps, with a growth rate of {rate:.6g} for each step."
        finding = Finding()
        finding.record("growth rate of the cycle < 1", below(rate, 1), compared("growth rate", rate, "", 1))
        if below(rate, 1) and has_immigration:
            finding.conclude("undecided", f"{cycle} The population stays bounded, and lasts only by immigration.")
        elif below(rate, 1):
            finding.conclude("extinction", f"{cycle} The population dies out from every start.", "linear theory")
        elif below(1, rate) and not self.discrete.signed:
            fate = "The population grows without bound from any start that leads to its fastest-growing stages."
            finding.conclude("divergence", f"{cycle} {fate}", "Perron-Frobenius")
        else:
            finding.conclude("undecided", f"{cycle} That ties with 1, or some rates may be negative.")
        return finding

    def _judge_by_ranges(self) -> Finding:
        ranges = self.forcing.ranges
        unbounded = [name for name, ends in ranges.items() if not np.isfinite(ends).all()]
        if unbounded:
            return self._undecided(f"varies {', '.join(unbounded)} within no known bounds, which the theorems need")

        settings = [f"holds {name} at {value:g}" for name, value in self.forcing.held.items()]
        settings += [f"keeps {name} within {low:g} to {high:g}" for name, (low, high) in ranges.items()]
        setting = " and ".join(settings)
        try:
            forced = self._over_the_forcing()
        except InputError:
            return self._undecided(f"{setting}, and no theorem here covers all of that")
        self._under_forcing = forced
        finding = forced.finding
        if ranges and finding.verdict == "equilibrium" and not bounds_meet(finding):
            reason = "The population stays bounded and away from 0, but need not settle."
            finding.conclude("persistence", reason, "Franco 2019, 4.4")
        finding.reason = f"The model's [forcing] {setting}. {finding.reason}"
        return finding

    def _over_the_forcing(self) -> Assessment:
        ranges = {**self.forcing.ranges, **self.ranges}
        if not self.forcing.held:
            return Assessment(self.matrices, self.pattern, ranges)
        matrices = Matrices.of(self.discrete.with_parameters(self.forcing.held))
        return Assessment(matrices, Pattern(matrices), ranges)

    def _undecided(self, why: str) -> Finding:
        return Finding("undecided", f"The model's [forcing] {why}. A run shows what the population does.")

    def limit(self, u: float) -> Equilibrium:
        """It is refused if the forcing changes more than u and the immigration."""
        others = sorted(self._changing_the_rates())
        if others:
            raise InputError(
                f"no theorem gives the limit as u tends to {u:g}, since the model's [forcing] changes "
                f"{', '.join(others)} too."
            )
        return super().limit(u)


def _meaning_of_estimate(growth: ForcedGrowth, has_immigration: bool) -> str:
    """In a sentence or two. By Furstenberg and Kesten (1960), almost every sequence of years has the same rate."""
    decline = "lasts only by immigration" if has_immigration else "declines to 0"
    if growth.log_rate == -math.inf:
        return f"In a sample of years, some run of them left nobody alive; so it seems that the population {decline}."
    if abs(growth.log_rate) <= CLEAR * growth.standard_error:
        meaning = "that is too near 0 to tell growth from decline"
    elif growth.log_rate > 0:
        meaning = "in the long run the population grows without bound"
    else:
        meaning = f"in the long run the population {decline}"
    return (
        f"The stochastic growth rate is about {math.exp(growth.log_rate):.4g} for each step. Its logarithm is "
        f"{growth.log_rate:.3g} with a standard error of {growth.standard_error:.2g}, so {meaning}. This is an "
        "estimate from a sample of years, not a proof."
    )
