"""The iteration of `blocks` for eight replicates at once, one in each lane, so that they share every instruction.

Each lane does the very arithmetic of `blocks`, in its order: a replicate has the same bits whichever routine takes it.
So every number there is a vector here, and every vector there, a series over a block, is a *tile* of eight vectors.
"""

from typing import NamedTuple

import numpy as np

from . import vectors
from .arithmetic import machine_for, run_arithmetic
from .carry import CEILING, EXTINCT, HEADER, RECRUITS, START_GONE, Chunk, Y, Z
from .jit import inlined, kernel
from .ledger import PAGE_ROWS, Ledger, Page, enter_page
from .recurrence import BEVERTON_HOLT, PROGRAM, Feedback, Inputs, Recurrence, current_place, recruits
from .simd import (
    FLUSH_SUBNORMALS,
    Pointer,
    Record,
    Vector,
    advance,
    all_at_most,
    fma,
    if_less,
    load,
    magnitude,
    pointer,
    prefetch,
    set_float_mode,
    splat,
    store,
    transpose,
)

TILE = 64
AHEAD = 32  # rows that are fetched early. The processor does not follow so many streams by itself.


class Work(NamedTuple):
    """The parts of the scratch memory."""

    y: Pointer  # tiles
    z: Pointer
    u: Pointer
    ones: Pointer
    turned: Pointer  # for a tile on its way out
    coordinates: Pointer  # a vector for each number of the carry after its header
    spare: Pointer  # a vector for each coordinate


def scratch_size(coordinates: int) -> int:
    return 5 * TILE + 8 * 4 * coordinates


@inlined
def _parts_of(scratch: Pointer, coordinates: int) -> Work:
    return Work(
        y=scratch,
        z=advance(scratch, TILE),
        u=advance(scratch, 2 * TILE),
        ones=advance(scratch, 3 * TILE),
        turned=advance(scratch, 4 * TILE),
        coordinates=advance(scratch, 5 * TILE),
        spare=advance(scratch, 5 * TILE + 8 * 3 * coordinates),
    )


class Block(NamedTuple):
    """The current block of a group of replicates."""

    first_replicate: int
    replicates: int  # up to eight
    row: int  # of its step 0
    active: int  # how many of the coordinates are in use


@inlined
def _add_product(columns: Pointer, x: Pointer, start: int, stop: int, tile: Pointer) -> None:
    """`vectors.combine` in each lane."""
    while start < stop:
        at = 8 * start
        x0, x1, x2, x3 = load(x, at), load(x, at + 8), load(x, at + 16), load(x, at + 24)
        x4, x5, x6, x7 = load(x, at + 32), load(x, at + 40), load(x, at + 48), load(x, at + 56)
        for i in range(8):
            w = advance(columns, at + i)
            even = fma(splat(w[48]), x6, fma(splat(w[32]), x4, fma(splat(w[16]), x2, splat(w[0]) * x0)))
            odd = fma(splat(w[56]), x7, fma(splat(w[40]), x5, fma(splat(w[24]), x3, splat(w[8]) * x1)))
            store(tile, 8 * i, load(tile, 8 * i) + (even + odd))
        start += 8


@inlined
def _read_out(recurrence: Recurrence, series: int, x: Pointer, left_out: range, active: int, tile: Pointer) -> None:
    """A series over the block, from the active coordinates but for those left out."""
    weights = pointer(recurrence.readout[series])
    vectors.fill(tile, 0.0, TILE)
    _add_product(weights, x, left_out.stop, active, tile)
    _add_product(weights, x, 0, left_out.start, tile)
    for at in range(0, TILE, 8):
        store(tile, at, if_less(load(tile, at), splat(recurrence.floors[series]), splat(0.0), load(tile, at)))


