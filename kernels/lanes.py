"""The iteration of `lifted` for eight replicates at once, one in each lane, so that they share every instruction.

Each lane does the very arithmetic of `lifted`, in its order: a replicate has the same bits whichever routine takes it.
A tile here is eight vectors, one for each row of a block.
"""

import numpy as np

from . import machine, vectors
from .blocks import BEVERTON_HOLT, PROGRAM, START_GONE, recruits
from .jit import inlined, kernel
from .simd import (
    FLUSH_SUBNORMALS,
    Pointer,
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
from .steps import CEILING, EXTINCT, HEADER

# The scratch memory holds these tiles, then a vector for each number of the carry, and as many as the coordinates.
YS, ZS, US, ONES, TURNED, COORDINATES = range(0, 6 * 64, 64)
AHEAD = 32  # rows. The processor does not follow so many streams by itself.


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
def _output(weights: Pointer, x: Pointer, skip_from: int, skip_to: int, stop: int, floor: float, tile: Pointer) -> None:
    vectors.fill(tile, 0.0, 64)
    _add_product(weights, x, skip_to, stop, tile)
    _add_product(weights, x, 0, skip_from, tile)
    for at in range(0, 64, 8):
        store(tile, at, if_less(load(tile, at), splat(floor), splat(0.0), load(tile, at)))


@inlined
def _next_block(own: Pointer, order: int, length: int, tail: Pointer, scratch: Pointer) -> None:
    vectors.fill(scratch, 0.0, 8 * order)
    for panel in range(0, order, 8):
        _add_product(advance(tail, panel * (order + 8)), own, 0, order + 8, advance(scratch, 8 * panel))
    peak = splat(0.0)
    for i in range(8):
        weight = splat(0.0)
        for panel in range(0, order, 8):
            weight = weight + magnitude(load(scratch, 8 * (panel + i)))
        peak = if_less(peak, weight, weight, peak)
    for at in range(0, 8 * order, 8):
        store(own, at, if_less(splat(EXTINCT), peak, load(scratch, at), splat(0.0)))
    vectors.copy(advance(own, 8 * order + 64), advance(own, 8 * order), 8 * (length - order - 8))
    vectors.fill(advance(own, 8 * length - 64), 0.0, 64)


@inlined
def _read(source: Pointer, stride: int, count: int, tile: Pointer) -> None:
    """Eight rows of `count` replicates. The last stands in for any that are lacking."""
    for r in range(8):
        prefetch(source, min(r, count - 1) * stride + AHEAD)
        store(tile, 8 * r, load(source, min(r, count - 1) * stride))
    transpose(tile, tile)


@inlined
def _write(tile: Pointer, target: Pointer, stride: int, count: int, scratch: Pointer) -> None:
    transpose(tile, scratch)
    for r in range(count):
        prefetch(target, r * stride + AHEAD)
        store(target, r * stride, load(scratch, 8 * r))


@inlined
def _echoed(tile: Pointer, j: int, fs: Pointer, response: Pointer) -> Vector:
    """Row j, after adding to it the response to this block's earlier recruits."""
    found = load(tile, 8 * j)
    for i in range(j):
        found = fma(load(fs, 8 * i), splat(response[j - i]), found)
    store(tile, 8 * j, found)
    return found


@inlined
def _within(tile: Pointer, low: float) -> bool:
    good = True
    for at in range(0, 64, 8):
        good &= all_at_most(splat(low), load(tile, at)) & all_at_most(load(tile, at), splat(CEILING))
    return good


@kernel
def run_lanes(
    stretches: np.ndarray, tails: np.ndarray, readout: np.ndarray, floors: np.ndarray, law: int, a: float, k: float,
    u_scales: bool, u_crowds: bool, competes: bool, code: np.ndarray, memory: np.ndarray, slots: np.ndarray,
    carry: np.ndarray, stop: int, forced: np.ndarray, u: np.ndarray, inputs: np.ndarray, series: np.ndarray,
    sum_from: int, scratch: np.ndarray,
) -> bool:  # fmt: skip
    """`run_blocks` for whole blocks up to row `stop`, in a model with a feedback whose program calls no Python.

    False if some value is not valid, for `run_blocks` to find; the carry is then of no use.
    """
    mode = set_float_mode(FLUSH_SUBNORMALS)
    size, rows, work, base = readout.shape[1], series.shape[2], pointer(scratch), pointer(memory)
    ys, zs, us, turned = advance(work, YS), advance(work, ZS), advance(work, US), advance(work, TURNED)
    gains, crowding = advance(work, US if u_scales else ONES), advance(work, US if u_crowds else ONES)
    x, spare, current = advance(work, COORDINATES), advance(work, COORDINATES + 24 * size), stretches[0, 2] - 8
    for_y, for_z, fs = pointer(readout[1]), pointer(readout[2]), advance(x, 8 * current)
    echo_y, echo_z = advance(for_y, 8 * current), advance(for_z, 8 * current)
    vectors.fill(advance(work, ONES), 1.0, 64)
    good = True
    for group in range(0, len(carry), 8):
        count, gone = min(8, len(carry) - group), carry[group, START_GONE] != 0  # all replicates have one start
        for j in range(0, 3 * size, 8):
            _read(advance(pointer(carry[group]), HEADER + j), carry.shape[1], count, advance(x, 8 * j))
        for at in range(0, stop, 8):
            active = stretches[-1, 0] if gone else size
            if at > sum_from:
                vectors.add_scaled(x, 1.0, advance(x, 8 * size if at - 8 > sum_from else 16 * size), 8 * active)
            for i in range(len(stretches) - gone):
                own, tail = advance(x, 8 * stretches[i, 0]), advance(pointer(tails), stretches[i, 3])
                _next_block(own, stretches[i, 1], stretches[i, 2], tail, spare)
            gone = gone or vectors.size(advance(x, 8 * stretches[-1, 0]), 8 * stretches[-1, 2]) == 0
            for i in range(len(inputs)):
                place = advance(x, 8 * (stretches[i + 1, 0] + stretches[i + 1, 2] - 8))
                _read(advance(pointer(inputs[i, group]), at), rows, count, place)
            _read(advance(pointer(u[min(group, len(u) - 1)]), at), rows, min(count, len(u)), us)
            _output(for_y, x, current, current + 8, active, floors[1], ys)
            if competes:
                _output(for_z, x, current, current + 8, active, floors[2], zs)
            else:
                vectors.fill(zs, 0.0, 64)
            for j in range(8 if law == BEVERTON_HOLT else 0):  # in a loop of its own, which is unrolled
                y = _echoed(ys, j, fs, echo_y)
                s = y + _echoed(zs, j, fs, echo_z) if competes else y
                store(fs, 8 * j, splat(a) * load(gains, 8 * j) * y / fma(load(crowding, 8 * j), s, splat(k)))
            for j in range(0 if law == BEVERTON_HOLT else 8):
                y, z = _echoed(ys, j, fs, echo_y), _echoed(zs, j, fs, echo_z) if competes else splat(0.0)
                if law == PROGRAM:
                    store(base, slots[0], y)
                    store(base, slots[1], z)
                    for i in range(len(forced)):
                        for r in range(8):
                            base[slots[3] + 8 * i + r] = forced[i, group + min(r, count - 1), at + j]
                    machine.elementwise(pointer(code), 0, len(code), base, max(2, count), 0)
                    for r in range(8):
                        fs[8 * j + r] = base[slots[2] + min(r, count - 1)]
                else:
                    for i in range(8 * j, 8 * j + count):
                        fs[i] = recruits(law, a, k, gains[i], crowding[i], ys[i], ys[i] + zs[i])
            good &= _within(fs, 0.0)
            for o in range(len(readout)):
                tile = ys if o == 1 else zs if o == 2 else fs if o == 3 else us
                if not 1 <= o <= 3:
                    _output(pointer(readout[o]), x, 0, 0, active, floors[o], tile)
                    good &= _within(tile, -np.inf)
                _write(tile, advance(pointer(series[o, group]), at), rows, count, turned)
        for j in range(0, 3 * size, 8):
            _write(advance(x, 8 * j), advance(pointer(carry[group]), HEADER + j), carry.shape[1], count, turned)
        for r in range(group, group + count):
            carry[r, START_GONE] = gone
    set_float_mode(mode)
    return good
