"""Finding the table in a text file: its delimiter, its header and its rows."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ipmfast.columns.cells import as_number, name_key, possible_marks
from ipmfast.errors import InputError, quoted, unknown
from ipmfast.support.text_files import CODE_PAGES, read_text, recoded

_LARGEST_FILE = 500_000_000  # bytes; a file is read whole into memory
_HEADER_WITHIN = 100  # rows of the top, not counting blank ones
_LINES_SEARCHED = 2 * _HEADER_WITHIN  # which leaves room for blank lines, and for rows under the header
_ROWS_COMPARED = 20  # with a line that might be their header
_LEAST_FIT_WITH_SPACES = 0.5  # any sentence splits at its spaces, so most rows must bear such a header out
_DELIMITERS = (";", "\t", ",", "|", " ")

_COMMENT = re.compile(r"#(\s|#|$)")  # not a spreadsheet's error such as #N/A, nor a label such as #1
_STARTS_AS_NUMBER = re.compile(r"[-+.,\u2212='\"]*[0-9]")
_STARTS_AS_WORD = re.compile(r"\s*[^\W\d]")


class Row(NamedTuple):
    """The cells of one row, and the line of the file on which it starts. An empty line has no cells."""

    line: int
    cells: list[str]

    def is_blank(self) -> bool:
        return not any(cell.strip() for cell in self.cells)

    def is_comment(self) -> bool:
        return bool(self.cells and _COMMENT.match(self.cells[0]))


class Table(NamedTuple):
    """A header, as keys, and the rows under it, without comments. A column of R's row names has the key ""."""

    header: list[str]
    rows: list[Row]
    delimiter: str


class _Score(NamedTuple):
    """How much a line looks like the header. Scores compare field by field, so the first field counts most."""

    delimiter_is_sure: bool  # it is not a space, or else every row fits
    numbers_follow: bool  # a title may repeat the column's name, but no numbers stand right under a title
    has_several_names: bool
    share_of_rows_that_fit: float


class _Header(NamedTuple):
    """A line that might be the header, when split at one delimiter."""

    line: int
    delimiter: str
    names: list[str]
    score: _Score

    def keys(self) -> list[str]:
        return [name_key(name) for name in self.names]


def find_table(path: str, wanted: Sequence[str]) -> Table:
    """The table whose header names at least one of the `wanted` columns."""
    raw, in_code_page = read_text(path, _LARGEST_FILE)
    wanted_keys = {name_key(name) for name in wanted}
    wants_a_number = any(possible_marks(key) for key in wanted_keys)
    names_to_suggest: list[str] = []
    for text in _decodings(raw, in_code_page):
        headers = _possible_headers(text)
        likeliest = _best([header for header in headers if _has_a_word(header)])
        if wants_a_number:  # a name that is a number may also be a value, so it is sought only in the likeliest header
            headers = [likeliest] if likeliest else []
        header = _best([header for header in headers if not wanted_keys.isdisjoint(header.keys())])
        if header:
            return _table_under(header, text)
        if likeliest and not names_to_suggest:
            names_to_suggest = [name.strip() for name in likeliest.names if name.strip()]
    if names_to_suggest:
        raise unknown("column", wanted[0], names_to_suggest)
    if not raw.strip():
        raise InputError("is empty.")
    raise InputError(f"has no header that names the column {quoted(wanted[0])}.")


def _decodings(raw: str, in_code_page: bool) -> Iterator[str]:
    """The text or, if its code page is unknown, the text as each code page would have it."""
    if not in_code_page:
        yield raw
        return
    for code_page in CODE_PAGES:
        yield recoded(raw, code_page)


def _split_rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be read: {error}.") from None


# The header


def _possible_headers(text: str) -> list[_Header]:
    """Each line near the top that might be the header, with each delimiter."""
    top_lines = text.split("\n", _LINES_SEARCHED)[:_LINES_SEARCHED]
    top = "\n".join(top_lines)
    headers = []
    for delimiter in _DELIMITERS:
        rows = [row for row in _split_rows(top, delimiter) if not row.is_blank()]
        for i, row in enumerate(rows[:_HEADER_WITHIN]):
            below = [other for other in rows[i + 1 :] if not other.is_comment()]
            names = _header_names(row, delimiter)
            score = _score(names, below[:_ROWS_COMPARED], delimiter)
            if delimiter != " " or score.share_of_rows_that_fit > _LEAST_FIT_WITH_SPACES:
                headers.append(_Header(row.line, delimiter, names, score))
    return headers


