"""A system as matrices: on its own mesh if that is small, else on checked Gauss nodes.

Here the *nodes* are the points on which the matrices are built, and the *full mesh* is the system's own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ipmfast.analysis.algebra.assembly import Flows, chains_of, fits, kernel_of, too_large
from ipmfast.analysis.algebra.kernel import Kernel
from ipmfast.analysis.algebra.resolvent import Resolvent, resolvent
from ipmfast.analysis.algebra.spectra import DENSE, Spectrum, radius
from ipmfast.discrete.discretisation import Discretisation, weight_vector
from ipmfast.discrete.mesh import Mesh, Pieces
from ipmfast.discrete.operators import Operator, arrival_vector
from ipmfast.discrete.reduction.search import nodes_at
from ipmfast.discrete.terms import Equations, Term, of_kind
from ipmfast.errors import InputError, located
from ipmfast.language.functions import Values
from ipmfast.support.lazy import cached_property

FEW_CELLS = 64  # of a state. Hardly fewer nodes would serve, so they would not repay the search
# The search for nodes may take about as long as the analysis of the full mesh would.
LEAST_SEARCH = 0.1  # seconds
DENSE_SECONDS = 1e-9  # times the cube of the rows
BAND_SECONDS = 5e-6  # times the entries of a band
MAYBE_A_QUICK_BAND = range(2000, 20_000)  # cells. On fewer the search is short, and on more a band is slow too
CHAIN_SECONDS = 2e-7  # times the multiplications in one product with a chain, of which an analysis takes hundreds
FEW_PRODUCTS = 1_500_000  # of those multiplications. The search would take longer than a whole growth rate

# By the state's name, with an axis for each trait and then the size. A state with neither has a single number.
ByState = dict[str, np.ndarray]


def low_density(discrete: Discretisation) -> dict[str, float]:
    """The parameters' values, with 0 for each observable that a rate uses."""
    return {**discrete.values, **dict.fromkeys(discrete.observed, 0.0)}


def when_rare(discrete: Discretisation) -> Values:
    """The values at low density; or at the density of the model's own start, if it is not defined at 0."""
    values = low_density(discrete)
    return values if is_defined_at(discrete, values) else discrete.values


def is_defined_at(discrete: Discretisation, values: Values) -> bool:
    """Whether the rates that use an observable are possible at these values."""
    try:
        discrete.enforce(values, discrete.observed)
    except InputError:
        return False
    return True


def nodes_for(discrete: Discretisation, cases: Sequence[Values], also: Sequence[tuple[Equations, Values]] = ()) -> Mesh:
    """Nodes that give the results of the full mesh at each of these sets of values.

    They `also` serve any other equations on the same mesh, each at its own values.
    """
    mesh = discrete.mesh
    if is_worth_reducing(discrete):
        with located(discrete.definition.label):
            mesh = nodes_at(discrete.equations(), mesh, cases, _seconds_to_search(discrete, cases), also)
    served = [*((discrete.equations(), values) for values in cases), *also]
    if not all(fits(equations.flows, mesh, values) for equations, values in served):
        raise discrete.fault(too_large(discrete.equations().flows, mesh))
    return mesh


def is_worth_reducing(discrete: Discretisation) -> bool:
    mesh = discrete.mesh
    if mesh.size <= DENSE or max(map(len, mesh.lines.values())) <= FEW_CELLS:
        return False
    return not mesh.has_traits or _chained_products(discrete) > FEW_PRODUCTS


def _chained_products(discrete: Discretisation) -> int:
    return sum(chain.products for chain in chains_of(discrete.equations().flows, discrete.mesh))


def _seconds_to_search(discrete: Discretisation, cases: Sequence[Values]) -> float:
    mesh = discrete.mesh
    if mesh.has_traits:
        return LEAST_SEARCH + len(cases) * CHAIN_SECONDS * _chained_products(discrete)
    if mesh.size not in MAYBE_A_QUICK_BAND:
        return LEAST_SEARCH + DENSE_SECONDS * mesh.size**3
    flows = Flows(discrete.equations().flows, mesh, mesh, cases[0], signed=True)
    return LEAST_SEARCH + len(cases) * BAND_SECONDS * (flows.band_entries() + mesh.size)


