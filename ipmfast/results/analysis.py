"""The analysis of a system: its numbers and its verdict."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.spectra import below
from ipmfast.analysis.demography.life_history import Demography, establishment_at_low_density
from ipmfast.analysis.demography.sensitivity import Sensitivities, sensitivities
from ipmfast.analysis.theorems.bounds import Bounds
from ipmfast.analysis.theorems.equilibria import Balance, Equilibrium, reciprocal
from ipmfast.analysis.theorems.ranges import corners, over_ranges, read_ranges
from ipmfast.analysis.theorems.shapes import shape_of
from ipmfast.analysis.theorems.verdict import Finding, compared, judge
from ipmfast.errors import InputError
from ipmfast.results.analysis_text import LABELS, describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ipmfast.results.run import Run


class Analysis:
    """What the theory says of a system. A quantity that does not apply is None; print the analysis for the words."""

    def __init__(self, matrices: Matrices, pattern: Pattern, ranges: Mapping[str, Any]) -> None:
        discrete = matrices.discrete
        self.ranges = read_ranges(matrices, ranges)
        self._matrices = matrices = over_ranges(matrices, self.ranges) if self.ranges else matrices
        self._pattern, self._lure = pattern, bool(discrete.definition.recruitment and not matrices.feedback)
        self._balance = balance = Balance.of(matrices)
        self.spectral_radius = matrices.spectral_radius
        self.gain = self.stability_radius = self.competition_radius = self.g_zero = self.g_infinity = None
        self.tau = pattern.tau if self._lure else None
        self.equilibria = balance.equilibria if balance else []
        self.equilibrium = self.equilibria[-1] if self.equilibria else None
        self.jacobian_radius = balance.jacobian_radius(self.equilibrium) if balance and self.equilibrium else None
        self.sampled = False
        if self._lure:
            competes = bool(matrices.weights("z", discrete.mesh).any())
            self._shape = shape = shape_of(discrete, matrices.values, self.ranges.get("u"), competes)
            self.g_zero, self.g_infinity = shape.g_zero(matrices.values["u"]), shape.g_infinity(matrices.values["u"])
            self.sampled = not shape.exact
            if balance:
                self.gain = 0.0 if pattern.gain_is_zero else float(balance.gains[0])
                self.stability_radius, self.competition_radius = (
                    reciprocal(self.gain),
                    reciprocal(float(balance.gains[1])),
                )
            found = judge(matrices, balance, pattern, shape, self._inflow())
        else:
            found = self._judge_linear()
        self.verdict, self.reason, self.theorem = found.verdict, found.reason, found.theorem
        self.conditions, self.bounds, self._stable = found.conditions, found.bounds, found.input_to_state_stable

    def _inflow(self) -> np.ndarray:
        if self._balance is None:
            return np.zeros((2, 3))
        arrivals = np.array([self._matrices.changed(corner).immigrants() for corner in corners(self.ranges)])
        return np.array(
            [self._balance.readout @ self._matrices.accumulated(side) for side in (arrivals.min(0), arrivals.max(0))]
        )

    def _judge_linear(self) -> Finding:
        found, feedback = Finding(), self._matrices.feedback
        if feedback:
            return found.conclude(
                "undecided", f"The rates depend on {', '.join(sorted(feedback))}, which no theorem here covers."
            )
        assert self.growth_rate is not None
        found.test("growth rate < 1", self._balance, compared("growth rate", self.growth_rate, "", 1))
        least, most = self._inflow()[:, 2]
        found.bounds = Bounds((0.0, 0.0), (float(least), float(most))) if self._balance else None
        if self._balance and most:
            if least < most:
                return found.conclude(
                    "persistence" if least else "undecided",
                    f"Immigration keeps the total from {least:.6g} to {most:.6g}.",
                )
            return found.conclude(
                "equilibrium", "Every start tends to the equilibrium that immigration keeps up.", "linear theory"
            )
        if self._balance:
            return found.conclude("extinction", "The population dies out from every start.", "linear theory")
        if below(1, self.growth_rate) and self._matrices.flows.min() >= 0:
            starts = (
                "every start" if self._pattern.irreducible else "any start that leads to its fastest-growing stages"
            )
            return found.conclude(
                "divergence", f"The population grows without bound from {starts}.", "Perron-Frobenius"
            )
        return found.conclude("undecided", "The growth rate ties with 1, or some rates are negative.")

    @cached_property
    def demography(self) -> Demography | None:
        """At low density; None where g is infinite there."""
        finite_start = establishment_at_low_density(self._matrices) < np.inf
        return Demography(self._matrices, self._pattern) if finite_start else None

    @property
    def growth_rate(self) -> float | None:
        return self.demography.growth_rate if self.demography else None

    @property
    def net_reproductive_rate(self) -> float | None:
        return self.demography.net_reproductive_rate if self.demography else None

    @property
    def generation_time(self) -> float | None:
        return self.demography.generation_time if self.demography else None

    def transfer(self, s: Any) -> Any:
        """G(s) = c (sI - A)^-1 b, for real or complex s with |s| above r(A)."""
        matrices = self._matrices
        if not self._lure or not (np.abs(s) > self.spectral_radius).all():
            raise InputError(
                f"G(s) needs a [recruitment] with fixed rates, and |s| above r(A) = {self.spectral_radius:.6g}."
            )
        b, c, unit = matrices.b(), matrices.weights("y"), np.eye(matrices.mesh.size)
        return np.reshape(
            [c @ np.linalg.solve(point * unit - matrices.flows, b) for point in np.ravel(s)], np.shape(s)
        )[()]

    def limit(self, u: float) -> Equilibrium:
        """Where the state tends from any start, if the forcing tends to this u and the immigration to 0."""
        discrete, values = self._matrices.discrete, self._matrices.values
        closed = Matrices(
            discrete,
            self._matrices.mesh,
            {**values, **{k: a for k, (a, _) in read_ranges(self._matrices, {"u": u}).items()}},
        )
        closed.closed = True
        there = Analysis(closed, self._pattern, {})
        if there._balance and there.verdict == "extinction":
            return there._balance.state(0.0)
        if not (there._stable and there.equilibrium):
            failed = ", ".join(
                key for key in ("N1", "N2", "N3", "P1") if key in there.conditions and not there.conditions[key].holds
            )
            raise InputError(
                f"no theorem gives the limit as u tends to {u:g}: that needs N3 and P1, with d = 0 or a multiple of c"
                + f", and here {failed} fails" * bool(failed)
                + "."
            )
        return there.equilibrium

    def distance(self, run: Run) -> np.ndarray:
        """The L1 distance of each stored state from the equilibrium (or from 0), by snapshot and replicate."""
        discrete = self._matrices.discrete
        if (run.settings.mesh, run.settings.rule, run.states) != (
            discrete.cells,
            discrete.rule.kind,
            [s.name for s in discrete.definition.states],
        ):
            raise InputError("the run has other states, another mesh or another rule than the system analysed.")
        target = self.equilibrium.counts if self.equilibrium else np.zeros(discrete.mesh.size)
        out, step = (
            np.zeros((len(run.snapshot), run.settings.replicates)),
            2**20 // (discrete.mesh.size * run.settings.replicates) + 1,
        )
        for key, axis, cut in zip(run.states, discrete.mesh.axes, discrete.mesh.slices, strict=True):
            for rows in (slice(start, min(start + step, len(out))) for start in range(0, len(out), step)):
                out[rows] += np.abs(np.atleast_3d(run.read(key, rows)) * axis.weights - target[cut]).sum(axis=2)
        return out

    def sensitivity(self) -> Sensitivities:
        """Of p, the equilibrium and the growth rate, to every parameter."""
        return sensitivities(self._matrices, self._pattern, self.demography)

    def plot(self, kind: str = "distribution", name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the equilibrium or stable "distribution" of a state, its "kernel", or the "recruitment" f with its
        sector."""
        from ipmfast.plots.analyses import plot_analysis

        return plot_analysis(self, kind, name, ax)

    def to_dict(self, sensitivity: bool = False) -> dict[str, Any]:
        """The numbers that apply, ready for strict JSON: infinity is "inf"."""

        def strict(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: strict(item) for key, item in value.items() if item is not None and item == item}
            return (
                [*map(strict, value)]
                if isinstance(value, tuple)
                else str(value)
                if value in (np.inf, -np.inf)
                else value
            )

        found = {key: getattr(self, key) for key in LABELS} | {
            key: getattr(self, key) for key in ("verdict", "reason", "theorem", "sampled")
        }
        if at := self.equilibrium:
            found["equilibrium"] = {"y": at.y, "z": at.z, "total": at.total} if self._lure else {"total": at.total}
        found["conditions"] = {key: vars(condition) for key, condition in self.conditions.items()}
        found |= vars(self.sensitivity()) if sensitivity else {}
        return strict(found | {"bounds": vars(self.bounds) if self.bounds else None})

    def __repr__(self) -> str:
        return describe(self)
