"""Starting densities from a table or from an earlier run, brought onto the mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ipmfast.columns.cells import name_key
from ipmfast.columns.layout import NoSuchColumn
from ipmfast.columns.reference import Reference, as_reference, is_file
from ipmfast.columns.sheet import Sheet
from ipmfast.definition.stages import as_stage_names
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError, and_others, located, quoted, unknown, warn
from ipmfast.storage.reader import open_run
from ipmfast.support.validation import as_path

_SAME_SIZE = 1e-3  # of the gap between mesh points: a size this near to one is that point, rounded
_DOMAIN_MARGIN = 0.01  # of the domain's width: a size no further than this outside it is not counted as lost
_MOST_LOST = 0.01  # the share of the densities that may lie outside the domain without a warning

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
    start = {state.name: reader.read(state.name, rows=-1, replicate=0) for state in states}
    for index, state in enumerate(states):
        if state.kind == "continuous":
            sizes = reader.read(f"{state.name}_size")
            start[state.name] = _on_mesh(discrete, index, sizes, start[state.name])
    return start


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
    """A column: interpolated if the table also has one of sizes, and put in order if it has one of stages."""
    state = discrete.definition.states[index]
    densities = sheet.numbers(column)
    if state.kind == "continuous":
        for heading in (f"{state.name}_size", "size", "x"):
            if sheet.has(heading) and heading != name_key(column):
                sizes = sheet.numbers(heading)
                if len(sizes) != len(densities):
                    sheet.require_rows(column, len(sizes))
                    sheet.require_rows(heading, len(densities))
                return _on_mesh(discrete, index, sizes, densities)
    labels = sheet.labels_among(set(state.stage_names)) if state.stage_names else []
    if labels:
        sheet.require_rows(column, len(labels))
        return _by_stage(state.stage_names, labels, densities)
    cells = len(discrete.mesh.axes[index])
    if len(densities) < cells:
        sheet.require_rows(column, cells)
    return densities


def _by_stage(stages: Sequence[str], labels: Sequence[str], numbers: np.ndarray) -> np.ndarray:
    """The numbers of labelled rows, in the order of the stages. A stage that has no row is empty."""
    places = {stage: place for place, stage in enumerate(stages)}
    ordered = np.zeros(len(stages))
    for label, number in zip(as_stage_names(labels), numbers, strict=True):
        if label not in places:
            raise unknown("stage", label, stages)
        ordered[places[label]] = number
    return ordered


def _on_mesh(discrete: Discretisation, index: int, sizes: np.ndarray, densities: np.ndarray) -> np.ndarray:
    """Linear between the sizes given, level for half a gap past the outer ones, and 0 beyond."""
    nodes = discrete.mesh.axes[index].nodes
    if len(sizes) != len(densities) or len(np.unique(sizes)) != len(sizes) or len(sizes) < min(2, len(nodes)):
        raise InputError("it needs at least two sizes, all different, with one density for each.")
    order = np.argsort(sizes)
    sizes = sizes[order]
    densities = densities[order]
    if densities.min() < 0:  # the caller refuses it, so interpolation must not hide it
        return densities if len(sizes) == len(nodes) else np.full(len(nodes), densities.min())
    if _are_the_nodes(sizes, nodes):
        return densities
    lowest = 1.5 * sizes[0] - 0.5 * sizes[1]
    highest = 1.5 * sizes[-1] - 0.5 * sizes[-2]
    covered = (nodes >= lowest) & (nodes <= highest)
    if not covered.any():
        raise InputError(f"its sizes, {sizes[0]:g} to {sizes[-1]:g}, cover no point of the mesh.")
    _warn_of_lost_sizes(discrete, index, sizes, densities)
    return np.interp(nodes, sizes, densities) * covered


def _are_the_nodes(sizes: np.ndarray, nodes: np.ndarray) -> bool:
    gap = np.diff(nodes).min(initial=1)
    return len(sizes) == len(nodes) and np.allclose(sizes, nodes, rtol=0, atol=_SAME_SIZE * gap)


def _warn_of_lost_sizes(discrete: Discretisation, index: int, sizes: np.ndarray, densities: np.ndarray) -> None:
    state = discrete.definition.states[index]
    lower, upper = state.domain
    margin = _DOMAIN_MARGIN * (upper - lower)
    outside = (sizes < lower - margin) | (sizes > upper + margin)
    if densities[outside].sum() > _MOST_LOST * densities.sum():
        warn(
            f"the start of {state.name} has sizes from {sizes[0]:g} to {sizes[-1]:g}; those outside [{lower:g}, "
            f"{upper:g}] are left out. Are they on the model's scale?"
        )
