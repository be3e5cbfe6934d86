"""The derivative of an expression, as another expression. Where it has a jump or a kink, it is that of either side."""

from __future__ import annotations

import math
from collections.abc import Callable

from ipmfast.language.graph import ONE, ZERO, Expr, add_up, lift, node, parts

RELATIVE_STEP = 1e-5  # of a central difference, for a special function. It leaves about ten digits

# Operations whose value changes only by jumps
STEPWISE = frozenset({"<", "<=", "==", "floor", "index", "end_cell", "piece", "coefficient"})


def _times(a: Expr, b: Expr) -> Expr:
    return ZERO if a is ZERO or b is ZERO else a * b


def _minus(a: Expr, b: Expr) -> Expr:
    return a if b is ZERO else a - b


def _either(condition: Expr, yes: Expr, no: Expr) -> Expr:
    return yes if yes is no else node("where", condition, yes, no)


def standardised(bell: Expr) -> Expr:
    """The z of a bell, exp(-z²/2)."""
    at, centre, inverse_sd = bell.args[:3]
    return (at - centre) * inverse_sd


# The slope of f(u), from f(u) and u
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "exp": lambda f, u: f,
    "expm1": lambda f, u: f + 1,
    "log": lambda f, u: ONE / u,
    "log1p": lambda f, u: ONE / (u + 1),
    "sqrt": lambda f, u: lift(0.5) / f,
    "abs": lambda f, u: node("where", node("<", u, 0), -1, 1),
    "sin": lambda f, u: node("cos", u),
    "cos": lambda f, u: -node("sin", u),
    "tanh": lambda f, u: ONE - f * f,
    "logistic": lambda f, u: f * node("logistic", -u),
    "pnorm": lambda f, u: node("bell", u, 0, 1) * (1 / math.sqrt(2 * math.pi)),
}


class Derivatives:
    """Derivatives by one name, each found once. A part that is free of the name has ZERO itself as its derivative.

    A Python function is differenced, over `call_step` to each side.
    """

    def __init__(self, by: str, call_step: float) -> None:
        self._by = by
        self._call_step = call_step
        self._known: dict[Expr, Expr] = {}

    def of(self, root: Expr) -> Expr:
        for part in parts(root, lambda part: self._by in part.names and part not in self._known):
            if part not in self._known:
                self._known[part] = self._of_part(part) if self._by in part.names else ZERO
        return self._known[root]

    def _of_part(self, part: Expr) -> Expr:
        if not part.args:  # the name itself; or a trait, which counts as its side
            return ONE if part.op == "name" else ZERO
        changes = [self._known[arg] for arg in part.args]
        if part.op in STEPWISE or all(change is ZERO for change in changes):
            return ZERO
        if part.op in _SLOPES:
            return _SLOPES[part.op](part, part.args[0]) * changes[0]
        if part.op == "where":
            return _either(part.args[0], changes[1], changes[2])
        if part.op in ("+", "-", "*", "/", "**", "min", "max"):
            return _of_pair(part, *changes)
        if part.op == "bell":
            z = standardised(part)
            return _times(-z * part, self.of(z))
        return add_up(self._differenced(part, i) * change for i, change in enumerate(changes) if change is not ZERO)

    def _differenced(self, part: Expr, index: int) -> Expr:
        """The slope of any function in one of its arguments."""
        argument = part.args[index]
        step = lift(self._call_step) if part.op == "call" else (node("abs", argument) + RELATIVE_STEP) * RELATIVE_STEP

        def at(moved: Expr) -> Expr:
            return node(part.op, *part.args[:index], moved, *part.args[index + 1 :], value=part.value)

        return (at(argument + step) - at(argument - step)) / (step * 2)


def _of_pair(part: Expr, da: Expr, db: Expr) -> Expr:
    """Of an operation on a and b, whose own derivatives are da and db."""
    a, b = part.args
    if part.op == "+":
        return da + db
    if part.op == "-":
        return _minus(da, db)
    if part.op == "*":
        return _times(da, b) + _times(a, db)
    if part.op == "/":
        return _minus(da, _times(part, db)) / b
    if part.op == "**":
        return _times(b * node("**", a, b - 1), da) + _times(part * node("log", a), db)
    if part.op == "min":
        return _either(node("<", a, b), da, db)
    return _either(node("<", a, b), db, da)
