"""Correlated draws from a covariance matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmfast.errors import InputError

# Both are shares of the product of two sds. A matrix that was computed misses by rounding; a mistyped one by far more.
ASYMMETRY = 1e-9
ROUNDING = 1e-12  # in the variance that a component does not share with earlier ones


def correlated(covariance: np.ndarray, noises: Sequence[np.ndarray]) -> np.ndarray:
    """values[component, replicate, row], from independent noises and covariance[replicate or 0, row or 0, :, :]."""
    factor = lower_factor(covariance)
    values = np.zeros((len(noises), *np.broadcast_shapes(factor.shape[:2], noises[0].shape)))
    for column, noise in enumerate(noises):  # and not by a product of matrices, whose bits may depend on their shapes
        values[column:] += np.moveaxis(factor[..., column:, column], -1, 0) * noise
    return values


def lower_factor(covariance: np.ndarray) -> np.ndarray:
    """The Cholesky factor of each matrix in covariance[..., :, :]. Unlike NumPy's, it takes a singular one."""
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    if not np.isfinite(covariance).all() or (variances < 0).any():
        raise InputError("a covariance matrix must be finite, with variances of 0 or more on its diagonal.")
    sds = np.sqrt(variances)
    scale = sds[..., :, None] * sds[..., None, :]
    _require_symmetric(covariance, scale)

    left = np.array(covariance)  # what the columns so far have not explained
    factor = np.zeros(covariance.shape)
    for column in range(covariance.shape[-1]):
        own = left[..., column, column, None]
        is_new = own > ROUNDING * variances[..., column, None]
        own_sd = np.sqrt(np.where(is_new, own, 1))
        factor[..., column:, column] = np.where(is_new, left[..., column:, column] / own_sd, 0)
        left -= factor[..., :, None, column] * factor[..., None, :, column]
    # A variance within rounding of 0 can go with a covariance as large as its square root.
    is_unexplained = np.abs(left) > np.sqrt(ROUNDING) * scale
    if is_unexplained.any():
        matrix = covariance[tuple(np.argwhere(is_unexplained)[0, :-2])]
        raise InputError(
            "the covariance matrix is not positive semi-definite: its least eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}, so no draws can have these covariances. If it was rounded, give "
            "more digits."
        )
    return factor


def _require_symmetric(covariance: np.ndarray, scale: np.ndarray) -> None:
    differs = np.abs(covariance - np.swapaxes(covariance, -1, -2)) > ASYMMETRY * scale
    if differs.any():
        *place, row, column = np.argwhere(differs)[0]
        matrix = covariance[tuple(place)]
        raise InputError(
            f"the covariance matrix is not symmetric: entry [{row}, {column}] is {matrix[row, column]:.10g}, and "
            f"[{column}, {row}] is {matrix[column, row]:.10g}."
        )
