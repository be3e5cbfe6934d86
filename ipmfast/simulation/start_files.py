"""Starting densities from a table or from an earlier run."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from ipmfast.columns.cells import name_key, starts_as_number
from ipmfast.columns.layout import NoSuchColumn
from ipmfast.columns.reference import Reference, as_reference, is_file
from ipmfast.columns.sheet import Sheet
from ipmfast.definition.structure import State
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError, and_others, located, quoted, warn
from ipmfast.language.points import SIZE, noun_for
from ipmfast.simulation.regridding import from_grid, from_rows, names_for, spellings_of
from ipmfast.storage.reader import RunReader, open_run
from ipmfast.support.validation import as_path

_RUN_SUFFIXES = (".h5", ".hdf5")
_NAMES_OF_COUNTS = {"count", "counts", "number", "numbers", "abundance", "frequency", "freq", "individuals"}
_COUNTS_TO_DENSITIES = "divide each count by the width of its size class"


def read_start(discrete: Discretisation, text: str) -> Mapping[str, object]:
    """The start of each state, from "run.h5", "table.csv" or "table.csv:column"."""
    states = discrete.definition.states
    reference = Reference(text) if is_file(text) else as_reference(text) or Reference(text)
    if reference.column is not None:
        if len(states) > 1:
            raise InputError(f"say which state {text} is for, or name the file's columns after the states.")
        return {states[0].name: text}
    if reference.path.lower().endswith(_RUN_SUFFIXES):
        return _from_run(discrete, reference.path)
    with located(reference.path):
        return _from_table(discrete, reference)


def read_column(discrete: Discretisation, index: int, reference: Reference) -> np.ndarray:
    """The densities of state number `index`, from one column of a table."""
    path = reference.path
    column = reference.column
    state = discrete.definition.states[index]
    if path.lower().endswith(_RUN_SUFFIXES):
        raise InputError(f'a run gives the start of every state; give {path} alone, without "{state.name}=".')
    if column is None:
        raise InputError(f"name the column too, as in {state.name}={path}:density, or give {path} alone.")
    with located(path):
        densities = _densities_in(discrete, index, Sheet(reference, [column]), column)
    if state.kind == "continuous" and name_key(column) in _NAMES_OF_COUNTS:
        warn(f"{path}: the column {quoted(column)} is taken as densities; if it holds counts, {_COUNTS_TO_DENSITIES}.")
    return densities


def _from_run(discrete: Discretisation, path: str) -> dict[str, np.ndarray]:
    """The last stored state of the first replicate."""
    states = discrete.definition.states
    reader = open_run(as_path(path))
    if not reader.finished:
        time = reader.read("snapshot")[-1]
        warn(f"{path} is unfinished; its last stored state, of time {time:,}, is the start.")
    return {state.name: _stored_state(discrete, index, reader) for index, state in enumerate(states)}


def _stored_state(discrete: Discretisation, index: int, reader: RunReader) -> np.ndarray:
    """Traits are matched by name, and so are classes if both the run and the model name them."""
    state = discrete.definition.states[index]
    densities = reader.read(state.name, rows=-1, replicate=0)
    stored = {dimension.trait or SIZE: dimension for dimension in reader.dimensions_of(state.name)}
    if stored.keys() != state.stored_dimensions.keys():
        raise InputError(
            f"{state.name} {_varies_by(stored)} in {reader.path}, and {_varies_by(state.stored_dimensions)} in the "
            "model; give its start as an array."
        )
    places = {}
    for key in state.stored_dimensions:
        own = state.dimensions[key]
        by_name = own.stage_names and stored[key].class_names
        places[key] = np.array(stored[key].class_names) if by_name else stored[key].values
        if own.kind == "classes" and not by_name and len(places[key]) != own.cells:
            raise InputError(
                f"{state.name_of(key)} has {own.cells:,} classes in the model, and {len(places[key]):,} in "
                f"{reader.path}."
            )
    in_order = densities.transpose([list(stored).index(key) for key in places])
    return from_grid(state, discrete.mesh.axes[index], places, in_order)


def _varies_by(keys: Collection[str]) -> str:
    names = [noun_for(key) for key in keys]
    return f"varies by {' and '.join(names)}" if names else "is a single number"


def _from_table(discrete: Discretisation, reference: Reference) -> dict[str, np.ndarray]:
    """From columns named after the states. That of a model's only state may also be named "density"."""
    names = [state.name for state in discrete.definition.states]
    headings = [*names, "density"] if len(names) == 1 else names
    try:
        sheet = Sheet(reference, headings)
    except NoSuchColumn as error:
        raise _no_densities(discrete, headings, error) from None
    if not any(sheet.has(name) for name in names):
        return {names[0]: _densities_in(discrete, 0, sheet, "density")}
    missing = [name for name in names if not sheet.has(name)]
    if missing:
        others = and_others(len(missing) - 1, "state")
        warn(f"{reference.path} has no column {missing[0]}, which therefore starts empty.{others}")
    return {name: _densities_in(discrete, index, sheet, name) for index, name in enumerate(names) if sheet.has(name)}


