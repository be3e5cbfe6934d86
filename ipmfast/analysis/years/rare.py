"""The kernel K at low density as a list of terms, among which the recruitment is a flow like any other."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

from ipmfast.analysis.demography.transitions import RECRUITMENT
from ipmfast.analysis.theorems.shapes import shape_of
from ipmfast.definition.laws import Law, U, Y, Z
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.terms import Term
from ipmfast.errors import InputError
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import ZERO, Expr, lift, node, substitute

# For an f of the model's own, g(0) is f / y at one of these y. The second is for an f that loses its digits near 0.
FEW_OFFSPRING = (1e-100, 1e-5)
SAME_ESTABLISHMENT = 1e-5  # relative: as closely as the analysis reads the limit of such an f
NO_ESTABLISHMENT = 1e-12  # a probability that is not told from 0


def terms_when_rare(discrete: Discretisation, forced: Collection[str], cases: Sequence[Values]) -> list[Term]:
    """Raises InputError if the probability of establishing has no finite limit at one of these sets of values."""
    equations = discrete.equations(forced)
    terms = list(equations.flows)
    if discrete.definition.recruitment is None:
        return terms
    establishment = _establishment(discrete, forced, cases)
    for recruits in equations.recruits:
        for source, offspring in equations.weights["y"].items():
            transition = replace(recruits.transition, label=RECRUITMENT, kind="reproduction", source=source)
            terms.append(Term(transition, establishment * recruits.scalar, offspring, recruits.at_target))
    return terms


def _establishment(discrete: Discretisation, forced: Collection[str], cases: Sequence[Values]) -> Expr:
    """g(0), as an expression in the parameters."""
    limits = [shape_of(discrete, values).g_zero(values["u"]) for values in cases]
    if math.inf in limits:
        raise InputError("the probability of establishing is infinite at low density, so there is no growth rate.")
    law = discrete.law(forced)
    if law:
        return _limit_of_law(law)
    assert discrete.definition.recruitment is not None
    for few in FEW_OFFSPRING:
        share = substitute(discrete.definition.recruitment.f, {Y.value: lift(few), Z.value: ZERO}) / few
        if all(
            math.isclose(evaluate(share, values), limit, rel_tol=SAME_ESTABLISHMENT, abs_tol=NO_ESTABLISHMENT)
            for values, limit in zip(cases, limits, strict=True)
        ):
            return share
    raise InputError("f / y is lost in rounding as y tends to 0; write f with log1p and expm1, or use a named law.")


def _limit_of_law(law: Law) -> Expr:
    a = law.a * U if law.scales else law.a
    if law.kind == "beverton_holt":
        return a / law.k
    if law.kind == "power":
        return node("where", law.k * a, math.inf, a)
    return a
