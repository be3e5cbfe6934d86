"""Cells: a column's name, or numbers written with either a decimal point or a decimal comma."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ipmfast.errors import InputError, quoted

Column = NDArray[Any]  # of floats, or of text as UTF-8 bytes

DECIMAL_MARKS = (".", ",")

_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", ".", "?"}
_DASHES = "-\u2013\u2014"
_FOOTNOTE_MARKS = "*#\u2020\u2021"  # after a number, as for an estimate
_STARTS_OF_FORMULAS = ("=", "+", "-", "@")
_LONGEST_CELL = 40  # characters that are kept, as one long cell would widen its whole column
_MINUS_SIGN = "\u2212"

_STARTS_AS_NUMBER = re.compile(r"\s*[-+.,\u2212='\"]*[0-9]")
_IN_PLAIN_NUMBERS = b"0123456789+-eE\0"  # beside the decimal mark; zeros pad a column's shorter cells

_SPACER = "[ \u00a0\u202f\u2009'\u2019]"  # the spaces and apostrophes that may group thousands
_SPACED_NUMBER = re.compile(rf"[-+]?[0-9]{{1,3}}(?:{_SPACER}[0-9]{{3}})+(?:[.,][0-9]*)?")
_PLAIN_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_THOUSANDS_GROUPED_BY = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:{re.escape(mark)}[0-9]{{3}})+") for mark in DECIMAL_MARKS
}


def name_key(name: str) -> str:
    """The form in which names are compared: without quotes, case or surplus spaces."""
    unquoted = unicodedata.normalize("NFKC", name).strip().strip("\"'")
    return " ".join(unquoted.casefold().split())


def cleaned(cell: str) -> str:
    """The cell without what is put around a number, as in ="12", '12 or 12*, or inside it, as in 1 200."""
    cell = cell.strip().lstrip("='").strip('"').strip()
    cell = cell.replace(_MINUS_SIGN, "-")
    unmarked = cell.rstrip(_FOOTNOTE_MARKS).rstrip()
    if unmarked[-1:].isdigit():
        cell = unmarked
    if _SPACED_NUMBER.fullmatch(cell):
        return re.sub(_SPACER, "", cell)
    return cell


def as_cell(text: str) -> str:
    """A user's text as it is written to a CSV. An apostrophe keeps a spreadsheet from taking it for a formula."""
    return f"'{text}" if text.lstrip().startswith(_STARTS_OF_FORMULAS) else text


def is_missing(cell: str) -> bool:
    """Whether a cleaned cell is empty, or says that there is no value."""
    return cell.lower().strip(_DASHES) in _MISSING


def starts_as_number(cell: str) -> bool:
    """Whether the cell starts as a number or a date does."""
    return bool(_STARTS_AS_NUMBER.match(cell))


def other_mark(mark: str) -> str:
    """The comma for the point, and the point for the comma."""
    return "," if mark == "." else "."


def as_number(cell: str, decimal_mark: str) -> float | None:
    """The cell's value if it has this decimal mark and the other one groups thousands, or None if it has no value."""
    thousands_mark = other_mark(decimal_mark)
    whole, mark, fraction = cell.partition(decimal_mark)
    if thousands_mark in fraction:
        return None
    if thousands_mark in whole:
        if not _THOUSANDS_GROUPED_BY[thousands_mark].fullmatch(whole):
            return None
        whole = whole.replace(thousands_mark, "")
    text = f"{whole}.{fraction}" if mark else whole
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else None


def possible_marks(cell: str) -> list[str]:
    """The decimal marks with which the cell is a number: none, one or both."""
    return [mark for mark in DECIMAL_MARKS if as_number(cell, mark) is not None]


def telling_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cleaned cell that can be read in one way only, if there is such a cell."""
    for cell in cells:
        marks = possible_marks(cell)
        if len(marks) == 1:
            return marks[0]
    return None


def unclear_mark(mark: str, cell: str) -> InputError:
    """The error for a number such as 1.200, where no other cell tells how to read it."""
    return InputError(
        f'the "{mark}" in {quoted(cell)} could mark decimals or thousands; '
        "save the file with decimal points and commas between the columns."
    )


def not_a_number(
    cell: str, decimal_mark: str, place: str, column: str | None = None, advice: str = "fill the gap"
) -> InputError:
    """The error for a cleaned cell that has no finite value. The `advice` is for one that is missing."""
    if is_missing(cell.strip("<>")):  # pandas shows a missing value as <NA>
        for_column = "" if column is None else f" for {quoted(column)}"
        shown = f" ({cell})" if cell else ""
        return InputError(f"{place} has no value{for_column}{shown}; {advice}.")
    in_column = "" if column is None else f" in column {quoted(column)}"
    message = f"{place}: {quoted(cell)}{in_column} is not a finite number"
    if as_number(cell, other_mark(decimal_mark)) is not None:
        message += "; the table mixes decimal points and commas"
    return InputError(f"{message}.")


def as_column(cells: Sequence[str]) -> Column:
    """The cells, cleaned, as a column of text."""
    return np.array([_shortened(cleaned(cell)).encode(errors="replace") for cell in cells], dtype=bytes)


def _shortened(cell: str) -> str:
    if len(cell) <= _LONGEST_CELL:
        return cell
    return repr(float(cell)) if _PLAIN_NUMBER.fullmatch(cell) else cell[:_LONGEST_CELL] + "..."


def is_numeric(column: Column) -> bool:
    """Whether the column holds floats, and not text."""
    return column.dtype.kind == "f"


def characters_of(column: Column) -> NDArray[np.uint8]:
    """The bytes of a column of text, as [row, place]. Zeros pad the shorter cells."""
    return np.ascontiguousarray(column).view(np.uint8).reshape(len(column), -1)


def as_text(cell: bytes | float) -> str:
    """A cell of a column of either kind, cleaned."""
    return cleaned(cell.decode(errors="replace")) if isinstance(cell, bytes) else f"{cell:.12g}"


def plain_numbers(column: Column, marks: str = ".,") -> NDArray[np.float64] | None:
    """The column's values, if each cell is no more than digits with a sign, one of the decimal `marks` or a power."""
    if is_numeric(column):
        return column
    try:
        float(column[0].replace(b",", b"."))  # which spares a long column of dates the rest
        characters = column.tobytes()
        if characters.translate(None, _IN_PLAIN_NUMBERS + marks.encode()):
            return None
        with np.errstate(over="ignore"):
            return np.frombuffer(characters.replace(b",", b"."), column.dtype).astype(float)
    except ValueError:
        return None
