"""What the checks share: a model at some values of its parameters, and a small mesh on which to judge it quickly."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.masses import mass_within, summed_density
from ipmfast.analysis.algebra.matrices import Matrices, low_density, nodes_for
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.definition.structure import Transition, Weights
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Axis, axis_for, spread
from ipmfast.discrete.terms import Term
from ipmfast.errors import InputError
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import Expr, add_up, factors, lift, product, substitute
from ipmfast.support.lazy import cached_property

SMALL_MESH = 160  # cells of each state on which the population is estimated, so that checks are quick on any mesh
SERIOUS_MISCOUNT = 0.02  # share of a distribution's mass that may be missed or added without a warning
NEGLIGIBLE_MISCOUNT = 1e-3  # a mesh that errs by less than this share resolves the distribution
REFERENCE_REFINEMENT = 5  # a mesh this many times finer gives the true mass, where no formula does


class Miscount(NamedTuple):
    """The worst error of a mesh in summing a size distribution, over the sizes that individuals come from."""

    error: float  # as a share of the greatest true mass
    ratio: float  # the mesh's sum over the true mass
    size: float  # of the individuals concerned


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

    @cached_property
    def sized_transitions(self) -> list[Transition]:
        """The model's own transitions that end in a distribution of sizes."""
        states = self.definition.states
        return [
            transition
            for transition in self.definition.transitions
            if states[transition.target].kind == "continuous" and not transition.is_default_immigration
        ]

    def sample_of_sources(self, transition: Transition) -> Axis:
        """Some of the cells that a transition leaves. Recruits and immigrants get a single dummy cell."""
        if transition.source is None:
            return Axis(np.zeros(1), np.ones(1))
        return spread(self.discrete.mesh.axes[transition.source], SMALL_MESH)

    def evaluate(self, expr: Expr, source: int | None, cells: Axis) -> np.ndarray:
        """A function of size, on some cells of the state `source`."""
        return evaluate_along(self.discrete.rule.pointwise(expr, source), self.values, "x", cells.nodes)

    def likeness(self, transition: Transition) -> Hashable:
        """This is equal for transitions whose size distributions fare alike, though their states may differ."""
        states = self.definition.states
        counts = self.discrete.mesh.counts
        ends = [index for index in (transition.source, transition.target) if index is not None]
        meshes = [(states[index].kind, states[index].domain, counts[index]) for index in ends]
        return transition.density, transition.is_distribution, *meshes

    def miscount(self, transition: Transition, cells: int, rule: str) -> Miscount:
        """How badly a mesh of so many cells would sum the size distribution of a transition."""
        sources = self.sample_of_sources(transition)
        counted, true = self.memory.recall(
            ("sums", self.likeness(transition), cells, rule),
            lambda: self._counted_and_true_mass(transition, sources, cells, rule),
            self.values,
            transition.density.names,
        )
        errors = np.fmax(np.abs(counted - true) / true.max(), 0.0)  # NaN counts as no error
        if errors.max() >= NEGLIGIBLE_MISCOUNT:
            errors[self.evaluate(transition.rate, transition.source, sources) == 0] = 0.0
        worst = int(errors.argmax())
        return Miscount(
            error=float(errors[worst]),
            ratio=float(counted[worst] / true[worst]),
            size=float(sources.nodes[worst]),
        )

    def _counted_and_true_mass(
        self, transition: Transition, sources: Axis, cells: int, rule: str
    ) -> tuple[np.ndarray, np.ndarray]:
        exact_mass = mass_within(self.discrete, transition)
        counted = self._counted_mass(transition, sources, cells, rule)
        if exact_mass is None:
            return counted, self._counted_mass(transition, sources, REFERENCE_REFINEMENT * cells, "midpoint")
        return counted, self.evaluate(exact_mass, transition.source, sources)

    def _counted_mass(self, transition: Transition, sources: Axis, cells: int, rule: str) -> np.ndarray:
        targets = axis_for(self.definition.states[transition.target], cells, rule)
        return summed_density(self.discrete, transition, sources, targets, self.values)

    @property
    def own_matrices(self) -> Matrices:
        """Of an average year, for the model's own mesh."""
        if self._own is None:
            self._own = self._matrices_on(self.discrete)
        return self._own

    @cached_property
    def matrices(self) -> Matrices:
        """Of an average year, on a small mesh: the model's own, or a stand-in for it."""
        if self._own is not None and self._own.mesh.size <= SMALL_MESH:
            return self._own
        return self._stand_in() or self.own_matrices

    @cached_property
    def pattern(self) -> Pattern:
        """Every way from one stage to another that some value of the varying parameters may open."""
        matrices = self.matrices
        if len(self.years) > 1:  # the mean has numbers where the model has names
            matrices = matrices.changed({})
        return Pattern(matrices, self.varying)

    def _stand_in(self) -> Matrices | None:
        """The model on a coarser mesh that resolves or integrates its distributions, if one is needed and works."""
        own_cells = self.discrete.cells
        if max(own_cells.values(), default=0) <= SMALL_MESH:
            return None
        cells = {state: min(count, SMALL_MESH) for state, count in own_cells.items()}
        resolved = all(
            year.miscount(transition, SMALL_MESH, "midpoint").error < NEGLIGIBLE_MISCOUNT
            for year in self.each_year
            for transition in self.sized_transitions
        )
        rule = "midpoint" if resolved else "galerkin"
        with suppress(InputError):  # the rates need only be valid on the model's own mesh
            parameters = self.definition.parameters
            build = partial(Discretisation, self.definition, cells, rule)
            coarse = self.memory.recall(("stand-in", rule), build, parameters, parameters)
            matrices = self._matrices_on(coarse)
            if np.isfinite(matrices.flows.sum(axis=0)).all():
                return matrices
        return None

    def _matrices_on(self, discrete: Discretisation) -> Matrices:
        """At low density where the model is defined there, unless the years give the densities."""
        base: Values = low_density(discrete)
        try:
            discrete.enforce({**base, **self.years[0].changes}, discrete.observed)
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
        first = self.years[0].changes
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