@inlined
def _shift_stretch(coordinates: Pointer, stretch: Record, updates: Pointer, scratch: Pointer) -> None:
    """Fold an input's eight oldest values into its tail, and make room for the eight of a new block."""
    own = advance(coordinates, 8 * stretch.offset)
    order = stretch.order
    length = stretch.length
    vectors.fill(scratch, 0.0, 8 * order)
    for panel in range(0, order, 8):
        matrix = advance(updates, stretch.update + panel * (order + 8))
        _add_product(matrix, own, 0, order + 8, advance(scratch, 8 * panel))
    peak = splat(0.0)
    for i in range(8):
        size = splat(0.0)
        for panel in range(0, order, 8):
            size = size + magnitude(load(scratch, 8 * (panel + i)))
        peak = if_less(peak, size, size, peak)
    for at in range(0, 8 * order, 8):
        store(own, at, if_less(splat(EXTINCT), peak, load(scratch, at), splat(0.0)))
    vectors.copy(advance(own, 8 * order + TILE), advance(own, 8 * order), 8 * (length - order - 8))
    vectors.fill(advance(own, 8 * length - TILE), 0.0, TILE)


@inlined
def _read(source: Pointer, stride: int, count: int, tile: Pointer) -> None:
    """Eight numbers of each of `count` replicates, which lie `stride` apart. The last stands in for any lacking."""
    for r in range(8):
        at = min(r, count - 1) * stride
        prefetch(source, at + AHEAD)
        store(tile, 8 * r, load(source, at))
    transpose(tile, tile)


@inlined
def _write(tile: Pointer, target: Pointer, stride: int, count: int, scratch: Pointer) -> None:
    transpose(tile, scratch)
    for r in range(count):
        store(target, r * stride, load(scratch, 8 * r))


@inlined
def _echoed(tile: Pointer, step: int, fs: Pointer, echo: Pointer) -> Vector:
    """y or z at one step, after adding to it the echoes of the block's earlier recruits."""
    value = load(tile, 8 * step)
    for earlier in range(step):
        value = fma(load(fs, 8 * earlier), splat(echo[step - earlier]), value)
    store(tile, 8 * step, value)
    return value


@inlined
def _is_within(tile: Pointer, low: float) -> bool:
    within = True
    for at in range(0, TILE, 8):
        within &= all_at_most(splat(low), load(tile, at)) & all_at_most(load(tile, at), splat(CEILING))
    return within


@inlined
def _feed_back(recurrence: Recurrence, feedback: Feedback, forced: np.ndarray, block: Block, work: Work) -> Pointer:
    """Fill the tiles of y and z, and return that of the recruits, which lies among the coordinates."""
    law = feedback.law
    current = current_place(recurrence.stretches[0])
    fs = advance(work.coordinates, 8 * current)
    echo_y = advance(pointer(recurrence.readout[Y]), 8 * current)
    echo_z = advance(pointer(recurrence.readout[Z]), 8 * current)
    scaling = work.u if law.u_scales else work.ones
    crowding = work.u if law.u_crowds else work.ones
    _read_out(recurrence, Y, work.coordinates, range(current, current + 8), block.active, work.y)
    if feedback.competes:
        _read_out(recurrence, Z, work.coordinates, range(current, current + 8), block.active, work.z)
    else:
        vectors.fill(work.z, 0.0, TILE)

    if law.kind == BEVERTON_HOLT:  # in a loop of its own, which is unrolled
        for step in range(8):
            y = _echoed(work.y, step, fs, echo_y)
            s = y + _echoed(work.z, step, fs, echo_z) if feedback.competes else y
            possible = splat(law.a) * load(scaling, 8 * step) * y
            store(fs, 8 * step, possible / fma(load(crowding, 8 * step), s, splat(law.k)))
        return fs

    machine = machine_for(feedback.program)
    slots = feedback.slots
    for step in range(8):
        y = _echoed(work.y, step, fs, echo_y)
        z = _echoed(work.z, step, fs, echo_z) if feedback.competes else splat(0.0)
        if law.kind == PROGRAM:
            store(machine.memory, slots.y, y)
            store(machine.memory, slots.z, z)
            for i in range(len(forced)):
                for r in range(8):
                    replicate = block.first_replicate + min(r, block.replicates - 1)
                    machine.memory[slots.forced + 8 * i + r] = forced[i, replicate, block.row + step]
            run_arithmetic(machine, 0, machine.rows, max(2, block.replicates))  # a length of 1 would mean a scalar
            for r in range(8):
                fs[8 * step + r] = machine.memory[slots.f + min(r, block.replicates - 1)]
        else:
            for i in range(8 * step, 8 * step + block.replicates):
                fs[i] = recruits(law.kind, law, scaling[i], crowding[i], work.y[i], work.y[i] + work.z[i])
    return fs


