"""The parts of a model, from projection matrices."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, MappingView, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ipmfast.columns.matrices import Matrix, is_data_frame, names_a_file, read_matrix
from ipmfast.definition.parts import Parts
from ipmfast.definition.stages import as_stage_names, by_label
from ipmfast.errors import InputError, located, quoted

STATE = "stages"
YEAR = "year"
KIND_OF = {"A": "both", "U": "survival", "F": "reproduction"}  # by the letters of COMPADRE
MOST_ENTRIES = 2_000_000  # of all the matrices together, so that the model's file stays within its own limit
MOST_YEARS = 10_000  # and likewise the signal that draws among them


class _Read(NamedTuple):
    label: str  # what messages call it
    matrix: Matrix


def matrix_parts(
    given: Mapping[str, object],
    stages: Iterable[object] | None = None,
    start: object = None,
    observables: Mapping[str, object] | None = None,
    year: str | None = None,
) -> Parts:
    """`given` has a matrix, or a list of them, for A or for U and F. The others are as `ipmfast.matrix` takes them."""
    read = {letter: _read_all(letter, matrices) for letter, matrices in given.items()}
    every = [each for matrices in read.values() for each in matrices]
    names = _common_stages(every, stages)
    by_year = [letter for letter, matrices in given.items() if _is_list_of_matrices(matrices)]

    parts: Parts = {
        "name": _name_of(given),
        "parameters": {},
        "states": {STATE: {"classes": list(names) or len(every[0].matrix.values), "initial": _start_of(start)}},
        "transitions": [],
    }
    for letter, matrices in read.items():
        values = np.array([each.matrix.values for each in matrices])
        parts["parameters"][letter] = values if letter in by_year else values[0]
        kernel = f"{letter}[{YEAR}, x_next, x]" if letter in by_year else f"{letter}[x_next, x]"
        parts["transitions"].append({"from": STATE, "to": STATE, "kind": KIND_OF[letter], "kernel": kernel})
    if observables is not None:
        parts["observables"] = _observables_of(observables)
    if by_year:
        count = _count_of_years({letter: len(read[letter]) for letter in by_year})
        parts["parameters"][YEAR] = 0
        parts["forcing"] = {YEAR: f"choice({list(range(count))})" if year is None else year}
    elif year is not None:
        raise InputError("a signal for the year needs a list of matrices, one for each type of year.")
    return parts


def _is_list_of_matrices(given: Any) -> bool:
    if not isinstance(given, list | tuple):
        return getattr(given, "ndim", 0) == 3
    if not given:
        return False
    first = given[0]
    if isinstance(first, list | tuple):
        return bool(first) and isinstance(first[0], list | tuple | np.ndarray)
    return isinstance(first, str | os.PathLike) or is_data_frame(first) or getattr(first, "ndim", 0) == 2


def _read_all(letter: str, given: Any) -> list[_Read]:
    if isinstance(given, Mapping | Iterator | MappingView):
        raise InputError(f"{letter}: give the matrices of several years as a list; a year is its place, from 0.")
    shape: tuple[int, ...] = getattr(given, "shape", ())
    if len(shape) == 3 and shape[0] == shape[1] != shape[2]:
        raise InputError(
            f"{letter} has the shape {shape}; the year must come first, as after np.moveaxis({letter}, 2, 0)."
        )
    is_list = _is_list_of_matrices(given)
    sources = given if is_list else [given]
    if not 1 <= len(sources) <= MOST_YEARS:
        raise InputError(f"{letter} has {len(sources):,} matrices; give from 1 to {MOST_YEARS:,}.")
    matrices = []
    for index, source in enumerate(sources):
        label = f"{letter}[{index}]" if is_list else letter
        if names_a_file(source):
            label = os.fspath(source)
        with located(label):
            matrix = read_matrix(source)
            if matrix.stages:
                as_stage_names(matrix.stages)
        if matrix.values.size * len(sources) > MOST_ENTRIES:
            entries = matrix.values.size * len(sources)
            raise InputError(f"{letter} has {entries:,} entries in all; the limit is {MOST_ENTRIES:,}.")
        matrices.append(_Read(label, matrix))
    return matrices


def _common_stages(matrices: Sequence[_Read], given: Iterable[object] | None) -> tuple[str, ...]:
    """Those that are given, or else the matrices' own. The matrices must agree in size, and in any names."""
    first = matrices[0]
    count = len(first.matrix.values)
    for other in matrices:
        if len(other.matrix.values) != count:
            raise InputError(f"{other.label} has {len(other.matrix.values):,} stages, and {first.label} has {count:,}.")
    named = [each for each in matrices if each.matrix.stages]
    own = named[0].matrix.stages if named else ()
    for other in named:
        for stage, expected in zip(other.matrix.stages, own, strict=True):
            if stage != expected:
                raise InputError(
                    f"{other.label} has the stage {quoted(stage)} where {named[0].label} has {quoted(expected)}; "
                    "all need the same stages, in the same order."
                )
    if given is None:
        return own

    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"stages must be a list of names, not {quoted(given)}.")
    names = as_stage_names([str(stage) for stage in given])
    if len(names) != count:
        raise InputError(f"the matrix has {count:,} stages, and {len(names):,} names were given.")
    if names != own and set(names) == set(own):
        raise InputError(f"the stages were given in another order than that of {named[0].label}.")
    return names


def _count_of_years(counts: Mapping[str, int]) -> int:
    if len(set(counts.values())) > 1:
        lengths = " and ".join(f"{letter} has {count:,}" for letter, count in counts.items())
        raise InputError(f"the lists need a matrix for each year, but {lengths}.")
    return max(counts.values())


def _name_of(given: Mapping[str, Any]) -> str:
    """That of its file, if it has just one."""
    first, *others = given.values()
    return Path(first).stem if names_a_file(first) and not others else "matrix model"


def _start_of(start: object) -> object:
    return 1 if start is None else _plain(start)


def _plain(values: Any) -> object:
    """A Series as a table by its labels, or else as a list."""
    return by_label(values) or (np.asarray(values) if hasattr(values, "__array__") else values)


def _observables_of(given: Mapping[str, object]) -> Parts:
    """A list of names counts each of those stages once."""
    if not isinstance(given, Mapping):
        raise InputError(f'observables must be a table such as {{"adults": ["small", "large"]}}, not {quoted(given)}.')
    observables = {}
    for key, weights in given.items():
        if isinstance(weights, list | tuple | set) and weights and all(isinstance(each, str) for each in weights):
            weights = dict.fromkeys(sorted(weights) if isinstance(weights, set) else weights, 1)
        observables[key] = {STATE: _plain(weights)}
    return observables
