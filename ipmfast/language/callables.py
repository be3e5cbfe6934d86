"""Python functions as parts of an expression.

A function that only does NumPy arithmetic is traced into a graph, which the compiled engine can run. Any other, such
as a spline or a fitted model's `predict`, is called with arrays.
"""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NoReturn

import numpy as np

from ipmfast.errors import InputError, unknown
from ipmfast.language.functions import ARITHMETIC, Numbers
from ipmfast.language.graph import Expr, call, factors, lift, name, node

UserFunction = Callable[..., object]

# The operation for each ufunc of NumPy or SciPy that can be traced, by the ufunc's name
_OPERATIONS = {
    "add": "+",
    "subtract": "-",
    "multiply": "*",
    "divide": "/",
    "power": "**",
    "absolute": "abs",
    "minimum": "min",
    "maximum": "max",
    "less": "<",
    "less_equal": "<=",
    "expit": "logistic",
    "ndtr": "pnorm",
    **{function: function for function in ARITHMETIC if hasattr(np, function)},
}
_MIRRORED_OPERATIONS = {"greater": "<", "greater_equal": "<="}  # a > b is held as b < a


def from_function(
    function: UserFunction, variables: Sequence[str], known: Collection[str], lists: Collection[str]
) -> Expr:
    """The expression that a Python function stands for.

    Its arguments are matched by name to the `variables` and to the model's `known` names, of which `lists` are those
    that hold lists. Leading arguments with other names take the `variables` in order.
    """
    names = _match_arguments(function, variables, known)
    args = [name(key) for key in names]
    takes_list = [key in lists for key in names]
    if not any(takes_list):
        traced = _trace(function, args)
        if traced is not None:
            return traced
    return call(Vectorised(function, takes_list), *args)


def label(function: UserFunction) -> str:
    """What messages and files call a function."""
    return str(getattr(function, "__name__", type(function).__name__))


def argument_names(function: UserFunction) -> list[str] | None:
    """The names of the arguments that have no default, or None if the function does not say."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    names = []
    for argument in arguments:
        if argument.kind == argument.VAR_POSITIONAL:
            return None
        is_positional = argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        if is_positional and argument.default is argument.empty:
            names.append(argument.name)
    return names


def _match_arguments(function: UserFunction, variables: Sequence[str], known: Collection[str]) -> list[str]:
    """The name in the model of what each argument is to be given."""
    names = argument_names(function)
    if names is None:
        return list(variables)
    for position, given in enumerate(names):
        if given in known or given in variables:
            continue
        if position >= len(variables) or variables[position] in names:
            raise unknown(f"argument of {label(function)}:", given, [*known, *variables])
        names[position] = variables[position]
    return names


class Vectorised:
    """Calls a user's function with numbers and flat arrays, and checks what comes back.

    `lists` says of each argument whether it is a list parameter, which is passed whole. By default none is.
    """

    def __init__(self, function: UserFunction, lists: Sequence[bool] = ()) -> None:
        self.function = function
        self._list_positions = {position for position, is_list in enumerate(lists) if is_list}

    def __call__(self, *args: Numbers) -> np.ndarray:
        shapes = [np.shape(arg) for position, arg in enumerate(args) if position not in self._list_positions]
        shape = np.broadcast_shapes(*shapes)
        flat_args = [
            arg if position in self._list_positions else _flattened(arg, shape) for position, arg in enumerate(args)
        ]
        try:
            result = self._apply(flat_args)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"the function {label(self.function)} raised {type(error).__name__}: {error}") from error
        count = np.prod(shape)
        if result.size not in (1, count):
            raise InputError(f"the function {label(self.function)} gave {result.size} values for {count}.")
        return result.reshape(shape if result.size > 1 else ())

    def _apply(self, args: Sequence[Numbers]) -> np.ndarray:
        try:
            return np.asarray(self.function(*args), dtype=float)
        except (TypeError, ValueError):  # written for one number at a time
            excluded: set[int | str] = set(self._list_positions)
            return np.vectorize(self.function, otypes=[float], excluded=excluded)(*args)


def _flattened(value: Numbers, shape: tuple[int, ...]) -> Numbers:
    """A number as a NumPy float; an array as a flat copy with a value for each place in `shape`."""
    if np.ndim(value) == 0:
        return np.float64(value)
    return np.broadcast_to(value, shape).flatten()


def _trace(function: UserFunction, args: Sequence[Expr]) -> Expr | None:
    """The graph of what a function does to its arguments, or None if that is anything but arithmetic."""
    try:
        first = _expression_of(function(*map(_Tracer, args)))
        second = _expression_of(function(*map(_Tracer, args)))
    except Exception:  # it will be called with numbers, and any real fault reported then
        return None
    # A function that draws a random number, say, gives two different graphs, and neither stands for it.
    return first if first is second else None


class _Tracer(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for an array, and builds the graph of the arithmetic that is done to it. Any other use raises."""

    def __init__(self, expr: Expr) -> None:
        self.expr = expr

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> _Tracer:
        if method != "__call__" or options:
            raise TypeError("cannot be traced")
        return _Tracer(_apply_ufunc(ufunc.__name__, [_expression_of(value) for value in inputs]))

    def __array_function__(
        self, function: object, types: object, args: Sequence[object], options: Mapping[str, object]
    ) -> _Tracer:
        if function is not np.where or len(args) != 3 or options:
            raise TypeError("cannot be traced")
        return _Tracer(node("where", *map(_expression_of, args)))

    def __array__(self, *args: object, **options: object) -> NoReturn:
        raise TypeError("cannot be traced")

    def __bool__(self) -> bool:
        raise TypeError("cannot be traced")


def _expression_of(value: object) -> Expr:
    if isinstance(value, _Tracer):
        return value.expr
    if isinstance(value, numbers.Real):
        return lift(float(value))
    raise TypeError("cannot be traced")


def _apply_ufunc(ufunc: str, args: Sequence[Expr]) -> Expr:
    """The node for a ufunc, given by name. One that has no operation raises KeyError, which ends the trace."""
    if ufunc == "add" and all(_is_boolean(arg) for arg in args):
        raise TypeError("NumPy adds booleans as `or`")
    if ufunc == "negative":
        return -args[0]
    if ufunc == "square":
        return args[0] * args[0]
    if ufunc in _MIRRORED_OPERATIONS:
        return node(_MIRRORED_OPERATIONS[ufunc], *reversed(args))
    return node(_OPERATIONS[ufunc], *args)


def _is_boolean(expr: Expr) -> bool:
    """Whether NumPy would hold the value as booleans: it is a test, or a product of tests."""
    return all(factor.op in ("<", "<=", "isnan") for factor in factors(expr))
