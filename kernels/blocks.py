"""The iteration for a fixed A, one replicate at a time and eight steps to a block. Read `coordinates` first.

Blocks start at times that are multiples of eight, and a chunk may begin or end within one. A half-done block is taken
up again from its first step, with the recruits that it has stored, so no bit depends on where a chunk ends.
"""

import math
from typing import NamedTuple

import numpy as np

from . import vectors
from .arithmetic import machine_for, run_arithmetic
from .carry import CEILING, EXPONENT, HEADER, RECRUITS, Chunk, Outcome, Y, Z, rescaling, true_scale
from .coordinates import (
    SERIES_STRIDE,
    InUse,
    add_to_sums,
    enter_immigrants,
    in_use,
    next_step,
    note_if_start_is_gone,
    read_out,
    shift,
    signal_from,
    without_recruits,
)
from .instructions import CALL_FAILED, INVALID, OK, OVERFLOW
from .jit import inlined, kernel
from .ledger import PAGE_ROWS, Ledger, Page, count_below, enter_page
from .pipeline import run_pipeline
from .recurrence import BEVERTON_HOLT, NO_FEEDBACK, PROGRAM, Feedback, Inputs, Recurrence, current_place, recruits
from .short_loops import copy, hidden
from .simd import FLUSH_SUBNORMALS, Pointer, advance, pointer, set_float_mode, splat, store

# Series are written a whole block at a time, so those of a half-done block spill into the place before this one.
PLACE_ON_PAGE = 1


class Block(NamedTuple):
    """One replicate's current block."""

    replicate: int
    row: int  # of its step 0; below 0 if the block began before the chunk did
    steps: range  # those that lie in the chunk
    coordinates: Pointer
    used: InUse
    out: Pointer  # where its first series goes, at step 0


@inlined
def _begin_block(recurrence: Recurrence, carry: Pointer, block: Block, scratch: Pointer) -> bool:
    """Move the coordinates on by eight steps. Returns whether the exponent has changed."""
    size = block.used.coordinates
    shift(recurrence, block.used, block.coordinates, scratch)
    copy(scratch, block.coordinates, size)
    note_if_start_is_gone(recurrence, carry)
    power = rescaling(vectors.l1_norm(block.coordinates, size)) if recurrence.linear else 0
    if power:
        vectors.scale(block.coordinates, math.ldexp(1.0, -power), size)
        carry[EXPONENT] += power
    return power != 0


@inlined
def _feed_back(recurrence: Recurrence, feedback: Feedback, inputs: Inputs, chunk: Chunk, block: Block) -> Outcome:
    """Find y, z and the recruits f at each step of the block, and store f among the coordinates."""
    law = feedback.law
    current = current_place(recurrence.stretches[0])
    fs = advance(block.coordinates, current)
    u = advance(pointer(inputs.u[min(block.replicate, len(inputs.u) - 1)]), block.row)
    own = range(current, current + 8)
    y = signal_from(recurrence, Y, without_recruits(recurrence, block.used, Y, block.coordinates, own), current)
    competition = (
        without_recruits(recurrence, block.used, Z, block.coordinates, own) if feedback.competes else splat(0.0)
    )
    z = signal_from(recurrence, Z, competition, current)

    machine = machine_for(feedback.program)
    slots = feedback.slots
    step = 0
    while step < block.steps.stop:
        row = block.row + step
        if step >= block.steps.start:  # an earlier step's f was stored by the last chunk
            if law.kind == PROGRAM:
                store(machine.memory, slots.y, splat(y.now))
                store(machine.memory, slots.z, splat(z.now))
                i = 0
                while i < len(chunk.forced):
                    store(machine.memory, slots.forced + 8 * i, splat(chunk.forced[i, block.replicate, row]))
                    i = hidden(i + 1)
                if run_arithmetic(machine, 0, machine.rows, 0):
                    return Outcome(CALL_FAILED, block.replicate, row)
                f = machine.memory[slots.f]
            else:
                scaling = u[step] if law.u_scales else 1.0
                crowding = u[step] if law.u_crowds else 1.0
                f = recruits(law.kind, law, scaling, crowding, y.now, y.now + z.now if feedback.competes else y.now)
            block.out[Y * SERIES_STRIDE + step] = y.now
            block.out[Z * SERIES_STRIDE + step] = z.now
            block.out[RECRUITS * SERIES_STRIDE + step] = f
            if not 0 <= f <= CEILING:
                return Outcome(INVALID, block.replicate, row)
            fs[step] = f
        y = next_step(y, step, fs[step])
        if feedback.competes:
            z = next_step(z, step, fs[step])
        step = hidden(step + 1)
    return Outcome(OK, 0, 0)


