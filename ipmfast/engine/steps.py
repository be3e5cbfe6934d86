"""The engine that takes one step at a time: on the full mesh, or on Gauss nodes.

On nodes, each step first tests that its forced values and observables lie where the nodes have been checked. If not,
the check is extended; and if that fails, the replicate moves up a *level*, to twice the nodes, from that step on. The
outcome depends on the step's own values alone, so it is the same however the work is cut up.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator

import numpy as np

from ipmfast.discrete import reduction
from ipmfast.discrete.mesh import Mesh, padded
from ipmfast.engine.audit import Audit, Box
from ipmfast.engine.faults import bad_recruits, overflow
from ipmfast.engine.interface import Scenario, StepError, batches, unscaled
from ipmfast.engine.program import StepProgram
from ipmfast.engine.route import StepRoute
from ipmfast.errors import InputError, warn
from ipmfast.kernels.carry import EXPONENT, HEADER, LEVEL, RECRUITS, TOTAL, Chunk, Outcome
from ipmfast.kernels.instructions import INVALID, OK, OVERFLOW, UNCHECKED
from ipmfast.kernels.steps import CarryLayout, Schedule, carry_layout, run_steps

NEVER = 2**62  # as the row from which states are summed
LARGE_TOTAL = 1e200  # a state that is not finite after a total this large has overflowed
ROUGH_MEAN = 1e-8  # the estimated error of the mean state from which the user is told


def _levels(full: Mesh, route: StepRoute) -> list[Mesh]:
    """The route's nodes, and the finer meshes to which a replicate may have to move."""
    levels = [full.reduced(route.nodes)]
    while route.cases and levels[-1] is not full:
        finer = full.enlarged(route.nodes, 2 ** len(levels))
        if full.size <= reduction.STORABLE:
            levels.append(finer if max(finer.counts) <= 1024 else full)
        elif len(levels) <= 3 and max(finer.counts) <= reduction.MOST:
            levels.append(finer)
        else:
            break
    return levels


