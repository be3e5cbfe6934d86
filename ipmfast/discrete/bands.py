"""Where a kernel can be other than 0, found without building it. Narrow growth leaves only a band."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ipmfast.discrete.mesh import Axis
from ipmfast.discrete.terms import SIZES
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import Expr, parts
from ipmfast.language.intervals import ANYTHING, Range, range_of

NEGLIGIBLE = 1e-60  # an entry of a kernel that the analysis leaves out


class Groups(NamedTuple):
    """An axis, cut into groups of `length` consecutive points."""

    axis: Axis
    length: int

    @property
    def starts(self) -> np.ndarray:
        return np.arange(0, len(self.axis), self.length)


def may_exceed(floor: float, expr: Expr, sources: Groups, targets: Groups, values: Values) -> np.ndarray:
    """[group of sources, group of targets]: False where no value of a function of both sizes is above `floor`."""
    leaves = [part for part in parts(expr, lambda part: part.names >= SIZES) if not part.names >= SIZES]
    given = {}
    for leaf in leaves:
        if "x" in leaf.names:
            low, high = _range_in_groups(leaf, "x", sources, values)
            given[leaf] = Range(np.reshape(low, (-1, 1)), np.reshape(high, (-1, 1)))
        elif "x_next" in leaf.names:
            given[leaf] = _range_in_groups(leaf, "x_next", targets, values)
        else:
            value = evaluate(leaf, values)
            given[leaf] = ANYTHING if np.ndim(value) else Range(np.float64(value), np.float64(value))
    shape = (len(sources.starts), len(targets.starts))
    return np.broadcast_to(range_of(expr, given).magnitude > floor, shape)


def _range_in_groups(leaf: Expr, size: str, groups: Groups, values: Values) -> Range:
    along = evaluate_along(leaf, values, size, groups.axis.nodes)
    return Range(np.minimum.reduceat(along, groups.starts), np.maximum.reduceat(along, groups.starts))