def _header_names(row: Row, delimiter: str) -> list[str]:
    """The cells of a header, which may be written as a comment."""
    first, *rest = row.cells
    if first == "#" and delimiter == " ":
        return rest
    return [first.lstrip("#"), *rest]


def _score(names: Sequence[str], below: Sequence[Row], delimiter: str) -> _Score:
    fitting_widths = (len(names), len(names) + 1)  # R gives its row names no name
    fitting = sum(len(row.cells) in fitting_widths for row in below)
    share = fitting / max(1, len(below))
    next_cells = below[0].cells if below else []
    return _Score(
        delimiter_is_sure=(delimiter != " " or share == 1),
        numbers_follow=any(_STARTS_AS_NUMBER.match(cell.strip()) for cell in next_cells),
        has_several_names=len(names) > 1,
        share_of_rows_that_fit=share,
    )


def _has_a_word(header: _Header) -> bool:
    return any(_STARTS_AS_WORD.match(name) for name in header.names)


def _best(headers: Sequence[_Header]) -> _Header | None:
    """The header with the highest score, and of those the one nearest the top."""
    if not headers:
        return None
    return max(headers, key=lambda header: (header.score, -header.line))


# The rows


def _table_under(header: _Header, text: str) -> Table:
    keys = header.keys()
    # With one name the header shows no delimiter, so any in the rows may follow R's row names.
    delimiters = _DELIMITERS if len(keys) == 1 else [header.delimiter]
    for delimiter in delimiters:
        table = Table(keys, _rows_under(header, text, delimiter), delimiter)
        if _has_row_names(table, text):
            return Table(["", *keys], table.rows, delimiter)
    return Table(keys, _rows_under(header, text, header.delimiter), header.delimiter)


def _rows_under(header: _Header, text: str, delimiter: str) -> list[Row]:
    """The rows below the header, without comments and without repeats of the header."""
    rows = [row for row in _split_rows(text, delimiter) if row.line > header.line and not row.is_comment()]
    swallowed_row = re.compile(r"\n\s*[-+]?[0-9][^\n]*" + re.escape(delimiter))
    for row in rows:
        if any(swallowed_row.search(cell) for cell in row.cells):
            raise InputError(f"line {row.line} opens a quote that runs on over later rows; close it.")
    keys = header.keys()
    return [row for row in rows if [name_key(cell) for cell in row.cells] != keys]


def _has_row_names(table: Table, text: str) -> bool:
    """Whether each row starts with a name, quoted or counted from 1, for which the header has no column."""
    rows = [row for row in table.rows if not row.is_blank()]
    if not rows or any(len(row.cells) != len(table.header) + 1 for row in rows):
        return False
    lines = text.split("\n")
    are_quoted = all(lines[row.line - 1].lstrip().startswith('"') for row in rows)
    are_counted = all(row.cells[0].strip() == str(count) for count, row in enumerate(rows, 1))

    if len(table.header) == 1 and not are_quoted and all(_could_be_one_number(row) for row in rows):
        if table.delimiter == " ":
            raise _ambiguous_row_name(rows[0], "a space")
        if table.delimiter == "," and are_counted:
            raise _ambiguous_row_name(rows[0], "a decimal comma")

    last_column_has_values = any(row.cells[-1].strip() for row in rows)
    return (are_quoted or are_counted) and last_column_has_values


def _could_be_one_number(row: Row) -> bool:
    """Whether a row's two cells could be the two parts of a number."""
    return as_number(",".join(row.cells), ",") is not None


def _ambiguous_row_name(row: Row, separator: str) -> InputError:
    return InputError(
        f"line {row.line} could be a row name and a value, or a number with {separator}; "
        "give every column a name, or use plain numbers."
    )
