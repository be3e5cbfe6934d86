"""Densities that are given at other sizes and values of the traits, brought onto a state's mesh.

Where a density is given is told by its *places* along each dimension: numbers, or the names of classes.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from ipmfast.columns.cells import as_cell
from ipmfast.definition.structure import State
from ipmfast.discrete.mesh import Axis
from ipmfast.errors import InputError, located, printable, quoted, unknown, warn
from ipmfast.language.points import SIZE

_SAME_VALUE = 1e-3  # of the gap between mesh points: a value this near to one is that point, rounded
_DOMAIN_MARGIN = 0.01  # of the domain's width: a value no further than this outside it is not counted as lost
_MOST_LOST = 0.01  # the share of the densities that may lie outside the domain without a warning

Places = Mapping[str, np.ndarray]  # by the keys of a state's stored dimensions, in their order


def names_for(state: State, key: str) -> list[str]:
    """What a user's table or array may call a dimension, the most telling first."""
    if key != SIZE:
        return [state.stored_dimensions[key], key]
    general = ["size", "x"] if state.kind == "continuous" else ["stage", "size", "x"]
    traits = {trait.name.casefold() for trait in state.traits}
    return [state.stored_dimensions[key], *(name for name in general if name not in traits)]


def spellings_of(names: Sequence[str]) -> dict[str, int]:
    """The number of each class, by its name as it is, as it is exported, and with its accents stored either way."""
    others = {
        unicodedata.normalize(form, text).strip(): number
        for number, name in enumerate(names)
        for text in (name, as_cell(name))
        for form in ("NFC", "NFD")
    }
    return others | {name.strip(): number for number, name in enumerate(names)}


def from_grid(state: State, axis: Axis, places: Places, densities: np.ndarray) -> np.ndarray:
    """From an array with an axis for each dimension, and the places along each."""
    on_mesh = densities
    for number, (key, along) in enumerate(places.items()):
        on_line = _onto_line(state, axis, key, along, np.moveaxis(on_mesh, number, 0))
        on_mesh = np.moveaxis(on_line, 0, number)
        _warn_of_loss(state, key, along, np.moveaxis(densities, number, 0))
    return on_mesh


def from_rows(state: State, axis: Axis, places: Places, densities: np.ndarray) -> np.ndarray:
    """From rows in any order, each with a place along every dimension. Each age, say, may have sizes of its own."""
    on_mesh = _gathered(state, axis, places, densities)
    for key, column in places.items():
        _warn_of_loss(state, key, column, densities)
    return on_mesh


def _gathered(state: State, axis: Axis, places: Places, densities: np.ndarray) -> np.ndarray:
    """The rows that share a place along the first dimension are brought onto the other dimensions first."""
    key, *others = places
    if not others:
        return _onto_line(state, axis, key, places[key], densities)
    order = np.argsort(places[key], kind="stable")
    distinct, firsts = np.unique(places[key][order], return_index=True)
    parts = []
    for place, rows in zip(distinct, np.split(order, firsts[1:]), strict=True):
        with located(f"{key} = {printable(place) if isinstance(place, str) else format(place, 'g')}"):
            parts.append(_gathered(state, axis, {other: places[other][rows] for other in others}, densities[rows]))
    return _onto_line(state, axis, key, distinct, np.array(parts))


def _onto_line(state: State, axis: Axis, key: str, places: np.ndarray, densities: np.ndarray) -> np.ndarray:
    """Along the first axis of the densities. A class that is not among the places is empty."""
    nodes = axis.lines[key].nodes
    if state.dimensions[key].kind == "continuous":
        return _interpolated(nodes, places, densities, _plural(key))
    on_line = np.zeros((len(nodes), *densities.shape[1:]))
    on_line[_classes_at(state, key, places)] = densities
    return on_line


def _plural(key: str) -> str:
    return "sizes" if key == SIZE else f"values of {key}"


def _classes_at(state: State, key: str, places: np.ndarray) -> np.ndarray:
    """The number of each place's class."""
    dimension = state.dimensions[key]
    noun = state.label_of(key)
    if places.dtype.kind == "U":
        names = dimension.stage_names
        numbers = spellings_of(names)
        for place in places:
            if place.strip() not in numbers:
                raise unknown(noun, place, names)
        classes = np.array([numbers[place.strip()] for place in places])
    else:
        is_class = np.isin(places, np.arange(dimension.cells))
        if not is_class.all():
            raise InputError(
                f"{state.name} has no {noun} {places[~is_class][0]:g}; the classes are the whole numbers from 0 to "
                f"{dimension.cells - 1:,}."
            )
        classes = places.astype(int)
    repeats = np.bincount(classes)[classes]
    if repeats.max() > 1:
        place = places[repeats.argmax()]
        shown = quoted(place) if isinstance(place, str) else f"{place:g}"
        raise InputError(f"the {noun} {shown} is given {repeats.max():,} times; give each once.")
    return classes


def _interpolated(nodes: np.ndarray, places: np.ndarray, densities: np.ndarray, noun: str) -> np.ndarray:
    """Linear between the places given, level for half a gap past the outer ones, and 0 beyond."""
    if places.dtype.kind == "U":
        raise InputError(f"its {noun} must be numbers, not {quoted(places[0])}.")
    if len(np.unique(places)) != len(places) or len(places) < min(2, len(nodes)):
        raise InputError(f"it needs at least two {noun}, all different, with one density for each.")
    order = np.argsort(places)
    places = places[order]
    densities = densities[order]
    if densities.min() < 0:  # the caller refuses it, so interpolation must not hide it
        return densities if len(places) == len(nodes) else np.full((len(nodes), *densities.shape[1:]), densities.min())
    if _are_the_nodes(places, nodes):
        return densities
    second, last_but_one = (places[1], places[-2]) if len(places) > 1 else (places[0], places[0])
    lowest = 1.5 * places[0] - 0.5 * second
    highest = 1.5 * places[-1] - 0.5 * last_but_one
    covered = (nodes >= lowest) & (nodes <= highest)
    if not covered.any():
        raise InputError(f"its {noun}, {places[0]:g} to {places[-1]:g}, cover no point of the mesh.")
    return np.apply_along_axis(lambda along: np.interp(nodes, places, along) * covered, 0, densities)


def _are_the_nodes(places: np.ndarray, nodes: np.ndarray) -> bool:
    gap = np.diff(nodes).min(initial=1)
    return len(places) == len(nodes) and np.allclose(places, nodes, rtol=0, atol=_SAME_VALUE * gap)


def _warn_of_loss(state: State, key: str, places: np.ndarray, densities: np.ndarray) -> None:
    """If much lies outside the domain. The places are along the first axis of the densities."""
    dimension = state.dimensions[key]
    if dimension.kind != "continuous" or densities.min() < 0:
        return
    lower, upper = dimension.domain
    margin = _DOMAIN_MARGIN * (upper - lower)
    outside = (places < lower - margin) | (places > upper + margin)
    if densities[outside].sum() > _MOST_LOST * densities.sum():
        warn(
            f"the start of {state.name} has {_plural(key)} from {places.min():g} to {places.max():g}; those outside "
            f"[{lower:g}, {upper:g}] are left out. Are they on the model's scale?"
        )
