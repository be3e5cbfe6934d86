"""The iteration for a fixed A, one replicate at a time and eight steps to a block. Read `recurrence` first.

A vector here holds one series at the eight steps of a block. Only the feedback has to go step by step, since each
step's recruits add to y and z at the later steps of the same block. That effect is called their *echo*.

Blocks start at times that are multiples of eight, and a chunk may begin or end within one. A half-done block is taken
up again from its first step, with the recruits that it has stored, so no bit depends on where a chunk ends.
"""

import math
from typing import NamedTuple

import numpy as np

from . import vectors
from .arithmetic import machine_for, run_arithmetic
from .carry import CEILING, EXPONENT, EXTINCT, HEADER, RECRUITS, START_GONE, Chunk, Outcome, Y, Z, rescaling, true_scale
from .instructions import CALL_FAILED, INVALID, OK, OVERFLOW
from .jit import inlined, kernel
from .recurrence import BEVERTON_HOLT, NO_FEEDBACK, PROGRAM, Feedback, Inputs, Law, Recurrence, current_place, recruits
from .simd import (
    FLUSH_SUBNORMALS,
    Pointer,
    Record,
    Vector,
    advance,
    all_at_most,
    fma,
    if_less,
    lane,
    load,
    magnitude,
    pointer,
    scalar_fma,
    set_float_mode,
    shift,
    splat,
    store,
)


class Block(NamedTuple):
    """One replicate's current block."""

    replicate: int
    row: int  # of its step 0; below 0 if the block began before the chunk did
    first: int  # its steps from `first` up to `last` lie in the chunk
    last: int
    coordinates: Pointer
    active: int  # how many of the coordinates are in use: the start's are left out once it is gone
    out: Pointer  # where its first series goes, at step 0
    series_stride: int  # from there to the same place in the next series


class Signal(NamedTuple):
    """y or z within a block."""

    ahead: Vector  # at this step and the later ones, with the echoes of the recruits so far
    now: float  # the first of those
    echo: Vector  # what one recruit adds, 1 to 7 steps later


@inlined
def _shift_stretch(coordinates: Pointer, stretch: Record, updates: Pointer, scratch: Pointer) -> None:
    """Fold an input's eight oldest values into its tail, and make room for the eight of a new block."""
    own = advance(coordinates, stretch.offset)
    order = stretch.order
    size = splat(0.0)
    for panel in range(0, order, 8):
        matrix = advance(updates, stretch.update + panel * (order + 8))
        part = vectors.combine(matrix, own, 0, order + 8, splat(0.0))
        store(scratch, panel, part)
        size = size + magnitude(part)
    died_out = all_at_most(size, splat(EXTINCT))
    for at in range(0, order, 8):
        store(own, at, splat(0.0) if died_out else load(scratch, at))
    current = stretch.length - 8
    for at in range(order, current, 8):
        store(own, at, load(own, at + 8))
    store(own, current, splat(0.0))


@inlined
def _add_to_sums(block: Block, size: int, sum_from: int, scale: float) -> None:
    """Count the block before this one toward the mean state. The coordinates are still that block's."""
    whole_blocks = advance(block.coordinates, size)
    first_block = advance(block.coordinates, 2 * size)
    if block.row - 8 > sum_from:  # that block began after the summing had
        vectors.add_scaled(block.coordinates, scale, whole_blocks, block.active)
    elif block.row > sum_from:  # the summing began within it
        vectors.add_scaled(block.coordinates, scale, first_block, block.active)


@inlined
def _begin_block(recurrence: Recurrence, carry: Pointer, block: Block, scratch: Pointer) -> bool:
    """Move the coordinates on by eight steps. Returns whether the exponent has changed."""
    stretches = recurrence.stretches
    in_use = len(stretches) - 1 if carry[START_GONE] else len(stretches)  # the start is the last input
    for i in range(in_use):
        _shift_stretch(block.coordinates, stretches[i], pointer(recurrence.updates), scratch)
    start = stretches[-1]
    if not carry[START_GONE] and vectors.l1_norm(advance(block.coordinates, start.offset), start.length) == 0:
        carry[START_GONE] = 1
    power = rescaling(vectors.l1_norm(block.coordinates, block.active)) if recurrence.linear else 0
    if power:
        vectors.scale(block.coordinates, math.ldexp(1.0, -power), block.active)
        carry[EXPONENT] += power
    return power != 0


