"""The named establishment functions g, and the three ways in which u enters the recruitment f."""

from collections.abc import Collection
from dataclasses import dataclass

from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import Expr, name, node, rewrite

ARITIES = {"constant": (1,), "beverton_holt": (2,), "ricker": (2,), "power": (2,)}
PLACEMENTS = {"crowding": (False, True), "input": (True, True), "output": (True, False)}  # u scales f, u scales s
Y, Z = name("<y>"), name("<z>")


@dataclass(frozen=True)
class Law:
    """f = (u if scales) y g((u if crowds) (y + z)), for a named g with arguments a and k."""

    kind: str
    a: Expr
    k: Expr
    scales: bool
    crowds: bool


def _formula(part: Expr, s: Expr) -> Expr:
    if part.op == "name" and part.value == "<s>":
        return s
    if part.op not in ARITIES:
        return part
    a, k = part.args[0], part.args[-1]
    if part.op == "beverton_holt":
        return a / (k + s)
    if part.op == "ricker":
        return a * node("exp", -k * s)
    return a * node("**", s, -k) if part.op == "power" else a


def recruits(establishment: Expr, placement: str) -> Expr:
    """f, which is 0 at y = 0 even where g is infinite."""
    scales, crowds = PLACEMENTS[placement]
    s = name("u") * (Y + Z) if crowds else Y + Z
    f = Y * rewrite(establishment, lambda part: _formula(part, s))
    return node("where", Y, name("u") * f if scales else f, 0)


def named_law(establishment: Expr | None, placement: str, values: Values, varying: Collection[str] = ()) -> Law | None:
    """The law, if it is a named one. A `where` on parameters that are not `varying` may choose among laws."""
    while establishment is not None and establishment.op == "where":
        condition, yes, no = establishment.args
        if not condition.names <= values.keys() - set(varying):
            return None
        establishment = yes if evaluate(condition, values) else no
    if establishment is None or establishment.op not in ARITIES or not establishment.names <= values.keys():
        return None
    if any(part.op in ARITIES for part in establishment.order[:-1]):
        return None
    return Law(establishment.op, establishment.args[0], establishment.args[-1], *PLACEMENTS[placement])
