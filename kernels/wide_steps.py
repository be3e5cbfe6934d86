"""The iteration of `steps` for eight replicates at once, on the wide machine. It changes no bit of any of them.

Each lane has its own replicate and its own row. When it reaches its stop or is declined, the next replicate takes its
place. Whatever is rare, such as rescaling or keeping a state, is done in the replicate's carry by the code of `steps`.
"""

from typing import NamedTuple

import numpy as np

from . import vectors
from .arithmetic import machine_for
from .carry import CEILING, EXPONENT, EXTINCT, HEADER, RESCALE, Chunk, true_scale
from .jit import inlined, kernel
from .simd import FLUSH_SUBNORMALS, LANES, Pointer, advance, fma, lane, load, pointer, set_float_mode, store
from .steps import CarryLayout, Schedule, Step, keep_in_range
from .wide_machine import CLEARLY, execute_wide, l1_norms

FEWEST_LANES = 4  # in use. Fewer replicates are quicker one at a time
IDLE = -1  # as a lane's replicate
NOT_LOADED = -1  # as its first row, while its state is in its carry alone

# What is known of a lane: its replicate, the rows at which that was loaded and now is, and its next place in `keep`
LANE = np.dtype([("replicate", np.int64), ("first_row", np.int64), ("row", np.int64), ("kept", np.int64)])


class Lanes(NamedTuple):
    """The parts of eight carries that the wide program does not hold. A number's eight lanes are adjacent."""

    records: np.ndarray  # of LANE
    before: np.ndarray
    sums: np.ndarray
    scales: np.ndarray  # by which each lane's state is multiplied for its sum; 0 until it counts
    exponents: np.ndarray


@inlined
def _vector_at(step: Step, offset: int) -> Pointer:
    """The wide form of what lies at this offset in the ordinary memory."""
    return advance(pointer(step.program.memory), LANES * offset)


@inlined
def _into_lane(source: Pointer, target: Pointer, k: int, count: int) -> None:
    for i in range(count):
        target[LANES * i + k] = source[i]


