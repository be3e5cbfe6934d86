"""The demand that a function which is known before the run be summed as its cells sum it. See `demands`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ipmfast.discrete.bands import Groups, may_exceed
from ipmfast.discrete.entries import ENTRIES_AT_ONCE, block
from ipmfast.discrete.mesh import Axis, Mesh, Piece, evenly_picked, grid_of, unweighted
from ipmfast.discrete.reduction.breaks import first_break
from ipmfast.discrete.reduction.costs import SETTING_UP, Budget, seconds_to_evaluate
from ipmfast.discrete.reduction.demands import (
    GENTLE_PROBES,
    OVERLAPPING,
    REFERENCE_NODES,
    Trial,
    partner_points,
    thinned,
)
from ipmfast.discrete.reduction.sides import OPPOSITE, Side
from ipmfast.discrete.terms import SIZES
from ipmfast.language.functions import POINTS_AT_ONCE, Values, evaluate, evaluate_along
from ipmfast.language.graph import ONE, ZERO, Expr, factors, node, product
from ipmfast.language.points import coordinate_read_by, keys_in

FAR_TAIL = 1e-25  # of a function's largest sum. Further out in a bell, the rounding of its exponent begins to show
# What arrives in the tail of a distribution is too little to matter to what leaves, and so is spared the narrow probes.
# It may still be all that some series counts, so its plain sum must be right.
TAIL = 1e-4
TAIL_TOLERANCE = 1e-10
UNDERFLOW = 1e-280
CANCELLATION = 1e-3  # of the terms of a difference, against which its rounding is within the tolerance
MANY_PARTNERS = 256  # from which it pays to find those that reach a piece
SHARPEST_BELL = 4.0  # standard deviations in a cell, past which a bell can fall between cells and nodes alike


def _slack(expr: Expr) -> Expr:
    """How much to add to a function's size, so that the digits lost in a difference do not count as roughness."""
    slack: dict[Expr, Expr] = {}
    for part in expr.order:
        inner = [slack[arg] for arg in part.args]
        sizes = [node("abs", arg) for arg in part.args]
        if part.names.isdisjoint(SIZES):
            slack[part] = ZERO
        elif part.op in ("+", "-"):
            slack[part] = (sizes[0] + sizes[1]) * CANCELLATION + inner[0] + inner[1]
        elif part.op == "*" and inner != [ZERO, ZERO]:
            slack[part] = inner[0] * sizes[1] + inner[1] * sizes[0]
        elif part.op == "where":
            slack[part] = node("where", part.args[0], inner[1], inner[2])
        elif part.op in ("min", "max", "abs"):
            slack[part] = inner[0] + inner[-1]
        else:
            slack[part] = ZERO
    return slack[expr]


class _Sums(NamedTuple):
    """[function, probe]"""

    values: np.ndarray
    sizes: np.ndarray  # of the functions' magnitudes

    def plus(self, other: _Sums) -> _Sums:
        return _Sums(self.values + other.values, self.sizes + other.sizes)


