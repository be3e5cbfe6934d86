"""The graph of a Python function, found by calling it with stand-ins that record the arithmetic done to them.

A spline or a fitted model cannot take a stand-in. So one argument, a size, may be a real array instead. Each real array
that then meets a stand-in is a *leaf*: some function of that size alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ipmfast.language.arguments import Matched
from ipmfast.language.functions import ARITHMETIC
from ipmfast.language.graph import ONE, ZERO, Expr, lift, name, node


class Trace(NamedTuple):
    """What one call of a function did. The graph calls each leaf by its `leaf_name`."""

    graph: Expr
    leaves: list[np.ndarray]  # their values at the real sizes


def leaf_name(index: int) -> str:
    return f"<leaf {index}>"


def trace(function: Matched, size: str | None = None, sizes: np.ndarray | None = None) -> Trace:
    """Call a function with stand-ins, but for the argument `size`, which is given two or more real `sizes`.

    It raises, with an exception of any kind, if the function does anything to a stand-in but arithmetic.
    """
    recording = _Recording(0 if sizes is None else len(sizes))
    args = [np.array(sizes) if key == size else _Tracer(name(key), recording) for key in function.names]
    with np.errstate(all="ignore"):
        result = recording.tracer_of(function(*args))
    return Trace(result.expr, recording.leaves)


def _untraceable() -> NoReturn:
    raise TypeError("cannot be traced")


class _Recording:
    """The leaves that one call has met."""

    def __init__(self, size_count: int) -> None:
        self._size_count = size_count
        self._operands: list[object] = []
        self.leaves: list[np.ndarray] = []

    def tracer_of(self, operand: object) -> _Tracer:
        """A stand-in for a number, a leaf, or what is a stand-in already."""
        if isinstance(operand, _Tracer):
            return operand
        array = np.asarray(operand)
        if array.size == 1 and isinstance(array.item(), _Tracer):  # NumPy has wrapped it
            return array.item()
        if array.dtype.kind not in "biuf" or np.ma.is_masked(operand):
            _untraceable()
        if array.size == 1:
            expr = lift(float(array.item()))
        elif array.size == self._size_count:
            expr = self._leaf(operand, array.astype(float).ravel())
        else:
            _untraceable()
        return _Tracer(expr, self, is_boolean=array.dtype.kind == "b")

    def _leaf(self, operand: object, values: np.ndarray) -> Expr:
        for index, earlier in enumerate(self._operands):
            if earlier is operand and np.array_equal(self.leaves[index], values, equal_nan=True):
                return name(leaf_name(index))
        self._operands.append(operand)
        self.leaves.append(values)
        return name(leaf_name(len(self.leaves) - 1))


class _Tracer(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for one number, and builds the graph of the arithmetic that is done to it. Any other use raises.

    NumPy can hold it in an array of objects, so the mean or the sum of a list of them is arithmetic too.
    """

    __pandas_priority__ = 5000  # a Series leaves arithmetic to anything that ranks above pandas' own types

    def __init__(self, expr: Expr, recording: _Recording, is_boolean: bool = False) -> None:
        self.expr = expr
        self.is_boolean = is_boolean
        self._recording = recording

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> _Tracer:
        (changed,) = options.pop("out", [None])
        if method != "__call__" or options:
            _untraceable()
        operands = [self._recording.tracer_of(value) for value in inputs]
        operation = ufunc.__name__
        if all(operand.is_boolean for operand in operands):
            operation = _ON_BOOLEANS.get(operation, operation)
        expr = _UFUNCS[operation](*(operand.expr for operand in operands))
        if changed is not None and changed is not inputs[0]:  # a += b is traced as a = a + b, as for a number
            _untraceable()
        return _Tracer(expr, self._recording, is_boolean=operation in _TESTS)

    def __array_function__(
        self, function: Callable[..., object], types: object, args: Sequence[object], options: Mapping[str, object]
    ) -> _Tracer:
        return _FUNCTIONS[function](self._recording, *args, **options)

    def __bool__(self) -> bool:
        _untraceable()

    def astype(self, dtype: type) -> _Tracer:
        if np.dtype(dtype) != float and not (self.is_boolean and np.dtype(dtype) == int):
            _untraceable()
        return _Tracer(self.expr, self._recording)

    def clip(self, min: object = None, max: object = None) -> _Tracer:
        return _clip(self._recording, self, min, max)


# NumPy's functions that can be traced. Each takes the recording, and then NumPy's own arguments.


