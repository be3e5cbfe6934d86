"""The equilibria of one species, sought by making its population larger and larger and watching its growth rate.

The points of a *ray* are the multiples of one point. If the rates use a single density, a ray holds all that matter.
With more, it gives guesses for Newton's method.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ipmfast.analysis.density.newton import Points, Responder, joined, solve

FIRST_LOOK = np.array([-30, -20, -12, -8, -5, *range(-3, 11), 12, 15, 20, 30], dtype=float)  # log10 of the total
# The distances in log10 down to which neighbours are parted:
FINE = 1 / 16  # wherever the growth rate comes near to 1
FINEST = 1 / 256  # where it passes 1, turns back just short of it, or ceases to exist
FAR = 1.0  # a log growth rate beyond this is far from 0, however much it changes
NO_CHANGE = 1e-11  # in a log growth rate; less is rounding
MORE_RAYS = 2  # after the first, where there are several densities
SAME_RAY = 0.05  # relative, in every density


class _Scan(NamedTuple):
    crossings: Points  # where the growth rate is about 1
    nearest: Points  # for each ray on which the rates are ever valid, where it is nearest to 1


def is_exhaustive(respond: Responder) -> bool:
    """Whether the growth rate of one species is a function of a single number."""
    return respond.densities <= 1 and not respond.uses_totals


def equilibria_of_one(respond: Responder, per_individual: np.ndarray) -> tuple[Points, Points]:
    """The solutions, and the guesses that were tried. `per_individual[model, density]` gives the first rays."""
    with np.errstate(all="ignore"):
        rays = _rays(np.arange(len(per_individual)), per_individual)
        scan = _scan(respond, rays)
        if is_exhaustive(respond):
            guesses = _with_fitting_totals(respond, scan.crossings)
        else:
            guesses = _guesses_from_better_rays(respond, rays, scan)
    return solve(respond, guesses), guesses


def _rays(models: np.ndarray, per_individual: np.ndarray) -> Points:
    return Points(models, np.column_stack([per_individual, np.ones(len(models))]))


def _with_fitting_totals(respond: Responder, guesses: Points) -> Points:
    """Each total is made that which gives the single density."""
    if not (len(guesses.models) and respond.densities):
        return guesses
    density = guesses.points[:, 0]
    return Points(guesses.models, np.column_stack([density, density / respond(*guesses).measures[:, 0, 0]]))


def _guesses_from_better_rays(respond: Responder, first_rays: Points, scan: _Scan) -> Points:
    """Each ray has the stable distribution of the last one's best point."""
    directions = first_rays.points.copy()
    crossings = scan.crossings
    nearest = scan.nearest
    best = np.full(directions.shape, np.nan)  # for each model, the point whose growth rate is nearest to 1
    best[nearest.models] = nearest.points
    for _ in range(MORE_RAYS):
        if not len(nearest.models):
            break
        rays = _rays(nearest.models, respond(*nearest).measures[:, :, 0])
        rays = rays.where(~np.isclose(rays.points, directions[rays.models], rtol=SAME_RAY, atol=0).all(axis=1))
        if not len(rays.models):
            break
        directions[rays.models] = rays.points
        better_crossings, nearest = _scan(respond, rays)
        crossings = joined(_of_other_models(crossings, better_crossings), better_crossings)
        best[nearest.models] = nearest.points
    closest = Points(first_rays.models, best).where(np.isfinite(best).all(axis=1))
    guesses = joined(crossings, _of_other_models(closest, crossings))
    return joined(guesses, *(_without(guesses, density) for density in range(respond.densities)))


def _of_other_models(points: Points, preferred: Points) -> Points:
    """The points of the models that have none among the `preferred`."""
    return points.where(~np.isin(points.models, preferred.models))


def _without(guesses: Points, density: int) -> Points:
    """With one density at 0, for a part of the population that may be absent, such as the infected."""
    models, points = guesses.where(guesses.points[:, density] > 0)
    points[:, density] = 0
    return Points(models, points)


def _scan(respond: Responder, rays: Points) -> _Scan:
    def points_at(ray: np.ndarray, log_total: np.ndarray) -> Points:
        return Points(rays.models[ray], rays.points[ray] * 10 ** log_total[:, None])

    def log_growth_at(ray: np.ndarray, log_total: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(respond(*points_at(ray, log_total)).growth[:, 0], np.finfo(float).tiny))

    # The samples of all the rays lie end to end, each ray's in rising order.
    ray = np.repeat(np.arange(len(rays.models)), len(FIRST_LOOK))
    log_total = np.tile(FIRST_LOOK, len(rays.models))
    log_growth = log_growth_at(ray, log_total)
    while len(gaps := _gaps_to_fill(ray, log_total, log_growth)):
        middles = (log_total[gaps] + log_total[gaps + 1]) / 2
        log_growth = np.insert(log_growth, gaps + 1, log_growth_at(ray[gaps], middles))
        log_total = np.insert(log_total, gaps + 1, middles)
        ray = np.insert(ray, gaps + 1, ray[gaps])

    # A crossing is placed on the straight line between the samples on its two sides.
    left = np.flatnonzero(_crosses(log_growth) & (ray[:-1] == ray[1:]))
    share = log_growth[left] / (log_growth[left] - log_growth[left + 1])
    crossings = points_at(ray[left], log_total[left] + share * (log_total[left + 1] - log_total[left]))
    by_distance = np.lexsort((np.abs(log_growth), ray))  # NaN comes last
    _, first_of_each_ray = np.unique(ray[by_distance], return_index=True)
    nearest = by_distance[first_of_each_ray]
    nearest = nearest[np.isfinite(log_growth[nearest])]
    return _Scan(crossings, points_at(ray[nearest], log_total[nearest]))


def _crosses(log_growth: np.ndarray) -> np.ndarray:
    """For each sample but the last: whether the growth rate passes 1 before the next."""
    passes = (log_growth[:-1] > 0) != (log_growth[1:] > 0)
    return passes & (np.abs(np.diff(log_growth)) > NO_CHANGE)


def _gaps_to_fill(ray: np.ndarray, log_total: np.ndarray, log_growth: np.ndarray) -> np.ndarray:
    """The samples after which another is needed."""
    widths = np.where(ray[:-1] == ray[1:], np.diff(log_total), 0)  # 0 between two rays, which is no gap
    distance = np.abs(log_growth)
    change = np.abs(np.diff(np.clip(log_growth, -FAR, FAR)))
    comes_near = (np.minimum(distance[:-1], distance[1:]) < change) & (change > NO_CHANGE)
    ceases = np.isnan(log_growth[:-1]) != np.isnan(log_growth[1:])

    # A growth rate that nears 1 and turns away again may have passed 1 twice between the samples.
    rises = np.where(widths > 0, np.diff(distance), np.nan)
    fall_before = -rises[:-1]
    rise_after = rises[1:]
    turns = (np.minimum(fall_before, rise_after) > NO_CHANGE) & (distance[1:-1] < 2 * (fall_before + rise_after))
    beside_turn = np.append(turns, False) | np.insert(turns, 0, False)
    needs_finest = _crosses(log_growth) | ceases | beside_turn
    return np.flatnonzero((comes_near & (widths > FINE)) | (needs_finest & (widths > FINEST)))