class KnownFunction:
    """A function of this line's value, which may also depend on that of one partner line, across the flow.

    Those that arrive from each partner are tried one by one, and those that leave for all the partners together.
    """

    def __init__(self, expr: Expr, size: str, partner: int | None, values: Values, only_from: Expr = ONE) -> None:
        """Without a partner, it depends on `size` alone. Nobody comes from sizes at which `only_from` is 0."""
        self.expr = expr
        self.size = size
        self.partner = partner
        self.values = values
        self._only_from = only_from
        own_factors = [factor for factor in factors(expr) if factor.names & SIZES == {size}]
        self._own = product(own_factors)
        self._rest = product(factor for factor in factors(expr) if factor not in own_factors)
        self._slack = _slack(self._own)
        self._calls_python = any(part.op == "call" for part in self._own.order)
        self._largest = 0.0  # of its sums over any piece so far
        self._looks: dict[tuple[Axis, ...], np.ndarray] = {}  # by the partners' axes

    @property
    def partners(self) -> tuple[int, ...]:
        return () if self.partner is None else (self.partner,)

    def _partner_points(self, sizes: Axis, mesh: Mesh, every: int = 1) -> Axis | None:
        """The partner's nodes at which the function may matter for some of these sizes; some of each piece's."""
        if self.partner is None:
            return None
        axis = thinned(mesh, self.partner, every)
        if self._only_from is not ONE:
            axis = axis.part(evaluate_along(self._only_from, self.values, "x", axis.nodes) != 0)
        if len(mesh.axes[self.partner]) < MANY_PARTNERS or not len(axis):
            return axis
        own = Groups(sizes, len(sizes))
        groups = (own, Groups(axis, 1)) if self.size == "x" else (Groups(axis, 1), own)
        return axis.part(may_exceed(FAR_TAIL**2, self._rest, *groups, self.values).ravel())

    def _sums(self, axis: Axis, probes: np.ndarray, partners: Axis | None, spend: Callable[[float], None]) -> _Sums:
        known: dict[Expr, Any] = {}
        given = {**self.values, self.size: axis.nodes}
        own = evaluate(self._own, given, known) + np.zeros(len(axis))
        magnitude = np.abs(own) + evaluate(self._slack, given, known)
        if self._calls_python:  # which may hide a difference, most often from 1
            magnitude += CANCELLATION * min(1.0, np.abs(own).max())
        spend(seconds_to_evaluate(self._own, 5 * len(axis)))
        if partners is None:
            return _Sums(own[None] @ probes, magnitude[None] @ probes)
        spend(seconds_to_evaluate(self._rest, len(axis) * len(partners)))
        rest = self._block(self._rest, axis, partners)
        magnitudes = self._magnitudes(rest, axis, partners)
        return _Sums(rest @ (probes * own[:, None]), magnitudes @ (probes * magnitude[:, None]))

    def _block(self, expr: Expr, axis: Axis, partners: Axis) -> np.ndarray:
        """[partner, point of the axis], with the partners' weights where they are the targets."""
        if self.size == "x":
            return block(expr, unweighted(axis.nodes), partners, self.values).T
        return block(expr, partners, unweighted(axis.nodes), self.values)

    def _magnitudes(self, rest: np.ndarray, axis: Axis, partners: Axis) -> np.ndarray:
        """Against which the errors of the factors that depend on a partner are measured."""
        return np.abs(rest)

    def _pooled(self, sums: np.ndarray, partners: Axis | None) -> np.ndarray:
        """Of what leaves: the sums for all the partners together."""
        return sums.sum(axis=0)

    def _note(self, sizes: np.ndarray) -> None:
        self._largest = sizes.max(where=np.isfinite(sizes), initial=max(self._largest, UNDERFLOW))

    def _wholes(self, cells: Axis, partners: Axis | None, mesh: Mesh, budget: Budget) -> np.ndarray:
        """Each partner's sum over the whole axis, from a coarse look; or 0 where that could not be trusted."""
        if self._largest and not self._can_look_at_wholes(mesh):
            return np.zeros((1, 1))
        axes = tuple(mesh.axes[line] for line in self.partners)
        if axes not in self._looks:
            sample = evenly_picked(cells, REFERENCE_NODES)
            self._looks[axes] = self._sums(sample, sample.weights[:, None], partners, budget.spend).sizes
            self._note(self._looks[axes])
        return self._looks[axes]

    def _can_look_at_wholes(self, mesh: Mesh) -> bool:
        """A coarse look would miss the narrow bells of many partners."""
        return all(mesh.counts[line] < MANY_PARTNERS for line in self.partners)

    def _agree(self, on_nodes: _Sums, exact: _Sums, partners: Axis | None, wholes: np.ndarray, trial: Trial) -> bool:
        tolerance = trial.tolerance
        misses = np.abs(on_nodes.values - exact.values)
        sizes = exact.sizes
        if self.size == "x":
            misses = self._pooled(misses, partners)
            sizes = self._pooled(sizes, partners)
        self._note(sizes)
        sizes = sizes + FAR_TAIL * self._largest
        allowed = tolerance * sizes
        if self.size == "x_next":
            allowed += tolerance * TAIL * wholes
            gentle = slice(-GENTLE_PROBES, None)
            allowed[:, gentle] = np.minimum(allowed[:, gentle], TAIL_TOLERANCE * sizes[:, gentle])
        return bool((misses <= allowed + UNDERFLOW).all())

    def is_met(self, trial: Trial, mesh: Mesh, budget: Budget) -> bool:
        partners = self._partner_points(trial.reference, mesh)
        if partners is not None and not len(partners):
            return True
        wholes = self._wholes(trial.cells, partners, mesh, budget)
        probes_on_nodes, probes_on_reference = trial.probes
        on_nodes = self._sums(trial.nodes, probes_on_nodes, partners, budget.spend)
        exact = self._sums(trial.reference, probes_on_reference, partners, budget.spend)
        return self._agree(on_nodes, exact, partners, wholes, trial)

    def hides_nothing(self, trial: Trial, mesh: Mesh, budget: Budget) -> bool:
        cells = trial.cells.part(slice(trial.piece.start, trial.piece.stop))
        if self._has_needles(cells, mesh):
            return False
        if self._has_seen_all_cells(trial):
            return True
        partners = self._partner_points(cells, mesh, every=OVERLAPPING)
        if partners is not None and not len(partners):
            return True
        length = POINTS_AT_ONCE if partners is None else min(POINTS_AT_ONCE, ENTRIES_AT_ONCE // len(partners) + 1)
        parts = (
            self._sums(part, trial.gentle_probes(part), partners, budget.spend_on_the_mesh)
            for part in cells.parts(length)
        )
        exact = reduce(_Sums.plus, parts)
        on_nodes = self._sums(trial.nodes, trial.gentle_probes(trial.nodes), partners, budget.spend)
        # The trial has judged the tails more finely. Here it is enough that they hide nothing.
        return self._agree(on_nodes, exact, partners, np.full((1, 1), self._largest), trial)

    def _has_seen_all_cells(self, trial: Trial) -> bool:
        """Whether `is_met` has."""
        return len(trial.reference) == trial.piece.cells

    def better_cut(self, cells: Axis, piece: Piece, budget: Budget) -> int | None:
        """At the first knot or jump of a Python function, whose structure cannot be read."""
        cuts = []
        for part in self.expr.order:
            if part.op == "call" and part.names & SIZES == {self.size}:
                budget.spend(math.log2(piece.cells) * SETTING_UP)
                cuts.append(first_break(part, self.size, cells, piece, self.values))
        return min((cut for cut in cuts if cut is not None), default=None)

    def _has_needles(self, cells: Axis, mesh: Mesh) -> bool:
        """Whether sizes here grow by a bell far narrower than a cell, which only the cells themselves can sum."""
        if self.size != "x" or self.partner is None or mesh.full.axes[self.partner].spacing is None:
            return False
        cell = mesh.full.axes[self.partner].weights.mean()
        for part in self._rest.order:
            if part.op == "bell" and "x_next" in part.names and "x_next" not in part.args[2].names:
                inverse_sd = evaluate_along(part.args[2], self.values, "x", cells.nodes)
                present = evaluate_along(self._own, self.values, "x", cells.nodes) != 0
                if (np.abs(inverse_sd[present]) * cell > SHARPEST_BELL).any():
                    return True
        return False


class JointFunction(KnownFunction):
    """Its partners are a grid. What leaves must pass by itself at each value of the source's other coordinates."""

    def __init__(self, side: Side, values: Values) -> None:
        super().__init__(side.expr, side.size, None, values)
        self._grid = side.partners
        self._beside = [each for each in side.partners if each.original.side == side.size]
        self._rest_slack = _slack(self._rest)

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
            parts = cells.parts(ENTRIES_AT_ONCE // len(points) + 1)
            sharpest = max(np.abs(self._block(inverse_sd, some, unweighted(points.nodes))).max() for some in parts)
            if sharpest * mesh.full.axes[lines[at.key]].weights.mean() > SHARPEST_BELL:
                return True
        return False
