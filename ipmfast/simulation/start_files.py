"""Starting densities from a table or from an earlier run, brought onto the mesh."""

from __future__ import annotations

import os
from collections.abc import Mapping

import numpy as np

from ipmfast.columns import Sheet, split_reference
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError, and_others, located, warn
from ipmfast.storage.reader import open_run
from ipmfast.support.validation import as_path

_SAME_SIZE = 1e-3  # of the gap between mesh points: a size this near to one is that point, rounded
_DOMAIN_MARGIN = 0.01  # of the domain's width: a size no further than this outside it is not counted as lost
_MOST_LOST = 0.01  # the share of the densities that may lie outside the domain without a warning


def read_start(discrete: Discretisation, path: str) -> Mapping[str, object]:
    """The start of each state, from "run.h5", "table.csv" or "table.csv:column"."""
    states = discrete.definition.states
    if not os.path.isfile(os.path.expanduser(path)) and split_reference(path):
        if len(states) > 1:
            raise InputError(f"say which state {path} is for, or name the file's columns after the states.")
        return {states[0].name: path}
    if path.lower().endswith((".h5", ".hdf5")):
        return _from_run(discrete, path)
    with located(path):
        return _from_table(discrete, path)


def read_column(discrete: Discretisation, index: int, path: str, column: str) -> np.ndarray:
    """The densities of state number `index`, from one column of a table."""
    with located(path):
        return _densities_in(discrete, index, Sheet(path, [column]), column)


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


def _from_table(discrete: Discretisation, path: str) -> dict[str, np.ndarray]:
    """From columns named after the states. That of a model's only state may also be named "density"."""
    names = [state.name for state in discrete.definition.states]
    headings = [*names, "density"] if len(names) == 1 else names
    sheet = Sheet(path, headings)
    if not any(sheet.has(name) for name in names):
        return {names[0]: _densities_in(discrete, 0, sheet, "density")}
    missing = [name for name in names if not sheet.has(name)]
    if missing:
        warn(f"{path} has no column {missing[0]}, which therefore starts empty.{and_others(len(missing) - 1, 'state')}")
    return {name: _densities_in(discrete, index, sheet, name) for index, name in enumerate(names) if sheet.has(name)}


def _densities_in(discrete: Discretisation, index: int, sheet: Sheet, column: str) -> np.ndarray:
    """A column, interpolated if the table also has one of sizes."""
    state = discrete.definition.states[index]
    densities = sheet.numbers(column, ragged=True)
    if state.kind == "continuous":
        for heading in (f"{state.name}_size", "size", "x"):
            if sheet.has(heading) and heading != column:
                return _on_mesh(discrete, index, sheet.numbers(heading, ragged=True), densities)
    return densities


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
