"""The largest modulus among the eigenvalues of a large kernel with negative entries.

No proof is at hand here, as there is for a non-negative kernel. But a false eigenvalue is made by rounding, and so
does not come out the same twice. An answer is therefore accepted if the transposed kernel gives it too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.chained import ChainedKernel
from ipmfast.analysis.algebra.kernel import Kernel, absolute, as_array, stored_entries
from ipmfast.analysis.algebra.perron_root import Eigenpair
from ipmfast.analysis.algebra.resolvent import resolvent

QUICK_FOR_LAPACK = 500  # nodes up to which all the eigenvalues take no longer than a few by ARPACK
MOST_FOR_LAPACK = 2500  # nodes up to which a sparse kernel is made dense if ARPACK fails
AGREEMENT = 1e-8  # relative, of the two moduli
TOLERANCE = 1e-12  # of ARPACK
MOST_RESTARTS = 100  # for a map that mixes well
MOST_WORK = 2e9  # entries that may be multiplied for one attempt with a power, which takes a few seconds
PRODUCT_OVERHEAD = 20_000  # entries that take as long as to begin a product
ROUGH_STEPS = 150  # from which the modulus is guessed, for a shift
NEAR_ROUGH = 0.02  # relative; an eigenvalue further from that guess is not the one that plain steps show
OUTSIDE = 8  # eigenvalues that are sought beyond the one nearest the shift
MARGIN = 1e-3  # relative, by which a shift clears the eigenvalues


class _Effort(NamedTuple):
    """How hard ARPACK tries."""

    power: int  # of the kernel. It parts the crowded eigenvalues of a slow life cycle; a prime, those of a near cycle
    basis: int  # vectors that are kept. Many ages put as many eigenvalues near one circle
    restarts: int


EFFORTS = (_Effort(1, 30, 3), _Effort(7, 100, 3), _Effort(31, 100, 2), _Effort(211, 60, 2))
INVERTED = _Effort(1, 80, 3)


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
    if len(kernel) <= QUICK_FOR_LAPACK:
        return _by_lapack(kernel)
    for method in _methods(kernel, period):
        value = method(kernel)
        if math.isnan(value):
            continue
        if math.isclose(value, method(kernel.T), rel_tol=AGREEMENT, abs_tol=TOLERANCE * bound):
            return value
    return math.nan


def leading_pair(product: Callable[[np.ndarray], np.ndarray], size: int) -> Eigenpair:
    """The largest modulus of a map that mixes well, as a whole generation does, and its eigenvector. NaN if not."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    start = product(_start(size))
    if not start.any():
        return Eigenpair(0.0, start)
    try:
        values, vectors = eigs(LinearOperator((size, size), product, dtype=float), 1, v0=start, maxiter=MOST_RESTARTS)
    except ArpackError:
        return Eigenpair(math.nan, np.zeros(size))
    return Eigenpair(float(abs(values[0])), (vectors[:, 0] / vectors.sum()).real)


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max()) if len(values) else math.nan


def _methods(kernel: Kernel, period: int) -> Iterator[Callable[[Kernel], float]]:
    """In rising order of cost."""
    work_per_product = stored_entries(kernel) + PRODUCT_OVERHEAD
    for effort in EFFORTS:
        products = effort.power * period * effort.basis * effort.restarts
        if effort is EFFORTS[0] or products * work_per_product <= MOST_WORK:
            yield partial(_by_power, effort=effort._replace(power=effort.power * period))
    if len(kernel) <= MOST_FOR_LAPACK and not isinstance(kernel, ChainedKernel):
        yield _by_lapack
        return
    yield _by_inverting
    if isinstance(kernel, np.ndarray):
        yield _by_lapack


def _by_lapack(kernel: Kernel) -> float:
    return _largest(np.linalg.eigvals(as_array(kernel)))


def _start(size: int) -> np.ndarray:
    """Irregular, so that it lacks no eigenvector; and the same each time."""
    return np.random.default_rng(0).standard_normal(size)


def _arpack(
    product: Callable[[np.ndarray], np.ndarray], size: int, count: int, effort: _Effort, all_or_none: bool = True
) -> np.ndarray:
    """The `count` largest eigenvalues, as far as it finds them."""
    from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

    operator = LinearOperator((size, size), product, dtype=float)
    limits = {"ncv": effort.basis, "maxiter": effort.restarts, "tol": TOLERANCE}
    try:
        return eigs(operator, count, v0=_start(size), return_eigenvectors=False, **limits)
    except ArpackNoConvergence as error:
        return np.zeros(0) if all_or_none else error.eigenvalues
    except ArpackError:
        return np.zeros(0)


def _rough_modulus(kernel: Kernel, steps: int) -> float:
    """The mean growth of a vector over so many plain steps, after as many again."""
    vector = _start(len(kernel))
    growths = []
    for _ in range(2 * steps):
        vector = kernel @ (vector / np.linalg.norm(vector))
        growths.append(np.linalg.norm(vector))
        if not growths[-1]:
            return 0.0
    return float(np.exp(np.log(growths[steps:]).mean()))


def _by_power(kernel: Kernel, effort: _Effort) -> float:
    """From the largest eigenvalue of a power of the kernel."""
    scale = _rough_modulus(kernel, 10 * effort.power)  # keeps the power from underflow
    if not scale:
        return 0.0

    def product(vector: np.ndarray) -> np.ndarray:
        for _ in range(effort.power):
            vector = kernel @ vector / scale
        return vector

    return scale * _largest(_arpack(product, len(kernel), 2, effort)) ** (1 / effort.power)


def _by_inverting(kernel: Kernel) -> float:
    """By shift and invert, for a life cycle so slow that no power within reach parts its eigenvalues.

    Its slowest modes are waves as long as a generation, which lie near the positive axis. The eigenvalue nearest the
    shift need not be the largest, so Cayley's transform then brings out those that lie outside its circle.
    """
    rough = _rough_modulus(kernel, ROUGH_STEPS)
    shift = rough * (1 + MARGIN)
    factors = resolvent(kernel, shift)
    circle = _largest(shift - 1 / _arpack(factors.solve, len(kernel), 2, INVERTED))
    if not abs(circle - rough) < NEAR_ROUGH * rough:  # something else leads, far from the shift
        return math.nan
    if circle >= shift:
        shift = circle * (1 + MARGIN)
        factors = resolvent(kernel, shift)

    # Less this constant, 1 / (shift - z) is largest in modulus for the z that lie outside the circle.
    centre = shift / (shift**2 - circle**2)
    transformed = _arpack(lambda x: factors.solve(x) - centre * x, len(kernel), OUTSIDE, INVERTED, all_or_none=False)
    return _largest(np.append(shift - 1 / (transformed + centre), circle))
