"""What the two iterations, `blocks` and `steps`, share: the chunk of work, the carry's header and the log scale.

A replicate's *carry* is one row of doubles that holds all that it needs to go on. It starts with a header, and each
iteration lays out the rest. A checkpoint stores carries as they are, so their layout is part of the run file's format.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import inlined

# The places in a carry's header
LEVEL = 0  # which of the meshes of `steps` the replicate is on
EXPONENT = 1  # a linear model's true state is the carried one times 2 to this power
START_GONE = 2  # 1 once `blocks` has found that nothing is left of the start
RETRY_AT = 3  # the time at which a replicate above level 0 tries that again
WAIT = 4  # the steps that it last waited for that
REPAID_AT = 5  # the time by which its last return to level 0 will have been worth the trouble
HEADER = 8  # its length: one vector

# The places of the first series. Those but the total exist in a model with a recruitment.
TOTAL, Y, Z, RECRUITS = range(4)

CEILING = 1e300  # a total past it has overflowed
EXTINCT = 1e-304  # below it a population is set to zero, where rounding would hold it up for ever
RESCALE = 300  # a linear model's carried total is kept within 2^±RESCALE


class Chunk(NamedTuple):
    """Some replicates and some consecutive rows: the work of one call. Rows count from the chunk's first."""

    carry: np.ndarray  # [replicate, :], which is brought up to date
    time: int  # of row 0
    forced: np.ndarray  # [forced parameter, replicate, row]
    series: np.ndarray  # [series, replicate, row], to be filled. One more than the model's, for the exponent
    sum_from: int  # the states that follow this row and later ones are summed, for the mean state
    keep: np.ndarray  # the rows, in rising order, after which a state is to be stored
    kept: np.ndarray  # [place in `keep`, replicate, :], to be filled with the front of the carry


class Outcome(NamedTuple):
    """How a call ended: a status of `instructions`, and unless that is OK, where."""

    status: int
    replicate: int
    row: int


@inlined
def rescaling(size: float) -> int:
    """The power of two to take out of a linear model's state, which changes no digit of it."""
    if size == 0 or 2.0**-RESCALE < size < 2.0**RESCALE:
        return 0
    return max(-1000, min(1000, math.frexp(size)[1]))


@inlined
def true_scale(exponent: float) -> float:
    """2 to this power; infinity or 0 past the range of a double."""
    return math.ldexp(1.0, int(max(-2000.0, min(2000.0, exponent))))
