"""The largest modulus among the eigenvalues of a large kernel with negative entries.

No proof is at hand here, as there is for a non-negative kernel. But a false eigenvalue is made by rounding, and so
does not come out the same twice. ARPACK's answer is therefore accepted if the transposed kernel gives it too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ipmfast.analysis.algebra.kernel import Kernel, absolute, as_array, stored_entries
from ipmfast.analysis.algebra.perron_root import Eigenpair
from ipmfast.analysis.algebra.resolvent import resolvent

QUICK_FOR_LAPACK = 500  # nodes up to which all the eigenvalues take no longer than a few by ARPACK
MOST_FOR_LAPACK = 2500  # nodes up to which a sparse kernel is made dense if ARPACK fails
AGREEMENT = 1e-8  # relative, of the two moduli
TOLERANCE = 1e-12  # of ARPACK
BASIS = 30  # vectors that ARPACK keeps
RESTARTS = 4
# A power pulls apart the crowded eigenvalues of a slow life cycle. Primes keep those of a near cycle apart too.
POWERS = (1, 13, 101, 797)
MOST_WORK = 3e9  # entries that may be multiplied for one power, which takes a few seconds
PRODUCT_OVERHEAD = 20_000  # entries that take as long as to begin a product
NEAREST = 8  # eigenvalues that are found beside each shift
MARGIN = 1e-3  # relative, by which a shift clears the bound on the eigenvalues


def balancing_units(kernel: Kernel, bound: float) -> np.ndarray:
    """Units for the nodes in which no vector grows much faster than `bound`, the spectral radius of abs(kernel).

    Counted in individuals, one tree can make a million seeds, and that costs the eigenvalues as many digits.
    """
    factors = resolvent(absolute(kernel), bound * (1 + MARGIN))
    ones = np.ones(len(kernel))
    with np.errstate(all="ignore"):
        units = np.sqrt(factors.solve(ones) / factors.solve(ones, transposed=True))
    return units if (np.isfinite(units) & (units > 0)).all() else ones


def largest_modulus(kernel: Kernel, bound: float, period: int = 1) -> float:
    """Of a balanced kernel whose eigenvalues lie within `bound`. NaN if rounding hides it."""
    if len(kernel) > QUICK_FOR_LAPACK:
        for method in _methods(kernel, bound, period):
            value = method(kernel)
            if math.isnan(value):
                continue
            if math.isclose(value, method(kernel.T), rel_tol=AGREEMENT, abs_tol=TOLERANCE * bound):
                return value
    if isinstance(kernel, np.ndarray) or len(kernel) <= MOST_FOR_LAPACK:
        return _largest(np.linalg.eigvals(as_array(kernel)))
    return math.nan


def leading_pair(product: Callable[[np.ndarray], np.ndarray], size: int) -> Eigenpair:
    """The largest modulus of a map that mixes well, as a whole generation does, and its eigenvector. NaN if not."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    start = product(_start(size))
    if not start.any():
        return Eigenpair(0.0, start)
    try:
        values, vectors = eigs(LinearOperator((size, size), product, dtype=float), 1, v0=start, maxiter=BASIS)
    except ArpackError:
        return Eigenpair(math.nan, np.zeros(size))
    return Eigenpair(float(abs(values[0])), (vectors[:, 0] / vectors.sum()).real)


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max()) if len(values) else math.nan


def _methods(kernel: Kernel, bound: float, period: int) -> Iterator[Callable[[Kernel], float]]:
    """In rising order of cost."""
    work_per_power = BASIS * RESTARTS * (stored_entries(kernel) + PRODUCT_OVERHEAD)
    for power in POWERS:
        if power == 1 or power * period * work_per_power <= MOST_WORK:
            yield partial(_by_power, power=power * period)
    yield partial(_beside_the_real_axis, bound=bound)


def _start(size: int) -> np.ndarray:
    """Irregular, so that it lacks no eigenvector; and the same each time."""
    return np.random.default_rng(0).standard_normal(size)


def _arpack(product: Callable[[np.ndarray], np.ndarray], start: np.ndarray, count: int) -> np.ndarray:
    """Those of the `count` largest eigenvalues that it soon finds."""
    from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

    operator = LinearOperator((len(start), len(start)), product, dtype=float)
    try:
        return eigs(operator, count, v0=start, ncv=BASIS, maxiter=RESTARTS, tol=TOLERANCE, return_eigenvectors=False)
    except ArpackNoConvergence as error:
        return error.eigenvalues if count > 2 else np.zeros(0)
    except ArpackError:
        return np.zeros(0)


def _by_power(kernel: Kernel, power: int) -> float:
    """From the largest eigenvalue of a power of the kernel."""
    # Plain steps give the rough size of the eigenvalue, by which the power is kept from underflow.
    vector = _start(len(kernel))
    growths = []
    for _ in range(BASIS + power):
        vector = kernel @ (vector / np.linalg.norm(vector))
        growths.append(np.linalg.norm(vector))
        if not growths[-1]:
            return 0.0
    scale = np.exp(np.log(growths[-power:]).mean())

    def product(vector: np.ndarray) -> np.ndarray:
        for _ in range(power):
            vector = kernel @ vector / scale
        return vector

    return float(scale * _largest(_arpack(product, vector, 2)) ** (1 / power))


def _beside_the_real_axis(kernel: Kernel, bound: float) -> float:
    """By shift and invert, for a life cycle so slow that no power within reach parts its eigenvalues.

    Its slowest modes are waves as long as a generation, which lie near `bound`; or they flip at each step.
    """
    values = []
    for shift in (bound * (1 + MARGIN), -bound * (1 + MARGIN)):
        inverted = _arpack(resolvent(kernel, shift).solve, _start(len(kernel)), NEAREST)
        if shift > 0 and not len(inverted):
            break
        values += list(shift - 1 / inverted)
    return _largest(np.array(values))
