"""Gauss rules on (-1, 1): for an integral, and for the sum over equal cells."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

LARGEST_DENSE = 256  # points up to which NumPy's dense solver is quicker than importing SciPy's tridiagonal one
LARGEST_EXACT = 2000  # points past which an asymptotic formula is as good as an eigenvalue problem


class GaussRule(NamedTuple):
    points: np.ndarray
    weights: np.ndarray  # which sum to 2


@lru_cache(maxsize=64)
def gauss_of_cells(count: int, cells: float) -> GaussRule:
    """From the recurrence of the discrete Legendre polynomials, by the method of Golub and Welsch."""
    k = np.arange(1.0, count)
    couplings = k * np.sqrt((1 - (k / cells) ** 2) / (4 * k * k - 1))
    if count <= LARGEST_DENSE:
        points, vectors = np.linalg.eigh(np.diag(couplings, -1))
    else:
        from scipy.linalg import eigh_tridiagonal

        points, vectors = eigh_tridiagonal(np.zeros(count), couplings)
    # Each is averaged with its mirror image, so that the rule is exactly symmetric.
    weights = vectors[0] ** 2 + vectors[0, ::-1] ** 2
    return GaussRule((points - points[::-1]) / 2, weights * (2 / weights.sum()))


def gauss_legendre(count: int) -> GaussRule:
    if count <= LARGEST_EXACT:
        return gauss_of_cells(count, np.inf)
    from scipy.special import j0, j1

    # Olver's expansion about the zeros of the Bessel function J0; its error falls as count^-4.
    zeros = (np.arange((count + 1) // 2) + 0.75) * np.pi
    for _ in range(4):  # Newton's method
        zeros += j0(zeros) / j1(zeros)
    order = count + 0.5
    plain = zeros / order
    angle = plain + (1 / np.tan(plain) - 1 / plain) / (8 * order**2)
    stretch = 1 + (1 / plain**2 - 1 / np.sin(plain) ** 2) / (8 * order**2)
    points = np.cos(angle)
    weights = 2 * np.sin(angle) * stretch / (order * zeros * j1(zeros) ** 2)
    mirrored = slice(count // 2 - 1, None, -1)
    return GaussRule(np.concatenate([-points, points[mirrored]]), np.concatenate([weights, weights[mirrored]]))


def barycentric_weights(nodes: np.ndarray) -> np.ndarray:
    """For interpolation through rising nodes. They are found as logarithms, since the products overflow."""
    logs = -np.log(np.abs(nodes[:, None] - nodes + np.eye(len(nodes)))).sum(axis=1)
    return np.exp(logs - logs.max()) * (-1.0) ** np.arange(len(nodes))
