"""What the checks share: a model at some values of its parameters, and a small mesh on which to judge it quickly."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ipmfast.analysis.algebra.masses import mass_within
from ipmfast.analysis.algebra.matrices import Matrices, low_density, nodes_for
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.checks.landings import (
    is_distribution,
    is_integrated_by_galerkin,
    landings_of,
    sample_of,
    source_lines,
)
from ipmfast.definition.structure import Landing, Weights
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.entries import ENTRIES_AT_ONCE, block
from ipmfast.discrete.mesh import Axis, Mesh, axis_for
from ipmfast.discrete.terms import Term
from ipmfast.errors import InputError
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import X_NEXT, Expr, add_up, factors, lift, product, substitute
from ipmfast.support.lazy import cached_property

# The population is estimated on a small mesh, so that checks are quick on any.
SMALL_MESH = 160  # cells along a line, at most
SMALL_GRID = 10_000  # cells of a state with traits, at most; unless that would leave a line with fewer than
COARSEST_LINE = 24

SERIOUS_MISCOUNT = 0.02  # share of a distribution's mass that may be missed or added without a warning
NEGLIGIBLE_MISCOUNT = 1e-3  # a mesh that errs by less than this share resolves the distribution
REFERENCE_REFINEMENT = 5  # a mesh this many times finer gives the true mass, where no formula does


class Miscount(NamedTuple):
    """The worst error of a mesh in summing a distribution, over the points that individuals come from."""

    error: float  # as a share of the greatest true mass
    ratio: float  # the mesh's sum over the true mass
    point: Any  # of the individuals concerned: a size, or a record


@dataclass(frozen=True)
class Year:
    """One set of values that a forcing gives, and the share of the time for which it stands."""

    changes: Mapping[str, float]
    share: float = 1.0


class Context:
    """A model on its mesh, in some years.

    Parameters
    ----------
    years
        A single one, unless the model is forced.
    varying
        The parameters that take other values too. Nothing is said of the long run that they could make false.
    own
        The matrices of the single year on the model's own mesh, if they are at hand.
    """

    def __init__(
        self,
        discrete: Discretisation,
        years: Sequence[Year],
        varying: Collection[str] = (),
        own: Matrices | None = None,
    ) -> None:
        self.discrete = discrete
        self.definition = discrete.definition
        self.memory = discrete.memory
        self.years = years
        self.varying = frozenset(varying)
        self.values = {**discrete.values, **years[0].changes}
        self._own = own

    @cached_property
    def each_year(self) -> list[Context]:
        """A context for each year by itself."""
        if len(self.years) == 1:
            return [self]
        return [Context(self.discrete, [Year(year.changes)], self.varying) for year in self.years]

    @property
    def first_changes(self) -> Mapping[str, float]:
        """Those of the first year, which is mostly the only one."""
        return self.years[0].changes

    @cached_property
    def landings(self) -> list[Landing]:
        """The distributions of the model's own transitions, along each line with a domain."""
        own = [transition for transition in self.definition.transitions if not transition.is_default_immigration]
        return [landing for transition in own for landing in landings_of(self.definition, transition)]

    def cells_along(self, landing: Landing) -> int:
        return len(self.discrete.mesh.lines[landing.transition.target, landing.key])

    def sample_of_sources(self, landing: Landing) -> Axis:
        """Some of the cells that individuals come from."""
        transition = landing.transition
        index = transition.target if transition.source is None else transition.source
        return self.sample(index, source_lines(self.discrete.mesh, landing), SMALL_MESH, most_classes=SMALL_MESH)

    def sample(self, state: int, lines: Mapping[str, Axis], count: int, most_classes: int) -> Axis:
        """About `count` points on some of a state's lines, which are those of the cells or of some nodes."""
        key = ("sample", state, count, most_classes, *((key, self._tell_apart(line)) for key, line in lines.items()))
        return self.memory.recall(key, lambda: sample_of(self.definition.states[state], lines, count, most_classes))

    @staticmethod
    def _tell_apart(line: Axis) -> Hashable:
        return len(line), line.spacing, line.reduction, line.nodes[0]

    def evaluate(self, expr: Expr, source: int | None, cells: Axis) -> np.ndarray:
        """A function of size, on some cells of the state `source`."""
        return evaluate_along(self.discrete.rule.pointwise(expr, source), self.values, "x", cells.nodes)

    def likeness(self, landing: Landing) -> Hashable:
        """This is equal for distributions that fare alike, though their states may differ."""
        transition = landing.transition
        ends = [self._meshes[index] for index in (transition.source, transition.target) if index is not None]
        return landing.key, landing.density, is_distribution(landing), *ends

    @cached_property
    def _meshes(self) -> list[Hashable]:
        """What tells each state's mesh from another."""
        return [
            (axis.shape, *((key, each.kind, each.domain) for key, each in state.dimensions.items()))
            for state, axis in zip(self.definition.states, self.discrete.mesh.axes, strict=True)
        ]

    def miscount(self, landing: Landing, cells: int, rule: str) -> Miscount:
        """How badly a line of so many cells would sum a distribution."""
        transition = landing.transition
        sources = self.sample_of_sources(landing)
        counted, true = self.memory.recall(
            ("sums", self.likeness(landing), cells, rule),
            lambda: self._counted_and_true_mass(landing, sources, cells, rule),
            self.values,
            landing.density.names,
        )
        errors = np.fmax(np.abs(counted - true) / true.max(), 0.0)  # NaN counts as no error
        if errors.max() >= NEGLIGIBLE_MISCOUNT:
            errors[self.evaluate(transition.rate, transition.source, sources) == 0] = 0.0
        worst = int(errors.argmax())
        return Miscount(float(errors[worst]), ratio=float(counted[worst] / true[worst]), point=sources.nodes[worst])

    def _counted_and_true_mass(
        self, landing: Landing, sources: Axis, cells: int, rule: str
    ) -> tuple[np.ndarray, np.ndarray]:
        dimension = self.definition.dimension_of(landing)
        counted = self.summed(landing, sources, axis_for(dimension, cells, rule), self.values)
        exact_mass = mass_within(self.discrete, landing)
        if exact_mass is None:
            finer = axis_for(dimension, REFERENCE_REFINEMENT * cells, "midpoint")
            return counted, self.summed(landing, sources, finer, self.values)
        return counted, self.evaluate(exact_mass, landing.transition.source, sources)

    def summed(self, landing: Landing, sources: Axis, targets: Axis, values: Values) -> np.ndarray:
        """For each source, the plain quadrature of the density over the targets, which lie along one line."""
        density = self.discrete.rule.pointwise(landing.density, landing.transition.source, X_NEXT)
        parts = targets.parts(ENTRIES_AT_ONCE // len(sources) + 1)
        return np.sum([block(density, sources, part, values).sum(axis=1) for part in parts], axis=0)

    @property
    def own_matrices(self) -> Matrices:
        """Of an average year, for the model's own mesh."""
        if self._own is None:
            self._own = self._matrices_on(self.discrete)
        return self._own

    @cached_property
    def matrices(self) -> Matrices:
        """Of an average year, on a small mesh: the model's own, or a stand-in for it."""
        if self._own is not None and self.is_small(self._own.mesh):
            return self._own
        return self._stand_in() or self.own_matrices

    @cached_property
    def pattern(self) -> Pattern:
        """Every way from one stage to another that some value of the varying parameters may open."""
        matrices = self.matrices
        if len(self.years) > 1:  # the mean has numbers where the model has names
            matrices = matrices.changed({})
        return Pattern(matrices, self.varying)

    def is_small(self, mesh: Mesh) -> bool:
        """Whether the checks are quick on these cells or nodes as they are."""
        if not mesh.has_traits:
            return mesh.size <= SMALL_MESH
        own_lines = self.discrete.mesh.lines
        return all(len(line) <= self._most_cells for place, line in mesh.lines.items() if own_lines[place].spacing)

    @cached_property
    def _most_cells(self) -> int:
        """Along a line of a small mesh. It is the same for all, so that meshes that are tied stay so."""
        grids = [axis.lines.values() for axis in self.discrete.mesh.axes if len(axis.lines) > 1]

        def is_too_many(most: int) -> bool:
            shapes = ([min(len(line), most) if line.spacing else len(line) for line in lines] for lines in grids)
            return any(math.prod(shape) > SMALL_GRID for shape in shapes)

        return COARSEST_LINE + bisect_left(range(COARSEST_LINE + 1, SMALL_MESH + 1), True, key=is_too_many)

    def _unresolved(self, cells: int) -> list[Landing]:
        return [
            landing
            for landing in self.landings
            if not all(year.miscount(landing, cells, "midpoint").error < NEGLIGIBLE_MISCOUNT for year in self.each_year)
        ]

    def _stand_in(self) -> Matrices | None:
        """The model on a coarser mesh that resolves or integrates its distributions, if one is needed and works."""
        own_cells = self.discrete.cells
        most = self._most_cells
        while most < max(own_cells.values(), default=0):
            unresolved = self._unresolved(most)
            # No rule makes up for too few cells along a trait whose density is a formula.
            if all(is_integrated_by_galerkin(each) or self.cells_along(each) <= most for each in unresolved):
                cells = {name: min(count, most) for name, count in own_cells.items()}
                return self._matrices_at(cells, "galerkin" if unresolved else "midpoint")
            most *= 2
        return None

    def _matrices_at(self, cells: Mapping[str, int], rule: str) -> Matrices | None:
        with suppress(InputError):  # the rates need only be valid on the model's own mesh
            parameters = self.definition.parameters
            build = partial(Discretisation, self.definition, cells, rule)
            coarse = self.memory.recall(("stand-in", rule, *cells.values()), build, parameters, parameters)
            matrices = self._matrices_on(coarse)
            if np.isfinite(matrices.flows.sum(axis=0)).all():
                return matrices
        return None

    def _matrices_on(self, discrete: Discretisation) -> Matrices:
        """At low density where the model is defined there, unless the years give the densities."""
        base: Values = low_density(discrete)
        try:
            discrete.enforce({**base, **self.first_changes}, discrete.observed)
        except InputError:
            base = discrete.values
        cases = [{**base, **year.changes} for year in self.years]
        matrices = Matrices(discrete, nodes_for(discrete, cases), cases[0])
        if len(self.years) > 1:
            equations = matrices.equations
            matrices.equations = replace(
                equations,
                flows=self._mean_terms(equations.flows),
                recruits=self._mean_terms(equations.recruits),
                immigration=self._mean_terms(equations.immigration),
                weights={key: self._mean_weights(weights) for key, weights in equations.weights.items()},
            )
        return matrices

    @cached_property
    def _differing(self) -> frozenset[str]:
        """The names whose values are not the same in all the years."""
        first = self.first_changes
        return frozenset(name for year in self.years for name, value in year.changes.items() if value != first[name])

    def _mean_terms(self, terms: Sequence[Term]) -> list[Term]:
        return [Term.of(term.transition, self._mean(term.expr)) for term in terms]

    def _mean_weights(self, weights: Weights) -> Weights:
        return {state: self._mean(weight) for state, weight in weights.items()}

    def _mean(self, expr: Expr) -> Expr:
        """Over the years. The factors that they share are kept outside the sum."""
        if expr.names.isdisjoint(self._differing):
            return expr
        shared = product(factor for factor in factors(expr) if factor.names.isdisjoint(self._differing))
        changing = product(factor for factor in factors(expr) if not factor.names.isdisjoint(self._differing))
        parts = []
        for year in self.years:
            numbers = {name: lift(year.changes[name]) for name in self._differing}
            parts.append(substitute(changing, numbers) * year.share)
        return shared * add_up(parts)
