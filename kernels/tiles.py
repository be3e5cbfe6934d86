"""Non-negative matrices as 8 x 8 tiles, with all-zero tiles left out: one format for dense and banded kernels.

A *panel* is eight consecutive rows of a matrix, and a *tile* is eight consecutive columns of a panel, stored column by
column. A panel's tiles are stored together, in three ranks: first the strong, then the faint, then the remote.
"""

from typing import NamedTuple

import numpy as np

from .instructions import Matrix
from .jit import inlined, kernel
from .simd import (
    Pointer,
    Record,
    Vector,
    advance,
    fma,
    if_less,
    least,
    load,
    magnitude,
    pointer,
    prefetch,
    splat,
    store,
    total,
)
from .vectors import copy, eight_columns

FAINT = 1e-14  # a tile is faint if its largest entry is below this share of its panel's
REMOTE = 1e-45  # and remote if that entry is below this
NEGLIGIBLE = 1e-16  # a share of a row's result that rounding would lose anyway

# The numbers of a panel's first strong, first faint and first remote tile, and of the tile after its last
PANEL = np.dtype([("strong", np.int64), ("faint", np.int64), ("remote", np.int64), ("end", np.int64)])


class Tiles(NamedTuple):
    """Any number of matrices, one after another."""

    values: np.ndarray  # 64 for each tile
    columns: np.ndarray  # each tile's first column
    peaks: np.ndarray  # each tile's largest entry
    panels: np.ndarray  # of PANEL records


@inlined
def _peak(tile: Pointer) -> float:
    peak = splat(0.0)
    for at in range(0, 64, 8):
        entries = magnitude(load(tile, at))
        peak = if_less(peak, entries, entries, peak)
    return -least(splat(0.0) - peak)


@inlined
def _append(dense: np.ndarray, peaks: np.ndarray, low: float, high: float, stored: Tiles, used: int) -> int:
    """Store those tiles of one panel, dense[column, 8], whose peak is from `low` up to `high`, and not 0."""
    for column in range(0, len(dense), 8):
        if peaks[column] > 0 and low <= peaks[column] < high:
            copy(advance(pointer(dense), 8 * column), advance(pointer(stored.values), 64 * used), 64)
            stored.columns[used] = column
            stored.peaks[used] = peaks[column]
            used += 1
    return used


@kernel
def pack(dense: np.ndarray, stored: Tiles, first_panel: int, used: int, peaks: np.ndarray) -> int:
    """Store dense[panel, column, 8] after the first `used` tiles, and return the new count.

    `peaks` is scratch memory, with a place for each column.
    """
    for index in range(len(dense)):
        largest = 0.0
        for column in range(0, dense.shape[1], 8):
            peaks[column] = _peak(advance(pointer(dense[index]), 8 * column))
            largest = max(largest, peaks[column])
        faint = FAINT * largest
        panel = stored.panels[first_panel + index]
        panel.strong = used
        panel.faint = _append(dense[index], peaks, faint, np.inf, stored, panel.strong)
        panel.remote = _append(dense[index], peaks, REMOTE, faint, stored, panel.faint)
        panel.end = _append(dense[index], peaks, 0.0, min(REMOTE, faint), stored, panel.remote)
        used = panel.end
    return used


@inlined
def _add_tile(stored: Tiles, tile: int, x: Pointer, result: Vector) -> Vector:
    first_column = pointer(stored.columns)[tile]
    return eight_columns(advance(pointer(stored.values), 64 * tile), advance(x, first_column), result)


@inlined
def _needed(panel: Record, skips_faint: int) -> int:
    """How many of a panel's tiles are multiplied without question."""
    return (panel.faint if skips_faint else panel.end) - panel.strong


