"""The named establishment functions g, and the three ways in which u enters the recruitment f.

Of y offspring, a share g(s) become recruits. The crowding s is y + z, where z counts the other competitors. The
environment u multiplies the crowding, the recruits, or both.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from ipmfast.definition.scope import variable
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import Expr, name, node, rewrite

U = name("u")
Y = variable("y")
Z = variable("z")
CROWDING = variable("s")

# The named laws, and the numbers of their arguments
ARITIES = {"constant": (1,), "beverton_holt": (2,), "ricker": (2,), "power": (2,)}


class Placement(NamedTuple):
    """Where u enters f."""

    scales: bool  # it multiplies the recruits
    crowds: bool  # it multiplies the crowding


PLACEMENTS = {
    "crowding": Placement(scales=False, crowds=True),  # f = y g(u (y + z))
    "input": Placement(scales=True, crowds=True),  # f = u y g(u (y + z))
    "output": Placement(scales=True, crowds=False),  # f = u y g(y + z)
}


@dataclass(frozen=True)
class Law:
    """A recruitment whose g is one of the named laws.

    Attributes
    ----------
    kind
        The law's name, a key of `ARITIES`.
    a, k
        Its arguments. "constant" has only a, and k repeats it.
    scales, crowds
        Where u enters, as in `Placement`.
    """

    kind: str
    a: Expr
    k: Expr
    scales: bool
    crowds: bool


def recruits(establishment: Expr, placement: str) -> Expr:
    """f in terms of `Y` and `Z`, for a g in terms of `CROWDING`. It is 0 at y = 0, even where g is infinite."""
    scales, crowds = PLACEMENTS[placement]
    crowding = U * (Y + Z) if crowds else Y + Z

    def write_out(part: Expr) -> Expr:
        if part is CROWDING:
            return crowding
        if part.op in ARITIES:
            return _formula(part, crowding)
        return part

    f = Y * rewrite(establishment, write_out)
    if scales:
        f = U * f
    return node("where", Y, f, 0)


def _formula(law: Expr, s: Expr) -> Expr:
    """g(s) for the node of a named law."""
    if law.op == "constant":
        return law.args[0]
    a, k = law.args
    if law.op == "beverton_holt":
        return a / (k + s)
    if law.op == "ricker":
        return a * node("exp", -k * s)
    assert law.op == "power"
    return a * node("**", s, -k)


def named_law(establishment: Expr | None, placement: str, values: Values, varying: Collection[str] = ()) -> Law | None:
    """The law, if it is a named one. A `where` on parameters that are not `varying` may choose among laws."""
    if establishment is None:
        return None
    g = establishment
    while g.op == "where":
        condition, yes, no = g.args
        is_fixed = condition.names <= values.keys() and condition.names.isdisjoint(varying)
        if not is_fixed:
            return None
        g = yes if evaluate(condition, values) else no
    if g.op not in ARITIES or not g.names <= values.keys():
        return None
    has_law_in_arguments = any(part.op in ARITIES for part in g.order if part is not g)
    if has_law_in_arguments:
        return None
    scales, crowds = PLACEMENTS[placement]
    return Law(kind=g.op, a=g.args[0], k=g.args[-1], scales=scales, crowds=crowds)
