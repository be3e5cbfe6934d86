"""The functions that an expression may use, and its evaluation with NumPy.

`ARITHMETIC` is what a user may call. Some of those are shorthands, which `finish` writes out, so that a finished graph
holds only the basic operations of `NUMPY`. A test gives 1 for true and 0 for false.
"""

import importlib
import math
from collections.abc import Callable, Collection, Mapping
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from ipmfast.errors import InputError
from ipmfast.language.curves import coefficient_of, piece_of
from ipmfast.language.graph import ONE, X_NEXT, ZERO, Expr, X, factors, lift, node, rewrite
from ipmfast.language.points import SIZE, read_coordinate
from ipmfast.support.slices import cut_up

Numbers = float | np.ndarray
Values = Mapping[str, Any]  # the number or array that each name stands for
Shapes = Mapping[str, tuple[int, ...]]  # the shape of what each name stands for: () unless it is a list

MOST_ARGUMENTS = 64  # of min() and max()
POINTS_AT_ONCE = 16384  # few enough that an expression's intermediate arrays stay in the cache

# A cell is narrow if its half-width times (z + 3), both in sds, is at most this. The bell then varies so little across
# it that a short quadrature will do, while a difference of tails would lose digits.
NARROW_CELL = 0.25
_NARROW_POINTS, _NARROW_WEIGHTS = np.polynomial.legendre.leggauss(5)


def _special(function: str) -> Callable[..., Numbers]:
    """A function of scipy.special, which is slow to import and so waits for its first use."""

    @cache
    def imported() -> Callable[..., Numbers]:
        return getattr(importlib.import_module("scipy.special"), function)

    def apply(*args: Numbers) -> Numbers:
        return imported()(*args)

    return apply


_pnorm = _special("ndtr")


def _lookup(table: np.ndarray, *indices: Numbers) -> np.ndarray:
    """Entries by position from 0; NaN where there is none."""
    valid: bool | np.ndarray = True
    for index, length in zip(indices, table.shape, strict=True):
        valid = valid & (index >= 0) & (index < length) & (index == np.floor(index))
    positions = tuple(np.where(valid, index, 0).astype(int) for index in indices)
    return np.where(valid, table[positions], np.nan)


def _bell(x: Numbers, centre: Numbers, inverse_sd: Numbers) -> Numbers:
    """The normal curve, with a height of 1."""
    return np.exp(-0.5 * ((x - centre) * inverse_sd) ** 2)


def _cell_bell(x: Numbers, centre: Numbers, inverse_sd: Numbers, half_width: Numbers) -> Numbers:
    """The bell's mean over x ± half_width: by quadrature where a difference of tails would lose digits."""
    z = np.abs((x - centre) * inverse_sd)
    half = np.abs(half_width * inverse_sd)
    rule = zip(_NARROW_POINTS, _NARROW_WEIGHTS, strict=True)
    by_quadrature = sum(weight / 2 * _bell(z, point * half, 1.0) for point, weight in rule)
    narrow = half * (z + 3) <= NARROW_CELL
    if np.all(narrow):
        return by_quadrature
    by_tails = (_pnorm(half - z) - _pnorm(-half - z)) * math.sqrt(math.pi / 2) / half
    return np.where(narrow, by_quadrature, by_tails)


def _end_cell(x: Numbers, centre: Numbers, height: Numbers) -> Numbers:
    """A density that has this height in the cell with this centre, and is 0 in the others."""
    return (x == centre) * height


# Every operation of a finished graph, but for the leaves and calls
NUMPY: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "<": lambda a, b: np.less(a, b) * 1.0,
    "<=": lambda a, b: np.less_equal(a, b) * 1.0,
    "==": lambda a, b: np.equal(a, b) * 1.0,
    "where": lambda condition, yes, no: np.where(condition != 0, yes, no),
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "pnorm": _pnorm,
    "lgamma": _special("gammaln"),
    "index": _lookup,
    "piece": piece_of,
    "coefficient": coefficient_of,
    "bell": _bell,
    "cell_bell": _cell_bell,
    "end_cell": _end_cell,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "gammainc": _special("gammainc"),
    "gammaincc": _special("gammaincc"),
    "betainc": _special("betainc"),
    "stdtr": _special("stdtr"),
    "owens_t": _special("owens_t"),
}


def _differs(a: Expr, b: Expr) -> Expr:
    return ONE - node("==", a, b)


def _power(base: Expr, exponent: Expr) -> Expr:
    """Squares and cubes become products."""
    if exponent is lift(2):
        return base * base
    if exponent is lift(3):
        return base * base * base
    return node("**", base, exponent)


def _pairwise(op: str, *args: Expr) -> Expr:
    """An operation on two arguments, applied to any number from left to right."""
    return reduce(partial(node, op), args)


# Functions and operators that are written in terms of the basic operations
_SHORTHANDS: dict[str, Callable[..., Expr]] = {
    "!=": _differs,
    "&": lambda a, b: node("where", a, _differs(b, ZERO), ZERO),
    "|": lambda a, b: node("where", a, ONE, _differs(b, ZERO)),
    "//": lambda a, b: node("floor", a / b),
    "%": lambda a, b: a - node("floor", a / b) * b,
    "**": _power,
    "min": partial(_pairwise, "min"),
    "max": partial(_pairwise, "max"),
    "ceil": lambda a: -node("floor", -a),
    "sign": lambda a: node("<", ZERO, a) - node("<", a, ZERO),
    "isnan": lambda a: _differs(a, a),
    "tan": lambda a: node("sin", a) / node("cos", a),
    "log10": lambda a: node("log", a) / math.log(10),
    "logit": lambda a: node("log", a / (ONE - a)),
}

