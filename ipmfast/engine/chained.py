"""The instructions for a flow between states with traits: the stages of its chain. See discrete/chains.py."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ipmfast.definition.structure import Transition
from ipmfast.discrete.assembler import Assembler, Slot
from ipmfast.discrete.chain_products import not_finite
from ipmfast.discrete.chains import Move, Spread, chain_of
from ipmfast.discrete.mesh import Axis
from ipmfast.discrete.operators import Operator
from ipmfast.discrete.terms import Term
from ipmfast.discrete.tiling import TILE_BYTES, tile_estimate
from ipmfast.engine.rebuilt import MOST_REBUILT, add_kernel
from ipmfast.engine.stored import MOST_STORED, StoredMatrices
from ipmfast.errors import InputError
from ipmfast.kernels import instructions as ops
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import ONE
from ipmfast.support.memory import require_memory


class ChainWriter:
    """Adds chains to a program. Only one that `is_repeated` repays the storing of large matrices."""

    def __init__(self, program: Assembler, stored: StoredMatrices, signed: bool, is_repeated: bool) -> None:
        self._program = program
        self._stored = stored
        self._signed = signed
        self._is_repeated = is_repeated

    def add(self, term: Term, source: Axis, target: Axis, counts: Slot, next_counts: Slot) -> None:
        """Add the term times the source's counts to the target's next counts."""
        program = self._program
        fixed, varying = term.split(program.varying)
        departures = evaluate_along(fixed.at_source * fixed.scalar, program.values, "x", source.nodes)
        arrivals = evaluate_along(fixed.at_target, program.values, "x_next", target.nodes) * target.weights
        if not (np.isfinite(departures).all() and np.isfinite(arrivals).all()):
            raise not_finite(term)
        signed = self._signed or min(departures.min(), arrivals.min()) < 0

        rate = varying.at_source * varying.scalar
        if rate is not ONE:
            counts = program.compute(ops.MUL, counts, program.place(rate, {"x": source}))
        chain = chain_of(term.core, source, target, program.varying)
        factors: np.ndarray | None = departures  # which the first move applies
        for move, spread in zip(chain.moves, chain.spreads, strict=False):
            counts = self._spread(term, spread, self._moved(move, counts, factors), signed)
            factors = None

        if varying.at_target is ONE:
            self._add_moved(chain.moves[-1], counts, next_counts, factors, arrivals)
            return
        arriving = self._program.zeros(len(target))
        self._add_moved(chain.moves[-1], counts, arriving, factors, arrivals)
        program.emit(ops.FMA, next_counts, arriving, program.place(varying.at_target, {"x_next": target}), next_counts)

    def _moved(self, move: Move, counts: Slot, factors: np.ndarray | None) -> Slot:
        """The counts, times any factors, after a move."""
        if move.is_idle:
            if factors is None or (factors == 1).all():
                return counts
            return self._program.compute(ops.MUL, counts, self._program.constant(factors))
        moved = self._program.zeros(move.size_after)
        self._add_moved(move, counts, moved, factors, None)
        return moved

    def _add_moved(
        self, move: Move, counts: Slot, out: Slot, before: np.ndarray | None, after: np.ndarray | None
    ) -> None:
        """With any factors for the places `before` the move, and for those `after` it."""
        places = move.places(self._program.values)
        weights = np.ones(len(places.before))
        if before is not None:
            weights *= before[places.before]
        if after is not None:
            weights *= after[places.after]
        self._program.scatter(counts, places.before, out, places.after, weights)

    def _spread(self, term: Term, spread: Spread, counts: Slot, signed: bool) -> Slot:
        """By the cheapest way that what varies allows."""
        program = self._program
        route = self._stored.route
        shape = spread.shape
        alone = Term(term.transition, core=spread.expr)
        out = self._program.zeros(shape.matrices * shape.rows * shape.targets)
        varying = spread.expr.names & program.varying
        if not varying and (self._is_repeated or shape.entries <= MOST_STORED):
            self._add_stored(alone, spread, counts, out, [program.values], signed, is_selected=False)
        elif (
            self._is_repeated and varying <= set(route.key_names) and self._stored.has_room_for_keys(shape.entries / 64)
        ):
            with program.skipped_by(self._stored.select):  # for values that have no matrices
                self._add_rebuilt(alone, spread, counts, out, signed)
            self._add_stored(alone, spread, counts, out, route.values_of_keys(program.values), signed, is_selected=True)
        else:
            self._add_rebuilt(alone, spread, counts, out, signed)
        return out

    def _add_stored(
        self,
        term: Term,
        spread: Spread,
        counts: Slot,
        out: Slot,
        cases: Sequence[Values],
        signed: bool,
        is_selected: bool,
    ) -> None:
        room = TILE_BYTES * len(cases) * tiles_of_spread(term.transition, spread, cases[0])
        require_memory(room, f"the kernel of {term.transition.label}", "use a coarser mesh.")
        for matrix in range(spread.shape.matrices):
            source = spread.source_of(matrix)
            choices = [Operator.between([term], source, spread.target, values, signed) for values in cases]
            stored = self._stored.store(choices, is_selected)
            for before, after in _rows_of(spread, matrix, counts, out):
                self._stored.add_product(stored, before, after)

    def _add_rebuilt(self, term: Term, spread: Spread, counts: Slot, out: Slot, signed: bool) -> None:
        """Each row writes whole vectors, and so past its end. The next row then writes over that."""
        if self._is_repeated and spread.shape.products > MOST_REBUILT:
            raise InputError(
                f"{term.transition.label} would have {spread.shape.products:.2g} entries rebuilt at each step; "
                "use a coarser mesh."
            )
        for matrix in range(spread.shape.matrices):
            axes = {"x": spread.source_of(matrix), "x_next": spread.target}
            for before, after in _rows_of(spread, matrix, counts, out):
                add_kernel(self._program, spread.expr, axes, before, after, signed, is_plain=self._stored.route.direct)


def tiles_of_spread(transition: Transition, spread: Spread, values: Values) -> int:
    """About how many all its matrices have, from the one in the middle."""
    source = spread.source_of(spread.shape.matrices // 2)
    middle = Operator.between([Term(transition, core=spread.expr)], source, spread.target, values, signed=True)
    return spread.shape.matrices * tile_estimate(middle)


def _rows_of(spread: Spread, matrix: int, counts: Slot, out: Slot) -> Iterator[tuple[Slot, Slot]]:
    """The counts that one of a spread's matrices is applied to, and the places of their products."""
    _, rows, sources, targets = spread.shape
    for row in range(matrix * rows, (matrix + 1) * rows):
        yield counts.at(slice(row * sources, (row + 1) * sources)), out.at(slice(row * targets, (row + 1) * targets))
