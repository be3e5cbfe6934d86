"""Finding the table in a text file: its delimiter, its header and its rows."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ipmfast.columns.cells import as_number, is_missing, name_key, possible_marks, starts_as_number
from ipmfast.columns.clock import names_the_time
from ipmfast.columns.dates import YEAR_PATTERN, month_number
from ipmfast.columns.reference import Reference
from ipmfast.columns.rows import Row, Table, has_remark, lines_of, split_rows
from ipmfast.columns.workbook import is_workbook, sheets_as_text
from ipmfast.errors import InputError, quoted, unknown
from ipmfast.support.text_files import CODE_PAGES, read_text, recoded

_LARGEST_FILE = 500_000_000  # bytes; a file's text is held whole in memory
_MOST_LINES = 10_000_000  # and so are the columns that are read
_HEADER_WITHIN = 100  # rows of the top, not counting blank ones
_LINES_SEARCHED = 2 * _HEADER_WITHIN  # which leaves room for blank lines, and for rows under the header
_ROWS_COMPARED = 20  # with a line that might be their header
_LEAST_FIT_WITH_SPACES = 0.5  # any sentence splits at its spaces, so most rows must bear such a header out
DELIMITERS = (";", "\t", ",", "|", " ")

_MOST_ROWS_OF_UNITS = 3

_STARTS_AS_WORD = re.compile(r"\s*[^\W\d]")
_UNIT = re.compile(
    r"[(\[].*[)\]]|(°|deg).*|%|(mm|cm|km|m|in|inch|inches|c|f|k|g|kg|w|hpa|mb|days|hours|percent|utc)([/ ].+)?",
    re.IGNORECASE,
)
_RULE = re.compile(r"[-=_]{3,}")
_YEAR_OR_DATE = re.compile(rf"{YEAR_PATTERN}(-[0-9-]+)?")


class NoSuchColumn(InputError):
    """No header names a column that is wanted."""

    names: Sequence[str] = ()  # those of the likeliest header


class _Score(NamedTuple):
    """How much a line looks like the header. Scores compare field by field, so the first field counts most."""

    delimiter_is_sure: bool  # it is not a space, or else every row fits
    numbers_follow: bool  # a title may repeat the column's name, but no numbers stand right under a title
    has_several_names: bool
    share_of_rows_that_fit: float
    has_no_units: bool  # what looks like units under a title is the header itself
    names_a_time: bool


class _Header(NamedTuple):
    """A line that might be the header, when split at one delimiter."""

    line: int
    delimiter: str
    names: list[str]
    score: _Score

    def keys(self) -> list[str]:
        return [name_key(name) for name in self.names]


def find_table(reference: Reference, wanted: Sequence[str]) -> Table:
    """The table whose header names at least one of the `wanted` columns."""
    texts = _sheets(reference) if is_workbook(reference.path) else _decodings(reference.path)
    tables = {}
    names: list[str] = []  # to suggest, if no header has what is wanted
    is_empty = True
    for sheet, text in texts:
        if text.count("\n") > _MOST_LINES + _LINES_SEARCHED:
            raise InputError(f"has more than the limit of {_MOST_LINES:,} rows.")
        is_empty = is_empty and (not text or text.isspace())
        header, likeliest = _find_header(text, wanted, [","] if sheet else DELIMITERS)
        if header:
            tables[sheet] = _table_under(header, text)
            if not sheet:  # the other texts are the same file in other code pages
                break
        if likeliest and (sheet or not names):
            names += [name.strip() for name in likeliest.names if name.strip()]

    if len(tables) == 1:
        return tables.popitem()[1]
    if tables:
        raise InputError(
            f"the sheets {', '.join(map(quoted, tables))} each have such a column; "
            f"choose one by adding :sheet={next(iter(tables))} at the end."
        )
    if is_empty:
        raise InputError("is empty.")
    error = NoSuchColumn(f"has no header that names the column {quoted(wanted[0])}.")
    if names:
        error = NoSuchColumn(*unknown("column", wanted[0], names).args)
        error.names = names
    raise error


def _sheets(reference: Reference) -> Iterator[tuple[str, str]]:
    """The name and text of the sheet that is asked for, or else of each."""
    texts = sheets_as_text(reference.path)
    chosen = [name for name in texts if reference.sheet is None or name_key(name) == name_key(reference.sheet)]
    if not chosen:
        raise unknown("sheet", reference.sheet, texts)
    for name in chosen:
        yield name, texts[name]


def _decodings(path: str) -> Iterator[tuple[str, str]]:
    """The text, as a sheet with no name. If its code page is unknown, the text as each code page would have it."""
    text, unknown_code_page = read_text(path, _LARGEST_FILE)
    if not unknown_code_page:
        yield "", text
        return
    for code_page in CODE_PAGES:
        yield "", recoded(text, code_page)


# The header


def _find_header(text: str, wanted: Sequence[str], delimiters: Sequence[str]) -> tuple[_Header | None, _Header | None]:
    """The best header that names a column that is wanted, and the best of all."""
    wanted_keys = {name_key(name) for name in wanted}
    headers = _possible_headers(text, delimiters)
    likeliest = _best([header for header in headers if _has_a_word(header)])
    if any(possible_marks(key) for key in wanted_keys):  # a name that is a number may also be a value
        headers = [likeliest] if likeliest else []
    naming = [header for header in headers if not wanted_keys.isdisjoint(header.keys())]
    best = _best(naming)
    if best:
        _refuse_rival(best, naming, wanted_keys)
    return best, likeliest


def _refuse_rival(best: _Header, headers: Sequence[_Header], wanted_keys: set[str]) -> None:
    """Refuse a line that is as likely to be the header, and has a column that is wanted in another place."""
    for rival in headers:
        shared = wanted_keys & set(best.keys()) & set(rival.keys())
        disagrees = any(best.keys().index(key) != rival.keys().index(key) for key in shared)
        if rival.score == best.score and rival.line != best.line and disagrees:
            raise InputError(f"line {best.line} and line {rival.line} could each be the header; delete the other.")


def _top_lines(text: str) -> list[str]:
    return list(itertools.islice(lines_of(text), _LINES_SEARCHED))


def _possible_headers(text: str, delimiters: Sequence[str]) -> list[_Header]:
    """Each line near the top that might be the header, with each delimiter."""
    top_lines = _top_lines(text)
    headers = []
    for delimiter in delimiters:
        rows = [row for row in split_rows(top_lines, delimiter) if not row.is_blank()]
        uncommented = [row for row in rows if not row.is_comment(has_labels=True)]
        for row in rows[:_HEADER_WITHIN]:
            below = [other for other in uncommented if other.line > row.line][:_ROWS_COMPARED]
            names = _header_names(row, delimiter)
            score = _score(names, below, delimiter)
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
    rows_of_units = _rows_of_units(below)
    below = below[rows_of_units:]
    fitting_widths = (len(names), len(names) + 1)  # R gives its row names no name
    fitting = sum(
        len(row.cells) in fitting_widths or (delimiter == " " and has_remark(row.cells, len(names))) for row in below
    )
    share = fitting / max(1, len(below))
    next_cells = below[0].cells if below else []
    return _Score(
        delimiter_is_sure=(delimiter != " " or share == 1),
        numbers_follow=any(map(starts_as_number, next_cells)),
        has_several_names=len(names) > 1,
        share_of_rows_that_fit=share,
        has_no_units=(rows_of_units == 0),
        names_a_time=any(names_the_time(name_key(name)) for name in names),
    )


def _has_a_word(header: _Header) -> bool:
    return any(_STARTS_AS_WORD.match(name) for name in header.names)


def _best(headers: Sequence[_Header]) -> _Header | None:
    """The header with the highest score, and of those the one nearest the top."""
    if not headers:
        return None
    return max(headers, key=lambda header: (header.score, -header.line))


# The rows


def _rows_of_units(rows: Sequence[Row]) -> int:
    """How many of the rows under a header give units, or rule it off.

    They hold no number. Nor does a first value such as "trace", or the header under a title; so all their words are
    known units or, over several columns of numbers, one word is or one of those columns has none.
    """
    wordy = list(itertools.takewhile(lambda row: not any(map(starts_as_number, row.cells)), rows))
    if not wordy or len(wordy) > _MOST_ROWS_OF_UNITS or len(wordy) == len(rows):
        return 0
    numeric = [column for column, cell in enumerate(rows[len(wordy)].cells) if starts_as_number(cell)]
    for count, row in enumerate(wordy):
        cells = [cell.strip() for cell in row.cells if cell.strip()]
        words = [cell for cell in cells if not is_missing(cell) and not cell.startswith("#")]
        known = [word for word in words if _UNIT.fullmatch(word)]
        skips_a_column = any(not row.cells[column].strip() for column in numeric if column < len(row.cells))
        are_units = bool(words) and (known == words or (len(numeric) > 1 and (bool(known) or skips_a_column)))
        is_rule = len(numeric) > 1 and all(map(_RULE.fullmatch, cells))
        if not (are_units or is_rule):
            return count
    return len(wordy)


def _table_under(header: _Header, text: str) -> Table:
    keys = header.keys()
    rows_from_header = split_rows(_top_lines(text)[header.line - 1 :], header.delimiter, header.line)
    below = list(rows_from_header)[1:]
    first_line = below[0].line if below else header.line + 1  # a name may run over several lines
    filled = [row for row in below if not row.is_blank() and not row.is_comment(has_labels=True)]
    rows_of_units = _rows_of_units(filled)
    if rows_of_units:
        first_line = filled[rows_of_units - 1].line + 1
    has_labels = _has_labels(filled[rows_of_units:])
    table = Table(text, header.delimiter, keys, header.names, first_line, has_labels)

    # With one name the header shows no delimiter, so any in the rows may follow R's row names.
    for delimiter in DELIMITERS if len(keys) == 1 else [header.delimiter]:
        if _has_row_names(table._replace(delimiter=delimiter), header.line):
            return table._replace(delimiter=delimiter, header=["", *keys])
    return table


def _has_labels(rows: Sequence[Row]) -> bool:
    """Whether a # starts labels and not comments: in every row, or as #1 among words."""
    firsts = [row.cells[0] for row in rows]
    if all(cell.startswith("#") for cell in firsts):
        return True
    return not any(map(starts_as_number, firsts)) and any(re.fullmatch("#[0-9]+", cell) for cell in firsts)


