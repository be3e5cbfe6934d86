"""The iteration one step at a time, each step being one program of the vector machine."""

import math
from typing import NamedTuple

import numpy as np

from . import machine, vectors
from .carry import CEILING, EXPONENT, EXTINCT, HEADER, rescaling, true_scale
from .carry import LEVEL as LEVEL
from .jit import kernel
from .simd import FLUSH_SUBNORMALS, advance, pointer, set_float_mode, splat, store


class Places(NamedTuple):
    """Where a program keeps things in its memory, and how a carry is laid out."""

    state: int
    state_size: int
    next_state: int
    next_size: int
    forced: int
    forced_size: int  # in the carry
    width: int  # of each state in the carry
    from_start: int  # the state is the start, already in the memory
    linear: int


@kernel
def run_steps(
    code: np.ndarray, memory: np.ndarray, callback: int, values: np.ndarray, columns: np.ndarray, peaks: np.ndarray,
    panels: np.ndarray, places: Places, outputs: np.ndarray, carry: np.ndarray, chosen: np.ndarray,
    cursor: np.ndarray, stop: int, forced: np.ndarray, series: np.ndarray, sum_from: int, keep: np.ndarray,
    kept: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Take each chosen replicate from its cursor to row `stop`. Returns a status and the replicate it is about.

    `series` gets the outputs and then the exponent. The carry is copied to `kept` after each row in `keep`.
    """
    mode = set_float_mode(FLUSH_SUBNORMALS)
    base = pointer(memory)
    state, next_state = advance(base, places.state), advance(base, places.next_state)
    for r in chosen:
        own = pointer(carry[r])
        before = advance(own, HEADER + places.forced_size)
        now, running = advance(before, places.width), advance(before, 2 * places.width)
        weight = true_scale(own[EXPONENT])
        slot = 0
        while slot < len(keep) and keep[slot] < cursor[r]:
            slot += 1
        for row in range(cursor[r], stop):
            if not places.from_start:
                vectors.copy(now, state, places.state_size)
            for k in range(len(forced)):
                store(base, places.forced + 8 * k, splat(forced[k, r, row]))
            status = machine.execute(
                pointer(code), len(code), base, callback, pointer(values), pointer(columns), pointer(peaks),
                pointer(panels), row & 1 == 1,
            )  # fmt: skip
            for k in range(len(outputs)):
                series[k, r, row] = memory[outputs[k]]
            series[len(outputs), r, row] = own[EXPONENT]
            size = vectors.size(next_state, places.next_size)
            if status == machine.OK and not size < CEILING:
                status = machine.OVERFLOW
            if status:
                cursor[r] = row
                set_float_mode(mode)
                return status, r
            for k in range(len(forced)):
                own[HEADER + k] = forced[k, r, row]
            if not places.from_start:
                vectors.copy(state, before, places.state_size)
            vectors.copy(next_state, now, places.next_size)
            if row >= sum_from:
                vectors.add_scaled(now, weight, running, places.next_size)
            power = rescaling(size) if places.linear else 0
            if power:
                vectors.scale(before, math.ldexp(1.0, -power), 2 * places.width)
                own[EXPONENT] += power
                weight = true_scale(own[EXPONENT])
            elif size < EXTINCT:
                vectors.fill(now, 0.0, places.next_size)
            if slot < len(keep) and keep[slot] == row:
                vectors.copy(own, pointer(kept[slot, r]), kept.shape[2])
                slot += 1
        cursor[r] = stop
    set_float_mode(mode)
    return machine.OK, 0
