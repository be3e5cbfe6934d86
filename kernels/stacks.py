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
def _build(stack: Packed, index: int, matrix: Pointer, column: Pointer) -> None:
    """The matrix's memory must go on for a vector past its end. `column` is room for one source's entries."""
    width = (stack.size + 7) & ~7
    vectors.fill(matrix, 0.0, stack.size * width + 8)
    noted = 0
    for flow in stack.flows:
        by_source = _operand(stack, flow.by_source, index)
        by_target = _operand(stack, flow.by_target, index)
        core = _operand(stack, flow.core, index)
        at = _operand(stack, flow.at, index)
        targets = (flow.targets + 7) & ~7
        for j in range(flow.sources):
            own = advance(core, j * targets)
            if flow.is_bell:
                own = column
                centre = splat(_operand(stack, flow.centre, index)[j])
                inverse_sd = splat(_operand(stack, flow.inverse_sd, index)[j])
                for i in range(0, targets, 8):
                    store(column, i, vectors.bell((load(at, i) - centre) * inverse_sd))
            place = advance(matrix, (flow.first_source + j) * width + flow.first_target)
            rate = by_source[j]
            running = splat(0.0)
            for i in range(0, targets, 8):
                entries = load(own, i) * load(by_target, i) * splat(rate)
                store(place, i, load(place, i) + entries)
                running = running + entries
            last = flow.targets - 1
            stack.notes[index, 0, noted + j] = total(running)
            stack.notes[index, 1, noted + j] = own[0] * by_target[0] * rate
            stack.notes[index, 2, noted + j] = own[last] * by_target[last] * rate
        noted += flow.sources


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
