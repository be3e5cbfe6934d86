"""The set-up of the block routes: an input's fate under a fixed matrix, and a small basis that reproduces it.

Matrices come as panels[panel, column, 8], and all lengths are multiples of eight.
"""

import math

import numpy as np

from . import vectors
from .jit import inlined, kernel
from .simd import FLUSH_SUBNORMALS, Pointer, pointer, set_float_mode, splat, store

EXHAUSTED = 1e-20  # a new direction that keeps less than this of its length is rounding, so the basis is complete


@inlined
def _times(matrix: np.ndarray, x: Pointer, out: Pointer) -> None:
    for panel in range(len(matrix)):
        store(out, panel * 8, vectors.combine(pointer(matrix[panel]), x, 0, matrix.shape[1], splat(0.0)))


@kernel
def follow(matrix: np.ndarray, states: np.ndarray, growth: np.ndarray, first: int, stop: int) -> None:
    """states[k] = matrix states[k - 1] / growth[k], with growth[k] a power of two that keeps the norm near 1."""
    mode = set_float_mode(FLUSH_SUBNORMALS)
    for k in range(first, stop):
        state = pointer(states[k])
        _times(matrix, pointer(states[k - 1]), state)
        growth[k] = math.ldexp(1.0, math.frexp(vectors.l1_norm(state, states.shape[1]))[1])
        vectors.scale(state, 1 / growth[k], states.shape[1])
    set_float_mode(mode)


@kernel
def arnoldi(matrix: np.ndarray, basis: np.ndarray, small: np.ndarray) -> None:
    """Grow an orthonormal basis from the unit vector basis[0], and the matrix `small` that acts on its coordinates.

    Cells that the vector never reaches stay exactly zero in all of the basis.
    """
    mode = set_float_mode(FLUSH_SUBNORMALS)
    length = basis.shape[1]
    for j in range(len(basis) - 1):
        new = pointer(basis[j + 1])
        _times(matrix, pointer(basis[j]), new)
        before = math.sqrt(vectors.dot(new, new, length))
        for _ in range(2):  # the second pass takes out what rounding left in the first
            for i in range(j + 1):
                overlap = vectors.dot(pointer(basis[i]), new, length)
                vectors.add_scaled(pointer(basis[i]), -overlap, new, length)
                small[i, j] += overlap
        norm = math.sqrt(vectors.dot(new, new, length))
        if norm <= EXHAUSTED * before:
            vectors.fill(new, 0.0, length)
            break
        small[j + 1, j] = norm
        vectors.scale(new, 1 / norm, length)
    set_float_mode(mode)
