"""Who can become whom: the life cycle as a graph, and what the theorems ask of it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ipmfast.analysis.algebra.assembly import fits, kernel_of
from ipmfast.analysis.algebra.classes import Classes, values_on
from ipmfast.analysis.algebra.graphs import cycle_of, parents_of, reached
from ipmfast.analysis.algebra.kernel import Kernel, absolute, plus_outer
from ipmfast.analysis.algebra.marks import mark_of
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.discrete.discretisation import weight_vector
from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.operators import arrival_vector
from ipmfast.discrete.rule import Rule
from ipmfast.discrete.terms import Term, of_kind
from ipmfast.language.graph import ONE, Expr, X
from ipmfast.support.lazy import cached_property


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

    def marks_on(self, state: int) -> list[Expr]:
        """Every mark of one point alone that can tell one of a state's cells from another."""
        leaving = [term.at_source for term in self.flows if term.transition.source == state]
        terms = [*self.flows, *self.recruits, *self.immigration]
        arriving = [term.at_target for term in terms if term.transition.target == state]
        return [*leaving, self.offspring.get(state, ONE), self.start[state], *arriving]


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
    def _classes(self) -> Classes:
        marks = [self._model.marks_on(state) for state in range(len(self.discrete.mesh.axes))]
        return Classes(self._matrices, self._model.flows, marks)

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
        return np.concatenate([values_on(axis, mark, self._matrices.values) > 0 for mark, axis in states])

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
        return self._classes.describe(classes)


def _edges(matrices: Matrices, model: _MarkedModel, kind: str, mesh: Mesh) -> Kernel:
    """The flows of one kind between the classes."""
    terms = model.flows
    if not fits(of_kind(terms, kind), mesh, matrices.values):
        # The far tails of a one-sided band would fill half the matrix, so the band's own entries have to decide.
        terms = matrices.equations.flows
    edges = kernel_of(terms, mesh, matrices.values, signed=True, kind=kind)
    return edges != 0 if isinstance(edges, np.ndarray) else absolute(edges)
