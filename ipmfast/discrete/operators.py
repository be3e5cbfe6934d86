"""Terms as numbers: dense matrices, tiled matrices, vectors, and products that never form the matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ipmfast.discrete.assembler import Assembler, aligned
from ipmfast.discrete.mesh import Axis, Mesh, padded
from ipmfast.discrete.terms import SIZES, Term, separate
from ipmfast.errors import InputError
from ipmfast.kernels import machine, tiles
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import Expr, add_up
from ipmfast.support.memory import require_memory

PIECE = 2**20  # entries built at a time


def _fill(
    expr: Expr, source: Axis, target: Axis, values: Values, signed: bool, out: np.ndarray, across: int, down: int
) -> bool:
    """Store weight(i) x expr(x_j, x_i) with the given strides. False if an entry is not finite, or wrongly negative."""
    at_source, at_target, core = separate(expr)
    program = Assembler(values)
    columns = program.constant(evaluate_along(at_source, values, "x", source.nodes))
    rows = program.constant(evaluate_along(at_target, values, "x_next", target.nodes) * target.weights)
    program.kernel(core, {"x": source, "x_next": target}, signed, columns, rows)
    space = program.workspace()
    status = machine.fill_matrix(program.code, space.memory, space.callback, out, across, down)
    space.reraise(status)
    return status == machine.OK


def _checked_block(expr: Expr, source: Axis, target: Axis, values: Values, signed: bool) -> tuple[np.ndarray, bool]:
    if not expr.names >= SIZES:
        entries = evaluate(expr, {**values, "x": source.nodes[:, None], "x_next": target.nodes}) * np.tile(
            target.weights, (len(source), 1)
        )
        return entries, bool(np.isfinite(entries).all() and (signed or entries.min() >= 0))
    width = padded(len(target))
    out = aligned(len(source) * width, np.empty)
    good = _fill(expr, source, target, values, signed, out, width, 8)
    return out.reshape(-1, width)[:, : len(target)], good


def block(expr: Expr, source: Axis, target: Axis, values: Values) -> np.ndarray:
    """entries[j, i] = weight(i) x expr(x_j, x_i)."""
    return _checked_block(expr, source, target, values, True)[0]


def _overlap(mesh: Mesh, state: int, cut: slice) -> tuple[slice, Axis]:
    """The part of a state that lies in `cut`, and where in `cut` it lies."""
    own = mesh.slices[state]
    start, stop = max(own.start, cut.start), max(min(own.stop, cut.stop), own.start, cut.start)
    return slice(start - cut.start, stop - cut.start), mesh.axes[state].part(slice(start - own.start, stop - own.start))


class Operator:
    """The sum of some flows, from the counts on one mesh to those on another."""

    def __init__(self, terms: Sequence[Term], source: Mesh, target: Mesh, values: Values, signed: bool = False) -> None:
        """Unless `signed`, a negative entry is refused."""
        self.source, self.target, self.values, self.signed = source, target, values, signed
        self._blocks: dict[tuple[int, int], list[Term]] = {}
        for term in terms:
            self._blocks.setdefault((term.transition.source or 0, term.transition.target), []).append(term)

    def transposed(self, rows: slice | None = None, columns: slice | None = None) -> np.ndarray:
        """entries[column, row]."""
        rows, columns = rows or slice(0, self.target.size), columns or slice(0, self.source.size)
        shape = (columns.stop - columns.start, rows.stop - rows.start)
        require_memory(8 * shape[0] * shape[1], f"a matrix of {shape[1]:,} by {shape[0]:,}", "use a coarser mesh.")
        out = None
        for terms, across, origin, down, goal in self._overlaps(rows, columns):
            entries, good = _checked_block(add_up(term.expr for term in terms), origin, goal, self.values, self.signed)
            if not good:
                raise self._fault(terms, origin, goal)
            if entries.shape == shape:
                return entries
            out = np.zeros(shape) if out is None else out
            out[across, down] = entries
        return np.zeros(shape) if out is None else out

    def panels(self, rows: slice) -> np.ndarray:
        """entries[panel, column, 8], written in that form where the rows lie in one state."""
        found = list(self._overlaps(rows, slice(0, self.source.size)))
        if any(len(goal) != rows.stop - rows.start for *_, goal in found):
            return as_panels(self.transposed(rows))
        width, count = padded(self.source.size), padded(rows.stop - rows.start) // 8
        whole = sum(len(origin) for _, _, origin, _, _ in found) == width
        out = aligned(count * width * 8, np.empty if whole else np.zeros)
        for terms, across, origin, _, goal in found:
            expr = add_up(term.expr for term in terms)
            if not _fill(expr, origin, goal, self.values, self.signed, out[across.start * 8 :], 8, width * 8):
                raise self._fault(terms, origin, goal)
        return out.reshape(count, width, 8)

    def _overlaps(self, rows: slice, columns: slice) -> Iterator[tuple[list[Term], slice, Axis, slice, Axis]]:
        for (source, target), terms in self._blocks.items():
            (across, origin), (down, goal) = _overlap(self.source, source, columns), _overlap(self.target, target, rows)
            if len(origin) and len(goal):
                yield terms, across, origin, down, goal

    def _fault(self, terms: list[Term], source: Axis, target: Axis) -> InputError:
        for term in terms:
            entries = block(term.expr, source, target, self.values) / target.weights
            bad = np.argwhere(~np.isfinite(entries) | ((entries < 0) & (not self.signed)))
            if len(bad):
                j, i = bad[0]
                if term.transition.eviction == "truncate" and not np.isfinite(entries[j, i]):
                    return InputError(
                        f"none of {term.transition.label} from x = {source.nodes[j]:.3g} lands in the domain, so it "
                        'cannot be truncated to it; widen the domain, or set eviction = "ends".'
                    )
                return InputError(
                    f"the kernel of {term.transition.label} is {entries[j, i]:.3g} at x = {source.nodes[j]:.3g}, "
                    f"x_next = {target.nodes[i]:.3g}; it must be finite, and cannot be negative."
                )
        return InputError(f"the kernel of {terms[0].transition.label} overflows.")

    def dense(self) -> np.ndarray:
        return self.transposed().T

    def row_pieces(self) -> Iterator[slice]:
        step = padded(PIECE // self.source.size + 1)
        return (slice(start, min(start + step, self.target.size)) for start in range(0, self.target.size, step))

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """The product with weights on the left, built in pieces along the source."""
        step, size = PIECE // self.target.size + 1, self.source.size
        return np.concatenate(
            [self.transposed(columns=slice(j, min(j + step, size))) @ weights for j in range(0, size, step)]
        )

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product with a vector, built in pieces along the longer side."""
        if self.target.size >= self.source.size:
            return np.concatenate([x @ self.transposed(rows) for rows in self.row_pieces()])
        out, step = np.zeros(self.target.size), PIECE // self.target.size + 1
        for start in range(0, self.source.size, step):
            columns = slice(start, min(start + step, self.source.size))
            if x[columns].any():
                out += x[columns] @ self.transposed(columns=columns)
        return out

    def tile_estimate(self) -> float:
        """About how many tiles are not all zero."""
        panels, width = padded(self.target.size) // 8, padded(self.source.size) // 8
        if panels * width < 2**20:
            return panels * width
        starts = np.linspace(0, self.target.size - 1, 12).astype(int)
        filled = np.mean([np.count_nonzero(self.transposed(slice(start, start + 1))) for start in starts])
        return float(panels * min(width, filled / 8 * 1.3 + 8))