@inlined
def _signal(recurrence: Recurrence, series: int, block: Block, current: int) -> Signal:
    """y or z at the block's steps, without the block's own recruits, which lie at `current`."""
    weights = pointer(recurrence.readout[series])
    values = vectors.combine(weights, block.coordinates, current + 8, block.active, splat(0.0))
    values = vectors.combine(weights, block.coordinates, 0, current, values)
    values = if_less(values, splat(recurrence.floors[series]), splat(0.0), values)
    # What step 0's recruits add at steps 1 to 7 is what any step's add at the seven after it.
    of_first_recruits = load(weights, 8 * current)  # at steps 0 to 7
    return Signal(values, lane(values, 0), echo=shift(of_first_recruits))  # which drops step 0


@inlined
def _next_step(signal: Signal, f: float) -> Signal:
    """Add the echo of f recruits, and move on.

    The next value is also found as a single number, since the next f would wait longer for it to leave the vector.
    """
    ahead = shift(signal.ahead)
    now = scalar_fma(f, lane(signal.echo, 0), lane(ahead, 0))
    return Signal(fma(splat(f), signal.echo, ahead), now, signal.echo)


@inlined
def _record(block: Block, step: int, y: float, z: float, f: float) -> None:
    block.out[Y * block.series_stride + step] = y
    block.out[Z * block.series_stride + step] = z
    block.out[RECRUITS * block.series_stride + step] = f


@inlined
def _beverton_holt_block(law: Law, competes: bool, u: Pointer, y: Signal, z: Signal, block: Block, fs: Pointer) -> bool:
    """The commonest case, a whole block of Beverton-Holt recruits, with no branch for the processor to guess.

    It does the very arithmetic of `_feed_back`. Returns False if some f is not valid, for that to find.
    """
    valid = True
    for step in range(8):
        scaling = u[step] if law.u_scales else 1.0
        crowding = u[step] if law.u_crowds else 1.0
        f = recruits(BEVERTON_HOLT, law, scaling, crowding, y.now, y.now + z.now if competes else y.now)
        _record(block, step, y.now, z.now, f)
        fs[step] = f
        valid &= (f >= 0) & (f <= CEILING)
        y = _next_step(y, f)
        if competes:
            z = _next_step(z, f)
    return valid


@inlined
def _feed_back(recurrence: Recurrence, feedback: Feedback, inputs: Inputs, chunk: Chunk, block: Block) -> Outcome:
    """Find y, z and the recruits f at each step of the block, and store f among the coordinates."""
    law = feedback.law
    current = current_place(recurrence.stretches[0])
    fs = advance(block.coordinates, current)
    u = advance(pointer(inputs.u[min(block.replicate, len(inputs.u) - 1)]), block.row)
    y = _signal(recurrence, Y, block, current)
    z = _signal(recurrence, Z, block, current) if feedback.competes else Signal(splat(0.0), 0.0, splat(0.0))

    if law.kind == BEVERTON_HOLT and block.last - block.first == 8:
        if feedback.competes:  # two calls, so that each is compiled with its own constant
            valid = _beverton_holt_block(law, True, u, y, z, block, fs)
        else:
            valid = _beverton_holt_block(law, False, u, y, z, block, fs)
        if valid:
            return Outcome(OK, 0, 0)

    machine = machine_for(feedback.program)
    slots = feedback.slots
    for step in range(block.last):
        row = block.row + step
        if step >= block.first:  # an earlier step's f was stored by the last chunk
            if law.kind == PROGRAM:
                store(machine.memory, slots.y, splat(y.now))
                store(machine.memory, slots.z, splat(z.now))
                for i in range(len(chunk.forced)):
                    store(machine.memory, slots.forced + 8 * i, splat(chunk.forced[i, block.replicate, row]))
                if run_arithmetic(machine, 0, machine.rows, 0):
                    return Outcome(CALL_FAILED, block.replicate, row)
                f = machine.memory[slots.f]
            else:
                scaling = u[step] if law.u_scales else 1.0
                crowding = u[step] if law.u_crowds else 1.0
                f = recruits(law.kind, law, scaling, crowding, y.now, y.now + z.now if feedback.competes else y.now)
            _record(block, step, y.now, z.now, f)
            if not 0 <= f <= CEILING:
                return Outcome(INVALID, block.replicate, row)
            fs[step] = f
        y = _next_step(y, fs[step])
        if feedback.competes:
            z = _next_step(z, fs[step])
    return Outcome(OK, 0, 0)