class Matrices:
    """The parts of x' = Ax + b f(u, c x, d x) + v at one set of values, each built when first needed.

    A is the linear part of a model with a recruitment, and the survival of one without. Each matrix is a `Kernel`.

    Attributes
    ----------
    discrete, equations
        The system, and its terms with nothing forced.
    mesh
        The nodes.
    values
        Of the parameters, and of the observables that rates use.
    closed
        Whether the immigration is left out.
    """

    def __init__(
        self, discrete: Discretisation, mesh: Mesh, values: Values, checked: bool = True, closed: bool = False
    ) -> None:
        """Negative entries are refused if `checked`, unless the model allows them."""
        self.discrete = discrete
        self.equations = discrete.equations()
        self.mesh = mesh
        self.values = values
        self.closed = closed
        self._may_be_negative = discrete.signed or not checked

    @classmethod
    def of(cls, discrete: Discretisation) -> Matrices:
        """With the observables that feed back at 0, where the model is defined there."""
        values = when_rare(discrete)
        return cls(discrete, nodes_for(discrete, [values]), values)

    def __reduce__(self) -> tuple[Callable[..., Matrices], tuple[object, ...]]:
        return _on_pieces, (self.discrete, self.mesh.pieces, self.values, not self._may_be_negative, self.closed)

    def changed(self, values: Values) -> Matrices:
        """The same on the same nodes, with some values changed and no check of signs."""
        return Matrices(self.discrete, self.mesh, {**self.values, **values}, checked=False, closed=self.closed)

    @cached_property
    def feedback(self) -> frozenset[str]:
        """The observables that affect a rate at these values."""
        return self.discrete.feedback(values=self.values)

    def operator(self, terms: Sequence[Term], source: Mesh, target: Mesh) -> Operator:
        """Some of the terms at these values, between any two meshes."""
        return Operator(terms, source, target, self.values, self._may_be_negative)

    def _kernel(self, kind: str) -> Kernel:
        with located(self.discrete.definition.label):
            return kernel_of(self.equations.flows, self.mesh, self.values, self._may_be_negative, kind)

    @cached_property
    def survival(self) -> Kernel:
        """P: entry [i, j] is the chance that an individual at node j survives and moves to node i."""
        return self._kernel("survival")

    @cached_property
    def reproduction(self) -> Kernel:
        """The births that are transitions, without those that pass through the recruitment."""
        return self._kernel("reproduction")

    @cached_property
    def flows(self) -> Kernel:
        """All the transitions: the survival and the reproduction."""
        return self.survival + self.reproduction

    @cached_property
    def spectrum(self) -> Spectrum:
        """Of the flows."""
        return Spectrum(self.flows)

    @cached_property
    def spectral_radius(self) -> float:
        """r(A). It is NaN where A would be the survival, and that cannot be told from the births."""
        definition = self.discrete.definition
        if definition.recruitment:
            return self.spectrum.radius
        return radius(self.survival) if definition.is_split else np.nan

    def weights(self, key: str, mesh: Mesh | None = None) -> np.ndarray:
        """c for "y" and d for "z", on the nodes or another mesh. They are 0 in a model with no recruitment."""
        by_state = self.equations.weights[key] if self.discrete.definition.recruitment else {}
        return weight_vector(by_state, mesh or self.mesh, self.values)

    def b(self, mesh: Mesh | None = None) -> np.ndarray:
        """How one recruit is shared out among the nodes, or the cells of another mesh."""
        return arrival_vector(self.equations.recruits, mesh or self.mesh, self.values)

    def immigrants(self, mesh: Mesh | None = None) -> np.ndarray:
        """v: the counts that arrive at each step, on the nodes or another mesh."""
        terms = [] if self.closed else self.equations.immigration
        return arrival_vector(terms, mesh or self.mesh, self.values)

    def accumulated(self, arrivals: np.ndarray) -> np.ndarray:
        """(I - flows)^-1 arrivals: all who are ever alive, of those who arrive once."""
        counts = self._resolvent.solve(arrivals) if arrivals.any() else arrivals
        if self._may_be_negative or arrivals.min() < 0:
            return counts
        return np.maximum(counts, 0)  # a negative count can only be rounding

    @cached_property
    def _resolvent(self) -> Resolvent:
        return resolvent(self.flows, 1.0)

    def stepped(self, counts: np.ndarray) -> np.ndarray:
        """The flows applied to counts on the nodes, landing on the full mesh."""
        full_mesh = self.discrete.mesh
        if self.mesh is full_mesh:
            return self.flows @ counts
        return Flows(self.equations.flows, self.mesh, full_mesh, self.values, self._may_be_negative).times(counts)

    def weighed(self, weights: np.ndarray, survivors_only: bool = False) -> np.ndarray:
        """For each cell of the full mesh, the weighted sum over the nodes of what it becomes in one step."""
        full_mesh = self.discrete.mesh
        if self.mesh is full_mesh:
            matrix = self.survival if survivors_only else self.flows
            return weights @ matrix
        terms = of_kind(self.equations.flows, "survival") if survivors_only else self.equations.flows
        return Flows(terms, full_mesh, self.mesh, self.values, self._may_be_negative).weigh(weights)

    def by_state(self, values: np.ndarray, density: bool = False) -> ByState:
        """A copy of values on the full mesh, under the states' names. Counts are made densities if asked."""
        mesh = self.discrete.mesh
        named = {}
        for state, axis, cells in zip(self.discrete.definition.states, mesh.axes, mesh.slices, strict=True):
            part = values[cells] / axis.weights if density else values[cells].astype(float)
            array = part.reshape(axis.shape)
            named[state.name] = array.take(0, axis=-1) if state.kind == "number" else array
        return named


def _on_pieces(
    discrete: Discretisation, pieces: Sequence[Pieces], values: Values, checked: bool, closed: bool
) -> Matrices:
    """For unpickling. The nodes must come from the very mesh that the discretisation has made anew."""
    return Matrices(discrete, discrete.mesh.reduced(pieces), values, checked, closed)
