"""All that the theory says of one system: the theorems' numbers and verdict, with the demography.

This is the working object behind the public `Analysis`. The text report and the plots read it too.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.resolvent import resolvent
from ipmfast.analysis.demography.life_history import Demography
from ipmfast.analysis.demography.low_density import establishment_at_low_density
from ipmfast.analysis.density.description import in_words
from ipmfast.analysis.density.search import Findings, find_equilibria
from ipmfast.analysis.theorems.equilibria import Balance, Equilibrium, reciprocal
from ipmfast.analysis.theorems.finding import Finding
from ipmfast.analysis.theorems.linear_verdict import judge_linear
from ipmfast.analysis.theorems.measures import NO_INFLOW, Inflow
from ipmfast.analysis.theorems.ranges import inflow_over, over_ranges, read_ranges
from ipmfast.analysis.theorems.sampled_shape import Shape
from ipmfast.analysis.theorems.shapes import shape_of
from ipmfast.analysis.theorems.verdict import judge
from ipmfast.errors import InputError
from ipmfast.support.lazy import cached_property


class Assessment:
    """The help of `Analysis` explains the members that the two share. One that does not apply is None.

    Each is computed when first asked for, so that one growth rate does not pay for a whole report.

    Attributes
    ----------
    is_lure
        Whether the model is x' = Ax + b f(u, y, z) + v with fixed A, b, c and d, which is what the theorems cover.
    """

    def __init__(self, matrices: Matrices, pattern: Pattern, ranges: Mapping[str, object]) -> None:
        self.ranges = read_ranges(matrices, ranges) if ranges else {}
        if self.ranges:
            matrices = over_ranges(matrices, self.ranges)
        self.matrices = matrices
        self.discrete = matrices.discrete
        self.pattern = pattern
        self.is_lure = self.discrete.definition.recruitment is not None and not matrices.feedback
        # Nearly every result needs these two, and a model that has no such thing is best refused at once.
        matrices.flows  # noqa: B018
        self._establishment = establishment_at_low_density(matrices)

    @cached_property
    def balance(self) -> Balance | None:
        """The gains and equilibria of a model whose flows are fixed and die out by themselves."""
        return Balance.of(self.matrices)

    @property
    def spectral_radius(self) -> float | None:
        radius = self.matrices.spectral_radius
        return None if np.isnan(radius) else radius

    @property
    def tau(self) -> int | None:
        return self.pattern.tau if self.is_lure else None

    @cached_property
    def search(self) -> Findings:
        """The equilibria of a model whose rates depend on the population; none for any other."""
        return find_equilibria(self.matrices) if self.matrices.feedback else Findings()

    @property
    def equilibria(self) -> list[Equilibrium]:
        if self.matrices.feedback:
            return [solution.equilibrium for solution in self.search.solutions]
        return self.balance.equilibria if self.balance else []

    @property
    def equilibrium(self) -> Equilibrium | None:
        return self.equilibria[-1] if self.equilibria else None

    @property
    def densities(self) -> dict[str, float]:
        """The observables that affect a rate, at the equilibrium; none if there is no equilibrium."""
        solution = self.search.main
        return {name: solution.matrices.values[name] for name in sorted(self.matrices.feedback)} if solution else {}

    @property
    def jacobian_radius(self) -> float | None:
        return self.equilibrium.jacobian_radius if self.equilibrium else None

    @cached_property
    def shape(self) -> Shape | None:
        """The recruitment f of a model that the theorems cover, over the range of u."""
        if not self.is_lure:
            return None
        competes = bool(self.matrices.weights("z", self.discrete.mesh).any())
        return shape_of(self.discrete, self.matrices.values, self.ranges.get("u"), competes)

    @cached_property
    def g_zero(self) -> float | None:
        return self.shape.g_zero(self.shape.nominal_u) if self.shape else None

    @cached_property
    def g_infinity(self) -> float | None:
        return self.shape.g_infinity(self.shape.nominal_u) if self.shape else None

    @property
    def sampled(self) -> bool:
        return self.shape is not None and not self.shape.exact

    @cached_property
    def gain(self) -> float | None:
        if not (self.is_lure and self.balance):
            return None
        return 0.0 if self.pattern.gain_is_zero else self.balance.gains.y

    @property
    def stability_radius(self) -> float | None:
        return None if self.gain is None else reciprocal(self.gain)

    @property
    def competition_radius(self) -> float | None:
        return reciprocal(self.balance.gains.z) if self.is_lure and self.balance else None

    @cached_property
    def finding(self) -> Finding:
        """The verdict, with its conditions and bounds."""
        return self._judge()

    def _judge(self) -> Finding:
        if self.matrices.feedback:
            observables = ", ".join(sorted(self.matrices.feedback))
            reason = f"The rates depend on {observables}, which no theorem here covers."
            return Finding("undecided", f"{reason} {in_words(self.search)}")
        if self.shape:
            return judge(self.matrices, self.balance, self.pattern, self.shape, self.inflow)
        assert self.demography is not None  # only a recruitment can be infinite at low density
        return judge_linear(self.matrices, self.balance, self.pattern, self.demography.growth_rate, self.inflow)

    @cached_property
    def inflow(self) -> Inflow:
        """What immigration alone would keep up. It is left at 0 where there is no balance."""
        return inflow_over(self.balance, self.ranges) if self.balance else NO_INFLOW

    @cached_property
    def demography(self) -> Demography | None:
        """At low density; None where g is infinite there."""
        if self._establishment < np.inf:
            return Demography(self.matrices, self.pattern)
        return None

    def transfer(self, s: np.ndarray) -> np.ndarray:
        """G(s) = c (sI - A)^-1 b, for each entry of s."""
        radius = self.matrices.spectral_radius
        if not self.is_lure or not (np.abs(s) > radius).all():
            least = "r(A)" if np.isnan(radius) else f"r(A) = {radius:.6g}"
            raise InputError(f"G(s) needs a [recruitment] with fixed rates, and |s| above {least}.")
        A = self.matrices.flows
        b = self.matrices.b()
        c = self.matrices.weights("y")
        values = [c @ resolvent(A, point).solve(b) for point in s.ravel()]
        return np.reshape(values, s.shape)

    def limit(self, u: float) -> Equilibrium:
        """Where the state tends from any start, if the forcing tends to this u and the immigration to 0."""
        if "u" not in self.discrete.definition.parameters:
            raise InputError(
                "limit() is for a model with a [recruitment], whose environment is u; this one has none. For the "
                "long run of any model, see the analysis's equilibrium and growth_rate."
            )
        final_u, _ = read_ranges(self.matrices, {"u": u})["u"]
        final_matrices = Matrices(
            self.discrete, self.matrices.mesh, {**self.matrices.values, "u": final_u}, closed=True
        )
        final = Assessment(final_matrices, self.pattern, ranges={})
        if final.balance and final.finding.verdict == "extinction":
            return final.balance.state(recruits=0.0)
        if final.equilibrium and final.finding.input_to_state_stable:
            return final.equilibrium
        message = f"no theorem gives the limit as u tends to {u:g}: that needs N3 and P1, with d = 0 or a multiple of c"
        failures = final.finding.failures_among("N1", "N2", "N3", "P1")
        if failures:
            message += f", and here {', '.join(failures)} fails"
        raise InputError(f"{message}.")
