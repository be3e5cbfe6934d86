"""Terms as numbers: dense matrices, vectors, and products that never form the matrix."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmfast.discrete.bands import NEGLIGIBLE, Groups, may_exceed
from ipmfast.discrete.chain_products import ChainProduct
from ipmfast.discrete.chains import joins_grids
from ipmfast.discrete.entries import ENTRIES_AT_ONCE, Block, kernel_fault
from ipmfast.discrete.mesh import Axis, Mesh, padded
from ipmfast.discrete.terms import Term
from ipmfast.discrete.workspace import aligned
from ipmfast.errors import InputError
from ipmfast.kernels.machine import Strides
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import add_up
from ipmfast.support.memory import require_memory
from ipmfast.support.slices import cut_up

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LARGE_BLOCK = 2**20  # entries from which it pays to find out where a kernel vanishes
MOST_GROUPS = 512  # along each side of such a block
TALL = 256  # rows that are taken together where possible, since each part of a matrix evaluates its columns' rates
SMALL_STRIP = 2**16  # entries that take as long to build as setting up to build them
SPARSE_BYTES = 40  # for each entry of a sparse matrix, while it is built


class Strip(NamedTuple):
    """Whole panels of rows, and the columns outside which they are 0. Both start at multiples of eight."""

    rows: slice
    columns: slice

    @property
    def entries(self) -> int:
        return (self.rows.stop - self.rows.start) * (self.columns.stop - self.columns.start)


class _Overlap(NamedTuple):
    """The flows between two states, as far as they lie in a wanted part of the matrix."""

    terms: list[Term]
    block: Block
    columns: slice  # where the block lies in that part
    rows: slice


def _meet(one: slice, other: slice) -> bool:
    return one.start < other.stop and other.start < one.stop


def _part_in(mesh: Mesh, state: int, wanted: slice) -> tuple[slice, Axis]:
    """Where in `wanted` a state's cells lie, and which they are."""
    own = mesh.slices[state]
    start = max(own.start, wanted.start)
    stop = min(own.stop, wanted.stop)
    cells = mesh.axes[state].part(slice(start - own.start, stop - own.start))
    return slice(start - wanted.start, stop - wanted.start), cells


