"""Who can become whom: the life cycle as a graph, and what the theorems ask of it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.assembly import fits, kernel_of
from ipmfast.analysis.algebra.graphs import cycle_of, parents_of, reached
from ipmfast.analysis.algebra.kernel import Kernel, absolute, plus_outer
from ipmfast.analysis.algebra.marks import mark_of
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.discrete.discretisation import weight_vector
from ipmfast.discrete.mesh import Axis, Mesh
from ipmfast.discrete.operators import arrival_vector
from ipmfast.discrete.rule import Rule
from ipmfast.discrete.terms import Term, of_kind
from ipmfast.errors import quoted
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import ONE, Expr, X
from ipmfast.language.points import on_side
from ipmfast.support.lazy import cached_property

# A description names no more than these, to keep a message short.
MOST_STATES_NAMED = 6
MOST_CLASSES_NAMED = 10


@dataclass(frozen=True)
class _MarkedModel:
    """A model with each expression replaced by its mark, which is 1 where it is not 0."""

    flows: list[Term]
    recruits: list[Term]
    immigration: list[Term]
    offspring: dict[int, Expr]  # c, by state
    start: list[Expr]  # by state

    @classmethod
    def of(cls, matrices: Matrices, varying: frozenset[str]) -> _MarkedModel:
        discrete = matrices.discrete
        definition = discrete.definition
        terms = list(matrices.equations.terms)
        if discrete.rule.kind == "galerkin":
            # A cell's integral may hide that a tail is positive, where the density at its centre shows it.
            midpoint_rule = Rule(definition, discrete.mesh, "midpoint")
            for transition in definition.transitions:
                terms += midpoint_rule.terms(transition, matrices.values)

        marked = [Term.of(term.transition, mark_of(term.expr, varying)) for term in terms]
        recruits = of_kind(marked, "recruits")
        offspring = matrices.equations.weights["y"] if recruits else {}
        return cls(
            flows=of_kind(marked, "survival", "reproduction"),
            recruits=recruits,
            immigration=of_kind(marked, "immigration"),
            offspring={state: mark_of(weight, varying) for state, weight in offspring.items()},
            start=[mark_of(discrete.rule.pointwise(state.initial, None, X)) for state in definition.states],
        )

    @property
    def names(self) -> frozenset[str]:
        terms = [*self.flows, *self.recruits, *self.immigration]
        marks = [*(term.expr for term in terms), *self.offspring.values(), *self.start]
        return frozenset().union(*(mark.names for mark in marks))

    @property
    def is_separable(self) -> bool:
        """Whether each flow's mark is a function of the source's size times one of the target's."""
        return all(term.core is ONE for term in self.flows)

    def marks_on(self, state: int) -> list[Expr]:
        """Every mark of one size alone that can tell one of a state's sizes from another."""
        leaving = [term.at_source for term in self.flows if term.transition.source == state]
        terms = [*self.flows, *self.recruits, *self.immigration]
        arriving = [term.at_target for term in terms if term.transition.target == state]
        return [*leaving, self.offspring.get(state, ONE), self.start[state], *arriving]


class _Extent(NamedTuple):
    """Where the cells of one class lie."""

    state: int
    smallest: float
    largest: float


class _Classes(NamedTuple):
    mesh: Mesh  # one cell for each class
    extents: list[_Extent]


