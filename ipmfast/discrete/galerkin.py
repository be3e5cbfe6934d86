"""Galerkin's means over cells: in closed form, or by a quadrature of the least order that serves."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ipmfast.definition.structure import Transition
from ipmfast.discrete.mesh import Mesh, evenly_picked
from ipmfast.discrete.terms import Term
from ipmfast.language import distributions
from ipmfast.language.distributions import FAMILIES, cell_average, densities_at
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import (
    ONE,
    X_NEXT,
    Expr,
    X,
    add_up,
    factors,
    product,
    substitute,
)
from ipmfast.language.points import SIZE

ORDERS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)  # of the quadrature within a Galerkin cell
DOUBLE_ORDERS = ORDERS[:7]  # where it runs over both cells, and so costs the square
FIXED_ORDER = 8  # where there are no values yet at which to choose one
SETTLED = 2e-13  # a change from one order to the next that is only rounding


class Setting(NamedTuple):
    """Where the order of a quadrature has to serve."""

    source: int | None
    target: int | None
    values: Values
    varying: Collection[str]


class CellMeans:
    """Unless it `takes_means`, as under the other rules, a cell sees only its centre."""

    def __init__(self, mesh: Mesh, takes_means: bool) -> None:
        self._mesh = mesh
        self._takes_means = takes_means

    def of_weight(self, expr: Expr, state: int, values: Values, varying: Collection[str]) -> Expr:
        """A function of x, as a cell sees it."""
        if not self._half_cell(state) or X not in expr.order:
            return expr

        def averaged(order: int) -> Expr:
            return add_up(self._averaged(expr, X, state, order))

        return averaged(self._least_order(averaged, ORDERS, Setting(state, None, values, varying)))

    def of_density(self, density: Expr, target: int, key: str) -> Expr:
        """As a cell of one of the target's lines sees it. Along a trait, only a closed form is averaged."""
        mean = self._closed_form(density, target, key)
        if mean is not None:
            return mean
        at_centre = densities_at(density, X_NEXT)
        return add_up(self._averaged(at_centre, X_NEXT, target, FIXED_ORDER)) if key == SIZE else at_centre

    def _half_cell(self, state: int | None, key: str = SIZE) -> float:
        """Half the width of the cells over which the rule averages, or 0."""
        if not self._takes_means or state is None or not self._mesh.lines[state, key].spacing:
            return 0.0
        return float(self._mesh.lines[state, key].weights[0]) / 2

    def _averaged(self, expr: Expr, size: Expr, state: int | None, order: int) -> list[Expr]:
        """Terms that sum to the mean over a cell of `state`, in x or in x_next."""
        if not self._half_cell(state) or size not in expr.order:
            return [expr]
        return cell_average(lambda at: substitute(expr, {size.value: at}), size, self._half_cell(state), order)

    def _closed_form(self, expr: Expr, target: int, key: str = SIZE) -> Expr | None:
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

    def terms(self, transition: Transition, expr: Expr, setting: Setting) -> list[Term]:
        """One product of a transition, averaged over the cells at both ends."""
        if not self._takes_means:
            return [Term.of(transition, densities_at(expr, X_NEXT))]
        mean = self._closed_form(expr, transition.target)
        if mean is None:
            term = Term.of(transition, densities_at(expr, X_NEXT))
            summed_target = transition.target
            orders = ORDERS if term.core is ONE else DOUBLE_ORDERS
        else:
            term = Term.of(transition, mean)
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

    def _least_order(self, build: Callable[[int], Expr], orders: tuple[int, ...], setting: Setting) -> int:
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
        return np.zeros(1) if state is None else evenly_picked(self._mesh.axes[state], count).nodes
