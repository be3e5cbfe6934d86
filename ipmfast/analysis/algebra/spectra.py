"""Leading eigenvalues, without the faults of plain iteration on periodic or reducible life cycles."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

DENSE = 160  # up to this size, all the eigenvalues are computed
TIE = 1e-9  # closer than this, relatively, two numbers are not told apart


def _leading(values: np.ndarray) -> int:
    """Of the eigenvalues of largest modulus, the one that is real and positive."""
    return int(np.argmax(np.abs(values) + values.real))


def _thinned(matrix: np.ndarray) -> Any:
    """As a sparse matrix, if it is one but for the far tails of narrow distributions."""
    kept = np.abs(matrix) > 1e-60
    if kept.mean() > 0.3:
        return matrix
    from scipy import sparse

    return sparse.csc_array(matrix * kept)


def _solve(matrix: Any, shift: float, x: np.ndarray) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return np.linalg.solve(shift * np.eye(len(x)) - matrix, x)
    from scipy import sparse
    from scipy.sparse.linalg import splu

    return splu(shift * sparse.eye_array(len(x), format="csc") - matrix, "NATURAL", diag_pivot_thresh=0).solve(x)


def perron(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """The spectral radius of a non-negative matrix, and its eigenvector with sum 1."""
    positive = matrix.min() >= 0
    if positive and len(matrix) > DENSE and (eigenpair := _iterated(matrix)):
        return eigenpair
    values, vectors = np.linalg.eig(matrix)
    best = _leading(values)
    rate, vector = float(abs(values[best])), np.abs(vectors[:, best]) if positive else vectors[:, best].real
    # LAPACK is thrown by a long cycle whose entries differ by many orders of magnitude.
    doubtful = positive and len(matrix) <= DENSE and not np.allclose(matrix @ vector, rate * vector, 1e-9, 1e-300)
    return (_iterated(matrix) if doubtful else None) or (rate, vector / vector.sum())


def _iterated(matrix: np.ndarray) -> tuple[float, np.ndarray] | None:
    """Plain steps, then inverse iteration (Noda 1971), with bisection while that is far off.

    The largest ratio (Kx)/x bounds the radius from above, and a set of cells that keeps up that ratio by itself
    bounds it from below. A shift is above the radius exactly if solving with it keeps x positive.
    """
    x, lower, trusting = np.full(len(matrix), 1 / len(matrix)), 0.0, True
    plain, matrix = min(200, len(x) // 2), _thinned(matrix)
    for step in range(plain + 150):
        image = matrix @ x
        mean, seen = image.sum(), x > 1e-200
        if mean == 0:
            return 0.0, x
        ratios = image[seen] / x[seen]
        upper, lower = ratios.max(), max(lower, ratios.min())
        settled = upper <= mean * (1 + 1e-12)
        if settled:
            leading = np.where(seen & (image >= x * upper * (1 - 1e-12)), x, 0)
            if lower >= upper * (1 - 2e-11) or (matrix @ leading >= leading * upper * (1 - 2e-12)).all():
                return float(mean), image / mean
        if step >= plain:
            shift = upper * (1 + 1e-14)
            floor = max(lower, mean if trusting else upper * 1e-12)
            if step % 2 and (settled or upper > floor * 1.001):
                shift = np.sqrt(upper * floor) if upper > floor * 1.001 else upper * (1 - 1e-11)
            try:
                image = _solve(matrix, shift, x)
            except (np.linalg.LinAlgError, RuntimeError):
                return None
            if shift < upper and not image.min() >= 0:
                lower = shift
                continue
            trusting &= shift > upper or not settled
        if not np.isfinite(image).all():
            return None
        x = np.abs(image) / np.abs(image).sum()
    return None


def moduli(matrix: np.ndarray) -> np.ndarray:
    """The largest few moduli of the eigenvalues of any matrix, in falling order."""
    if len(matrix) > 1200:
        from scipy.sparse.linalg import ArpackError, aslinearoperator, eigs

        operator = aslinearoperator(_thinned(matrix))
        for power in (1, 48):  # a power pulls apart the crowded eigenvalues of a slow life cycle
            with suppress(ArpackError):
                options = {
                    "v0": np.ones(len(matrix)),
                    "ncv": 30,
                    "maxiter": 6,
                    "tol": 1e-12,
                    "return_eigenvectors": False,
                }
                return np.sort(np.abs(eigs(operator**power, 3, **options)))[::-1] ** (1 / power)
    return np.sort(np.abs(np.linalg.eigvals(matrix)))[::-1]


def radius(matrix: np.ndarray) -> float:
    return perron(matrix)[0] if matrix.min() >= 0 else float(moduli(matrix)[0])


def below(a: float, b: float) -> bool:
    """a < b by more than the error of computing them."""
    return bool(a < b and (np.isinf(b) or b - a > TIE * abs(b)))


def reached(edges: np.ndarray, sources: Any) -> np.ndarray:
    """The sources and all that they lead to, where edges[i, j] leads from j to i."""
    visited, new = sources.copy(), sources
    while new.any():
        new = edges[:, new].any(axis=1) & ~visited
        visited |= new
    return visited