@inlined
def _first_overflow(series: int, has_feedback: bool, block: Block) -> Outcome:
    """Among the series that `read_out` has written. It may lie past the chunk, and then does not count yet."""
    for index in range(series):
        if has_feedback and Y <= index <= RECRUITS:
            continue
        step = block.steps.start
        while step < block.steps.stop:
            if not block.out[index * SERIES_STRIDE + step] <= CEILING:
                return Outcome(OVERFLOW, block.replicate, block.row + step)
            step = hidden(step + 1)
    return Outcome(OK, 0, 0)


@inlined
def _fill_page(
    recurrence: Recurrence, feedback: Feedback, inputs: Inputs, chunk: Chunk, page: Page, scratch: Pointer
) -> Outcome:
    """Take one replicate through the rows of a page."""
    law = feedback.law
    has_feedback = law.kind != NO_FEEDBACK
    pipelined = law.kind == BEVERTON_HOLT
    series = len(recurrence.readout)
    replicate = page.first_replicate
    carry = pointer(chunk.carry[replicate])
    scale = true_scale(carry[EXPONENT])
    kept = count_below(chunk.keep, page.first_row)
    stop = page.first_row + page.rows

    row = page.first_row - (chunk.time + page.first_row) % 8  # back to the start of a block that is half done
    while row < stop:
        out = advance(pointer(page.series[0, page.place]), row - page.first_row)

        # Whole blocks from which no state is stored have a quicker way.
        plain_stop = min(stop, chunk.keep[kept]) if kept < len(chunk.keep) else stop
        if pipelined and 0 <= row <= plain_stop - 8:
            rows = range(row, plain_stop - (plain_stop - row) % 8)
            if feedback.competes:  # two calls, so that each is compiled with its own constant
                pipelined = run_pipeline(recurrence, law, True, inputs, chunk, replicate, rows, out, scratch)
            else:
                pipelined = run_pipeline(recurrence, law, False, inputs, chunk, replicate, rows, out, scratch)
            if pipelined:
                row = rows.stop
            continue

        steps = range(max(0, -row), min(8, stop - row))
        block = Block(replicate, row, steps, advance(carry, HEADER), in_use(recurrence, carry), out)

        # 1. Move on eight steps, unless the last chunk has begun this block.
        if steps.start == 0:
            add_to_sums(recurrence, block.used, block.coordinates, scale, row - chunk.sum_from, carry)
            if _begin_block(recurrence, carry, block, scratch):
                scale = true_scale(carry[EXPONENT])

        # 2. Enter what arrives in this block: the immigrants, and then the recruits.
        enter_immigrants(recurrence, inputs.immigration, replicate, row, steps, block.coordinates)
        outcome = _feed_back(recurrence, feedback, inputs, chunk, block) if has_feedback else Outcome(OK, 0, 0)

        # 3. Read off the other series.
        if outcome.status == OK and not read_out(recurrence, block.used, has_feedback, block.coordinates, out):
            outcome = _first_overflow(series, has_feedback, block)
        if outcome.status != OK:
            return outcome
        if recurrence.linear:
            store(out, series * SERIES_STRIDE, splat(carry[EXPONENT]))

        # 4. Keep the coordinates for any state that is to be stored from this block.
        while kept < len(chunk.keep) and chunk.keep[kept] < row + 8:
            copy(carry, pointer(chunk.kept[kept, replicate]), chunk.kept.shape[2])
            kept = hidden(kept + 1)
        row += 8
    return Outcome(OK, 0, 0)


@kernel
def run_blocks(
    recurrence: Recurrence,
    feedback: Feedback,
    inputs: Inputs,
    chunk: Chunk,
    ledger: Ledger,
    first_row: int,
    scratch: np.ndarray,
) -> tuple[int, int, int, int]:
    """Take every replicate through the chunk, and enter its series in the ledger a page at a time.

    `first_row` is 0, or the start of a block up to which `run_lanes` has done the work. `scratch` is twice as long as
    the coordinates. It stops at the first fault, and returns the fields of an Outcome and the fault's row on the page.
    """
    rows = chunk.forced.shape[2]
    for replicate in range(len(chunk.carry)):
        start = first_row
        while start < rows:
            stop = min(rows, start + PAGE_ROWS - (chunk.time + start) % 8)  # where a block ends
            page = Page(chunk.series, PLACE_ON_PAGE, replicate, 1, start, stop - start)
            mode = set_float_mode(FLUSH_SUBNORMALS)
            outcome = _fill_page(recurrence, feedback, inputs, chunk, page, pointer(scratch))
            set_float_mode(mode)
            if outcome.status != OK:
                return outcome.status, outcome.replicate, outcome.row, outcome.row - start
            enter_page(ledger, chunk, page)
            start = stop
    return OK, 0, 0, 0
