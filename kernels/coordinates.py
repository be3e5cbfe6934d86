"""The linear work of one block of one replicate, which `blocks` and `pipeline` share. Read `recurrence` first.

A vector here holds one series at the eight steps of a block. Only the feedback has to go step by step, since each
step's recruits add to y and z at the later steps of the same block. That effect is called their *echo*.
"""

from typing import NamedTuple

import numpy as np

from .carry import CEILING, EXTINCT, HEADER, RECRUITS, START_GONE, TOTAL
from .jit import inlined
from .ledger import PAGE_REPLICATES, PAGE_ROOM
from .recurrence import Recurrence, current_place
from .short_loops import add_scaled, combine, hidden
from .simd import (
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
    splat,
    store,
)

SERIES_STRIDE = PAGE_REPLICATES * PAGE_ROOM  # from a place on a page to the same place in the next series


class InUse(NamedTuple):
    """How many of the inputs and coordinates count. The start, which is the last input, is left out once it is gone."""

    inputs: int
    coordinates: int


class Signal(NamedTuple):
    """y or z within a block."""

    values: Vector  # at the block's steps, with the echoes of the recruits so far
    now: float  # the one at this step
    echoes: Pointer  # a vector for each step: what one recruit of that step adds


@inlined
def in_use(recurrence: Recurrence, carry: Pointer) -> InUse:
    stretches = recurrence.stretches
    if carry[START_GONE]:
        return InUse(len(stretches) - 1, stretches[len(stretches) - 1].offset)
    return InUse(len(stretches), recurrence.readout.shape[1])


@inlined
def note_if_start_is_gone(recurrence: Recurrence, carry: Pointer) -> None:
    """It adds exact zeros from then on, so no bit depends on when this is noticed."""
    if carry[START_GONE]:
        return
    start = recurrence.stretches[len(recurrence.stretches) - 1]
    at = HEADER + start.offset
    while at < HEADER + start.offset + start.length:
        if not all_at_most(magnitude(load(carry, at)), splat(0.0)):
            return
        at = hidden(at + 8)
    carry[START_GONE] = 1


@inlined
def _shift_stretch(before: Pointer, after: Pointer, stretch: Record, updates: Pointer) -> None:
    """Fold an input's eight oldest values into its tail, and make room for the eight of a new block."""
    old = advance(before, stretch.offset)
    new = advance(after, stretch.offset)
    order = stretch.order
    current = stretch.length - 8
    matrix = advance(updates, stretch.update)
    size = splat(0.0)
    at = 0
    while at < order:
        part = combine(advance(matrix, at * (order + 8)), old, 0, order + 8, splat(0.0))
        store(new, at, part)
        size = size + magnitude(part)
        at = hidden(at + 8)
    if all_at_most(size, splat(EXTINCT)):
        at = 0
        while at < order:
            store(new, at, splat(0.0))
            at = hidden(at + 8)
    while at < current:
        store(new, at, load(old, at + 8))
        at = hidden(at + 8)
    store(new, current, splat(0.0))


@inlined
def shift(recurrence: Recurrence, used: InUse, before: Pointer, after: Pointer) -> None:
    """From one block's coordinates, those of the next, in which nothing has arrived yet."""
    i = 0
    while i < used.inputs:
        _shift_stretch(before, after, recurrence.stretches[i], pointer(recurrence.updates))
        i = hidden(i + 1)


@inlined
def add_to_sums(recurrence: Recurrence, used: InUse, x: Pointer, scale: float, summed: int, carry: Pointer) -> None:
    """Count a finished block toward the mean state. `summed` rows have gone by since the summing began."""
    if summed > 0:
        size = recurrence.readout.shape[1]
        began_within = summed <= 8
        add_scaled(x, scale, advance(carry, HEADER + (2 * size if began_within else size)), used.coordinates)


@inlined
def enter_immigrants(
    recurrence: Recurrence, immigration: np.ndarray, replicate: int, row: int, steps: range, x: Pointer
) -> None:
    """For some steps of the block that starts at `row`."""
    first_input = len(recurrence.stretches) - 1 - len(immigration)
    i = 0
    while i < len(immigration):
        amounts = advance(x, current_place(recurrence.stretches[first_input + i]))
        arriving = advance(pointer(immigration[i, replicate]), row)
        if steps.stop - steps.start == 8:
            store(amounts, 0, load(arriving, 0))
        else:
            step = steps.start
            while step < steps.stop:
                amounts[step] = arriving[step]
                step = hidden(step + 1)
        i = hidden(i + 1)


@inlined
def weights_of(recurrence: Recurrence, series: int) -> Pointer:
    return advance(pointer(recurrence.readout), 8 * series * recurrence.readout.shape[1])


@inlined
def floored(recurrence: Recurrence, series: int, values: Vector) -> Vector:
    return if_less(values, splat(pointer(recurrence.floors)[series]), splat(0.0), values)


@inlined
def without_recruits(recurrence: Recurrence, used: InUse, series: int, x: Pointer, left_out: range) -> Vector:
    """y or z from all the coordinates but some of the latest recruits."""
    weights = weights_of(recurrence, series)
    values = combine(weights, x, left_out.stop, used.coordinates, splat(0.0))
    return combine(weights, x, 0, left_out.start, values)


@inlined
def signal_from(recurrence: Recurrence, series: int, values: Vector, current: int) -> Signal:
    """At a block's first step, from its values without its own recruits, which lie at `current`."""
    values = floored(recurrence, series, values)
    return Signal(values, lane(values, 0), echoes=advance(weights_of(recurrence, series), 8 * current))


@inlined
def next_step(signal: Signal, step: int, f: float) -> Signal:
    """Add the echo of this step's f recruits, and move on.

    The next value is also found as a single number, since the next f would wait longer for it to leave the vector.
    """
    now = scalar_fma(f, signal.echoes[1], lane(signal.values, min(step + 1, 7)))
    return Signal(fma(splat(f), load(signal.echoes, 8 * step), signal.values), now, signal.echoes)


@inlined
def read_out(recurrence: Recurrence, used: InUse, has_feedback: bool, x: Pointer, out: Pointer) -> bool:
    """Write the series that the feedback does not: the total and the observables. Returns False if any overflows."""
    within = True
    series = 0
    while series < len(recurrence.readout):
        values = combine(weights_of(recurrence, series), x, 0, used.coordinates, splat(0.0))
        store(out, series * SERIES_STRIDE, floored(recurrence, series, values))
        within &= all_at_most(values, splat(CEILING))
        series = hidden(RECRUITS + 1 if has_feedback and series == TOTAL else series + 1)
    return within
