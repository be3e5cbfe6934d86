"""What a capable user would write with NumPy on BLAS.

Each `..._loop` does its set-up at once, and returns the function to be timed, which returns its count of steps.
"""

from typing import NamedTuple

import numba
import numpy as np
from scipy import sparse
from scipy.special import expit, ndtr

RANDOM = np.random.default_rng(1)
BEVERTON_HOLT = {"thistle": (219.6, 756.7), "veratrum": (0.52 / 3, 1 / 3)}  # a and k in a y / (k + u y)
THISTLE_GROWTH_SD = 0.19**0.5


def lure_loop(name, system, steps, replicates=None):
    """The random numbers are drawn at once, and the total is kept at every 1000th step."""
    A = np.ascontiguousarray(system.A)
    b = system.b[:, None] if replicates else system.b
    c = system.c
    a, k = BEVERTON_HOLT[name]

    def loop():
        if replicates:
            n = np.tile(b, replicates)
            u = RANDOM.uniform(0.5, 1.5, (steps, replicates))
        else:
            n = b
            u = RANDOM.uniform(0.5, 1.5, steps)
        totals = []
        for t in range(steps):
            y = c @ n
            n = A @ n + b * (a * y / (k + u[t] * y))
            if t % 1000 == 0:
                totals.append(n.sum(axis=0))
        return steps * (replicates or 1)

    return loop


@numba.njit
def _recurrence(u, rounds):
    y = 1.0
    for _ in range(rounds):
        for t in range(len(u)):
            y = 3.0 * y / (1.0 + u[t] * y)
    return y


def scalar_loop():
    """A compiled recurrence in one number. Its random numbers are made beforehand, and it records nothing."""
    rounds = 10_000
    u = RANDOM.uniform(0.5, 1.5, 4096)
    _recurrence(u, 1)  # compiles

    def loop():
        _recurrence(u, rounds)
        return len(u) * rounds

    return loop


def normal_kernel(x, mean, sd, rate):
    """The midpoint matrix, on the even mesh x, of a rate times a normal distribution of the next size."""
    return np.exp(-0.5 * ((x[:, None] - mean) / sd) ** 2) * (rate * (x[1] - x[0]) / (sd * np.sqrt(2 * np.pi)))


def along_each_axis_by_einsum(mixing, growth, n):
    return np.einsum("rq,qy->ry", mixing, np.einsum("qyx,qx->qy", growth, n))


def along_each_axis_by_matmul(mixing, growth, n):
    """The same through BLAS, which is quicker."""
    return mixing @ (growth @ n[:, :, None])[:, :, 0]


ALONG_EACH_AXIS = {"einsum": along_each_axis_by_einsum, "matmul": along_each_axis_by_matmul}


def quality_growth_rate(along_each_axis, sizes, qualities, growth_intercept, settled=1e-13):
    """Of size by quality: a matrix for each axis, and power iteration."""
    x = -1 + (np.arange(sizes) + 0.5) * 8 / sizes
    q = -2.5 + (np.arange(qualities) + 0.5) * 5 / qualities
    survival = expit(x - 1)
    growth = np.array([normal_kernel(x, growth_intercept + each + 0.7 * x, 0.3, survival) for each in q])
    mixing = normal_kernel(q, 0.5 * q, 0.5, 1.0)
    newborn_sizes = normal_kernel(x, 0.8 + 0.2 * x, 0.35, 0.75 * survival)
    newborn_qualities = normal_kernel(q, np.zeros(1), 0.5, 1.0)
    n = np.full((qualities, sizes), 1 / (qualities * sizes))
    last = 0.0
    while True:
        n = along_each_axis(mixing, growth, n) + newborn_qualities * (newborn_sizes @ n.sum(axis=0))
        rate = n.sum()
        n /= rate
        if abs(rate - last) < settled * rate:
            return rate
        last = rate


def thistle_staying(x):
    """The chance that a thistle survives and does not flower."""
    return expit(-0.62 + 0.85 * x) * expit(10.22 - 4.25 * x)


def thistle_midpoint(x):
    """The thistle's survival and growth, by the midpoint rule."""
    return normal_kernel(x, 0.83 + 0.69 * x, THISTLE_GROWTH_SD, thistle_staying(x))


