"""Stacks: many matrices of one shape, each a sum of *flows* between blocks of nodes.

A matrix is entries[source, target], whose last axis is padded with zeros to a multiple of eight. Each is built when its
turn comes, and so stays in the processor's cache while it is used.
"""

from typing import NamedTuple

import numpy as np

from . import arnoldi, vectors
from .jit import inlined, kernel
from .simd import FLUSH_SUBNORMALS, Pointer, Record, advance, load, pointer, set_float_mode, splat, store, total

# Where some numbers lie: for the first matrix, and how much further on for each next. That is 0 if all share them.
PLACE = np.dtype([("start", np.int64), ("stride", np.int64)])
# A flow adds by_source[j] x core[j, i] x by_target[i]. Its core is stored; or else it is a bell, which is computed as
# exp(-((at[i] - centre[j]) x inverse_sd[j])² / 2).
OPERANDS = ("by_source", "by_target", "core", "at", "centre", "inverse_sd")
FLOW = np.dtype(
    [
        *((field, np.int64) for field in ("first_source", "sources", "first_target", "targets", "is_bell")),
        *((field, PLACE) for field in OPERANDS),
    ]
)
# What is noted for each source of each flow: the sum of its entries, and those at the first target and the last
NOTED = 3


class Packed(NamedTuple):
    """A stack, as Python hands it to a compiled routine."""

    flows: np.ndarray  # of FLOW
    numbers: np.ndarray  # in which their operands lie
    size: int  # the nodes of each matrix
    notes: np.ndarray  # [matrix, NOTED, the sources of each flow in turn], which are written as a matrix is built


def scratch_size(size: int, width: int) -> int:
    return (size + 2) * width + arnoldi.scratch_size(width)


@inlined
def _operand(stack: Packed, place: Record, index: int) -> Pointer:
    return advance(pointer(stack.numbers), place.start + index * place.stride)


@inlined
def _core_from(stack: Packed, flow: Record, index: int, j: int, room: Pointer) -> Pointer:
    """The core's entries from the flow's source j. A bell is computed into `room`."""
    targets = (flow.targets + 7) & ~7
    if not flow.is_bell:
        return advance(_operand(stack, flow.core, index), j * targets)
    at = _operand(stack, flow.at, index)
    centre = splat(_operand(stack, flow.centre, index)[j])
    inverse_sd = splat(_operand(stack, flow.inverse_sd, index)[j])
    for i in range(0, targets, 8):
        store(room, i, vectors.bell((load(at, i) - centre) * inverse_sd))
    return room


@inlined
def _build(stack: Packed, index: int, matrix: Pointer, room: Pointer) -> None:
    """One source at a time, whose entries then stay in the nearest cache. `room` is for as many numbers.

    The matrix's memory must go on for a vector past its end.
    """
    width = (stack.size + 7) & ~7
    noted_sources = stack.notes.shape[2]
    for source in range(stack.size):
        entries = advance(matrix, source * width)
        vectors.fill(entries, 0.0, width + 8)
        notes = advance(pointer(stack.notes), index * NOTED * noted_sources)
        for flow in stack.flows:
            j = source - flow.first_source
            if 0 <= j < flow.sources:
                core = _core_from(stack, flow, index, j, room)
                by_target = _operand(stack, flow.by_target, index)
                rate = _operand(stack, flow.by_source, index)[j]
                place = advance(entries, flow.first_target)
                running = splat(0.0)
                for i in range(0, flow.targets, 8):
                    added = load(core, i) * load(by_target, i) * splat(rate)
                    store(place, i, load(place, i) + added)
                    running = running + added
                last = flow.targets - 1
                notes[j] = total(running)
                notes[noted_sources + j] = core[0] * by_target[0] * rate
                notes[2 * noted_sources + j] = core[last] * by_target[last] * rate
            notes = advance(notes, flow.sources)


@kernel
def build(stack: Packed, indices: np.ndarray, matrices: np.ndarray, scratch: np.ndarray) -> None:
    """Fill matrices[k] with the one whose number is indices[k]."""
    mode = set_float_mode(FLUSH_SUBNORMALS)
    _, size, width = matrices.shape
    for k in range(len(indices)):
        _build(stack, indices[k], advance(pointer(scratch), width), pointer(scratch))
        vectors.copy(advance(pointer(scratch), width), advance(pointer(matrices), k * size * width), size * width)
    set_float_mode(mode)


@kernel
def leading_pairs(
    stack: Packed, precisions: np.ndarray, radii: np.ndarray, shares: np.ndarray, scratch: np.ndarray
) -> None:
    """Find radii[side, matrix], which is NaN if it could not be proved, and the eigenvector shares[side, matrix].

    Side 0 is the matrix itself, and side 1 its transpose. There are as many sides as `precisions`.
    """
    mode = set_float_mode(FLUSH_SUBNORMALS)
    sides, count, width = shares.shape
    entries = advance(pointer(scratch), width)
    work = advance(entries, (stack.size + 1) * width)
    for index in range(count):
        _build(stack, index, entries, pointer(scratch))
        for side in range(sides):
            own = advance(pointer(shares), (side * count + index) * width)
            if index and radii[side, index - 1] > 0:  # the last eigenvector is likely to be near
                vectors.copy(advance(own, -width), own, width)
            else:
                for i in range(width):
                    own[i] = 1.0 if i < stack.size else 0.0
            matrix = arnoldi.Matrix(entries, stack.size, width, side == 1)
            radii[side, index] = arnoldi.leading_pair(matrix, own, work, precisions[side])
    set_float_mode(mode)
