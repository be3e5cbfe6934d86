"""Rules and eviction, applied to the expressions themselves.

Under every rule a matrix entry is then the target's weight times a function of the two cell centres. So nothing
later knows about rules, and the same function can be evaluated at Gauss nodes.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ipmfast.definition.definition import Definition, Transition
from ipmfast.discrete.mesh import Axis, Mesh
from ipmfast.errors import InputError
from ipmfast.language import distributions
from ipmfast.language.distributions import FAMILIES, cell_average, densities_at
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import ONE, X_NEXT, Expr, X, add_up, call, factors, name, node, product, rewrite, substitute

SIZES = frozenset({"x", "x_next"})
ORDERS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)  # of the quadrature within a Galerkin cell
MOST_SUMMED = 4e8  # entries of a kernel whose columns are summed to correct for eviction


def _grouped(expr: Expr) -> list[Expr]:
    """The products of the factors in neither size, in x, in x_next, and in both."""
    groups: dict[frozenset[str], list[Expr]] = {}
    for factor in factors(expr):
        groups.setdefault(factor.names & SIZES, []).append(factor)
    return [product(groups.get(frozenset(key), [])) for key in ((), ["x"], ["x_next"], SIZES)]


def separate(expr: Expr) -> tuple[Expr, Expr, Expr]:
    """A function of x, one of x_next and one of both, whose product is `expr`."""
    scalar, at_source, at_target, core = _grouped(expr)
    return at_source * scalar, at_target, core


@dataclass(frozen=True)
class Term:
    """scalar x at_source(x) x core(x, x_next) x at_target(x_next). Where the core is ONE, the term has rank one."""

    transition: Transition
    scalar: Expr = ONE
    at_source: Expr = ONE
    at_target: Expr = ONE
    core: Expr = ONE

    @classmethod
    def of(cls, transition: Transition, expr: Expr) -> Term:
        return cls(transition, *_grouped(expr))

    @property
    def expr(self) -> Expr:
        return self.core * (self.at_source * self.scalar) * self.at_target

    @property
    def names(self) -> frozenset[str]:
        return (self.scalar.names | self.at_source.names | self.at_target.names | self.core.names) - SIZES

    def split(self, varying: Collection[str]) -> tuple[Term, Term]:
        """The fixed factors, and those that vary."""
        all_factors = factors(self.expr)
        fixed = [factor for factor in all_factors if factor.names.isdisjoint(varying)]
        rest = [factor for factor in all_factors if not factor.names.isdisjoint(varying)]
        return Term.of(self.transition, product(fixed)), Term.of(self.transition, product(rest))


def _per_value(function: Callable[..., Any]) -> Callable[..., Any]:
    """Remember a costly function of parameters, and apply it to each element where they are arrays of equal values."""
    remembered = lru_cache(maxsize=256)(function)

    def apply(*args: Any) -> Any:
        return np.vectorize(remembered, otypes=[float])(*args)

    return apply


class Rule:
    def __init__(self, definition: Definition, mesh: Mesh, kind: str) -> None:
        self.definition, self.mesh, self.kind = definition, mesh, kind
        self._integrals: dict[tuple[Expr, int], Expr] = {}

    def pointwise(self, expr: Expr, source: int | None, at: Expr = X) -> Expr:
        """With each distribution as its density at `at`, and each integral() and highest() taken over the source's
        mesh."""
        return densities_at(self._with_integrals(expr, source), at)

    def weight(self, expr: Expr, state: int, values: Values, varying: Collection[str] = ()) -> Expr:
        """A function of x, as a cell sees it."""
        expr = self.pointwise(expr, state)
        if not self._half(state) or "x" not in expr.names:
            return expr
        build = partial(self._averaged, expr, X, state)
        return add_up(build(self._order(lambda order: add_up(build(order)), state, None, values, varying, 48)))

    def terms(self, transition: Transition, values: Values, varying: Collection[str] = ()) -> list[Term]:
        source, target = transition.source, transition.target
        found = []
        for expr in self._corrected(transition):
            if self.kind != "galerkin":
                found.append(Term.of(transition, densities_at(expr, X_NEXT)))
                continue
            exact = self._cell_integral(expr, target)
            term = Term.of(transition, densities_at(expr, X_NEXT) if exact is None else exact)
            most = 16 if exact is None and term.core is not ONE else 48
            order = self._order(partial(self._galerkin_sum, term, exact is None), source, target, values, varying, most)
            found += self._galerkin(term, exact is None, order, varying)
        return found

    def _with_integrals(self, expr: Expr, source: int | None) -> Expr:
        def change(part: Expr) -> Expr:
            if part.op != "over_mesh":
                return part
            if source is None:
                raise InputError(
                    f"{part.value[0]}() runs over the state that individuals come from, and here there is none."
                )
            if (part, source) not in self._integrals:
                self._integrals[part, source] = self._over_mesh(part.value[0], part.value[1], source)
            return self._integrals[part, source]

        return rewrite(expr, change) if any(part.op == "over_mesh" for part in expr.order) else expr

    def _over_mesh(self, function: str, inner: Expr, state: int) -> Expr:
        parameters, axis = self.definition.parameters, self.mesh.axes[state]
        keys = sorted(key for key in inner.names - SIZES if not np.ndim(parameters.get(key, 0)))

        def integrate(*numbers: float) -> float:
            values = {**parameters, **dict(zip(keys, numbers, strict=True))}
            if function == "highest":
                return float(evaluate_along(self.pointwise(inner, state), values, "x", axis.nodes).max())
            return float(evaluate_along(self.weight(inner, state, values), values, "x", axis.nodes) @ axis.weights)

        return call(_per_value(integrate), *map(name, keys))

    def _column_mass(self, density: Expr, transition: Transition) -> Expr:
        """The mesh's own sum of a density, as a function of x."""
        parameters, axis = self.definition.parameters, self.mesh.axes[transition.target]
        if transition.source is not None and len(axis) * len(self.mesh.axes[transition.source]) > MOST_SUMMED:
            raise InputError(
                f'{transition.label}: eviction = "{transition.eviction}" sums each column of this kernel, which '
                f"limits the mesh to {MOST_SUMMED**0.5:,.0f} cells."
            )
        exact = self._cell_integral(density, transition.target)
        if exact is None:
            exact = add_up(self._averaged(densities_at(density, X_NEXT), X_NEXT, transition.target, 8))
        keys = sorted(key for key in exact.names - {"x_next"} if not np.ndim(parameters.get(key, 0)))

        def mass(*args: Any) -> np.ndarray:
            flat = [np.reshape(arg, (-1, 1)) for arg in np.broadcast_arrays(0.0, *args)]
            out, step = np.empty(len(flat[0])), 2**16 // len(axis) + 1
            for at in range(0, len(out), step):
                given = {key: arg[at : at + step] for key, arg in zip(keys, flat[1:], strict=True)}
                entries = evaluate(exact, {**parameters, **given, "x_next": axis.nodes})
                out[at : at + step] = np.sum(entries * axis.weights, axis=-1)
            return out.reshape(np.broadcast_shapes(*map(np.shape, args)))

        return call(mass, *map(name, keys))

    def _corrected(self, transition: Transition) -> list[Expr]:
        """The flow as a sum of products, with what would leave the domain put back if the model asks."""
        rate = self.pointwise(transition.rate, transition.source)
        density = self._with_integrals(transition.density, transition.source)
        if transition.eviction == "lost":
            return [rate * density]
        axis, named = self.mesh.axes[transition.target], density.op in FAMILIES
        lower, upper = (ONE * end for end in self.definition.states[transition.target].domain)
        if transition.eviction == "truncate":
            kept = (
                distributions.mass_between(density, lower, upper)[0]
                if named
                else self._column_mass(density, transition)
            )
            return [rate * density * (ONE / kept)]
        if transition.eviction == "ends":
            if not named:
                raise InputError(
                    f'{transition.label}: eviction = "ends" needs one named distribution; try "nearest_end".'
                )
            below, above = distributions.forms(density, lower).below, distributions.forms(density, upper).above
        else:
            lost = node("max", ONE - self._column_mass(density, transition), 0)
            origin = self.definition.states[transition.source or 0].domain
            low_half = node("<=", X, sum(origin) / 2 + 1e-12 * (origin[1] - origin[0]))
            below, above = lost * low_half, lost * (ONE - low_half)
        first, last = (node("end_cell", X_NEXT, axis.nodes[i], 1 / axis.weights[i]) for i in (0, -1))
        return [rate * density, *(rate * share * end for share, end in ((below, first), (above, last)))]

    def _half(self, state: int | None) -> float:
        """Half the width of the cells over which the rule averages, or 0."""
        if self.kind != "galerkin" or state is None or self.definition.states[state].kind != "continuous":
            return 0.0
        return float(self.mesh.axes[state].weights[0]) / 2

    def _averaged(self, expr: Expr, variable: Expr, state: int | None, order: int) -> list[Expr]:
        if not self._half(state) or variable.value not in expr.names:
            return [expr]
        return cell_average(lambda at: substitute(expr, {variable.value: at}), variable, self._half(state), order)

    def _cell_integral(self, expr: Expr, target: int) -> Expr | None:
        """The mean over the target cell, if it has a closed form."""
        shaped = [f for f in factors(expr) if "x_next" in f.names or any(p.op in FAMILIES for p in f.order)]
        if len(shaped) != 1 or not self._half(target) or shaped[0].op not in (*FAMILIES, "end_cell"):
            return None
        if shaped[0].op == "end_cell":
            return expr
        if "x_next" in shaped[0].names:
            return None
        exact = distributions.cell_density(shaped[0], X_NEXT, self._half(target))
        return product(exact if factor is shaped[0] else factor for factor in factors(expr))

    def _galerkin(self, term: Term, over_target: bool, order: int, varying: Collection[str]) -> list[Term]:
        source, target = term.transition.source, term.transition.target if over_target else None
        if term.core is ONE:
            at_source = add_up(self._averaged(term.at_source, X, source, order))
            return [
                replace(
                    term, at_source=at_source, at_target=add_up(self._averaged(term.at_target, X_NEXT, target, order))
                )
            ]
        core = add_up(self._averaged(term.core * term.at_target, X_NEXT, target, order))
        pieces = self._averaged(core * term.at_source, X, source, order)
        if core.names.isdisjoint(varying) and not term.at_source.names.isdisjoint(varying):
            return [Term.of(term.transition, piece * term.scalar) for piece in pieces]  # so the cores can be stored
        return [Term(term.transition, term.scalar, core=add_up(pieces))]

    def _galerkin_sum(self, term: Term, over_target: bool, order: int) -> Expr:
        return self._galerkin(term, over_target, order, ())[0].expr

    def _order(
        self, build: Callable[[int], Expr], source: int | None, target: int | None, values: Values,
        varying: Collection[str], most: int,
    ) -> int:  # fmt: skip
        """The least order whose entries, on a sample of cells, equal the next order's to rounding."""
        grid = {"x": self._sample(source, 24)[:, None], "x_next": self._sample(target, 128)}
        orders, moving = (
            [order for order in ORDERS if order <= most],
            sorted(build(ORDERS[0]).names.intersection(varying)),
        )
        # What varies is also tried a little way off, since a slope of 0 says nothing of the others.
        nudged = [{key: values[key] + max(0.5, abs(values[key]) / 4)} for key in moving]
        samples = [{**values, **nudge, **grid} for nudge in ({}, *nudged[:8])]
        before = None
        for i, order in enumerate(orders):
            expr = build(order)
            after = np.array(np.broadcast_arrays(*(np.atleast_2d(evaluate(expr, sample)) for sample in samples)))
            if before is not None:
                scale = np.abs(after).sum(axis=2)
                with np.errstate(all="ignore"):
                    change = np.abs(after - before).sum(axis=2) / (
                        scale + 0.01 * scale.max(axis=1, keepdims=True) + 1e-300
                    )
                if not (change > 2e-13).any():
                    return order if moving else orders[i - 1]  # a margin for other values
            before = after
        return most

    def _sample(self, state: int | None, count: int) -> np.ndarray:
        return np.zeros(1) if state is None else spread(self.mesh.axes[state], count).nodes


def spread(axis: Axis, count: int) -> Axis:
    """At most `count` of the cells, evenly picked, with both ends; each weighs for those left out."""
    picks = np.linspace(0, len(axis) - 1, min(count, len(axis))).round().astype(int)
    return Axis(axis.nodes[picks], axis.weights[picks] * (len(axis) / len(picks)))


def of_kind(terms: Sequence[Term], *kinds: str) -> list[Term]:
    return [term for term in terms if term.transition.kind in kinds]
