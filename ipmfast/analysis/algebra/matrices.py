"""A system as dense matrices: on its own mesh if that is small, else on checked Gauss nodes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ipmfast.analysis.algebra.spectra import DENSE, radius
from ipmfast.discrete import reduction
from ipmfast.discrete.discretisation import Discretisation, weight_vector
from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.operators import Operator, arrival_vector
from ipmfast.discrete.terms import Term, of_kind
from ipmfast.errors import InputError, located
from ipmfast.language.functions import Values

LARGEST = 10_000  # rows of a dense matrix


def low_density(discrete: Discretisation) -> dict[str, float]:
    return {**discrete.values, **dict.fromkeys(discrete.observed, 0.0)}


def nodes_for(discrete: Discretisation, cases: Sequence[Values]) -> Mesh:
    mesh = discrete.mesh
    if mesh.size > DENSE:
        with located(discrete.definition.label):
            mesh = reduction.reduce(discrete, cases, tight=mesh.size > reduction.STORABLE)[0]
    if mesh.size > LARGEST:
        raise discrete.fault(
            f"the kernel has a kink or is too narrow to reduce, so its analysis is limited to {LARGEST:,} cells; "
            "use a coarser mesh."
        )
    return mesh


class Matrices:
    """A is the linear part of a model with a recruitment, and the survival of one without."""

    def __init__(self, discrete: Discretisation, mesh: Mesh, values: Values, checked: bool = True) -> None:
        self.closed = False  # to immigration
        self.discrete, self.mesh, self.values = discrete, mesh, values
        self.equations, self._signed = discrete.equations(), discrete.signed or not checked

    @classmethod
    def of(cls, discrete: Discretisation) -> Matrices:
        """With the observables that feed back at 0, where the model is defined there."""
        values: Values = low_density(discrete)
        try:
            discrete.enforce(values, discrete.observed)
        except InputError:
            values = discrete.values
        return cls(discrete, nodes_for(discrete, [values]), values)

    @cached_property
    def feedback(self) -> frozenset[str]:
        return self.discrete.feedback(values=self.values)

    def changed(self, values: Values) -> Matrices:
        other = Matrices(self.discrete, self.mesh, {**self.values, **values}, checked=False)
        other.closed = self.closed
        return other

    def operator(self, terms: Sequence[Term], source: Mesh, target: Mesh) -> Operator:
        return Operator(terms, source, target, self.values, self._signed)

    def _dense(self, kind: str) -> np.ndarray:
        with located(self.discrete.definition.label):
            return self.operator(of_kind(self.equations.flows, kind), self.mesh, self.mesh).dense()

    @cached_property
    def survival(self) -> np.ndarray:
        return self._dense("survival")

    @cached_property
    def reproduction(self) -> np.ndarray:
        return self._dense("reproduction")

    @cached_property
    def flows(self) -> np.ndarray:
        return self.survival + self.reproduction

    @cached_property
    def spectral_radius(self) -> float:
        return radius(self.flows if self.discrete.definition.recruitment else self.survival)

    def weights(self, key: str, mesh: Mesh | None = None) -> np.ndarray:
        """c for "y" and d for "z"."""
        by_state = self.equations.weights[key] if self.discrete.definition.recruitment else {}
        return weight_vector(by_state, mesh or self.mesh, self.values)

    def b(self, mesh: Mesh | None = None) -> np.ndarray:
        return arrival_vector(self.equations.recruits, mesh or self.mesh, self.values)

    def immigrants(self, mesh: Mesh | None = None) -> np.ndarray:
        return arrival_vector([] if self.closed else self.equations.immigration, mesh or self.mesh, self.values)

    def accumulated(self, arrivals: np.ndarray) -> np.ndarray:
        """(I - flows)^-1 arrivals: all who are ever alive, of those who arrive once."""
        from scipy.linalg import lu_solve

        found = lu_solve(self._factors, arrivals) if arrivals.any() else arrivals
        return found if self._signed or arrivals.min() < 0 else np.maximum(found, 0)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        from scipy.linalg import lu_factor

        return lu_factor(np.eye(self.mesh.size) - self.flows)

    def stepped(self, counts: np.ndarray) -> np.ndarray:
        """The flows applied to counts on the nodes, landing on the full mesh."""
        full = self.discrete.mesh
        return (
            self.flows @ counts
            if self.mesh is full
            else self.operator(self.equations.flows, self.mesh, full).times(counts)
        )

    def weighed(self, weights: np.ndarray, survivors_only: bool = False) -> np.ndarray:
        """For each cell of the full mesh, the weighted sum over the nodes of what it becomes in one step."""
        if self.mesh is self.discrete.mesh:
            return weights @ (self.survival if survivors_only else self.flows)
        terms = of_kind(self.equations.flows, "survival") if survivors_only else self.equations.flows
        return self.operator(terms, self.discrete.mesh, self.mesh).weigh(weights)

    def by_state(self, values: np.ndarray, density: bool = False) -> dict[str, np.ndarray]:
        """Values on the full mesh under the states' names; counts are made densities if asked."""
        mesh, states = self.discrete.mesh, self.discrete.definition.states
        parts = [
            values[cut] / (axis.weights if density else 1) for axis, cut in zip(mesh.axes, mesh.slices, strict=True)
        ]
        return {
            state.name: part[0] if state.kind == "number" else part for state, part in zip(states, parts, strict=True)
        }
