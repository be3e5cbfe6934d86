"""Where an expression is truly 0. A Gaussian tail that underflows is not, so this is read from the expression.

A *mark* is an expression that is 1 where the exact value of another is not 0, and 0 where it is.
"""

from __future__ import annotations

from ipmfast.language.graph import ONE, Expr, node, remembered

_POSITIVE_FUNCTIONS = ("exp", "logistic", "pnorm", "bell", "cell_bell")
_PROBABILITIES = ("logistic", "pnorm")  # never 1 either


@remembered
def mark_of(root: Expr, varying: frozenset[str] = frozenset()) -> Expr:
    """1 where the exact value of `root` is not 0, and 0 where it is: whatever values the `varying` names take."""
    marks: dict[Expr, Expr] = {}
    tailed: set[Expr] = set()  # multiples of a positive function, which do not cancel in a sum but by design
    for part in root.order:
        inner = [marks.get(arg, ONE) for arg in part.args]
        if _is_always_positive(part):
            marks[part] = ONE
            tailed.add(part)
        elif part.op == "number" and part.value != 0:
            marks[part] = ONE
        elif part.op == "*":
            marks[part] = inner[0] * inner[1]
            if not tailed.isdisjoint(part.args):
                tailed.add(part)
        elif part.op in ("/", "sqrt") or (part.op == "**" and inner[0] is ONE):
            marks[part] = inner[0]
            if part.args[0] in tailed:
                tailed.add(part)
        elif part.op == "+" and tailed.issuperset(part.args):
            left, right = inner
            marks[part] = left if left is right else node("max", left, right)
            tailed.add(part)
        elif part.op == "where":
            _, if_true, if_false = inner
            if if_true is if_false:
                marks[part] = if_true
            elif part.args[0].names.isdisjoint(varying):
                marks[part] = node("where", part.args[0], if_true, if_false)
            else:
                marks[part] = node("max", if_true, if_false)
        elif not part.names.isdisjoint(varying):
            marks[part] = ONE
        elif part.op == "==":  # it is left as it is, so that a chain can still tell a rule
            marks[part] = part
        elif part.op != "table":  # nothing is known, so the computed value decides
            marks[part] = node("<", 0, node("abs", part))
    return marks[root]


def _is_always_positive(part: Expr) -> bool:
    """Whether this is a positive function, or the complement 1 - p of a probability."""
    if part.op == "-":
        return part.args[0] is ONE and part.args[1].op in _PROBABILITIES
    return part.op in _POSITIVE_FUNCTIONS
