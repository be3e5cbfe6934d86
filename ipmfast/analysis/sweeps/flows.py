"""A model's terms as numbers, for many rows of a sweep at once.

Every array has the row as its first axis, of length 1 if it is the same for all.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ipmfast.analysis.algebra.matrices import when_rare
from ipmfast.analysis.algebra.stack import Bell, Flow, Passage, Stack
from ipmfast.analysis.sweeps.quantities import Columns, count_of
from ipmfast.definition.structure import Transition
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.entries import block
from ipmfast.discrete.mesh import Axis, Mesh, unweighted
from ipmfast.discrete.terms import Term, of_kind
from ipmfast.engine.tilt import Tilted, tilted
from ipmfast.language.distributions import FAMILIES
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import Expr, X, call, name, remembered, substitute
from ipmfast.language.points import Coordinate, keys_in, read_coordinate, with_coordinates


def _look_up(column: np.ndarray, places: np.ndarray) -> np.ndarray:
    return column[places.astype(np.intp)]


@remembered
def _by_place(core: Expr, names: frozenset[str]) -> Expr:
    """With x standing for a place in some columns, from which the point's coordinates and the names are looked up."""

    def column(key: str) -> Expr:
        return call(_look_up, name(f"<column of {key}>"), X)

    at_place = with_coordinates(core, {Coordinate("x", key): column(key) for key in keys_in(core, "x")})
    return substitute(at_place, {key: column(key) for key in names})


def _is_plain_bell(core: Expr) -> bool:
    """Whether it is a bell in a function of the next size, whose centre and width depend on the source alone."""
    if core.op != "bell":
        return False
    at, centre, inverse_sd = core.args
    return "x" not in at.names and "x_next" not in centre.names | inverse_sd.names


class Blueprint:
    """What the rows of one sweep have in common on one set of nodes.

    Attributes
    ----------
    mesh
        The nodes.
    values
        Of all that is not swept. By default, those of the model at low density.
    """

    def __init__(
        self, discrete: Discretisation, swept: Collection[str], mesh: Mesh, values: Values | None = None
    ) -> None:
        self.discrete = discrete
        self.swept = frozenset(swept)
        self.mesh = mesh
        self.values = when_rare(discrete) if values is None else values
        self.equations = discrete.equations(swept)
        self._fixed_cores: dict[tuple[Expr, Axis, Axis], np.ndarray] = {}
        self._tilted: dict[Term, Tilted | None] = {}

    @property
    def numbers_per_row(self) -> int:
        """About how many each row needs to itself."""
        numbers = self.mesh.size
        for term in self.equations.flows:
            sources = self.mesh.counts[term.transition.source or 0]
            targets = self.mesh.counts[term.transition.target]
            is_stored = not term.core.names.isdisjoint(self.swept) and not _is_plain_bell(term.core)
            numbers += sources * targets if is_stored else sources + targets
        return numbers

    def tilted(self, term: Term) -> Tilted | None:
        """A normal kernel whose mean only shifts from row to row, as a fixed one between two exponentials; or None."""
        if term.core.names.isdisjoint(self.swept):
            return None
        if term not in self._tilted:
            axes = self.mesh.axes
            sizes = {"x": axes[term.transition.source or 0], "x_next": axes[term.transition.target]}
            self._tilted[term] = tilted(term, self.swept, self.values, sizes)
        return self._tilted[term]

    def stored(self, core: Expr, sources: Axis, targets: Axis, swept: Columns) -> np.ndarray:
        """A function of both sizes, as [row, source, target]."""
        plain_targets = unweighted(targets.nodes)
        if core.names.isdisjoint(self.swept):
            if (core, sources, targets) not in self._fixed_cores:
                self._fixed_cores[core, sources, targets] = block(core, sources, plain_targets, self.values)[None]
            return self._fixed_cores[core, sources, targets]
        # Each pair of a row and a node is taken as a source of its own, so that all are built as one tall matrix.
        count = count_of(swept)
        columns = {key: np.repeat(swept[key], len(sources)) for key in core.names & self.swept}
        columns |= {key: np.tile(read_coordinate(sources.nodes, key), count) for key in keys_in(core, "x")}
        values = {**self.values, **{f"<column of {key}>": column for key, column in columns.items()}}
        places = unweighted(np.arange(float(count * len(sources))))
        entries = block(_by_place(core, core.names & self.swept), places, plain_targets, values)
        return entries.reshape(count, len(sources), len(targets))