def thistle_galerkin(x):
    """Exact over the target cell, with two Gauss points in the source cell, as ipmfast takes at this mesh."""
    half = (x[1] - x[0]) / 2
    edges = np.append(x - half, x[-1] + half)[:, None]
    kernel = 0
    for point in (x - half / 3**0.5, x + half / 3**0.5):
        mean = 0.83 + 0.69 * point
        # One expression, so that NumPy can reuse its large temporary arrays.
        kernel = kernel + np.diff(ndtr((edges - mean) / THISTLE_GROWTH_SD), axis=0) * (thistle_staying(point) / 2)
    return kernel


def rebuilding_loop(system, steps):
    """The thistle with a new growth intercept, and so a new kernel, at each step."""
    x = system.sizes
    b = system.b
    c = system.c
    a, k = BEVERTON_HOLT["thistle"]
    staying = thistle_staying(x)

    def loop():
        n = 100 * b
        for intercept in RANDOM.normal(0.83, 0.1, steps):
            y = c @ n
            n = normal_kernel(x, intercept + 0.69 * x, THISTLE_GROWTH_SD, staying) @ n + b * (a * y / (k + y))
        return steps

    return loop


def year_type_loop(systems, steps):
    """One stored matrix drawn at each step, with the population scaled to a total of 1."""
    matrices = [np.ascontiguousarray(system.A) for system in systems]

    def loop():
        n = systems[0].weights
        log_growth = 0.0
        for year in RANDOM.integers(0, len(matrices), steps):
            n = matrices[year] @ n
            total = n.sum()
            n /= total
            log_growth += np.log(total)
        return steps

    return loop


def crowded_loop(x, steps):
    """Soay sheep, whose births fall as the population grows."""
    survival = expit(-9.65 + 3.77 * x)
    births = survival * expit(-7.23 + 2.6 * x) * 0.5 * expit(1.93)
    P = normal_kernel(x, 1.41 + 0.557 * x, 0.0799, survival)
    F = normal_kernel(x, 0.362 + 0.709 * x, 0.159, births)

    def loop():
        n = np.full(len(x), 100 / len(x))
        for u in RANDOM.lognormal(0, 0.3, steps):
            n = P @ n + (F @ n) * (u / (1 + n.sum() / 500))
        return steps

    return loop


def sparse_loop(system, steps):
    """A sparse matrix, from which entries below 1e-16 of the largest are dropped."""
    dense = system.A
    negligible = dense.max() * 1e-16
    A = sparse.csr_array(np.where(dense > negligible, dense, 0))
    b = system.b
    c = system.c

    def loop():
        n = 100 * b
        for u in RANDOM.uniform(0.5, 1.5, steps):
            y = c @ n
            n = A @ n + b * (50 * y / (100 + u * y))
        return steps

    return loop


class SweepResults(NamedTuple):
    """An array each, named as in ipmfast's sweep. The last two are NaN where there is no equilibrium."""

    spectral_radius: np.ndarray
    total: np.ndarray
    jacobian_radius: np.ndarray


def carter_sweep(phi, gamma, sigma, c1, c2):
    """The general method on stacks of matrices, for the same results: radii, equilibrium and local stability."""
    count = len(phi)
    A = np.zeros((count, 3, 3))
    A[:, 1, 0] = gamma
    A[:, 2, 1] = gamma
    A[:, 2, 2] = sigma
    b = np.array([1.0, 0, 0])
    c = np.array([0, 0, 1.0])
    d = np.column_stack([c1, c2, np.zeros(count)])
    spectral_radius = np.abs(np.linalg.eigvals(A)).max(axis=1)

    x = np.linalg.solve(np.eye(3) - A, b)
    gain = x @ c
    competition = (x * d).sum(axis=1)
    persists = phi * gain > 1
    recruits = np.log(phi * gain) / (gain + competition)
    total = np.where(persists, recruits * x.sum(axis=1), np.nan)

    A[:, 0] += (1 / gain - recruits)[:, None] * c - recruits[:, None] * d  # now the Jacobian at the equilibrium
    jacobian_radius = np.full(count, np.nan)
    jacobian_radius[persists] = np.abs(np.linalg.eigvals(A[persists])).max(axis=1)
    return SweepResults(spectral_radius, total, jacobian_radius)
