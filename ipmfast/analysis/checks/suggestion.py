"""The search for a mesh on which a result meets a tolerance: for the sizes, and for each trait by itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from functools import cache

from ipmfast.definition.definition import Definition
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.language.points import SIZE

CANDIDATE_MESHES = (25, 50, 100, 200, 400, 800)  # each is compared with meshes twice and four times as fine
COSTLY_CANDIDATE_MESHES = (25, 50)  # for Python functions under Galerkin's rule, which calls them hundreds of times
STEADY_SHRINKING = 1.8  # a doubling must cut the change by this factor to count as converging; 2 is first order
HIGHEST_ORDER = 2.0  # of convergence that is counted on in foreseeing a mesh
SAFETY_FACTOR = 1.1  # on a mesh that is foreseen and not tried
LARGEST_TRIED_GRID = 100_000  # cells of a state with traits; a finer mesh is foreseen
MOST_CELLS_BESIDE = 100  # along the lines that are not being varied, whose own error cancels in the comparison

Cells = Mapping[str, int]  # by `State.mesh_name`


def relative_change(a: float, b: float) -> float:
    if a == b:
        return 0.0
    return abs(a - b) / max(abs(a), abs(b))


def suggest_mesh(
    discrete: Discretisation, result_on: Callable[[Cells], float], tolerance: float
) -> int | dict[str, int] | None:
    """As `Convergence.suggested_mesh`. The meshes that vary apart have equal shares of the tolerance."""
    groups = _varying_together(discrete.definition)
    suggested: dict[str, int] = {}
    for group in groups:
        cells = _enough_cells(discrete, group, result_on, tolerance / len(groups))
        if cells is None:
            return None
        suggested |= dict.fromkeys(group.values(), cells)
    has_sizes = any(state.kind == "continuous" for state in discrete.definition.states)
    return max(suggested.values()) if len(groups) == 1 and has_sizes else suggested


def _varying_together(definition: Definition) -> list[dict[str, str]]:
    """All the sizes, and the traits of each name; joined where they are tied. Each mesh has its name for `mesh=`."""
    by_key: dict[str, dict[str, str]] = {SIZE: {}}
    for state in definition.states:
        for key, dimension in state.dimensions.items():
            if dimension.kind == "continuous":
                by_key.setdefault(key, {})[state.mesh_name(key)] = dimension.name
    groups = [group for group in by_key.values() if group]
    for tie in definition.ties:
        first, *others = (group for group in groups if not tie.isdisjoint(group))
        for other in others:
            groups.remove(other)
            first.update(other)
    return groups


def _enough_cells(
    discrete: Discretisation, varied: Collection[str], result_on: Callable[[Cells], float], tolerance: float
) -> int | None:
    """The coarsest candidate for the `varied` meshes that meets the tolerance, or else one foreseen from the finest."""
    beside = {name: min(count, MOST_CELLS_BESIDE) for name, count in discrete.cells.items()}

    def mesh_with(cells: int) -> Cells:
        return beside | dict.fromkeys(varied, cells)

    @cache
    def result_with(cells: int) -> float:
        return result_on(mesh_with(cells))

    costly = discrete.rule.kind == "galerkin" and discrete.definition.has_functions
    coarsest, *finer = COSTLY_CANDIDATE_MESHES if costly else CANDIDATE_MESHES
    affordable = [cells for cells in finer if _fits(discrete.definition, mesh_with(4 * cells))]
    for cells in [coarsest, *affordable]:
        first_change = relative_change(result_with(cells), result_with(2 * cells))
        second_change = relative_change(result_with(2 * cells), result_with(4 * cells))
        # Two doublings, since one may agree by chance; the factor covers the rest of a first-order error.
        if first_change + 2 * second_change <= tolerance:
            return cells
    return _foreseen_mesh(2 * cells, first_change, second_change, tolerance)


def _fits(definition: Definition, cells: Cells) -> bool:
    shapes = (
        [cells.get(state.mesh_name(key), dimension.cells) for key, dimension in state.dimensions.items()]
        for state in definition.states
        if state.traits
    )
    return all(math.prod(shape) <= LARGEST_TRIED_GRID for shape in shapes)


def _foreseen_mesh(cells: int, change_before: float, change_after: float, tolerance: float) -> int | None:
    """Extrapolate from the changes on doubling up to `cells` and on from it. None unless they shrink steadily."""
    if not 0 < change_after < change_before / STEADY_SHRINKING:
        return None
    order = min(HIGHEST_ORDER, math.log2(change_before / change_after))
    error = change_after / (1 - 2**-order)  # the sum of the changes from all further doublings
    needed = cells * (error / tolerance) ** (1 / order)
    hundreds = math.ceil(SAFETY_FACTOR * max(needed, cells) / 100)
    return hundreds * 100
