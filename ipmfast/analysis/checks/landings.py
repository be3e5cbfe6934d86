"""The distributions that the checks look at, one line at a time, and the points that individuals come from.

Recruits and immigrants come from nowhere, and their density is over all their coordinates at once. Along one line,
their other coordinates take the part of the source. So every landing is a density in x_next for each point x.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ipmfast.definition.definition import Definition
from ipmfast.definition.structure import Landing, State, Transition
from ipmfast.discrete.mesh import Axis, Mesh, evenly_picked, grid_of
from ipmfast.language.distributions import FAMILIES, densities_at
from ipmfast.language.graph import X_NEXT, Expr, remembered
from ipmfast.language.points import (
    SIZE,
    Coordinate,
    coordinate,
    coordinates_in,
    keys_in,
    read_coordinate,
    with_coordinates,
)

FEWEST_SAMPLED = 8  # along a line with a domain, however many classes there are beside it


def landings_of(definition: Definition, transition: Transition) -> list[Landing]:
    """Along each line of the target that has a domain."""
    dimensions = definition.states[transition.target].dimensions
    landings = transition.landings
    if transition.source is None:
        landings = [Landing(transition, key, _along(transition.density, key)) for key in dimensions]
    return [landing for landing in landings if dimensions[landing.key].kind == "continuous"]


@remembered
def _along(density: Expr, key: str) -> Expr:
    """A density of arrivals, with x_next for one coordinate and the point x for the others."""
    if key != SIZE:
        density = densities_at(density, X_NEXT)
    others = {each: coordinate("x", each.key) for each in coordinates_in(density)}
    return with_coordinates(density, {**others, Coordinate("x_next", key): X_NEXT})


def is_distribution(landing: Landing) -> bool:
    """Whether its density should integrate to 1 from every source."""
    transition = landing.transition
    return transition.source is not None and (landing.key != SIZE or transition.is_distribution)


def is_named(landing: Landing) -> bool:
    """Whether its density is a single named distribution."""
    return landing.density.op in FAMILIES and "x_next" not in landing.density.names


def is_integrated_by_galerkin(landing: Landing) -> bool:
    """Whether that rule takes its mean over each cell, so that no mass can fall between the cells."""
    return landing.key == SIZE or is_named(landing)


def source_lines(mesh: Mesh, landing: Landing) -> Mapping[str, Axis]:
    """Those of the points x. Recruits and immigrants without traits have none."""
    transition = landing.transition
    if transition.source is not None:
        return mesh.axes[transition.source].lines
    return {key: line for key, line in mesh.axes[transition.target].lines.items() if key != landing.key}


def sources_of(mesh: Mesh, landing: Landing) -> Axis:
    """All the points x."""
    source = landing.transition.source
    return grid_of(source_lines(mesh, landing)) if source is None else mesh.axes[source]


def source_in_words(definition: Definition, landing: Landing, point: Any) -> str:
    """Such as "x = 2.5, age = 3", without the coordinates that make no difference. It may be empty."""
    source = landing.transition.source
    if source is None:
        return ""
    state = definition.states[source]
    keys = keys_in(landing.density, "x") if state.traits else {SIZE}
    shown = sorted(keys, key=lambda key: (key != SIZE, key))
    return ", ".join(state.dimensions[key].describe_value(read_coordinate(point, key), key) for key in shown)


def sample_of(state: State, lines: Mapping[str, Axis], count: int, most_classes: int) -> Axis:
    """About `count` points of some of a state's lines. Classes come first, as one may be quite unlike the next."""
    dimensions = state.dimensions
    continuous = {key: line for key, line in lines.items() if dimensions[key].kind == "continuous"}
    classes = {key: line for key, line in lines.items() if key not in continuous}
    of_classes = evenly_picked(grid_of(classes), most_classes)
    of_others = evenly_picked(grid_of(continuous), max(count // len(of_classes), FEWEST_SAMPLED ** len(continuous)))
    return grid_of({key: (of_others if key in continuous else of_classes).lines[key] for key in lines})
