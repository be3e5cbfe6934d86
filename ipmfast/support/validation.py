"""Checks of what a user passes. Each returns the value in the form that the code works with, or raises InputError.

The argument `what` is the name by which the message calls the value.
"""

import math
import numbers
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ipmfast.errors import InputError, quoted, unknown

NAME = re.compile(r"[^\W\d]\w*")  # of a parameter, a state or a rate
LONGEST_NAME = 200
MOST_PARTS = 20_000  # entries in one table

_NUMERIC_KINDS = "biuf"  # NumPy's codes for booleans, signed and unsigned integers, and floats
_SHAPE_IN_WORDS = {
    0: "a number",
    1: "a list of numbers",
    2: "a list of equal lists of numbers",
    3: "a list of equal matrices",
}


def as_count(what: str, value: object, least: int = 1, most: int = 10**15) -> int:
    """A whole number, which may be written 1e7, or as text."""
    whole = _whole_number(value)
    if whole is None or not least <= whole <= most:
        raise InputError(f"{what} must be a whole number from {least:,} to {most:.0e}, not {quoted(value)}.")
    return whole


def _whole_number(value: object) -> int | None:
    """The integer that a value stands for, if there is one."""
    number = value
    if isinstance(value, str):
        try:
            number = int(value) if value.strip().isdecimal() else float(value)  # a float would round a long seed
        except ValueError:
            return None
    elif getattr(value, "shape", None) == () and hasattr(value, "item"):  # one number, held by NumPy or the like
        number = value.item()
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        return None
    try:
        whole = int(math.floor(number))
    except (ValueError, OverflowError):  # NaN or infinity
        return None
    return whole if whole == number else None


def as_path(value: object) -> Path:
    """The path of a file, or of an open run. A leading ~ is a home folder where there is one."""
    path = getattr(value, "path", value)
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"a file's name is needed, not {quoted(path)}.")
    return Path(os.path.expanduser(path))


def as_table(
    what: str, value: object, keys: Collection[str] | None = None, needed: Collection[str] = ()
) -> dict[str, Any]:
    """A table whose keys are names. They must be among any `keys` given, and include all that are `needed`."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a table of names and values, not {quoted(value)}.")
    if len(value) > MOST_PARTS:
        raise InputError(f"{what} has {len(value):,} entries; the limit is {MOST_PARTS:,}.")
    for key in value:
        if keys is not None and key not in keys:
            raise unknown(f"entry in {what}:", key, keys)
        if not (isinstance(key, str) and NAME.fullmatch(key) and len(key) <= LONGEST_NAME):
            raise InputError(f"{quoted(key)} in {what} is not a name; use letters, digits and _, with a letter first.")
    for key in needed:
        if key not in value:
            raise InputError(f'{what} needs "{key}".')
    return dict(value)


def as_option(what: str, value: object, choices: Collection[str]) -> str:
    """One of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise unknown(what, value, choices)
    return value


def as_finite(what: str, value: Any, dimensions: Collection[int] = (0, 1, 2)) -> Any:
    """A finite number as a float, or a list of them as an array of floats.

    `dimensions` says what is allowed: 0 for a number, 1 for a list, 2 for a list of lists, and 3 for a list of those.
    """
    if np.ma.is_masked(value):
        first_gap = np.argwhere(np.ma.getmaskarray(value))[0].tolist()
        raise InputError(f"{what} has a masked value at {first_gap}; fill the gap.")
    if isinstance(value, Mapping):  # TOML reads a.b = 1 as a table
        raise InputError(f"{what} is a table, not a number or a list. A name cannot hold a dot; write an underscore.")
    array = _numeric_array(value)
    if array is None or array.ndim not in dimensions or array.size == 0:
        wanted = " or ".join(_SHAPE_IN_WORDS[count] for count in dimensions)
        raise InputError(f"{what} must be {wanted}, not {quoted(value)}.")
    finite = np.isfinite(array)
    if not finite.all():
        raise InputError(f"{what} must be finite, and holds {array[~finite].flat[0]}.")
    return array.astype(float) if array.ndim else float(array)


def _numeric_array(value: object) -> np.ndarray | None:
    try:
        array = np.asarray(value)
    except (ValueError, OverflowError):
        return None
    return array if array.dtype.kind in _NUMERIC_KINDS else None
