"""Linear algebra on very many small matrices, eight at a time. The last axis of each array counts the matrices.

`order` is a tuple as long as the matrices are wide, so that each width is compiled with its loops unrolled.
"""

import math

import numpy as np

from .jit import inlined, kernel
from .simd import (
    FLUSH_SUBNORMALS,
    Pointer,
    Vector,
    advance,
    as_exponent,
    exponent,
    fma,
    if_equal,
    if_less,
    load,
    magnitude,
    pointer,
    set_float_mode,
    splat,
    store,
)
from .vectors import ROUNDER, exp

SQUARINGS = 36  # the norm of the 2^36-th power gives the radius to about 1e-10


def scratch_for(width: int) -> np.ndarray:
    return np.empty(8 * 2 * width * width)


@inlined
def _square(matrix: Pointer, factor: Vector, out: Pointer, n: int) -> Vector:
    """out = factor matrix². Returns its norm."""
    norm = splat(0.0)
    for i in range(n):
        row = splat(0.0)
        for j in range(n):
            entry = load(matrix, i * n * 8) * load(matrix, j * 8)
            for k in range(1, n):
                entry = fma(load(matrix, (i * n + k) * 8), load(matrix, (k * n + j) * 8), entry)
            store(out, (i * n + j) * 8, entry * factor)
            row = row + magnitude(entry * factor) if j else magnitude(entry * factor)  # spares an addition of 0
        norm = norm + row if i else row
    return norm


@kernel
def spectral_radii(order: tuple[int, ...], matrices: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
    """By Gelfand's formula, which needs no pivots or branches, and is indifferent to complex or tied eigenvalues."""
    mode = set_float_mode(FLUSH_SUBNORMALS)
    n = len(order)
    count = len(out)
    zero = splat(0.0)
    first = pointer(scratch)
    second = advance(first, 8 * n * n)
    for at in range(0, count, 8):
        norm = zero
        logarithm = zero  # to base 2, of the scale taken out so far, as a share of the radius
        weight = 1.0  # one over the power that the matrix has been raised to
        for entry in range(n * n):
            store(first, entry * 8, load(pointer(matrices), entry * count + at))
            norm = norm + magnitude(load(first, entry * 8))
        for _ in range(0, SQUARINGS, 2):  # two squarings share one scaling, by a power of two
            power = if_less(exponent(norm), splat(-500.0), splat(-500.0), exponent(norm))
            logarithm = fma(power, splat(weight), logarithm)
            weight /= 4
            _square(first, as_exponent(splat(ROUNDER) - (power + power)), second, n)
            norm = _square(second, splat(1.0), first, n)
        logarithm = fma(exponent(norm), splat(weight), logarithm)
        radius = exp(logarithm * splat(math.log(2))) + (norm - norm)  # NaN if the norm is not finite
        store(pointer(out), at, if_equal(norm, zero, zero, radius))
    set_float_mode(mode)


@kernel
def accumulate(order: tuple[int, ...], matrices: np.ndarray, vectors: np.ndarray, scratch: np.ndarray) -> None:
    """Replace each b by (I - A)^-1 b. For a non-negative A with radius below 1, elimination needs no pivoting."""
    n = len(order)
    count = vectors.shape[1]
    work = pointer(scratch)
    for at in range(0, count, 8):
        x = advance(pointer(vectors), at)
        for entry in range(n * n):
            identity = splat(1.0 if entry % (n + 1) == 0 else 0.0)
            store(work, entry * 8, identity - load(pointer(matrices), entry * count + at))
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
