"""The tests by which a step on Gauss nodes vouches for itself. They are instructions of the step's own program.

What is known before the run has been tried against the mesh (see `reduction`). For the rest, a step shows three things:

1. Each factor that varies has a strain of at most 1, so nothing of it lies unseen between the nodes.
2. Each varying rate, times the population, is smooth. Strain judges operations one by one, and this judges the whole.
3. The new population is smooth enough to be interpolated, as the mean size distribution will be.

A step that fails leaves no trace, and is taken again on finer nodes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ipmfast.discrete.assembler import Assembler, Slot
from ipmfast.discrete.mesh import Axis, Mesh, padded
from ipmfast.discrete.reduction.needs import Strain
from ipmfast.discrete.reduction.strain import DECAY, Spacing
from ipmfast.discrete.terms import SIZES, Equations
from ipmfast.engine.assured import RangeTest, add_range_tests
from ipmfast.kernels import instructions as ops
from ipmfast.kernels.instructions import Smooth
from ipmfast.language.functions import evaluate
from ipmfast.language.graph import Expr, factors, node, product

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
    """Adds the tests to a program that steps from `source` to `target`. An axis that is not reduced needs none."""

    def __init__(self, program: Assembler, source: Mesh, target: Mesh) -> None:
        self._program = program
        self._source = source
        self._target = target
        self._tests: dict[Axis, Smooth] = {}

    def require_low(self, strains: Sequence[Strain]) -> None:
        tests = [test for strain in strains if (test := self._test_of(strain))]
        add_range_tests(self._program, tests, is_repeated=self._source is self._target)

    def _test_of(self, strain: Strain) -> RangeTest | None:
        """Of a strain that varies, in at most one size. Any other is dealt with here."""
        side = strain.side
        own, other = (self._source, self._target) if side.size == "x" else (self._target, self._source)
        axis = own.axes[side.state]
        if not axis.reduction:
            return None
        expr = Spacing(side.size).on_axis(strain.expr, own.full.axes[side.state], axis)
        (other_size,) = SIZES - {side.size}
        axes = {side.size: axis, other_size: other.axes[side.partner or 0]}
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
        if axis.reduction:
            rate = self._program.place(factor, {"x": axis})
            counts = self._program.compute(ops.MUL, population.at(self._source.slices[state]), rate)
            self._require_smooth(axis, counts, SUMMABLE)

    def require_interpolable(self, population: Slot) -> None:
        for axis, cut in zip(self._target.axes, self._target.slices, strict=True):
            if axis.reduction:
                self._require_smooth(axis, population.at(cut), INTERPOLABLE)

    def _require_smooth(self, axis: Axis, counts: Slot, tolerance: float) -> None:
        if axis not in self._tests:
            self._tests[axis] = self._test_on(axis)
        test = self._tests[axis]._replace(counts=counts.offset, tolerance=self._program.constant(tolerance).offset)
        self._program.instructions.append(test)

    def _test_on(self, axis: Axis) -> Smooth:
        """All of the instruction but what it is applied to."""
        extents = []
        terms = []
        for piece, place in axis.places():
            if not piece.is_whole:
                extents += [place.start, padded(piece.nodes)]
                terms.append(np.pad(axis.part(place).highest_terms(), ((0, 0), (0, -piece.nodes % 8))).ravel())
        return Smooth(
            op=ops.SMOOTH,
            length=len(axis),
            counts=ops.NOWHERE,
            mask=self._program.constant(np.ones(len(axis))).offset,
            piece_count=len(terms),
            extents=self._program.constant(np.array(extents, dtype=float)).offset,
            highest_terms=self._program.constant(np.concatenate(terms)).offset,
            tolerance=ops.NOWHERE,
        )
