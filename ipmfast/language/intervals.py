"""Interval arithmetic: from ranges of its parts, a range that is sure to hold an expression's values.

It serves to show where a kernel vanishes, without evaluating it there. A range may be far wider than the truth, and is
the whole line for an operation of which nothing is known, or wherever a value may be NaN.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from ipmfast.language.functions import NUMPY, Numbers
from ipmfast.language.graph import Expr, parts


class Range(NamedTuple):
    """Its ends may be arrays, for many ranges at once."""

    low: Numbers
    high: Numbers

    @property
    def magnitude(self) -> Numbers:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    def holds_zero(self) -> np.ndarray:
        return np.asarray((self.low <= 0) & (self.high >= 0))


ANYTHING = Range(-np.inf, np.inf)


def _spanning(*values: Numbers) -> Range:
    return Range(reduce(np.minimum, values), reduce(np.maximum, values))


def _unless(unknown: np.ndarray, known: Range) -> Range:
    return Range(np.where(unknown, -np.inf, known.low), np.where(unknown, np.inf, known.high))


def _difference(a: Range, b: Range) -> Range:
    return Range(a.low - b.high, a.high - b.low)


def _product(a: Range, b: Range) -> Range:
    return _spanning(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)


def _quotient(a: Range, b: Range) -> Range:
    return _unless(b.holds_zero(), _spanning(a.low / b.low, a.low / b.high, a.high / b.low, a.high / b.high))


def _power(a: Range, b: Range) -> Range:
    corners = [np.power(base, exponent) for base in a for exponent in b]
    return _unless(np.asarray(a.low < 0), _spanning(*corners))


def _absolute(a: Range) -> Range:
    return Range(np.where(a.holds_zero(), 0.0, np.minimum(np.abs(a.low), np.abs(a.high))), a.magnitude)


def _where(condition: Range, yes: Range, no: Range) -> Range:
    never = condition.magnitude == 0
    always = ~condition.holds_zero()
    one = Range(np.where(never, no.low, yes.low), np.where(never, no.high, yes.high))
    other = Range(np.where(always, yes.low, no.low), np.where(always, yes.high, no.high))
    return _spanning(*one, *other)


def _bell(at: Range, centre: Range, inverse_sd: Range, half_cell: Range | None = None) -> Range:
    if half_cell:
        at = Range(at.low - half_cell.magnitude, at.high + half_cell.magnitude)
    nearest = _absolute(_product(_difference(at, centre), inverse_sd)).low
    return Range(0.0, np.exp(-0.5 * nearest**2))


def _rising(op: str) -> Callable[..., Range]:
    """For an operation that never falls as any of its arguments rises."""
    return lambda *args: Range(NUMPY[op](*(arg.low for arg in args)), NUMPY[op](*(arg.high for arg in args)))


def _comparison(op: str) -> Callable[[Range, Range], Range]:
    return lambda a, b: Range(NUMPY[op](a.high, b.low), NUMPY[op](a.low, b.high))


_RISING = ("+", "min", "max", "exp", "expm1", "log", "log1p", "sqrt", "floor", "tanh", "logistic", "pnorm")
_RULES: dict[str, Callable[..., Range]] = {
    **{op: _rising(op) for op in _RISING},
    "<": _comparison("<"),
    "<=": _comparison("<="),
    "==": lambda a, b: Range(0.0, _difference(a, b).holds_zero() * 1.0),
    "-": _difference,
    "*": _product,
    "/": _quotient,
    "**": _power,
    "abs": _absolute,
    "where": _where,
    "bell": _bell,
    "cell_bell": _bell,
}


def range_of(root: Expr, given: Mapping[Expr, Range]) -> Range:
    """Every path down from `root` must reach a part whose range is given."""
    order = parts(root, lambda part: part not in given)
    uses = Counter(arg for part in order if part not in given for arg in part.args)
    ranges: dict[Expr, Range] = {}
    with np.errstate(all="ignore"):
        for part in order:
            if part in given:
                low, high = given[part]
            else:
                low, high = _of_operation(part, [ranges[arg] for arg in part.args])
                uses.subtract(part.args)
                for arg in {arg for arg in part.args if not uses[arg]}:  # each may be a large array
                    del ranges[arg]
            ranges[part] = _unless(np.isnan(low) | np.isnan(high), Range(low, high))
    return ranges[root]


def _of_operation(part: Expr, args: list[Range]) -> Range:
    if part.op == "*" and part.args[0] is part.args[1]:
        size = _absolute(args[0])
        return Range(size.low**2, size.high**2)
    return _RULES[part.op](*args) if part.op in _RULES else ANYTHING