def _where(recording: _Recording, condition: object, yes: object, no: object) -> _Tracer:
    test, first, second = (recording.tracer_of(operand) for operand in (condition, yes, no))
    expr = node("where", test.expr, first.expr, second.expr)
    return _Tracer(expr, recording, is_boolean=first.is_boolean and second.is_boolean)


def _select(
    recording: _Recording, condlist: Sequence[object], choicelist: Sequence[object], default: object = 0
) -> _Tracer:
    chosen = recording.tracer_of(default)
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        chosen = _where(recording, condition, choice, chosen)
    return chosen


def _clip(recording: _Recording, a: object, a_min: object = None, a_max: object = None, **limits: object) -> _Tracer:
    lower = limits.pop("min", a_min)
    upper = limits.pop("max", a_max)
    if limits:
        _untraceable()
    expr = recording.tracer_of(a).expr
    if lower is not None:
        expr = node("max", expr, recording.tracer_of(lower).expr)
    if upper is not None:
        expr = node("min", expr, recording.tracer_of(upper).expr)
    return _Tracer(expr, recording)


def _full_like(recording: _Recording, a: object, fill_value: object, dtype: type | None = None) -> _Tracer:
    keeps_floats = isinstance(a, _Tracer) and not a.is_boolean if dtype is None else np.dtype(dtype) == float
    if not keeps_floats:
        _untraceable()
    # A rate that is the number 1 itself has no limit, and so no place in the fingerprint that a run file holds.
    return _Tracer(node("+", ZERO, recording.tracer_of(fill_value).expr), recording)


def _polyval(recording: _Recording, p: Sequence[object], x: object) -> _Tracer:
    at = recording.tracer_of(x).expr
    highest, *others = (recording.tracer_of(coefficient).expr for coefficient in p)
    expr = highest
    for coefficient in others:
        expr = expr * at + coefficient
    return _Tracer(expr, recording)


_FUNCTIONS: dict[object, Callable[..., _Tracer]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.polyval: _polyval,
    np.full_like: _full_like,
    np.ones_like: lambda recording, a, dtype=None: _full_like(recording, a, 1, dtype),
    np.zeros_like: lambda recording, a, dtype=None: _full_like(recording, a, 0, dtype),
    **dict.fromkeys((np.atleast_1d, np.ravel, np.squeeze, np.copy), _Recording.tracer_of),
}


# The ufuncs of NumPy and SciPy that can be traced, by name


def _operation(op: str) -> Callable[..., Expr]:
    return lambda *args: node(op, *args)


def _heaviside(a: Expr, at_zero: Expr) -> Expr:
    """Adding a to the middle value passes on a NaN."""
    return node("where", node("<", a, 0), 0, node("where", node("<", 0, a), 1, at_zero + a))


_TESTS: dict[str, Callable[..., Expr]] = {
    "less": _operation("<"),
    "less_equal": _operation("<="),
    "greater": lambda a, b: node("<", b, a),
    "greater_equal": lambda a, b: node("<=", b, a),
    "equal": _operation("=="),
    "not_equal": _operation("!="),
    "isnan": _operation("isnan"),
    "logical_and": _operation("&"),
    "logical_or": _operation("|"),
    "logical_not": lambda a: node("==", a, 0),
    "logical_xor": lambda a, b: node("!=", node("==", a, 0), node("==", b, 0)),
    "both": _operation("*"),
    "either": _operation("|"),
    "opposite": lambda a: ONE - a,
}

# What these do when all of their operands are booleans
_ON_BOOLEANS = {
    **dict.fromkeys(("multiply", "minimum", "bitwise_and", "logical_and"), "both"),
    **dict.fromkeys(("add", "maximum", "bitwise_or"), "either"),
    **dict.fromkeys(("invert", "logical_not"), "opposite"),
    "bitwise_xor": "not_equal",
}

_RENAMED = {
    "add": "+",
    "subtract": "-",
    "multiply": "*",
    "divide": "/",
    "power": "**",
    "float_power": "**",
    "absolute": "abs",
    "fabs": "abs",
    "minimum": "min",
    "maximum": "max",
    "expit": "logistic",
    "ndtr": "pnorm",
    "gammaln": "lgamma",
}

_UFUNCS: dict[str, Callable[..., Expr]] = {
    **{function: _operation(function) for function in ARITHMETIC},
    **{ufunc: _operation(op) for ufunc, op in _RENAMED.items()},
    **_TESTS,
    "positive": lambda a: a,
    "negative": lambda a: -a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: ONE / a,
    "log2": lambda a: node("log", a) / math.log(2),
    "exp2": lambda a: node("**", 2, a),
    "heaviside": _heaviside,
}