@inlined
def _out_of_lane(source: Pointer, k: int, target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[LANES * i + k]


@inlined
def _load_lane(step: Step, layout: CarryLayout, chunk: Chunk, lanes: Lanes, k: int) -> None:
    record = lanes.records[k]
    carry = pointer(chunk.carry[record.replicate])
    if not step.state_is_set:
        _into_lane(advance(carry, layout.now), _vector_at(step, step.state), k, step.state_size)
    _into_lane(advance(carry, layout.sum), pointer(lanes.sums), k, step.next_size)
    record.first_row = record.row
    lanes.exponents[k] = carry[EXPONENT]
    lanes.scales[k] = true_scale(carry[EXPONENT]) if record.row >= chunk.sum_from else 0.0
    while record.kept < len(chunk.keep) and chunk.keep[record.kept] < record.row:
        record.kept += 1


@kernel
def _save_lane(step: Step, layout: CarryLayout, chunk: Chunk, lanes: Lanes, k: int) -> None:
    """Bring the carry up to the lane's row."""
    record = lanes.records[k]
    if record.first_row in (record.row, NOT_LOADED):
        return
    carry = pointer(chunk.carry[record.replicate])
    for i in range(len(chunk.forced)):
        carry[HEADER + i] = chunk.forced[i, record.replicate, record.row - 1]
    if step.state_is_set:
        _out_of_lane(_vector_at(step, step.next_state), k, advance(carry, layout.now), step.next_size)
    else:
        _out_of_lane(pointer(lanes.before), k, advance(carry, layout.before), step.state_size)
        _out_of_lane(_vector_at(step, step.state), k, advance(carry, layout.now), step.state_size)
    _out_of_lane(pointer(lanes.sums), k, advance(carry, layout.sum), step.next_size)


@inlined
def _is_in_range(size: float, linear: bool) -> bool:
    """Whether `keep_in_range` will clearly leave a state of about this size as it is."""
    if linear:
        return size == 0 or CLEARLY * size > 2.0**-RESCALE and size < CLEARLY * 2.0**RESCALE
    return size == 0 or CLEARLY * size > EXTINCT


@inlined
def _is_special(chunk: Chunk, schedule: Schedule, lanes: Lanes, k: int) -> bool:
    """Whether the lane has just reached its stop, the first row that is summed, or a state that is to be kept."""
    record = lanes.records[k]
    is_kept = record.kept < len(chunk.keep) and chunk.keep[record.kept] == record.row - 1
    return is_kept or record.row == chunk.sum_from or record.row == schedule.stop[record.replicate]


@inlined
def _finish_in_carry(step: Step, layout: CarryLayout, chunk: Chunk, lanes: Lanes, k: int) -> None:
    """End the lane's last step as `steps` does."""
    record = lanes.records[k]
    carry = pointer(chunk.carry[record.replicate])
    keep_in_range(carry, layout, vectors.l1_norm(advance(carry, layout.now), step.next_size), step.linear)
    if record.kept < len(chunk.keep) and chunk.keep[record.kept] == record.row - 1:
        vectors.copy(carry, pointer(chunk.kept[record.kept, record.replicate]), chunk.kept.shape[2])


@inlined
def _accept(step: Step, lanes: Lanes) -> None:
    """Make the next state the present one, in every lane."""
    state = _vector_at(step, step.state)
    next_state = _vector_at(step, step.next_state)
    sums = pointer(lanes.sums)
    scales = load(pointer(lanes.scales), 0)
    for i in range(0, LANES * step.next_size, LANES):
        counts = load(next_state, i)
        if not step.state_is_set:
            store(pointer(lanes.before), i, load(state, i))
            store(state, i, counts)
        store(sums, i, fma(counts, scales, load(sums, i)))


@inlined
def _fill_lanes(step: Step, layout: CarryLayout, chunk: Chunk, schedule: Schedule, lanes: Lanes, started: int) -> int:
    """Give each idle lane the next replicate, and each lane its forced values. Returns how many are now started."""
    for k in range(LANES):
        record = lanes.records[k]
        if record.replicate == IDLE:
            if started == len(schedule.replicates):
                continue
            record.replicate = schedule.replicates[started]
            record.row = schedule.next_row[record.replicate]
            record.first_row = NOT_LOADED
            record.kept = 0
            started += 1
        if record.first_row == NOT_LOADED:
            _load_lane(step, layout, chunk, lanes, k)
        for i in range(len(chunk.forced)):
            _vector_at(step, step.forced + 8 * i)[k] = chunk.forced[i, record.replicate, record.row]
    return started


@inlined
def _busy(lanes: Lanes) -> int:
    count = 0
    for k in range(LANES):
        count += lanes.records[k].replicate != IDLE
    return count


@inlined
def _leave(step: Step, layout: CarryLayout, chunk: Chunk, schedule: Schedule, lanes: Lanes, k: int) -> None:
    """The lane's replicate goes no further here."""
    record = lanes.records[k]
    _save_lane(step, layout, chunk, lanes, k)
    schedule.next_row[record.replicate] = record.row
    record.replicate = IDLE


@inlined
def _yield_series(step: Step, chunk: Chunk, lanes: Lanes, k: int) -> None:
    replicate = lanes.records[k].replicate
    row = lanes.records[k].row
    for i in range(len(step.outputs)):
        chunk.series[i, replicate, row] = _vector_at(step, step.outputs[i])[k]
    chunk.series[len(step.outputs), replicate, row] = lanes.exponents[k]


@kernel
def run_wide_steps(step: Step, layout: CarryLayout, chunk: Chunk, schedule: Schedule, lanes: Lanes) -> None:
    """Take the scheduled replicates toward their stops, and leave the rest of the way to `run_steps`.

    The step is from one level to itself, or is the single step from the start. Its program is wide, but its offsets
    are those of the ordinary one.
    """
    mode = set_float_mode(FLUSH_SUBNORMALS)
    for k in range(LANES):
        lanes.records[k].replicate = IDLE
    started = 0
    while True:
        started = _fill_lanes(step, layout, chunk, schedule, lanes, started)
        if _busy(lanes) < FEWEST_LANES:
            break
        declined = execute_wide(machine_for(step.program), step.stored)
        sizes = l1_norms(_vector_at(step, step.next_state), step.next_size)
        for k in range(LANES):
            if lanes.records[k].replicate == IDLE:
                continue
            if lane(declined, k) or not lane(sizes, k) < CLEARLY * CEILING:
                _leave(step, layout, chunk, schedule, lanes, k)
            else:
                _yield_series(step, chunk, lanes, k)

        _accept(step, lanes)
        for k in range(LANES):
            record = lanes.records[k]
            if record.replicate == IDLE:
                continue
            record.row += 1
            if _is_special(chunk, schedule, lanes, k) or not _is_in_range(lane(sizes, k), step.linear):
                _save_lane(step, layout, chunk, lanes, k)
                _finish_in_carry(step, layout, chunk, lanes, k)
                record.first_row = NOT_LOADED
                if record.row == schedule.stop[record.replicate]:
                    _leave(step, layout, chunk, schedule, lanes, k)
    for k in range(LANES):
        if lanes.records[k].replicate != IDLE:
            _leave(step, layout, chunk, schedule, lanes, k)
    set_float_mode(mode)
