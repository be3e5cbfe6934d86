"""Many matrices of one shape with no negative entry, for the compiled routines of kernels/stacks.py.

Every array here has the matrix as its first axis, of length 1 if it is the same for all.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.mesh import padded
from ipmfast.discrete.workspace import aligned
from ipmfast.kernels import stacks

BYTES_AT_ONCE = 2**19  # of the matrices that are handed to LAPACK together, which should stay in the cache


class Bell(NamedTuple):
    """exp(-((at[i] - centre[j]) x inverse_sd[j])² / 2), which is quicker to compute than to fetch."""

    at: np.ndarray  # [matrix, target]
    centre: np.ndarray  # [matrix, source]
    inverse_sd: np.ndarray


class Flow(NamedTuple):
    """A block of each matrix, from source j to target i: by_source[j] x core[j, i] x by_target[i]."""

    by_source: np.ndarray
    core: np.ndarray | Bell
    by_target: np.ndarray
    first_source: int = 0
    first_target: int = 0


class Passage(NamedTuple):
    """What a flow takes from each of its sources, as [matrix, source]."""

    whole: np.ndarray
    to_first: np.ndarray  # of its targets
    to_last: np.ndarray


class Pairs(NamedTuple):
    """The spectral radius of each matrix, which is NaN if it could not be proved; and its eigenvector, with sum 1."""

    radii: np.ndarray
    shares: np.ndarray


def outer(arrivals: np.ndarray, departures: np.ndarray) -> Flow:
    """A flow of rank one."""
    return Flow(departures, np.ones((1, departures.shape[1], arrivals.shape[1])), arrivals)


class Stack:
    """`count` matrices on `size` nodes, each the sum of the flows."""

    def __init__(self, flows: Sequence[Flow], count: int, size: int) -> None:
        self.count = count
        self.size = size
        self._width = padded(size)
        self._edges = [0, *itertools.accumulate(flow.by_source.shape[1] for flow in flows)]
        notes = np.empty((count, stacks.NOTED, self._edges[-1]))
        self._packed = stacks.Packed(*_pack(flows), size, notes)
        self._has_notes = False  # they are written as the matrices are built
        self._scratch = aligned(stacks.scratch_size(size, self._width), np.empty)

    @classmethod
    def of(cls, matrices: np.ndarray) -> Stack:
        """From entries[matrix, target, source]."""
        count, size, _ = matrices.shape
        ones = np.ones((1, size))
        return cls([Flow(ones, matrices.transpose(0, 2, 1), ones)], count, size)

    def leading_pairs(self, *precisions: float) -> list[Pairs]:
        """Of the matrices, to the first precision; and of their transposes to the second, if it is given."""
        radii = np.empty((len(precisions), self.count))
        shares = aligned(radii.size * self._width, np.empty).reshape(*radii.shape, self._width)
        stacks.leading_pairs(self._packed, np.array(precisions), radii, shares, self._scratch)
        self._has_notes = True
        return [Pairs(own, vectors[:, : self.size]) for own, vectors in zip(radii, shares, strict=True)]

    def passages(self) -> list[Passage]:
        """Of each flow. They cost nothing once the leading pairs have been found."""
        if not self._has_notes:
            for _ in self.in_parts(np.ones(self.count, dtype=bool)):
                pass
            self._has_notes = True
        notes = self._packed.notes.transpose(1, 0, 2)
        return [Passage(*notes[:, :, start:stop]) for start, stop in itertools.pairwise(self._edges)]

    def in_parts(self, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The matrices for which `wanted` is true, a few at a time: their numbers, and [matrix, target, source]."""
        indices = np.flatnonzero(wanted)
        at_once = BYTES_AT_ONCE // (8 * self.size * self._width) + 1
        for start in range(0, len(indices), at_once):
            part = indices[start : start + at_once]
            matrices = np.empty((len(part), self.size, self._width))
            stacks.build(self._packed, part, matrices, self._scratch)
            yield part, matrices[:, :, : self.size].transpose(0, 2, 1)

    def accumulated(self, arrivals: np.ndarray, wanted: np.ndarray, transposed: bool = False) -> np.ndarray:
        """(I - A)^-1 arrivals, for the `wanted` matrices A, whose radius must be below 1; and 0 for the others."""
        counts = np.zeros(arrivals.shape)
        for part, matrices in self.in_parts(wanted):
            systems = np.eye(self.size) - (matrices.transpose(0, 2, 1) if transposed else matrices)
            counts[part] = np.linalg.solve(systems, arrivals[part, :, None])[:, :, 0]
        return np.maximum(counts, 0)  # a negative count can only be rounding


def _pack(flows: Sequence[Flow]) -> tuple[np.ndarray, np.ndarray]:
    """The records of the flows, and all their numbers in one array, with each last axis padded with zeros."""
    records = np.zeros(len(flows), dtype=stacks.FLOW)
    placed = []
    end = 0
    for record, flow in zip(records, flows, strict=True):
        record["first_source"] = flow.first_source
        record["first_target"] = flow.first_target
        record["sources"] = flow.by_source.shape[1]
        record["targets"] = flow.by_target.shape[1]
        record["is_bell"] = isinstance(flow.core, Bell)
        core = flow.core._asdict() if isinstance(flow.core, Bell) else {"core": flow.core}
        for operand, array in {"by_source": flow.by_source, "by_target": flow.by_target, **core}.items():
            size = array.size // array.shape[-1] * padded(array.shape[-1])
            record[operand] = (end, size // len(array) if len(array) > 1 else 0)
            placed.append((slice(end, end + size), array))
            end += size

    numbers = aligned(end, np.empty)
    for place, array in placed:
        own = numbers[place].reshape(*array.shape[:-1], -1)
        own[..., : array.shape[-1]] = array
        own[..., array.shape[-1] :] = 0
    return records, numbers
