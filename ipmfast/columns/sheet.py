"""A table's columns as numbers. Whatever could be read in two ways is refused, with its line."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from ipmfast.columns.bulk import read_in_bulk
from ipmfast.columns.cells import (
    Column,
    as_number,
    as_text,
    cleaned,
    is_missing,
    is_numeric,
    name_key,
    not_a_number,
    plain_numbers,
    possible_marks,
    telling_mark,
    unclear_mark,
)
from ipmfast.columns.clock import Place, check_times, find_clock, may_tell_time
from ipmfast.columns.layout import find_table
from ipmfast.columns.missing import coded_as_missing, declared_codes
from ipmfast.columns.reference import Reference
from ipmfast.columns.rows import Cells, Lines, Row, read_by_rows
from ipmfast.columns.series import Series
from ipmfast.errors import InputError, located, quoted, unknown

_WORD_FOR_TOTALS = re.compile(
    r"(grand |annual )?(totals?|sum|mean|average|avg|median|summe|gesamt|mittelwert|moyenne)\b"
)
# A row of totals is sought only near the ends, where people put one.
_TOTALS_WITHIN_FIRST = 3
_TOTALS_WITHIN_LAST = 8

_NO_CLOCK = "none"  # as in "rain.csv:rain:time=none"


class Sheet:
    """The table in a file whose header names at least one of the `wanted` columns."""

    def __init__(self, reference: Reference, wanted: Sequence[str]) -> None:
        self._reference = reference
        self._table = find_table(reference, wanted)
        self._header = self._table.header
        self._top_rows = self._table.top_rows()

    @property
    def names(self) -> list[str]:
        """Of the columns, as they are written. A column of row names may have none."""
        written = [name.strip().strip("\"'") for name in self._table.names]
        return [""] * (len(self._header) - len(written)) + written

    def whole_columns(self, names: Sequence[str]) -> tuple[dict[str, NDArray[np.float64]], Lines]:
        """Some of the `names`, each with a value in every row; and the line of each row."""
        if not self._top_rows:
            raise InputError("has no rows under its header.")
        cells = self._read_columns([self.names.index(name) for name in names])
        self._refuse_totals(cells.last_rows, clock=None)
        named = zip(names, cells.columns, strict=True)
        return {name: self._values(name, column, cells.lines) for name, column in named}, cells.lines

    def has(self, name: str) -> bool:
        """Whether there is a column of this name, whatever its case and spaces."""
        return name_key(name) in self._header

    def labels_among(self, known: Collection[str]) -> list[str]:
        """The cells of the first column of words that holds any of these names; none if there is no such column."""
        rows = [row for row in self._table.rows() if not row.is_blank()]
        for column in range(len(self._header)):
            cells = [row.cell(column).strip() for row in rows]
            if any(cell in known for cell in cells) and not all(map(possible_marks, cells)):
                return cells
        return []

    def labels(self, name: str) -> list[str]:
        """The cells of a column as text, up to the last that is not empty."""
        column = self._header.index(name_key(name))
        cells = [row.cell(column).strip() for row in self._table.rows() if not row.is_blank()]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def counters(self, name: str) -> NDArray[np.float64]:
        """The same as `numbers`, for a column that a program has numbered. In it, 999 is no code for a gap."""
        digits = plain_numbers(self._read(name).columns[0], marks="")
        return self.numbers(name) if digits is None else digits

    def numbers(self, name: str) -> NDArray[np.float64]:
        """The values of a column, which may end before the others do: in empty cells, or in NA as R pads it."""
        cells = self._read(name)
        self._refuse_totals(cells.last_rows, clock=None)
        column = cells.columns[0]
        count = len(column)
        while count and is_missing(as_text(column[count - 1])):
            count -= 1
        if count == 0:
            raise InputError(f"column {quoted(name)} has no values.")
        return self._values(name, column[:count], cells.lines)

    def require_rows(self, name: str, count: int) -> None:
        """Refuse a column that ends within so many rows, with the line of its first missing value."""
        cells = self._read(name)
        self._values(name, cells.columns[0][:count], cells.lines)

    def series(self, name: str) -> Series:
        """The values of a column, if a column of years or dates beside it shows no gap."""
        time_names = self._time_names(name)
        cells = self._read(name, time_names)
        times = dict(zip(time_names, cells.columns[1:], strict=True))
        chosen = self._reference.time
        clock = name_key(chosen) if chosen and times else find_clock(times)
        self._refuse_totals(cells.last_rows, clock)
        values = self._values(name, cells.columns[0], cells.lines)
        path = self._reference.path
        place = Place(path, lambda row: f"line {cells.lines[row]}", f"add :time={_NO_CLOCK} after the column's name")
        span = None if clock is None else check_times(times, clock, place)
        return Series(values, f"{path}:{name}", span)

    def _time_names(self, name: str) -> list[str]:
        """The columns, other than this one, that might tell the time."""
        chosen = None if self._reference.time is None else name_key(self._reference.time)
        if chosen == _NO_CLOCK or not self._top_rows:
            return []
        others = [key for key in self._header if key != name_key(name) and self._header.count(key) == 1]
        if chosen is not None and chosen not in others:
            raise unknown("column of times", chosen, [*others, _NO_CLOCK])
        first_row = self._top_rows[0]
        return [
            key
            for column, key in enumerate(self._header)
            if key in others and (column == 0 or key == chosen or may_tell_time(key, first_row.cell(column)))
        ]

    def _read(self, name: str, other_keys: Sequence[str] = ()) -> Cells:
        if self._header.count(name_key(name)) > 1:
            raise InputError(f"has more than one column named {quoted(name)}.")
        if not self._top_rows:
            raise InputError(f"column {quoted(name)} has no values.")
        return self._read_columns([self._header.index(key) for key in (name_key(name), *other_keys)])

    def _read_columns(self, wanted: Sequence[int]) -> Cells:
        cells = read_in_bulk(self._table, self._top_rows, wanted, _TOTALS_WITHIN_LAST)
        return cells or read_by_rows(self._table, wanted, _TOTALS_WITHIN_LAST)

    def _values(self, name: str, column: Column, lines: Lines) -> NDArray[np.float64]:
        """The cells as numbers, if none is missing or is a code for that."""
        mark = "." if is_numeric(column) else self._decimal_mark(column, lines)
        values = plain_numbers(column, mark)
        if values is None or not np.isfinite(values).all():
            values = np.empty(len(column))
            for row, cell in enumerate(column):
                value = as_number(as_text(cell), mark)
                if value is None or math.isinf(value):
                    raise not_a_number(as_text(cell), mark, f"line {lines[row]}", name)
                values[row] = value

        notes = self._table.text[: self._table.start()]
        coded = coded_as_missing(values, declared_codes(notes), self._reference.real)
        if coded.any():
            row = int(coded.argmax())
            code = as_text(values[row])
            raise InputError(
                f"line {lines[row]} has no value for {quoted(name)}: {code} looks like a code for a missing value "
                f"({coded.sum():,} of {len(coded):,} rows). Fill the gap or, if it is real, "
                f"add :real={code} at the end, as in FILE:COLUMN:real={code}."
            )
        return values

    def _refuse_totals(self, last_rows: Sequence[Row], clock: str | None) -> None:
        """Refuse a word such as "mean" near either end, and not throughout; where there is a clock, in its column."""
        by_line = {row.line: row for row in (*self._top_rows, *last_rows)}  # in a short table the two overlap
        rows = list(by_line.values())
        if len(rows) <= 2:
            return
        columns = range(len(self._header)) if clock is None else [self._header.index(clock)]
        for row, column in itertools.product(rows[:_TOTALS_WITHIN_FIRST] + rows[-_TOTALS_WITHIN_LAST:], columns):
            cell = row.cell(column)
            word = name_key(cell)
            if _WORD_FOR_TOTALS.match(word) and sum(other.cell(column) == cell for other in rows) == 1:
                raise InputError(f"line {row.line} is a row of {quoted(word)}, not a value of the series; delete it.")

    def _decimal_mark(self, column: Column, lines: Lines) -> str:
        """From the column if it tells, else from the other columns, else from the delimiter."""
        marked = np.flatnonzero((np.strings.find(column, b".") >= 0) | (np.strings.find(column, b",") >= 0))
        if marked.size == 0:
            return "."

        own_texts = (as_text(column[row]) for row in marked)
        other_texts = (cleaned(cell) for row in self._top_rows for cell in row.cells)
        told = telling_mark(itertools.chain(own_texts, other_texts))
        if told:
            return told

        text = as_text(column[marked[0]])
        mark = "," if "," in text else "."
        if self._could_mark_thousands(mark, column) and as_number(text, mark) is not None:
            with located(f"line {lines[marked[0]]}"):
                raise unclear_mark(mark, text)
        return mark

    def _could_mark_thousands(self, mark: str, column: Column) -> bool:
        """Whether the mark is not the usual one for decimals with this delimiter, or 980 stands beside 1.200."""
        delimiter = self._table.delimiter
        usual_mark = "," if delimiter == ";" and len(self._header) > 1 else "."
        if mark != usual_mark:
            return True
        if delimiter == ",":
            return False
        is_in_the_hundreds = np.strings.isdigit(column) & (np.strings.str_len(column) == 3)
        return bool(is_in_the_hundreds.any())
