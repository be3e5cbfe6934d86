"""A projection matrix and the names of its stages, from an array, a DataFrame, a file or a text."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ipmfast.columns.cells import name_key
from ipmfast.columns.matrix_cells import Grid, grid_in_brackets, grid_in_file, numbers_in
from ipmfast.errors import InputError, located, quoted

# What R, pandas and COMPADRE call the rows and columns of a matrix that has no names: 1, V1, X1, U1, F1, [1,] or [,1]
_MERE_NUMBER = re.compile(r"[VXUF]?([0-9]+)|\[,?([0-9]+),?\]")
_WRITTEN_OUT = re.compile(r"\s*\[.*|[-+0-9.,;e\s]*", re.DOTALL)  # in brackets, or nothing but numbers


class Matrix(NamedTuple):
    """A square matrix with no gap and no negative entry. `stages` is empty if it has no names."""

    values: np.ndarray
    stages: tuple[str, ...]


def names_a_file(given: object) -> bool:
    """Whether it is a path, and not a matrix that is written out."""
    if isinstance(given, str):
        return not _WRITTEN_OUT.fullmatch(given) or os.path.isfile(given)
    return isinstance(given, os.PathLike)


def is_data_frame(given: object) -> bool:
    return hasattr(given, "columns") and hasattr(given, "iloc")


def read_matrix(given: Any) -> Matrix:
    """From any of the forms. Raises InputError, with the place of the fault."""
    if names_a_file(given):
        with located(os.fspath(given)):
            return _checked(grid_in_file(os.fspath(given)))
    if isinstance(given, str):
        return _checked(grid_in_brackets(given))
    if is_data_frame(given):
        return _checked(_grid_of_frame(given))
    return _checked(Grid(_rows_of(given)))


def _grid_of_frame(frame: Any) -> Grid:
    """Its row names are its index; or its first column, if a file was read without `index_col=0`."""
    rows = frame.to_numpy(dtype=object).tolist()
    row_names = [str(name) for name in frame.index]
    column_names = [str(name) for name in frame.columns]
    if len(column_names) == len(rows) + 1 and all(isinstance(row[0], str) for row in rows):
        return Grid([row[1:] for row in rows], [row[0] for row in rows], column_names[1:])
    return Grid(rows, row_names, column_names)


def _rows_of(given: Any) -> list[list[object]]:
    """Of an array, dense or sparse, or of nested lists."""
    if hasattr(given, "toarray"):
        given = given.toarray()
    if hasattr(given, "__array__"):
        given = np.ma.asarray(given).tolist()  # a masked entry becomes None
    if not isinstance(given, list | tuple) or not all(isinstance(row, list | tuple | np.ndarray) for row in given):
        raise InputError(
            f'a matrix is a list of rows, an array, a file\'s name or a text such as "[0 1; 0.5 0]", '
            f"not {quoted(given)}."
        )
    return [np.atleast_1d(row).tolist() if isinstance(row, np.ndarray) else list(row) for row in given]


def _checked(grid: Grid) -> Matrix:
    _require_square(grid)
    stages = _stages_of(grid)
    values = numbers_in(grid)
    negative = np.argwhere(values < 0)
    if len(negative):
        row, column = negative[0]
        raise InputError(f"{grid.place(row, column)} is {values[row, column]:g}; an entry cannot be negative.")
    return Matrix(values, stages)


def _require_square(grid: Grid) -> None:
    count = len(grid.rows)
    widths = [len(row) for row in grid.rows]
    if not any(widths):
        raise InputError("the matrix has no numbers.")
    if len(set(widths)) == 1 and widths[0] != count:
        raise InputError(
            f"the matrix must be square, with a row and a column for each stage, but it is {count:,} by {widths[0]:,}."
        )
    for row, width in enumerate(widths):
        if width != count:
            raise InputError(
                f"the matrix has {count:,} rows, so each needs {count:,} numbers, but {grid.place(row)} has {width:,}."
            )
    if grid.column_names and len(grid.column_names) != count:
        raise InputError(f"the header has {len(grid.column_names):,} names, and the matrix {count:,} columns.")


def _stages_of(grid: Grid) -> tuple[str, ...]:
    """The names of the rows or of the columns. If both have names, they must agree."""
    rows = tuple(grid.row_names)
    columns = tuple(grid.column_names)
    if rows == columns and rows[:1] == ("1",):  # ages, for all that is known
        return rows
    if _only_count(rows):
        return () if _only_count(columns) else columns
    if _only_count(columns):
        return rows
    for place, (row, column) in enumerate(zip(rows, columns, strict=True)):
        if not _are_alike(row, column):
            raise InputError(
                f"{grid.place(place)} is not named as column {place + 1} is, {quoted(column)}; the rows and the "
                "columns must be the same stages, in the same order."
            )
    return rows


def _only_count(names: Sequence[str]) -> bool:
    """Whether there are no names, or they only count from 0 or from 1."""
    matches = [_MERE_NUMBER.fullmatch(name) for name in names]
    numbers = [match[1] or match[2] if match else None for match in matches]
    return any(numbers == [str(first + place) for place in range(len(names))] for first in (0, 1))


def _are_alike(row: str, column: str) -> bool:
    """R makes a column's name fit its own rules, so that "2 years" becomes "X2.years"."""
    as_in_r = re.sub(r"[^\w.]", ".", row)
    return name_key(column) in {name_key(row), name_key(as_in_r), name_key(f"X{as_in_r}")}
