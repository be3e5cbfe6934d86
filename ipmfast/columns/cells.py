"""One cell: a column's name, or a number written with either a decimal point or a decimal comma."""

import re
import unicodedata

DECIMAL_MARKS = (".", ",")

_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", "-", ".", "?", "--"}
_MINUS_SIGN = "\u2212"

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
    """The cell without what a spreadsheet puts around a number, as in ="12" or '12, or inside it, as in 1 200."""
    cell = cell.strip().lstrip("='").strip('"').strip()
    cell = cell.replace(_MINUS_SIGN, "-")
    if _SPACED_NUMBER.fullmatch(cell):
        return re.sub(_SPACER, "", cell)
    return cell


def is_missing(cell: str) -> bool:
    """Whether a cleaned cell is empty, or says that there is no value."""
    return cell.lower() in _MISSING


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
