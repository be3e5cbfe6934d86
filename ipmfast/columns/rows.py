"""The rows of a table, and its columns gathered from them one row at a time."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ipmfast.columns.cells import Column, as_column, is_missing, name_key, starts_as_number
from ipmfast.errors import InputError

Lines = Sequence[int] | Column  # the line of the file on which each row starts

ROWS_SAMPLED = 1000  # from the top of a table, to learn how it is written
_CHARACTERS_AT_ONCE = 1 << 18  # that are split into lines, and
_ROWS_AT_ONCE = 2000  # that are held as Python objects; these bound the memory that a long file takes

_COMMENT = re.compile(r"#(?!N/A|NV\b|[A-Z/0]+[!?])")  # not a spreadsheet's error, such as #N/A or #DIV/0!
_PLAIN_COMMENT = re.compile(r"#(\s|#|$)")  # not a label such as #1


class Row(NamedTuple):
    """The cells of one row, and the line of the file on which it starts. An empty line has no cells."""

    line: int
    cells: list[str]

    def is_blank(self) -> bool:
        return not "".join(self.cells).strip()

    def is_comment(self, has_labels: bool = False) -> bool:
        """Whether it starts with #. In a table that has labels such as #1, a space must follow."""
        pattern = _PLAIN_COMMENT if has_labels else _COMMENT
        return bool(self.cells and pattern.match(self.cells[0]))

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Table(NamedTuple):
    """A table within a text. Its header is held as keys; a column of row names has the key ""."""

    text: str
    delimiter: str
    header: list[str]
    names: list[str]  # as they are written
    first_line: int  # below the header and any units
    has_labels: bool = False  # whether a # starts the labels of its rows, such as #1

    def start(self) -> int:
        """Where in the text the first line starts."""
        position = 0
        for _ in range(self.first_line - 1):
            position = self.text.find("\n", position) + 1 or len(self.text)
        return position

    def rows(self) -> Iterator[Row]:
        """The rows, blank ones too, without comments and without repeats of the header."""
        swallowed_row = re.compile(r"\n\s*[-+]?[0-9][^\n]*" + re.escape(self.delimiter))
        keys = [name_key(name) for name in self.names]
        for row in split_rows(lines_of(self.text, self.start()), self.delimiter, self.first_line):
            whole = "".join(row.cells)
            if "#" in whole and row.is_comment(self.has_labels):
                continue
            if "\n" in whole and any(swallowed_row.search(cell) for cell in row.cells):
                raise InputError(f"line {row.line} opens a quote that runs on over later rows; close it.")
            if not _repeats_header(row, keys):
                yield row

    def top_rows(self) -> list[Row]:
        """The first rows that are not blank."""
        return list(itertools.islice((row for row in self.rows() if not row.is_blank()), ROWS_SAMPLED))


class Cells(NamedTuple):
    """Some of a table's columns."""

    columns: list[Column]
    lines: Lines
    last_rows: list[Row]  # whole, as totals may stand there


def _repeats_header(row: Row, keys: list[str]) -> bool:
    """The last cell is tried first, which settles nearly every row."""
    return bool(row.cells) and name_key(row.cells[-1]) == keys[-1] and list(map(name_key, row.cells)) == keys


def lines_of(text: str, start: int = 0) -> Iterator[str]:
    """The lines from a position on, without their ends."""
    return itertools.chain.from_iterable(_batches_of_lines(text, start))


def _batches_of_lines(text: str, start: int) -> Iterator[list[str]]:
    while start < len(text):
        end = text.find("\n", min(start + _CHARACTERS_AT_ONCE, len(text) - 1))
        if end < 0:
            end = len(text)
        yield text[start:end].split("\n")
        start = end + 1


def split_rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """The rows of these lines. A quoted cell may run over several."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"line {line} cannot be read: {error}.") from None


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not blank."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def has_remark(cells: Sequence[str], width: int) -> bool:
    """Whether so many numbers are followed by words alone, such as "Provisional"."""
    values = cells[:width]
    words = [cell for cell in cells[width:] if cell]
    are_words = bool(words) and not any(starts_as_number(word) or is_missing(word) for word in words)
    return are_words and all(starts_as_number(value) or is_missing(value) for value in values)


def read_by_rows(table: Table, wanted: Sequence[int], rows_kept: int) -> Cells:
    """The `wanted` columns as text, and the last rows whole."""
    pieces: list[list[Column]] = [[] for _ in wanted]
    lines = []
    last_rows: list[Row] = []
    blank_rows = []
    rows = table.rows()
    while batch := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        filled = [row for row in batch if not row.is_blank()]
        if len(table.header) == 1:
            blank_rows += [row for row in batch if row.is_blank()]
        _refuse_uneven_rows(table, filled)
        for column, piece in zip(wanted, pieces, strict=True):
            piece.append(as_column([row.cell(column) for row in filled]))
        lines.append(np.array([row.line for row in filled], dtype=np.int32))
        last_rows = (last_rows + filled)[-rows_kept:]
    all_lines = np.concatenate(lines)
    _refuse_blank_in_single_column(blank_rows, all_lines)
    return Cells([np.concatenate(piece) for piece in pieces], all_lines, last_rows)


def _refuse_uneven_rows(table: Table, rows: Sequence[Row]) -> None:
    """Refuse a long row. Between spaces a missing cell leaves no trace, so there a short row is refused too."""
    has_spaces = table.delimiter == " "
    least_width = filled_width(table.header) if has_spaces else 0
    for row in rows:
        width = filled_width(row.cells)
        if least_width <= width <= len(table.header) or (has_spaces and has_remark(row.cells, least_width)):
            continue
        message = f"line {row.line} has {width} cells, and the header {len(table.header)}."
        if table.delimiter == ",":
            message += " If the commas are decimal marks, save it with semicolons."
        raise InputError(message)


def _refuse_blank_in_single_column(blank_rows: Sequence[Row], lines: Column) -> None:
    """Blank lines may only follow the values, or stand evenly between them all."""
    if not blank_rows:
        return
    spacings = np.unique(np.diff(lines))
    lines_before_first = lines[0] - blank_rows[0].line
    is_spaced_out = len(lines) > 2 and len(spacings) == 1 and lines_before_first < spacings[0]
    for row in blank_rows:
        is_empty_cell = row.cells == [""]
        if is_empty_cell or (row.line < lines[-1] and not is_spaced_out):
            raise InputError(
                f"line {row.line} is empty, which in a single column could be a missing value; fill or delete it."
            )
