"""Where a function of one size has a jump or a kink, as the numbers of the cells at which new pieces must start."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

import numpy as np

from ipmfast.discrete.mesh import Axis, Piece, evenly_picked
from ipmfast.discrete.reduction.strain import is_switch
from ipmfast.discrete.terms import SIZES
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import SEAMLESS, Expr, node, parts

MOST_BREAKS = 1000  # of one switch. One that turns more often is flickering with rounding, or is past reducing
FEW_PLACES = 64  # a break that moves among at most so many places adds them all
SWEEP_POINTS = 512  # sizes, and rows of a sample, at which a break with more places is sought
THICK = 0.1  # of a distribution's peak
RARE = 0.02  # a break that is within the domain in a smaller share of the steps has those steps taken on the mesh

FIT_POINTS = 48  # through which a polynomial is laid, to see whether a Python function is smooth
FIT_TOLERANCE = 1e-14  # of its highest terms, relative to the function; just above rounding
NOISE_CELLS = 8  # two smooth stretches as short as this, one after the other, show noise and not knots

Sample = Mapping[str, np.ndarray]  # values that the varying names take together, row by row


def live_parts(root: Expr, size: str) -> list[Expr]:
    """The parts that depend on this size, without the tests that only choose between two formulas."""
    live = {root}
    for part in reversed(root.order):
        if part in live:
            live.update(part.args[1:] if part.op == "where" and part.value == SEAMLESS else part.args)
    return [part for part in root.order if part in live and size in part.names]


def switches_in(root: Expr, size: str) -> list[Expr]:
    """Those that depend on this size alone."""
    return [part for part in live_parts(root, size) if is_switch(part) and not part.names >= SIZES]


def _side(switch: Expr) -> Expr:
    """Something that changes where the switch turns, and nowhere else."""
    if switch.op in ("min", "max"):
        return node("<", *switch.args)
    if switch.op == "abs":
        return node("<", switch.args[0], 0)
    return switch


def breaks_of(switch: Expr, size: str, cells: Axis, values: Values) -> list[int]:
    sides = np.nan_to_num(evaluate_along(_side(switch), values, size, cells.nodes))
    breaks = np.flatnonzero(np.diff(sides)) + 1
    return breaks.tolist() if len(breaks) <= MOST_BREAKS else []


def has_slanting_break(kernel: Expr, source: Axis, target: Axis, values: Values) -> bool:
    """Whether most sizes meet a jump or a kink in the thick of their distribution, at a place that depends on the size.

    No pieces serve such a kernel. The search would find that out too, but only at the end of its budget.
    """
    switches = [part for part in live_parts(kernel, "x") if is_switch(part) and part.names >= SIZES]
    if not switches:
        return False
    sizes = {
        "x": evenly_picked(source, SWEEP_POINTS // 8).nodes[:, None],
        "x_next": evenly_picked(target, SWEEP_POINTS).nodes,
    }
    given = {**values, **sizes}
    heights = np.abs(evaluate(kernel, given))
    is_thick = heights > THICK * heights.max(axis=1, keepdims=True)
    for switch in switches:
        turns = np.diff(evaluate(_side(switch), given)) != 0
        in_the_thick = turns & (is_thick[:, 1:] | is_thick[:, :-1])  # [size, gap between next sizes]
        if min(in_the_thick.any(axis=0).sum(), in_the_thick.any(axis=1).sum()) > 0.75 * len(turns):
            return True
    return False


def few_settings(switch: Expr, values: Values, sample: Sample) -> list[Values] | None:
    """Values from the sample that put a switch in each of its places, or None if it has many."""
    moving = switch.names.intersection(sample)
    if not moving:
        return [values]
    # Many years may share a few size limits, so the places are told apart by the numbers that enter the switch.
    outermost = parts(switch, lambda part: not part.names.isdisjoint(SIZES))
    numbers = [part for part in outermost if part.names.isdisjoint(SIZES) and not part.names.isdisjoint(moving)]
    table = np.column_stack([evaluate(number, {**values, **sample}) for number in numbers])
    _, rows = np.unique(np.nan_to_num(table), axis=0, return_index=True)
    if len(rows) > FEW_PLACES:
        return None
    return [{**values, **{key: float(sample[key][row]) for key in moving}} for row in rows]


def swept_cells(switch: Expr, size: str, cells: Axis, values: Values, sample: Sample) -> range:
    """The cells over which a break moves in the sample, with a margin; none if it is rarely within the domain."""
    marks = np.unique(np.linspace(0, len(cells) - 1, SWEEP_POINTS).astype(int))
    given = {key: column[:SWEEP_POINTS, None] for key, column in sample.items()}
    sides = np.nan_to_num(evaluate(_side(switch), {**values, **given, size: cells.nodes[marks]}))
    turns = np.diff(sides) != 0  # [row of the sample, gap between marks]
    if turns.any(axis=1).mean() < RARE:
        return range(0)
    gaps = np.flatnonzero(turns.any(axis=0))
    start = int(marks[gaps[0]])
    stop = int(marks[gaps[-1] + 1]) + 1
    margin = (stop - start) // 4 + 1
    return range(max(0, start - margin), min(len(cells), stop + margin))


@cache
def _fit() -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's points on (0, 1), ends included, and the weights that give the polynomial's highest terms."""
    angles = np.linspace(0, np.pi, FIT_POINTS)
    weights = np.cos(np.arange(FIT_POINTS - 6, FIT_POINTS)[:, None] * angles) * (2 / FIT_POINTS)
    weights[:, [0, -1]] /= 2
    return (1 - np.cos(angles)) / 2, weights


def first_break(function: Expr, size: str, cells: Axis, piece: Piece, values: Values) -> int | None:
    """For a Python function: the end of the longest smooth stretch from the piece's start, or None if it has none.

    This only proposes a cut. The pieces that result are tried like any others.
    """
    cut = _smooth_until(function, size, cells, piece, values)
    if cut == piece.stop:
        return None
    if cut - piece.start <= NOISE_CELLS and piece.stop - cut > NOISE_CELLS:
        following = _smooth_until(function, size, cells, piece._replace(start=cut), values)
        if following - cut <= NOISE_CELLS:
            return None
    return cut


def _smooth_until(function: Expr, size: str, cells: Axis, piece: Piece, values: Values) -> int:
    shares, weights = _fit()
    first = cells.nodes[piece.start]

    def is_smooth_until(stop: int) -> bool:
        last = cells.nodes[stop - 1]
        fitted = evaluate_along(function, values, size, np.minimum(first + shares * (last - first), last))
        # Rounding of the sizes shows in a steep function, however smooth.
        rounding = np.ptp(fitted) * np.spacing(max(abs(first), abs(last))) / (last - first)
        return bool(np.abs(weights @ fitted).max() <= FIT_TOLERANCE * np.abs(fitted).max() + 4 * rounding)

    if is_smooth_until(piece.stop):
        return piece.stop
    smooth = piece.start + 1
    rough = piece.stop
    while rough - smooth > 1:
        middle = (smooth + rough) // 2
        if is_smooth_until(middle):
            smooth = middle
        else:
            rough = middle
    return smooth
