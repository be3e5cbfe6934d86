"""The spectral radius of a kernel with no negative entry, and its eigenvector.

A general solver cannot be trusted here. Where individuals creep along a long domain, or go round a long cycle, the
eigenvector spans hundreds of orders of magnitude, and numbers far from any eigenvalue pass for one to within
rounding. So LAPACK, ARPACK and `kernels/arnoldi.py` only propose.
A radius is accepted on one of two proofs, which need no such precision:

- It lies between the least and the greatest ratio (Kx)/x of any positive x (Collatz and Wielandt).
- A shift is above it exactly if every pivot of shift x I - K is positive.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.iteration import UNSEEN, Product, is_level, nearer_eigenvector
from ipmfast.analysis.algebra.kernel import Kernel
from ipmfast.analysis.algebra.resolvent import Resolvent, resolvent
from ipmfast.analysis.algebra.stack import Stack

PRECISION = 1e-12  # relative, to which a radius is proved
LAPACK_PRECISION = 1e-9  # of each ratio from LAPACK's eigenvector, whose small entries are less exact than its value
FAINT = 1e-280  # a solve starts from numbers this small, which leaves room for it to grow by 1e580
MOST_SOLVES = 30  # for an eigenvector. Each gains about 12 digits, so this takes a true 0 below UNSEEN
ARPACK_RESTARTS = 3  # after these, new factors at a better shift are the cheaper way on
LEAST_STEPS = 4  # plain ones between two rounds of an iteration, which smooth the tails
NARROWING = 6  # fold, of the bounds from one guess to the next


class Eigenpair(NamedTuple):
    value: float
    vector: np.ndarray  # with sum 1


def by_lapack(matrix: np.ndarray) -> Eigenpair:
    """Of the eigenvalues of largest modulus, the one that lies furthest to the right. Nothing is proved."""
    values, vectors = np.linalg.eig(matrix)
    moduli = np.abs(values)
    is_largest = moduli >= moduli.max() * (1 - LAPACK_PRECISION)
    best = np.argmax(np.where(is_largest, values.real, -np.inf))
    vector = np.abs(vectors[:, best]) if matrix.min() >= 0 else vectors[:, best].real
    return Eigenpair(float(moduli[best]), vector / (vector.sum() or 1))


def by_arnoldi(matrix: np.ndarray) -> Eigenpair | None:
    """None if that does not soon prove the radius, as in a very slow life cycle."""
    (pairs,) = Stack.of(matrix[None]).leading_pairs(PRECISION)
    return None if math.isnan(pairs.radii[0]) else Eigenpair(float(pairs.radii[0]), pairs.shares[0])


def is_proved(matrix: np.ndarray, pair: Eigenpair) -> bool:
    """Whether every entry of an eigenvector grows at its rate, however small that entry is."""
    expected = pair.value * pair.vector
    return bool((np.abs(matrix @ pair.vector - expected) <= LAPACK_PRECISION * expected + FAINT).all())


def by_plain_steps(step: Product, size: int, most_steps: int) -> Eigenpair | None:
    """Let a population settle. None if it does not, as in a periodic or a slow life cycle."""
    reached = _after_plain_steps(step, np.full(size, 1 / size), most_steps, until_smooth=False)
    return reached if isinstance(reached, Eigenpair) else None


def _after_plain_steps(
    step: Product, shares: np.ndarray, most: int, until_smooth: bool
) -> Eigenpair | np.ndarray | None:
    """The pair, if the steps prove it; and otherwise the last shares, or None if they overflow."""
    for steps in range(1, most + 1):
        image = step(shares)
        growth = float(image.sum())
        if not math.isfinite(growth):
            return None
        if _has_settled(step, shares, image):
            return Eigenpair(growth, image / growth if growth else shares)
        may_stop = until_smooth and steps >= LEAST_STEPS and is_level(shares, image)
        shares = image / growth
        if may_stop:
            break
    return shares


def _has_settled(step: Product, shares: np.ndarray, image: np.ndarray) -> bool:
    """Whether the step from these shares to their image proves its growth to be the radius."""
    growth = image.sum()
    seen = shares > UNSEEN
    if not (image[seen] <= shares[seen] * growth * (1 + PRECISION)).all():
        return False
    # No node grows faster. Some may fade, so the rest must be shown to keep up this growth by themselves.
    least_growth = growth * (1 - 2 * PRECISION)
    keeps_up = image >= shares * least_growth
    keeping_up = np.where(keeps_up, shares, 0)
    return bool(keeps_up.all() or (step(keeping_up)[seen] >= keeping_up[seen] * least_growth).all())


def by_iteration(step: Product, size: int, rounds: Sequence[int]) -> Eigenpair | None:
    """Plain steps, with a leap by Arnoldi's method in each round. None if they prove nothing."""
    shares = np.full(size, 1 / size)
    with np.errstate(all="ignore"):
        for most in rounds:
            reached = _after_plain_steps(step, shares, most, until_smooth=True)
            if not isinstance(reached, np.ndarray):
                return reached
            shares = nearer_eigenvector(step, reached, most)
        reached = _after_plain_steps(step, shares, rounds[-1], until_smooth=True)
    return reached if isinstance(reached, Eigenpair) else None


