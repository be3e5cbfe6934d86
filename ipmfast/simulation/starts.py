"""A starting state from whatever the user gives: numbers, expressions, functions, or files."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from ipmfast.columns.labelled import is_labelled, labelled_values
from ipmfast.columns.reference import as_reference
from ipmfast.definition.stages import by_label
from ipmfast.definition.structure import State
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Axis, axis_for, evenly_picked, grid_of
from ipmfast.errors import InputError, and_others, located, printable, unknown, warn
from ipmfast.language.functions import evaluate_along
from ipmfast.language.graph import X_NEXT, Expr
from ipmfast.language.points import SIZE, noun_for
from ipmfast.simulation import start_files
from ipmfast.simulation.regridding import from_grid, names_for
from ipmfast.support.validation import as_finite, as_table

_FINE_CELLS = 20_000  # on which a start's total is taken to be right
_MOST_CELLS_CHECKED = _FINE_CELLS / 4  # on a finer mesh, that total would be little better than the mesh's own
_CELLS_SEARCHED = 50  # across the other axes, for a start that the mesh misses altogether; each takes _FINE_CELLS
_MISCOUNT = 0.1  # the share of a start that a mesh may miss or add without a warning
_LARGEST_TOTAL = 1e290  # it leaves room below the largest double
_LIKENESS = 0.75  # to "equilibrium", from which a text is taken for a misspelling of it


def start_counts(discrete: Discretisation, start: object, drawn: Collection[str] = ()) -> np.ndarray:
    """The counts on the mesh. None is the model's own; a state that any other does not name is empty.

    It may not depend on the parameters that are `drawn` for each replicate.
    """
    if start is None:
        with located(discrete.definition.label):
            for state in discrete.definition.states:
                require_one_start(f'the "initial" of {state.name}', state.initial.names, drawn)
        for message in miscounted_initials(discrete):
            warn(message)
        return discrete.start
    with located("the start"):
        counts = np.zeros(discrete.mesh.size)
        for name, value in as_table("it", _by_state(discrete, start)).items():
            index = discrete.definition.state_index(name)
            counts[discrete.mesh.slices[index]] = _state_counts(discrete, index, value, drawn)
        if not counts.sum() < _LARGEST_TOTAL:
            raise InputError("its total is too large to compute with.")
        return counts


def require_one_start(what: str, depends_on: Collection[str], drawn: Collection[str]) -> None:
    """Refuse a start that would differ from row to row of the draws."""
    clashes = sorted(set(depends_on).intersection(drawn))
    if clashes:
        raise InputError(
            f"{what} depends on {clashes[0]}, which is among the draws, but all replicates share one start. Give "
            "start= (--start) in numbers; with a burn-in, each row then settles by itself."
        )


def _by_state(discrete: Discretisation, start: Any) -> Mapping[str, object]:
    """Any form of start as a table of states."""
    if isinstance(start, os.PathLike) or (isinstance(start, str) and _names_a_file(start)):
        return start_files.read_start(discrete, os.fspath(start))
    if isinstance(start, str) and get_close_matches(start.lower(), ["equilibrium"], cutoff=_LIKENESS):
        raise unknown("start", start, ["equilibrium"])
    states = discrete.definition.states
    if isinstance(start, Mapping):
        has_names = any(dimension.stage_names for dimension in states[0].dimensions.values())
        is_by_class = len(states) == 1 and has_names and states[0].name not in start
        return {states[0].name: start} if is_by_class else start
    mesh = discrete.mesh
    if len(states) == 1:
        return {states[0].name: start}
    if _dimensions(start) == 1 and len(start) == mesh.size:
        values = labelled_values(start) if is_labelled(start) else as_finite("the array", start, [1])
        return {state.name: values[cells] for state, cells in zip(states, mesh.slices, strict=True)}
    names = ", ".join(state.name for state in states)
    raise InputError(f"give each state by name ({names}), or one array of all {mesh.size:,} values.")


def _names_a_file(text: str) -> bool:
    return as_reference(text) is not None or os.path.isfile(text)


def _dimensions(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1  # a ragged list is refused where it is read
    return 0 if isinstance(value, Mapping) else np.ndim(value)  # NumPy refuses to look at a Dataset of xarray


def _state_counts(discrete: Discretisation, index: int, value: object, drawn: Collection[str]) -> np.ndarray:
    """From a column of a file, a number, an expression, a function or an array."""
    reference = as_reference(os.fspath(value)) if isinstance(value, str | os.PathLike) else None
    state = discrete.definition.states[index]
    if reference:
        value = start_files.read_column(discrete, index, reference)
    elif state.stage_names and by_label(value):
        value = by_label(value)
    elif is_labelled(value) and getattr(value, "ndim", None) == 0:
        value = as_finite(state.name, value, [0])
    elif is_labelled(value) and state.traits and not isinstance(value, Mapping):
        value = _by_its_labels(state, discrete.mesh.axes[index], value)
    elif is_labelled(value) and _dimensions(value) == 1:
        value = labelled_values(value)
    if callable(value) or isinstance(value, Mapping) or _dimensions(value) == 0:
        return _counts_of_formula(discrete, index, value, drawn)
    return _counts_of_array(discrete, index, value)


def _by_its_labels(state: State, axis: Axis, given: Any) -> np.ndarray:
    """An xarray DataArray, by the names of its dimensions and by any coordinates. A plain Series is a flat array."""
    if not hasattr(given, "dims"):
        if given.ndim > 1 or given.index.nlevels > 1 or by_label(given):
            raise InputError(
                f"the labels of a pandas object cannot be matched to the traits of {state.name}; give an xarray "
                "DataArray, a CSV, or its .to_numpy()."
            )
        return labelled_values(given)
    names = {
        key: next((name for name in names_for(state, key) if name in given.dims), "") for key in state.stored_dimensions
    }
    if set(names.values()) != set(given.dims):
        wanted = ", ".join(state.stored_dimensions.values())
        raise InputError(
            f"{state.name} has the dimensions ({wanted}), not ({printable(', '.join(map(str, given.dims)))})."
        )
    densities = as_finite(state.name, given.transpose(*names.values()).to_numpy(), [len(names)])
    places = {}
    for key, name in names.items():
        if name not in given.coords and given.sizes[name] != len(axis.lines[key]):
            raise _wrong_shape(state, axis, densities.shape)
        along = given[name].to_numpy() if name in given.coords else axis.lines[key].nodes
        places[key] = along.astype(str) if along.dtype.kind in "OU" else as_finite(name, along, [1])
    return from_grid(state, axis, places, densities)


def _counts_of_formula(discrete: Discretisation, index: int, formula: object, drawn: Collection[str]) -> np.ndarray:
    definition = discrete.definition
    density = definition.read_start(definition.states[index], formula)
    require_one_start(definition.states[index].name, density.names, drawn)
    counts = discrete.counts_of(density, index)
    message = _miscounted(discrete, density, index)
    if message:
        warn(message)
    return counts


def _counts_of_array(discrete: Discretisation, index: int, array: object) -> np.ndarray:
    state = discrete.definition.states[index]
    axis = discrete.mesh.axes[index]
    given = as_finite(state.name, array, [1, 2, 3] if state.traits else [1])
    if given.shape not in [(len(axis),), axis.shape, _stored_shape(state, axis)]:
        raise _wrong_shape(state, axis, given.shape)
    densities = given.ravel()
    if densities.min() < 0:
        place = f" at {state.describe(axis.nodes[densities.argmin()])}" if state.stored_dimensions else ""
        raise InputError(f"{state.name} is {densities.min():.3g}{place}; it cannot be negative.")
    return densities * axis.weights


def _stored_shape(state: State, axis: Axis) -> tuple[int, ...]:
    return tuple(len(axis.lines[key]) for key in state.stored_dimensions)


def _wrong_shape(state: State, axis: Axis, shape: tuple[int, ...]) -> InputError:
    cells = " x ".join(f"{count:,}" for count in _stored_shape(state, axis) or [1])
    given = " x ".join(f"{count:,}" for count in shape)
    order = " by ".join(map(noun_for, state.stored_dimensions))
    return InputError(
        f"{state.name} has {cells} cells{f' ({order})' if state.traits else ''}, and {given} values were given."
    )


def miscounted_initials(discrete: Discretisation) -> list[str]:
    """A message for the first of the model's own starts that is too narrow for the mesh, which counts the rest."""
    states = discrete.definition.states
    messages = [_miscounted(discrete, state.initial, index) for index, state in enumerate(states)]
    found = [message for message in messages if message]
    return [found[0] + and_others(len(found) - 1, "state")] if found else []