def arrival_vector(terms: Sequence[Term], mesh: Mesh, values: Values) -> np.ndarray:
    """The counts that terms with no source add."""
    out = np.zeros(mesh.size)
    for term in terms:
        axis = mesh.axes[term.transition.target]
        out[mesh.slices[term.transition.target]] += (
            evaluate_along(term.expr, values, "x_next", axis.nodes) * axis.weights
        )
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


class TileStore:
    """Matrices one after another in the tiled format, shared by all threads."""

    values: np.ndarray
    columns: np.ndarray
    peaks: np.ndarray

    def __init__(self, operators: Sequence[Operator]) -> None:
        room = sum(operator.tile_estimate() for operator in operators)
        self._reserve(int(room), 0)
        self.panels = np.zeros((sum(padded(operator.target.size) // 8 for operator in operators), 4), dtype=np.int64)
        panel = used = 0
        for operator in operators:
            for rows in operator.row_pieces():
                entries = operator.panels(rows)
                if used + entries.size // 64 > len(self.peaks):
                    self._reserve(used + used // 2 + entries.size // 64, used)
                scratch = np.empty(entries.shape[1])
                used = tiles.pack(entries, used, self.values, self.columns, self.peaks, self.panels[panel:], scratch)
                panel += len(entries)

    def _reserve(self, count: int, used: int) -> None:
        advice = 'use a coarser mesh, or a smooth kernel with the engine "auto".'
        require_memory(530 * count, "the kernel's matrix", advice)
        new = aligned(count * 64, np.empty), np.zeros(count, dtype=np.int64), np.zeros(count)
        if used:
            new[0][: used * 64], new[1][:used], new[2][:used] = (
                self.values[: used * 64],
                self.columns[:used],
                self.peaks[:used],
            )
        self.values, self.columns, self.peaks = new
