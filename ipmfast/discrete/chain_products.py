"""The products of a chained term with vectors, by NumPy. See `chains`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.chains import Spread, chain_of
from ipmfast.discrete.entries import ENTRIES_AT_ONCE, Block, kernel_fault
from ipmfast.discrete.mesh import Axis
from ipmfast.discrete.moves import move_at
from ipmfast.discrete.terms import Term
from ipmfast.errors import InputError
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.support.slices import cut_up


class Slab(NamedTuple):
    """A part of a spread's entries[matrix, source, target]."""

    matrices: slice
    sources: slice
    targets: slice
    entries: np.ndarray


class ComputedSpread(NamedTuple):
    """A spread of a term at some values. Each product computes its matrices anew, a slab at a time."""

    term: Term
    spread: Spread
    values: Values
    signed: bool

    def slabs(self) -> Iterator[Slab]:
        """All its entries. Each slab has several whole matrices, or a part of one."""
        spread = self.spread
        shape = spread.shape
        targets_at_once = min(shape.targets, ENTRIES_AT_ONCE // min(shape.sources, 64))
        sources_at_once = max(1, ENTRIES_AT_ONCE // targets_at_once)
        for matrices in cut_up(shape.matrices, max(1, sources_at_once // shape.sources)):
            for sources in cut_up(shape.sources, sources_at_once):
                first = matrices.start * shape.sources + sources.start
                stop = (matrices.stop - 1) * shape.sources + sources.stop
                points = spread.source.part(slice(first, stop))
                for targets in cut_up(shape.targets, targets_at_once):
                    block = Block(spread.expr, points, spread.target.part(targets), self.values, self.signed)
                    entries, valid = block.entries()
                    if not valid:
                        raise kernel_fault(self.term.transition, block) or not_finite(self.term)
                    by_matrix = entries.reshape(matrices.stop - matrices.start, sources.stop - sources.start, -1)
                    yield Slab(matrices, sources, targets, by_matrix)

    def times(self, counts: np.ndarray) -> np.ndarray:
        matrices, rows, sources, targets = self.spread.shape
        before = counts.reshape(matrices, rows, sources)
        after = np.zeros((matrices, rows, targets))
        for slab in self.slabs():
            after[slab.matrices, :, slab.targets] += before[slab.matrices, :, slab.sources] @ slab.entries
        return after.ravel()

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        matrices, rows, sources, targets = self.spread.shape
        after = weights.reshape(matrices, rows, targets)
        before = np.zeros((matrices, rows, sources))
        for slab in self.slabs():
            before[slab.matrices, :, slab.sources] += after[slab.matrices, :, slab.targets] @ slab.entries.mT
        return before.ravel()


class ChainProduct:
    """One term between the axes of its two states, at some values. Unless `signed`, a negative entry is refused.

    Attributes
    ----------
    departures, arrivals
        The factors of each source and of each target, the latter with the cells' weights.
    stages
        Which multiply by the term's core, one after another.
    """

    def __init__(self, term: Term, source: Axis, target: Axis, values: Values, signed: bool) -> None:
        self.departures, self.arrivals = end_factors(term, source, target, values)
        if not signed and min(self.departures.min(), self.arrivals.min()) < 0:
            # Another factor may be negative too, so the entries themselves decide.
            least = source.part(np.array([self.departures.argmin(), self.departures.argmax()]))
            fault = kernel_fault(term.transition, Block(term.expr, least, target, values, signed))
            if fault:
                raise fault
            signed = True

        self.stages = [
            ComputedSpread(term, stage, values, signed) if isinstance(stage, Spread) else move_at(stage, values)
            for stage in chain_of(term.core, source, target).stages
        ]

    def times(self, counts: np.ndarray) -> np.ndarray:
        """The product with counts on the source's axis."""
        counts = counts * self.departures
        for stage in self.stages:
            counts = stage.times(counts)
        return counts * self.arrivals

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """The product with weights on the target's axis, on the left."""
        weights = weights * self.arrivals
        for stage in reversed(self.stages):
            weights = stage.weigh(weights)
        return weights * self.departures


def end_factors(term: Term, source: Axis, target: Axis, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """All of a term but its core: the factor of each source, and that of each target times the cell's weight."""
    departures = evaluate_along(term.at_source * term.scalar, values, "x", source.nodes)
    arrivals = evaluate_along(term.at_target, values, "x_next", target.nodes) * target.weights
    if not (np.isfinite(departures).all() and np.isfinite(arrivals).all()):
        raise not_finite(term)
    return departures, arrivals


def not_finite(term: Term) -> InputError:
    """For a term whose rates have passed their limits."""
    if term.transition.eviction == "truncate":
        return InputError(
            f"from some sizes, none of {term.transition.label} lands in the domain, so it cannot be truncated to it; "
            'widen the domain, or set eviction = "ends".'
        )
    return InputError(f"the kernel of {term.transition.label} is not finite.")