@inlined
def _write(block: Block, series: int, values: Vector, scratch: Pointer) -> None:
    """Write those steps of a series that lie in the chunk."""
    target = advance(block.out, series * block.series_stride)
    if block.last - block.first == 8:
        store(target, 0, values)
    else:
        store(scratch, 0, values)
        for step in range(block.first, block.last):
            target[step] = scratch[step]


@inlined
def _read_out(recurrence: Recurrence, has_feedback: bool, block: Block, scratch: Pointer) -> Outcome:
    """Write the series that the feedback has not: the total and the observables."""
    for series in range(len(recurrence.readout)):
        if has_feedback and Y <= series <= RECRUITS:
            continue
        values = vectors.combine(pointer(recurrence.readout[series]), block.coordinates, 0, block.active, splat(0.0))
        if not all_at_most(values, splat(CEILING)):
            for step in range(block.first, block.last):
                if not lane(values, step) <= CEILING:
                    return Outcome(OVERFLOW, block.replicate, block.row + step)
        _write(block, series, if_less(values, splat(recurrence.floors[series]), splat(0.0), values), scratch)
    return Outcome(OK, 0, 0)


@kernel
def run_blocks(
    recurrence: Recurrence, feedback: Feedback, inputs: Inputs, chunk: Chunk, first_row: int, scratch: np.ndarray
) -> tuple[int, int, int]:
    """Take every replicate through the chunk, and stop at the first fault. Returns the fields of an Outcome.

    `first_row` is 0, or the start of a block up to which `run_lanes` has done the work. `scratch` is as long as the
    coordinates.
    """
    mode = set_float_mode(FLUSH_SUBNORMALS)
    size = recurrence.readout.shape[1]
    rows = chunk.series.shape[2]
    has_feedback = feedback.law.kind != NO_FEEDBACK
    first_immigration = 1 if has_feedback else 0  # among the stretches
    first_block_row = first_row - chunk.time % 8  # back to the start of a block that is half done
    exponent_series = len(recurrence.readout)  # after the model's own
    outcome = Outcome(OK, 0, 0)

    for replicate in range(len(chunk.carry)):
        carry = pointer(chunk.carry[replicate])
        scale = true_scale(carry[EXPONENT])
        kept = 0
        for row in range(first_block_row, rows, 8):
            block = Block(
                replicate=replicate,
                row=row,
                first=max(0, -row),
                last=min(8, rows - row),
                coordinates=advance(carry, HEADER),
                active=recurrence.stretches[-1].offset if carry[START_GONE] else size,
                out=advance(pointer(chunk.series[0, replicate]), row),
                series_stride=chunk.series.shape[1] * rows,
            )

            # 1. Move on eight steps, unless the last chunk has begun this block.
            if block.first == 0:
                _add_to_sums(block, size, chunk.sum_from, scale)
                if _begin_block(recurrence, carry, block, pointer(scratch)):
                    scale = true_scale(carry[EXPONENT])

            # 2. Enter what arrives in this block: the immigrants, and then the recruits.
            for i in range(len(inputs.immigration)):
                amounts = advance(block.coordinates, current_place(recurrence.stretches[first_immigration + i]))
                for step in range(block.first, block.last):
                    amounts[step] = inputs.immigration[i, replicate, row + step]
            if has_feedback:
                outcome = _feed_back(recurrence, feedback, inputs, chunk, block)

            # 3. Read off the other series.
            if outcome.status == OK:
                outcome = _read_out(recurrence, has_feedback, block, pointer(scratch))
            if outcome.status != OK:
                set_float_mode(mode)
                return outcome.status, outcome.replicate, outcome.row
            if recurrence.linear:
                _write(block, exponent_series, splat(carry[EXPONENT]), pointer(scratch))

            # 4. Keep the coordinates for any state that is to be stored from this block.
            while kept < len(chunk.keep) and chunk.keep[kept] < row + 8:
                vectors.copy(carry, pointer(chunk.kept[kept, replicate]), chunk.kept.shape[2])
                kept += 1
    set_float_mode(mode)
    return OK, 0, 0
