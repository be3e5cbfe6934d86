"""Linear algebra on very many small matrices, eight at a time. The last axis of each array counts the matrices.

`order` is a tuple as long as the matrices are wide, so that each width is compiled with its loops unrolled.
"""

import numpy as np

from .jit import inlined, kernel
from .simd import (
    FLUSH_SUBNORMALS,
    Pointer,
    Vector,
    advance,
    fma,
    if_equal,
    load,
    magnitude,
    pointer,
    root,
    set_float_mode,
    splat,
    store,
)

SQUARINGS = 40  # the norm of the 2^40-th power gives the radius to about 1e-11


def scratch_for(width: int) -> np.ndarray:
    return np.empty(8 * (2 * width * width + SQUARINGS + 1))


@inlined
def _square(matrix: Pointer, factor: Vector, out: Pointer, n: int) -> Vector:
    """out = (factor matrix)². Returns its norm."""
    norm = splat(0.0)
    for i in range(n):
        for j in range(n):
            entry = load(matrix, i * n * 8) * load(matrix, j * 8)
            for k in range(1, n):
                entry = fma(load(matrix, (i * n + k) * 8), load(matrix, (k * n + j) * 8), entry)
            entry = entry * (factor * factor)
            store(out, (i * n + j) * 8, entry)
            norm = norm + magnitude(entry)
    return norm


@kernel
def spectral_radii(order: tuple[int, ...], matrices: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
    """By Gelfand's formula, which needs no pivots or branches, and is indifferent to complex or tied eigenvalues."""
    mode = set_float_mode(FLUSH_SUBNORMALS)
    n, count, zero, one = len(order), len(out), splat(0.0), splat(1.0)
    first = pointer(scratch)
    second, norms = advance(first, 8 * n * n), advance(first, 16 * n * n)
    for at in range(0, count, 8):
        norm = zero
        for entry in range(n * n):
            store(first, entry * 8, load(pointer(matrices), entry * count + at))
            norm = norm + magnitude(load(first, entry * 8))
        for k in range(0, SQUARINGS, 2):
            store(norms, k * 8, norm)
            # Two squarings cannot overflow from norm 1, so they share one scaling.
            _square(first, if_equal(norm, zero, zero, one / norm), second, n)
            norm = _square(second, one, first, n)
        for k in range(SQUARINGS - 2, -1, -2):
            norm = load(norms, k * 8) * root(root(norm))
        store(pointer(out), at, norm)
    set_float_mode(mode)


@kernel
def accumulate(order: tuple[int, ...], matrices: np.ndarray, vectors: np.ndarray, scratch: np.ndarray) -> None:
    """Replace each b by (I - A)^-1 b. For a non-negative A with radius below 1, elimination needs no pivoting."""
    n, count, work = len(order), vectors.shape[1], pointer(scratch)
    for at in range(0, count, 8):
        x = advance(pointer(vectors), at)
        for entry in range(n * n):
            store(work, entry * 8, splat(0.0 if entry % (n + 1) else 1.0) - load(pointer(matrices), entry * count + at))
        for k in range(n):
            for i in range(k + 1, n):
                share = load(work, (i * n + k) * 8) / load(work, (k * n + k) * 8)
                for j in range(k + 1, n):
                    store(work, (i * n + j) * 8, load(work, (i * n + j) * 8) - share * load(work, (k * n + j) * 8))
                store(x, i * count, load(x, i * count) - share * load(x, k * count))
        for k in range(n - 1, -1, -1):
            value = load(x, k * count)
            for j in range(k + 1, n):
                value = value - load(work, (k * n + j) * 8) * load(x, j * count)
            store(x, k * count, value / load(work, (k * n + k) * 8))
