"""The jumps in a Python function of size, which no graph shows, and the parameters that move them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.terms import SIZES
from ipmfast.errors import InputError
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import Expr
from ipmfast.language.points import Coordinate, as_points

GAPS = 500  # into which a range of sizes is cut, each to be searched for a jump
LINES = 8  # values of each other coordinate that a function has, such as the next size or a trait
BISECTIONS = 44  # they leave a gap of about the spacing of floats
LEAST_JUMP = 1e-6  # relative to the function's largest value; a model fitted in single precision has smaller steps
MARGIN = 1e-12  # of the range of sizes; rounding moves a jump by less
NUDGE = 1e-4  # of a parameter, relatively, or absolutely if it is 0

Along = Callable[[np.ndarray, np.ndarray, Values], np.ndarray]  # of one size, the number of a line, and the values


class _Gaps(NamedTuple):
    """Stretches of one size, each on some line, with the function's values at their ends."""

    low: np.ndarray
    high: np.ndarray
    line: np.ndarray
    at_low: np.ndarray
    at_high: np.ndarray
    slope: np.ndarray  # of the function in the gaps nearby

    def excess(self) -> np.ndarray:
        """The change across each gap that the slope does not explain."""
        return np.abs(self.at_high - self.at_low - self.slope * (self.high - self.low))

    def only(self, kept: np.ndarray) -> _Gaps:
        return _Gaps(*(field[kept] for field in self))


def movers_of_jumps(
    function: Expr,
    along_which: Coordinate,
    nodes: Mapping[Coordinate, np.ndarray],
    values: Values,
    parameters: Collection[str],
) -> set[str]:
    """Those of the `parameters` that move a jump along one coordinate. `nodes` has the mesh's, for all that it uses."""
    held = _on_lines({each: own for each, own in nodes.items() if each != along_which})

    def along(sizes: np.ndarray, lines: np.ndarray, values: Values) -> np.ndarray:
        at = {along_which: sizes, **{each: own[lines.astype(int)] for each, own in held.items()}}
        points = {side: as_points({each.key: at[each] for each in at if each.side == side}) for side in SIZES}
        return np.broadcast_to(evaluate(function, {**values, **points}), sizes.shape)

    first = nodes[along_which][0]
    last = nodes[along_which][-1]
    if first == last:
        return set()
    grid, lines = np.meshgrid(np.linspace(first, last, GAPS + 1), np.arange(LINES ** len(held), dtype=float))
    with np.errstate(all="ignore"):
        jumps = _jumps(along, grid, lines, values)
    if not len(jumps.low):
        return set()
    margin = MARGIN * (last - first)
    widened = jumps._replace(low=np.maximum(jumps.low - margin, first), high=np.minimum(jumps.high + margin, last))
    return {key for key in parameters if not _stay_in_place(widened, along, values, key)}


def _on_lines(nodes: Mapping[Coordinate, np.ndarray]) -> dict[Coordinate, np.ndarray]:
    """The values of some coordinates on each line. There is a line for every combination of a few of their nodes."""
    picked = [own[np.linspace(0, len(own) - 1, LINES).astype(int)] for own in nodes.values()]
    return dict(zip(nodes, map(np.ravel, np.meshgrid(*picked)), strict=True))


def _jumps(along: Along, sizes: np.ndarray, lines: np.ndarray, values: Values) -> _Gaps:
    """Halve each gap in sizes[line, place], keeping the half that changes more, for as long as it may hold a jump."""
    from scipy.ndimage import median_filter

    heights = along(sizes, lines, values)
    least = LEAST_JUMP * np.abs(heights[np.isfinite(heights)]).max(initial=0)
    slopes = median_filter(np.diff(heights) / np.diff(sizes), size=(1, 5), mode="mirror")
    gaps = _Gaps(sizes[:, :-1], sizes[:, 1:], lines[:, 1:], heights[:, :-1], heights[:, 1:], slopes)
    gaps = gaps.only(gaps.excess() > least)
    for _ in range(BISECTIONS):
        if not len(gaps.low):
            break
        middle = (gaps.low + gaps.high) / 2
        at_middle = along(middle, gaps.line, values)
        left = gaps._replace(high=middle, at_high=at_middle)
        right = gaps._replace(low=middle, at_low=at_middle)
        gaps = _Gaps(*np.where(left.excess() >= right.excess(), left, right))
        gaps = gaps.only(gaps.excess() > least)
    return gaps


def _stay_in_place(jumps: _Gaps, along: Along, values: Values, parameter: str) -> bool:
    """Whether all the jumps are still there when a parameter is nudged: upwards, or downwards if it cannot rise."""
    value = values[parameter]
    unequal = np.sqrt(np.arange(1, np.size(value) + 1)).reshape(np.shape(value))  # so that a list's do not cancel
    nudge = NUDGE * np.where(value == 0, 1, np.abs(value)) * unequal
    for nudged in (value + nudge, value - nudge):
        changed = {**values, parameter: nudged}
        try:
            heights = along(jumps.high, jumps.line, changed) - along(jumps.low, jumps.line, changed)
        except InputError:
            continue
        return bool((np.abs(heights) > np.abs(jumps.at_high - jumps.at_low) / 2).all())
    return False
