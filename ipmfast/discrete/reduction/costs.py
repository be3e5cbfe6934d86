"""Guesses at how long work takes, from which to choose between ways of doing it. No result depends on them.

They are counted and not timed, so that the same run takes the same route on any machine, however busy.
"""

from __future__ import annotations

from ipmfast.discrete.terms import SIZES
from ipmfast.language.graph import Expr, remembered

STORED_ENTRY = 1e-10  # seconds to multiply by one entry of a stored matrix
SETTING_UP = 8e-5  # seconds to begin evaluating an expression, and as much again for every ten operations
CALLING = 5e-4  # seconds to begin a Python function, and to hold it against single sizes

# Seconds for one operation on one number
_PLAIN = 1.5e-10
_OPERATIONS = {
    **dict.fromkeys(("exp", "logistic", "bell", "/", "sqrt"), 6e-10),
    **dict.fromkeys(("cell_bell", "log", "sin", "cos", "tanh", "index", "log1p", "expm1"), 5e-9),
    **dict.fromkeys(("piece", "coefficient"), 5e-9),
    **dict.fromkeys(("**", "pnorm", "lgamma"), 2e-8),
    "call": 5e-8,  # as for a density of scipy.stats
    **dict.fromkeys(("gammainc", "gammaincc", "betainc", "stdtr", "owens_t"), 1.5e-7),
}


@remembered
def seconds_per_entry(expr: Expr) -> float:
    """To evaluate it at one point. In a function of both sizes, only the parts in both count."""
    sizes = expr.names & SIZES
    return _PLAIN + sum(_OPERATIONS.get(part.op, _PLAIN) for part in expr.order if part.args and part.names >= sizes)


def seconds_to_evaluate(expr: Expr, entries: int) -> float:
    """At so many points, with a little more for using the results."""
    calls = sum(part.op == "call" for part in expr.order)
    return SETTING_UP * (1 + len(expr.order) / 10) + CALLING * calls + entries * (seconds_per_entry(expr) + 1e-9)


class OverBudget(Exception):
    """The search for nodes would take longer than it can save."""


class Budget:
    """The seconds that a search may still take.

    Passes over all the cells count only against the whole. They grow with the mesh, as the run's own set-up does, and
    come only when nodes have been found. So the limit on the rest makes a hopeless search end soon on any mesh.
    """

    def __init__(self, whole: float, for_trying: float) -> None:
        self._whole = whole
        self._for_trying = for_trying

    def spend_on_the_mesh(self, seconds: float) -> None:
        self._whole -= seconds
        if self._whole < 0:
            raise OverBudget

    def spend(self, seconds: float) -> None:
        self._for_trying -= seconds
        if self._for_trying < 0:
            raise OverBudget
        self.spend_on_the_mesh(seconds)
