"""The core of one flow, stored as the stages of its chain. See discrete/chains.py."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmfast.analysis.algebra.shifted import ShiftedSpread, shifts_of
from ipmfast.discrete.bands import NEGLIGIBLE
from ipmfast.discrete.chain_products import ComputedSpread
from ipmfast.discrete.chains import Spread, SpreadShape
from ipmfast.discrete.entries import ENTRIES_AT_ONCE, block
from ipmfast.discrete.mesh import Axis, evenly_picked
from ipmfast.discrete.moves import Rearrangement, Relocation
from ipmfast.discrete.operators import Operator
from ipmfast.discrete.terms import Term
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import ONE, Expr
from ipmfast.support.lazy import cached_property

if TYPE_CHECKING:
    from scipy.sparse import csr_array

WELL_FILLED = 0.25  # the share of entries from which an array is quicker than a sparse matrix
SHARED_SPEED = 20  # times, by which a product with one shared matrix is quicker than with many that must be fetched
SAMPLED_COLUMNS = 32  # of a block, from which its entries are counted


def sampled_entries(expr: Expr, sources: Axis, targets: Axis, values: Values) -> float:
    """About how many entries of a block are not NEGLIGIBLE."""
    sample = evenly_picked(sources, SAMPLED_COLUMNS)
    parts = targets.parts(ENTRIES_AT_ONCE // SAMPLED_COLUMNS)
    found = sum(np.count_nonzero(np.abs(block(expr, sample, part, values)) > NEGLIGIBLE) for part in parts)
    return found * len(sources) / len(sample)


def _band_entries(spread: Spread, values: Values) -> int | None:
    """About how many entries a spread's matrices have as bands. None if they are best kept as an array."""
    if spread.shape.entries <= ENTRIES_AT_ONCE:
        return None
    entries = sampled_entries(spread.expr, spread.source, spread.target, values)
    return round(entries) if entries <= WELL_FILLED * spread.shape.entries else None


class FullSpread(NamedTuple):
    """A spread whose matrices are an array, entries[matrix, source, target]."""

    shape: SpreadShape
    entries: np.ndarray

    @property
    def numbers(self) -> np.ndarray:
        return self.entries

    @property
    def links(self) -> int:
        return self.shape.products

    def absolute(self) -> FullSpread:
        return FullSpread(self.shape, np.abs(self.entries))

    def times(self, counts: np.ndarray) -> np.ndarray:
        return (counts.reshape(self.shape.matrices, self.shape.rows, -1) @ self.entries).ravel()

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        return (weights.reshape(self.shape.matrices, self.shape.rows, -1) @ self.entries.mT).ravel()

    def nonzero(self) -> tuple[np.ndarray, ...]:
        """The matrix, source, target and value of each entry that is not 0."""
        places = np.nonzero(self.entries)
        return *places, self.entries[places]


