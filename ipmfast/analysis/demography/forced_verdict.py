"""The verdict on a model that has a [forcing] of its own. Only a theorem over the signals' whole range gives one."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.demography.assessment import Assessment
from ipmfast.analysis.demography.forced import names_in_establishment, names_in_flows, own_forcing, shown_values
from ipmfast.analysis.theorems.equilibria import Equilibrium
from ipmfast.analysis.theorems.finding import Finding
from ipmfast.analysis.theorems.verdict import bounds_meet
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError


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

    def _judge(self) -> Finding:
        if not self.fixed_values:
            return super()._judge()
        finding = self._judge_forcing()
        finding.reason += (
            " The growth rate and the other numbers leave the [forcing] out: they are those of the fixed values, "
            f"{shown_values(self.fixed_values)}."
        )
        return finding

    @property
    def sampled(self) -> bool:
        if self.fixed_values and self.finding and self._under_forcing:
            return self._under_forcing.sampled
        return super().sampled

    def _changing_the_rates(self) -> set[str]:
        """The forced names that are neither u nor of the immigration alone."""
        forced = self.forcing.names
        unknown = forced.union(self.ranges)
        in_rates = names_in_flows(self.discrete, unknown) | (names_in_establishment(self.discrete, unknown) - {"u"})
        return in_rates & forced

    def _judge_forcing(self) -> Finding:
        ranges = self.forcing.ranges
        uncovered = sorted(self._changing_the_rates().intersection(ranges))
        if uncovered:
            return self._undecided(f"varies {', '.join(uncovered)}, which no theorem here covers")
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
        definition = self.discrete.definition.with_parameters(self.forcing.held)
        matrices = Matrices.of(Discretisation(definition, self.discrete.cells, self.discrete.rule.kind))
        return Assessment(matrices, Pattern(matrices), ranges)

    def _undecided(self, why: str) -> Finding:
        discrete = self.discrete
        varying = self.forcing.names | discrete.feedback(self.forcing.names)
        advice = "A run shows what the population does"
        if discrete.is_linear(discrete.equations(varying)):
            advice += ", and gives its long-run growth rate"
        return Finding("undecided", f"The model's [forcing] {why}. {advice}.")

    def limit(self, u: float) -> Equilibrium:
        """It is refused if the forcing changes more than u and the immigration."""
        others = sorted(self._changing_the_rates())
        if others:
            raise InputError(
                f"no theorem gives the limit as u tends to {u:g}, since the model's [forcing] changes "
                f"{', '.join(others)} too."
            )
        return super().limit(u)
