"""The jumps in a Python function of size, which no graph shows, and the parameters that move them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from ipmfast.errors import InputError
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import Expr

GAPS = 500  # into which a range of sizes is cut, each to be searched for a jump
LINES = 8  # values of the other size, for a function of both
BISECTIONS = 44  # they leave a gap of about the spacing of floats
LEAST_JUMP = 1e-6  # relative to the function's largest value; a model fitted in single precision has smaller steps
MARGIN = 1e-12  # of the range of sizes; rounding moves a jump by less
NUDGE = 1e-4  # of a parameter, relatively, or absolutely if it is 0

Along = Callable[[np.ndarray, np.ndarray, Values], np.ndarray]  # a function of one size, the other size and the values


class _Gaps(NamedTuple):
    """Stretches of one size, each at some value of the other, with the function's values at their ends."""

    low: np.ndarray
    high: np.ndarray
    other: np.ndarray
    at_low: np.ndarray
    at_high: np.ndarray
    slope: np.ndarray  # of the function in the gaps nearby

    def excess(self) -> np.ndarray:
        """The change across each gap that the slope does not explain."""
        return np.abs(self.at_high - self.at_low - self.slope * (self.high - self.low))

    def only(self, kept: np.ndarray) -> _Gaps:
        return _Gaps(*(field[kept] for field in self))


def movers_of_jumps(
    function: Expr, size: str, nodes: Mapping[str, np.ndarray], values: Values, parameters: Collection[str]
) -> set[str]:
    """Those of the `parameters` that move a jump along one size. `nodes` has the mesh's points for both sizes."""
    other_size = "x_next" if size == "x" else "x"

    def along(sizes: np.ndarray, others: np.ndarray, values: Values) -> np.ndarray:
        return np.broadcast_to(evaluate(function, {**values, size: sizes, other_size: others}), sizes.shape)

    first = nodes[size][0]
    last = nodes[size][-1]
    if first == last:
        return set()
    others = nodes[other_size]
    lines = np.linspace(0, len(others) - 1, LINES if other_size in function.names else 1).astype(int)
    grid, other_grid = np.meshgrid(np.linspace(first, last, GAPS + 1), others[lines])
    with np.errstate(all="ignore"):
        jumps = _jumps(along, grid, other_grid, values)
    if not len(jumps.low):
        return set()
    margin = MARGIN * (last - first)
    widened = jumps._replace(low=np.maximum(jumps.low - margin, first), high=np.minimum(jumps.high + margin, last))
    return {key for key in parameters if not _stay_in_place(widened, along, values, key)}


def _jumps(along: Along, sizes: np.ndarray, others: np.ndarray, values: Values) -> _Gaps:
    """Halve each gap in sizes[line, place], keeping the half that changes more, for as long as it may hold a jump."""
    from scipy.ndimage import median_filter

    heights = along(sizes, others, values)
    least = LEAST_JUMP * np.abs(heights[np.isfinite(heights)]).max(initial=0)
    slopes = median_filter(np.diff(heights) / np.diff(sizes), size=(1, 5), mode="mirror")
    gaps = _Gaps(sizes[:, :-1], sizes[:, 1:], others[:, 1:], heights[:, :-1], heights[:, 1:], slopes)
    gaps = gaps.only(gaps.excess() > least)
    for _ in range(BISECTIONS):
        if not len(gaps.low):
            break
        middle = (gaps.low + gaps.high) / 2
        at_middle = along(middle, gaps.other, values)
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
            heights = along(jumps.high, jumps.other, changed) - along(jumps.low, jumps.other, changed)
        except InputError:
            continue
        return bool((np.abs(heights) > np.abs(jumps.at_high - jumps.at_low) / 2).all())
    return False
