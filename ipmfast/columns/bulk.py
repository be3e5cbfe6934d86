"""The columns of a long and regular table, read by NumPy at once. `rows.read_by_rows` is its slow twin.

It refuses nothing: at anything out of the ordinary it gives None, and the table is read row by row.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmfast.columns.cells import Column, characters_of, is_numeric, plain_numbers, possible_marks
from ipmfast.columns.rows import ROWS_SAMPLED, Cells, Row, Table, lines_of, split_rows

_SPARE_CHARACTERS = 4  # by which a cell of text may be longer than those at the top and bottom
_LONGEST_TEXT = 40
_CHARACTERS_AT_END = 1 << 16  # within which the last rows are sought
_LAST_OF_ASCII = 127
_UNREAD = "U1"  # the type for a column that is only counted


def read_in_bulk(table: Table, top_rows: Sequence[Row], wanted: Sequence[int], rows_kept: int) -> Cells | None:
    """The `wanted` columns, if each line is one row with all its cells. The first of them holds the values."""
    text = table.text
    start = table.start()
    has_spaces = table.delimiter == " "
    if len(top_rows) < ROWS_SAMPLED:  # a short table is read quickly enough row by row
        return None
    may_have_comments = text.find("#", start) >= 0
    if may_have_comments or (has_spaces and text.find("\t", start) >= 0):  # NumPy would split at a tab too
        return None
    ending = text[max(start, len(text) - _CHARACTERS_AT_END) :]
    last_lines = ending.rstrip("\n").split("\n")[1:][-rows_kept:]  # the first may be only a part of a line
    empty_lines = len(ending) - len(ending.rstrip("\n"))
    count = text.count("\n", start) + 1 - empty_lines
    last_rows = list(split_rows(last_lines, table.delimiter, table.first_line + count - len(last_lines)))

    types = [_UNREAD] * len(table.header)
    for column in wanted:
        sample = [row.cell(column).strip() for row in (*top_rows, *last_rows)]
        types[column] = _type_for(sample, mark_may_be_doubted=(column == wanted[0] and table.delimiter != ","))
    try:
        records = np.loadtxt(
            lines_of(text, start),
            dtype=[(str(column), kind) for column, kind in enumerate(types)],
            delimiter=None if has_spaces else table.delimiter,
            comments=None,
            quotechar='"',
        )
    except ValueError:
        return None
    columns = [records[str(column)] for column in wanted]
    if len(records) != count or not all(_was_read_safely(column, table.names) for column in columns):
        return None
    columns = [column.copy() if is_numeric(column) else np.strings.strip(column) for column in columns]
    return Cells(columns, range(table.first_line, table.first_line + count), last_rows)


def _type_for(sample: Sequence[str], mark_may_be_doubted: bool) -> str:
    """Numbers if the cells are such, and no point in them could mark thousands; or else text."""
    are_numbers = plain_numbers(np.array([cell.encode() for cell in sample]), ".") is not None
    if are_numbers and (not mark_may_be_doubted or any(possible_marks(cell) == ["."] for cell in sample)):
        return "f8"
    return f"S{min(max(map(len, sample)) + _SPARE_CHARACTERS, _LONGEST_TEXT)}"


def _was_read_safely(column: Column, names: Sequence[str]) -> bool:
    """Whether the numbers are finite; or the text is ASCII, and no cell is empty, cut short or a repeat of a name."""
    if is_numeric(column):
        return bool(np.isfinite(column).all())
    characters = characters_of(column)
    may_be_cut_short = characters[:, -1].any()
    has_empty_cell = not characters[:, 0].all()
    if characters.max() > _LAST_OF_ASCII or may_be_cut_short or has_empty_cell:
        return False
    starts_with_letter = characters[:, 0] >= ord("A")
    return not np.isin(column[starts_with_letter], [name.encode() for name in names]).any()
