"""The entries of a kernel between two axes, computed by the machine or by NumPy."""

from __future__ import annotations

import sys
from typing import NamedTuple

import numpy as np

from ipmfast.definition.structure import Transition
from ipmfast.discrete.assembler import Assembler
from ipmfast.discrete.mesh import Axis, padded
from ipmfast.discrete.terms import SIZES, separate
from ipmfast.discrete.workspace import aligned
from ipmfast.errors import InputError
from ipmfast.kernels.instructions import INVALID, OK
from ipmfast.kernels.machine import Strides, fill_matrix
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import Expr
from ipmfast.language.points import in_words
from ipmfast.support.slices import cut_up

ENTRIES_AT_ONCE = 2**20  # that are built at a time
PYTHON_ENTRIES_AT_ONCE = 2**16  # in one call of a Python kernel, whose arrays then stay in the cache
SMALL_BLOCK = 2**14  # entries up to which NumPy builds a block sooner than a program for it is assembled
SMALLEST_NORMAL = sys.float_info.min


class Block(NamedTuple):
    """The entries weight(i) x expr(x_j, x_i), from the source's cells j to the target's cells i."""

    expr: Expr
    source: Axis
    target: Axis
    values: Values
    signed: bool  # whether an entry may be negative

    def fill(self, out: np.ndarray, strides: Strides) -> bool:
        """Store the entries. Returns whether all are valid: finite, and not wrongly negative."""
        if any(part.op == "call" and part.names >= SIZES for part in self.expr.order):
            return self._fill_with_numpy(out, strides)
        scalar, at_source, at_target, core = separate(self.expr)
        assembler = Assembler(self.values)
        by_source = evaluate_along(at_source * scalar, self.values, "x", self.source.nodes)
        by_target = evaluate_along(at_target, self.values, "x_next", self.target.nodes) * self.target.weights
        axes = {"x": self.source, "x_next": self.target}
        if_negative = OK if self.signed else INVALID
        assembler.kernel(core, axes, if_negative, assembler.constant(by_source), assembler.constant(by_target))
        workspace = assembler.workspace()
        status = fill_matrix(workspace.program, out, strides)
        workspace.reraise(status)
        return status == OK

    def entries(self) -> tuple[np.ndarray, bool]:
        """entries[j, i], and whether all are valid."""
        if self.expr.names >= SIZES and len(self.source) * len(self.target) > SMALL_BLOCK:
            width = padded(len(self.target))
            out = aligned(len(self.source) * width, np.empty)
            valid = self.fill(out, Strides(across=width, down=8))
            return out.reshape(-1, width)[:, : len(self.target)], valid
        return self._from_numpy(self.source.nodes)

    def _fill_with_numpy(self, out: np.ndarray, strides: Strides) -> bool:
        """For a kernel in Python. The machine would call it for a few hundred entries at a time, which is slow."""
        width = padded(len(self.target))
        steps = (strides.across * out.itemsize, strides.down * out.itemsize, out.itemsize)
        places = np.lib.stride_tricks.as_strided(out, (len(self.source), width // 8, 8), steps)
        at_once = PYTHON_ENTRIES_AT_ONCE // width + 1
        all_valid = True
        for sources in cut_up(len(self.source), at_once):
            entries, valid = self._from_numpy(self.source.nodes[sources])
            entries = np.pad(entries, ((0, 0), (0, width - len(self.target))))
            places[sources] = entries.reshape(len(entries), -1, 8)
            all_valid = all_valid and valid
        return all_valid

    def _from_numpy(self, sources: np.ndarray) -> tuple[np.ndarray, bool]:
        """The entries from these sizes, and whether all are valid."""
        sizes = {"x": sources[:, None], "x_next": self.target.nodes}
        entries = np.empty((len(sources), len(self.target)))
        with np.errstate(all="ignore"):
            np.multiply(evaluate(self.expr, {**self.values, **sizes}), self.target.weights, out=entries)
        least = entries.min(initial=np.inf)
        if not least >= SMALLEST_NORMAL:
            entries[np.abs(entries) < SMALLEST_NORMAL] = 0  # as the machine does, since such numbers are slow
        least_allowed = -sys.float_info.max if self.signed else -SMALLEST_NORMAL
        return entries, bool(least >= least_allowed and entries.max(initial=0) < np.inf)


def block(expr: Expr, source: Axis, target: Axis, values: Values) -> np.ndarray:
    """entries[j, i] = weight(i) x expr(x_j, x_i), valid or not."""
    entries, _ = Block(expr, source, target, values, signed=True).entries()
    return entries


def kernel_fault(transition: Transition, of: Block) -> InputError | None:
    """What is wrong with the first entry that is not valid, if there is one."""
    entries = block(of.expr, of.source, of.target, of.values) / of.target.weights
    bad = ~np.isfinite(entries)
    if not of.signed:
        bad |= entries < 0
    if not bad.any():
        return None
    j, i = np.argwhere(bad)[0]
    source = in_words(of.source.nodes[j], "x")
    target = in_words(of.target.nodes[i], "x_next")
    if transition.eviction == "truncate" and not np.isfinite(entries[j, i]):
        return InputError(
            f"none of {transition.label} from {source} lands in the domain, so it cannot be truncated to it; widen the "
            'domain, or set eviction = "ends".'
        )
    return InputError(
        f"the kernel of {transition.label} is {entries[j, i]:.3g} at {source}, {target}; "
        "it must be finite, and cannot be negative."
    )
