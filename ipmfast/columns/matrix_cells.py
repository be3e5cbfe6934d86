"""The cells of a matrix and the names beside them: found in a file or a text, and read as numbers."""

from __future__ import annotations

import itertools
import numbers
import re
import sys
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ipmfast.columns.cells import (
    as_number,
    cleaned,
    is_missing,
    not_a_number,
    other_mark,
    possible_marks,
    telling_mark,
    unclear_mark,
)
from ipmfast.columns.layout import DELIMITERS
from ipmfast.columns.rows import Row, filled_width, lines_of, split_rows
from ipmfast.columns.workbook import is_workbook, sheets_as_text
from ipmfast.errors import InputError, quoted
from ipmfast.support.text_files import read_text, recoded

LARGEST_FILE = 20_000_000  # bytes: room for 1,000 stages with all their digits
_FILL_THE_GAP = "fill the gap, with 0 if nobody makes that transition"
_LINES_SAMPLED = 50  # from which the delimiter is told
_BETWEEN_ROWS = re.compile(r"\]\s*,?\s*\[|[;\n]")
_IN_BRACKETS = re.compile(r"\s*\[[^\]]*[^,\]]\]\s*")  # not the [,1] or [1,] that R prints


class Grid(NamedTuple):
    """Cells that are meant as a matrix, as yet unchecked. Names and lines that it lacks are empty."""

    rows: Sequence[Sequence[object]]
    row_names: Sequence[str] = ()
    column_names: Sequence[str] = ()
    lines: Sequence[int] = ()  # of the rows in a file
    usual_mark: str = "."  # for decimals, if the cells themselves do not tell

    def place(self, row: int, column: int | None = None) -> str:
        """In a user's words, counted from 1."""
        place = f"line {self.lines[row]}" if self.lines else f"row {row + 1}"
        if self.row_names:
            place += f" ({quoted(self.row_names[row])})"
        if column is not None:
            place += f", column {quoted(self.column_names[column]) if self.column_names else column + 1}"
        return place


def grid_in_brackets(text: str) -> Grid:
    """From "[0 1; 0.5 0]", as MATLAB and COMPADRE write it, or from "[[0, 1], [0.5, 0]]"."""
    rows = [row.strip() for row in _BETWEEN_ROWS.split(text.strip().strip("[] \n"))]
    return Grid([re.split(r"\s*,\s*|\s+", row) for row in rows if row])


def grid_in_file(path: str) -> Grid:
    """Titles above the matrix, notes below it, comments and blank lines are passed over."""
    text = _text_of(path)
    if _IN_BRACKETS.fullmatch(text):
        return grid_in_brackets(text)
    top_lines = list(itertools.islice(lines_of(text), _LINES_SAMPLED))
    delimiter = max(DELIMITERS, key=lambda each: _count_of_numbers(top_lines, each))
    rows = _without_margin(_filled_rows(text, delimiter))
    with_numbers = [place for place, row in enumerate(rows) if _holds_numbers(row)]
    if not with_numbers:
        raise InputError("holds no matrix: no line has a row of numbers.")
    above = rows[: with_numbers[0]]
    body = rows[with_numbers[0] : with_numbers[-1] + 1]

    header: list[str] = []
    if _is_header_of_numbers(body[0].cells, body[1:]):
        header = body.pop(0).cells
    elif above and (len(above[-1].cells) > 1 or len(body) == 1):  # a single cell is a title
        header = above[-1].cells
    return _labelled(header, body)._replace(usual_mark="," if delimiter == ";" else ".")


def _text_of(path: str) -> str:
    if not is_workbook(path):
        text, unknown_code_page = read_text(path, LARGEST_FILE)
        return recoded(text) if unknown_code_page else text
    sheets = {name: text for name, text in sheets_as_text(path).items() if text.strip()}
    if len(sheets) > 1:
        raise InputError(f"has the sheets {', '.join(map(quoted, sheets))}; save each matrix in a file of its own.")
    return "".join(sheets.values())


def _is_number(cell: str) -> bool:
    return bool(possible_marks(cleaned(cell)))


def _is_word(cell: str) -> bool:
    """Whether it is neither a number nor a mark for a missing one."""
    return not _is_number(cell) and not is_missing(cleaned(cell))


