"""Running summaries of every step, laid out as `tally_format` describes.

All sums go by absolute time, so no bit depends on where a call ends. Throughout, `sums` points at the fields of one
replicate and series.
"""

import math

import numpy as np

from .jit import inlined, kernel
from .simd import (
    Pointer,
    Vector,
    advance,
    fma,
    if_equal,
    if_less,
    least,
    load,
    pointer,
    scalar_fma,
    splat,
    store,
    to_bits,
    total,
)
from .tally_format import (
    BATCH_SUMS,
    BATCHES,
    COARSE_BINS,
    FINE_BINS,
    FINE_BITS,
    FIRST_FINE_OCTAVE,
    FRACTION_BITS,
    HIGHEST,
    LONGEST_SEGMENT,
    LOWEST,
    MEAN,
    OPEN_SQUARES,
    OPEN_SUM,
    SCATTER,
    SHIFT,
    VECTOR,
    batch_length,
)
from .vectors import fill

_batch_length = inlined(batch_length)


@inlined
def _remainder(number: int, power_of_two: int) -> int:
    """number % power_of_two, without a division."""
    return number & (power_of_two - 1)


@inlined
def _widened(low: Vector, high: Vector, values: Vector) -> tuple[Vector, Vector]:
    """The extremes, with some more values taken in."""
    return if_less(values, low, values, low), if_less(high, values, values, high)


@inlined
def _add_one(value: float, place: int, sums: Pointer) -> None:
    """Add the value that has this place in the open segment."""
    change = value - sums[SHIFT]
    lane = _remainder(place, VECTOR)
    sums[OPEN_SUM + lane] += change
    sums[OPEN_SQUARES + lane] = scalar_fma(change, change, sums[OPEN_SQUARES + lane])


@inlined
def _add_to_segment(values: Pointer, count: int, filled: int, sums: Pointer) -> tuple[float, float]:
    """Add values to the open segment, which holds `filled` already, and return their extremes."""
    vectors_start = min(count, _remainder(-filled, VECTOR))
    vectors_stop = count - _remainder(count - vectors_start, VECTOR)
    low = splat(values[0])
    high = splat(values[0])

    for i in range(vectors_start):
        _add_one(values[i], filled + i, sums)
        low, high = _widened(low, high, splat(values[i]))

    shift = splat(sums[SHIFT])
    open_sum = load(sums, OPEN_SUM)
    open_squares = load(sums, OPEN_SQUARES)
    for i in range(vectors_start, vectors_stop, VECTOR):
        vector = load(values, i)
        change = vector - shift
        open_sum = open_sum + change
        open_squares = fma(change, change, open_squares)
        low, high = _widened(low, high, vector)
    store(sums, OPEN_SUM, open_sum)
    store(sums, OPEN_SQUARES, open_squares)

    for i in range(vectors_stop, count):
        _add_one(values[i], filled + i, sums)
        low, high = _widened(low, high, splat(values[i]))

    greatest = 0.0 - least(splat(0.0) - high)
    return least(low), greatest


@inlined
def _merge_batches_in_pairs(batch_sums: Pointer) -> None:
    for i in range(BATCHES // 2):
        batch_sums[i] = batch_sums[2 * i] + batch_sums[2 * i + 1]
    for i in range(BATCHES // 2, BATCHES):
        batch_sums[i] = 0.0


@inlined
def _close_segment(sums: Pointer, count: int, length: int, batch: int) -> None:
    """Close a segment of this `length`. `count` values have been seen with it, and `batch` make a batch."""
    open_sum = total(load(sums, OPEN_SUM))
    open_squares = total(load(sums, OPEN_SQUARES))
    mean = sums[SHIFT] + open_sum / length
    change = mean - sums[MEAN]
    scatter_within = open_squares - open_sum * open_sum / length
    scatter_between = (count - length) * length / count * change * change
    sums[SCATTER] += scatter_within + scatter_between
    sums[MEAN] += change * (length / count)
    sums[BATCH_SUMS + (count - 1) // batch] += mean * length
    fill(advance(sums, OPEN_SUM), 0.0, VECTOR)
    fill(advance(sums, OPEN_SQUARES), 0.0, VECTOR)
    if count == BATCHES * batch:
        _merge_batches_in_pairs(advance(sums, BATCH_SUMS))


@inlined
def _fine_bin(value: float) -> int:
    """The bin of a value within the fine octaves. For any other, it lies outside the fine bins."""
    return (to_bits(value) >> (FRACTION_BITS - FINE_BITS)) - (FIRST_FINE_OCTAVE << FINE_BITS)


@inlined
def _bin(value: float) -> int:
    fine = _fine_bin(value)
    if 0 <= fine < FINE_BINS:
        return fine
    sign_and_exponent = _remainder(to_bits(value) >> FRACTION_BITS, COARSE_BINS)
    return FINE_BINS + sign_and_exponent


@inlined
def _add_to_histogram(values: Pointer, count: int, low: float, high: float, finite: bool, bins: Pointer) -> None:
    """Count values whose extremes are `low` and `high`. `finite` says that all of them are."""
    if (low > 0 and _bin(low) == _bin(high)) or low == high == 0:
        bins[_bin(high)] += count
    elif _bin(low) < FINE_BINS and _bin(high) < FINE_BINS and finite:
        for i in range(count):
            bins[_fine_bin(values[i])] += 1
    else:
        for i in range(count):
            bins[_bin(values[i] + 0.0)] += 1  # the sum turns -0 into 0


@inlined
def tally_series(values: Pointer, length: int, seen: int, sums: Pointer, bins: Pointer) -> None:
    """Add `length` values of one replicate and series, a segment at a time. `seen` have been added before."""
    if seen == 0:
        sums[LOWEST] = math.inf
        sums[HIGHEST] = -math.inf
    done = 0
    while done < length:
        batch = _batch_length(seen + done)
        segment = min(batch, LONGEST_SEGMENT)
        filled = _remainder(seen + done, segment)
        count = min(length - done, segment - filled)
        rest = advance(values, done)
        if filled == 0:
            sums[SHIFT] = rest[0]
        low, high = _add_to_segment(rest, count, filled, sums)
        finite = math.isfinite(total(load(sums, OPEN_SUM)))
        _add_to_histogram(rest, count, low, high, finite, bins)
        sums[LOWEST] = min(sums[LOWEST], low)
        sums[HIGHEST] = max(sums[HIGHEST], high)
        done += count
        if filled + count == segment:
            _close_segment(sums, seen + done, segment, batch)


@kernel
def extremes(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of a flat array that is not empty, in one pass. Both are NaN if any value is."""
    numbers = pointer(values)
    whole = len(values) - _remainder(len(values), VECTOR)
    low = high = splat(numbers[0])
    nans = splat(0.0)
    for i in range(0, whole, VECTOR):
        vector = load(numbers, i)
        low, high = _widened(low, high, vector)
        nans = if_equal(vector, vector, nans, vector)
    for i in range(whole, len(values)):
        vector = splat(numbers[i])
        low, high = _widened(low, high, vector)
        nans = if_equal(vector, vector, nans, vector)
    return least(low) + total(nans), total(nans) - least(splat(0.0) - high)
