"""A table's columns as numbers. Whatever could be read in two ways is refused, with its line."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ..errors import InputError, quoted, warn
from .cells import MISSING, as_clock, as_number, cleaned, key
from .layout import find_table, is_blank

_CLOCKS = (
    "year",
    "yr",
    "date",
    "t",
    "time",
    "step",
    "jahr",
    "datum",
    "année",
    "annee",
    "año",
    "ano",
    "anno",
    "jaar",
    "år",
)
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average", "summe", "gesamt", "mittelwert", "moyenne"}


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


class Sheet:
    def __init__(self, path: str, wanted: Sequence[str]) -> None:
        """The table whose header names at least one of the `wanted` columns."""
        self.path = path
        self.header, self._rows, self._delimiter = find_table(path, wanted)
        self._filled = [row for row in self._rows if not is_blank(row[1])]

    def has(self, name: str) -> bool:
        return key(name) in self.header

    def _require_even_rows(self) -> None:
        for line, row in self._filled:
            if _width(row) > len(self.header) or (self._delimiter == " " and _width(row) < _width(self.header)):
                hint = " If the commas are decimal marks, save it with semicolons." * (self._delimiter == ",")
                raise InputError(f"line {line} has {_width(row)} cells, and the header {len(self.header)}.{hint}")
        for line, row in self._filled[2:][-1:]:
            for label in _TOTALS.intersection(key(cell).rstrip(":") for cell in row):
                raise InputError(f"line {line} is a row of {quoted(label)}, not a value of the series; delete it.")
        if len(self.header) == 1 and self._filled:
            lines = [line for line, _ in self._filled]
            spaced = len(lines) > 2 and len({b - a for a, b in itertools.pairwise(lines)}) == 1
            spaced = spaced and lines[1] - lines[0] > lines[0] - self._rows[0][0]
            for line, row in self._rows:
                if is_blank(row) and (row == [""] or (line < lines[-1] and not spaced)):
                    raise InputError(
                        f"line {line} is empty, which in a single column could be a missing value; fill or delete it."
                    )

    def _cells(self, name: str) -> list[tuple[int, str]]:
        if self.header.count(key(name)) > 1:
            raise InputError(f"has more than one column named {quoted(name)}.")
        index = self.header.index(key(name))
        return [(line, cleaned(row[index]) if index < len(row) else "") for line, row in self._filled]

    def _decimal_mark(self, cells: list[tuple[int, str]]) -> str:
        """From the column if it tells, else from the other columns, else from the delimiter."""
        doubtful = next(((line, cell) for line, cell in cells if "." in cell or "," in cell), None)
        if doubtful is None:
            return "."
        others = (cleaned(cell) for _, row in self._filled[:1000] for cell in row)
        for cell in itertools.chain((cell for _, cell in cells), others):
            if len(marks := [mark for mark in ".," if as_number(cell, mark) is not None]) == 1:
                return marks[0]
        mark = "," if "," in doubtful[1] else "."
        usual = mark == ("," if self._delimiter == ";" and len(self.header) > 1 else ".")
        if not usual and as_number(doubtful[1], mark) is not None:
            raise InputError(
                f'line {doubtful[0]}: the "{mark}" in {quoted(doubtful[1])} could mark decimals or thousands; '
                "save the file with decimal points and commas between the columns."
            )
        return mark

    def numbers(self, name: str, ragged: bool = False) -> np.ndarray:
        """With `ragged`, the column may end before the others do."""
        self._require_even_rows()
        cells = self._cells(name)
        while ragged and cells and cells[-1][1].lower() in MISSING:
            cells.pop()
        if not cells:
            raise InputError(f"column {quoted(name)} has no values.")
        mark, out = self._decimal_mark(cells), np.empty(len(cells))
        for i, (line, cell) in enumerate(cells):
            value = as_number(cell, mark)
            if value is None or abs(value) == np.inf:
                if cell.lower() in MISSING:
                    raise InputError(
                        f"line {line} has no value for {quoted(name)}{f' ({cell})' * bool(cell)}; fill the gap."
                    )
                mixed = "; the file mixes decimal points and commas" * (as_number(cell, ".,"[mark == "."]) is not None)
                raise InputError(f"line {line}: {quoted(cell)} in column {quoted(name)} is not a finite number{mixed}.")
            out[i] = value
        return out

    def series(self, name: str) -> np.ndarray:
        """The numbers, if no row is missing from an otherwise even column of years or dates."""
        values = self.numbers(name)
        for clock in (clock for clock in _CLOCKS if self.header.count(clock) == 1 and clock != key(name)):
            cells = self._cells(clock)
            if len(cells) > 2 and (times := as_clock([cell for _, cell in cells])):
                strides = np.diff(times) * (-1 if times[-1] < times[0] else 1)
                repeats = np.bincount(np.unique(times, return_inverse=True)[1])
                if strides.min() > 0 and np.mean(strides == strides.min()) >= 0.5 and strides.max() > strides.min():
                    (_, before), (line, after) = cells[(i := int(np.argmax(strides > strides.min()))) : i + 2]
                    raise InputError(f"line {line}: the {clock} jumps from {before} to {after}; fill the gap.")
                # Several rows to a year, as of months, are in order.
                if times[-1] < times[0] or strides.min() < 0 or np.ptp(repeats[1:-1] if len(repeats) > 3 else repeats):
                    warn(f"{self.path}: the {clock} column does not rise evenly; the rows are used from the top down.")
        return values
