"""What a user types to name a table: "rain.csv:column", and after it any options, as in ":real=-999"."""

import os
import re
from typing import NamedTuple

from ipmfast.columns.cells import as_number, cleaned
from ipmfast.errors import InputError, quoted

_SUFFIX = re.compile(r"\.(?![eE][0-9]+$)[A-Za-z]\w{0,4}$")  # of a file's name; 1.e5 is a number
_LAST_OPTION = re.compile(r"(?P<rest>.+):\s*(?P<name>real|time|sheet)\s*=(?P<value>[^:]*)")


class Reference(NamedTuple):
    """A table, and how to read it."""

    path: str
    column: str | None = None
    real: tuple[float, ...] = ()  # values that are data, though they look like codes for a missing value
    time: str | None = None  # the column that tells the time, or "none"; by default it is sought
    sheet: str | None = None  # of a workbook


def as_reference(text: str) -> Reference | None:
    """The table that a text names, or None if it may be an expression, which holds no colon and no file's suffix."""
    real = []
    options = {}
    while option := _LAST_OPTION.fullmatch(text):
        text = option["rest"]
        if option["name"] == "real":
            real.append(_real_value(option["value"]))
        else:
            options[option["name"]] = option["value"].strip()
    place = _path_and_column(text)
    if place is None:
        return None
    path, column = place
    return Reference(path, column, tuple(real), options.get("time"), options.get("sheet"))


def _real_value(text: str) -> float:
    value = as_number(cleaned(text), ".")
    if value is None:
        raise InputError(f"real= takes one number, as in :real=-999, not {quoted(text)}.")
    return value


def _path_and_column(text: str) -> tuple[str, str | None] | None:
    """Paths and names may hold colons too, so the cut is after the name of a file that exists, if there is one."""
    colons = [position for position, character in enumerate(text) if character == ":"]
    cuts = [(text[:colon].strip(), text[colon + 1 :]) for colon in colons]
    for path, column in reversed(cuts):
        if is_file(path):
            return path, column
    has_only_a_drive = colons == [1] and text[2:3] in ("\\", "/")  # as in C:\data\rain.csv
    if has_only_a_drive or (is_file(text) if colons else _SUFFIX.search(text)):
        return text, None
    return cuts[-1] if cuts else None


def is_file(path: str) -> bool:
    """Whether there is such a file. A leading ~ is a home folder."""
    return os.path.isfile(os.path.expanduser(path))