# The functions that any expression may call, and the numbers of arguments that each may have
ARITHMETIC: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("exp", "log", "log10", "log1p", "expm1", "sqrt", "abs", "sign", "floor", "ceil"), (1,)),
    **dict.fromkeys(("sin", "cos", "tan", "tanh", "logistic", "logit", "pnorm", "lgamma", "isnan"), (1,)),
    **dict.fromkeys(("min", "max"), tuple(range(2, MOST_ARGUMENTS + 1))),
    "where": (3,),
}


def finish(root: Expr, shapes: Shapes, takes_lists: tuple[str, ...] = ()) -> Expr:
    """Write out shorthands and pi, and check the use of lists.

    `shapes` has the shape of every known name. A whole list may only be indexed, or passed to a Python function or to
    one of the functions named in `takes_lists`.
    """

    def finish_part(part: Expr) -> Expr:
        if part.op == "index":
            _check_indexing(part, shapes)
        elif part.op != "call" and part.op not in takes_lists:
            for arg in part.args:
                _require_number(arg, shapes)
        if part.op == "name" and part.value == "pi" and "pi" not in shapes:
            return lift(math.pi)
        if part.op in _SHORTHANDS:
            return _SHORTHANDS[part.op](*part.args)
        return part

    _require_number(root, shapes)
    return rewrite(root, finish_part)


def _dimensions(part: Expr, shapes: Shapes) -> int:
    """How many indices it takes: 0 for a number, 1 for a list, and so on."""
    if part.op == "table":
        return part.value.values.ndim
    if part.op == "name":
        return len(shapes.get(part.value, ()))
    return 0


def _require_number(part: Expr, shapes: Shapes) -> None:
    if _dimensions(part, shapes) > 0:
        label = part.value if part.op == "name" else "[...]"
        raise InputError(f"{label} is a list; pick one of its numbers, as in {label}[0].")


def _check_indexing(part: Expr, shapes: Shapes) -> None:
    """There must be one index for each dimension of the list, and each must be a number."""
    indexed, *indices = part.args
    dimensions = _dimensions(indexed, shapes)
    if dimensions != len(indices):
        label = indexed.value if indexed.op == "name" else "what is indexed"
        complaint = ("is not a list", "takes one index", "takes two indices", "takes three indices")[dimensions]
        raise InputError(f"{label} {complaint}.")
    for index in indices:
        _require_number(index, shapes)


def evaluate(root: Expr, values: Values, known: dict[Expr, Any] | None = None) -> Any:
    """The value of an expression, as a number or an array. `known` holds parts already computed, and gains the rest."""
    if known is None:
        known = {}
    with np.errstate(all="ignore"):
        for part in root.order:
            if part in known:
                continue
            op = part.op
            if part is X or part is X_NEXT:
                known[part] = read_coordinate(values[part.value], SIZE)
            elif op == "name":
                known[part] = values[part.value]
            elif op == "coordinate":
                known[part] = read_coordinate(values[part.value.side], part.value.key)
            elif op == "number":
                known[part] = part.value
            elif op == "table":
                known[part] = part.value.values
            else:
                function = part.value if op == "call" else NUMPY[op]
                known[part] = function(*map(known.__getitem__, part.args))
    return known[root]


def evaluate_along(root: Expr, values: Values, variable: str, points: np.ndarray) -> np.ndarray:
    """The values at `points` of a function of one variable, in pieces that stay in the cache."""
    result = np.empty(len(points))
    # A start may be written for the whole mesh.
    if len(points) <= POINTS_AT_ONCE or any(getattr(part.value, "takes_all_points", False) for part in root.order):
        result[:] = evaluate(root, {**values, variable: points}) if len(points) else 0
        return result
    for piece in cut_up(len(points), POINTS_AT_ONCE):
        result[piece] = evaluate(root, {**values, variable: points[piece]})
    return result


def live_names(root: Expr, values: Values, unknown: Collection[str]) -> set[str]:
    """The names on which the value depends, given that a known factor of 0 or a known condition cuts some off.

    A part is known if all of its names are in `values`, and none is among the `unknown`.
    """

    def known_value(part: Expr) -> float | None:
        is_known = part.names.isdisjoint(unknown) and part.names <= values.keys()
        return float(evaluate(part, values)) if is_known else None

    def live_arguments(part: Expr) -> tuple[Expr, ...]:
        if part.op == "*" and any(known_value(factor) == 0 for factor in factors(part)):
            return ()
        if part.op == "where":
            condition, yes, no = part.args
            holds = known_value(condition)
            if holds is not None:
                return (yes,) if holds else (no,)
        return part.args

    live: dict[Expr, frozenset[str]] = {}
    for part in root.order:
        if part.names.isdisjoint(unknown) or not part.args:
            live[part] = part.names
        else:
            live[part] = frozenset().union(*(live[arg] for arg in live_arguments(part)))
    return set(live[root])
