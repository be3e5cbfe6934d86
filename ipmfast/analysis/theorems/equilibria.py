"""The gains of the linear part, and the equilibrium that follows from them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import below
from ipmfast.analysis.theorems.jacobian import jacobian_radius, observables_of, recruits_at
from ipmfast.analysis.theorems.measures import Measures
from ipmfast.analysis.theorems.sampled_shape import Shape
from ipmfast.analysis.theorems.samples import SAMPLES
from ipmfast.analysis.theorems.shapes import shape_of
from ipmfast.support.lazy import cached_property


@dataclass(frozen=True)
class Equilibrium:
    """A population that stays the same from one step to the next, as given by `Analysis.equilibrium`.

    Attributes
    ----------
    y : float
        The possible recruits that the population produces in a step, such as its seeds. This, `z` and `recruits` are
        0 in a model with no [recruitment].
    z : float
        The competition that the population exerts on them.
    total : float
        The number of individuals, in all states.
    recruits : float
        The number that establish in a step.
    observables : dict of str to float
        The value of each of the model's observables.
    jacobian_radius : float
        Below 1, the population returns here after a small disturbance.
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

    @property
    def observables(self) -> dict[str, float]:
        """The value of each of the model's observables, by its name."""
        return observables_of(self._matrices, self._on_nodes)

    @cached_property
    def jacobian_radius(self) -> float:
        """The factor by which a small disturbance changes in a step, in the long run.

        The arrival of a few of a species that is absent is such a disturbance too.
        """
        return jacobian_radius(self._matrices, self._on_nodes)

    def __repr__(self) -> str:
        shown: dict[str, object] = {"total": self.total}
        if self._matrices.discrete.definition.recruitment:
            shown = {"y": self.y, "z": self.z, "total": self.total, "recruits": self.recruits}
        if self.observables:
            shown["observables"] = self.observables
        return f"Equilibrium({', '.join(f'{name}={value}' for name, value in shown.items())})"


def equilibrium_of(matrices: Matrices, counts: np.ndarray) -> Equilibrium:
    """From counts on the nodes that a step leaves as they are, and the matrices at their densities."""
    y = float(matrices.weights("y") @ counts)
    z = float(matrices.weights("z") @ counts)
    return Equilibrium(y, z, float(counts.sum()), recruits_at(matrices, y, z), matrices, counts)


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
