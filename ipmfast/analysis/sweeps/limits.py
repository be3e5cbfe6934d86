"""Which rows of a sweep keep within the limits on a model's rates, at every cell of its mesh."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from ipmfast.analysis.algebra.matrices import low_density
from ipmfast.analysis.sweeps.quantities import Columns, count_of
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.limits import Limit
from ipmfast.discrete.mesh import Mesh, evenly_picked
from ipmfast.discrete.terms import SIZES
from ipmfast.language.functions import POINTS_AT_ONCE, Values, evaluate, evaluate_along
from ipmfast.language.graph import Expr, parts
from ipmfast.language.intervals import ANYTHING, Range, range_of

CELLS_TRIED = 16  # of a state, at any of which a rate may show that it is not defined
_NEVER_NAN = frozenset(
    {"+", "-", "*", "exp", "logistic", "pnorm", "tanh", "abs", "min", "max", "<", "<=", "==", "where"}
)


def _cells(limit: Limit, mesh: Mesh) -> tuple[str, np.ndarray]:
    """The size in which a limit varies, and its values."""
    if "x_next" in limit.expr.names:
        return "x_next", mesh.axes[limit.target or 0].nodes
    return "x", mesh.axes[limit.source or 0].nodes if "x" in limit.expr.names else np.zeros(1)


def doubtful_limits(limits: Iterable[Limit], mesh: Mesh, values: Values, box: Mapping[str, Range]) -> list[Limit]:
    """Those that some values within the box might break. Interval arithmetic clears most, such as a logistic's.

    A limit in both sizes is left out, since it is that of a kernel, whose entries are checked as they are built.
    """
    varying = [limit for limit in limits if not limit.expr.names.isdisjoint(box) and not limit.expr.names >= SIZES]
    return [limit for limit in varying if not _always_holds(limit, mesh, values, box)]


def _always_holds(limit: Limit, mesh: Mesh, values: Values, box: Mapping[str, Range]) -> bool:
    size, cells = _cells(limit, mesh)
    given: dict[Expr, Range] = {}
    may_be_nan = []
    for part in parts(limit.expr, lambda part: not part.names.isdisjoint(box)):
        if part.op == "name" and part.value in box:
            given[part] = box[part.value]
        elif part.op == "table" or (part.op == "name" and np.ndim(values.get(part.value, 0))):
            given[part] = ANYTHING
        elif part.names.isdisjoint(box):
            on_cells = evaluate_along(part, values, size, cells if size in part.names else cells[:1])
            given[part] = Range(on_cells.min(), on_cells.max())
        elif part.op not in _NEVER_NAN:
            may_be_nan.append(part)
    is_finite = all(np.isfinite(range_of(part, given).magnitude) for part in may_be_nan)
    return is_finite and all(limit.holds(end) for end in range_of(limit.expr, given))


def rows_within(limit: Limit, mesh: Mesh, values: Values, swept: Columns) -> np.ndarray:
    """For each row: whether a limit in one size holds at every cell."""
    size, cells = _cells(limit, mesh)
    count = count_of(swept)
    by_row = {name: column[:, None] for name, column in swept.items()}
    holds = np.ones(count, dtype=bool)
    at_once = POINTS_AT_ONCE // count + 1
    for start in range(0, len(cells), at_once):
        limited = evaluate(limit.expr, {**values, **by_row, size: cells[start : start + at_once]})
        holds &= limit.holds(np.atleast_2d(limited)).all(axis=1)
    return holds


def rows_at_the_same_start(discrete: Discretisation, swept: Columns) -> np.ndarray:
    """For each row of a model that is not defined at a density of 0: whether it is surely taken at the same start."""
    definition = discrete.definition
    weights = [weight for name in discrete.observed for weight in definition.observables[name].values()]
    is_undefined = np.zeros(count_of(swept), dtype=bool)
    if all(part.names.isdisjoint(swept) for part in [*weights, *(state.initial for state in definition.states)]):
        some_cells = Mesh([evenly_picked(axis, CELLS_TRIED) for axis in discrete.mesh.axes])
        for limit in discrete.limits:
            if not limit.expr.names.isdisjoint(discrete.observed) and not limit.expr.names >= SIZES:
                is_undefined |= ~rows_within(limit, some_cells, low_density(discrete), swept)
    return is_undefined