def _count_of_numbers(lines: Sequence[str], delimiter: str) -> int:
    """Cells with a space inside do not count, or "0,5 322,3" could be three numbers between commas."""
    cells = (cell.strip() for line in lines for cell in line.split(delimiter))
    return sum(_is_number(cell) for cell in cells if " " not in cell)


def _filled_rows(text: str, delimiter: str) -> list[Row]:
    """Without blank cells at their ends."""
    rows = []
    for row in split_rows(lines_of(text), delimiter):
        if not row.is_blank() and not row.is_comment(has_labels=True):
            cells = [" ".join(cell.split()) for cell in row.cells[: filled_width(row.cells)]]
            rows.append(Row(row.line, cells))
    return rows


def _without_margin(rows: Sequence[Row]) -> list[Row]:
    """Without the columns on the left that are empty beside all the numbers."""
    indents = [len(row.cells) - filled_width(row.cells[::-1]) for row in rows if _holds_numbers(row)]
    margin = min(indents, default=0)
    return [row if any(row.cells[:margin]) else Row(row.line, row.cells[margin:]) for row in rows]


def _holds_numbers(row: Row) -> bool:
    """Whether no more than half of its cells are words."""
    filled = [cell for cell in row.cells if cell]
    words = {cell for cell in set(filled) if _is_word(cell)}  # each different cell is tested once
    return 2 * sum(cell in words for cell in filled) <= len(filled)


def _is_header_of_numbers(cells: Sequence[str], below: Sequence[Row]) -> bool:
    """Whether a first row names the stages by numbers, such as ages. The rows' names must bear that out."""
    labels = [row.cells[0] for row in below]
    if not below or any(len(row.cells) > len(below) + 1 for row in below):
        return False
    if cells == labels:  # R's write.table leaves out the corner
        return all(len(row.cells) == len(cells) + 1 for row in below)
    corner, *names = cells
    return not _is_number(corner) and (names == labels or (not corner and all(map(_is_word, labels))))


def _labelled(header: Sequence[str], body: Sequence[Row]) -> Grid:
    """Part the rows' names from their numbers, if they have any."""
    firsts = [row.cells[0] for row in body]
    widest = max(len(row.cells) for row in body)
    has_labels = 2 * sum(map(_is_word, firsts)) > len(body)
    if header:
        lacks_corner = len(header) == len(body) == widest - 1
        has_labels = has_labels or lacks_corner or not header[0] or list(header[1:]) == firsts
    lines = [row.line for row in body]
    rows = [row.cells[1:] if has_labels else row.cells for row in body]
    has_corner = has_labels and bool(header) and (not header[0] or len(header) >= widest)
    column_names = header[1:] if has_corner else header
    if len(column_names) == len(rows):  # a short row then has a gap, which can be named
        rows = [row + [""] * (len(rows) - len(row)) for row in rows]
    return Grid(rows, firsts if has_labels else (), column_names, lines)


def numbers_in(grid: Grid) -> np.ndarray:
    """The values of a square grid."""
    # Each different text is read once, since a large matrix is mostly zeros.
    written = dict.fromkeys(cell for row in grid.rows for cell in row if isinstance(cell, str))
    texts = {cell: cleaned(cell) for cell in written}
    mark = _decimal_mark(texts.values(), grid.usual_mark)
    value_of = {cell: as_number(text, mark) for cell, text in texts.items()}
    values = np.empty((len(grid.rows), len(grid.rows)))
    for row, cells in enumerate(grid.rows):
        for column, cell in enumerate(cells):
            value: Any = value_of[cell] if isinstance(cell, str) else cell
            if not _is_finite(value):
                raise not_a_number(cleaned(str(cell)), mark, grid.place(row, column), advice=_FILL_THE_GAP)
            values[row, column] = value
    return values


def _is_finite(value: Any) -> bool:
    """An integer may be too large for a float."""
    is_real = isinstance(value, float | numbers.Real)  # float comes first, being far quicker to test
    return is_real and bool(abs(value) <= sys.float_info.max)


def _decimal_mark(texts: Collection[str], usual_mark: str) -> str:
    """That which the cleaned cells tell; or else the usual one, if no cell has the other."""
    told = telling_mark(texts)
    if told:
        return told
    unusual = other_mark(usual_mark)
    unclear = [text for text in texts if unusual in text and possible_marks(text)]
    if unclear:
        raise unclear_mark(unusual, min(unclear))
    return usual_mark