class Operator:
    """The sum of some flows, from the counts on one mesh to those on another. Unless `signed`, no entry is negative."""

    def __init__(self, terms: Sequence[Term], source: Mesh, target: Mesh, values: Values, signed: bool = False) -> None:
        self.source = source
        self.target = target
        self.values = values
        self.signed = signed
        self._terms: dict[tuple[int, int], list[Term]] = {}  # by the states that they lead from and to
        for term in terms:
            self._terms.setdefault((term.transition.source or 0, term.transition.target), []).append(term)

    @classmethod
    def between(cls, terms: Sequence[Term], source: Axis, target: Axis, values: Values, signed: bool) -> Operator:
        """Of flows from one state to one state, on those two axes alone."""
        alone = [replace(term, transition=replace(term.transition, source=0, target=0)) for term in terms]
        return cls(alone, Mesh([source]), Mesh([target]), values, signed)

    def transposed(self, rows: slice | None = None, columns: slice | None = None) -> np.ndarray:
        """entries[column, row], of all the matrix or a part."""
        rows = rows or slice(0, self.target.size)
        columns = columns or slice(0, self.source.size)
        height = rows.stop - rows.start
        width = columns.stop - columns.start
        require_memory(8 * height * width, f"a matrix of {height:,} by {width:,}", "use a coarser mesh.")
        out = None
        for overlap in self._overlaps(rows, columns):
            entries, valid = overlap.block.entries()
            if not valid:
                raise self._fault(overlap)
            if entries.shape == (width, height):
                return entries
            if out is None:
                out = np.zeros((width, height))
            out[overlap.columns, overlap.rows] = entries
        return np.zeros((width, height)) if out is None else out

    def dense(self) -> np.ndarray:
        return self.transposed().T

    def panels(self, rows: slice, columns: slice) -> np.ndarray:
        """entries[panel, column, 8]. Where the rows lie in one state, they are written in that form at once."""
        overlaps = list(self._overlaps(rows, columns))
        height = rows.stop - rows.start
        if any(len(overlap.block.target) != height for overlap in overlaps):
            return as_panels(self.transposed(rows, columns))
        width = padded(columns.stop - columns.start)
        all_written = sum(len(overlap.block.source) for overlap in overlaps) == width
        out = aligned(padded(height) * width, np.empty if all_written else np.zeros)
        for overlap in overlaps:
            if not overlap.block.fill(out[8 * overlap.columns.start :], Strides(across=8, down=8 * width)):
                raise self._fault(overlap)
        return out.reshape(-1, width, 8)

    def _overlaps(self, rows: slice, columns: slice) -> Iterator[_Overlap]:
        for (source, target), terms in self._terms.items():
            if _meet(self.source.slices[source], columns) and _meet(self.target.slices[target], rows):
                own_columns, source_cells = _part_in(self.source, source, columns)
                own_rows, target_cells = _part_in(self.target, target, rows)
                expr = add_up(term.expr for term in terms)
                entries = Block(expr, source_cells, target_cells, self.values, self.signed)
                yield _Overlap(terms, entries, own_columns, own_rows)

    def _fault(self, overlap: _Overlap) -> InputError:
        """Name the first term with an entry that is not valid."""
        for term in overlap.terms:
            fault = kernel_fault(term.transition, overlap.block._replace(expr=term.expr))
            if fault:
                return fault
        return InputError(f"the kernel of {overlap.terms[0].transition.label} overflows.")

    def row_slices(self) -> list[slice]:
        """Whole panels of rows, with about ENTRIES_AT_ONCE entries each."""
        return cut_up(self.target.size, padded(ENTRIES_AT_ONCE // self.source.size + 1))

    def _extents(self, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """For each panel: the first column in which the kernel may pass `floor`, and the column after the last."""
        panels = padded(self.target.size) // 8
        first = np.full(panels, self.source.size)
        stop = np.zeros(panels, dtype=int)
        for (source, target), terms in self._terms.items():
            left = self.source.slices[source].start
            top = self.target.slices[target].start
            for rows, columns in _band(terms, self.source.axes[source], self.target.axes[target], self.values, floor):
                own = slice((top + rows.start) // 8, padded(top + rows.stop) // 8)
                first[own] = np.minimum(first[own], (left + columns.start) & ~7)
                stop[own] = np.maximum(stop[own], left + columns.stop)
        return first, stop

    def strips(self, floor: float = 0.0, least_rows: int = 8) -> list[Strip]:
        """Parts of the matrix that hold every entry at which the kernel passes `floor`, from the top down."""
        first, stop = self._extents(floor)
        changes = np.flatnonzero(np.diff(first) | np.diff(stop)) + 1
        strips: list[Strip] = []
        for top, bottom in itertools.pairwise([0, *changes.tolist(), len(first)]):
            if first[top] < stop[top]:
                rows = slice(8 * top, min(8 * bottom, self.target.size))
                columns = slice(int(first[top]), int(stop[top]))
                height = max(least_rows, padded(ENTRIES_AT_ONCE // (columns.stop - columns.start) + 1))
                for part in cut_up(rows, height):
                    _append_or_join(strips, Strip(part, columns))
        return strips

    def _parts(self, floor: float = 0.0) -> Iterator[Strip]:
        """The strips, cut into parts of about ENTRIES_AT_ONCE entries."""
        for rows, columns in self.strips(floor, least_rows=TALL):
            for part in cut_up(columns, ENTRIES_AT_ONCE // (rows.stop - rows.start) + 1):
                yield Strip(rows, part)

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """The product with weights on the left."""
        out = np.zeros(self.source.size)
        plain = self._without_chains()
        for rows, columns in plain._parts():
            out[columns] += plain.transposed(rows, columns) @ weights[rows]
        for rows, columns, chain in self._chains():
            out[columns] += chain.weigh(weights[rows])
        return out

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product with a vector."""
        out = np.zeros(self.target.size)
        plain = self._without_chains()
        for rows, columns in plain._parts():
            if x[columns].any():
                out[rows] += x[columns] @ plain.transposed(rows, columns)
        for rows, columns, chain in self._chains():
            out[rows] += chain.times(x[columns])
        return out

    def _is_chained(self, term: Term) -> bool:
        """Between grids, even a term of rank one must not be built as a matrix."""
        return joins_grids(term.transition, self.source, self.target)

    def _without_chains(self) -> Operator:
        terms = [term for terms in self._terms.values() for term in terms if not self._is_chained(term)]
        return Operator(terms, self.source, self.target, self.values, self.signed)

    def _chains(self) -> Iterator[tuple[slice, slice, ChainProduct]]:
        """The rows and columns of each chained term, and its product."""
        for (source, target), terms in self._terms.items():
            for term in filter(self._is_chained, terms):
                chain = ChainProduct(term, self.source.axes[source], self.target.axes[target], self.values, self.signed)
                yield self.target.slices[target], self.source.slices[source], chain

    def sparse(self) -> csr_array:
        """Without the entries that are NEGLIGIBLE."""
        from scipy.sparse import csr_array

        parts = list(self._parts(NEGLIGIBLE))
        require_memory(SPARSE_BYTES * sum(part.entries for part in parts), "the kernel's band", "use a coarser mesh.")
        values, row_numbers, column_numbers = [np.zeros(0)], [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
        for rows, columns in parts:
            entries = self.transposed(rows, columns).T
            i, j = np.nonzero(np.abs(entries) > NEGLIGIBLE)
            values.append(entries[i, j])
            row_numbers.append((i + rows.start).astype(np.int32))
            column_numbers.append((j + columns.start).astype(np.int32))
        places = (np.concatenate(row_numbers), np.concatenate(column_numbers))
        return csr_array((np.concatenate(values), places), shape=(self.target.size, self.source.size))


def _band(terms: Sequence[Term], source: Axis, target: Axis, values: Values, floor: float) -> list[Strip]:
    """Parts of one block, not aligned to eights, outside which its kernel does not pass `floor`."""
    if len(source) * len(target) < LARGE_BLOCK:
        return [Strip(slice(0, len(target)), slice(0, len(source)))]
    sources = Groups(source, max(8, len(source) // MOST_GROUPS))
    targets = Groups(target, max(8, len(target) // MOST_GROUPS))
    possible = may_exceed(floor, add_up(term.expr for term in terms), sources, targets, values)
    band = []
    for top, reaching in zip(targets.starts.tolist(), possible.T, strict=True):
        lefts = sources.starts[reaching].tolist()
        if lefts:
            rows = slice(top, min(top + targets.length, len(target)))
            band.append(Strip(rows, slice(lefts[0], min(lefts[-1] + sources.length, len(source)))))
    return band


def _append_or_join(strips: list[Strip], strip: Strip) -> None:
    """A strip joins the one above it, unless that would make it large, or mostly empty."""
    if strips and strips[-1].rows.stop == strip.rows.start:
        above = strips[-1]
        columns = slice(min(above.columns.start, strip.columns.start), max(above.columns.stop, strip.columns.stop))
        joined = Strip(slice(above.rows.start, strip.rows.stop), columns)
        narrower = min(each.columns.stop - each.columns.start for each in (above, strip))
        is_mostly_full = columns.stop - columns.start <= 1.5 * narrower
        if joined.entries <= SMALL_STRIP or (joined.entries <= ENTRIES_AT_ONCE and is_mostly_full):
            strips[-1] = joined
            return
    strips.append(strip)


def arrival_vector(terms: Sequence[Term], mesh: Mesh, values: Values) -> np.ndarray:
    """The counts that terms with no source add."""
    out = np.zeros(mesh.size)
    for term in terms:
        state = term.transition.target
        axis = mesh.axes[state]
        out[mesh.slices[state]] += evaluate_along(term.expr, values, "x_next", axis.nodes) * axis.weights
    if not np.isfinite(out).all():
        raise InputError(f"{terms[0].transition.label} is not finite; does any of its distribution lie in the domain?")
    return out


def as_panels(transposed: np.ndarray) -> np.ndarray:
    """entries[column, row] as panels[panel, column, 8], padded with zeros."""
    columns, rows = transposed.shape
    whole = np.zeros((padded(columns), padded(rows)))
    whole[:columns, :rows] = transposed
    out = aligned(whole.size).reshape(padded(rows) // 8, padded(columns), 8)
    out[:] = whole.reshape(padded(columns), padded(rows) // 8, 8).transpose(1, 0, 2)
    return out
