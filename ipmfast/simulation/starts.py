"""A starting state from whatever the user gives: numbers, expressions, functions, or files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from ipmfast.columns import Sheet, split_reference
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import axis_for
from ipmfast.errors import InputError, located, unknown, warn
from ipmfast.language.functions import evaluate_along
from ipmfast.language.graph import X_NEXT, Expr
from ipmfast.support.validation import as_finite, as_path, as_table

FINE = 20_000  # cells on which a start's total is taken to be right


def start_counts(discrete: Discretisation, start: Any) -> np.ndarray:
    """The counts on the mesh. None is the model's own; a state that any other does not name is empty."""
    states, mesh = discrete.definition.states, discrete.mesh
    if start is None:
        for message in miscounted_initials(discrete):
            warn(message)
        return discrete.start
    with located("the start"):
        if isinstance(start, os.PathLike) or (isinstance(start, str) and _names_file(start)):
            start = _from_file(discrete, os.fspath(start))
        elif isinstance(start, str) and get_close_matches(start.lower(), ["equilibrium"], cutoff=0.75):
            raise unknown("start", start, ["equilibrium"])
        elif not isinstance(start, Mapping):
            if _dimensions(start) == 1 and len(states) > 1 and len(start) == mesh.size:
                values = as_finite("the array", start, [1])
                start = {state.name: values[cut] for state, cut in zip(states, mesh.slices, strict=True)}
            elif len(states) == 1:
                start = {states[0].name: start}
            else:
                names = ", ".join(state.name for state in states)
                raise InputError(f"give each state by name ({names}), or one array of all {mesh.size:,} values.")
        counts = np.zeros(mesh.size)
        for key, value in as_table("it", start).items():
            index = discrete.definition.state_index(key)
            counts[mesh.slices[index]] = _state_counts(discrete, index, value)
        if not counts.sum() < 1e290:
            raise InputError("its total is too large to compute with.")
        return counts


def miscounted_initials(discrete: Discretisation) -> list[str]:
    messages = (_miscounted(discrete, state.initial, i) for i, state in enumerate(discrete.definition.states))
    return [message for message in messages if message]


def _miscounted(discrete: Discretisation, density: Expr, index: int) -> str | None:
    """A message if the mesh misses a tenth of a starting density, or adds as much."""
    state, axis = discrete.definition.states[index], discrete.mesh.axes[index]
    if state.kind != "continuous" or discrete.rule.kind == "galerkin" or len(axis) > FINE / 4:
        return None
    expr, values = discrete.rule.pointwise(density, None, X_NEXT), discrete.definition.parameters
    if any(part.op == "call" for part in expr.order):  # it may be meant for the mesh's own points
        return None
    counted, true = (
        evaluate_along(expr, values, "x_next", each.nodes) @ each.weights
        for each in (axis, axis_for(state, FINE, "midpoint", False))
    )
    if not abs(counted - true) > 0.1 * true > 0:
        return None
    return (
        f"the start of {state.name} is too narrow for {len(axis):,} cells, which count {counted:.3g} of its "
        f'{true:.3g}; use a finer mesh, or the rule "galerkin".'
    )


def _dimensions(value: Any) -> int:
    return 1 if isinstance(value, list | tuple) else np.ndim(value)  # a ragged list is refused where it is read


def _names_file(text: str) -> bool:
    return ":" in text or text.lower().endswith((".csv", ".tsv", ".txt", ".h5")) or os.path.isfile(text)


def _state_counts(discrete: Discretisation, index: int, value: Any) -> np.ndarray:
    definition, axis = discrete.definition, discrete.mesh.axes[index]
    state = definition.states[index]
    if isinstance(value, str) and (reference := split_reference(value)):
        with located(reference[0]):
            value = _column(discrete, index, Sheet(reference[0], reference[1:]), reference[1])
    if callable(value) or _dimensions(value) == 0:
        had_functions = definition.scope.has_functions
        density = definition.read_density(state.kind, value, False)
        definition.scope.has_functions = had_functions  # the start is stored as numbers
        counts = discrete.counts_of(density, index)
        if message := _miscounted(discrete, density, index):
            warn(message)
        return counts
    densities = as_finite(state.name, value, [1])
    if len(densities) != len(axis):
        raise InputError(f"{state.name} has {len(axis):,} cells, and {len(densities):,} values were given.")
    if densities.min() < 0:
        place = f" at x = {axis.nodes[densities.argmin()]:.3g}" * (state.kind != "number")
        raise InputError(f"{state.name} is {densities.min():.3g}{place}; it cannot be negative.")
    return densities * axis.weights