def _no_densities(discrete: Discretisation, headings: list[str], error: NoSuchColumn) -> InputError:
    """The error for a table with none of these headings, which may hold counts instead."""
    wanted = " or ".join(map(quoted, headings))
    counts = [name for name in error.names if name_key(name) in _NAMES_OF_COUNTS | {"n"}]
    if counts and any(state.kind == "continuous" for state in discrete.definition.states):
        return InputError(
            f"its column {quoted(counts[0])} holds counts, and a start needs a density, in individuals per unit of "
            f"size; {_COUNTS_TO_DENSITIES}, and name the column {wanted}."
        )
    return InputError(f"{error} A start needs a column named {wanted}.")


def _densities_in(discrete: Discretisation, index: int, sheet: Sheet, column: str) -> np.ndarray:
    """A column, placed by those of the sizes and traits if the table has them, and else with a row for each cell."""
    state = discrete.definition.states[index]
    axis = discrete.mesh.axes[index]
    densities = sheet.numbers(column)
    headings = _headings_of_places(state, sheet, column)
    places = {key: _places_in(state, key, sheet, heading) for key, heading in headings.items()}
    if state.stage_names and not state.traits:
        places = _stages_in(state, sheet)
    for key, along in places.items():
        if len(along) != len(densities):
            sheet.require_rows(column, len(along))
            if along.dtype.kind == "f":
                sheet.require_rows(headings[key], len(densities))
            raise InputError(f"it has {len(densities):,} densities, and {len(along):,} rows with {state.name_of(key)}.")
    rows = _rows_of_the_start(sheet, len(densities), taken=[column, *headings.values()])
    if places:
        return from_rows(state, axis, {key: along[rows] for key, along in places.items()}, densities[rows])
    if len(densities) < len(axis):
        sheet.require_rows(column, len(axis))
    return densities[rows]


def _headings_of_places(state: State, sheet: Sheet, column: str) -> dict[str, str]:
    """The column for each of a state's dimensions, by its key. A table has all of them, or none."""
    if state.kind == "classes" and not state.traits:
        return {}  # a column "size" may then hold anything, such as each class's mean size
    headings = {}
    for key in state.stored_dimensions:
        found = [name for name in names_for(state, key) if sheet.has(name) and name_key(name) != name_key(column)]
        if found:
            headings[key] = found[0]
    missing = [key for key in state.stored_dimensions if key not in headings]
    if headings and missing:
        wanted = quoted(names_for(state, missing[0])[1])
        raise InputError(f"{state.name} {_varies_by(state.stored_dimensions)}, so the table needs a column {wanted}.")
    return headings


def _places_in(state: State, key: str, sheet: Sheet, heading: str) -> np.ndarray:
    """Classes that have names may be given by those, or by their numbers."""
    names = state.dimensions[key].stage_names
    labels = sheet.labels(heading) if names else []
    if not spellings_of(names).keys().isdisjoint(labels) or (labels and not starts_as_number(labels[0])):
        return np.array(labels)
    return sheet.numbers(heading)


def _stages_in(state: State, sheet: Sheet) -> dict[str, np.ndarray]:
    """For a state without traits, the names of its stages may stand under any heading."""
    labels = sheet.labels_among(spellings_of(state.stage_names))
    return {SIZE: np.array(labels)} if labels else {}


def _rows_of_the_start(sheet: Sheet, count: int, taken: Collection[str]) -> np.ndarray:
    """Of an exported table, those of the last time and the first replicate. The `taken` columns hold other things."""
    rows = np.arange(count)
    if not all(sheet.has(name) and name not in map(name_key, taken) for name in ("time", "replicate")):
        return rows
    try:
        times = sheet.counters("time")
        replicates = sheet.counters("replicate")
    except InputError:  # such as dates, which no export holds
        return rows
    if not len(times) == len(replicates) == count:
        return rows
    rows = rows[times == times.max()]
    return rows[replicates[rows] == replicates[rows].min()]
