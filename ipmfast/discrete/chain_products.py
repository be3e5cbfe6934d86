"""The products of a chained term with vectors, by NumPy. See `chains`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.chains import Spread, chain_of
from ipmfast.discrete.entries import PIECE, Block, kernel_fault
from ipmfast.discrete.mesh import Axis
from ipmfast.discrete.terms import Term
from ipmfast.errors import InputError
from ipmfast.language.functions import Values, evaluate_along


class Slab(NamedTuple):
    """A part of a spread's entries[matrix, source, target]."""

    matrices: slice
    sources: slice
    targets: slice
    entries: np.ndarray


class ChainProduct:
    """One term between the axes of its two states, at some values. Unless `signed`, a negative entry is refused.

    Attributes
    ----------
    chain
        Its stages.
    departures, arrivals
        The factors of each source and of each target, the latter with the cells' weights.
    places
        Of each move, or None if it is idle.
    """

    def __init__(self, term: Term, source: Axis, target: Axis, values: Values, signed: bool) -> None:
        self.chain = chain_of(term.core, source, target)
        self.departures = evaluate_along(term.at_source * term.scalar, values, "x", source.nodes)
        self.arrivals = evaluate_along(term.at_target, values, "x_next", target.nodes) * target.weights
        if not (np.isfinite(self.departures).all() and np.isfinite(self.arrivals).all()):
            raise not_finite(term)
        self.places = [None if move.is_idle else move.places(values) for move in self.chain.moves]
        self._term = term
        self._values = values
        self._signed = signed or min(self.departures.min(), self.arrivals.min()) < 0
        self._stored: dict[Spread, list[Slab]] = {}

    def store(self) -> None:
        """Keep the matrices, for many products. Otherwise each product computes them anew, a slab at a time."""
        self._stored = {spread: list(self.slabs(spread)) for spread in self.chain.spreads}

    def slabs(self, spread: Spread) -> Iterable[Slab]:
        """All the entries of one of its spreads."""
        return self._stored.get(spread) or self._computed_slabs(spread)

    def _computed_slabs(self, spread: Spread) -> Iterator[Slab]:
        """Each has several whole matrices, or a part of one."""
        shape = spread.shape
        targets_at_once = min(shape.targets, PIECE // min(shape.sources, 64))
        sources_at_once = max(1, PIECE // targets_at_once)
        for matrices in _slices(shape.matrices, max(1, sources_at_once // shape.sources)):
            for sources in _slices(shape.sources, sources_at_once):
                first = matrices.start * shape.sources + sources.start
                stop = (matrices.stop - 1) * shape.sources + sources.stop
                points = spread.source.part(slice(first, stop))
                for targets in _slices(shape.targets, targets_at_once):
                    block = Block(spread.expr, points, spread.target.part(targets), self._values, self._signed)
                    entries, valid = block.entries()
                    if not valid:
                        raise kernel_fault(self._term.transition, block) or not_finite(self._term)
                    by_matrix = entries.reshape(matrices.stop - matrices.start, sources.stop - sources.start, -1)
                    yield Slab(matrices, sources, targets, by_matrix)

    def times(self, counts: np.ndarray) -> np.ndarray:
        """The product with counts on the source's axis."""
        counts = self._moved(0, counts * self.departures)
        for stage, spread in enumerate(self.chain.spreads, start=1):
            matrices, rows, sources, targets = spread.shape
            before = counts.reshape(matrices, rows, sources)
            after = np.zeros((matrices, rows, targets))
            for slab in self.slabs(spread):
                after[slab.matrices, :, slab.targets] += before[slab.matrices, :, slab.sources] @ slab.entries
            counts = self._moved(stage, after.ravel())
        return counts * self.arrivals

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """The product with weights on the target's axis, on the left."""
        weights = weights * self.arrivals
        for stage, spread in reversed(list(enumerate(self.chain.spreads, start=1))):
            matrices, rows, sources, targets = spread.shape
            after = self._moved_back(stage, weights).reshape(matrices, rows, targets)
            before = np.zeros((matrices, rows, sources))
            for slab in self.slabs(spread):
                before[slab.matrices, :, slab.sources] += after[slab.matrices, :, slab.targets] @ slab.entries.swapaxes(
                    1, 2
                )
            weights = before.ravel()
        return self._moved_back(0, weights) * self.departures

    def _moved(self, stage: int, counts: np.ndarray) -> np.ndarray:
        places = self.places[stage]
        if places is None:
            return counts
        return np.bincount(places.after, counts[places.before], self.chain.moves[stage].size_after)

    def _moved_back(self, stage: int, weights: np.ndarray) -> np.ndarray:
        places = self.places[stage]
        if places is None:
            return weights
        return np.bincount(places.before, weights[places.after], self.chain.moves[stage].size_before)


def not_finite(term: Term) -> InputError:
    """For a term whose rates have passed their limits."""
    if term.transition.eviction == "truncate":
        return InputError(
            f"from some sizes, none of {term.transition.label} lands in the domain, so it cannot be truncated to it; "
            'widen the domain, or set eviction = "ends".'
        )
    return InputError(f"the kernel of {term.transition.label} is not finite.")


def _slices(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]
