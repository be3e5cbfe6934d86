"""One cell: a column's name, or a number in either notation."""

import re
import unicodedata

MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", "-", ".", "?", "--"}

_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
_SPACED = re.compile(rf"[-+]?[0-9]{{1,3}}(?:{_SPACES}[0-9]{{3}})+(?:[.,][0-9]*)?")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:{re.escape(mark)}[0-9]{{3}})+") for mark in ".,"}


def key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).strip().strip("\"'").casefold().split())


def cleaned(cell: str) -> str:
    cell = cell.strip().lstrip("='").strip('"').strip().replace("\u2212", "-")
    return re.sub(_SPACES, "", cell) if _SPACED.fullmatch(cell) else cell


def as_number(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark and the other one groups thousands."""
    other = "," if mark == "." else "."
    whole, found, fraction = cell.partition(mark)
    if other in whole and _GROUPED[other].fullmatch(whole) and other not in fraction:
        whole = whole.replace(other, "")
    text = whole + "." * bool(found) + fraction
    return float(text) if other not in whole + fraction and _PLAIN.fullmatch(text) else None
