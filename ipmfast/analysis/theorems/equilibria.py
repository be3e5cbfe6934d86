"""The gains of the linear part, and the equilibrium that follows from them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ipmfast.analysis.algebra.kernel import plus_outer
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import below, radius
from ipmfast.analysis.theorems.measures import Measures
from ipmfast.analysis.theorems.sampled_shape import Shape, Slopes
from ipmfast.analysis.theorems.samples import SAMPLES
from ipmfast.analysis.theorems.shapes import shape_of
from ipmfast.support.lazy import cached_property

QUANTITIES = ("spectral_radius", "gain", "stability_radius", "competition_radius", "y", "z", "total", "jacobian_radius")


@dataclass(frozen=True)
class Equilibrium:
    """A population that stays the same from one step to the next, as given by `Analysis.equilibrium`.

    Attributes
    ----------
    y : float
        The possible recruits that the population produces in a step, such as its seeds.
    z : float
        The competition that the population exerts on them.
    total : float
        The number of individuals, in all states.
    recruits : float
        The number that establish in a step.
    density : dict of str to ndarray
        The size distribution of each state.
    counts : ndarray
        The number in each cell of the mesh.

    Examples
    --------
    >>> import ipmfast
    >>> system = ipmfast.thistle().discretize()
    >>> equilibrium = system.analyze().equilibrium
    >>> round(equilibrium.total, 1), round(equilibrium.recruits, 1)
    (429.1, 203.3)

    A run that starts there stays there.

    >>> run = system.simulate(10, start=equilibrium.density)
    >>> round(float(run.total[-1, 0]), 1)
    429.1
    """

    y: float
    z: float
    total: float
    recruits: float
    _matrices: Matrices = field(repr=False, compare=False)
    _on_nodes: np.ndarray = field(repr=False, compare=False)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of individuals in each cell of the mesh, with all states end to end as in `System.sizes`."""
        # A step leaves an equilibrium as it is, and carries it from the nodes to the full mesh.
        matrices = self._matrices
        full = matrices.discrete.mesh
        return matrices.stepped(self._on_nodes) + self.recruits * matrices.b(full) + matrices.immigrants(full)

    @property
    def density(self) -> dict[str, np.ndarray]:
        """The size distribution of each state, by its name, in the form that `simulate(start=...)` takes."""
        return self._matrices.by_state(self.counts, density=True)


def reciprocal(gain: float) -> float:
    """The radius that belongs to a gain: infinite for a gain of 0."""
    return 1 / gain if gain else np.inf


class Balance:
    """The steady states of a model with fixed rates, whose flows die out by themselves: r < 1.

    Attributes
    ----------
    per_recruit
        (I - A)^-1 b: the counts on the nodes that one recruit at each step keeps up.
    gains
        The y, z and total of those counts.
    """

    def __init__(self, matrices: Matrices) -> None:
        self.matrices = matrices
        self.has_recruitment = matrices.discrete.definition.recruitment is not None
        self._c = matrices.weights("y")
        self._d = matrices.weights("z")
        self._readout = np.array([self._c, self._d, np.ones(matrices.mesh.size)])
        self.per_recruit = matrices.accumulated(matrices.b())
        self.gains = self.measure(self.per_recruit)

    @classmethod
    def of(cls, matrices: Matrices) -> Balance | None:
        """None if the rates depend on the population, or if the flows do not die out."""
        if matrices.feedback:
            return None
        return cls(matrices) if below(matrices.spectrum.radius, 1) else None

    @cached_property
    def shape(self) -> Shape:
        """f, at the fixed value of u."""
        return shape_of(self.matrices.discrete, self.matrices.values)

    def measure(self, counts: np.ndarray) -> Measures:
        """The y, z and total of counts on the nodes."""
        y, z, total = (self._readout @ counts).tolist()
        return Measures(y, z, total)

    def state(self, recruits: float) -> Equilibrium:
        """The population that the immigration and so many recruits at each step keep up."""
        counts = self.per_recruit * recruits + self.matrices.accumulated(self.matrices.immigrants())
        measures = self.measure(counts)
        return Equilibrium(measures.y, measures.z, measures.total, recruits, self.matrices, counts)

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        """All but the empty one, in rising order."""
        no_recruits = self.state(0.0)
        immigrants = Measures(no_recruits.y, no_recruits.z, no_recruits.total)
        equilibria = []
        if immigrants.total > 0 and not self._yields_recruits(immigrants):
            equilibria.append(no_recruits)
        if self.has_recruitment:
            equilibria += [self.state(recruits) for recruits in self.shape.steady_recruits(self.gains, immigrants)]
        return equilibria

    def _yields_recruits(self, population: Measures) -> bool:
        """Fewer than the first sample count as none, since the search for equilibria starts there."""
        return self.has_recruitment and bool(self.shape.f(population.y, population.z) > SAMPLES[0])

    def jacobian_radius(self, at: Equilibrium) -> float:
        """The spectral radius of A + b (c df/dy + d df/dz). Below 1, the equilibrium is locally stable."""
        slopes = self.shape.slopes(at.y, at.z) if self.has_recruitment else Slopes(by_y=0.0, by_z=0.0)
        if not np.isfinite(slopes).all():
            return np.inf
        gradient = np.array(slopes) @ np.array([self._c, self._d])
        return radius(plus_outer(self.matrices.flows, self.matrices.b(), gradient))


def quantities(matrices: Matrices, jacobian: bool = True) -> dict[str, float]:
    """Each of QUANTITIES, with NaN for one that does not exist. y, z and total are of the largest equilibrium.

    Without `jacobian`, the Jacobian's radius is not computed.
    """
    results = dict.fromkeys(QUANTITIES, np.nan)
    results["spectral_radius"] = matrices.spectral_radius
    balance = Balance.of(matrices)
    if balance is None:
        return results
    if balance.has_recruitment:
        results["gain"] = balance.gains.y
        results["stability_radius"] = reciprocal(balance.gains.y)
        results["competition_radius"] = reciprocal(balance.gains.z)
    if balance.equilibria:
        largest = balance.equilibria[-1]
        results["y"] = largest.y
        results["z"] = largest.z
        results["total"] = largest.total
        if jacobian:
            results["jacobian_radius"] = balance.jacobian_radius(largest)
    return results
