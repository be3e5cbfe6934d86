"""What a capable user would write with NumPy on BLAS. Each returns its count of steps."""

import numba
import numpy as np
from scipy import sparse
from scipy.special import expit, ndtr

RANDOM = np.random.default_rng(1)
BEVERTON_HOLT = {"thistle": (219.6, 756.7), "veratrum": (0.52 / 3, 1 / 3)}


def lure_loop(name, system, steps, replicates=None):
    """The random numbers are drawn at once, and the total is kept at every 1000th step."""
    A, b, c, (a, k) = np.ascontiguousarray(system.A), system.b, system.c, BEVERTON_HOLT[name]
    b = b[:, None] if replicates else b

    def loop():
        n = np.tile(b, replicates) if replicates else b
        totals, u = [], RANDOM.uniform(0.5, 1.5, (steps, replicates) if replicates else steps)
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


def scalar_floor():
    """Its random numbers are made beforehand, and it records nothing."""
    u = RANDOM.uniform(0.5, 1.5, 4096)
    _recurrence(u, 1)
    return lambda: _recurrence(u, 10_000) and 4096 * 10_000


def normal_kernel(x, mean, sd, rate):
    return np.exp(-0.5 * ((x[:, None] - mean) / sd) ** 2) * (rate * (x[1] - x[0]) / (sd * np.sqrt(2 * np.pi)))


def thistle_staying(x):
    return expit(-0.62 + 0.85 * x) * expit(10.22 - 4.25 * x)


def thistle_midpoint(x):
    return normal_kernel(x, 0.83 + 0.69 * x, 0.19**0.5, thistle_staying(x))


def thistle_galerkin(x):
    """Exact over the target cell, with two Gauss points in the source cell, as ipmfast takes at this mesh."""
    half = (x[1] - x[0]) / 2
    edges, out = np.append(x - half, x[-1] + half)[:, None], 0
    for point in (x - half / 3**0.5, x + half / 3**0.5):
        out = out + np.diff(ndtr((edges - (0.83 + 0.69 * point)) / 0.19**0.5), axis=0) * (thistle_staying(point) / 2)
    return out


def rebuilding_loop(system, steps):
    x, b, c = system.sizes, system.b, system.c
    staying = thistle_staying(x)

    def loop():
        n = 100 * b
        for intercept in RANDOM.normal(0.83, 0.1, steps):
            y = c @ n
            n = normal_kernel(x, intercept + 0.69 * x, 0.19**0.5, staying) @ n + b * (219.6 * y / (756.7 + y))
        return steps

    return loop


def year_type_loop(systems, steps):
    matrices = [np.ascontiguousarray(system.A) for system in systems]

    def loop():
        n, growth = systems[0].weights, 0.0
        for year in RANDOM.integers(0, len(matrices), steps):
            n = matrices[year] @ n
            total = n.sum()
            n /= total
            growth += np.log(total)
        return steps

    return loop


def crowded_loop(x, steps):
    survival = expit(-9.65 + 3.77 * x)
    P = normal_kernel(x, 1.41 + 0.557 * x, 0.0799, survival)
    F = normal_kernel(x, 0.362 + 0.709 * x, 0.159, survival * expit(-7.23 + 2.6 * x) * 0.5 * expit(1.93))

    def loop():
        n = np.full(len(x), 100 / len(x))
        for u in RANDOM.lognormal(0, 0.3, steps):
            n = P @ n + (F @ n) * (u / (1 + n.sum() / 500))
        return steps

    return loop


def sparse_loop(system, steps):
    """Entries below 1e-16 of the largest are dropped."""
    A, b, c = system.A, system.b, system.c
    A = sparse.csr_array(A * (A.max() * 1e-16 < A))

    def loop():
        n = 100 * b
        for u in RANDOM.uniform(0.5, 1.5, steps):
            y = c @ n
            n = A @ n + b * (50 * y / (100 + u * y))
        return steps

    return loop


def carter_sweep(phi, gamma, sigma, c1, c2):
    """The general method on stacks of matrices, for the same results: radii, equilibrium and local stability."""
    A, zero = np.zeros((len(phi), 3, 3)), np.zeros(len(phi))
    A[:, 1, 0], A[:, 2, 1], A[:, 2, 2] = gamma, gamma, sigma
    b, c, d = np.array([1.0, 0, 0]), np.array([0, 0, 1.0]), np.column_stack([c1, c2, zero])
    radius = np.abs(np.linalg.eigvals(A)).max(axis=1)
    x = np.linalg.solve(np.eye(3) - A, b)
    gain, competition = x @ c, (x * d).sum(axis=1)
    alive = phi * gain > 1
    recruits = np.log(phi * gain) / (gain + competition)
    A[:, 0] += (1 / gain - recruits)[:, None] * c - recruits[:, None] * d
    jacobian = np.full(len(phi), np.nan)
    jacobian[alive] = np.abs(np.linalg.eigvals(A[alive])).max(axis=1)
    return radius, np.where(alive, recruits * x.sum(axis=1), np.nan), jacobian
