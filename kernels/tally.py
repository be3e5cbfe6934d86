"""Running summaries of every step. All sums go by absolute time, so no bit depends on where a call ends."""

import math

import numpy as np

from .jit import inlined, kernel
from .simd import Pointer, advance, if_less, least, load, pointer, scalar_fma, splat, to_bits

# Per replicate and series: the open segment's sums about its first value, the closed segments' moments, the
# extremes, and the sums of up to BATCHES equal batches, which merge in pairs when they run out.
SHIFT, SUM, SQUARES, MEAN, SCATTER, LOWEST, HIGHEST, BATCH = range(8)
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
    mean = own[SHIFT] + own[SUM] / length
    change = mean - own[MEAN]
    own[SCATTER] += own[SQUARES] - own[SUM] * own[SUM] / length + (count - length) * length / count * change * change
    own[MEAN] += change * (length / count)
    own[BATCH + (count - 1) // batch] += mean * length
    own[SUM] = own[SQUARES] = 0.0
    if count == BATCHES * batch:
        for j in range(BATCHES):
            own[BATCH + j] = own[BATCH + 2 * j] + own[BATCH + 2 * j + 1] if j < BATCHES // 2 else 0.0


@inlined
def _extremes(values: Pointer, count: int, own: Pointer) -> None:
    low, high = splat(own[LOWEST]), splat(own[HIGHEST])
    for i in range(0, count - 7, 8):
        some = load(values, i)
        low, high = if_less(some, low, some, low), if_less(high, some, some, high)
    own[LOWEST], own[HIGHEST] = least(low), 0.0 - least(splat(0.0) - high)
    for i in range(count & ~7, count):
        own[LOWEST], own[HIGHEST] = min(own[LOWEST], values[i]), max(own[HIGHEST], values[i])


@kernel
def tally(series: np.ndarray, which: np.ndarray, skip: int, seen: int, sums: np.ndarray, counts: np.ndarray) -> None:
    """Add series[which, replicate, skip:] to sums[replicate] and the histograms, after `seen` earlier values.

    A replicate's row of `sums` holds FIELDS numbers for each series.
    """
    rows = series.shape[2] - skip
    for k in range(len(which)):
        bins = pointer(counts[k])
        for r in range(series.shape[1]):
            values, own = advance(pointer(series[which[k], r]), skip), advance(pointer(sums[r]), k * FIELDS)
            if seen == 0:
                own[LOWEST], own[HIGHEST] = math.inf, -math.inf
            _extremes(values, rows, own)
            done = 0
            while done < rows:
                batch = _batch_length(seen + done)
                length = min(batch, LONGEST_SEGMENT)
                into = (seen + done) & (length - 1)
                stop = min(rows, done + length - into)
                if into == 0:
                    own[SHIFT] = values[done]
                origin, first, second = own[SHIFT], own[SUM], own[SQUARES]
                for i in range(done, stop):
                    change = values[i] - origin
                    first, second = first + change, scalar_fma(change, change, second)
                    bits = to_bits(values[i])
                    place = (bits >> (52 - FINE)) - (FIRST_OCTAVE << FINE)
                    if 0 <= place < FINE_BINS:
                        bins[place] += 1
                    else:
                        bins[FINE_BINS + ((bits >> 52) & 4095)] += 1
                own[SUM], own[SQUARES], done = first, second, stop
                if (seen + done) & (length - 1) == 0:
                    _close_segment(own, seen + done, length, batch)
