"""A normal kernel whose mean only shifts, as with a random intercept, need not be rebuilt.

Shifting the mean m(x) by δ multiplies the kernel by exp(δ x_next / sd²) and by exp(-δ (m(x) + δ/2) / sd²): a stored
matrix between two vectors. That is exact, and is used at each step whose δ is small enough for it to be safe.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ipmfast.discrete.assembler import Axes
from ipmfast.discrete.terms import SIZES, Term
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import X_NEXT, Expr, add_up, node, parts

MOST_SDS = 4  # so that what has underflowed in the stored matrix is below 1e-245 in the true one
LARGEST_EXPONENT = 25  # so that neither vector costs accuracy, or much range near underflow


def _addends(root: Expr, varying: Collection[str]) -> list[Expr] | None:
    """The terms of a sum, as far as is needed to part the varying from the functions of size."""

    def mixed(part: Expr) -> bool:
        return bool(part.names & SIZES) and not part.names.isdisjoint(varying)

    order = parts(root, mixed)
    if len(order) > 40 or any(mixed(part) and part.op not in ("+", "-") for part in order):
        return None
    found: dict[Expr, list[Expr]] = {}
    for part in order:
        left, right = (found[arg] for arg in part.args) if mixed(part) else ([part], [])
        found[part] = left + [-term if part.op == "-" else term for term in right]
        if len(found[part]) > 40:
            return None
    return found[root]


def tilted(term: Term, varying: Collection[str], typical: Values, axes: Axes) -> tuple[Term, Expr] | None:
    """A term with a fixed core, and a condition under which it equals `term`. Otherwise it is 0."""
    if term.core.op != "bell":
        return None
    at, mean, inverse = term.core.args
    addends = _addends(mean, varying)
    if at is not X_NEXT or "x_next" in mean.names or inverse.names & {*SIZES, *varying} or addends is None:
        return None
    moving = add_up(part for part in addends if not part.names.isdisjoint(varying))
    usual, precision = float(evaluate(moving, typical)), float(evaluate(inverse, typical)) ** 2
    fixed = add_up(part for part in addends if part.names.isdisjoint(varying)) + usual
    sizes = np.r_[axes["x_next"].nodes, evaluate_along(fixed, typical, "x", axes["x"].nodes)]
    centre, reach = (sizes.max() + sizes.min()) / 2, (sizes.max() - sizes.min()) / 2
    if not (np.isfinite(reach) and reach * precision > 0):
        return None
    shift = moving - usual
    safe = node("<=", node("abs", shift), min(MOST_SDS / precision**0.5, LARGEST_EXPONENT / (precision * reach)))
    shift = node("where", safe, shift, 0)
    pull = shift * precision
    at_source = term.at_source * (node("exp", -pull * ((fixed - centre) + shift * 0.5)) * safe)
    at_target = term.at_target * node("exp", pull * (X_NEXT - centre))
    return replace(term, at_source=at_source, at_target=at_target, core=node("bell", at, fixed, inverse)), safe
