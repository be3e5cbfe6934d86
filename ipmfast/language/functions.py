"""The functions that an expression may use, and its evaluation with NumPy."""

import importlib
import math
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np

from ipmfast.errors import InputError
from ipmfast.language.graph import ONE, ZERO, Expr, factors, lift, node, rewrite

Values = Mapping[str, Any]


def _special(function: str) -> Callable[..., Any]:
    return lambda *args: getattr(importlib.import_module("scipy.special"), function)(*args)


def _lookup(table: np.ndarray, *indices: Any) -> Any:
    """Entries by position from 0; NaN where there is none."""
    valid: Any = True
    for index, length in zip(indices, table.shape, strict=True):
        valid = valid & (index >= 0) & (index < length) & (index == np.floor(index))
    return np.where(valid, table[tuple(np.where(valid, index, 0).astype(int) for index in indices)], np.nan)


def _bell(x: Any, centre: Any, inverse: Any) -> Any:
    return np.exp(-0.5 * ((x - centre) * inverse) ** 2)


def _cell_bell(x: Any, centre: Any, inverse: Any, half: Any) -> Any:
    """The bell's mean over x ± half: by quadrature where a difference of tails would lose digits."""
    z, half = np.abs((x - centre) * inverse), np.abs(half * inverse)
    narrow = sum(w / 2 * _bell(z, point * half, 1.0) for point, w in zip(*_GAUSS, strict=True))
    if np.all(half * (z + 3) <= 0.25):
        return narrow
    wide = (_special("ndtr")(half - z) - _special("ndtr")(-half - z)) * math.sqrt(math.pi / 2) / half
    return np.where(half * (z + 3) <= 0.25, narrow, wide)


_GAUSS = np.polynomial.legendre.leggauss(5)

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
    "pnorm": _special("ndtr"),
    "lgamma": _special("gammaln"),
    "index": _lookup,
    "bell": _bell,
    "cell_bell": _cell_bell,
    "end_cell": lambda x, centre, height: (x == centre) * height,
    **{f: getattr(np, f) for f in ("exp", "log", "sqrt", "floor", "sin", "cos", "tanh", "log1p", "expm1")},
    **{f: _special(f) for f in ("gammainc", "gammaincc", "betainc", "stdtr", "owens_t")},
}

# Functions and operators that are written in terms of those
_SHORTHANDS: dict[str, Any] = {
    "!=": lambda a, b: ONE - node("==", a, b),
    "&": lambda a, b: node("where", a, ONE - node("==", b, 0), 0),
    "|": lambda a, b: node("where", a, 1, ONE - node("==", b, 0)),
    "//": lambda a, b: node("floor", a / b),
    "%": lambda a, b: a - node("floor", a / b) * b,
    "**": lambda a, b: a * a if b is lift(2) else a * a * a if b is lift(3) else node("**", a, b),
    "min": lambda *args: reduce(lambda a, b: node("min", a, b), args),
    "max": lambda *args: reduce(lambda a, b: node("max", a, b), args),
    "ceil": lambda a: -node("floor", -a),
    "sign": lambda a: node("<", ZERO, a) - node("<", a, ZERO),
    "isnan": lambda a: ONE - node("==", a, a),
    "tan": lambda a: node("sin", a) / node("cos", a),
    "log10": lambda a: node("log", a) / math.log(10),
    "logit": lambda a: node("log", a / (ONE - a)),
}

_UNARY = "exp log log10 log1p expm1 sqrt abs sign floor ceil sin cos tan tanh logistic logit pnorm lgamma isnan"
ARITHMETIC: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(_UNARY.split(), (1,)),
    **dict.fromkeys(("min", "max"), tuple(range(2, 65))),
    "where": (3,),
}


def finish(root: Expr, shapes: Mapping[str, tuple[int, ...]], takes_lists: tuple[str, ...] = ()) -> Expr:
    """Write out shorthands and pi, and check the use of lists. `shapes` has the shape of every known name."""

    def dimensions(part: Expr) -> int:
        return part.value.values.ndim if part.op == "table" else len(shapes.get(part.value, ()) * (part.op == "name"))

    def require_number(part: Expr) -> None:
        if dimensions(part):
            label = part.value if part.op == "name" else "[...]"
            raise InputError(f"{label} is a list; pick one of its numbers, as in {label}[0].")

    def change(part: Expr) -> Expr:
        if part.op == "index" and dimensions(part.args[0]) != len(part.args) - 1:
            label = part.args[0].value if part.args[0].op == "name" else "what is indexed"
            wanted = ("is not a list", "takes one index", "takes two indices")[dimensions(part.args[0])]
            raise InputError(f"{label} {wanted}.")
        if part.op not in (*takes_lists, "call"):
            for arg in part.args[part.op == "index" :]:
                require_number(arg)
        if part.op == "name" and part.value == "pi" and "pi" not in shapes:
            return lift(math.pi)
        return _SHORTHANDS[part.op](*part.args) if part.op in _SHORTHANDS else part

    require_number(root)
    return rewrite(root, change)


def evaluate(root: Expr, values: Values, known: dict[Expr, Any] | None = None) -> Any:
    """The value of an expression, as a number or an array. `known` holds parts already computed, and gains the rest."""
    known = {} if known is None else known
    with np.errstate(all="ignore"):
        for part in root.order:
            if part in known:
                continue
            if part.op == "number":
                known[part] = part.value
            elif part.op == "name":
                known[part] = values[part.value]
            elif part.op == "table":
                known[part] = part.value.values
            else:
                known[part] = (part.value if part.op == "call" else NUMPY[part.op])(*(known[a] for a in part.args))
    return known[root]


def evaluate_along(root: Expr, values: Values, variable: str, points: np.ndarray) -> np.ndarray:
    """The values at `points` of a function of one variable, in pieces that stay in the cache."""
    out = np.empty(len(points))
    for start in range(0, len(points), 16384):
        out[start : start + 16384] = evaluate(root, {**values, variable: points[start : start + 16384]})
    return out


def live_names(root: Expr, values: Values, unknown: Collection[str]) -> set[str]:
    """The names on which the value depends, given that a known factor of 0 or a known condition cuts some off."""

    def known(part: Expr) -> float | None:
        fixed = part.names.isdisjoint(unknown) and part.names <= values.keys()
        return float(evaluate(part, values)) if fixed else None

    live: dict[Expr, frozenset[str]] = {}
    for part in root.order:
        args = part.args
        if part.names.isdisjoint(unknown) or not args:
            live[part] = part.names
            continue
        if part.op == "*" and any(known(factor) == 0 for factor in factors(part)):
            args = ()
        elif part.op == "where" and (condition := known(args[0])) is not None:
            args = (args[1] if condition else args[2],)
        live[part] = frozenset().union(*(live[arg] for arg in args))
    return set(live[root])
