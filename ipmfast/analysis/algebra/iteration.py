"""Solves and eigenvectors for a kernel that can only be multiplied by, from Arnoldi's basis (Saad 2003).

As they stand, such methods are exact only relative to the largest count, and the tails of a distribution come out as
noise. So each round counts every node in a unit of its own, the best guess so far at its count. Nothing here is
trusted: an answer is held against plain products, node by node.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

Product = Callable[[np.ndarray], np.ndarray]

# The most vectors in the basis of each round. A life cycle of a hundred steps needs more than a hundred.
BRIEF = (40, 60, 60)
PATIENT = (60, 120, 250, 500, 500, 500, 500, 500)
MOST_NUMBERS = 50_000_000  # in a basis, which then takes 400 MB

UNSEEN = 1e-200  # a share of the population that is too near underflow for its ratio to mean anything
ROUNDING = 1e-15  # relative to a whole vector; a smaller residual is not worth seeking
AIM = 2e-14  # relative to each count, for the residual of a solve
ACCEPTED = 1e-12  # the same, if another round does not get nearer
NEAR_ENOUGH = 3e-13  # relative to each count, for the residual of an eigenvector, which leaves room for its proof
LEVEL = 4.0  # a guess can serve as units once no count grows this many times faster than the whole
FIRST_LOOK = 12  # vectors in the basis before its eigenvalues are looked at
NEXT_LOOK = 1.2  # times as many before the next look


def _length(vector: np.ndarray) -> float:
    return math.sqrt(np.vdot(vector, vector).real)


def _arnoldi(product: Product, start: np.ndarray, most: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """After each product: the basis as rows, and H, such that product(basis[j]) = H[:, j] @ basis.

    It ends early if the products lead nowhere new. The last vector of the basis is then 0.
    """
    most = max(2, min(most, len(start), MOST_NUMBERS // len(start)))
    basis = np.empty((most + 1, len(start)), dtype=start.dtype)
    hessenberg = np.zeros((most + 1, most), dtype=start.dtype)
    basis[0] = start / _length(start)
    for count in range(1, most + 1):
        known = basis[:count]
        vector = product(known[-1])
        length = _length(vector)
        if not math.isfinite(length):
            return
        for _ in range(2):  # the second pass takes away the rounding of the first
            overlaps = (known @ vector.conj()).conj()
            vector -= overlaps @ known
            hessenberg[:count, count - 1] += overlaps
        new = _length(vector)
        is_new = new > ROUNDING * length
        hessenberg[count, count - 1] = new if is_new else 0
        basis[count] = vector / new if is_new else 0
        yield basis[: count + 1], hessenberg[: count + 1, :count]
        if not is_new:
            return


def is_level(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether no count has grown far more than their sum."""
    total = after.sum()
    return bool((after <= before * (LEVEL * total / before.sum()) + UNSEEN * total).all())


def nearer_eigenvector(step: Product, shares: np.ndarray, most: int) -> np.ndarray:
    """A better guess at the leading eigenvector of a kernel with no negative entry, with sum 1.

    No share is made 0, since a part of the population that grows faster than the rest must not be lost from sight.
    """
    units = np.maximum(shares, UNSEEN)
    vector = start = shares / units
    next_look = min(FIRST_LOOK, most)
    for basis, hessenberg in _arnoldi(lambda each: step(each * units) / units, start, most):
        count = len(basis) - 1
        if count < next_look and hessenberg[-1, -1]:
            continue
        next_look = min(math.ceil(count * NEXT_LOOK), most)
        values, vectors = np.linalg.eig(hessenberg[:-1])
        best = values.real.argmax()
        mix = vectors[:, best]
        vector = np.abs(mix.real @ basis[:-1]) if not values[best].imag else np.abs(mix @ basis[:-1])
        residual = abs(hessenberg[-1, -1] * mix[-1]) / (abs(values[best]) or 1)
        if residual <= ROUNDING or (residual * np.abs(basis[-1]) <= NEAR_ENOUGH * (vector + (start < 1))).all():
            break
    nearer = units * np.maximum(vector, ROUNDING * vector.max() * start)
    return nearer / nearer.sum()


def solution(
    step: Product, bound: Product | None, shift: complex, given: np.ndarray, rounds: Sequence[int]
) -> np.ndarray | None:
    """The x for which shift x - step(x) = given, by GMRES. None if these rounds do not find it.

    If the step has negative entries, `bound` is the step with their signs dropped. An x is accepted if it is exact
    for some kernel and right-hand side that differ from these, entry by entry, by hardly more than rounding (Oettli
    and Prager 1964).
    """
    scale = np.abs(given).max()
    if not 0 < scale < np.inf:
        return given / shift
    given = given / scale
    bound = bound or step
    x = np.zeros(len(given), dtype=np.result_type(given, shift))
    sizes = _first_units(bound, abs(shift), np.abs(given), rounds[0])
    residual = given.astype(x.dtype)
    error = np.inf
    for most in rounds:
        units = sizes + UNSEEN

        def shifted(vector: np.ndarray, units: np.ndarray = units) -> np.ndarray:
            return shift * vector - step(vector * units) / units

        x = x + units * _least_residual(shifted, residual / units, most, AIM * abs(shift))
        image = step(x)
        residual = given - shift * x + image
        is_plain = bound is step and x.dtype.kind == "f" and x.min() >= 0
        sizes = np.abs(x) + (np.abs(given) + (image if is_plain else bound(np.abs(x)))) / abs(shift)
        last_error = error
        error = float((np.abs(residual) / (sizes + UNSEEN)).max()) / abs(shift)
        if error <= AIM or last_error / 2 < error <= ACCEPTED:
            break
        if not math.isfinite(error):
            return None
        sizes = _first_units(bound, abs(shift), sizes * abs(shift), most)
    return x * scale if error <= ACCEPTED else None


def _first_units(bound: Product, shift: float, given: np.ndarray, most_steps: int) -> np.ndarray:
    """All who are alive within a few steps of arriving, which is enough for each node to be reached."""
    total = cohort = given / shift
    for _ in range(most_steps):
        cohort = bound(cohort) / shift
        cohort *= min(1.0, total.sum() / (cohort.sum() or 1))  # a shift below the radius would let it overflow
        if is_level(total, total + cohort):
            break
        total = total + cohort
    return total + cohort


def _least_residual(product: Product, given: np.ndarray, most: int, aim: float) -> np.ndarray:
    """One round of GMRES, until the residual's length is below `aim` or is all rounding."""
    length = _length(given)
    found = None
    if 0 < length < np.inf:
        # With normal @ H = 0, the residual is as long as the given vector's part along this normal.
        normal = np.ones(1, dtype=given.dtype)
        for found in _arnoldi(product, given, most):
            column = found[1][:, -1]
            if column[-1]:
                normal = np.append(normal, -(normal @ column[:-1]) / column[-1])
            if length / _length(normal) <= max(aim, ROUNDING * length):
                break
    if found is None:
        return np.zeros_like(given)
    basis, hessenberg = found
    wanted = np.zeros(len(basis))
    wanted[0] = length
    return np.linalg.lstsq(hessenberg, wanted, rcond=ROUNDING)[0] @ basis[:-1]
