"""A flow as a product of factors, grouped by the sizes that they depend on; and a model as a sum of those."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ipmfast.definition.structure import Transition, Weights
from ipmfast.language.graph import ONE, Expr, factors, product, remembered

SIZES = frozenset({"x", "x_next"})


class Factors(NamedTuple):
    """Functions of neither size, of x, of x_next and of both."""

    scalar: Expr
    at_source: Expr
    at_target: Expr
    core: Expr


@remembered
def separate(expr: Expr) -> Factors:
    """Factors whose product is `expr`."""
    groups: dict[frozenset[str], list[Expr]] = {}
    for factor in factors(expr):
        groups.setdefault(factor.names & SIZES, []).append(factor)

    def product_in(*sizes: str) -> Expr:
        return product(groups.get(frozenset(sizes), []))

    return Factors(product_in(), product_in("x"), product_in("x_next"), product_in("x", "x_next"))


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
        return cls(transition, *separate(expr))

    @cached_property
    def expr(self) -> Expr:
        return self.core * (self.at_source * self.scalar) * self.at_target

    @cached_property
    def names(self) -> frozenset[str]:
        """The parameters and observables that it uses."""
        return (self.scalar.names | self.at_source.names | self.at_target.names | self.core.names) - SIZES

    def times(self, expr: Expr) -> Term:
        """With more factors, each in its group."""
        more = separate(expr)
        return Term(
            self.transition,
            scalar=self.scalar * more.scalar,
            at_source=self.at_source * more.at_source,
            at_target=self.at_target * more.at_target,
            core=self.core * more.core,
        )

    def split(self, varying: Collection[str]) -> tuple[Term, Term]:
        """The fixed factors, and those that vary."""
        all_factors = factors(self.expr)
        fixed = [factor for factor in all_factors if factor.names.isdisjoint(varying)]
        rest = [factor for factor in all_factors if not factor.names.isdisjoint(varying)]
        return Term.of(self.transition, product(fixed)), Term.of(self.transition, product(rest))


@dataclass(frozen=True)
class Equations:
    """x' = (flows) x + (recruits) f + immigration, arranged for the names that vary."""

    varying: frozenset[str]  # forced parameters, and observables that a rate uses
    flows: list[Term]
    recruits: list[Term]
    immigration: list[Term]
    weights: dict[str, Weights]  # total; then y and z if there is a recruitment; then the observables

    @property
    def terms(self) -> list[Term]:
        return [*self.flows, *self.recruits, *self.immigration]

    @cached_property
    def shaping(self) -> list[str]:
        """The varying names that change a function of size, and so could spoil a quadrature."""
        shapes = [expr for term in self.terms for expr in (term.at_source, term.at_target, term.core)]
        shapes += [expr for weights in self.weights.values() for expr in weights.values()]
        return sorted(self.varying & {key for expr in shapes if expr.names & SIZES for key in expr.names})


def of_kind(terms: Sequence[Term], *kinds: str) -> list[Term]:
    return [term for term in terms if term.transition.kind in kinds]
