"""Operators stored in the tiled format of kernels/tiles.py."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmfast.discrete.assembler import aligned
from ipmfast.discrete.mesh import padded
from ipmfast.discrete.operators import Operator
from ipmfast.kernels import tiles
from ipmfast.kernels.tiles import Tiles
from ipmfast.support.memory import require_memory

TILE_BYTES = 8 * (64 + 2)  # its entries, its column and its peak
FEW_TILES = 2**20  # up to so many, room is made for all without asking which are empty


def panel_count(operator: Operator) -> int:
    return padded(operator.target.size) // 8


def tile_estimate(operator: Operator) -> float:
    """About how many tiles are not all zero, from a dozen rows and with a margin."""
    panels = panel_count(operator)
    in_a_panel = padded(operator.source.size) // 8
    if panels * in_a_panel < FEW_TILES:
        return panels * in_a_panel
    rows = np.linspace(0, operator.target.size - 1, 12).astype(int)
    in_a_row = np.mean([np.count_nonzero(operator.transposed(slice(row, row + 1))) for row in rows])
    return float(panels * min(in_a_panel, 1.3 * in_a_row / 8 + 8))


def tiled(operators: Sequence[Operator]) -> Tiles:
    """Their matrices, one after another."""
    panels = np.zeros(sum(map(panel_count, operators)), dtype=tiles.PANEL)
    stored = _with_room(int(sum(map(tile_estimate, operators))), panels)
    next_panel = 0
    used = 0
    for operator in operators:
        for rows in operator.row_pieces():
            entries = operator.panels(rows)
            most = entries.size // 64
            if used + most > len(stored.peaks):
                stored = _enlarged(stored, used, used + used // 2 + most)
            used = tiles.pack(entries, stored, next_panel, used, np.empty(entries.shape[1]))
            next_panel += len(entries)
    return stored


def _with_room(count: int, panels: np.ndarray) -> Tiles:
    advice = 'use a coarser mesh, or a smooth kernel with the engine "auto".'
    require_memory(TILE_BYTES * count, "the kernel's matrix", advice)
    return Tiles(aligned(64 * count, np.empty), np.zeros(count, dtype=np.int64), np.zeros(count), panels)


def _enlarged(stored: Tiles, used: int, count: int) -> Tiles:
    larger = _with_room(count, stored.panels)
    larger.values[: 64 * used] = stored.values[: 64 * used]
    larger.columns[:used] = stored.columns[:used]
    larger.peaks[:used] = stored.peaks[:used]
    return larger
