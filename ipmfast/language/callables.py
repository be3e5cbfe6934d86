"""Python functions as parts of an expression.

A function that only does NumPy arithmetic is traced into a graph, which the compiled engine can run. Any other, such
as a spline or a fitted model's `predict`, is called with arrays.
"""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from ipmfast.errors import InputError, unknown
from ipmfast.language.functions import ARITHMETIC
from ipmfast.language.graph import Expr, call, factors, lift, name, node

_UFUNCS = {
    **{"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**", "absolute": "abs"},
    **{"minimum": "min", "maximum": "max", "less": "<", "less_equal": "<=", "expit": "logistic", "ndtr": "pnorm"},
    **{key: key for key in ARITHMETIC if hasattr(np, key)},
}


def _unwrap(value: Any) -> Expr:
    if isinstance(value, _Tracer):
        return value.expr
    if isinstance(value, numbers.Real):
        return lift(float(value))
    raise TypeError("cannot be traced")


def _is_boolean(expr: Expr) -> bool:
    return all(factor.op in ("<", "<=", "isnan") for factor in factors(expr))


class _Tracer(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, expr: Expr) -> None:
        self.expr = expr

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> _Tracer:
        args, key = [_unwrap(value) for value in inputs], ufunc.__name__
        if method != "__call__" or options:
            raise TypeError("cannot be traced")
        if key == "add" and all(_is_boolean(arg) for arg in args):
            raise TypeError("NumPy adds booleans as `or`")
        if key.startswith("greater"):
            key, args = key.replace("greater", "less"), args[::-1]
        if key in ("negative", "square"):
            return _Tracer(-args[0] if key == "negative" else args[0] * args[0])
        return _Tracer(node(_UFUNCS[key], *args))

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> _Tracer:
        if function is not np.where or len(args) != 3 or options:
            raise TypeError("cannot be traced")
        return _Tracer(node("where", *map(_unwrap, args)))

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("cannot be traced")

    def __bool__(self) -> bool:
        raise TypeError("cannot be traced")


def label(function: Callable[..., Any]) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


class Vectorised:
    """Calls a user's function with numbers and flat arrays, and checks what comes back."""

    def __init__(self, function: Callable[..., Any], lists: Sequence[bool] = ()) -> None:
        self.function, self.lists = function, lists

    def __call__(self, *args: Any) -> np.ndarray:
        whole = [i < len(self.lists) and self.lists[i] for i in range(len(args))]
        shape = np.broadcast_shapes(*(np.shape(arg) for arg, is_list in zip(args, whole, strict=True) if not is_list))
        flat = [
            arg if is_list else np.float64(arg) if np.ndim(arg) == 0 else np.broadcast_to(arg, shape).flatten()
            for arg, is_list in zip(args, whole, strict=True)
        ]
        try:
            try:
                result = np.asarray(self.function(*flat), dtype=float)
            except (TypeError, ValueError):  # written for one number at a time
                excluded: set[int | str] = {i for i, is_list in enumerate(whole) if is_list}
                result = np.vectorize(self.function, otypes=[float], excluded=excluded)(*flat)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"the function {label(self.function)} raised {type(error).__name__}: {error}") from error
        if result.size not in (1, np.prod(shape)):
            raise InputError(f"the function {label(self.function)} gave {result.size} values for {np.prod(shape)}.")
        return result.reshape(shape if result.size > 1 else ())


def argument_names(function: Callable[..., Any]) -> list[str] | None:
    """The names of the arguments that have no default, or None if the function does not say."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(p.kind == p.VAR_POSITIONAL for p in found):
        return None
    return [p.name for p in found if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def from_function(
    function: Callable[..., Any], variables: Sequence[str], known: Collection[str], lists: Collection[str]
) -> Expr:
    """Arguments are matched by name; leading ones with other names take `variables` in order."""
    names = argument_names(function)
    names = list(variables) if names is None else names
    for i, given in enumerate(names):
        if given not in known and given not in variables:
            if i >= len(variables) or variables[i] in names:
                raise unknown(f"argument of {label(function)}:", given, [*known, *variables])
            names[i] = variables[i]
    args = [name(given) for given in names]
    if not set(names) & set(lists):
        try:
            traces = [_unwrap(function(*map(_Tracer, args))) for _ in range(2)]
            if traces[0] is traces[1]:
                return traces[0]
        except Exception:  # it will be called with numbers, and any real fault reported then
            pass
    return call(Vectorised(function, [given in lists for given in names]), *args)
