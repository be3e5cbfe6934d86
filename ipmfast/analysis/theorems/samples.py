"""Where a recruitment f is sampled when nothing is known of its form, and how its extremes are sought."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ipmfast.forcing.reach import Ends

# These stand for 0 and infinity. Their squares and cubes are still ordinary floats.
TINY = 1e-100
HUGE = 1e100

# Values of y from TINY to HUGE: 4 to a decade, and 200 to a decade between 1e-9 and 1e15.
SAMPLES = np.unique(np.concatenate([np.logspace(-100, 100, 801), np.logspace(-9, 15, 4801)]))

U_SAMPLES = 33  # spread evenly over a range of u
HALVINGS = 14  # of the step, in the search for an extreme between samples


def z_samples(z: Ends) -> np.ndarray:
    """The ends of a range of z, some values spread evenly over it, and the powers of ten from 1e-6 to 1e12 in it."""
    low, high = z
    evenly = np.linspace(low, high, 9)
    by_decade = np.logspace(-6, 12, 19).clip(low, high)
    return np.unique(np.concatenate([z, evenly, by_decade]))


def greatest_over_grid(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], on_grid: np.ndarray, us: np.ndarray, zs: np.ndarray
) -> np.ndarray:
    """For each y, the greatest value of `function(u, z)` on the grid of `us` by `zs`, or between its points.

    `function` takes a u and a z for each y. `on_grid` holds its values at the points, indexed [u, z, y]. The search
    starts from the best point and tries ever shorter steps. The result is NaN where all the points give NaN.
    """
    by_point = on_grid.reshape(len(us) * len(zs), -1)
    comparable = np.nan_to_num(by_point, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
    best = comparable.max(axis=0)
    # A place is an index into its grid, and may fall between two points.
    u_place, z_place = np.divmod(comparable.argmax(axis=0), len(zs))
    for u_step, z_step in _shrinking_steps(along_u=len(us) > 1, along_z=len(zs) > 1):
        u_tried = u_place + u_step
        z_tried = z_place + z_step
        there = function(_value_at(u_tried, us), _value_at(z_tried, zs))
        better = there > best
        best = np.where(better, there, best)
        u_place = np.where(better, u_tried, u_place)
        z_place = np.where(better, z_tried, z_place)
    return np.where(np.isnan(by_point).all(axis=0), np.nan, best)


def _shrinking_steps(along_u: bool, along_z: bool) -> Iterator[tuple[float, float]]:
    """Steps in (u, z), each way, of a half of the grid's spacing, then a quarter, and so on."""
    for halving in range(1, HALVINGS + 1):
        length = 1 / 2**halving
        if along_u:
            yield -length, 0.0
            yield length, 0.0
        if along_z:
            yield 0.0, -length
            yield 0.0, length


def _value_at(places: np.ndarray, grid: np.ndarray) -> np.ndarray:
    return np.interp(places, np.arange(len(grid)), grid)
