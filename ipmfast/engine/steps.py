"""The engine that takes one step at a time: on the full mesh, or on Gauss nodes.

On nodes, each step vouches for itself (see `vouching`). If it cannot, the replicate moves up a level, by taking its
last step again onto finer nodes, and tries once more. After a while it goes back to level 0 in the same way. All that
depends on the replicate's own history alone, so it is the same however the work is cut up.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.mesh import Mesh, padded
from ipmfast.engine.chained import require_chains_within_limits
from ipmfast.engine.faults import bad_recruits, overflow
from ipmfast.engine.interface import Scenario, StepError, batches, unscaled
from ipmfast.engine.levels import Levels
from ipmfast.engine.program import StepProgram
from ipmfast.engine.route import StepRoute
from ipmfast.errors import InputError
from ipmfast.kernels.carry import (
    EXPONENT,
    HEADER,
    LEVEL,
    RECRUITS,
    REPAID_AT,
    RETRY_AT,
    TOTAL,
    WAIT,
    Chunk,
    Outcome,
)
from ipmfast.kernels.instructions import INVALID, OK, OVERFLOW, TOO_ROUGH
from ipmfast.kernels.steps import CarryLayout, Schedule, run_steps

NEVER = 2**62  # as the row from which states are summed
LARGE_TOTAL = 1e200  # a state that is not finite after a total this large has overflowed

# A replicate waits SHORTEST_WAIT steps before it tries level 0 again. Each time that does not pay, it waits longer.
SHORTEST_WAIT = 4
LONGER = 4
MOVE_SECONDS = 5e-4  # that going down and up again costs in Python, at a guess


def _seconds_on(mesh: Mesh) -> float:
    """Each point takes from as many others as its lines have nodes."""
    return 2e-7 + 1e-10 * (mesh.size * mesh.by_line.size)


class _Retaken(NamedTuple):
    """The last steps of some replicates, onto another mesh."""

    counts: np.ndarray  # [replicate, point]
    passed: np.ndarray  # for each, whether the step was vouched for


class _Progress(NamedTuple):
    """How far the replicates of a chunk have got."""

    chunk: Chunk
    next_row: np.ndarray
    last_level: np.ndarray  # on which each took its last step

    def time_of(self, replicates: np.ndarray) -> np.ndarray:
        return self.chunk.time + self.next_row[replicates]


class StepEngine:
    """The Engine of the routes direct, full and gauss. Only a trial run, whose results are not kept, goes untested."""

    def __init__(self, scenario: Scenario, route: StepRoute, tested: bool = True) -> None:
        self.scenario = scenario
        self.route = route
        self._linear = scenario.linear
        self._levels = Levels(scenario, route, tested)
        self._full = self._levels.full
        self._layout = self._levels.layouts[0]  # the levels differ only in their sums
        self.kept_size = self._levels.kept_size
        self.carry_size = self._levels.carry_size
        nodes = self._levels.meshes[0]
        # Any fault should show at once, and not when the first state is to be stored.
        require_chains_within_limits(scenario.equations, self._full, nodes)
        require_chains_within_limits(scenario.equations, nodes, self._full)
        self._levels.program(nodes, nodes)

    def seconds_per_step(self) -> float:
        return 10 * _seconds_on(self._levels.meshes[0])  # its kernel may have to be rebuilt

    def begin(self) -> np.ndarray:
        """It holds no state, since the first step is taken from the start on the full mesh."""
        return np.zeros(self.carry_size)

    def advance(self, chunk: Chunk) -> None:
        rows = chunk.series.shape[2]
        levels = chunk.carry[:, LEVEL]
        progress = _Progress(chunk, np.zeros(len(levels), dtype=np.int64), levels.astype(int))
        if chunk.time == 0:
            for level in range(self._levels.top + 1):
                self._take_first_step(progress, level)
        while len(waiting := np.flatnonzero(progress.next_row < rows)):
            is_due = (levels[waiting] > 0) & (chunk.carry[waiting, RETRY_AT] <= progress.time_of(waiting))
            self._move_down(progress, waiting[is_due])
            for level in range(self._levels.top + 1):
                self._run_on(progress, level)

    def _take_first_step(self, progress: _Progress, level: int) -> None:
        """From the start onto one level, for those that have not yet managed it."""
        waiting = np.flatnonzero(progress.next_row == 0)
        if not len(waiting):
            return
        progress.chunk.carry[waiting, LEVEL] = level
        program = self._levels.program(self._full, self._levels.meshes[level])
        stop = np.ones_like(progress.next_row)
        stuck = self._run(program, level, progress, Schedule(waiting, progress.next_row, stop), self.scenario.start)
        progress.chunk.carry[stuck, RETRY_AT] = SHORTEST_WAIT

    def _run_on(self, progress: _Progress, level: int) -> None:
        """Take those on one level as far as they can go there, and move up any that get stuck."""
        carry = progress.chunk.carry
        stop = np.full(len(carry), progress.chunk.series.shape[2])
        if level:
            stop = np.minimum(stop, carry[:, RETRY_AT].astype(np.int64) - progress.chunk.time)
        waiting = np.flatnonzero((carry[:, LEVEL] == level) & (progress.next_row < stop))
        if not len(waiting):
            return
        mesh = self._levels.meshes[level]
        stuck = self._run(self._levels.program(mesh, mesh), level, progress, Schedule(waiting, progress.next_row, stop))
        if level == 0:
            self._set_next_try(progress, stuck)
        self._move(progress, stuck, level + 1)

    def _run(
        self, program: StepProgram, level: int, progress: _Progress, schedule: Schedule, start: np.ndarray | None = None
    ) -> np.ndarray:
        """Returns the replicates that met a step too rough for this level."""
        chunk = progress.chunk
        replicates = schedule.replicates
        first_rows = progress.next_row[replicates]
        step = program.for_this_thread(start, self._linear)
        self._levels.side_by_side(program, level, is_first=start is not None).advance(step, chunk, schedule)
        outcome = Outcome(*run_steps(step, self._levels.layouts[level], chunk, schedule))
        if outcome.status != OK:
            raise self._failure(program, chunk, outcome)
        progress.last_level[replicates[progress.next_row[replicates] > first_rows]] = level
        stuck = replicates[progress.next_row[replicates] < schedule.stop[replicates]]
        if len(stuck) and level == self._levels.top:
            last = int(stuck[-1])
            # Its step is tried again, which leaves its values in the workspace for the message.
            run_steps(step, self._levels.layouts[level], chunk, schedule._replace(replicates=stuck[-1:]))
            raise self._failure(program, chunk, Outcome(TOO_ROUGH, last, int(progress.next_row[last])))
        return stuck

    @staticmethod
    def _set_next_try(progress: _Progress, replicates: np.ndarray) -> None:
        """For replicates that level 0 has just failed."""
        carry = progress.chunk.carry
        times = progress.time_of(replicates)
        longer = LONGER * np.maximum(carry[replicates, WAIT], SHORTEST_WAIT)
        carry[replicates, WAIT] = np.where(times >= carry[replicates, REPAID_AT], SHORTEST_WAIT, longer)
        carry[replicates, RETRY_AT] = times + carry[replicates, WAIT]

    def _move_down(self, progress: _Progress, replicates: np.ndarray) -> None:
        if not len(replicates):
            return
        carry = progress.chunk.carry
        seconds = np.array([_seconds_on(mesh) for mesh in self._levels.meshes])[carry[replicates, LEVEL].astype(int)]
        carry[replicates, REPAID_AT] = progress.time_of(replicates) + SHORTEST_WAIT + MOVE_SECONDS // seconds
        self._move(progress, replicates, 0)
        self._set_next_try(progress, replicates[carry[replicates, LEVEL] > 0])

    def _move(self, progress: _Progress, replicates: np.ndarray, lowest: int) -> None:
        """Put each on the first level, from `lowest` up, onto which its last step can be taken again."""
        carry = progress.chunk.carry
        now = slice(self._layout.now, self._layout.now + self._layout.width)
        for level in range(lowest, self._levels.top + 1):
            if not len(replicates):
                return
            mesh = self._levels.meshes[level]
            is_first = progress.time_of(replicates) == 1
            sources = progress.last_level[replicates]
            counts, passed = self._retake(carry[replicates], sources, is_first, mesh, tested=level < self._levels.top)
            moved = replicates[passed]
            carry[moved, now] = 0
            carry[moved, now.start : now.start + mesh.size] = counts[passed]
            carry[moved, LEVEL] = level
            replicates = replicates[~passed]

    def _retake(
        self, carries: np.ndarray, levels: np.ndarray, is_first: np.ndarray, target: Mesh, tested: bool
    ) -> _Retaken:
        """Each carry's last step, which was taken on its entry of `levels`, or from the start."""
        retaken = _Retaken(np.empty((len(carries), target.size)), np.empty(len(carries), dtype=bool))
        origins = np.where(is_first, -1, levels)
        for origin in np.unique(origins).tolist():
            own = origins == origin
            source = None if origin < 0 else self._levels.meshes[origin]
            retaken.counts[own], retaken.passed[own] = self._retake_from(source, carries[own], target, tested)
        return retaken

    def _retake_from(self, source: Mesh | None, carries: np.ndarray, target: Mesh, tested: bool) -> _Retaken:
        """In carries of their own, which hold the states from before those steps. No source means the start."""
        count = len(carries)
        before = self._layout.before
        width = padded(target.size if source is None else max(source.size, target.size))
        layout = CarryLayout(before, before + width, width, sum=0)
        chunk = Chunk(
            carry=np.zeros((count, before + 2 * width)),
            time=0,
            forced=np.ascontiguousarray(carries[:, HEADER : HEADER + len(self.scenario.forced)].T[:, :, None]),
            series=np.zeros((len(self.scenario.series) + 1, count, 1)),
            sum_from=NEVER,
            keep=np.zeros(0, dtype=np.int64),
            kept=np.zeros((0, 0, 0)),
        )
        if source is not None:
            _part(chunk.carry, layout.now, source)[:] = _part(carries, before, source)
        program = self._levels.program(source or self._full, target, tested)
        step = program.for_this_thread(self.scenario.start if source is None else None, linear=False)
        schedule = Schedule(np.arange(count), np.zeros(count, dtype=np.int64), np.ones(count, dtype=np.int64))
        outcome = Outcome(*run_steps(step, layout, chunk, schedule))
        if outcome.status != OK:
            raise self._failure(program, chunk, outcome)
        counts = _part(chunk.carry, layout.now, target)
        if source is None:  # the start is at its true size
            counts = np.ldexp(counts, -carries[:, EXPONENT, None].astype(np.int32))
        return _Retaken(counts, schedule.next_row == 1)

    def _failure(self, program: StepProgram, chunk: Chunk, outcome: Outcome) -> StepError:
        """For the step that this thread last tried."""
        status, replicate, row = outcome
        workspace = program.workspace()
        workspace.reraise(status)
        discrete = self.scenario.discrete
        values = {key: float(workspace.memory[offset]) for key, offset in program.watched.items()}
        shown = ", ".join(f"{key} = {value:.4g}" for key, value in values.items())
        try:
            discrete.enforce({**discrete.values, **values}, values)
        except InputError as error:
            return StepError(f"{error} ({shown})", replicate, row)
        if status == TOO_ROUGH:
            return StepError(
                f"with {shown}, a rate has a kink or is too narrow for Gauss nodes, and {self._full.size:,} cells are "
                "too many to take the step on the mesh itself; use a coarser mesh.",
                replicate,
                row,
            )
        series = chunk.series[:, replicate, row]
        if discrete.definition.recruitment and not 0 <= series[RECRUITS] < np.inf:
            return bad_recruits(series, replicate, row)
        if status == OVERFLOW and series[TOTAL] > LARGE_TOTAL:
            return overflow(replicate, row)
        fault = "negative" if status == INVALID else "not finite"
        return StepError(f"a kernel is {fault} at {values or 'this step'}.", replicate, row)

    @cached_property
    def _finer(self) -> list[Mesh]:
        """For each level, nodes from which a single step can be interpolated to rounding."""
        return [mesh.refined(3) for mesh in self._levels.meshes]

    def _counts(self, kept: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """On the full mesh, by one exact step from the nodes."""
        counts = np.empty((len(kept), self._full.size))
        for level, mesh in enumerate(self._levels.meshes):
            on_level = kept[:, LEVEL] == level
            if mesh is self._full:
                counts[on_level] = _part(kept[on_level], self._layout.now, mesh)
                continue
            later = on_level & (rows > 0)
            if later.any():
                counts[later] = self._retake_from(mesh, kept[later], self._full, tested=False).counts
            for i in np.flatnonzero(on_level & (rows == 0)):  # from the full mesh to itself would take N x N
                finer = self._finer[level]
                counts[i] = finer.interpolate(self._retake_from(None, kept[i : i + 1], finer, tested=False).counts[0])
        return counts

    def states(self, kept: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        for batch in batches(len(kept), self._full.size):
            yield unscaled(self._counts(kept[batch], rows[batch]) / self._full.weights, kept[batch])

    def counts_on(self, target: Mesh, kept: np.ndarray) -> np.ndarray:
        """On any nodes, of carries that were kept after a later step on level 0."""
        return self._retake_from(self._levels.meshes[0], kept, target, tested=False).counts

    def summed_state(self, carry: np.ndarray, sum_from: int, time: int) -> np.ndarray:
        counts = np.zeros(self._full.size)
        for mesh, layout in zip(self._levels.meshes, self._levels.layouts, strict=True):
            summed = _part(carry, layout.sum, mesh).sum(axis=0)
            if summed.any():
                counts += mesh.interpolate(summed)
        return counts / self._full.weights


def _part(carry: np.ndarray, start: int, mesh: Mesh) -> np.ndarray:
    """One of the states in a carry, or in each of several."""
    return carry[..., start : start + mesh.size]
