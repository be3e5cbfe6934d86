"""A rate whose intercept alone varies needs one exponential at each step, and not one for each size.

exp(a + g(x)) is exp(a) exp(g(x)), of which the second factor is fixed; and a logistic is 1 / (1 + exp(-a) exp(-g(x))).
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ipmfast.discrete.assembler import Axes
from ipmfast.discrete.terms import SIZES
from ipmfast.engine.tilt import addends
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import ONE, Expr, add_up, node, parts

# By which g may differ from its middle value. Then exp(a) leaves the range of a double only if the rate all but does.
WIDEST = 16.0


def with_intercepts_apart(root: Expr, varying: Collection[str], values: Values, axes: Axes) -> Expr:
    """An expression that equals `root` to rounding, for the machine alone: NumPy lacks its operation "fma".

    Only its factors are changed. Elsewhere, another rounding could turn a comparison, or take a difference below 0.
    """
    changed: dict[Expr, Expr] = {}
    for part in parts(root, _is_safe_to_enter):
        if _is_safe_to_enter(part):
            changed[part] = node(part.op, *(changed[arg] for arg in part.args))
        else:
            changed[part] = _parted(part, varying, values, axes)
    return changed[root]


def _is_safe_to_enter(part: Expr) -> bool:
    is_other_outcome = part.op == "-" and part.args[0] is ONE and part.args[1].op == "logistic"
    return part.op in ("*", "/") or is_other_outcome


def _parted(rate: Expr, varying: Collection[str], values: Values, axes: Axes) -> Expr:
    """The rate itself, unless it is an exponential or a logistic of a varying number plus a fixed function of size."""
    sizes = rate.names & SIZES
    if rate.op not in ("exp", "logistic") or len(sizes) != 1 or rate.names.isdisjoint(varying):
        return rate
    terms = addends(rate.args[0], varying)
    if terms is None:
        return rate
    (size,) = sizes
    shape = add_up(term for term in terms if term.names.isdisjoint(varying))
    on_axis = evaluate_along(shape, values, size, axes[size].nodes)
    if not np.isfinite(on_axis).all() or np.ptp(on_axis) > 2 * WIDEST:
        return rate
    middle = float(on_axis.min() + on_axis.max()) / 2
    intercept = add_up(term for term in terms if not term.names.isdisjoint(varying)) + middle
    if rate.op == "exp":
        return node("exp", intercept) * node("exp", shape - middle)
    return ONE / node("fma", node("exp", -intercept), node("exp", -(shape - middle)), ONE)