class Pattern:
    """The pattern of zeros of a model's matrices.

    Cells that behave alike form one class, so a million cells are usually a class or two. Every vector holds a
    boolean for each class. Each matrix is a `Kernel`, whose entry [i, j] is not 0 if class j leads to class i.
    Each part is worked out when first needed.
    """

    def __init__(self, matrices: Matrices, varying: Collection[str] = ()) -> None:
        """An entry counts as set if some value of the `varying` names may set it."""
        self.discrete = matrices.discrete
        self._matrices = matrices
        self._varying = frozenset(varying)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Pattern, (self._matrices, self._varying)

    @cached_property
    def _model(self) -> _MarkedModel:
        return _MarkedModel.of(self._matrices, self._varying)

    @cached_property
    def _classes(self) -> _Classes:
        return _classify(self._matrices, self._model)

    @property
    def names(self) -> frozenset[str]:
        """Those on whose values it depends."""
        return self._model.names

    @property
    def mesh(self) -> Mesh:
        """One cell of each class."""
        return self._classes.mesh

    @cached_property
    def survival(self) -> Kernel:
        return _edges(self._matrices, self._model, "survival", self.mesh)

    @cached_property
    def reproduction(self) -> Kernel:
        return _edges(self._matrices, self._model, "reproduction", self.mesh)

    @cached_property
    def b(self) -> np.ndarray:
        """The classes that recruits enter."""
        return arrival_vector(self._model.recruits, self.mesh, self._matrices.values) > 0

    @cached_property
    def c(self) -> np.ndarray:
        """The classes that add to y."""
        return weight_vector(self._model.offspring, self.mesh, self._matrices.values) > 0

    @cached_property
    def arrivals(self) -> np.ndarray:
        """The classes that immigrants enter."""
        return arrival_vector(self._model.immigration, self.mesh, self._matrices.values) > 0

    @cached_property
    def start(self) -> np.ndarray:
        """The classes that the model's own start fills."""
        states = zip(self._model.start, self.mesh.axes, strict=True)
        return np.concatenate([_is_set(mark, axis, self._matrices.values) for mark, axis in states])

    @cached_property
    def births(self) -> Kernel:
        """The reproduction together with the recruitment."""
        return plus_outer(self.reproduction, self.b, self.c)

    @cached_property
    def edges(self) -> Kernel:
        """Every way from one class to another in one step."""
        return self.survival + self.births

    @cached_property
    def reaches_y(self) -> np.ndarray:
        """The classes that add to y, now or through their descendants."""
        return reached(self.edges.T, self.c)

    @cached_property
    def tau(self) -> int | None:
        """Condition P1: the least t for which c(A + bc)^t is strictly positive, if there is one."""
        if not self.reaches_y.all():
            return None
        row: np.ndarray = self.c
        earlier_rows: set[bytes] = set()
        while not row.all():
            packed = np.packbits(row).tobytes()
            if packed in earlier_rows:  # the powers have come full circle
                return None
            earlier_rows.add(packed)
            row = parents_of(self.edges, row)
        return len(earlier_rows)

    @property
    def p2(self) -> bool:
        """Condition P2: every class adds to y in time, and c.b > 0."""
        return bool(self.reaches_y.all() and (self.b & self.c).any())

    @property
    def primitive(self) -> bool:
        """Condition P3: some power of A + bc is strictly positive."""
        return self.irreducible and self.period == 1

    @cached_property
    def irreducible(self) -> bool:
        """Whether every class leads to every other."""
        if not self.edges.any(axis=0).all():
            return False
        first = np.arange(len(self.edges)) == 0
        return bool(reached(self.edges, first).all() and reached(self.edges.T, first).all())

    @cached_property
    def period(self) -> int:
        """The greatest common divisor of the lengths of an irreducible life cycle's loops."""
        return cycle_of(self.edges).period

    @property
    def gain_is_zero(self) -> bool:
        """Whether no recruit ever adds to y."""
        from_recruits = reached(self.survival + self.reproduction, self.b)
        return not (from_recruits & self.c).any()

    @property
    def barren(self) -> np.ndarray:
        """The classes from which no path leads to a birth."""
        return ~reached(self.edges.T, np.asarray(self.births.any(axis=0)))

    def describe(self, classes: np.ndarray) -> str:
        """Some of the classes in a user's words, such as "seeds, plants at sizes within 0.1 to 2"."""
        by_state: dict[int, list[_Extent]] = {}
        for index in np.flatnonzero(classes):
            extent = self._classes.extents[index]
            by_state.setdefault(extent.state, []).append(extent)

        names = []
        for position, extents in by_state.items():
            state = self.discrete.definition.states[position]
            if classes[self.mesh.slices[position]].all():
                names.append(state.name)
            elif state.kind == "classes":
                numbers = [int(extent.smallest) for extent in extents[:MOST_CLASSES_NAMED]]
                stages = [quoted(state.stage_names[number]) for number in numbers if state.stage_names]
                names.append(f"{state.name} {', '.join(stages) or numbers}")
            else:
                smallest = min(extent.smallest for extent in extents)
                largest = max(extent.largest for extent in extents)
                names.append(f"{state.name} at sizes within {smallest:.3g} to {largest:.3g}")

        text = ", ".join(names[:MOST_STATES_NAMED])
        return f"{text} and others" if len(names) > MOST_STATES_NAMED else text