@inlined
def multiply(stored: Tiles, first_panel: int, matrix: Matrix, memory: Pointer, backwards: bool) -> None:
    """Do a MATRIX instruction, with the matrix that starts at `first_panel`.

    A faint tile is passed over only when it provably cannot change any of its eight rows beyond rounding, so even a
    row of 1e-200 keeps its relative accuracy. Going `backwards` every other time reuses what is still in the cache.
    """
    x = advance(memory, matrix.vector)
    x_sums = advance(memory, matrix.scratch)  # of each eight elements
    x_total = 0.0
    if matrix.skips_faint:
        for column in range(0, matrix.columns, 8):
            x_sums[column >> 3] = total(magnitude(load(x, column)))
            x_total += x_sums[column >> 3]

    # Four panels go side by side, since one stream cannot use the memory's bandwidth.
    groups = (matrix.panel_count + 3) // 4
    for turn in range(groups):
        first = 4 * (groups - 1 - turn if backwards else turn)
        count = min(4, matrix.panel_count - first)
        panels = stored.panels[first_panel + first :]
        sum0 = sum1 = sum2 = sum3 = splat(0.0)
        together = 0
        if count == 4:
            together = _needed(panels[0], matrix.skips_faint)
            for k in range(1, 4):
                together = min(together, _needed(panels[k], matrix.skips_faint))
            for i in range(together):
                sum0 = _add_tile(stored, panels[0].strong + i, x, sum0)
                sum1 = _add_tile(stored, panels[1].strong + i, x, sum1)
                sum2 = _add_tile(stored, panels[2].strong + i, x, sum2)
                sum3 = _add_tile(stored, panels[3].strong + i, x, sum3)

        for k in range(count):  # each panel then finishes by itself
            panel = panels[k]
            result = sum0
            sum0, sum1, sum2 = sum1, sum2, sum3
            first_in_doubt = panel.strong + _needed(panel, matrix.skips_faint)
            for tile in range(panel.strong + together, first_in_doubt):
                result = _add_tile(stored, tile, x, result)
            negligible = NEGLIGIBLE * least(result)
            end = panel.remote if REMOTE * x_total <= negligible else panel.end
            for tile in range(first_in_doubt, end):
                if pointer(stored.peaks)[tile] * x_sums[pointer(stored.columns)[tile] >> 3] > negligible:
                    result = _add_tile(stored, tile, x, result)
            place = matrix.target + 8 * (first + k)
            store(memory, place, load(memory, place) + result)


@inlined
def _store_above(target: Pointer, at: int, values: Vector, floor: Vector) -> None:
    prefetch(target, at + 16)
    store(target, at, if_less(values, floor, floor, values))


@kernel
def multiply_many(matrix: np.ndarray, vectors: np.ndarray, floor: float, out: np.ndarray) -> None:
    """out[k] = max(matrix @ vectors[k], floor), for a dense matrix[panel, column, 8].

    Unlike BLAS, it gives each row of `out` the same bits whatever the other rows are.
    """
    width = min(matrix.shape[1], vectors.shape[1])
    last = len(vectors) - 1
    for group in range(0, len(vectors), 16):  # of vectors, which stay in the cache while the matrix goes by
        for panel in range(len(matrix)):
            entries = pointer(matrix[panel])
            for k0 in range(group, min(group + 16, last + 1), 4):
                # Four vectors share each load of the matrix. The last stands in for any that are lacking.
                k1, k2, k3 = min(k0 + 1, last), min(k0 + 2, last), min(k0 + 3, last)
                sum0 = sum1 = sum2 = sum3 = splat(0.0)
                for j in range(width):
                    column = load(entries, 8 * j)
                    sum0 = fma(column, splat(pointer(vectors[k0])[j]), sum0)
                    sum1 = fma(column, splat(pointer(vectors[k1])[j]), sum1)
                    sum2 = fma(column, splat(pointer(vectors[k2])[j]), sum2)
                    sum3 = fma(column, splat(pointer(vectors[k3])[j]), sum3)
                for k, result in ((k0, sum0), (k1, sum1), (k2, sum2), (k3, sum3)):
                    _store_above(pointer(out[k]), 8 * panel, result, splat(floor))
