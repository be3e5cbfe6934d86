"""The gains of the linear part, and the equilibrium that follows from them."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import below, radius
from ipmfast.analysis.theorems.shapes import SAMPLES, Shape, shape_of


@dataclass(frozen=True)
class Equilibrium:
    y: float
    z: float
    total: float
    recruits: float
    _matrices: Matrices = field(repr=False, compare=False)
    _nodes: np.ndarray = field(repr=False, compare=False)

    @cached_property
    def counts(self) -> np.ndarray:
        """On the full mesh, all states end to end."""
        matrices, full = self._matrices, self._matrices.discrete.mesh
        return matrices.stepped(self._nodes) + self.recruits * matrices.b(full) + matrices.immigrants(full)

    @property
    def density(self) -> dict[str, np.ndarray]:
        """The size distribution of each state, in the form that `simulate(start=...)` takes."""
        return self._matrices.by_state(self.counts, density=True)


def reciprocal(gain: float) -> float:
    return 1 / gain if gain else np.inf


class Balance:
    """For a model with fixed rates, whose flows die out by themselves: r < 1."""

    def __init__(self, matrices: Matrices) -> None:
        self.matrices, self.has_recruitment = matrices, matrices.discrete.definition.recruitment is not None
        self.readout = np.array([matrices.weights("y"), matrices.weights("z"), np.ones(matrices.mesh.size)])
        self.per_recruit = matrices.accumulated(matrices.b())
        self.gains: np.ndarray = self.readout @ self.per_recruit  # y, z and total, for one recruit each step

    @classmethod
    def of(cls, matrices: Matrices) -> Balance | None:
        if matrices.feedback:
            return None
        recruitment = matrices.discrete.definition.recruitment
        return cls(matrices) if below(matrices.spectral_radius if recruitment else radius(matrices.flows), 1) else None

    @cached_property
    def shape(self) -> Shape:
        return shape_of(self.matrices.discrete, self.matrices.values)

    def state(self, recruits: float) -> Equilibrium:
        nodes = self.per_recruit * recruits + self.matrices.accumulated(self.matrices.immigrants())
        y, z, total = (self.readout @ nodes).tolist()
        return Equilibrium(y, z, total, recruits, self.matrices, nodes)

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        """All but the empty one, in rising order."""
        inflow = self.state(0.0)
        found = (
            self.shape.balances((self.gains[0], self.gains[1]), (inflow.y, inflow.z)) if self.has_recruitment else []
        )
        resting = inflow.total > 0 and not (self.has_recruitment and self.shape.f(inflow.y, inflow.z) > SAMPLES[0])
        return [inflow] * resting + [self.state(recruits) for recruits in found]

    def jacobian_radius(self, at: Equilibrium) -> float:
        matrices = self.matrices
        slopes = np.array(self.shape.slopes(at.y, at.z) if self.has_recruitment else (0.0, 0.0))
        if not np.isfinite(slopes).all():
            return np.inf
        return radius(matrices.flows + np.outer(matrices.b(), slopes @ self.readout[:2]))


QUANTITIES = ("spectral_radius", "gain", "stability_radius", "competition_radius", "y", "z", "total", "jacobian_radius")


def quantities(matrices: Matrices, jacobian: bool = True) -> dict[str, float]:
    """NaN for one that does not exist. y, z and total are of the largest equilibrium."""
    found = dict.fromkeys(QUANTITIES, np.nan) | {"spectral_radius": matrices.spectral_radius}
    balance = Balance.of(matrices)
    if balance and balance.has_recruitment:
        gain, competition = balance.gains[:2].tolist()
        found |= {"gain": gain, "stability_radius": reciprocal(gain), "competition_radius": reciprocal(competition)}
    if balance and balance.equilibria:
        at = balance.equilibria[-1]
        found |= {
            "y": at.y,
            "z": at.z,
            "total": at.total,
            "jacobian_radius": balance.jacobian_radius(at) if jacobian else np.nan,
        }
    return found