def _edges(matrices: Matrices, model: _MarkedModel, kind: str, mesh: Mesh) -> Kernel:
    """The flows of one kind between the classes."""
    terms = of_kind(model.flows, kind)
    if not fits(terms, mesh, matrices.values):
        # The far tails of a one-sided band would fill half the matrix, so the band's own entries have to decide.
        terms = of_kind(matrices.equations.flows, kind)
    edges = kernel_of(terms, mesh, matrices.values, signed=True)
    return edges != 0 if isinstance(edges, np.ndarray) else absolute(edges)


def _classify(matrices: Matrices, model: _MarkedModel) -> _Classes:
    """If a mark depends on both sizes at once, only cells that share one of the matrices' nodes can share a class."""
    discrete = matrices.discrete
    axes = []
    extents = []
    for position, state in enumerate(discrete.definition.states):
        cells = discrete.mesh.axes[position]
        nodes = matrices.mesh.axes[position]
        if state.kind != "continuous" or (nodes is cells and not model.is_separable):
            classes = np.arange(len(cells))
        else:
            classes = _class_of_each_cell(model.marks_on(position), cells, matrices.values)
            if not model.is_separable:
                classes = _split_by_nodes(classes, cells, nodes)
        groups = _cells_of_each_class(classes)
        middle_cells = [group[len(group) // 2] for group in groups]
        axes.append(Axis(cells.nodes[middle_cells], np.ones(len(groups))))
        extents += [_Extent(position, cells.nodes[group[0]], cells.nodes[group[-1]]) for group in groups]
    return _Classes(Mesh(axes), extents)


def _split_by_nodes(classes: np.ndarray, cells: Axis, nodes: Axis) -> np.ndarray:
    """Classes that also end with each piece, where any threshold lies, and halfway from each node to the next."""
    begins_class = np.diff(classes, prepend=classes[0]) != 0
    for piece, place in nodes.places():
        own = nodes.nodes[place]
        begins_class[piece.start] = True
        begins_class[np.searchsorted(cells.nodes, (own[:-1] + own[1:]) / 2)] = True
    return np.cumsum(begins_class) - 1


def _is_set(mark: Expr, axis: Axis, values: Values) -> np.ndarray:
    """The cells at which a mark, in x or in x_next, is 1."""
    return evaluate_along(on_side(mark, "x"), values, "x", axis.nodes) > 0


def _class_of_each_cell(marks: list[Expr], axis: Axis, values: Values) -> np.ndarray:
    """Numbers from 0, which are equal for cells that agree in every mark."""
    classes = np.zeros(len(axis), dtype=np.int64)
    for mark in dict.fromkeys(marks):
        if mark is ONE:
            continue
        is_set = _is_set(mark, axis, values)
        if is_set.any() and not is_set.all():
            # Split each class in two by this mark, and number anew those halves that have cells.
            _, classes = np.unique(2 * classes + is_set, return_inverse=True)
    return classes


def _cells_of_each_class(classes: np.ndarray) -> list[np.ndarray]:
    """For each class, its cells in rising order."""
    cells_by_class = np.argsort(classes, kind="stable")
    ends = np.cumsum(np.bincount(classes))
    return np.split(cells_by_class, ends[:-1])