class Rows:
    """The parts of x' = Ax + b f, for some rows.

    Attributes
    ----------
    count
        Of the rows.
    is_valid
        For each row: whether all that has been evaluated so far is finite and not negative.
    """

    def __init__(self, blueprint: Blueprint, swept: Columns) -> None:
        self.blueprint = blueprint
        self.mesh = blueprint.mesh
        self.swept = swept
        self.count = count_of(swept)
        self.is_valid = np.ones(self.count, dtype=bool)
        self._values = {**blueprint.values, **{key: column[:, None] for key, column in swept.items()}}
        self._known: dict[tuple[str, Axis], dict[Expr, np.ndarray]] = {}  # the parts evaluated on each axis
        self._flows: dict[Term, Flow] = {}

    def along(self, expr: Expr, size: str, axis: Axis) -> np.ndarray:
        """A function of one size, as [row, node]."""
        known = self._known.setdefault((size, axis), {})
        values = np.atleast_2d(evaluate(expr, {**self._values, size: axis.nodes}, known))
        return values if values.shape[1] == len(axis) else values.repeat(len(axis), axis=1)

    def rate_of(self, transition: Transition, sources: Axis) -> np.ndarray:
        return self.along(self.blueprint.discrete.rule.pointwise(transition.rate, transition.source), "x", sources)

    def require_valid(self, values: np.ndarray) -> None:
        """Note the rows in which any is negative or not finite."""
        if not (values.min() >= 0 and values.max() < np.inf):
            self.is_valid &= ((values >= 0) & (values < np.inf)).reshape(len(values), -1).all(axis=1)

    def require_valid_passages(self, stack: Stack) -> None:
        """Likewise for what each flow takes from each node, which is known once the leading pairs have been sought."""
        for passage in stack.passages():
            self.require_valid(passage.whole)

    def terms(self, *kinds: str) -> list[Term]:
        return of_kind(self.blueprint.equations.flows, *kinds)

    def flow_of(self, term: Term) -> Flow:
        if term not in self._flows:
            self._flows[term] = self._evaluated(term)
        return self._flows[term]

    def quickest_flow_of(self, term: Term) -> Flow:
        """The same entries as `flow_of`, in the tilted form if the term has one and it is safe in every row."""
        shifted = self.blueprint.tilted(term)
        if shifted is not None and np.all(evaluate(shifted.is_safe, self._values)):
            return self.flow_of(shifted.term)
        return self.flow_of(term)

    def bell_of(self, core: Expr, sources: Axis, targets: Axis) -> Bell | None:
        """The parts of a core that is a bell and changes from row to row; None for any other."""
        if not _is_plain_bell(core) or core.names.isdisjoint(self.swept):
            return None
        at, centre, inverse_sd = core.args
        return Bell(
            self.along(at, "x_next", targets), self.along(centre, "x", sources), self.along(inverse_sd, "x", sources)
        )

    def _evaluated(self, term: Term) -> Flow:
        source = term.transition.source or 0
        target = term.transition.target
        sources = self.mesh.axes[source]
        targets = self.mesh.axes[target]
        core: np.ndarray | Bell | None = self.bell_of(term.core, sources, targets)
        if core is None:
            core = self.blueprint.stored(term.core, sources, targets, self.swept)
            if term.transition.density.op not in FAMILIES:
                self.require_valid(core)
        by_source = self.along(term.at_source * term.scalar, "x", sources)
        by_target = self.along(term.at_target, "x_next", targets) * targets.weights
        self.require_valid(by_source)
        self.require_valid(by_target)
        return Flow(by_source, core, by_target, self.mesh.slices[source].start, self.mesh.slices[target].start)

    def recruits(self) -> tuple[np.ndarray, list[tuple[Transition, Passage]]]:
        """b, as [row, node]; and the passage of each of its terms, from a single dummy source."""
        b = np.zeros((self.count, self.mesh.size))
        passages = []
        for term in self.blueprint.equations.recruits:
            axis = self.mesh.axes[term.transition.target]
            counts = self.along(term.expr, "x_next", axis) * axis.weights
            self.require_valid(counts)
            b[:, self.mesh.slices[term.transition.target]] += counts
            passages.append((term.transition, Passage(counts.sum(axis=1)[:, None], counts[:, :1], counts[:, -1:])))
        return b, passages

    def weights(self, series: str) -> np.ndarray:
        """c for "y" and d for "z", as [row, node]."""
        weights = np.zeros((self.count, self.mesh.size))
        for state, weight in self.blueprint.equations.weights[series].items():
            weights[:, self.mesh.slices[state]] = self.along(weight, "x", self.mesh.axes[state])
        self.require_valid(np.abs(weights))
        return weights
