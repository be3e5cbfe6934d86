"""The iteration of x' = Ax + b f + inputs for a fixed A, eight steps to a block.

Each input has a stretch of the coordinates: its tail (what arrived long ago, in a small basis), then its recent
values, oldest first, of which the last eight belong to the current block. The feedback, if any, is the first input,
and the start the last. Everything but the feedback's own eight values is one matrix product per block. Blocks start at
multiples of eight, and a half-done block is replayed, so no bit depends on where a call ends.
"""

import math

import numpy as np

from . import machine, vectors
from .jit import inlined, kernel
from .simd import (
    FLUSH_SUBNORMALS,
    Pointer,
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
from .steps import CEILING, EXPONENT, EXTINCT, HEADER, rescaling, true_scale

NONE, CONSTANT, BEVERTON_HOLT, RICKER, POWER, PROGRAM = range(6)
# A carry is the header, the coordinates, their sum over whole blocks, and their value in the first block summed.
START_GONE = 2


@inlined
def _next_block(coordinates: Pointer, stretches: np.ndarray, count: int, tails: Pointer, scratch: Pointer) -> None:
    for i in range(count):
        own, order, length = advance(coordinates, stretches[i, 0]), stretches[i, 1], stretches[i, 2]
        weight = splat(0.0)
        for panel in range(0, order, 8):
            part = vectors.combine(advance(tails, stretches[i, 3] + panel * (order + 8)), own, 0, order + 8, splat(0.0))
            store(scratch, panel, part)
            weight = weight + magnitude(part)
        gone = all_at_most(weight, splat(EXTINCT))
        for j in range(0, order, 8):
            store(own, j, splat(0.0) if gone else load(scratch, j))
        for j in range(order, length - 8, 8):
            store(own, j, load(own, j + 8))
        store(own, length - 8, splat(0.0))


@inlined
def recruits(law: int, a: float, k: float, gain: float, crowding: float, y: float, s: float) -> float:
    if law == BEVERTON_HOLT:
        return a * gain * y / scalar_fma(crowding, s, k)
    if law == RICKER:
        return a * gain * y * math.exp(-k * crowding * s)
    if law == POWER:
        return a * gain * y * (crowding * s) ** -k if y else 0.0
    return a * gain * y


@inlined
def _before_feedback(weights: Pointer, x: Pointer, current: int, active: int, floor: float) -> Vector:
    """An output's eight rows, but for the effect of this block's own recruits."""
    found = vectors.combine(weights, x, 0, current, vectors.combine(weights, x, current + 8, active, splat(0.0)))
    return if_less(found, splat(floor), splat(0.0), found)


@inlined
def _echo(ahead: Vector, f: float, response: Vector) -> tuple[Vector, float]:
    """Move on one row, adding the response to f. The next value is also found by itself, which is sooner."""
    ahead = shift(ahead)
    return fma(splat(f), response, ahead), scalar_fma(f, lane(response, 0), lane(ahead, 0))


@inlined
def _whole_block(
    a: float, k: float, gains: Pointer, crowding: Pointer, ys: Vector, zs: Vector, echo_y: Vector, echo_z: Vector,
    competes: bool, fs: Pointer, out: Pointer, plane: int,
) -> bool:  # fmt: skip
    """The common case, unrolled and without branches, in the very arithmetic of the general loop.

    False if some f is not valid, for that loop to find.
    """
    y, z, good = lane(ys, 0), lane(zs, 0), True
    for j in range(8):
        f = recruits(BEVERTON_HOLT, a, k, gains[j], crowding[j], y, y + z if competes else y)
        out[j], out[plane + j], out[2 * plane + j], fs[j] = y, z, f, f
        good &= (f >= 0) & (f <= CEILING)
        ys, y = _echo(ys, f, echo_y)
        if competes:
            zs, z = _echo(zs, f, echo_z)
    return good


@inlined
def _write(target: Pointer, at: int, values: Vector, first: int, last: int, scratch: Pointer) -> None:
    if last - first == 8:
        store(target, at, values)
    else:
        store(scratch, 0, values)
        for k in range(first, last):
            target[at + k] = scratch[k]


@kernel
def run_blocks(
    stretches: np.ndarray, tails: np.ndarray, readout: np.ndarray, floors: np.ndarray, law: int, a: float, k: float,
    u_scales: bool, u_crowds: bool, competes: bool, code: np.ndarray, memory: np.ndarray, callback: int,
    slots: np.ndarray, linear: bool, carry: np.ndarray, time: int, begin: int, forced: np.ndarray, u: np.ndarray,
    inputs: np.ndarray, series: np.ndarray, sum_from: int, keep: np.ndarray, kept: np.ndarray, scratch: np.ndarray,
) -> tuple[int, int, int]:  # fmt: skip
    """Take every replicate through the rows of `series` from `begin`. Returns a status, its replicate and its row.

    `stretches` holds each input's offset, order, length and place in `tails`; readout[output, coordinate] is the
    effect on the block's eight rows. With a feedback, outputs 1 to 3 are y, z and the recruits; a PROGRAM finds
    y, z, its result and the forced values at `slots`. `u` may have a single row for all replicates. Row 0 is at `time`.
    """
    mode = set_float_mode(FLUSH_SUBNORMALS)
    size, rows, spare, base = readout.shape[1], series.shape[2], pointer(scratch), pointer(memory)
    plane, weights, zero = series.shape[1] * rows, pointer(readout), splat(0.0)
    current, ones = stretches[0, 2] - 8, advance(spare, size)
    vectors.fill(ones, 1.0, 8)
    # Row 0 of the feedback's first value, moved up one lane, is the response at lags 1 to 7.
    echo_y = echo_z = zero
    if law != NONE:
        echo_y, echo_z = shift(load(weights, (size + current) * 8)), shift(load(weights, (2 * size + current) * 8))
    for r in range(len(carry)):
        own, out = pointer(carry[r]), pointer(series[0, r])
        x = advance(own, HEADER)
        drive = pointer(u[min(r, len(u) - 1)])
        weight = true_scale(own[EXPONENT])
        slot = 0
        for at in range(begin - (time & 7), rows, 8):
            first, last = max(0, -at), min(8, rows - at)
            count = len(stretches) - int(own[START_GONE])
            active = stretches[-1, 0] if own[START_GONE] else size
            if first == 0:
                if at - 8 > sum_from:
                    vectors.add_scaled(x, weight, advance(x, size), active)
                elif at > sum_from:
                    vectors.add_scaled(x, weight, advance(x, 2 * size), active)
                _next_block(x, stretches, count, pointer(tails), spare)
                if active == size and vectors.size(advance(x, stretches[-1, 0]), stretches[-1, 2]) == 0:
                    own[START_GONE] = 1
                power = rescaling(vectors.size(x, active)) if linear else 0
                if power:
                    vectors.scale(x, math.ldexp(1.0, -power), active)
                    own[EXPONENT] += power
                    weight = true_scale(own[EXPONENT])
            for i in range(len(inputs)):
                stretch = i + (law != NONE)
                place = advance(x, stretches[stretch, 0] + stretches[stretch, 2] - 8)
                for j in range(first, last):
                    place[j] = inputs[i, r, at + j]
            if law != NONE:
                ys = _before_feedback(advance(weights, size * 8), x, current, active, floors[1])
                zs = _before_feedback(advance(weights, size * 16), x, current, active, floors[2]) if competes else zero
                if law == BEVERTON_HOLT and last - first == 8:
                    gains, crowding = advance(drive, at) if u_scales else ones, advance(drive, at) if u_crowds else ones
                    place, fs = advance(out, plane + at), advance(x, current)
                    if competes:
                        good = _whole_block(a, k, gains, crowding, ys, zs, echo_y, echo_z, True, fs, place, plane)
                    else:
                        good = _whole_block(a, k, gains, crowding, ys, zs, echo_y, echo_z, False, fs, place, plane)
                else:
                    good = False
                y, z = lane(ys, 0), lane(zs, 0)
                for j in range(0 if good else last):
                    row = at + j
                    if j < first:
                        f = x[current + j]
                    else:
                        if law == PROGRAM:
                            store(base, slots[0], splat(y))
                            store(base, slots[1], splat(z))
                            for i in range(len(forced)):
                                store(base, slots[3] + 8 * i, splat(forced[i, r, row]))
                            if machine.elementwise(pointer(code), 0, len(code), base, 0, callback):
                                set_float_mode(mode)
                                return machine.CALL_FAILED, r, row
                            f = base[slots[2]]
                        else:
                            gain, crowding = drive[row] if u_scales else 1.0, drive[row] if u_crowds else 1.0
                            f = recruits(law, a, k, gain, crowding, y, y + z if competes else y)
                        out[plane + row], out[2 * plane + row], out[3 * plane + row] = y, z, f
                        if not 0 <= f <= CEILING:
                            set_float_mode(mode)
                            return machine.INVALID, r, row
                    x[current + j] = f
                    ys, y = _echo(ys, f, echo_y)
                    if competes:
                        zs, z = _echo(zs, f, echo_z)
            for o in range(len(readout)):
                if law == NONE or not 1 <= o <= 3:
                    values = vectors.combine(advance(weights, o * size * 8), x, 0, active, zero)
                    if not all_at_most(values, splat(CEILING)):
                        for j in range(first, last):
                            if not lane(values, j) <= CEILING:
                                set_float_mode(mode)
                                return machine.OVERFLOW, r, at + j
                    _write(out, o * plane + at, if_less(values, splat(floors[o]), zero, values), first, last, spare)
            if linear:
                _write(out, len(readout) * plane + at, splat(own[EXPONENT]), first, last, spare)
            while slot < len(keep) and keep[slot] < at + 8:
                vectors.copy(own, pointer(kept[slot, r]), kept.shape[2])
                slot += 1
    set_float_mode(mode)
    return machine.OK, 0, 0