@inlined
def _read_inputs(recurrence: Recurrence, inputs: Inputs, block: Block, work: Work) -> None:
    rows = inputs.u.shape[1]
    for i in range(len(inputs.immigration)):
        amounts = advance(pointer(inputs.immigration[i, block.first_replicate]), block.row)
        _read(
            amounts, rows, block.replicates, advance(work.coordinates, 8 * current_place(recurrence.stretches[1 + i]))
        )
    u = pointer(inputs.u[min(block.first_replicate, len(inputs.u) - 1)])
    _read(advance(u, block.row), rows, min(block.replicates, len(inputs.u)), work.u)


@inlined
def _write_series(recurrence: Recurrence, series: np.ndarray, fs: Pointer, block: Block, work: Work) -> bool:
    """Write the block into a page's series. Returns whether all the values are valid."""
    valid = _is_within(fs, 0.0)
    for index in range(len(recurrence.readout)):
        if index == Y:
            tile = work.y
        elif index == Z:
            tile = work.z
        elif index == RECRUITS:
            tile = fs
        else:
            tile = work.u  # which has served its turn
            _read_out(recurrence, index, work.coordinates, range(0), block.active, tile)
            valid &= _is_within(tile, -np.inf)
        target = advance(pointer(series[index]), block.row % PAGE_ROWS)
        _write(tile, target, series.shape[2], block.replicates, work.turned)
    return valid


@kernel
def run_lanes(
    recurrence: Recurrence,
    feedback: Feedback,
    inputs: Inputs,
    chunk: Chunk,
    ledger: Ledger,
    stop: int,
    scratch: np.ndarray,
) -> bool:
    """Do what `run_blocks` would, for whole blocks up to row `stop`, and keep no state.

    The model must have a feedback that calls no Python, and must not be linear. Returns False if some value is not
    valid, for `run_blocks` to find; the carries and the ledger are then of no use.
    """
    mode = set_float_mode(FLUSH_SUBNORMALS)
    size = recurrence.readout.shape[1]
    stretches = recurrence.stretches
    start = stretches[-1]
    work = _parts_of(pointer(scratch), size)
    x = work.coordinates
    vectors.fill(work.ones, 1.0, TILE)

    for first in range(0, len(chunk.carry), 8):
        count = min(8, len(chunk.carry) - first)
        carried = advance(pointer(chunk.carry[first]), HEADER)
        start_gone = chunk.carry[first, START_GONE] != 0  # all replicates have one start
        for at in range(0, 3 * size, 8):
            _read(advance(carried, at), chunk.carry.shape[1], count, advance(x, 8 * at))

        for row in range(0, stop, 8):
            block = Block(first, count, row, start.offset if start_gone else size)
            if row > chunk.sum_from:
                sums = advance(x, 8 * size if row - 8 > chunk.sum_from else 16 * size)
                vectors.add_scaled(x, 1.0, sums, 8 * block.active)
            for i in range(len(stretches) - start_gone):
                _shift_stretch(x, stretches[i], pointer(recurrence.updates), work.spare)
            start_gone = start_gone or vectors.l1_norm(advance(x, 8 * start.offset), 8 * start.length) == 0
            _read_inputs(recurrence, inputs, block, work)
            fs = _feed_back(recurrence, feedback, chunk.forced, block, work)
            if not _write_series(recurrence, chunk.series, fs, block, work):
                set_float_mode(mode)
                return False
            on_page = row % PAGE_ROWS + 8
            if on_page == PAGE_ROWS or row + 8 == stop:
                set_float_mode(mode)
                enter_page(ledger, chunk, Page(chunk.series, 0, first, count, row + 8 - on_page, on_page))
                set_float_mode(FLUSH_SUBNORMALS)

        for at in range(0, 3 * size, 8):
            _write(advance(x, 8 * at), advance(carried, at), chunk.carry.shape[1], count, work.turned)
        for replicate in range(first, first + count):
            chunk.carry[replicate, START_GONE] = start_gone
    set_float_mode(mode)
    return True
