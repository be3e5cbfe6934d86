"""A table with a row for each set of parameter values, such as bootstrap or posterior draws."""

from __future__ import annotations

import difflib
import fnmatch
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ipmfast.columns.layout import NoSuchColumn
from ipmfast.columns.reference import Reference, as_reference, is_file
from ipmfast.columns.sheet import Sheet
from ipmfast.definition.definition import Definition
from ipmfast.definition.entries import HOW_TO_VARY_A_LIST, list_of_entry
from ipmfast.errors import LONGEST_EXAMINED, InputError, and_others, located, quoted, unknown, warn

ROW_NAMES = ("", "Unnamed: 0")  # what R and pandas leave above a column of row names
NEARLY_THE_SAME = 0.92  # share of two names' letters: growth_sdd is that near to growth_sd, and growth_sd1 too
MOST_COMPARED = 200  # ignored columns; a posterior may have one for each individual

Ignore = bool | str | Collection[str]  # names or patterns such as "*__"; True is "*"


class ParameterTable(NamedTuple):
    """Every column is a parameter of the model, and every cell a finite number."""

    columns: dict[str, np.ndarray]
    source: str  # the file, or the kind of object
    lines: Sequence[int] | np.ndarray | None = None  # of each row, in a file

    def name_row(self, row: int) -> str:
        """What a message calls a row."""
        if self.lines is None:
            return f"row {row:,} of the table (counting from 0)"
        return f"line {int(self.lines[row]):,} of {self.source}"


def read_parameter_table(definition: Definition, table: object, ignore: Ignore = ()) -> ParameterTable:
    """From a file, a DataFrame, an xarray Dataset, a mapping of columns, a list of rows, or an array with fields.

    A column that is no parameter is refused, unless it is one to `ignore`.
    """
    patterns = _as_patterns(ignore)

    def chosen(names: Sequence[str]) -> list[str]:
        return _parameters_among(names, definition, patterns)

    if isinstance(table, str | os.PathLike):
        return _from_file(os.fspath(table), list(definition.parameters), chosen)
    with located("the table"):
        given = _columns_of(table)
        columns = {name: _as_numbers(name, dict(given)[name]) for name in chosen([name for name, _ in given])}
        _require_equal_lengths(columns)
    return ParameterTable(columns, f"<{type(table).__name__}>")


def _as_patterns(ignore: Ignore) -> list[str]:
    if isinstance(ignore, bool):
        return ["*"] if ignore else []
    patterns = [ignore] if isinstance(ignore, str) else ignore
    if not isinstance(patterns, Collection) or not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f'ignore takes names of columns, patterns such as "*__", or True; not {quoted(ignore)}.')
    return list(patterns)


def _parameters_among(names: Sequence[str], definition: Definition, patterns: Sequence[str]) -> list[str]:
    """A pattern passes over other columns only. A parameter's column is ignored if it is named in full."""
    parameters = definition.parameters
    wanted = [name for name in names if name in parameters and name not in patterns]
    others = [
        name
        for name in names
        if name not in (*parameters, *ROW_NAMES, *patterns)
        and not any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns)
    ]
    for name in names:
        if list_of_entry(name, parameters) and name not in patterns:
            _refuse_or_warn_of_entry(name, is_ignored=name not in others)
            break
    if others:
        message = str(unknown(f"parameter of {definition.label} in the column", others[0], parameters))
        raise InputError(
            f"{message}{and_others(len(others) - 1, 'column')} To pass over a column, name it in ignore=[...] or "
            '--ignore; "*" stands for all that are no parameter.'
        )
    _warn_of_near_misses([name for name in names if name not in (*parameters, *patterns)], parameters.keys() - names)
    if not wanted:
        raise InputError(f"has no column that is a parameter of {definition.label}.")
    for name in wanted:
        if wanted.count(name) > 1:
            raise InputError(f"has more than one column named {quoted(name)}.")
        if np.ndim(parameters[name]):
            raise InputError(
                f"the parameter {quoted(name)} is a list, and a column can only give single numbers. "
                + HOW_TO_VARY_A_LIST
            )
    return wanted


def _refuse_or_warn_of_entry(column: str, is_ignored: bool) -> None:
    """Under a pattern such as "*", the draws of a spline would otherwise be lost without a word."""
    if not is_ignored:
        raise InputError(f"the column {quoted(column)} is an entry of a list. {HOW_TO_VARY_A_LIST}")
    warn(f"the column {quoted(column)} is ignored, and its list keeps the model's values. {HOW_TO_VARY_A_LIST}")