class StepEngine:
    """The Engine of the routes direct, full and gauss."""

    def __init__(self, scenario: Scenario, route: StepRoute) -> None:
        self.scenario = scenario
        self.route = route
        self._full = scenario.discrete.mesh
        self._linear = scenario.linear
        self._levels = _levels(self._full, route)
        self._audits = [Audit(scenario.discrete, mesh, route.cases) for mesh in self._levels]
        self._layout = self._layout_for(self._levels[-1])
        self.kept_size = self._layout.sum
        self.carry_size = self._layout.size
        self._programs: dict[tuple[object, ...], StepProgram] = {}
        self._lock = threading.RLock()
        self._program(self._levels[0], self._levels[0], guarded=True)  # so that any fault in it shows at once

    def _layout_for(self, mesh: Mesh) -> CarryLayout:
        return carry_layout(padded(len(self.scenario.forced)), padded(mesh.size))

    def _program(self, source: Mesh, target: Mesh, guarded: bool = False) -> StepProgram:
        guards = self._audits[0].first if guarded and target is not self._full else {}
        key = (tuple(source.counts), tuple(target.counts), bool(guards))
        with self._lock:
            if key not in self._programs:
                self._programs[key] = StepProgram(self.scenario, self.route, source, target, guards)
            return self._programs[key]

    def _mesh_of(self, carry: np.ndarray) -> Mesh:
        return self._levels[int(carry[LEVEL])]

    def seconds_per_step(self) -> float:
        return 2e-7 + 1e-9 * sum(self.route.nodes) ** 2

    def begin(self) -> np.ndarray:
        """It holds no state, since the first step is taken from the start on the full mesh."""
        return np.zeros(self.carry_size)

    def advance(self, chunk: Chunk) -> None:
        rows = chunk.series.shape[2]
        next_row = np.zeros(len(chunk.carry), dtype=np.int64)
        while next_row.min() < rows:
            # The replicates that share a program go together: those at the start, and then those on one level.
            from_start = chunk.time == 0 and next_row.min() == 0
            stop = 1 if from_start else rows
            waiting = np.flatnonzero(next_row < stop)
            level = int(chunk.carry[waiting[0], LEVEL])
            mesh = self._levels[level]
            program = self._program(self._full if from_start else mesh, mesh, guarded=True)
            start = self.scenario.start if from_start else None
            schedule = Schedule(waiting[chunk.carry[waiting, LEVEL] == level], next_row, stop)
            status, replicate, row = self._run(program, start, chunk, schedule)
            if status == UNCHECKED:
                one_step = Schedule(np.array([replicate]), next_row, row + 1)
                self._take_unchecked_step(program, start, chunk, one_step)

    def _run(self, program: StepProgram, state: np.ndarray | None, chunk: Chunk, schedule: Schedule) -> Outcome:
        """Ends as OK or UNCHECKED, or raises."""
        outcome = Outcome(*run_steps(program.for_this_thread(state, self._linear), self._layout, chunk, schedule))
        if outcome.status not in (OK, UNCHECKED):
            raise self._failure(program, chunk, outcome)
        return outcome

    def _take_unchecked_step(
        self, program: StepProgram, state: np.ndarray | None, chunk: Chunk, one_step: Schedule
    ) -> None:
        """Check the nodes at the values that stopped a replicate. Then take its step, or move it to finer nodes."""
        replicate = int(one_step.replicates[0])
        row = one_step.stop - 1
        level = int(chunk.carry[replicate, LEVEL])
        values = self._watched(program)
        memory = program.workspace().memory
        guards = {key: memory[offset : offset + 2] for key, offset in program.guards.items()}
        box = {key: (float(low), float(high)) for key, (low, high) in guards.items()}
        better, box = self._audit(level, values, box, Outcome(UNCHECKED, replicate, row))
        if better != level:
            self._refine(chunk.carry[replicate], better, chunk.time + row)
            return
        for key, guard in guards.items():  # this one step has passed, even if the box does not hold it
            guard[:] = values[key]
        self._run(program, state, chunk, one_step)
        for key, guard in guards.items():
            guard[:] = box[key]

    @staticmethod
    def _watched(program: StepProgram) -> dict[str, float]:
        """The varying values of the step that this thread last tried."""
        memory = program.workspace().memory
        return {key: float(memory[offset]) for key, offset in program.watched.items()}

    def _failure(self, program: StepProgram, chunk: Chunk, outcome: Outcome) -> StepError:
        status, replicate, row = outcome
        program.workspace().reraise(status)
        discrete = self.scenario.discrete
        values = self._watched(program)
        try:
            discrete.enforce({**discrete.values, **values}, values)
        except InputError as error:
            shown = ", ".join(f"{key} = {value:.4g}" for key, value in values.items())
            return StepError(f"{error} ({shown})", replicate, row)
        series = chunk.series[:, replicate, row]
        if discrete.definition.recruitment and not 0 <= series[RECRUITS] < np.inf:
            return bad_recruits(series, replicate, row)
        if status == OVERFLOW and series[TOTAL] > LARGE_TOTAL:
            return overflow(replicate, row)
        spoilt = program.next_state  # a NaN in its padding would spoil the steps that are tried after this one
        program.workspace().memory[spoilt.offset : spoilt.offset + spoilt.length] = 0
        fault = "negative" if status == INVALID else "not finite"
        return StepError(f"a kernel is {fault} at {values or 'this step'}.", replicate, row)

    def _audit(self, level: int, values: dict[str, float], box: Box, place: Outcome) -> tuple[int, Box]:
        """The first level from this one whose nodes serve these values, and the box to guard there."""
        discrete = self.scenario.discrete
        for better, audit in enumerate(self._audits[level:], level):
            if audit.mesh is self._full:
                return better, box
            wider = audit.admit(values, box if better == level else audit.first)
            if wider is not None:
                return better, wider
        try:
            discrete.enforce({**discrete.values, **values}, values)
        except InputError as error:
            raise StepError(str(error), place.replicate, place.row) from None
        raise StepError(
            f"at {values} the kernel has a kink, or is too narrow to reduce; "
            f"use {reduction.STORABLE:,} cells or fewer.",
            place.replicate,
            place.row,
        )

    def _redo(self, carry: np.ndarray, row: int, target: Mesh) -> np.ndarray:
        """The state after `row`, the carry's last step, computed on another mesh."""
        if row == 0:
            source = self._full
            state = np.ldexp(self.scenario.start, -int(carry[EXPONENT]))
        else:
            source = self._mesh_of(carry)
            state = _part(carry, self._layout.before, source)
        program = self._program(source, target)
        layout = self._layout_for(target)
        chunk = Chunk(
            carry=np.zeros((1, layout.size)),
            time=row,
            forced=carry[HEADER : HEADER + len(self.scenario.forced)].reshape(-1, 1, 1).copy(),
            series=np.zeros((len(self.scenario.series) + 1, 1, 1)),
            sum_from=NEVER,
            keep=np.zeros(0, dtype=np.int64),
            kept=np.zeros((0, 0, 0)),
        )
        schedule = Schedule(np.zeros(1, np.int64), np.zeros(1, np.int64), stop=1)
        outcome = Outcome(*run_steps(program.for_this_thread(state, linear=False), layout, chunk, schedule))
        if outcome.status != OK:
            raise self._failure(program, chunk, outcome)
        return _part(chunk.carry[0], layout.now, target)

    def _refine(self, carry: np.ndarray, level: int, time: int) -> None:
        """Move a replicate to another level, by taking its last step again."""
        old = self._mesh_of(carry)
        new = self._levels[level]
        if time:
            _part(carry, self._layout.now, new)[:] = self._redo(carry, time - 1, new)
            _part(carry, self._layout.sum, new)[:] = old.interpolate(_part(carry, self._layout.sum, old), new)
        carry[LEVEL] = level

    def _counts(self, carry: np.ndarray, row: int) -> np.ndarray:
        """On the full mesh, after `row`."""
        mesh = self._mesh_of(carry)
        if mesh is self._full:
            return _part(carry, self._layout.now, mesh)
        if row:
            return self._redo(carry, row, self._full)
        finer = self._full.enlarged(mesh.counts, 3)  # from the full mesh to itself would take N x N
        return finer.interpolate(self._redo(carry, 0, finer), self._full)

    def states(self, kept: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        for batch in batches(len(kept), self._full.size):
            counts = [self._counts(carry, row) for carry, row in zip(kept[batch], rows[batch], strict=True)]
            yield unscaled(np.array(counts) / self._full.weights, kept[batch])

    def both_ways(self, kept: np.ndarray, rows: np.ndarray) -> tuple[Mesh, np.ndarray, np.ndarray]:
        """On a route with no cases: a finer mesh, and the counts on it by an exact step and by interpolation."""
        (mesh,) = self._levels
        finer = self._full.enlarged(mesh.counts, 3)
        exact = [self._redo(carry, row, finer) for carry, row in zip(kept, rows, strict=False)]
        interpolated = [mesh.interpolate(_part(carry, self._layout.now, mesh), finer) for carry in kept]
        return finer, np.array(exact), np.array(interpolated)

    def summed_state(self, carry: np.ndarray, sum_from: int, time: int) -> np.ndarray:
        counts = np.zeros(self._full.size)
        error = 0.0
        for level, mesh in enumerate(self._levels):
            on_level = carry[carry[:, LEVEL] == level]
            if not len(on_level):
                continue
            summed = _part(on_level, self._layout.sum, mesh).sum(axis=0)
            counts += mesh.interpolate(summed, self._full)
            for axis, cut, cells in zip(mesh.axes, mesh.slices, self._full.axes, strict=True):
                if axis is not cells:
                    error += axis.roughness(summed[cut])
        size = np.abs(counts).sum()
        if error > ROUGH_MEAN * size > 1e-290:
            warn(
                f"the mean size distribution is good only to about {error / size:.0e}, as it grew sharper during the "
                'run; all else is unaffected. The engine "direct" gives it exactly.'
            )
        return counts / self._full.weights


def _part(carry: np.ndarray, start: int, mesh: Mesh) -> np.ndarray:
    """One of the states in a carry, or in each of several."""
    return carry[..., start : start + mesh.size]
