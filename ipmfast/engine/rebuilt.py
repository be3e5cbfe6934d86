"""The instructions for a kernel that has no stored matrix, and is evaluated as it is applied."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from ipmfast.discrete.assembler import Assembler, Axes
from ipmfast.discrete.terms import SIZES
from ipmfast.discrete.workspace import Slot
from ipmfast.kernels import instructions as ops
from ipmfast.kernels import normal
from ipmfast.kernels.instructions import Normal
from ipmfast.language.graph import Expr

MOST_REBUILT = 2.5e9  # entries of a kernel that is evaluated at each step, which then takes seconds
FEWEST_POINTS = 16  # on each axis, for the short cut to be quicker than the entries themselves
NEVER = Slot(ops.NOWHERE)  # as the scalar that says when a kernel is not needed


def add_kernel(
    program: Assembler,
    core: Expr,
    axes: Axes,
    leaving: Slot,
    arriving: Slot,
    signed: bool,
    is_plain: bool,
    unless: Slot = NEVER,
) -> None:
    """Make `arriving` the core times `leaving`, or 0 where the scalar `unless` is set. `is_plain` bars short cuts."""
    needs_no_check = signed or core.op in ("bell", "cell_bell")
    with nullcontext() if is_plain or unless is not NEVER else _short_cut(program, core, axes, leaving, arriving):
        program.kernel(core, axes, ops.OK if needs_no_check else ops.INVALID, leaving, arriving, unless)


def is_plain_normal(core: Expr, axes: Axes) -> bool:
    """Whether it is a bell of a function of x_next about a function of x, with one width for all sizes."""
    if core.op != "bell" or min(len(axis) for axis in axes.values()) < FEWEST_POINTS:
        return False
    return [arg.names & SIZES for arg in core.args] == [{"x_next"}, {"x"}, set()]


def _short_cut(
    program: Assembler, core: Expr, axes: Axes, leaving: Slot, arriving: Slot
) -> AbstractContextManager[None]:
    """If the core is a plain normal, add the instruction that applies it, and jumps over what is added meanwhile."""
    if not is_plain_normal(core, axes):
        return nullcontext()
    sizes, means, inverse_sd = (program.place(arg, axes) for arg in core.args)
    instruction = Normal(
        op=ops.NORMAL,
        source_count=len(axes["x"]),
        target_count=len(axes["x_next"]),
        by_source=leaving.offset,
        by_target=arriving.offset,
        mask=program.constant(np.ones(len(axes["x"]))).offset,
        means=means.offset,
        sizes=sizes.offset,
        inverse_sd=inverse_sd.offset,
        grid_bells=program.constant(normal.grid_bells()).offset,
        scratch=program.allocate(normal.SCRATCH).offset,
        jump=0,
    )
    return program.skipped_by(instruction)
