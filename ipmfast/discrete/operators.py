"""Terms as numbers: dense matrices, vectors, and products that never form the matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.assembler import Assembler, aligned
from ipmfast.discrete.mesh import Axis, Mesh, padded
from ipmfast.discrete.terms import SIZES, Term, separate
from ipmfast.errors import InputError
from ipmfast.kernels.instructions import OK
from ipmfast.kernels.machine import Strides, fill_matrix
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import Expr, add_up
from ipmfast.support.memory import require_memory

PIECE = 2**20  # entries built at a time


class _Block(NamedTuple):
    """The entries weight(i) x expr(x_j, x_i), from the source's cells j to the target's cells i."""

    expr: Expr
    source: Axis
    target: Axis
    values: Values
    signed: bool  # whether an entry may be negative

    def fill(self, out: np.ndarray, strides: Strides) -> bool:
        """Store the entries. Returns whether all are valid: finite, and not wrongly negative."""
        scalar, at_source, at_target, core = separate(self.expr)
        assembler = Assembler(self.values)
        by_source = evaluate_along(at_source * scalar, self.values, "x", self.source.nodes)
        by_target = evaluate_along(at_target, self.values, "x_next", self.target.nodes) * self.target.weights
        axes = {"x": self.source, "x_next": self.target}
        assembler.kernel(core, axes, self.signed, assembler.constant(by_source), assembler.constant(by_target))
        workspace = assembler.workspace()
        status = fill_matrix(workspace.program, out, strides)
        workspace.reraise(status)
        return status == OK

    def entries(self) -> tuple[np.ndarray, bool]:
        """entries[j, i], and whether all are valid."""
        if self.expr.names >= SIZES:
            width = padded(len(self.target))
            out = aligned(len(self.source) * width, np.empty)
            valid = self.fill(out, Strides(across=width, down=8))
            return out.reshape(-1, width)[:, : len(self.target)], valid
        sizes = {"x": self.source.nodes[:, None], "x_next": self.target.nodes}
        entries = evaluate(self.expr, {**self.values, **sizes}) * np.tile(self.target.weights, (len(self.source), 1))
        return entries, bool(np.isfinite(entries).all() and (self.signed or entries.min() >= 0))


def block(expr: Expr, source: Axis, target: Axis, values: Values) -> np.ndarray:
    """entries[j, i] = weight(i) x expr(x_j, x_i), valid or not."""
    entries, _ = _Block(expr, source, target, values, signed=True).entries()
    return entries


class _Overlap(NamedTuple):
    """The flows between two states, as far as they lie in a wanted part of the matrix."""

    terms: list[Term]
    block: _Block
    columns: slice  # where the block lies in that part
    rows: slice


def _part_in(mesh: Mesh, state: int, wanted: slice) -> tuple[slice, Axis]:
    """Where in `wanted` a state's cells lie, and which they are."""
    own = mesh.slices[state]
    start = max(own.start, wanted.start)
    stop = max(start, min(own.stop, wanted.stop))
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

    def panels(self, rows: slice) -> np.ndarray:
        """entries[panel, column, 8]. Where the rows lie in one state, they are written in that form at once."""
        overlaps = list(self._overlaps(rows, slice(0, self.source.size)))
        height = rows.stop - rows.start
        if any(len(overlap.block.target) != height for overlap in overlaps):
            return as_panels(self.transposed(rows))
        width = padded(self.source.size)
        all_written = sum(len(overlap.block.source) for overlap in overlaps) == width
        out = aligned(padded(height) * width, np.empty if all_written else np.zeros)
        for overlap in overlaps:
            if not overlap.block.fill(out[8 * overlap.columns.start :], Strides(across=8, down=8 * width)):
                raise self._fault(overlap)
        return out.reshape(-1, width, 8)

    def _overlaps(self, rows: slice, columns: slice) -> Iterator[_Overlap]:
        for (source, target), terms in self._terms.items():
            own_columns, source_cells = _part_in(self.source, source, columns)
            own_rows, target_cells = _part_in(self.target, target, rows)
            if len(source_cells) and len(target_cells):
                expr = add_up(term.expr for term in terms)
                entries = _Block(expr, source_cells, target_cells, self.values, self.signed)
                yield _Overlap(terms, entries, own_columns, own_rows)

    def _fault(self, overlap: _Overlap) -> InputError:
        """Name the first term with an entry that is not valid."""
        source = overlap.block.source
        target = overlap.block.target
        for term in overlap.terms:
            entries = block(term.expr, source, target, self.values) / target.weights
            bad = ~np.isfinite(entries)
            if not self.signed:
                bad |= entries < 0
            if not bad.any():
                continue
            j, i = np.argwhere(bad)[0]
            if term.transition.eviction == "truncate" and not np.isfinite(entries[j, i]):
                return InputError(
                    f"none of {term.transition.label} from x = {source.nodes[j]:.3g} lands in the domain, so it "
                    'cannot be truncated to it; widen the domain, or set eviction = "ends".'
                )
            return InputError(
                f"the kernel of {term.transition.label} is {entries[j, i]:.3g} at x = {source.nodes[j]:.3g}, "
                f"x_next = {target.nodes[i]:.3g}; it must be finite, and cannot be negative."
            )
        return InputError(f"the kernel of {overlap.terms[0].transition.label} overflows.")

    def row_pieces(self) -> list[slice]:
        """Whole panels of rows, with about PIECE entries each."""
        return _pieces(self.target.size, padded(PIECE // self.source.size + 1))

    def _column_pieces(self) -> list[slice]:
        return _pieces(self.source.size, PIECE // self.target.size + 1)

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """The product with weights on the left."""
        return np.concatenate([self.transposed(columns=columns) @ weights for columns in self._column_pieces()])

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product with a vector, built in pieces along the longer side."""
        if self.target.size >= self.source.size:
            return np.concatenate([x @ self.transposed(rows) for rows in self.row_pieces()])
        out = np.zeros(self.target.size)
        for columns in self._column_pieces():
            if x[columns].any():
                out += x[columns] @ self.transposed(columns=columns)
        return out


def _pieces(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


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
