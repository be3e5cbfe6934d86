"""Where `tally` keeps its running sums and histograms. This needs no Numba, so a run can be read without it.

A series is cut by time into *batches* of equal length, from whose means a standard error comes. When there are BATCHES
of them they merge in pairs. A batch is one *segment*, or several if it is longer than LONGEST_SEGMENT. The values of
the *open* segment, the one being filled, are summed about its first value, so that a small variance about a large mean
keeps its digits. A full segment is *closed*: merged into the mean and scatter of those before it.

A checkpoint stores the sums and histograms as they are, so this layout is part of the run file's format.
"""

from typing import NamedTuple

import numpy as np

VECTOR = 8  # doubles in a vector

BATCHES = 32
FIRST_BATCH = 16  # the length of a batch before any have merged
LONGEST_SEGMENT = 4096

# The places of the fields of one replicate and series; see `Sums`.
SHIFT = 0
MEAN = 1
SCATTER = 2
LOWEST = 3
HIGHEST = 4
OPEN_SUM = 8  # a vector
OPEN_SQUARES = 16  # a vector
BATCH_SUMS = 24  # BATCHES numbers
FIELDS = BATCH_SUMS + BATCHES

# A value's bin comes from the leading bits of its double. From 2^-32 to 2^48 there are 2^FINE_BITS fine bins to an
# octave. After them in a histogram come the coarse bins, one for each sign and exponent, which take all other values.
FRACTION_BITS = 52  # of a double, below its sign and exponent
EXPONENTS = 2048  # that a double can have; that of 1.0 is 1023
FINE_BITS = 8
FIRST_FINE_OCTAVE = 1023 - 32
FINE_OCTAVES = 80
FINE_BINS = FINE_OCTAVES << FINE_BITS
COARSE_BINS = 2 * EXPONENTS
BINS = FINE_BINS + COARSE_BINS


class Sums(NamedTuple):
    """The fields by name. Each is a view, indexed by [series, replicate]; the last three have one more axis."""

    shift: np.ndarray  # the first value of the open segment
    mean: np.ndarray  # of the closed segments
    scatter: np.ndarray  # of the closed segments: the sum of squares about their mean
    lowest: np.ndarray
    highest: np.ndarray
    open_sum: np.ndarray  # of value - shift, kept apart for each time modulo VECTOR
    open_squares: np.ndarray  # the same, of its square
    batch_sums: np.ndarray  # of the closed segments in each batch


def named_sums(rows: np.ndarray) -> Sums:
    """From a row for each replicate, which holds FIELDS numbers for each series."""
    fields = rows.reshape(len(rows), -1, FIELDS).transpose(1, 0, 2)
    return Sums(
        shift=fields[..., SHIFT],
        mean=fields[..., MEAN],
        scatter=fields[..., SCATTER],
        lowest=fields[..., LOWEST],
        highest=fields[..., HIGHEST],
        open_sum=fields[..., OPEN_SUM : OPEN_SUM + VECTOR],
        open_squares=fields[..., OPEN_SQUARES : OPEN_SQUARES + VECTOR],
        batch_sums=fields[..., BATCH_SUMS:],
    )


def batch_length(count: int) -> int:
    """The length of the batch to which value number `count` (from 0) belongs."""
    length = FIRST_BATCH
    while count >= BATCHES * length:
        length *= 2
    return length
