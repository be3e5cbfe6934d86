"""Rules and eviction, applied to the expressions themselves.

Under every rule a matrix entry is then the target's weight times a function of the two cell centres. So nothing
later knows about rules, and the same function can be evaluated at Gauss nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ipmfast.definition.definition import Definition
from ipmfast.definition.structure import Landing, Outcome, Transition
from ipmfast.discrete.column_sums import ColumnSums
from ipmfast.discrete.mesh import Mesh, spread
from ipmfast.discrete.terms import SIZES, Term
from ipmfast.errors import InputError
from ipmfast.language import distributions
from ipmfast.language.distributions import FAMILIES, cell_average, densities_at
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import (
    ONE,
    X_NEXT,
    Expr,
    X,
    add_up,
    call,
    factors,
    lift,
    name,
    node,
    product,
    remembered,
    rewrite,
    substitute,
)
from ipmfast.language.points import SIZE, at_centres, coordinate

ORDERS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)  # of the quadrature within a Galerkin cell
DOUBLE_ORDERS = ORDERS[:7]  # where it runs over both cells, and so costs the square
SETTLED = 2e-13  # a change from one order to the next that is only rounding


class _Setting(NamedTuple):
    """Where the order of a quadrature has to serve."""

    source: int | None
    target: int | None
    values: Values
    varying: Collection[str]


@remembered
def _runs_over_the_mesh(expr: Expr) -> bool:
    return any(part.op == "over_mesh" for part in expr.order)


class Rule:
    """The rule midpoint, galerkin or gauss, for one model on one mesh."""

    def __init__(self, definition: Definition, mesh: Mesh, kind: str) -> None:
        self.definition = definition
        self.mesh = mesh
        self.kind = kind
        self.fixed_lists: set[str] = set()  # those in a sum over the mesh, which keeps the definition's values of them
        self._integrals: dict[tuple[Expr, int], Expr] = {}
        self._column_masses: dict[Landing, Expr] = {}
        self._heights: dict[tuple[int, str], Expr] = {}

    def pointwise(self, expr: Expr, source: int | None, at: Expr = X) -> Expr:
        """With each distribution as its density at `at`, and each integral() and highest() over the source's mesh."""
        return densities_at(self._with_integrals(expr, source), at)

    def weight(self, expr: Expr, state: int, values: Values, varying: Collection[str] = ()) -> Expr:
        """A function of x, as a cell sees it."""
        expr = self.pointwise(expr, state)
        if not self._half_cell(state) or X not in expr.order:
            return expr

        def averaged(order: int) -> Expr:
            return add_up(self._averaged(expr, X, state, order))

        return averaged(self._least_order(averaged, ORDERS, _Setting(state, None, values, varying)))

    def terms(self, transition: Transition, values: Values, varying: Collection[str] = ()) -> list[Term]:
        """The transition as a sum of terms, arranged so that the factors in `varying` names can be parted off."""
        setting = _Setting(transition.source, transition.target, values, varying)
        rate = self.pointwise(transition.rate, transition.source)
        terms = []
        for expr in self._with_eviction(Landing(transition, SIZE, transition.density), rate):
            if self.kind == "galerkin":
                terms += self._galerkin_terms(transition, expr, setting)
            else:
                terms.append(Term.of(transition, densities_at(expr, X_NEXT)))
        of_traits = product(self._outcome_factor(transition, outcome) for outcome in transition.outcomes)
        return [term.times(of_traits) for term in terms]

    # integral() and highest()

    def _with_integrals(self, expr: Expr, source: int | None) -> Expr:
        def resolve(part: Expr) -> Expr:
            if part.op != "over_mesh":
                return part
            function, inner = part.value
            if source is None:
                raise InputError(
                    f"{function}() runs over the state that individuals come from, and here there is none."
                )
            if (part, source) not in self._integrals:
                self._integrals[part, source] = self._over_mesh(function, inner, source)
            return self._integrals[part, source]

        return rewrite(expr, resolve) if _runs_over_the_mesh(expr) else expr

    def _scalar_names(self, names: Collection[str]) -> list[str]:
        """Those that are not lists. Only they can vary, so only they are passed to a call."""
        return sorted(key for key in names if not np.ndim(self.definition.parameters.get(key, 0)))

    def _note_lists(self, summed: Expr) -> None:
        self.fixed_lists.update(summed.names.difference(self._scalar_names(summed.names)))

    def _over_mesh(self, function: str, inner: Expr, state: int) -> Expr:
        axis = self.mesh.axes[state].sizes
        keys = self._scalar_names(inner.names - SIZES)
        self._note_lists(inner)

        @lru_cache(maxsize=256)
        def at(*numbers: float) -> float:
            values = {**self.definition.parameters, **dict(zip(keys, numbers, strict=True))}
            if function == "highest":
                return float(evaluate_along(self.pointwise(inner, state), values, "x", axis.nodes).max())
            return float(evaluate_along(self.weight(inner, state, values), values, "x", axis.nodes) @ axis.weights)

        return call(np.vectorize(at, otypes=[float]), *map(name, keys))

    # Traits, and a size that is kept

    def _outcome_factor(self, transition: Transition, outcome: Outcome) -> Expr:
        """The density of one coordinate of the target. Under every rule, it is that from the centre of a cell."""
        next_value = coordinate("x_next", outcome.key)
        if outcome.kind == "class":
            return node("==", next_value, at_centres(self.pointwise(outcome.expr, transition.source)))
        if outcome.kind == "copy":
            return node("==", next_value, outcome.expr) * self._height_of_a_cell(transition.target, outcome.key)
        parts = []
        for expr in self._with_eviction(Landing(transition, outcome.key, outcome.expr), rate=ONE):
            in_cell = self._cell_integral(expr, transition.target, outcome.key)
            parts.append(densities_at(expr, X_NEXT) if in_cell is None else in_cell)
        return at_centres(substitute(add_up(parts), {"x_next": next_value}))

    def _height_of_a_cell(self, state: int, key: str) -> Expr:
        """The density that makes one individual, in the cell that holds the next value."""
        line = self.mesh.lines[state, key]
        if line.spacing == "even":
            return lift(1 / line.weights[0])
        if (state, key) not in self._heights:
            height = partial(np.interp, xp=line.nodes, fp=1 / line.weights)
            self._heights[state, key] = call(height, coordinate("x_next", key))
        return self._heights[state, key]

    # Eviction

    def _with_eviction(self, landing: Landing, rate: Expr) -> list[Expr]:
        """The flow as a sum of products, with what would leave the domain put back if the model asks."""
        transition = landing.transition
        landing = landing._replace(density=self._with_integrals(landing.density, transition.source))
        density = landing.density
        line = self.mesh.lines[transition.target, landing.key]
        if transition.eviction == "lost" or not line.spacing or (landing.key == SIZE and transition.keeps_size):
            return [rate * density]
        if transition.eviction == "truncate":
            return [rate * density * (ONE / self._mass_inside(landing))]
        to_first, to_last = self._tails(landing) if transition.eviction == "ends" else self._shortfall(landing)
        first_cell = node("end_cell", X_NEXT, line.nodes[0], 1 / line.weights[0])
        last_cell = node("end_cell", X_NEXT, line.nodes[-1], 1 / line.weights[-1])
        return [rate * density, rate * to_first * first_cell, rate * to_last * last_cell]

    def _domain_of(self, landing: Landing) -> tuple[float, float]:
        return self.definition.states[landing.transition.target].dimensions[landing.key].domain

    def _mass_inside(self, landing: Landing) -> Expr:
        if landing.density.op not in FAMILIES:
            return self._column_mass(landing)
        lower, upper = self._domain_of(landing)
        mass, _ = distributions.mass_between(landing.density, lift(lower), lift(upper))
        return mass

    def _tails(self, landing: Landing) -> tuple[Expr, Expr]:
        """The masses below the domain and above it."""
        density = landing.density
        if density.op not in FAMILIES:
            raise InputError(f'{landing.label}: eviction = "ends" needs one named distribution; try "nearest_end".')
        lower, upper = self._domain_of(landing)
        return distributions.forms(density, lift(lower)).below, distributions.forms(density, lift(upper)).above

    def _shortfall(self, landing: Landing) -> tuple[Expr, Expr]:
        """What the mesh's sum lacks of 1: for sources in the lower half of their domain, and for those in the upper."""
        source = self.definition.states[landing.transition.source or 0]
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
            in_cell = self._cell_integral(density, transition.target, key)
            if in_cell is None:
                in_cell = densities_at(density, X_NEXT)
                if key == SIZE:
                    in_cell = add_up(self._averaged(in_cell, X_NEXT, transition.target, 8))
            self._note_lists(in_cell)
            source = None if transition.source is None else self.mesh.axes[transition.source]
            # The density of recruits is over their traits too.
            target = self.mesh.axes[transition.target] if source is None else self.mesh.lines[transition.target, key]
            sums = ColumnSums(in_cell, transition, source, target, self.definition.parameters, most)
            self._column_masses[landing] = sums.as_expression()
        return self._column_masses[landing]

    # Galerkin's means over cells

    def _half_cell(self, state: int | None, key: str = SIZE) -> float:
        """Half the width of the cells over which the rule averages, or 0."""
        if self.kind != "galerkin" or state is None or not self.mesh.lines[state, key].spacing:
            return 0.0
        return float(self.mesh.lines[state, key].weights[0]) / 2

    def _averaged(self, expr: Expr, size: Expr, state: int | None, order: int) -> list[Expr]:
        """Terms that sum to the mean over a cell of `state`, in x or in x_next."""
        if not self._half_cell(state) or size not in expr.order:
            return [expr]
        return cell_average(lambda at: substitute(expr, {size.value: at}), size, self._half_cell(state), order)

    def _cell_integral(self, expr: Expr, target: int, key: str = SIZE) -> Expr | None:
        """The mean over the target cell, if it has a closed form."""

        def shapes_the_target(factor: Expr) -> bool:
            return any(part is X_NEXT or part.op in FAMILIES for part in factor.order)

        shapes = [factor for factor in factors(expr) if shapes_the_target(factor)]
        if len(shapes) != 1 or not self._half_cell(target, key):
            return None
        (shape,) = shapes
        if shape.op == "end_cell":
            return expr
        if shape.op not in FAMILIES or X_NEXT in shape.order:
            return None
        mean = distributions.cell_density(shape, X_NEXT, self._half_cell(target, key))
        return product(mean if factor is shape else factor for factor in factors(expr))

    def _galerkin_terms(self, transition: Transition, expr: Expr, setting: _Setting) -> list[Term]:
        closed_form = self._cell_integral(expr, transition.target)
        if closed_form is None:
            term = Term.of(transition, densities_at(expr, X_NEXT))
            summed_target = transition.target
            orders = ORDERS if term.core is ONE else DOUBLE_ORDERS
        else:
            term = Term.of(transition, closed_form)
            summed_target = None
            orders = ORDERS
        order = self._least_order(lambda order: self._cell_means(term, summed_target, order)[0].expr, orders, setting)
        return self._cell_means(term, summed_target, order, setting.varying)

    def _cell_means(self, term: Term, target: int | None, order: int, varying: Collection[str] = ()) -> list[Term]:
        """The term's mean over the source's cell, and over the target's if one is given."""
        source = term.transition.source
        if term.core is ONE:
            at_source = add_up(self._averaged(term.at_source, X, source, order))
            at_target = add_up(self._averaged(term.at_target, X_NEXT, target, order))
            return [replace(term, at_source=at_source, at_target=at_target)]
        core = add_up(self._averaged(term.core * term.at_target, X_NEXT, target, order))
        pieces = self._averaged(core * term.at_source, X, source, order)
        if core.names.isdisjoint(varying) and not term.at_source.names.isdisjoint(varying):
            return [Term.of(term.transition, piece * term.scalar) for piece in pieces]  # so the cores can be stored
        return [Term(term.transition, term.scalar, core=add_up(pieces))]

    def _least_order(self, build: Callable[[int], Expr], orders: tuple[int, ...], setting: _Setting) -> int:
        """The least order whose entries, on a sample of cells, equal the next order's to rounding."""
        values = setting.values
        grid = {"x": self._sample(setting.source, 24)[:, None], "x_next": self._sample(setting.target, 128)}
        moving = sorted(build(orders[0]).names.intersection(setting.varying))
        samples = [{**values, **grid}]
        # What varies is also tried a little way off, since a slope of 0 says nothing of the others.
        for key in moving[:8]:
            samples.append({**values, **grid, key: values[key] + max(0.5, abs(values[key]) / 4)})

        def entries(order: int) -> np.ndarray:
            expr = build(order)
            return np.array(np.broadcast_arrays(*(np.atleast_2d(evaluate(expr, sample)) for sample in samples)))

        before = entries(orders[0])
        for lower, higher in zip(orders, orders[1:], strict=False):
            after = entries(higher)
            sizes = np.abs(after).sum(axis=2)  # [sample, source]
            with np.errstate(all="ignore"):
                # A source that yields little is held to a hundredth of the largest yield.
                change = np.abs(after - before).sum(axis=2) / (sizes + 0.01 * sizes.max(axis=1, keepdims=True) + 1e-300)
            if not (change > SETTLED).any():
                return higher if moving else lower  # a margin for other values
            before = after
        return orders[-1]

    def _sample(self, state: int | None, count: int) -> np.ndarray:
        return np.zeros(1) if state is None else spread(self.mesh.axes[state], count).nodes
