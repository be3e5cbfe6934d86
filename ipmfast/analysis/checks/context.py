"""What the checks share: a model at some values of its parameters, and a small mesh on which to judge it quickly."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.masses import mass_within, summed_density
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import perron
from ipmfast.analysis.demography.life_history import births_of, establishment_at_low_density
from ipmfast.analysis.theorems.equilibria import Balance
from ipmfast.definition.definition import Transition
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Axis, axis_for, spread
from ipmfast.errors import InputError
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import Expr

SMALL_MESH = 160  # cells of each state on which the population is estimated, so that checks are quick on any mesh
SERIOUS_MISCOUNT = 0.02  # share of a distribution's mass that may be missed or added without a warning
NEGLIGIBLE_MISCOUNT = 1e-3  # a mesh that errs by less than this share resolves the distribution
REFERENCE_REFINEMENT = 5  # a mesh this many times finer gives the true mass, where no formula does


class Miscount(NamedTuple):
    """The worst error of a mesh in summing a size distribution, over the sizes that individuals come from."""

    error: float  # as a share of the greatest true mass
    ratio: float  # the mesh's sum over the true mass
    size: float  # of the individuals concerned


class Context:
    """A model on its mesh, at one set of parameter values. `matrices` are built when first needed, if not given."""

    def __init__(self, discrete: Discretisation, values: Values, matrices: Matrices | None = None) -> None:
        self.discrete = discrete
        self.definition = discrete.definition
        self.values = values
        self._matrices = matrices

    def at(self, case: Mapping[str, float]) -> Context:
        """The same with some values changed. Raises InputError if the model cannot take them."""
        values = {**self.values, **case}
        matrices = self.matrices.changed(case)
        self.discrete.enforce(values, case)
        return Context(self.discrete, values, matrices)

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

    def miscount(self, transition: Transition, cells: int, rule: str) -> Miscount:
        """How badly a mesh of so many cells would sum the size distribution of a transition."""
        sources = self.sample_of_sources(transition)
        exact_mass = mass_within(self.discrete, transition)
        counted = self._counted_mass(transition, sources, cells, rule)
        if exact_mass is None:
            true = self._counted_mass(transition, sources, REFERENCE_REFINEMENT * cells, "midpoint")
        else:
            true = self.evaluate(exact_mass, transition.source, sources)

        happens = self.evaluate(transition.rate, transition.source, sources) != 0
        errors = np.where(happens, np.nan_to_num(np.abs(counted - true) / true.max()), 0.0)
        worst = int(errors.argmax())
        return Miscount(
            error=float(errors[worst]),
            ratio=float(counted[worst] / true[worst]),
            size=float(sources.nodes[worst]),
        )

    def _counted_mass(self, transition: Transition, sources: Axis, cells: int, rule: str) -> np.ndarray:
        targets = axis_for(self.definition.states[transition.target], cells, rule)
        return summed_density(self.discrete, transition, sources, targets, self.values)

    @property
    def matrices(self) -> Matrices:
        """On a small mesh: the model's own, or a stand-in for it."""
        if self._matrices is None:
            self._matrices = self._stand_in() or Matrices.of(self.discrete)
        return self._matrices

    def _stand_in(self) -> Matrices | None:
        """The model on a coarser mesh that resolves or integrates its distributions, if one is needed and works."""
        own_cells = self.discrete.cells
        if max(own_cells.values(), default=0) <= SMALL_MESH:
            return None
        cells = {state: min(count, SMALL_MESH) for state, count in own_cells.items()}
        resolved = all(
            self.miscount(transition, SMALL_MESH, "midpoint").error < NEGLIGIBLE_MISCOUNT
            for transition in self.sized_transitions
        )
        rule = "midpoint" if resolved else "galerkin"
        with suppress(InputError):  # the rates need only be valid on the model's own mesh
            matrices = Matrices.of(Discretisation(self.definition, cells, rule))
            if np.isfinite(matrices.flows.sum(axis=0)).all():
                return matrices
        return None

    @cached_property
    def population(self) -> np.ndarray:
        """The shape of the equilibrium or of the stable distribution, as counts on the small mesh."""
        matrices = self.matrices
        balance = Balance.of(matrices) if self.definition.recruitment else None
        if balance and (balance.equilibria or establishment_at_low_density(matrices) == np.inf):
            counts = balance.per_recruit
        elif establishment_at_low_density(matrices) == np.inf:
            _, counts = perron(matrices.flows)
        else:
            _, counts = perron(matrices.survival + births_of(matrices))
        return matrices.mesh.interpolate(counts)
