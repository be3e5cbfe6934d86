"""A table's columns as numbers. Whatever could be read in two ways is refused, with its line."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ipmfast.columns.cells import MISSING, as_number, cleaned, key
from ipmfast.columns.clock import find_clock, is_in_order, may_tell_time
from ipmfast.columns.layout import find_table, is_blank
from ipmfast.errors import InputError, quoted, warn

_TOTALS = re.compile(r"(grand |annual )?(totals?|sum|mean|average|avg|median|summe|gesamt|mittelwert|moyenne)\b")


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
        if len(self.header) == 1 and self._filled:
            lines = [line for line, _ in self._filled]
            spaced = len(lines) > 2 and len({b - a for a, b in itertools.pairwise(lines)}) == 1
            spaced = spaced and lines[1] - lines[0] > lines[0] - self._rows[0][0]
            for line, row in self._rows:
                if is_blank(row) and (row == [""] or (line < lines[-1] and not spaced)):
                    raise InputError(
                        f"line {line} is empty, which in a single column could be a missing value; fill or delete it."
                    )

    def _require_no_totals(self) -> None:
        """A word such as "mean" near either end, and not throughout; where there is a clock, in its column."""
        clock = find_clock(self._times)
        for line, row in self._filled[:3] + self._filled[-8:] if len(self._filled) > 2 else ():
            for i, cell in enumerate(row[: len(self.header)]):
                suspect = clock in (None, self.header[i]) and _TOTALS.match(key(cell))
                if suspect and sum(other[i : i + 1] == [cell] for _, other in self._filled) == 1:
                    raise InputError(
                        f"line {line} is a row of {quoted(key(cell))}, not a value of the series; delete it."
                    )

    @cached_property
    def _times(self) -> dict[str, list[str]]:
        names = [name for name in self.header if may_tell_time(name) and self.header.count(name) == 1]
        return {name: [cell for _, cell in self._cells(name)] for name in names}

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
        if self._delimiter != "," and any(re.fullmatch("[0-9]{3}", cell) for _, cell in cells):
            usual = False  # 980 beside 1.200
        if not usual and as_number(doubtful[1], mark) is not None:
            raise InputError(
                f'line {doubtful[0]}: the "{mark}" in {quoted(doubtful[1])} could mark decimals or thousands; '
                "save the file with decimal points and commas between the columns."
            )
        return mark

    def numbers(self, name: str, ragged: bool = False) -> np.ndarray:
        """With `ragged`, the column may end before the others do."""
        self._require_even_rows()
        self._require_no_totals()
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
        """The numbers, if a column of years or dates shows no gap."""
        values = self.numbers(name)
        others = {other: cells for other, cells in self._times.items() if other != key(name)}
        clock = find_clock(others)
        if clock is not None and not is_in_order(others, clock, [line for line, _ in self._filled]):
            warn(
                f"{self.path}: the {clock or 'first'} column does not rise evenly; the rows are used from the top down."
            )
        return values