def _on_mesh(discrete: Discretisation, index: int, sizes: np.ndarray, densities: np.ndarray) -> np.ndarray:
    """Linear between the sizes given, level for half a gap past the outer ones, and 0 beyond."""
    nodes, order = discrete.mesh.axes[index].nodes, np.argsort(sizes)
    if len(sizes) != len(densities) or len(np.unique(sizes)) != len(sizes) or len(sizes) < min(2, len(nodes)):
        raise InputError("it needs at least two sizes, all different, with one density for each.")
    sizes, densities = sizes[order], densities[order]
    if densities.min() < 0 or (
        len(sizes) == len(nodes) and np.allclose(sizes, nodes, rtol=0, atol=1e-3 * np.diff(nodes).min(initial=1))
    ):
        return densities if len(sizes) == len(nodes) else np.full(len(nodes), densities.min())
    inside = (nodes >= 1.5 * sizes[0] - 0.5 * sizes[1]) & (nodes <= 1.5 * sizes[-1] - 0.5 * sizes[-2])
    if not inside.any():
        raise InputError(f"its sizes, {sizes[0]:g} to {sizes[-1]:g}, cover no point of the mesh.")
    state = discrete.definition.states[index]
    lower, upper = state.domain
    beyond = (sizes < lower - 0.01 * (upper - lower)) | (sizes > upper + 0.01 * (upper - lower))
    if densities[beyond].sum() > 0.01 * densities.sum():
        warn(
            f"the start of {state.name} has sizes from {sizes[0]:g} to {sizes[-1]:g}; those outside [{lower:g}, "
            f"{upper:g}] are left out. Are they on the model's scale?"
        )
    return np.interp(nodes, sizes, densities) * inside


def _column(discrete: Discretisation, index: int, sheet: Sheet, column: str) -> np.ndarray:
    state = discrete.definition.states[index]
    densities = sheet.numbers(column, ragged=True)
    for sizes in (f"{state.name}_size", "size", "x") if state.kind == "continuous" else ():
        if sheet.has(sizes) and sizes != column:
            return _on_mesh(discrete, index, sheet.numbers(sizes, ragged=True), densities)
    return densities


def _from_file(discrete: Discretisation, path: str) -> dict[str, Any]:
    states = discrete.definition.states
    if not os.path.isfile(os.path.expanduser(path)) and split_reference(path):
        if len(states) > 1:
            raise InputError(f"say which state {path} is for, or name the file's columns after the states.")
        return {states[0].name: path}
    if path.lower().endswith((".h5", ".hdf5")):
        from ipmfast.results.run import Run
        from ipmfast.storage.sources import FileSource

        run = Run(FileSource(as_path(path)))
        if not run.finished:
            warn(f"{path} is unfinished; its last stored state, of time {run.snapshot[-1]:,}, is the start.")
        found = {state.name: run.read(state.name, -1, 0) for state in states}
        for i, state in enumerate(states):
            if state.kind == "continuous":
                found[state.name] = _on_mesh(discrete, i, run[f"{state.name}_size"], found[state.name])
        return found
    with located(path):
        sheet = Sheet(path, [state.name for state in states] + ["density"] * (len(states) == 1))
        if not any(sheet.has(state.name) for state in states):
            return {states[0].name: _column(discrete, 0, sheet, "density")}
        for state in states:
            if not sheet.has(state.name):
                warn(f"{path} has no column {state.name}, which therefore starts empty.")
        return {
            state.name: _column(discrete, i, sheet, state.name)
            for i, state in enumerate(states)
            if sheet.has(state.name)
        }
