"""The routes that take one step at a time: on the full mesh, or on Gauss nodes.

On nodes, each step first tests that its forced values and observables lie where the nodes have been checked. If not,
the check is extended; and if that fails, the replicate moves to twice the nodes from that step on. The outcome
depends on the step's own values alone, so it is the same however the work is cut up.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from ipmfast.discrete import reduction
from ipmfast.discrete.mesh import Mesh, padded
from ipmfast.engine.audit import Audit, Box
from ipmfast.engine.faults import bad_recruits, overflow, unscaled
from ipmfast.engine.interface import Scenario, StepError, batches
from ipmfast.engine.program import Step
from ipmfast.engine.route import Route
from ipmfast.errors import InputError, warn
from ipmfast.kernels import machine
from ipmfast.kernels.carry import Chunk
from ipmfast.kernels.steps import EXPONENT, HEADER, LEVEL, Places, run_steps

_NO_ROWS, _NOTHING_KEPT = np.zeros(0, dtype=np.int64), np.zeros((0, 0, 0))
NEVER = 2**62


class Stepped:
    def __init__(self, scenario: Scenario, route: Route) -> None:
        self.scenario, self.route, self.full = scenario, route, scenario.discrete.mesh
        self._linear = scenario.linear
        self._levels = [self.full.reduced(route.nodes)]
        while route.cases and self._levels[-1] is not self.full:
            finer = self.full.enlarged(route.nodes, 2 ** len(self._levels))
            if self.full.size > reduction.STORABLE and (len(self._levels) > 3 or max(finer.counts) > reduction.MOST):
                break
            self._levels.append(
                finer if max(finer.counts) <= 1024 or self.full.size > reduction.STORABLE else self.full
            )
        self._audits = [Audit(scenario.discrete, mesh, route.cases) for mesh in self._levels]
        self._width, self._forced_size = padded(self._levels[-1].size), padded(len(scenario.forced))
        self.kept_size = HEADER + self._forced_size + 2 * self._width
        self.carry_size = self.kept_size + self._width
        self._steps: dict[tuple[Any, ...], Step] = {}
        self._lock = threading.RLock()
        self._step(self._levels[0], self._levels[0], True)

    def _step(self, source: Mesh, target: Mesh, guarded: bool = False) -> Step:
        guards = self._audits[0].first if guarded and target is not self.full else {}
        key = (tuple(source.counts), tuple(target.counts), bool(guards))
        with self._lock:
            if key not in self._steps:
                self._steps[key] = Step(self.scenario, self.route, source, target, guards)
            return self._steps[key]

    def _part(self, carry: np.ndarray, index: int, mesh: Mesh) -> np.ndarray:
        """The state before the last step (0), the state now (1), or the sum (2)."""
        start = HEADER + self._forced_size + index * self._width
        return carry[..., start : start + mesh.size]

    def begin(self) -> np.ndarray:
        return np.zeros(self.carry_size)

    def _run(self, step: Step, state: np.ndarray | None, width: int, linear: bool, *args: Any) -> tuple[int, int]:
        """Call the kernel; with a `state`, every replicate steps from that and not from its carry."""
        space, store = step.workspace(), step.tiles
        if state is not None:
            space.memory[step.state.offset : step.state.offset + len(state)] = state
        places = Places(
            step.state.offset, padded(step.source.size), step.next_state.offset, padded(step.target.size),
            step.forced.offset, self._forced_size, width, int(state is not None), int(linear),
        )  # fmt: skip
        status, replicate = run_steps(
            step.instructions, space.memory, space.callback, store.values, store.columns, store.peaks, store.panels,
            places, step.outputs, *args,
        )  # fmt: skip
        space.reraise(status)
        return status, replicate

    def seconds_per_step(self) -> float:
        return 2e-7 + 1e-9 * sum(self.route.nodes) ** 2

    def advance(self, chunk: Chunk) -> None:
        carry, time, forced, series, sum_from, keep, kept = chunk
        cursor, rows = np.zeros(len(carry), dtype=np.int64), series.shape[2]

        def run(step: Step, first: bool, chosen: np.ndarray, stop: int) -> tuple[int, int]:
            start = self.scenario.start if first else None
            work = (carry, chosen, cursor, stop, forced, series, sum_from, keep, kept)
            status, r = self._run(step, start, self._width, self._linear, *work)
            if status not in (machine.OK, machine.UNCHECKED):
                raise self._failure(status, step, series[:, r, cursor[r]], r, int(cursor[r]))
            return status, r

        while len(waiting := np.flatnonzero(cursor < rows)):
            first = time == 0 and cursor.min() == 0
            waiting = waiting[cursor[waiting] == 0] if first else waiting
            level = int(carry[waiting[0], LEVEL])
            step = self._step(self.full if first else self._levels[level], self._levels[level], True)
            status, r = run(step, first, waiting[carry[waiting, LEVEL] == level], 1 if first else rows)
            if status == machine.UNCHECKED:
                values, memory, row = self._watched(step), step.workspace().memory, int(cursor[r])
                guards = {key: memory[offset : offset + 2] for key, offset in step.guards.items()}
                better, box = self._audit(
                    level, values, {k: (float(a), float(b)) for k, (a, b) in guards.items()}, r, row
                )
                if better != level:
                    self._refine(carry[r], better, time + row)
                    continue
                for key, guard in guards.items():  # this one step has passed, even if the box does not hold it
                    guard[:] = values[key]
                run(step, first, np.array([r]), row + 1)
                for key, guard in guards.items():
                    guard[:] = box[key]

    @staticmethod
    def _watched(step: Step) -> dict[str, float]:
        memory = step.workspace().memory
        return {key: float(memory[offset]) for key, offset in step.watched.items()}

    def _failure(self, status: int, step: Step, outputs: np.ndarray, replicate: int, row: int) -> StepError:
        discrete, values = self.scenario.discrete, self._watched(step)
        try:
            discrete.enforce({**discrete.values, **values}, values)
        except InputError as error:
            shown = ", ".join(f"{key} = {value:.4g}" for key, value in values.items())
            return StepError(f"{error} ({shown})", replicate, row)
        if discrete.definition.recruitment and not 0 <= outputs[3] < np.inf:
            return bad_recruits(outputs, replicate, row)
        memory = step.workspace().memory
        if status == machine.OVERFLOW and outputs[0] > 1e200:
            return overflow(replicate, row)
        found = "negative" if status == machine.INVALID else "not finite"
        memory[step.next_state.offset : step.next_state.offset + step.next_state.length] = 0
        return StepError(f"a kernel is {found} at {values or 'this step'}.", replicate, row)

    def _audit(self, level: int, values: dict[str, float], box: Box, replicate: int, row: int) -> tuple[int, Box]:
        """The first level from this one whose nodes serve these values, and the box to guard there."""
        discrete = self.scenario.discrete
        for better, audit in enumerate(self._audits[level:], level):
            found = box if audit.mesh is self.full else audit.admit(values, box if better == level else audit.first)
            if found is not None:
                return better, found
        try:
            discrete.enforce({**discrete.values, **values}, values)
            message = (
                f"at {values} the kernel has a kink, or is too narrow to reduce; use {reduction.STORABLE:,} cells "
                "or fewer."
            )
        except InputError as error:
            message = str(error)
        raise StepError(message, replicate, row)

    def _redo(self, carry: np.ndarray, row: int, target: Mesh) -> np.ndarray:
        """The state after `row`, the carry's last step, computed on another mesh."""
        source = self.full if row == 0 else self._levels[int(carry[LEVEL])]
        step, width = self._step(source, target), padded(target.size)
        scratch, series = np.zeros((1, HEADER + self._forced_size + 3 * width)), np.zeros((len(step.outputs) + 1, 1, 1))
        forced = carry[HEADER : HEADER + len(self.scenario.forced)].reshape(-1, 1, 1).copy()
        state = np.ldexp(self.scenario.start, -int(carry[EXPONENT])) if row == 0 else self._part(carry, 0, source)
        work = (
            scratch,
            np.zeros(1, np.int64),
            np.zeros(1, np.int64),
            1,
            forced,
            series,
            NEVER,
            _NO_ROWS,
            _NOTHING_KEPT,
        )
        if status := self._run(step, state, width, False, *work)[0]:
            raise self._failure(status, step, series[:, 0, 0], 0, 0)
        return scratch[0, HEADER + self._forced_size + width :][: target.size]

    def _refine(self, carry: np.ndarray, level: int, time: int) -> None:
        old, new = self._levels[int(carry[LEVEL])], self._levels[level]
        if time:
            self._part(carry, 1, new)[:] = self._redo(carry, time - 1, new)
            self._part(carry, 2, new)[:] = old.interpolate(self._part(carry, 2, old), new)
        carry[LEVEL] = level

    def _state(self, carry: np.ndarray, row: int) -> np.ndarray:
        mesh = self._levels[int(carry[LEVEL])]
        if mesh is self.full:
            return self._part(carry, 1, mesh)
        if row:
            return self._redo(carry, row, self.full)
        finer = self.full.enlarged(mesh.counts, 3)  # from the full mesh to itself would take N x N
        return finer.interpolate(self._redo(carry, 0, finer), self.full)

    def states(self, kept: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        for cut in batches(len(kept), self.full.size):
            yield unscaled(np.array([*map(self._state, kept[cut], rows[cut])]) / self.full.weights, kept[cut])

    def both_ways(self, kept: np.ndarray, rows: np.ndarray) -> tuple[Mesh, np.ndarray, np.ndarray]:
        """On a route with no cases: a finer mesh, and the counts on it by an exact step and by interpolation."""
        (mesh,) = self._levels
        finer = self.full.enlarged(mesh.counts, 3)
        exact = [self._redo(carry, row, finer) for carry, row in zip(kept, rows, strict=False)]
        return finer, np.array(exact), np.array([mesh.interpolate(self._part(one, 1, mesh), finer) for one in kept])

    def summed_state(self, carry: np.ndarray, sum_from: int, time: int) -> np.ndarray:
        sums = [(mesh, self._part(carry[carry[:, LEVEL] == i], 2, mesh)) for i, mesh in enumerate(self._levels)]
        counts = np.sum([mesh.interpolate(part.sum(axis=0), self.full) for mesh, part in sums if len(part)], axis=0)
        error = sum(
            axis.roughness(part[:, cut].sum(axis=0))
            for mesh, part in sums
            for axis, cut, whole in zip(mesh.axes, mesh.slices, self.full.axes, strict=True)
            if len(part) and axis is not whole
        )
        if error > 1e-8 * np.abs(counts).sum() > 1e-290:
            warn(
                f"the mean size distribution is good only to about {error / np.abs(counts).sum():.0e}, as it grew "
                'sharper during the run; all else is unaffected. The engine "direct" gives it exactly.'
            )
        return counts / self.full.weights
