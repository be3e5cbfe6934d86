"""The instructions for a flow between states with traits: the stages of its chain. See discrete/chains.py."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ipmfast.definition.structure import Transition
from ipmfast.discrete.assembler import Assembler
from ipmfast.discrete.chain_products import end_factors
from ipmfast.discrete.chains import Chain, Move, Spread, chain_of, is_chained
from ipmfast.discrete.limits import LARGEST
from ipmfast.discrete.mesh import Axis, Mesh, grid_of
from ipmfast.discrete.operators import Operator
from ipmfast.discrete.terms import Equations, Term
from ipmfast.discrete.tiling import TILE_BYTES, tile_estimate
from ipmfast.discrete.workspace import Slot
from ipmfast.engine.rebuilt import MOST_REBUILT, add_kernel
from ipmfast.engine.stored import MOST_STORED, StoredMatrices
from ipmfast.errors import InputError
from ipmfast.kernels import instructions as ops
from ipmfast.language.functions import Values
from ipmfast.language.graph import ONE, lift
from ipmfast.language.points import coordinate, with_coordinates
from ipmfast.support.memory import require_memory

BYTES_PER_COUNT = 400  # between two stages, with all that is made to move it on
MOST_KERNELS = 50_000  # of one spread, each stored or rebuilt by itself. So many take up to a minute to set up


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
        departures, arrivals = end_factors(fixed, source, target, program.values)
        signed = self._signed or min(departures.min(), arrivals.min()) < 0

        rate = varying.at_source * varying.scalar
        if rate is not ONE:
            counts = program.compute(ops.MUL, counts, program.place(rate, {"x": source}))
        chain = chain_of(term.core, source, target, program.varying)
        _require_within_limits(term, chain, program.varying)
        stages = chain.stages
        factors: np.ndarray | None = departures  # until a stage has applied them
        last_move = stages.pop() if stages and isinstance(stages[-1], Move) else None
        for stage in stages:
            if isinstance(stage, Move):
                counts = self._add_moved(stage, counts, program.zeros(stage.size_after), factors, None)
            else:
                counts = self._spread(term, stage, self._scaled(counts, factors), signed)
            factors = None

        out = next_counts if varying.at_target is ONE else program.zeros(len(target))
        if isinstance(last_move, Move):
            self._add_moved(last_move, counts, out, factors, arrivals)
        else:
            program.emit(ops.FMA, out, self._scaled(counts, factors), program.constant(arrivals), out)
        if out is not next_counts:
            program.emit(ops.FMA, next_counts, out, program.place(varying.at_target, {"x_next": target}), next_counts)

    def _scaled(self, counts: Slot, factors: np.ndarray | None) -> Slot:
        if factors is None or (factors == 1).all():
            return counts
        return self._program.compute(ops.MUL, counts, self._program.constant(factors))

    def _add_moved(
        self, move: Move, counts: Slot, out: Slot, before: np.ndarray | None, after: np.ndarray | None
    ) -> Slot:
        """Add to `out`, and return it; with any factors for the places `before` the move, and for those `after` it."""
        places = move.places(self._program.values)
        weights = np.ones(len(places.before))
        if before is not None:
            weights *= before[places.before]
        if after is not None:
            weights *= after[places.after]
        self._program.scatter(counts, places.before, out, places.after, weights)
        return out

    def _spread(self, term: Term, spread: Spread, counts: Slot, signed: bool) -> Slot:
        """By the cheapest way that what varies allows."""
        program = self._program
        route = self._stored.route
        shape = spread.shape
        size = shape.matrices * shape.rows * shape.targets
        if shape.sources == 1:
            return self._without_sum(spread, counts, signed)
        alone = Term(term.transition, core=spread.expr)
        out = program.zeros(size)
        varying = spread.expr.names & program.varying
        is_keyed = varying <= set(route.key_names)
        if not varying and (self._is_repeated or shape.entries <= MOST_STORED):
            self._add_stored(alone, spread, counts, out, [program.values], signed, is_selected=False)
        elif self._is_repeated and is_keyed and self._stored.has_room_for_keys(shape.entries / 64):
            with program.skipped_by(self._stored.select):  # for values that have no matrices
                self._add_rebuilt(alone, spread, counts, out, signed)
            self._add_stored(alone, spread, counts, out, route.values_of_keys(program.values), signed, is_selected=True)
        else:
            self._add_rebuilt(alone, spread, counts, out, signed)
        return out

    def _without_sum(self, spread: Spread, counts: Slot, signed: bool) -> Slot:
        """Where each matrix has a single column, each count is repeated, and the copies are scaled one by one."""
        program = self._program
        repeat = Move(spread.before, spread.after, [], spread.lines)
        copies = self._add_moved(repeat, counts, program.zeros(repeat.size_after), None, None)
        points = grid_of({each.label: spread.lines[each] for each in spread.after})
        meanings = {each: coordinate("x", each.label) for each in spread.after}
        meanings |= {each: lift(spread.lines[each].nodes[0]) for each in spread.summed}
        factor = program.place(with_coordinates(spread.expr, meanings), {"x": points})
        program.require(ops.CHECK, factor, -LARGEST if signed else 0.0, LARGEST)
        return program.compute(ops.MUL, copies, factor)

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


def require_chains_within_limits(equations: Equations, source: Mesh, target: Mesh) -> None:
    """Those of a step between two meshes, before its program is written."""
    for term in equations.flows:
        if is_chained(term, source):
            ends = (source.axes[term.transition.source or 0], target.axes[term.transition.target])
            _require_within_limits(term, chain_of(term.core, *ends, equations.varying), equations.varying)


def _require_within_limits(term: Term, chain: Chain, varying: Collection[str]) -> None:
    what = f"a step of {term.transition.label}"
    for spread in chain.spreads:
        matrices, rows, sources, targets = spread.shape
        require_memory(BYTES_PER_COUNT * matrices * rows * targets, what, "use a coarser mesh.")
        kernels = matrices if spread.expr.names.isdisjoint(varying) else matrices * rows
        if sources > 1 and kernels > MOST_KERNELS:
            raise InputError(
                f"{what} would build {kernels:,} matrices, one for each value of the other traits or the size, and the "
                f"limit is {MOST_KERNELS:,}; use a coarser mesh, or fewer classes."
            )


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
