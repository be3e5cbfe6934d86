"""Curves through a table of points: spline(at, points, values) and interpolate(at, points, values).

Either is a polynomial in each *piece* of the line: piece 0 lies before the first point, and piece k after the k-th. A
curve is written out as that polynomial, with two operations of its own. "piece" finds the piece in which a number
lies, and "coefficient" looks up one of that piece's numbers. Both only change by jumps, at the points, and so the
search for nodes cuts an axis there.

The coefficients are worked out from the lists when they are needed, and so follow a parameter that changes.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ipmfast.errors import InputError
from ipmfast.language.graph import Expr, Table, node

DEGREES = {"interpolate": 1, "spline": 3}
CURVE_OPERATIONS = ("piece", "coefficient")
MOST_POINTS = 1000  # the search for nodes finds no more breaks than this in one function
ORIGIN = -1  # in place of a power: the point from which a piece's polynomial is measured
_TABLES_KEPT = 64


def piece_of(points: np.ndarray, at: float | np.ndarray) -> float | np.ndarray:
    """How many of the points lie at or below each number."""
    return np.searchsorted(points, at, side="right") * 1.0


def coefficients(points: np.ndarray, values: np.ndarray, degree: float, power: float) -> np.ndarray:
    """Those of one power, for each piece. If `values` has several rows, their curves follow one another."""
    return _polynomials(points.tobytes(), values.tobytes(), int(degree))[int(power)]


def coefficient_of(
    points: np.ndarray, values: np.ndarray, degree: float, power: float, piece: float | np.ndarray
) -> np.ndarray:
    """NaN for a piece that is NaN, as it is in a row that `values` does not have."""
    is_missing = np.isnan(piece)
    found = coefficients(points, values, degree, power)[np.where(is_missing, 0, piece).astype(np.intp)]
    return np.where(is_missing, np.nan, found)


@lru_cache(maxsize=_TABLES_KEPT)
def _polynomials(raw_points: bytes, raw_values: bytes, degree: int) -> np.ndarray:
    """[power, piece], with the origins after the highest power. The lists come as bytes, which can be hashed."""
    points = np.frombuffer(raw_points)
    values = np.frombuffer(raw_values).reshape(-1, len(points))
    _require_rising("the points of a curve", points)

    table = np.zeros((degree + 2, len(values), len(points) + 1))  # [power, row of values, piece]
    origin_of_piece = np.maximum(np.arange(len(points) + 1) - 1, 0)
    table[ORIGIN] = points[origin_of_piece]
    table[0] = values[:, origin_of_piece]
    if degree == 1:
        table[1, :, 1:-1] = np.diff(values) / np.diff(points)
        last_slope = table[1, :, -2]
    else:
        from scipy.interpolate import CubicSpline  # it is slow to import

        spline = CubicSpline(points, values, axis=1, bc_type="natural")
        for power in (1, 2, 3):
            table[power, :, 1:-1] = spline.c[3 - power].T
        last_slope = spline(points[-1], nu=1)
    # Beyond either end, the curve goes on as a straight line.
    table[1, :, 0] = table[1, :, 1]
    table[1, :, -1] = last_slope
    return table.reshape(degree + 2, -1)


def written_out(curve: Expr, lists: dict[str, np.ndarray]) -> Expr:
    """The polynomial for a call of spline() or interpolate(). `lists` has the parameters that are lists."""
    at, points, values = curve.args
    row = None
    if values.op == "index" and len(values.args) == 2:  # as in values[year]
        values, row = values.args
    point_list = _list_in(curve, points, lists, dimensions=1)
    value_list = _list_in(curve, values, lists, dimensions=1 if row is None else 2)
    _check_lists(curve.op, point_list, value_list)

    piece = node("piece", points, at)
    if row is not None:
        first_pieces = np.arange(len(value_list)) * (len(point_list) + 1.0)
        piece = piece + node("index", node("table", value=Table(first_pieces)), row)
    degree = DEGREES[curve.op]

    def coefficient(power: int) -> Expr:
        return node("coefficient", points, values, degree, power, piece)

    distance = at - coefficient(ORIGIN)
    polynomial = coefficient(degree)
    for power in reversed(range(degree)):
        polynomial = coefficient(power) + distance * polynomial
    return polynomial


def _list_in(curve: Expr, argument: Expr, lists: dict[str, np.ndarray], dimensions: int) -> np.ndarray:
    numbers = None
    if argument.op == "table":
        numbers = argument.value.values
    elif argument.op == "name":
        numbers = lists.get(argument.value)
    if numbers is not None and numbers.ndim == dimensions:
        return numbers
    name = curve.op
    problem = f'"{argument.value}" is not such a list. ' if argument.op == "name" else ""
    raise InputError(
        f"{name}(x, points, values) needs two lists of numbers, each a parameter or written out. {problem}"
        f"Write {name}(x, [1, 2, 4], [0.1, 0.5, 0.6]); or {name}(x, points, values[year]) for a list of lists."
    )


def _check_lists(function: str, points: np.ndarray, values: np.ndarray) -> None:
    if len(points) != values.shape[-1]:
        raise InputError(
            f"{function}() has {len(points):,} points and {values.shape[-1]:,} values; give one value for each point."
        )
    if not 2 <= len(points) <= MOST_POINTS:
        raise InputError(f"{function}() takes from 2 to {MOST_POINTS:,} points, not {len(points):,}.")
    _require_rising(f"the points of {function}()", points)


def _require_rising(what: str, points: np.ndarray) -> None:
    out_of_order = np.flatnonzero(np.diff(points) <= 0)
    if len(out_of_order):
        earlier, later = points[out_of_order[0] :][:2]
        raise InputError(
            f"{what} must rise, but {later:g} follows {earlier:g}; sort them with their values, and give each once."
        )