class BandSpread(NamedTuple):
    """A spread whose matrices are narrow bands. They lie along the diagonal of one sparse matrix, [target, source]."""

    shape: SpreadShape
    bands: csr_array

    @property
    def numbers(self) -> np.ndarray:
        return self.bands.data

    @property
    def links(self) -> int:
        return self.bands.nnz * self.shape.rows

    def absolute(self) -> BandSpread:
        return BandSpread(self.shape, abs(self.bands))

    def times(self, counts: np.ndarray) -> np.ndarray:
        return self._from_columns(self.bands @ self._as_columns(counts))

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        return self._from_columns(self.bands.T @ self._as_columns(weights))

    def _as_columns(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(self.shape.matrices, self.shape.rows, -1).mT.reshape(-1, self.shape.rows)

    def _from_columns(self, columns: np.ndarray) -> np.ndarray:
        return columns.reshape(self.shape.matrices, -1, self.shape.rows).mT.ravel()

    def nonzero(self) -> tuple[np.ndarray, ...]:
        """The matrix, source, target and value of each entry that is not 0."""
        entries = self.bands.tocoo()
        return *np.divmod(entries.col, self.shape.sources), entries.row % self.shape.targets, entries.data


# Each has the `numbers` that it stores, and a count of the `links` from places before it to places after it.
StoredSpread = FullSpread | BandSpread | ShiftedSpread


def stored_size(spread: Spread, values: Values) -> int:
    """About how many entries `stored` would keep; or how many would take as long to multiply by, if that is more."""
    if shifts_of(spread, values) is not None:
        return spread.shape.entries // SHARED_SPEED
    return _band_entries(spread, values) or spread.shape.entries


def stored(computed: ComputedSpread) -> StoredSpread:
    """A spread with its matrices kept, for many products."""
    shape = computed.spread.shape
    shifts = shifts_of(computed.spread, computed.values)
    if shifts is not None:
        return ShiftedSpread.of(shape, shifts)
    if _band_entries(computed.spread, computed.values) is not None:
        return BandSpread(shape, _bands_of(computed))
    whole = (shape.matrices, shape.sources, shape.targets)
    slabs = computed.slabs()
    first = next(slabs)
    if first.entries.shape == whole:
        return FullSpread(shape, first.entries)
    entries = np.empty(whole)
    for slab in itertools.chain([first], slabs):
        entries[slab.matrices, slab.sources, slab.targets] = slab.entries
    return FullSpread(shape, entries)


def _bands_of(computed: ComputedSpread) -> csr_array:
    from scipy.sparse import block_diag

    term, spread, values, signed = computed
    alone = [Term(term.transition, core=spread.expr)]
    sources = map(spread.source_of, range(spread.shape.matrices))
    bands = [Operator.between(alone, each, spread.target, values, signed).sparse() for each in sources]
    return block_diag(bands, "csr")


class Pooling(NamedTuple):
    """From one count to as many copies of it, or from many counts to their sum: each half of a flow of rank one."""

    size_before: int
    size_after: int

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        before, after = np.indices(self).reshape(2, -1)
        return before, after

    def times(self, counts: np.ndarray) -> np.ndarray:
        return np.full(self.size_after, counts.sum())

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        return np.full(self.size_before, weights.sum())


Stage = Rearrangement | Relocation | Pooling | StoredSpread


def _as_sparse(stage: Stage) -> csr_array:
    """[place after, place before]."""
    from scipy.sparse import csr_array

    if not isinstance(stage, StoredSpread):
        before, after = stage.places
        return csr_array((np.ones(len(before)), (after, before)), shape=(stage.size_after, stage.size_before))
    matrices, rows, sources, targets = stage.shape
    matrix, source, target, value = stage.nonzero()
    row = matrix.astype(np.int32) * rows + np.arange(rows, dtype=np.int32)[:, None]
    places = ((row * targets + target.astype(np.int32)).ravel(), (row * sources + source.astype(np.int32)).ravel())
    return csr_array((np.tile(value, rows), places), shape=(matrices * rows * targets, matrices * rows * sources))


@dataclass(frozen=True, eq=False)
class Core:
    """The values of `expr` from some points to others, as a matrix that is only multiplied by."""

    stages: Sequence[Stage]
    expr: Expr
    sources: np.ndarray
    targets: np.ndarray
    values: Values
    is_absolute: bool = False  # whether the signs of the values are dropped

    @classmethod
    def of_ones(cls, size: int) -> Core:
        return cls([Pooling(size, 1), Pooling(1, size)], ONE, np.zeros(size), np.zeros(size), {})

    @property
    def _spreads(self) -> list[StoredSpread]:
        return [stage for stage in self.stages if isinstance(stage, StoredSpread)]

    @cached_property
    def is_signed(self) -> bool:
        return any(stage.numbers.min(initial=0) < 0 for stage in self._spreads)

    @property
    def stored_entries(self) -> int:
        return len(self.sources) + len(self.targets) + sum(stage.numbers.size for stage in self._spreads)

    @property
    def products(self) -> int:
        """About how many multiplications a product takes, and how many entries the stages have as sparse matrices."""
        moves = [stage for stage in self.stages if not isinstance(stage, StoredSpread)]
        moved = sum(max(move.size_before, move.size_after) for move in moves)
        return moved + sum(stage.links for stage in self._spreads)

    def absolute(self) -> Core:
        if not self.is_signed:
            return self
        stages = [stage.absolute() if isinstance(stage, StoredSpread) else stage for stage in self.stages]
        return replace(self, stages=stages, is_absolute=True)

    def times(self, counts: np.ndarray) -> np.ndarray:
        for stage in self.stages:
            counts = stage.times(counts)
        return counts

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        for stage in reversed(self.stages):
            weights = stage.weigh(weights)
        return weights

    def entries(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Between the points with these numbers. The two arrays are broadcast together."""
        points = {"x": self.sources[sources], "x_next": self.targets[targets]}
        entries = np.asarray(evaluate(self.expr, {**self.values, **points}), dtype=float)
        return np.abs(entries) if self.is_absolute else entries

    def sparse_stages(self) -> list[csr_array]:
        """Each as a matrix [place after, place before]."""
        return [_as_sparse(stage) for stage in self.stages]
