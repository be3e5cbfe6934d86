"""Running summaries of every step. All sums go by absolute time, so no bit depends on where a call ends."""

import math

import numpy as np

from .jit import inlined, kernel
from .simd import Pointer, advance, fma, if_less, least, load, pointer, scalar_fma, splat, store, to_bits, total
from .vectors import fill

# Per replicate and series: the open segment's sums about its first value, the closed segments' moments, the
# extremes, and the sums of up to BATCHES equal batches, which merge in pairs when they run out.
SHIFT, MEAN, SCATTER, LOWEST, HIGHEST = range(5)
SUM, SQUARES, BATCH = 8, 16, 24  # the open sums have a lane for each time modulo 8
BATCHES, FIRST_BATCH, LONGEST_SEGMENT = 32, 16, 4096
FIELDS = BATCH + BATCHES

# A histogram's bins are a double's leading bits: 2^FINE to an octave from 2^-32 to 2^48, and one to an octave
# elsewhere.
FINE, FIRST_OCTAVE, OCTAVES = 8, 1023 - 32, 80
FINE_BINS = OCTAVES << FINE
BINS = FINE_BINS + 4096


def batch_length(count: int) -> int:
    """The length of the batch to which value number `count` (from 0) belongs."""
    length = FIRST_BATCH
    while count >= BATCHES * length:
        length *= 2
    return length


_batch_length = inlined(batch_length)


@inlined
def _close_segment(own: Pointer, count: int, length: int, batch: int) -> None:
    first, second = total(load(own, SUM)), total(load(own, SQUARES))
    mean = own[SHIFT] + first / length
    change = mean - own[MEAN]
    own[SCATTER] += second - first * first / length + (count - length) * length / count * change * change
    own[MEAN] += change * (length / count)
    own[BATCH + (count - 1) // batch] += mean * length
    fill(advance(own, SUM), 0.0, 16)
    if count == BATCHES * batch:
        for j in range(BATCHES):
            own[BATCH + j] = own[BATCH + 2 * j] + own[BATCH + 2 * j + 1] if j < BATCHES // 2 else 0.0


@inlined
def _add(values: Pointer, count: int, seen: int, own: Pointer) -> tuple[float, float]:
    """Add values of one segment to its sums, and return their extremes."""
    head = min(count, -seen & 7)
    tail = head + ((count - head) & ~7)
    origin, low, high = splat(own[SHIFT]), splat(values[0]), splat(values[0])
    for part in range(2):  # the loose values before the whole vectors, then those after
        for i in range(tail if part else 0, count if part else head):
            change, at = values[i] - own[SHIFT], (seen + i) & 7
            own[SUM + at] += change
            own[SQUARES + at] = scalar_fma(change, change, own[SQUARES + at])
            some = splat(values[i])
            low, high = if_less(some, low, some, low), if_less(high, some, some, high)
        first, second = load(own, SUM), load(own, SQUARES)
        for i in range(tail if part else head, tail, 8):
            some = load(values, i)
            first, second = first + (some - origin), fma(some - origin, some - origin, second)
            low, high = if_less(some, low, some, low), if_less(high, some, some, high)
        store(own, SUM, first)
        store(own, SQUARES, second)
    return least(low), 0.0 - least(splat(0.0) - high)


@inlined
def _bin(value: float) -> int:
    place = (to_bits(value) >> (52 - FINE)) - (FIRST_OCTAVE << FINE)
    return place if 0 <= place < FINE_BINS else FINE_BINS + ((to_bits(value) >> 52) & 4095)


@inlined
def _count(values: Pointer, count: int, low: float, high: float, finite: bool, bins: Pointer) -> None:
    if low > 0 and _bin(low) == _bin(high) or low == high == 0:
        bins[_bin(high)] += count
    elif _bin(low) < FINE_BINS and _bin(high) < FINE_BINS and finite:
        for i in range(count):
            bins[(to_bits(values[i]) >> (52 - FINE)) - (FIRST_OCTAVE << FINE)] += 1
    else:
        for i in range(count):
            bins[_bin(values[i] + 0.0)] += 1


@kernel
def tally(series: np.ndarray, skip: int, seen: int, sums: np.ndarray, counts: np.ndarray) -> None:
    """Add series[k, replicate, skip:] to sums[replicate] and the histograms counts[k], after `seen` earlier values.

    A replicate's row of `sums` holds FIELDS numbers for each series.
    """
    rows = series.shape[2] - skip
    for k in range(len(counts)):
        for r in range(series.shape[1]):
            values, own = advance(pointer(series[k, r]), skip), advance(pointer(sums[r]), k * FIELDS)
            if seen == 0:
                own[LOWEST], own[HIGHEST] = math.inf, -math.inf
            done = 0
            while done < rows:
                batch = _batch_length(seen + done)
                length = min(batch, LONGEST_SEGMENT)
                into = (seen + done) & (length - 1)
                count = min(rows - done, length - into)
                if into == 0:
                    own[SHIFT] = values[done]
                low, high = _add(advance(values, done), count, into, own)
                _count(
                    advance(values, done), count, low, high, math.isfinite(total(load(own, SUM))), pointer(counts[k])
                )
                own[LOWEST], own[HIGHEST] = min(own[LOWEST], low), max(own[HIGHEST], high)
                done += count
                if into + count == length:
                    _close_segment(own, seen + done, length, batch)