def _miscounted(discrete: Discretisation, density: Expr, index: int) -> str | None:
    """A message if the mesh misses much of a starting density along any of its axes, or adds as much."""
    state = discrete.definition.states[index]
    axis = discrete.mesh.axes[index]
    keys = [key for key, line in axis.lines.items() if line.spacing and len(line) <= _MOST_CELLS_CHECKED]
    if not keys or discrete.rule.kind == "galerkin":
        return None
    pointwise = discrete.rule.pointwise(density, None, X_NEXT)
    if any(part.op == "call" for part in pointwise.order):  # a Python function may be meant for the mesh's own points
        return None

    def counts_on(cells: Axis) -> np.ndarray:
        return evaluate_along(pointwise, discrete.definition.parameters, "x_next", cells.nodes) * cells.weights

    counts = counts_on(axis)
    for key in keys:
        lines = _lines_across(axis, counts, key)
        counted = counts_on(grid_of(lines)).sum()
        true = counts_on(grid_of(lines | {key: axis_for(state.dimensions[key], _FINE_CELLS, "midpoint")})).sum()
        if abs(counted - true) > _MISCOUNT * true > 0:
            cells = f"{len(lines[key]):,} cells" + ("" if key == SIZE else f" of {key}")
            share = f"{counted / true:.0%} of it" if state.traits else f"{counted:.3g} of its {true:.3g}"
            return (
                f"the start of {state.name} is too narrow for {cells}, which count {share}; use a finer mesh, or the "
                'rule "galerkin".'
            )
    return None


def _lines_across(axis: Axis, counts: np.ndarray, key: str) -> dict[str, Axis]:
    """One line whole, and of the others the fullest cell; or a few cells, if the mesh sees nobody at all."""
    if counts.any():
        fullest = np.unravel_index(counts.argmax(), axis.shape)
        others = {
            other: line.part(slice(cell, cell + 1))
            for (other, line), cell in zip(axis.lines.items(), fullest, strict=True)
        }
    else:
        others = dict(evenly_picked(axis.spanned_by(axis.lines.keys() - {key}), _CELLS_SEARCHED).lines)
    return {other: line if other == key else others[other] for other, line in axis.lines.items()}
