"""Taking eight replicates through their steps together, where they share the step's stored matrices."""

from __future__ import annotations

import threading

import numpy as np

from ipmfast.discrete.workspace import aligned
from ipmfast.engine.program import StepProgram
from ipmfast.kernels.carry import Chunk
from ipmfast.kernels.instructions import Program
from ipmfast.kernels.simd import LANES
from ipmfast.kernels.steps import CarryLayout, Schedule, Step
from ipmfast.kernels.wide_machine import GROWTH, can_widen, widened
from ipmfast.kernels.wide_steps import FEWEST_LANES, LANE, Lanes, run_wide_steps

MOST_POINTS = 4096  # of a mesh. A wide program takes nine times the memory, which must not matter
FEWEST_STEPS = 1000  # in one call, to repay making the wide program. A small run is also spared compiling its routine


class SideBySide:
    """The wide form of a program from a level to itself, or from the start. It saves time, and changes no bit."""

    def __init__(self, program: StepProgram, layout: CarryLayout) -> None:
        self._program = program
        self._layout = layout
        self._serves = program.source.size <= MOST_POINTS and can_widen(program.instructions)
        self._threads = threading.local()

    def advance(self, step: Step, chunk: Chunk, schedule: Schedule) -> None:
        """Take the replicates as far toward their stops as plain steps go. `step` is the program's ordinary one."""
        if not self._serves or len(schedule.replicates) < FEWEST_LANES:
            return
        if not hasattr(self._threads, "step"):
            if (schedule.stop - schedule.next_row)[schedule.replicates].sum() < FEWEST_STEPS:
                return
            self._threads.step = self._widened(step)
            self._threads.lanes = _new_lanes(step.next_size)
        run_wide_steps(self._threads.step, self._layout, chunk, schedule, self._threads.lanes)

    def _widened(self, step: Step) -> Step:
        memory = self._program.new_memory()
        if step.state_is_set:
            state = slice(step.state, step.state + step.state_size)
            memory[state] = step.program.memory[state]
        wide_memory = aligned(GROWTH * len(memory))
        code = widened(self._program.instructions, memory, wide_memory)
        return step._replace(program=Program(code, wide_memory, callback=0))


def _new_lanes(state_size: int) -> Lanes:
    return Lanes(
        records=np.zeros(LANES, dtype=LANE),
        before=aligned(LANES * state_size),
        sums=aligned(LANES * state_size),
        scales=aligned(LANES),
        exponents=aligned(LANES),
    )