def by_bisection(kernel: Kernel) -> float:
    """The radius of a kernel in which every node leads to every other.

    A guess from ARPACK is tried from both sides, so the search usually ends after three sets of factors.
    """
    column_sums = kernel.sum(axis=0)
    row_sums = kernel.sum(axis=1)
    lower = float(max(column_sums.min(), row_sums.min(), kernel.diagonal().max()))
    upper = float(min(column_sums.max(), row_sums.max()))
    guess = math.nan
    guess_within = math.inf  # the bounds must be this close before a new guess is worth its cost
    while upper > lower * (1 + PRECISION) and upper > FAINT:
        beside_guess = [guess * (1 + PRECISION / 4), guess * (1 - PRECISION / 4)]
        untried = [shift for shift in beside_guess if lower < shift < upper]
        shift = untried[0] if untried else _between(lower, upper)
        factors = resolvent(kernel, shift)
        if not factors.is_above:
            lower = shift
            continue
        upper = shift
        if not untried and upper - lower < guess_within:
            guess = _nearest_eigenvalue(factors, shift, len(kernel))
            guess_within = (upper - lower) / NARROWING
    return guess if lower <= guess <= upper else (lower + upper) / 2


def _between(lower: float, upper: float) -> float:
    """The geometric mean; but a lower bound that is near 0 says little, so no less than half of the upper."""
    return upper * math.sqrt(max(lower / upper, 0.25))


def _nearest_eigenvalue(factors: Resolvent, shift: float, size: int) -> float:
    """By ARPACK with shift and invert. NaN if that does not soon find one."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    start = factors.solve(np.ones(size))
    if size < 3 or not start.max() < 1 / math.sqrt(FAINT):  # too small for ARPACK, or its squares would overflow
        return math.nan
    inverse = LinearOperator((size, size), factors.solve, dtype=float)
    try:
        (largest,) = eigs(inverse, 1, v0=start, maxiter=ARPACK_RESTARTS, tol=PRECISION / 100, return_eigenvectors=False)
    except ArpackError:
        return math.nan
    return shift - 1 / float(abs(largest))


def eigenvector(kernel: Kernel, value: float) -> np.ndarray | None:
    """For a leading eigenvalue, by inverse iteration. None if it spans more than floating point can hold."""
    factors = resolvent(kernel, value * (1 + 2 * PRECISION))
    shares = np.full(len(kernel), 1 / len(kernel))
    for _ in range(MOST_SOLVES):
        with np.errstate(all="ignore"):
            image = factors.solve(shares)
            if not np.isfinite(image.sum()):
                image = factors.solve(FAINT * shares)
            if not np.isfinite(image.sum()):
                return None
        image = image / image.sum()
        image[np.abs(image) < FAINT] = 0
        has_settled = (np.abs(image - shares) <= PRECISION * np.abs(image) + FAINT).all()
        shares = image
        if has_settled:
            break
    return shares
