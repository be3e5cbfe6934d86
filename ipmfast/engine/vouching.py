"""The tests by which a step on Gauss nodes vouches for itself. They are instructions of the step's own program.

What is known before the run has been tried against the mesh (see `reduction`). For the rest, a step shows three things:

1. Each factor that varies has a strain of at most 1, so nothing of it lies unseen between the nodes.
2. Each varying rate, times the population, is smooth. Strain judges operations one by one, and this judges the whole.
3. The new population is smooth enough to be interpolated, as the mean size distribution will be.

A step that fails leaves no trace, and is taken again on finer nodes.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.assembler import Assembler
from ipmfast.discrete.mesh import Axis, Mesh, padded
from ipmfast.discrete.reduction.needs import Strain
from ipmfast.discrete.reduction.strain import DECAY
from ipmfast.discrete.terms import SIZES, Equations
from ipmfast.discrete.workspace import Slot
from ipmfast.engine.assured import RangeTest, add_range_tests
from ipmfast.kernels import instructions as ops
from ipmfast.kernels.instructions import Smooth
from ipmfast.language.functions import evaluate
from ipmfast.language.graph import Expr, factors, node, product
from ipmfast.language.points import keys_in

# The highest terms of a polynomial through the densities, as a share of the total
SUMMABLE = 1 / DECAY  # for a sum over the nodes, whose error is near the square of this
INTERPOLABLE = 1e-9  # for interpolation. Its error is that of the terms after the highest, which are smaller still
VOUCHED = 1e-10  # the relative error within which a step lies if it passes; mostly it is far smaller


class VaryingRate(NamedTuple):
    """The varying factors, in the size x, of a flow from a state or of a weight on it."""

    state: int
    factor: Expr


def varying_at_source(equations: Equations) -> list[VaryingRate]:
    rates = [(term.transition.source or 0, term.at_source) for term in equations.flows]
    rates += [pair for weights in equations.weights.values() for pair in weights.items()]
    varying = []
    for state, rate in rates:
        own = [factor for factor in factors(rate) if "x" in factor.names and factor.names & equations.varying]
        if own:
            varying.append(VaryingRate(state, product(own)))
    return list(dict.fromkeys(varying))


class Voucher:
    """Adds the tests to a program that steps from `source` to `target`. A line that is not reduced needs none."""

    def __init__(self, program: Assembler, source: Mesh, target: Mesh) -> None:
        self._program = program
        self._source = source
        self._target = target
        self._tests: dict[tuple[Axis, int], Smooth] = {}

    def require_low(self, strains: Sequence[Strain]) -> None:
        tests = [test for strain in strains if (test := self._test_of(strain))]
        add_range_tests(self._program, tests, is_repeated=self._source is self._target)

    def _test_of(self, strain: Strain) -> RangeTest | None:
        """Of a strain that varies, in at most one size. Any other is dealt with here."""
        on_nodes = strain.on_nodes(self._source, self._target)
        if on_nodes is None:
            return None
        expr, axes = on_nodes
        program = self._program
        if expr.names.isdisjoint(program.varying):
            sizes = {"x": axes["x"].nodes[:, None], "x_next": axes["x_next"].nodes}
            if not np.all(evaluate(expr, {**program.values, **sizes}) <= 1):
                program.require(ops.GUARD, program.constant(math.inf), 0, 1)
        elif expr.names >= SIZES:
            zeros = program.allocate(len(axes["x"]), vector=True)
            unused = program.allocate(len(axes["x_next"]), vector=True)
            program.kernel(node("<=", expr, 1) - 1, axes, ops.TOO_ROUGH, zeros, unused)
        else:
            return RangeTest(ops.GUARD, expr, axes, 0, 1)
        return None

    def require_summable(self, state: int, factor: Expr, population: Slot) -> None:
        axis = self._source.axes[state]
        if axis is not self._source.full.axes[state]:
            rate = self._program.place(factor, {"x": axis})
            counts = self._program.compute(ops.MUL, population.at(self._source.slices[state]), rate)
            self._require_smooth(axis, counts, SUMMABLE, keys_in(factor, "x"))

    def require_interpolable(self, population: Slot) -> None:
        for axis, cut in zip(self._target.axes, self._target.slices, strict=True):
            self._require_smooth(axis, population.at(cut), INTERPOLABLE, axis.lines)

    def _require_smooth(self, axis: Axis, counts: Slot, tolerance: float, keys: Collection[str]) -> None:
        """Along each of these lines that is reduced. A class, however rare, must pass by itself, as a state must."""
        for key, line in axis.lines.items():
            if key not in keys or not line.reduction:
                continue
            places = axis.along(key)
            in_order = self._in_order(counts, places.ravel())
            layers, rows, _ = places.shape
            if (line, rows) not in self._tests:
                self._tests[line, rows] = self._test_on(line, rows)
            test = self._tests[line, rows]._replace(tolerance=self._program.constant(tolerance).offset)
            for layer in range(layers):
                self._program.instructions.append(test._replace(counts=in_order.offset + layer * test.length))

    def _in_order(self, counts: Slot, places: np.ndarray) -> Slot:
        if (np.diff(places) == 1).all():
            return counts
        in_order = self._program.zeros(len(places))
        self._program.scatter(counts, places, in_order, np.arange(len(places)), np.ones(len(places)))
        return in_order

    def _test_on(self, line: Axis, rows: int) -> Smooth:
        """Of so many rows along a line, one after another: all of the instruction but what it is applied to."""
        reduced = [(piece, place) for piece, place in line.places() if not piece.is_whole]
        extents = [
            (row * len(line) + place.start, padded(piece.nodes)) for row in range(rows) for piece, place in reduced
        ]
        terms = [np.pad(line.part(place).highest_terms(), ((0, 0), (0, -piece.nodes % 8))) for piece, place in reduced]
        return Smooth(
            op=ops.SMOOTH,
            length=rows * len(line),
            counts=ops.NOWHERE,
            mask=self._program.constant(np.ones(rows * len(line))).offset,
            piece_count=len(extents),
            extents=self._program.constant(np.array(extents, dtype=float).ravel()).offset,
            highest_terms=self._program.constant(np.concatenate([each.ravel() for each in terms] * rows)).offset,
            tolerance=ops.NOWHERE,
        )
