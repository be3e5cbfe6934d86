"""Columns of numbers from delimited text, as people, spreadsheets and R save it."""

from __future__ import annotations

import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .errors import InputError, quoted, unknown, warn
from .text import CODE_PAGES, read_text, recoded

LARGEST_FILE = 500_000_000
HEADER_WITHIN = 100  # lines

_DELIMITERS = (";", "\t", ",", "|", " ")
_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", "-", ".", "?", "--"}
_CLOCKS = {"year", "yr", "t", "time", "step"}
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average", "summe", "gesamt", "mittelwert", "moyenne"}
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:{re.escape(mark)}[0-9]{{3}})+") for mark in ".,"}

Row = tuple[int, list[str]]  # with its line number


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).strip().strip("\"'").casefold().split())


def _cleaned(cell: str) -> str:
    cell = cell.strip().lstrip("='").strip('"').strip().replace("\u2212", "-")
    return re.sub(rf"(?<=[0-9]){_SPACES}(?=[0-9]{{3}}(?![0-9]))", "", cell)


def _as_number(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark and the other one groups thousands."""
    other = "," if mark == "." else "."
    whole, found, fraction = cell.partition(mark)
    if other in whole and _GROUPED[other].fullmatch(whole) and other not in fraction:
        whole = whole.replace(other, "")
    text = whole + "." * bool(found) + fraction
    return float(text) if other not in whole + fraction and _PLAIN.fullmatch(text) else None


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be read: {error}.") from None


def _is_blank(cells: list[str]) -> bool:
    return not any(cell.strip() for cell in cells) or cells[0].startswith("#")


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


@dataclass
class Sheet:
    header: list[str]  # as keys
    rows: list[Row]
    delimiter: str

    @classmethod
    def read(cls, path: str, wanted: Sequence[str]) -> Sheet:
        """The table whose header names at least one of the `wanted` columns."""
        raw, legacy = read_text(path, LARGEST_FILE)
        keys = {_key(name) for name in wanted}
        seen: list[str] = []
        for code_page in CODE_PAGES if legacy else ("",):
            text = recoded(raw, code_page) if legacy else raw
            top = "\n".join(text.split("\n", 2 * HEADER_WITHIN)[: 2 * HEADER_WITHIN])
            found = []
            for delimiter in _DELIMITERS:
                rows = [
                    row for row in _rows(top, delimiter) if not _is_blank(row[1]) or _key(row[1][0] if row[1] else "")
                ]
                for i, (line, cells) in enumerate(rows):
                    names = [_key(cell.lstrip("#") if j == 0 else cell) for j, cell in enumerate(cells)]
                    below = [row for _, row in rows[i + 1 :] if not _is_blank(row)][:20]
                    # A title may repeat the column's name, but no numbers stand right under a title.
                    numeric = bool(below) and any(
                        re.match(r"[-+.,\u2212='\"]*[0-9]", cell.strip()) for cell in below[0]
                    )
                    if keys & set(names) and line <= HEADER_WITHIN:
                        fits = sum(len(row) in (len(cells), len(cells) + 1) for row in below) / max(1, len(below))
                        found.append(
                            ((delimiter != " " or fits == 1, numeric, len(cells) > 1, fits), delimiter, line, names)
                        )
                    elif numeric and delimiter != " " and code_page in ("", CODE_PAGES[0]):
                        seen += [
                            cell.strip()
                            for cell in cells
                            if re.match(r"\s*[^\W\d]", cell) and not re.search("[;\t,]", cell)
                        ]
            if found:
                _, delimiter, line, names = max(found, key=lambda candidate: candidate[0])
                return cls._below(text, delimiter, line, names)
        if not raw.strip():
            raise InputError("is empty.")
        if not seen:
            raise InputError(f"has no header that names the column {quoted(wanted[0])}.")
        raise unknown("column", wanted[0], seen)

    @classmethod
    def _below(cls, text: str, delimiter: str, line: int, header: list[str]) -> Sheet:
        def split(delimiter: str) -> list[Row]:
            return [row for row in _rows(text, delimiter) if row[0] > line]

        rows = split(delimiter)
        if len(header) == 1:  # the header shows no delimiter, so any in the rows follows R's row names
            for other in _DELIMITERS:
                candidate = split(other)
                filled = [cells for _, cells in candidate if not _is_blank(cells)]
                if filled and all(len(cells) == 2 for cells in filled):
                    counted = [cells[0].strip() for cells in filled] == [str(i + 1) for i in range(len(filled))]
                    if other == "," and counted and all(cells[1].isdecimal() for cells in filled) and '"1"' not in text:
                        raise InputError(
                            f"line {candidate[0][0]} could be a row name and a value, or a number with a decimal "
                            "comma; give every column a name, or use decimal points."
                        )
                    if (
                        other in ";\t"
                        or (counted and other == " ")
                        or any(_as_number(",".join(c), ",") is None for c in filled)
                        or counted
                    ):
                        rows, delimiter = candidate, other
                        break
        filled = [cells for _, cells in rows if not _is_blank(cells)]
        if (
            filled
            and all(len(cells) == len(header) + 1 for cells in filled)
            and any(cells[-1].strip() for cells in filled)
        ):
            labels = [cells[0].strip() for cells in filled]
            if len(set(labels)) == len(labels) and not cls._split_decimals(filled, delimiter, labels):
                header = ["", *header]
        return cls(header, [row for row in rows if [_key(cell) for cell in row[1]] != header], delimiter)

    @staticmethod
    def _split_decimals(rows: list[list[str]], delimiter: str, labels: list[str]) -> bool:
        """Whether the extra cell in each row may be the second half of a number with a decimal comma."""
        if delimiter != "," or labels == [str(i + 1) for i in range(len(labels))]:
            return False
        pairs = [
            [bool(re.fullmatch(r"-?[0-9]+,[0-9]+", f"{a.strip()},{b}")) for a, b in itertools.pairwise(row)]
            for row in rows
        ]
        return bool(np.all(pairs, axis=0).any())

    def has(self, name: str) -> bool:
        return _key(name) in self.header

    def _cells(self, name: str, ragged: bool) -> list[tuple[int, str]]:
        if self.header.count(_key(name)) > 1:
            raise InputError(f"has more than one column named {quoted(name)}.")
        index, cells = self.header.index(_key(name)), []
        filled = [i for i, (_, row) in enumerate(self.rows) if not _is_blank(row)]
        spaced = len({b - a for a, b in itertools.pairwise(filled)}) == 1 and len(filled) > 2
        for line, row in self.rows[filled[0] : filled[-1] + 1] if filled else ():
            if _width(row) > len(self.header) and not _is_blank(row):
                hint = " If the commas are decimal marks, save it with semicolons." * (self.delimiter == ",")
                raise InputError(f"line {line} has {_width(row)} cells, and the header {len(self.header)}.{hint}")
            if not _is_blank(row):
                cells.append((line, _cleaned(row[index]) if index < len(row) else ""))
            elif _width(self.header) == 1 and not spaced and not (row and row[0].startswith("#")):
                raise InputError(
                    f"line {line} is empty, which in a single column could be a missing value; fill or delete it."
                )
        for line, row in self.rows[filled[-1] :][:1] if len(filled) > 2 else ():
            for label in _TOTALS.intersection(_key(cell).rstrip(":") for cell in row):
                raise InputError(f"line {line} is a row of {quoted(label)}, not a value of the series; delete it.")
        while ragged and cells and cells[-1][1].lower() in _MISSING:
            cells.pop()
        if not cells:
            raise InputError(f"column {quoted(name)} has no values.")
        return cells

    def _decimal_mark(self, cells: list[tuple[int, str]]) -> str:
        """From the column if it tells, else from the other columns, else from the delimiter."""
        others = (_cleaned(cell) for _, row in self.rows[:1000] for cell in row)
        doubtful = next(((line, cell) for line, cell in cells if "." in cell or "," in cell), None)
        if doubtful is None:
            return "."
        for sample in ((cell for _, cell in cells), others):
            for cell in sample:
                if len(marks := [mark for mark in ".," if _as_number(cell, mark) is not None]) == 1:
                    return marks[0]
        mark = "," if "," in doubtful[1] else "."
        if (mark == ",") == (self.delimiter == ";") or (mark == "." and len(self.header) == 1):
            return mark
        if len(self.header) == 1 or _as_number(doubtful[1], mark) is not None:
            raise InputError(
                f'line {doubtful[0]}: the "{mark}" in {quoted(doubtful[1])} could mark decimals or thousands; '
                "save the file with decimal points and commas between the columns."
            )
        return mark

    def numbers(self, name: str, ragged: bool = False) -> np.ndarray:
        """With `ragged`, the column may end before the others do."""
        cells = self._cells(name, ragged)
        mark, out = self._decimal_mark(cells), np.empty(len(cells))
        for i, (line, cell) in enumerate(cells):
            value = _as_number(cell, mark)
            if value is None or abs(value) == np.inf:
                if cell.lower() in _MISSING:
                    raise InputError(
                        f"line {line} has no value for {quoted(name)}{f' ({cell})' * bool(cell)}; fill the gap."
                    )
                mixed = "; the file mixes decimal points and commas" * (_as_number(cell, ".,"[mark == "."]) is not None)
                raise InputError(f"line {line}: {quoted(cell)} in column {quoted(name)} is not a finite number{mixed}.")
            out[i] = value
        return out

    def require_unbroken_time(self, path: str) -> None:
        """Refuse a row that is missing from an otherwise even column of years."""
        for clock in _CLOCKS.intersection(self.header):
            index = self.header.index(clock)
            cells = [(line, row[index].strip()) for line, row in self.rows if not _is_blank(row) and index < len(row)]
            if len(cells) > 2 and all(re.fullmatch("[0-9]{1,15}", cell) for _, cell in cells):
                strides = np.diff([int(cell) for _, cell in cells])
                if (strides < 0).all():
                    warn(f"{path}: the {clock} column runs backwards; the rows are used from the top down.")
                elif (strides > 0).all() and np.mean(strides == strides.min()) >= 0.5 and strides.max() > strides.min():
                    i = int(np.argmax(strides > strides.min()))
                    raise InputError(
                        f"line {cells[i + 1][0]}: the {clock} jumps from {cells[i][1]} to {cells[i + 1][1]}; "
                        "fill the gap."
                    )


def split_reference(text: str) -> tuple[str, str] | None:
    """The path and column of "rain.csv:column", or None. No expression holds a colon, but paths and names may."""
    cuts = [i for i, character in enumerate(text) if character == ":"]
    for i in reversed(cuts):
        if os.path.isfile(os.path.expanduser(text[:i].strip())):
            return text[:i].strip(), text[i + 1 :]
    return (text[: cuts[-1]].strip(), text[cuts[-1] + 1 :]) if cuts else None
