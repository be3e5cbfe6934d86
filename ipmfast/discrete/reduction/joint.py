"""The trial of a known function along one line of a grid, where it depends on the grid's other lines too."""

from __future__ import annotations

import math

import numpy as np

from ipmfast.discrete.entries import PIECE
from ipmfast.discrete.mesh import Axis, Mesh, grid_of
from ipmfast.discrete.reduction.demands import SHARPEST_BELL, KnownFunction, Trial, partner_points, slack_of, thinned
from ipmfast.discrete.reduction.sides import OPPOSITE, Side
from ipmfast.language.functions import Values
from ipmfast.language.graph import ZERO
from ipmfast.language.points import coordinate_read_by, keys_in


class JointFunction(KnownFunction):
    """Its partners are a grid. What leaves must pass by itself at each value of the source's other coordinates."""

    def __init__(self, side: Side, values: Values) -> None:
        super().__init__(side.expr, side.size, None, values)
        self._grid = side.partners
        self._beside = [each for each in side.partners if each.original.side == side.size]
        self._rest_slack = slack_of(self._rest)

    @property
    def partners(self) -> tuple[int, ...]:
        return tuple(each.line for each in self._grid)

    def _partner_points(self, sizes: Axis, mesh: Mesh, every: int = 1) -> Axis:
        """The last trial, with `every` above 1, passes over all the cells of the function's own grid."""
        if every == 1:
            return partner_points(self._grid, mesh)
        lines = {each.key: thinned(mesh, each.line, every) for each in self._grid}
        return grid_of(lines | {each.key: mesh.full.axes[each.line] for each in self._beside})

    def _magnitudes(self, rest: np.ndarray, axis: Axis, partners: Axis) -> np.ndarray:
        if self._rest_slack is ZERO:
            return np.abs(rest)
        return np.abs(rest) + self._block(self._rest_slack, axis, partners)

    def _pooled(self, sums: np.ndarray, partners: Axis | None) -> np.ndarray:
        assert partners is not None
        apart = math.prod(len(partners.lines[each.key]) for each in self._beside)
        return sums.reshape(apart, -1, sums.shape[-1]).sum(axis=1)

    def _has_seen_all_cells(self, trial: Trial) -> bool:
        return not self._beside and super()._has_seen_all_cells(trial)

    def _has_needles(self, cells: Axis, mesh: Mesh) -> bool:
        if self.size != "x":
            return False
        lines = {each.key: each.line for each in self._grid}
        for part in self._rest.order:
            at = coordinate_read_by(part.args[0]) if part.op == "bell" else None
            if at is None or at.key not in lines:
                continue
            inverse_sd = part.args[2]
            used = keys_in(inverse_sd, OPPOSITE[self.size])
            points = partner_points(tuple(each for each in self._grid if each.key in used), mesh)
            unweighted = Axis(points.nodes, np.ones(len(points)))
            parts = cells.parts(PIECE // len(points) + 1)
            sharpest = max(np.abs(self._block(inverse_sd, some, unweighted)).max() for some in parts)
            if sharpest * mesh.full.axes[lines[at.key]].weights.mean() > SHARPEST_BELL:
                return True
        return False
