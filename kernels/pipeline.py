"""The commonest case of `blocks`, whole blocks of Beverton-Holt recruits, with the next block prepared during this one.

Each f waits for the division of the one before, and the processor is idle meanwhile unless other work lies close by in
the program. So the linear work stands between the steps, and none of it is needed before the next block. The
arithmetic is the very same as that of `blocks`, in its order.
"""

from typing import NamedTuple

import numpy as np

from .carry import CEILING, HEADER, RECRUITS, Chunk, Y, Z
from .coordinates import (
    SERIES_STRIDE,
    Signal,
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
from .jit import inlined
from .recurrence import BEVERTON_HOLT, Inputs, Law, Recurrence, current_place, recruits
from .short_loops import copy, hidden
from .simd import Pointer, Vector, advance, all_at_most, fma, load, pointer, splat, store, with_lane

_ONES = np.ones(8)


class _Onward(NamedTuple):
    """What a block's recruits add to y or z in the next block, in the two sums of `vectors.eight_columns`."""

    this_turn: Vector
    next_turn: Vector


class _Progress(NamedTuple):
    """How far the feedback has got within a block."""

    y: Signal
    z: Signal
    fs: Vector
    y_onward: _Onward
    z_onward: _Onward


@inlined
def _passed_on(onward: _Onward, signal: Signal, step: int, f: float) -> _Onward:
    column = load(signal.echoes, 8 * (step - 8))  # in the next block these recruits lie eight coordinates lower
    added = column * splat(f) if step < 2 else fma(column, splat(f), onward.this_turn)
    return _Onward(onward.next_turn, added)


@inlined
def _two_steps(law: Law, competes: bool, u: Pointer, first: int, progress: _Progress) -> _Progress:
    y, z, fs, y_onward, z_onward = progress
    scaling = u if law.u_scales else pointer(_ONES)
    crowding = u if law.u_crowds else pointer(_ONES)
    for step in range(first, first + 2):
        f = recruits(BEVERTON_HOLT, law, scaling[step], crowding[step], y.now, y.now + z.now if competes else y.now)
        fs = with_lane(fs, step, splat(f))
        y = next_step(y, step, f)
        y_onward = _passed_on(y_onward, y, step, f)
        if competes:
            z = next_step(z, step, f)
            z_onward = _passed_on(z_onward, z, step, f)
    return _Progress(y, z, fs, y_onward, z_onward)


@inlined
def run_pipeline(
    recurrence: Recurrence,
    law: Law,
    competes: bool,
    inputs: Inputs,
    chunk: Chunk,
    replicate: int,
    rows: range,
    out: Pointer,
    scratch: Pointer,
) -> bool:
    """Take a replicate through one or more whole blocks, and write their series from `out` on.

    Returns False if some value is not valid. The coordinates are then as they were, for `blocks` to find the fault.
    """
    carry = pointer(chunk.carry[replicate])
    carried = advance(carry, HEADER)
    used = in_use(recurrence, carry)
    current = current_place(recurrence.stretches[0])
    this_block = range(current, current + 8)
    two_blocks = range(current - 8, current + 8)
    u = pointer(inputs.u[min(replicate, len(inputs.u) - 1)])
    zero = splat(0.0)
    x = scratch  # this block's coordinates
    other = advance(scratch, used.coordinates)  # the last block's, and then the next one's

    row = rows.start
    copy(carried, other, used.coordinates)
    shift(recurrence, used, other, x)
    enter_immigrants(recurrence, inputs.immigration, replicate, row, range(8), x)
    y = without_recruits(recurrence, used, Y, x, this_block)
    z = without_recruits(recurrence, used, Z, x, this_block) if competes else zero
    while row < rows.stop:
        y_signal = signal_from(recurrence, Y, y, current)
        z_signal = signal_from(recurrence, Z, z, current)
        progress = _Progress(y_signal, z_signal, zero, _Onward(zero, zero), _Onward(zero, zero))

        # Finish the last block.
        progress = _two_steps(law, competes, advance(u, row), 0, progress)
        valid = row == rows.start or read_out(recurrence, used, True, other, advance(out, -8))
        progress = _two_steps(law, competes, advance(u, row), 2, progress)
        add_to_sums(recurrence, used, other, 1.0, row - chunk.sum_from, carry)

        # Prepare the next, but for this block's recruits.
        shift(recurrence, used, x, other)
        if row + 8 < rows.stop:
            enter_immigrants(recurrence, inputs.immigration, replicate, row + 8, range(8), other)
        progress = _two_steps(law, competes, advance(u, row), 4, progress)
        y = without_recruits(recurrence, used, Y, other, two_blocks)
        z = without_recruits(recurrence, used, Z, other, two_blocks) if competes else zero
        progress = _two_steps(law, competes, advance(u, row), 6, progress)

        # Now they are known.
        y = y + (progress.y_onward.this_turn + progress.y_onward.next_turn)
        z = z + (progress.z_onward.this_turn + progress.z_onward.next_turn) if competes else zero
        store(x, current, progress.fs)
        store(other, current - 8, progress.fs)
        store(out, Y * SERIES_STRIDE, progress.y.values)
        store(out, Z * SERIES_STRIDE, progress.z.values if competes else zero)
        store(out, RECRUITS * SERIES_STRIDE, progress.fs)
        if not (valid and all_at_most(zero, progress.fs) and all_at_most(progress.fs, splat(CEILING))):
            return False
        row = hidden(row + 8)
        out = advance(out, 8)
        x, other = other, x

    if not read_out(recurrence, used, True, other, advance(out, -8)):
        return False
    copy(other, carried, used.coordinates)
    note_if_start_is_gone(recurrence, carry)
    return True
