"""Operators stored in the tiled format of kernels/tiles.py."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmfast.discrete.mesh import padded
from ipmfast.discrete.operators import Operator, Strip
from ipmfast.discrete.workspace import aligned
from ipmfast.kernels import tiles
from ipmfast.kernels.tiles import Tiles
from ipmfast.support.memory import require_memory

TILE_BYTES = 8 * (64 + 2)  # its entries, its column and its peak


def panel_count(operator: Operator) -> int:
    return padded(operator.target.size) // 8


def _most_tiles(strip: Strip) -> int:
    return padded(strip.rows.stop - strip.rows.start) * padded(strip.columns.stop - strip.columns.start) // 64


def tile_estimate(operator: Operator) -> int:
    """At least as many as the tiles that are not all zero."""
    return sum(map(_most_tiles, operator.strips()))


def tiled(operators: Sequence[Operator]) -> Tiles:
    """Their matrices, one after another. Room is asked for all the strips, but that of an empty tile is never used."""
    strips = [operator.strips() for operator in operators]
    room = sum(_most_tiles(strip) for own in strips for strip in own)
    require_memory(TILE_BYTES * room, "the kernel's matrix", "use a coarser mesh.")
    stored = Tiles(
        values=aligned(64 * room, np.empty),
        columns=np.zeros(room, dtype=np.int64),
        peaks=np.zeros(room),
        panels=np.zeros(sum(map(panel_count, operators)), dtype=tiles.PANEL),
    )
    first_panel = 0
    used = 0
    for operator, own in zip(operators, strips, strict=True):
        for rows, columns in own:
            entries = operator.panels(rows, columns)
            first_tile = used
            used = tiles.pack(entries, stored, first_panel + rows.start // 8, used, np.empty(entries.shape[1]))
            stored.columns[first_tile:used] += columns.start
        first_panel += panel_count(operator)
    return stored
