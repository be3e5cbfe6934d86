"""x' = Ax + b f + inputs, for a fixed A, in the few coordinates on which `blocks` and `lanes` iterate it.

With A fixed, the state is the sum of what has become of all that ever arrived. So the state itself is not carried,
only the history of each *input*, of which there are three kinds, in this order:

    the recruits f (if the model has a recruitment), each amount of immigration, and the start.

Each input has a *stretch* of the coordinates:

    | tail: `order` numbers | recent values, oldest first | the current block's eight values |

The recent values are the amounts that arrived in the last 8 or more steps. The *tail* stands for all that arrived
before them, in a small basis (see engine/tails.py). Time moves in *blocks* of eight steps. At the start of a block the
eight oldest values are folded into the tail, and the others move down to make room. Each series, over all eight steps
of the block, is then one small matrix times the coordinates.

A carry is the header, then the coordinates, then two sums of them for the mean state: over the whole blocks so far, and
of the one block in which the summing began, which may count only in part.
"""

import math
from typing import NamedTuple

import numpy as np

from .instructions import Program
from .jit import inlined
from .simd import Record, scalar_fma

# Where an input's stretch starts; the length of its tail and of all of it; and where its matrix starts in `updates`
STRETCH = np.dtype([("offset", np.int64), ("order", np.int64), ("length", np.int64), ("update", np.int64)])

# How f is found: there is none; by a named law; or by a program of the vector machine
NO_FEEDBACK, CONSTANT, BEVERTON_HOLT, RICKER, POWER, PROGRAM = range(6)


class Recurrence(NamedTuple):
    """The linear part."""

    stretches: np.ndarray  # a STRETCH record for each input
    updates: np.ndarray  # each tail's matrix, as panels: from the tail and the eight oldest values to the next tail
    readout: np.ndarray  # [series, coordinate, step of the block]: what one unit of the coordinate adds
    floors: np.ndarray  # for each series: 0 if a value below that can only be rounding, and otherwise -inf
    linear: bool  # the whole model is, so its scale is carried in the exponent


class Law(NamedTuple):
    """f = (u if u_scales) y g((u if u_crowds) (y + z)), where g is the named law with the arguments a and k."""

    kind: int
    a: float = 0.0
    k: float = 0.0
    u_scales: bool = False
    u_crowds: bool = False


class Slots(NamedTuple):
    """The offsets of the scalars that f's program reads and writes."""

    y: int = 0
    z: int = 0
    forced: int = 0  # the first of them
    f: int = 0


class Feedback(NamedTuple):
    """How the recruits follow from y and z. The program and its slots serve the law PROGRAM alone."""

    law: Law
    competes: bool  # z is not always 0
    program: Program
    slots: Slots


class Inputs(NamedTuple):
    """What the forcing comes to, over a chunk."""

    u: np.ndarray  # [replicate, row]; with one replicate, that serves for all
    immigration: np.ndarray  # [amount, replicate, row]


@inlined
def current_place(stretch: Record) -> int:
    """Where an input's eight values for the current block lie among the coordinates."""
    return stretch.offset + stretch.length - 8


@inlined
def recruits(kind: int, law: Law, scaling: float, crowding: float, y: float, s: float) -> float:
    """f for a named law, where s = y + z. `scaling` and `crowding` are each u or 1, as the law says."""
    if kind == BEVERTON_HOLT:
        return law.a * scaling * y / scalar_fma(crowding, s, law.k)
    if kind == RICKER:
        return law.a * scaling * y * math.exp(-law.k * crowding * s)
    if kind == POWER:
        return law.a * scaling * y * (crowding * s) ** -law.k if y else 0.0
    return law.a * scaling * y
