"""A floor and a ceiling on the long run, for all forcing within given ranges.

y and z are non-negative sums over past recruits and immigrants. So if the recruits end up within some range, y and z
end up within the gains times that range, and the recruits within f's values there. Going round tightens the ranges,
and every pass is valid. For a monotone f the limit is the equilibria under the extreme constant forcing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ipmfast.analysis.theorems.shapes import SAMPLES, Range, Shape


@dataclass(frozen=True)
class Bounds:
    """Each is (floor, ceiling) on the limit points of every run from a start that is not empty."""

    y: Range
    total: Range


def long_run_bounds(shape: Shape, gains: np.ndarray, inflow: np.ndarray, persists: bool) -> Bounds | None:
    """For a bounded model. `gains` and each row of `inflow` (least, greatest) hold y, z and total.

    With `persists`, y is known to stay away from 0.
    """
    y, z, recruits = (0.0, np.inf), (float(inflow[0, 1]), 1e100), np.array([0.0, np.inf])
    persists = persists or inflow[0, 0] > 0
    for _ in range(300 if shape.exact else 40):
        first = max(y[0], SAMPLES[0])
        grid = SAMPLES if y[1] == np.inf else np.geomspace(first, max(y[1], first), 1001)
        extra = np.r_[shape.turning_points(), SAMPLES if not shape.exact or y[0] == 0 else []]
        grid = np.unique(np.r_[grid, extra[(extra > grid[0]) & (extra < grid[-1])]])
        low, high = shape.envelope(grid, z)
        most = np.fmax.accumulate(high) * (1 + 1e-13 if shape.exact else 1 + 1e-8)
        if not shape.exact and (np.diff(high) < 0).any():  # a peak may lie between the samples
            most *= 1 + 1e-4
        held_up = np.flatnonzero(grid <= gains[0] * most + inflow[1, 0])
        top = held_up[-1] + 1 if len(held_up) else 0
        if top == len(grid) and y[1] == np.inf:
            return None
        top = min(top, len(grid) - 1)
        least = np.fmin.accumulate(low[top::-1])[::-1] * (1 - 1e-13 if shape.exact else 1 - 1e-9)
        possible = np.flatnonzero(grid[: top + 1] >= gains[0] * least + inflow[0, 0])
        bottom = possible[0] - 1 if len(possible) else top
        floor = least[max(bottom, 0)] if persists and (bottom >= 0 or y[0] > 0) else 0.0
        before, recruits = recruits, np.array([max(recruits[0], floor), min(recruits[1], most[top])])
        y, z, total = zip(*(np.outer(recruits, gains) + inflow).tolist(), strict=True)
        if np.allclose(before, recruits, rtol=1e-12, atol=0):
            break
    return Bounds(y, total)
