"""A normal kernel whose mean only shifts, as with a random intercept, need not be rebuilt.

Shifting the mean m(x) by δ multiplies the kernel by exp(δ x_next / sd²) and by exp(-δ (m(x) + δ/2) / sd²): a stored
matrix between two vectors. That is exact, and is used at each step whose δ is small enough for it to be safe.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.assembler import Axes
from ipmfast.discrete.terms import SIZES, Term
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import X_NEXT, Expr, add_up, node, parts

MOST_SDS = 4  # so that what has underflowed in the stored matrix is below 1e-245 in the true one
LARGEST_EXPONENT = 25  # so that neither vector costs accuracy, or much range near underflow
MOST_ADDENDS = 40  # in a mean; a shared graph can stand for exponentially many


class Tilted(NamedTuple):
    term: Term  # with a fixed core. It equals the given term where `is_safe` is 1, and is 0 elsewhere
    is_safe: Expr


def addends(root: Expr, varying: Collection[str]) -> list[Expr] | None:
    """The terms of a sum, as far as is needed to part the varying from the functions of size; None if that fails."""

    def is_mixed(part: Expr) -> bool:
        return bool(part.names & SIZES) and not part.names.isdisjoint(varying)

    order = parts(root, is_mixed)
    if len(order) > MOST_ADDENDS:
        return None
    terms_of: dict[Expr, list[Expr]] = {}
    for part in order:
        if not is_mixed(part):
            terms_of[part] = [part]
        elif part.op == "+":
            terms_of[part] = terms_of[part.args[0]] + terms_of[part.args[1]]
        elif part.op == "-":
            terms_of[part] = terms_of[part.args[0]] + [-term for term in terms_of[part.args[1]]]
        else:
            return None
        if len(terms_of[part]) > MOST_ADDENDS:
            return None
    return terms_of[root]


def tilted(term: Term, varying: Collection[str], typical: Values, axes: Axes) -> Tilted | None:
    """The term about its mean at the `typical` values, or None if more varies in its core than a shift of the mean."""
    if term.core.op != "bell":
        return None
    at, mean, inverse_sd = term.core.args
    terms = addends(mean, varying)
    if at is not X_NEXT or "x_next" in mean.names or inverse_sd.names & {*SIZES, *varying} or terms is None:
        return None

    moving = add_up(part for part in terms if not part.names.isdisjoint(varying))
    usual = float(evaluate(moving, typical))
    usual_mean = add_up(part for part in terms if part.names.isdisjoint(varying)) + usual
    precision = float(evaluate(inverse_sd, typical)) ** 2
    # Sizes are measured from the middle of all that occur, which keeps both exponents small.
    sizes = np.concatenate([axes["x_next"].nodes, evaluate_along(usual_mean, typical, "x", axes["x"].nodes)])
    centre = (sizes.max() + sizes.min()) / 2
    reach = (sizes.max() - sizes.min()) / 2
    if not (np.isfinite(reach) and reach * precision > 0):
        return None

    largest_shift = min(MOST_SDS / precision**0.5, LARGEST_EXPONENT / (precision * reach))
    is_safe = node("<=", node("abs", moving - usual), largest_shift)
    shift = node("where", is_safe, moving - usual, 0)
    pull = shift * precision
    at_source = term.at_source * (node("exp", -pull * ((usual_mean - centre) + shift * 0.5)) * is_safe)
    at_target = term.at_target * node("exp", pull * (X_NEXT - centre))
    core = node("bell", at, usual_mean, inverse_sd)
    return Tilted(replace(term, at_source=at_source, at_target=at_target, core=core), is_safe)
