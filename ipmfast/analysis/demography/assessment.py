"""All that the theory says of one system: the theorems' numbers and verdict, with the demography.

This is the working object behind the public `Analysis`. The text report and the plots read it too.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.resolvent import resolvent
from ipmfast.analysis.demography.life_history import Demography, establishment_at_low_density
from ipmfast.analysis.theorems.equilibria import Balance, Equilibrium, reciprocal
from ipmfast.analysis.theorems.finding import Finding
from ipmfast.analysis.theorems.linear_verdict import judge_linear
from ipmfast.analysis.theorems.measures import NO_INFLOW, Inflow
from ipmfast.analysis.theorems.ranges import inflow_over, over_ranges, read_ranges
from ipmfast.analysis.theorems.sampled_shape import Shape
from ipmfast.analysis.theorems.shapes import shape_of
from ipmfast.analysis.theorems.verdict import judge
from ipmfast.errors import InputError


class Assessment:
    """The help of `Analysis` explains the attributes that the two share. One that does not apply is None.

    Attributes
    ----------
    is_lure
        Whether the model is x' = Ax + b f(u, y, z) + v with fixed A, b, c and d, which is what the theorems cover.
    shape
        The recruitment f of such a model, over the range of u.
    balance
        The gains and equilibria of a model whose flows are fixed and die out by themselves.
    finding
        The verdict, with its conditions and bounds.
    """

    def __init__(self, matrices: Matrices, pattern: Pattern, ranges: Mapping[str, object]) -> None:
        self.ranges = read_ranges(matrices, ranges)
        if self.ranges:
            matrices = over_ranges(matrices, self.ranges)
        self.matrices = matrices
        self.discrete = matrices.discrete
        self.pattern = pattern
        self.is_lure = self.discrete.definition.recruitment is not None and not matrices.feedback
        self.balance = Balance.of(matrices)
        self.spectral_radius = matrices.spectral_radius
        self.tau = pattern.tau if self.is_lure else None

        self.equilibria: list[Equilibrium] = []
        self.equilibrium: Equilibrium | None = None
        self.jacobian_radius: float | None = None
        if self.balance and self.balance.equilibria:
            self.equilibria = self.balance.equilibria
            self.equilibrium = self.equilibria[-1]
            self.jacobian_radius = self.balance.jacobian_radius(self.equilibrium)

        self.shape: Shape | None = None
        self.g_zero: float | None = None
        self.g_infinity: float | None = None
        self.sampled = False
        if self.is_lure:
            competes = bool(matrices.weights("z", self.discrete.mesh).any())
            self.shape = shape_of(self.discrete, matrices.values, self.ranges.get("u"), competes)
            self.g_zero = self.shape.g_zero(self.shape.nominal_u)
            self.g_infinity = self.shape.g_infinity(self.shape.nominal_u)
            self.sampled = not self.shape.exact

        self.gain: float | None = None
        self.stability_radius: float | None = None
        self.competition_radius: float | None = None
        if self.is_lure and self.balance:
            self.gain = 0.0 if pattern.gain_is_zero else self.balance.gains.y
            self.stability_radius = reciprocal(self.gain)
            self.competition_radius = reciprocal(self.balance.gains.z)

        self.finding = self._judge()

    def _judge(self) -> Finding:
        if self.matrices.feedback:
            observables = ", ".join(sorted(self.matrices.feedback))
            return Finding("undecided", f"The rates depend on {observables}, which no theorem here covers.")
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
        if establishment_at_low_density(self.matrices) < np.inf:
            return Demography(self.matrices, self.pattern)
        return None

    def transfer(self, s: np.ndarray) -> np.ndarray:
        """G(s) = c (sI - A)^-1 b, for each entry of s."""
        if not self.is_lure or not (np.abs(s) > self.spectral_radius).all():
            raise InputError(
                f"G(s) needs a [recruitment] with fixed rates, and |s| above r(A) = {self.spectral_radius:.6g}."
            )
        A = self.matrices.flows
        b = self.matrices.b()
        c = self.matrices.weights("y")
        values = [c @ resolvent(A, point).solve(b) for point in s.ravel()]
        return np.reshape(values, s.shape)

    def limit(self, u: float) -> Equilibrium:
        """Where the state tends from any start, if the forcing tends to this u and the immigration to 0."""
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
