"""Gauss rules on (-1, 1): for an integral, for the sum over equal cells, and for a sum over any points."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

LARGEST_DENSE = 256  # points up to which NumPy's dense solver is quicker than importing SciPy's tridiagonal one
LARGEST_EXACT = 2000  # points past which an asymptotic formula is as good as an eigenvalue problem


class GaussRule(NamedTuple):
    points: np.ndarray
    weights: np.ndarray  # which sum to 2


def _eigenvectors(diagonal: np.ndarray, couplings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of a symmetric tridiagonal matrix."""
    if len(diagonal) <= LARGEST_DENSE:
        return np.linalg.eigh(np.diag(diagonal) + np.diag(couplings, -1))
    from scipy.linalg import eigh_tridiagonal

    return eigh_tridiagonal(diagonal, couplings)


@lru_cache(maxsize=1024)
def gauss_of_cells(count: int, cells: float) -> GaussRule:
    """From the recurrence of the discrete Legendre polynomials, by the method of Golub and Welsch."""
    k = np.arange(1.0, count)
    couplings = k * np.sqrt((1 - (k / cells) ** 2) / (4 * k * k - 1))
    points, vectors = _eigenvectors(np.zeros(count), couplings)
    # Each is averaged with its mirror image, so that the rule is exactly symmetric.
    weights = vectors[0] ** 2 + vectors[0, ::-1] ** 2
    return GaussRule((points - points[::-1]) / 2, weights * (2 / weights.sum()))


def gauss_of_points(count: int, points: np.ndarray, weights: np.ndarray) -> GaussRule:
    """The recurrence is found by Lanczos's method.

    Its vectors drift from being orthogonal once the rule's outer nodes come as close together as the points do. So
    where there are few points, each is made orthogonal to all before it.
    """
    drifts = len(points) < count**2
    diagonal = np.zeros(count)
    couplings = np.zeros(count)
    vectors = np.zeros((count if drifts else 2, len(points)))
    vector = np.sqrt(weights / weights.sum())
    for k in range(count):
        vectors[k % len(vectors)] = vector
        following = points * vector
        diagonal[k] = following @ vector
        for _ in range(2):
            following -= (vectors @ following) @ vectors
        couplings[k] = np.linalg.norm(following)
        vector = following / couplings[k]
    nodes, eigenvectors = _eigenvectors(diagonal, couplings[:-1])
    return GaussRule(nodes, eigenvectors[0] ** 2 * weights.sum())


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
