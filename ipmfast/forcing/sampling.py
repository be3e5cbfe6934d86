"""From uniform draws to those of other distributions.

Each value takes a fixed number of uniform draws, and depends on no other value. Arguments broadcast against the draws.
SciPy's special functions are slow to import, so they wait for their first use.
"""

from __future__ import annotations

import numpy as np

from ipmfast.kernels import draws

Argument = float | np.ndarray  # one number, or one for each time or replicate if it is made from t or other signals

_NORMAL_BATCH = 1024  # draws that are made normal at a time, within the fastest cache
_MOST_TABULATED = 1000  # the mean up to which a table of Poisson chances is quicker than a search
_POISSON_REACH = 10  # sds above a mean of 4 or more, past which the chance that is left is below rounding


def as_normal(shares: np.ndarray) -> np.ndarray:
    """Turn a contiguous array of uniform draws into standard normal ones, in place."""
    draws.normal_quantile(shares.reshape(-1), np.empty(_NORMAL_BATCH, dtype=np.uint64), np.empty(_NORMAL_BATCH))
    return shares


def log_gamma(shape: Argument, normal: np.ndarray, test: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """The logarithms of gamma draws with a scale of 1 and a shape of 1 or more. `test` and `spare` are uniform.

    It makes one try by the method of Marsaglia & Tsang (2000). The one in twenty or fewer that it rejects take the
    quantile of their spare draw, which is far slower and has the same distribution.
    """
    from scipy.special import gammaincinv

    centre = shape - 1 / 3
    logs = 3 * np.log1p(normal / np.sqrt(9 * centre))  # of the try over the centre; NaN if that is negative
    rejected = ~(np.log(test) < normal * normal / 2 + centre * (logs - np.expm1(logs)))
    logs += np.log(centre)
    logs[rejected] = np.log(gammaincinv(np.broadcast_to(shape, logs.shape)[rejected], spare[rejected]))
    return logs


def poisson_quantile(shares: np.ndarray, mean: Argument) -> np.ndarray:
    """The least counts at which the distribution function reaches the shares."""
    from scipy.special import pdtr

    if np.ndim(mean) == 0 and mean <= _MOST_TABULATED:
        highest = max(mean, 4) + _POISSON_REACH * np.sqrt(max(mean, 4)) + _POISSON_REACH
        return np.searchsorted(pdtr(np.arange(highest), mean), shares).astype(float)

    # The Cornish-Fisher expansion gives a guess that is seldom wrong, and is then moved a count at a time.
    wanted = shares.reshape(-1)
    means = np.broadcast_to(mean, shares.shape).reshape(-1)
    z = as_normal(wanted.copy())
    counts = np.maximum(np.rint(means + np.sqrt(means) * z + (z * z - 1) / 6), 0)
    moving = np.arange(len(counts))
    while len(moving := moving[pdtr(counts[moving], means[moving]) < wanted[moving]]):
        counts[moving] += 1
    moving = np.arange(len(counts))
    while len(moving := moving[pdtr(counts[moving] - 1, means[moving]) >= wanted[moving]]):  # NaN below 0
        counts[moving] -= 1
    return counts.reshape(shares.shape)


def truncated_normal_quantile(shares: np.ndarray, lower: Argument, upper: Argument) -> np.ndarray:
    """Of the standard normal between two limits. Each is taken from its nearer tail, so that it keeps its digits."""
    from scipy.special import ndtr

    below = ndtr(lower) * (1 - shares) + ndtr(upper) * shares
    above = ndtr(-lower) * (1 - shares) + ndtr(-upper) * shares
    return np.copysign(as_normal(np.minimum(below, above)), below - above)


def picks(shares: np.ndarray, cumulative: np.ndarray) -> np.ndarray:
    """The place in a list that each draw falls on, by cumulative[replicate or 0, row or 0, place]."""
    if cumulative.shape[:2] == (1, 1):
        return np.searchsorted(cumulative[0, 0], shares, side="right")
    places = np.zeros(shares.shape, dtype=np.intp)
    for place in range(cumulative.shape[2] - 1):
        places += shares >= cumulative[..., place]
    return places
