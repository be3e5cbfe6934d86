"""Finding the table in a text file: its delimiter, its header and its rows."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ipmfast.columns.cells import as_number, key
from ipmfast.errors import InputError, quoted, unknown
from ipmfast.support.text_files import CODE_PAGES, read_text, recoded

LARGEST_FILE = 500_000_000
HEADER_WITHIN = 100  # lines
_DELIMITERS = (";", "\t", ",", "|", " ")

Row = tuple[int, list[str]]  # with its line number


class Table(NamedTuple):
    header: list[str]  # as keys
    rows: list[Row]  # without comments; an empty line has no cells
    delimiter: str


def is_blank(cells: list[str]) -> bool:
    return not any(cell.strip() for cell in cells)


def _is_comment(cells: list[str]) -> bool:
    """Not a spreadsheet's error such as #N/A, nor a label such as #1."""
    return bool(cells and re.match(r"#(\s|#|$)", cells[0]))


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be read: {error}.") from None


def _headers(top: str, delimiter: str) -> Iterator[tuple[tuple[object, ...], int, list[str]]]:
    """Each line that might be the header, after a score of how well the lines below it fit."""
    rows = [row for row in _rows(top, delimiter) if not is_blank(row[1])]
    for i, (line, cells) in enumerate(rows[:HEADER_WITHIN]):
        below = [row for _, row in rows[i + 1 :] if not _is_comment(row)][:20]
        names = [cell.lstrip("#") if j == 0 else cell for j, cell in enumerate(cells)]
        names = names[1:] if cells[0] == "#" and delimiter == " " else names
        # A title may repeat the column's name, but no numbers stand right under a title.
        numeric = any(re.match(r"[-+.,\u2212='\"]*[0-9]", cell.strip()) for row in below[:1] for cell in row)
        fits = sum(len(row) in (len(names), len(names) + 1) for row in below) / max(1, len(below))
        if delimiter != " " or fits > 0.5:
            yield (delimiter != " " or fits == 1, numeric, len(names) > 1, fits), line, names


def find_table(path: str, wanted: Sequence[str]) -> Table:
    """The table whose header names at least one of the `wanted` columns."""
    raw, legacy = read_text(path, LARGEST_FILE)
    keys, best = set(map(key, wanted)), list[str]()
    numeric = any(as_number(name, mark) is not None for name in keys for mark in ".,")
    for code_page in CODE_PAGES if legacy else ("",):
        text = recoded(raw, code_page) if legacy else raw
        top = "\n".join(text.split("\n", 2 * HEADER_WITHIN)[: 2 * HEADER_WITHIN])
        lines = [(score, -line, mark, names) for mark in _DELIMITERS for score, line, names in _headers(top, mark)]
        worded = [candidate for candidate in lines if any(re.match(r"\s*[^\W\d]", name) for name in candidate[3])]
        first = [max(worded, key=lambda candidate: candidate[:2])] if worded else []
        # A name that is a number may also be a value, so it is sought only in the likeliest header.
        if found := [candidate for candidate in (first if numeric else lines) if keys & set(map(key, candidate[3]))]:
            _, line, delimiter, names = max(found, key=lambda candidate: candidate[:2])
            return _below(text, delimiter, -line, [*map(key, names)])
        best = best or (first[0][3] if first else [])
    if best:
        raise unknown("column", wanted[0], filter(None, map(str.strip, best)))
    raise InputError(f"has no header that names the column {quoted(wanted[0])}." if raw.strip() else "is empty.")


def _below(text: str, delimiter: str, line: int, header: list[str]) -> Table:
    lines = text.split("\n")

    def split(delimiter: str) -> list[Row]:
        rows = [row for row in _rows(text, delimiter) if row[0] > line and not _is_comment(row[1])]
        for number, cells in rows:
            if any(re.search(r"\n\s*[-+]?[0-9][^\n]*" + re.escape(delimiter), cell) for cell in cells):
                raise InputError(f"line {number} opens a quote that runs on over later rows; close it.")
        return [row for row in rows if [*map(key, row[1])] != header]

    # With one name the header shows no delimiter, so any in the rows may follow R's row names.
    for mark in _DELIMITERS if len(header) == 1 else (delimiter,):
        rows = split(mark)
        filled = [row for row in rows if not is_blank(row[1])]
        if not filled or any(len(cells) != len(header) + 1 for _, cells in filled):
            continue
        quoted_names = all(lines[number - 1].lstrip().startswith('"') for number, _ in filled)
        counted = [cells[0].strip() for _, cells in filled] == [str(i + 1) for i in range(len(filled))]
        whole = len(header) == 1 and all(as_number(f"{cells[0]},{cells[1]}", ",") is not None for _, cells in filled)
        if whole and not quoted_names and (mark == " " or (mark == "," and counted)):
            raise InputError(
                f"line {filled[0][0]} could be a row name and a value, or a number with "
                f"{'a decimal comma' if mark == ',' else 'a space'}; give every column a name, or use plain numbers."
            )
        if (quoted_names or counted) and any(cells[-1].strip() for _, cells in filled):
            return Table(["", *header], rows, mark)
    return Table(header, split(delimiter), delimiter)
