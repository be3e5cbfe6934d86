"""The integration rule, applied to the expressions themselves, with the help of `galerkin` and `eviction`.

Under every rule a matrix entry is then the target's weight times a function of the two cell centres. So nothing
later knows about rules, and the same function can be evaluated at Gauss nodes.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache, partial

import numpy as np

from ipmfast.definition.definition import Definition
from ipmfast.definition.structure import Landing, Outcome, Transition
from ipmfast.discrete.eviction import Corrections
from ipmfast.discrete.galerkin import CellMeans, Setting
from ipmfast.discrete.mesh import LineKey, Mesh
from ipmfast.discrete.terms import SIZES, Term
from ipmfast.errors import InputError
from ipmfast.language.distributions import densities_at
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import (
    ONE,
    Expr,
    X,
    add_up,
    call,
    lift,
    name,
    node,
    product,
    remembered,
    rewrite,
    substitute,
)
from ipmfast.language.points import SIZE, at_centres, coordinate


@remembered
def _runs_over_the_mesh(expr: Expr) -> bool:
    return any(part.op == "over_mesh" for part in expr.order)


class Rule:
    """The rule midpoint, galerkin or gauss, for one model on one mesh."""

    def __init__(self, definition: Definition, mesh: Mesh, kind: str) -> None:
        self.definition = definition
        self.mesh = mesh
        self.kind = kind
        self._means = CellMeans(mesh, takes_means=kind == "galerkin")
        self._corrections = Corrections(definition, mesh, self._means)
        self._integrals: dict[tuple[Expr, int], Expr] = {}
        self._integrated_names: set[str] = set()
        self._heights: dict[LineKey, Expr] = {}

    @property
    def fixed_lists(self) -> set[str]:
        """The lists in a sum over the mesh, which keeps the definition's values of them."""
        names = self._integrated_names | self._corrections.summed_names
        return names.difference(self._scalar_names(names))

    def pointwise(self, expr: Expr, source: int | None, at: Expr = X) -> Expr:
        """With each distribution as its density at `at`, and each integral() and highest() over the source's mesh."""
        return densities_at(self._with_integrals(expr, source), at)

    def weight(self, expr: Expr, state: int, values: Values, varying: Collection[str] = ()) -> Expr:
        """A function of x, as a cell sees it."""
        return self._means.of_weight(self.pointwise(expr, state), state, values, varying)

    def terms(self, transition: Transition, values: Values, varying: Collection[str] = ()) -> list[Term]:
        """The transition as a sum of terms, arranged so that the factors in `varying` names can be parted off."""
        setting = Setting(transition.source, transition.target, values, varying)
        rate = self.pointwise(transition.rate, transition.source)
        terms = []
        for expr in self._with_eviction(Landing(transition, SIZE, transition.density), rate):
            terms += self._means.terms(transition, expr, setting)
        of_traits = product(self._outcome_factor(transition, outcome) for outcome in transition.outcomes)
        return [term.times(of_traits) for term in terms]

    def _with_eviction(self, landing: Landing, rate: Expr) -> list[Expr]:
        density = self._with_integrals(landing.density, landing.transition.source)
        return self._corrections.corrected(landing._replace(density=density), rate)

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

    def _over_mesh(self, function: str, inner: Expr, state: int) -> Expr:
        axis = self.mesh.axes[state].sizes
        keys = self._scalar_names(inner.names - SIZES)
        self._integrated_names |= inner.names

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
        products = self._with_eviction(Landing(transition, outcome.key, outcome.expr), rate=ONE)
        density = add_up(self._means.of_density(each, transition.target, outcome.key) for each in products)
        return at_centres(substitute(density, {"x_next": next_value}))

    def _height_of_a_cell(self, state: int, key: str) -> Expr:
        """The density that makes one individual, in the cell that holds the next value."""
        line = self.mesh.lines[state, key]
        if line.spacing == "even":
            return lift(1 / line.weights[0])
        if (state, key) not in self._heights:
            height = partial(np.interp, xp=line.nodes, fp=1 / line.weights)
            self._heights[state, key] = call(height, coordinate("x_next", key))
        return self._heights[state, key]
