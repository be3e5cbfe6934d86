"""Non-negative matrices as 8 x 8 tiles, with all-zero tiles left out: one format for dense and banded kernels.

Each panel of eight rows has four entries in `panels`: where its strong, its faint and its remote tiles start, and
where they end. A tile is stored column by column.
"""

import numpy as np

from .jit import inlined, kernel
from .simd import Pointer, Vector, advance, fma, if_less, least, load, magnitude, pointer, prefetch, splat, store, total
from .vectors import copy, eight_columns

FAINT = 1e-14  # of a panel's largest entry
REMOTE = 1e-45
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
        for rank in range(3):
            panels[panel, rank] = used
            for column in range(0, dense.shape[1], 8):
                size = scratch[column]
                if size > 0 and rank == (0 if size >= FAINT * largest else 1 if size >= REMOTE else 2):
                    copy(advance(source, column * 8), advance(target, used * 64), 64)
                    columns[used], peaks[used] = column, scratch[column]
                    used += 1
        panels[panel, 3] = used
    return used


@inlined
def _add_tile(values: Pointer, columns: Pointer, tile: int, x: Pointer, result: Vector) -> Vector:
    return eight_columns(advance(values, tile * 64), advance(x, columns[tile]), result)


@inlined
def multiply(
    values: Pointer, columns: Pointer, peaks: Pointer, panels: Pointer, first: int, count: int, x: Pointer,
    width: int, out: Pointer, sums: Pointer, skip: bool, backwards: bool,
) -> None:  # fmt: skip
    """out += matrix x, for the `count` panels from `first`.

    With `skip`, a faint tile is passed over when it provably cannot change any of its eight rows beyond rounding,
    so even a row of 1e-200 keeps its relative accuracy. Alternating `backwards` reuses what is still in the cache.
    """
    whole = 0.0
    for column in range(0, width if skip else 0, 8):
        sums[column >> 3] = total(magnitude(load(x, column)))
        whole += sums[column >> 3]
    groups, end = (count + 3) // 4, 1 if skip else 3
    for step in range(groups):
        panel = 4 * (groups - 1 - step if backwards else step)
        at, shared = 4 * (first + panel), 0
        a = b = c = d = splat(0.0)
        if panel + 4 <= count:  # four panels side by side, since one stream cannot use the memory's bandwidth
            p, q, r, s = panels[at], panels[at + 4], panels[at + 8], panels[at + 12]
            shared = min(
                panels[at + end] - p, panels[at + 4 + end] - q, panels[at + 8 + end] - r, panels[at + 12 + end] - s
            )
            for i in range(shared):
                a, b = _add_tile(values, columns, p + i, x, a), _add_tile(values, columns, q + i, x, b)
                c, d = _add_tile(values, columns, r + i, x, c), _add_tile(values, columns, s + i, x, d)
        for k in range(min(4, count - panel)):
            result, own = a if k == 0 else b if k == 1 else c if k == 2 else d, at + 4 * k
            for tile in range(panels[own] + shared, panels[own + end]):
                result = _add_tile(values, columns, tile, x, result)
            bar = NEGLIGIBLE * least(result)
            for tile in range(panels[own + end], panels[own + (2 if REMOTE * whole <= bar else 3)]):
                if peaks[tile] * sums[columns[tile] >> 3] > bar:
                    result = _add_tile(values, columns, tile, x, result)
            store(out, (panel + k) * 8, load(out, (panel + k) * 8) + result)


@kernel
def multiply_many(matrix: np.ndarray, vectors: np.ndarray, floor: float, out: np.ndarray) -> None:
    """out[k] = max(vectors[k] @ matrix, floor), the matrix given as panels[panel, column, 8].

    Unlike BLAS, it gives each row of `out` the same bits whatever the other rows are.
    """
    width, last = min(matrix.shape[1], vectors.shape[1]), len(vectors) - 1
    zero, low = splat(0.0), splat(floor)
    for group in range(0, len(vectors), 16):
        for panel in range(len(matrix)):
            entries = pointer(matrix[panel])
            for k in range(group, min(group + 16, last + 1), 4):
                rows = k, min(k + 1, last), min(k + 2, last), min(k + 3, last)
                p, q = pointer(vectors[rows[0]]), pointer(vectors[rows[1]])
                r, s = pointer(vectors[rows[2]]), pointer(vectors[rows[3]])
                a = b = c = d = zero
                for j in range(width):
                    column = load(entries, j * 8)
                    a, b = fma(column, splat(p[j]), a), fma(column, splat(q[j]), b)
                    c, d = fma(column, splat(r[j]), c), fma(column, splat(s[j]), d)
                for row, found in ((rows[0], a), (rows[1], b), (rows[2], c), (rows[3], d)):
                    prefetch(pointer(out[row]), panel * 8 + 16)
                    store(pointer(out[row]), panel * 8, if_less(found, low, low, found))
