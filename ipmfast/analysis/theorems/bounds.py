"""A floor and a ceiling on the long run, for all forcing within given ranges.

y and z are non-negative sums over past recruits and immigrants. So if the recruits end up within some range, y and z
end up within the gains times that range, and the recruits within f's values there. Going round tightens the ranges,
and every pass is valid. For a monotone f the limit is the equilibria under the extreme constant forcing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ipmfast.analysis.theorems.measures import Inflow, Measures, kept_up
from ipmfast.analysis.theorems.sampled_shape import Shape
from ipmfast.analysis.theorems.samples import HUGE, SAMPLES
from ipmfast.forcing.reach import Ends

GRID_POINTS = 1001  # over the range of y that is still possible
SETTLED = 1e-12  # a pass that tightens the recruits by less than this, relatively, is the last

# Every pass is valid, so stopping early only leaves the bounds wider. A pass over a sampled f costs far more.
PASSES_IF_EXACT = 300
PASSES_IF_SAMPLED = 40

# The values of f are moved outwards by these shares, so that the bounds hold despite the error in them.
MARGIN_IF_EXACT = 1e-13
CEILING_MARGIN_IF_SAMPLED = 1e-8
FLOOR_MARGIN_IF_SAMPLED = 1e-9
MARGIN_FOR_A_PEAK = 1e-4  # a peak may lie between the samples


@dataclass(frozen=True)
class Bounds:
    """A floor and a ceiling on the population in the long run, as given by `Analysis.bounds`.

    They hold for every start that is not empty, and for every sequence of forcing within the ranges analysed. A run
    may start outside them, but it ends up between them or ever closer to them. A floor of 0 says nothing.

    Attributes
    ----------
    y : (float, float)
        The floor and the ceiling on the possible recruits, such as seeds. Both are 0 if the model has no recruitment.
    total : (float, float)
        The floor and the ceiling on the number of individuals.

    Examples
    --------
    >>> import ipmfast
    >>> bounds = ipmfast.thistle().discretize().analyze(u=(0.5, 2)).bounds
    >>> [round(end, 1) for end in bounds.total]
    [214.6, 858.3]
    """

    y: Ends
    total: Ends


def long_run_bounds(shape: Shape, gains: Measures, inflow: Inflow, persists: bool) -> Bounds | None:
    """The bounds of a bounded model, or None if no ceiling shows among the samples of f.

    With `persists`, y is known to stay away from 0.
    """
    persists = persists or inflow.least.y > 0
    fewest_recruits = 0.0
    most_recruits = np.inf
    y = (0.0, np.inf)
    z = (inflow.least.z, HUGE)
    for _ in range(PASSES_IF_EXACT if shape.exact else PASSES_IF_SAMPLED):
        grid = _grid_over(y, shape)
        envelope = shape.envelope(grid, z)
        least_y, greatest_y = y

        # y cannot keep returning to a value that the most recruits from at or below it could not keep up.
        most = _most_up_to(envelope.high, shape.exact)
        sustainable = np.flatnonzero(grid <= gains.y * most + inflow.greatest.y)
        top = sustainable[-1] + 1 if len(sustainable) else 0
        if top == len(grid) and greatest_y == np.inf:
            return None
        top = min(top, len(grid) - 1)

        # Nor can it keep returning to a value that the fewest recruits from at or above it would exceed.
        fewest = _fewest_from(envelope.low[: top + 1], shape.exact)
        reachable = np.flatnonzero(grid[: top + 1] >= gains.y * fewest + inflow.least.y)
        bottom = reachable[0] - 1 if len(reachable) else top
        has_floor = persists and (bottom >= 0 or least_y > 0)

        before = (fewest_recruits, most_recruits)
        if has_floor:
            fewest_recruits = max(fewest_recruits, float(fewest[max(bottom, 0)]))
        most_recruits = min(most_recruits, float(most[top]))
        floor = kept_up(fewest_recruits, gains, inflow.least)
        ceiling = kept_up(most_recruits, gains, inflow.greatest)
        y = (floor.y, ceiling.y)
        z = (floor.z, ceiling.z)
        if np.allclose(before, (fewest_recruits, most_recruits), rtol=SETTLED, atol=0):
            break
    return Bounds(y=y, total=(floor.total, ceiling.total))


def _grid_over(y: Ends, shape: Shape) -> np.ndarray:
    """The values of y at which to look at f, in rising order."""
    least, greatest = y
    first = max(least, SAMPLES[0])
    grid = SAMPLES if greatest == np.inf else np.geomspace(first, max(greatest, first), GRID_POINTS)
    extra = np.array(shape.turning_points())
    if least == 0 or not shape.exact:
        extra = np.concatenate([extra, SAMPLES])
    inside = (extra > grid[0]) & (extra < grid[-1])
    return np.unique(np.concatenate([grid, extra[inside]]))


def _most_up_to(high: np.ndarray, exact: bool) -> np.ndarray:
    """For each point of the grid, a ceiling on f up to that point."""
    most = np.fmax.accumulate(high)
    if exact:
        return most * (1 + MARGIN_IF_EXACT)
    most = most * (1 + CEILING_MARGIN_IF_SAMPLED)
    falls_somewhere = (np.diff(high) < 0).any()
    return most * (1 + MARGIN_FOR_A_PEAK) if falls_somewhere else most


def _fewest_from(low: np.ndarray, exact: bool) -> np.ndarray:
    """For each point of the grid, a floor on f from that point on."""
    margin = MARGIN_IF_EXACT if exact else FLOOR_MARGIN_IF_SAMPLED
    return np.flip(np.fmin.accumulate(np.flip(low))) * (1 - margin)
