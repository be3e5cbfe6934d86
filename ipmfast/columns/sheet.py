"""A table's columns as numbers. Whatever could be read in two ways is refused, with its line."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ipmfast.columns.cells import as_number, cleaned, is_missing, name_key, other_mark, possible_marks
from ipmfast.columns.clock import Columns, find_clock, is_in_order, may_tell_time
from ipmfast.columns.layout import find_table
from ipmfast.errors import InputError, quoted, warn

_WORD_FOR_TOTALS = re.compile(
    r"(grand |annual )?(totals?|sum|mean|average|avg|median|summe|gesamt|mittelwert|moyenne)\b"
)
# A row of totals is sought only near the ends, where people put one.
_TOTALS_WITHIN_FIRST = 3
_TOTALS_WITHIN_LAST = 8

_ROWS_SEARCHED_FOR_MARK = 1000  # of the other columns, which bounds the time that a long file takes


class _Cell(NamedTuple):
    line: int
    text: str  # cleaned


class Sheet:
    """The table in a text file whose header names at least one of the `wanted` columns."""

    def __init__(self, path: str, wanted: Sequence[str]) -> None:
        table = find_table(path, wanted)
        self._path = path
        self._header = table.header
        self._delimiter = table.delimiter
        self._all_rows = table.rows
        self._rows = [row for row in table.rows if not row.is_blank()]

    def has(self, name: str) -> bool:
        """Whether there is a column of this name, whatever its case and spaces."""
        return name_key(name) in self._header

    def numbers(self, name: str, ragged: bool = False) -> NDArray[np.float64]:
        """The values of a column. With `ragged`, it may end before the others do."""
        self._refuse_uneven_rows()
        self._refuse_blank_in_single_column()
        self._refuse_totals()
        cells = self._cells(name)
        if ragged:
            while cells and is_missing(cells[-1].text):
                cells.pop()
        if not cells:
            raise InputError(f"column {quoted(name)} has no values.")
        mark = self._decimal_mark(cells)
        values = np.empty(len(cells))
        for i, cell in enumerate(cells):
            value = as_number(cell.text, mark)
            if value is None or math.isinf(value):
                raise _not_a_number(cell, name, mark)
            values[i] = value
        return values

    def series(self, name: str) -> NDArray[np.float64]:
        """The values of a column, if a column of years or dates beside it shows no gap."""
        values = self.numbers(name)
        others = {other: cells for other, cells in self._time_columns.items() if other != name_key(name)}
        clock = find_clock(others)
        if clock is None:
            return values
        lines = [row.line for row in self._rows]
        if not is_in_order(others, clock, lines):
            label = clock or "first"
            warn(f"{self._path}: the {label} column does not rise evenly; the rows are used from the top down.")
        return values

    def _cells(self, name: str) -> list[_Cell]:
        key = name_key(name)
        if self._header.count(key) > 1:
            raise InputError(f"has more than one column named {quoted(name)}.")
        column = self._header.index(key)
        cells = []
        for row in self._rows:
            text = cleaned(row.cells[column]) if column < len(row.cells) else ""
            cells.append(_Cell(row.line, text))
        return cells

    @cached_property
    def _time_columns(self) -> Columns:
        """The columns whose names suggest that they tell the time."""
        columns = {}
        for name in self._header:
            if may_tell_time(name) and self._header.count(name) == 1:
                columns[name] = [cell.text for cell in self._cells(name)]
        return columns

    def _refuse_uneven_rows(self) -> None:
        """Refuse a long row. Between spaces a missing cell leaves no trace, so there a short row is refused too."""
        least_width = _filled_width(self._header) if self._delimiter == " " else 0
        for row in self._rows:
            width = _filled_width(row.cells)
            if not least_width <= width <= len(self._header):
                message = f"line {row.line} has {width} cells, and the header {len(self._header)}."
                if self._delimiter == ",":
                    message += " If the commas are decimal marks, save it with semicolons."
                raise InputError(message)

    def _refuse_blank_in_single_column(self) -> None:
        if len(self._header) != 1 or not self._rows:
            return
        last_line = self._rows[-1].line
        is_spaced_out = self._is_evenly_spaced()
        for row in self._all_rows:
            is_empty_cell = row.cells == [""]
            is_gap = row.is_blank() and row.line < last_line and not is_spaced_out
            if is_empty_cell or is_gap:
                raise InputError(
                    f"line {row.line} is empty, which in a single column could be a missing value; fill or delete it."
                )

    def _is_evenly_spaced(self) -> bool:
        """Whether as many blank lines stand between any two values, and no more than that before the first."""
        lines = [row.line for row in self._rows]
        spacings = {later - earlier for earlier, later in itertools.pairwise(lines)}
        if len(lines) <= 2 or len(spacings) != 1:
            return False
        lines_before_first = lines[0] - self._all_rows[0].line
        return lines_before_first < spacings.pop()

    def _refuse_totals(self) -> None:
        """Refuse a word such as "mean" near either end, and not throughout; where there is a clock, in its column."""
        if len(self._rows) <= 2:
            return
        clock = find_clock(self._time_columns)
        for row in self._rows[:_TOTALS_WITHIN_FIRST] + self._rows[-_TOTALS_WITHIN_LAST:]:
            for column, cell in enumerate(row.cells[: len(self._header)]):
                if clock is not None and self._header[column] != clock:
                    continue
                word = name_key(cell)
                if _WORD_FOR_TOTALS.match(word) and self._count_in_column(cell, column) == 1:
                    raise InputError(
                        f"line {row.line} is a row of {quoted(word)}, not a value of the series; delete it."
                    )

    def _count_in_column(self, cell: str, column: int) -> int:
        return sum(column < len(row.cells) and row.cells[column] == cell for row in self._rows)

    def _decimal_mark(self, cells: Sequence[_Cell]) -> str:
        """From the column if it tells, else from the other columns, else from the delimiter."""
        marked = next((cell for cell in cells if "." in cell.text or "," in cell.text), None)
        if marked is None:
            return "."

        own_texts = (cell.text for cell in cells)
        other_texts = (cleaned(cell) for row in self._rows[:_ROWS_SEARCHED_FOR_MARK] for cell in row.cells)
        for text in itertools.chain(own_texts, other_texts):
            marks = possible_marks(text)
            if len(marks) == 1:
                return marks[0]

        mark = "," if "," in marked.text else "."
        if self._could_mark_thousands(mark, cells) and as_number(marked.text, mark) is not None:
            raise InputError(
                f'line {marked.line}: the "{mark}" in {quoted(marked.text)} could mark decimals or thousands; '
                "save the file with decimal points and commas between the columns."
            )
        return mark

    def _could_mark_thousands(self, mark: str, cells: Sequence[_Cell]) -> bool:
        """Whether the mark is not the usual one for decimals with this delimiter, or 980 stands beside 1.200."""
        has_semicolons = self._delimiter == ";" and len(self._header) > 1
        usual_mark = "," if has_semicolons else "."
        if mark != usual_mark:
            return True
        return self._delimiter != "," and any(re.fullmatch("[0-9]{3}", cell.text) for cell in cells)


def _filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not blank."""
    return max((count for count, cell in enumerate(cells, 1) if cell.strip()), default=0)


def _not_a_number(cell: _Cell, column: str, decimal_mark: str) -> InputError:
    if is_missing(cell.text):
        shown = f" ({cell.text})" if cell.text else ""
        return InputError(f"line {cell.line} has no value for {quoted(column)}{shown}; fill the gap.")
    message = f"line {cell.line}: {quoted(cell.text)} in column {quoted(column)} is not a finite number"
    if as_number(cell.text, other_mark(decimal_mark)) is not None:
        message += "; the file mixes decimal points and commas"
    return InputError(f"{message}.")