def _has_row_names(table: Table, header_line: int) -> bool:
    """Whether each row starts with a name for which the header has no column: quoted, counted from 1, or a year."""
    rows = table.top_rows()
    if not rows or any(len(row.cells) != len(table.header) + 1 for row in rows):
        return False
    lines = list(itertools.islice(lines_of(table.text), rows[-1].line))
    are_quoted = all(lines[row.line - 1].lstrip().startswith('"') for row in rows)
    are_counted = all(row.cells[0].strip() == str(count) for count, row in enumerate(rows, 1))
    leaves_room = lines[header_line - 1].startswith(" ") and not names_the_time(table.header[0])
    starts_with_month = len(table.header) > 1 and all(map(month_number, table.header[:2]))
    are_years = (leaves_room or starts_with_month) and all(_YEAR_OR_DATE.fullmatch(row.cells[0]) for row in rows)

    if len(table.header) == 1 and not are_quoted and all(_could_be_one_number(row) for row in rows):
        if table.delimiter == " ":
            raise _ambiguous_row_name(rows[0], "a space")
        if table.delimiter == "," and (are_counted or are_years):
            raise _ambiguous_row_name(rows[0], "a decimal comma")

    last_column_has_values = any(row.cells[-1].strip() for row in rows)
    return (are_quoted or are_counted or are_years) and last_column_has_values


def _could_be_one_number(row: Row) -> bool:
    """Whether a row's two cells could be the two parts of a number."""
    return as_number(",".join(row.cells), ",") is not None


def _ambiguous_row_name(row: Row, separator: str) -> InputError:
    return InputError(
        f"line {row.line} could be a row name and a value, or a number with {separator}; "
        "give every column a name, or use plain numbers."
    )
