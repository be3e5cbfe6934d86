"""Putting back those who would land outside the domain, in the way that a transition asks."""

from __future__ import annotations

import math

from ipmfast.definition.definition import Definition
from ipmfast.definition.structure import Landing
from ipmfast.discrete.column_sums import ColumnSums
from ipmfast.discrete.galerkin import CellMeans
from ipmfast.discrete.mesh import Mesh
from ipmfast.errors import InputError
from ipmfast.language import distributions
from ipmfast.language.distributions import FAMILIES
from ipmfast.language.graph import ONE, X_NEXT, Expr, X, lift, node
from ipmfast.language.points import SIZE, coordinate


class Corrections:
    """For one model on one mesh.

    Attributes
    ----------
    summed_names
        Those in the densities that it has had summed over the mesh.
    """

    def __init__(self, definition: Definition, mesh: Mesh, means: CellMeans) -> None:
        self.summed_names: set[str] = set()
        self._definition = definition
        self._mesh = mesh
        self._means = means
        self._column_masses: dict[Landing, Expr] = {}

    def corrected(self, landing: Landing, rate: Expr) -> list[Expr]:
        """The flow as a sum of products, with what would leave the domain put back if the model asks."""
        transition = landing.transition
        density = landing.density
        line = self._mesh.lines[transition.target, landing.key]
        has_ends = bool(line.spacing) or transition.source is None  # the density of recruits is over their traits too
        if transition.eviction == "lost" or not has_ends or (landing.key == SIZE and transition.keeps_size):
            return [rate * density]
        if transition.eviction == "truncate":
            return [rate * density * (ONE / self._mass_inside(landing))]
        to_first, to_last = self._tails(landing) if transition.eviction == "ends" else self._shortfall(landing)
        first_cell = node("end_cell", X_NEXT, line.nodes[0], 1 / line.weights[0])
        last_cell = node("end_cell", X_NEXT, line.nodes[-1], 1 / line.weights[-1])
        return [rate * density, rate * to_first * first_cell, rate * to_last * last_cell]

    def _mass_inside(self, landing: Landing) -> Expr:
        if landing.density.op not in FAMILIES:
            return self._column_mass(landing)
        lower, upper = self._definition.dimension_of(landing).domain
        mass, _ = distributions.mass_between(landing.density, lift(lower), lift(upper))
        return mass

    def _tails(self, landing: Landing) -> tuple[Expr, Expr]:
        """The masses below the domain and above it."""
        density = landing.density
        if density.op not in FAMILIES:
            other = "truncate" if landing.transition.source is None else "nearest_end"
            raise InputError(f'{landing.label}: eviction = "ends" needs one named distribution; try "{other}".')
        lower, upper = self._definition.dimension_of(landing).domain
        return distributions.forms(density, lift(lower)).below, distributions.forms(density, lift(upper)).above

    def _shortfall(self, landing: Landing) -> tuple[Expr, Expr]:
        """What the mesh's sum lacks of 1: for sources in the lower half of their domain, and for those in the upper."""
        source = self._definition.states[landing.transition.source or 0]
        if landing.key not in source.dimensions:
            raise InputError(
                f'{landing.label}: no end is nearest, since {source.name} has no {landing.key}; try eviction = "ends".'
            )
        lost = ONE - self._column_mass(landing, most=1.0)
        lower, upper = source.dimensions[landing.key].domain
        middle = (lower + upper) / 2 + 1e-12 * (upper - lower)  # a cell that is centred on it counts as lower
        in_lower_half = node("<=", X if landing.key == SIZE else coordinate("x", landing.key), middle)
        return lost * in_lower_half, lost * (ONE - in_lower_half)

    def _column_mass(self, landing: Landing, most: float = math.inf) -> Expr:
        """The mesh's own sum of a density, or `most` if that is less, as a function of x."""
        if landing not in self._column_masses:
            transition, key, density = landing
            in_cell = self._means.of_density(density, transition.target, key)
            self.summed_names |= in_cell.names
            source = None if transition.source is None else self._mesh.axes[transition.source]
            # The density of recruits is over their traits too.
            target = self._mesh.axes[transition.target] if source is None else self._mesh.lines[transition.target, key]
            sums = ColumnSums(in_cell, transition, source, target, self._definition.parameters, most)
            self._column_masses[landing] = sums.as_expression()
        return self._column_masses[landing]