def _warn_of_near_misses(ignored: Sequence[str], absent: Collection[str]) -> None:
    """A pattern could pass over a parameter whose name is misspelt."""
    spellings = {name.lower(): name for name in absent}
    for name in ignored[:MOST_COMPARED]:
        for nearest in difflib.get_close_matches(
            name.lower()[:LONGEST_EXAMINED], spellings, n=1, cutoff=NEARLY_THE_SAME
        ):
            warn(
                f'the column {quoted(name)} is ignored, and the parameter "{spellings[nearest]}" keeps the model\'s '
                "value. If they are the same, rename the column; if not, name it in full among those to ignore."
            )
            return


def _from_file(text: str, parameters: Sequence[str], chosen: Callable[[Sequence[str]], list[str]]) -> ParameterTable:
    reference = Reference(text) if is_file(text) else as_reference(text) or Reference(text)
    with located(reference.path):
        if reference.column is not None:
            raise InputError(f"a table of parameters is read whole; leave out {quoted(':' + reference.column)}.")
        try:
            sheet = Sheet(reference, parameters or [""])
        except NoSuchColumn as error:
            if error.names:
                chosen(error.names)
            raise InputError("has no header that names the model's parameters.") from None
        columns, lines = sheet.whole_columns(chosen(sheet.names))
    return ParameterTable(columns, reference.path, lines)


def _columns_of(table: Any) -> list[tuple[str, Any]]:
    """Each name with its cells. No library is imported for this."""
    if hasattr(table, "data_vars"):  # a posterior has a dimension for the chain, and one for the draw
        order = list(table.dims)
        return [
            (str(name), cells.transpose(*order, missing_dims="ignore").values.ravel()) for name, cells in table.items()
        ]
    if isinstance(table, np.ndarray) and table.dtype.names:
        return [(name, table[name]) for name in table.dtype.names]
    if isinstance(table, Mapping):
        return [(str(name), cells) for name, cells in table.items()]
    if hasattr(table, "columns"):
        if hasattr(table, "items"):
            return [(str(name), cells) for name, cells in table.items()]
        return [(str(name), table[name]) for name in table.columns]
    if isinstance(table, list | tuple) and table and all(isinstance(row, Mapping) for row in table):
        names = dict.fromkeys(name for row in table for name in row)
        return [(str(name), [row.get(name) for row in table]) for name in names]
    raise InputError(
        f"give a CSV file, a DataFrame or a dict of columns by the parameters' names, not {quoted(table)}."
    )


def _as_numbers(name: str, cells: Any) -> np.ndarray:
    objects = None
    try:
        array = np.asarray(np.ma.filled(cells.astype(float), np.nan) if np.ma.is_masked(cells) else cells)
        if array.dtype.kind not in "biuf":
            objects = np.asarray(cells, dtype=object)
    except ValueError:  # rows of several lengths
        array = np.zeros((0, 0))
    if array.ndim != 1:
        raise InputError(f"the column {quoted(name)} must have one number for each row; for a grid, use keywords.")
    numbers = array.astype(float) if objects is None else np.array([_as_number(cell) for cell in objects], dtype=float)
    is_bad = ~np.isfinite(numbers)
    if is_bad.any():
        row = int(is_bad.argmax())
        cell = numbers[row] if objects is None else objects[row]
        is_missing = cell is None or str(cell) in ("nan", "<NA>", "")
        fault = "no value" if is_missing else f"{quoted(str(cell))}, which is no finite number,"
        raise InputError(
            f"row {row:,} (counting from 0) has {fault} for {quoted(name)}.{and_others(int(is_bad.sum()) - 1, 'row')}"
        )
    return numbers


def _as_number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def _require_equal_lengths(columns: Mapping[str, np.ndarray]) -> None:
    shortest = min(columns, key=lambda name: len(columns[name]))
    longest = max(columns, key=lambda name: len(columns[name]))
    rows = len(columns[shortest])
    if rows < len(columns[longest]):
        raise InputError(
            f"row {rows:,} (counting from 0) has no value for {quoted(shortest)}, "
            f"which is shorter than {quoted(longest)}."
        )
    if not rows:
        raise InputError("has no rows.")
