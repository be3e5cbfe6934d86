"""Tests that a step need not make, because they pass for all but absurd values of what varies.

A logistic survival lies from 0 to 1 whatever its intercept. Interval arithmetic shows such things before the run, for a
whole box of values. A step whose values lie in that box jumps over the test, and any other step makes it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ipmfast.discrete.assembler import Assembler, Axes
from ipmfast.discrete.terms import SIZES
from ipmfast.kernels import instructions as ops
from ipmfast.kernels.instructions import Skip
from ipmfast.language.functions import evaluate
from ipmfast.language.graph import Expr, add_up, name, node, parts
from ipmfast.language.intervals import Range, range_of

# The boxes that are tried, as the largest size of any varying value. The second keeps an exponential finite.
BOXES = (1e30, 100.0)
MOST_POINTS = 16_384  # of an axis, past which the proof would slow the set-up, and the test is little of a step


class RangeTest(NamedTuple):
    """A CHECK or a GUARD, that a function of at most one size lies from `low` to `high`."""

    op: int
    expr: Expr
    axes: Axes
    low: float
    high: float


def add_range_tests(program: Assembler, tests: Sequence[RangeTest], is_repeated: bool) -> None:
    """Only a program that `is_repeated` repays the proofs."""
    by_box: dict[float | None, list[RangeTest]] = {}
    for test in tests:
        by_box.setdefault(_widest_box(program, test) if is_repeated else None, []).append(test)
    for test in by_box.pop(None, []):
        _add(program, test)
    for box, assured in by_box.items():
        names = sorted({key for test in assured for key in test.expr.names & program.varying})
        size = program.place(add_up(node("abs", name(key)) for key in names), {})
        with program.skipped_by(Skip(ops.SKIP, size.offset, program.constant(box or 0.0).offset, jump=0)):
            for test in assured:
                _add(program, test)


def _add(program: Assembler, test: RangeTest) -> None:
    program.require(test.op, program.place(test.expr, test.axes), test.low, test.high)


def _widest_box(program: Assembler, test: RangeTest) -> float | None:
    """In which the test is sure to pass; None if there is none, or if the test costs no more than a jump."""
    sizes = {size: test.axes[size].nodes for size in test.expr.names & SIZES}
    if not sizes or any(len(nodes) > MOST_POINTS for nodes in sizes.values()):
        return None
    order = parts(test.expr, lambda part: not part.names.isdisjoint(program.varying))
    if any(part.op in ("index", "call") and not part.names.isdisjoint(program.varying) for part in order):
        return None
    known: dict[Expr, Any] = {}
    fixed = {}
    for part in order:
        if part.names.isdisjoint(program.varying):
            value = evaluate(part, {**program.values, **sizes}, known)
            fixed[part] = Range(value, value)
    for box in BOXES:
        whole = _finite_range(order, fixed, Range(-box, box))
        if whole and np.all(whole.low >= test.low) and np.all(whole.high <= test.high):
            return box
    return None


def _finite_range(order: Sequence[Expr], fixed: dict[Expr, Range], box: Range) -> Range | None:
    """Of the last of these parts. None unless every part is finite, since a range says nothing of a NaN within."""
    ranges = dict(fixed)
    for part in order:
        if part not in ranges:
            ranges[part] = box if part.op == "name" else range_of(part, ranges)
        if not np.isfinite(ranges[part].magnitude).all():
            return None
    return ranges[order[-1]]
