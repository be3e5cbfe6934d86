"""The matrices that a step's program stores, and the instructions that multiply by them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ipmfast.discrete.assembler import Assembler
from ipmfast.discrete.operators import Operator
from ipmfast.discrete.tiling import TILE_BYTES, panel_count, tiled
from ipmfast.discrete.workspace import Slot
from ipmfast.engine.route import StepRoute
from ipmfast.kernels import instructions as ops
from ipmfast.kernels.instructions import Matrix, Select
from ipmfast.kernels.tiles import Tiles
from ipmfast.language.graph import ONE, name
from ipmfast.support.memory import fits

MOST_STORED = 2**22  # entries up to which a step between two different meshes stores its matrices
KEYS_MARGIN = 4  # times the memory of a matrix for each key, which must be free


class StoredMatrices:
    """Of one program, whose source has `size` points. A matrix may have a version for each of the route's keys."""

    def __init__(self, program: Assembler, route: StepRoute, size: int) -> None:
        self.route = route
        self._program = program
        self._scratch = program.allocate(size // 8 + 1)
        self._operators: list[Operator] = []
        self._panels = 0  # of all those

    @cached_property
    def select(self) -> Select:
        """The instruction that looks for the present values among the route's keys."""
        program = self._program
        names = self.route.key_names
        wanted = program.allocate(8 * len(names))
        for i, key_name in enumerate(names):
            value = program.place(name(key_name), {})
            program.emit(ops.MUL, Slot(wanted.offset + 8 * i), value, program.place(ONE, {}))  # a copy
        keys = program.constant(np.ravel(self.route.keys))
        return Select(ops.SELECT, len(self.route.keys), len(names), keys.offset, wanted.offset, jump=0)

    def has_room_for_keys(self, tiles: float) -> bool:
        """For a version of a matrix with so many tiles, for each key."""
        return fits(KEYS_MARGIN * len(self.route.keys) * TILE_BYTES * tiles)

    def store(self, choices: Sequence[Operator], is_selected: bool = False) -> Matrix:
        """One matrix, or one for each key. Returns all of its instruction but what that is applied to."""
        panels = panel_count(choices[0])
        instruction = Matrix(
            op=ops.MATRIX,
            target=ops.NOWHERE,
            vector=ops.NOWHERE,
            scratch=self._scratch.offset,
            first_panel=self._panels,
            panel_count=panels,
            columns=choices[0].source.size,
            skips_faint=not self.route.direct,
            is_selected=is_selected,
        )
        self._operators += choices
        self._panels += panels * len(choices)
        return instruction

    def add_product(self, matrix: Matrix, x: Slot, out: Slot) -> None:
        """Add a stored matrix times x to `out`."""
        self._program.instructions.append(matrix._replace(vector=x.offset, target=out.offset))

    def tiles(self) -> Tiles:
        """Build them all."""
        return tiled(self._operators)
