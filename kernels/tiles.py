"""Non-negative matrices as 8 x 8 tiles, with all-zero tiles left out: one format for dense and banded kernels.

Each panel of eight rows has three entries in `panels`: where its tiles start, where its faint tiles start, and
where they end. A tile is stored column by column.
"""

import numpy as np

from .jit import inlined, kernel
from .simd import Pointer, Vector, advance, fma, if_less, least, load, magnitude, pointer, splat, store, total
from .vectors import copy

FAINT = 1e-14  # of a panel's largest entry
NEGLIGIBLE = 1e-16  # of a row's result


@kernel
def pack(
    dense: np.ndarray, used: int, values: np.ndarray, columns: np.ndarray, peaks: np.ndarray, panels: np.ndarray,
    scratch: np.ndarray,
) -> int:  # fmt: skip
    """Append the tiles of dense[panel, column, 8] after the first `used`. Returns the new count."""
    target = pointer(values)
    for panel in range(len(dense)):
        source, largest = pointer(dense[panel]), 0.0
        for column in range(0, dense.shape[1], 8):
            peak = splat(0.0)
            for j in range(column, column + 8):
                entry = magnitude(load(source, j * 8))
                peak = if_less(peak, entry, entry, peak)
            scratch[column] = -least(splat(0.0) - peak)
            largest = max(largest, scratch[column])
        for faint in range(2):
            panels[panel, faint] = used
            for column in range(0, dense.shape[1], 8):
                if scratch[column] > 0 and (scratch[column] < FAINT * largest) == faint:
                    copy(advance(source, column * 8), advance(target, used * 64), 64)
                    columns[used], peaks[used] = column, scratch[column]
                    used += 1
        panels[panel, 2] = used
    return used


@inlined
def _add_tile(tile: Pointer, x: Pointer, result: Vector) -> Vector:
    even, odd = load(tile, 0) * splat(x[0]), load(tile, 8) * splat(x[1])
    for j in range(2, 8, 2):
        even = fma(load(tile, j * 8), splat(x[j]), even)
        odd = fma(load(tile, j * 8 + 8), splat(x[j + 1]), odd)
    return result + (even + odd)


@inlined
def multiply(
    values: Pointer, columns: Pointer, peaks: Pointer, panels: Pointer, first: int, count: int, x: Pointer,
    width: int, out: Pointer, sums: Pointer, skip: bool, backwards: bool,
) -> None:  # fmt: skip
    """out += matrix x, for the `count` panels from `first`.

    With `skip`, a faint tile is passed over when it provably cannot change any of its eight rows beyond rounding,
    so even a row of 1e-200 keeps its relative accuracy. Alternating `backwards` reuses what is still in the cache.
    """
    if skip:
        for column in range(0, width, 8):
            sums[column >> 3] = total(magnitude(load(x, column)))
    for step in range(count):
        panel = count - 1 - step if backwards else step
        at = 3 * (first + panel)
        result = splat(0.0)
        for tile in range(panels[at], panels[at + 1] if skip else panels[at + 2]):
            result = _add_tile(advance(values, tile * 64), advance(x, columns[tile]), result)
        if skip:
            bar = NEGLIGIBLE * least(result)
            for tile in range(panels[at + 1], panels[at + 2]):
                if peaks[tile] * sums[columns[tile] >> 3] > bar:
                    result = _add_tile(advance(values, tile * 64), advance(x, columns[tile]), result)
        store(out, panel * 8, load(out, panel * 8) + result)


@kernel
def multiply_many(matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """out[k] = max(vectors[k] @ matrix, 0), the matrix given as panels[panel, column, 8].

    Unlike BLAS, it gives each row of `out` the same bits whatever the other rows are.
    """
    width, last = matrix.shape[1], len(vectors) - 1
    zero = splat(0.0)
    for group in range(0, len(vectors), 32):
        for panel in range(len(matrix)):
            entries = pointer(matrix[panel])
            for k in range(group, min(group + 32, last + 1), 4):
                rows = k, min(k + 1, last), min(k + 2, last), min(k + 3, last)
                p, q = pointer(vectors[rows[0]]), pointer(vectors[rows[1]])
                r, s = pointer(vectors[rows[2]]), pointer(vectors[rows[3]])
                a = b = c = d = zero
                for j in range(width):
                    column = load(entries, j * 8)
                    a, b = fma(column, splat(p[j]), a), fma(column, splat(q[j]), b)
                    c, d = fma(column, splat(r[j]), c), fma(column, splat(s[j]), d)
                store(pointer(out[rows[0]]), panel * 8, if_less(a, zero, zero, a))
                store(pointer(out[rows[1]]), panel * 8, if_less(b, zero, zero, b))
                store(pointer(out[rows[2]]), panel * 8, if_less(c, zero, zero, c))
                store(pointer(out[rows[3]]), panel * 8, if_less(d, zero, zero, d))
