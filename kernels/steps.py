"""The iteration one step at a time, each step being one program of the vector machine."""

import math
from typing import NamedTuple

import numpy as np

from . import vectors
from .arithmetic import machine_for
from .carry import CEILING, EXPONENT, EXTINCT, HEADER, Chunk, Outcome, rescaling, true_scale
from .instructions import OK, OVERFLOW, TOO_ROUGH, Program
from .jit import inlined, kernel
from .machine import execute
from .simd import FLUSH_SUBNORMALS, Pointer, advance, pointer, set_float_mode, splat, store
from .tiles import Tiles


class CarryLayout(NamedTuple):
    """Where the parts of a carry start. Its header is followed by the forced values of the last step."""

    before: int  # the state from which the last step was taken
    now: int
    width: int  # of each of those two
    sum: int  # of the states that count toward the mean. After `now`, each level has its own


class Step(NamedTuple):
    """The program of one step, and the offsets in its memory of what it reads and writes."""

    program: Program
    stored: Tiles
    state: int
    state_size: int
    next_state: int
    next_size: int
    forced: int  # consecutive scalars
    outputs: np.ndarray  # a scalar for each series
    state_is_set: bool  # every replicate steps from the state that is in the memory, and not from its carry
    linear: bool


class Schedule(NamedTuple):
    """Which of a chunk's replicates are to be advanced, and how far."""

    replicates: np.ndarray
    next_row: np.ndarray  # of each replicate in the chunk; it is brought up to date
    stop: np.ndarray  # likewise, the row at which each is to stop


@inlined
def keep_in_range(carry: Pointer, layout: CarryLayout, size: float, linear: bool) -> None:
    """Move a linear model's scale into its exponent, and end a population that has all but vanished."""
    power = rescaling(size) if linear else 0
    if power:
        vectors.scale(advance(carry, layout.before), math.ldexp(1.0, -power), 2 * layout.width)
        carry[EXPONENT] += power
    elif size < EXTINCT:
        vectors.fill(advance(carry, layout.now), 0.0, layout.width)


@inlined
def _advance_replicate(step: Step, layout: CarryLayout, chunk: Chunk, replicate: int, rows: range) -> Outcome:
    machine = machine_for(step.program)
    state = advance(machine.memory, step.state)
    next_state = advance(machine.memory, step.next_state)
    carry = pointer(chunk.carry[replicate])
    now = advance(carry, layout.now)
    exponent = carry[EXPONENT]
    scale = true_scale(exponent)
    kept = 0
    while kept < len(chunk.keep) and chunk.keep[kept] < rows.start:
        kept += 1

    for row in rows:
        if not step.state_is_set:
            vectors.copy(now, state, step.state_size)
        for k in range(len(chunk.forced)):
            store(machine.memory, step.forced + 8 * k, splat(chunk.forced[k, replicate, row]))
        status = execute(machine, step.stored, row & 1 == 1)
        for k in range(len(step.outputs)):
            chunk.series[k, replicate, row] = machine.memory[step.outputs[k]]
        chunk.series[len(step.outputs), replicate, row] = exponent
        size = vectors.l1_norm(next_state, step.next_size)
        if status == OK and not size < CEILING:
            status = OVERFLOW
        if status != OK:
            return Outcome(status, replicate, row)

        # The step stands, so the carry may now change.
        for k in range(len(chunk.forced)):
            carry[HEADER + k] = chunk.forced[k, replicate, row]
        if not step.state_is_set:
            vectors.copy(state, advance(carry, layout.before), step.state_size)
        vectors.copy(next_state, now, step.next_size)
        if row >= chunk.sum_from:
            vectors.add_scaled(now, scale, advance(carry, layout.sum), step.next_size)
        keep_in_range(carry, layout, size, step.linear)
        if carry[EXPONENT] != exponent:
            exponent = carry[EXPONENT]
            scale = true_scale(exponent)
        if kept < len(chunk.keep) and chunk.keep[kept] == row:
            vectors.copy(carry, pointer(chunk.kept[kept, replicate]), chunk.kept.shape[2])
            kept += 1
    return Outcome(OK, replicate, rows.stop)


@kernel
def run_steps(step: Step, layout: CarryLayout, chunk: Chunk, schedule: Schedule) -> tuple[int, int, int]:
    """Take each scheduled replicate from its next row to its stop. Returns the fields of an Outcome.

    One for which a step is too rough is left at that row. Any other fault ends the call.
    """
    mode = set_float_mode(FLUSH_SUBNORMALS)
    for replicate in schedule.replicates:
        rows = range(schedule.next_row[replicate], schedule.stop[replicate])
        outcome = _advance_replicate(step, layout, chunk, replicate, rows)
        schedule.next_row[replicate] = outcome.row
        if outcome.status not in (OK, TOO_ROUGH):
            set_float_mode(mode)
            return outcome.status, replicate, outcome.row
    set_float_mode(mode)
    return OK, 0, 0
