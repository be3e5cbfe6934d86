"""Checks of what a user passes. Each returns the value in the form that the code works with, or raises InputError."""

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
MOST_PARTS = 20_000  # entries in one table


def as_count(what: str, value: object, least: int = 1, most: int = 10**15) -> int:
    """A whole number, which may be written 1e7."""
    number: object = value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value
    if isinstance(value, str):
        try:
            number = int(value) if value.strip().isdecimal() else float(value)
        except ValueError:
            number = None
    if isinstance(number, numbers.Real) and not isinstance(number, bool) and number == number:
        whole: Any = math.floor(number) if abs(number) != math.inf else None
        if whole == number and whole is not None and least <= whole <= most:
            return whole
    raise InputError(f"{what} must be a whole number from {least:,} to {most:.0e}, not {quoted(value)}.")


def as_path(value: Any) -> Path:
    """Also from an open run. A leading ~ is a home folder where there is one."""
    value = getattr(value, "path", value)
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fspath(value):
        raise InputError(f"a file's name is needed, not {quoted(value)}.")
    return Path(os.path.expanduser(value))


def as_table(
    what: str, value: object, keys: Collection[str] | None = None, needed: Collection[str] = ()
) -> dict[str, Any]:
    """A table whose keys are among `keys`, or are names if none are given."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a table of names and values, not {quoted(value)}.")
    if len(value) > MOST_PARTS:
        raise InputError(f"{what} has {len(value):,} entries; the limit is {MOST_PARTS:,}.")
    for key in value:
        if keys is not None and key not in keys:
            raise unknown(f"entry in {what}:", key, keys)
        if not (isinstance(key, str) and NAME.fullmatch(key) and len(key) <= 200):
            raise InputError(f"{quoted(key)} in {what} is not a name; use letters, digits and _, with a letter first.")
    for key in needed:
        if key not in value:
            raise InputError(f'{what} needs "{key}".')
    return dict(value)


def as_option(what: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown(what, value, choices)
    return value


def as_finite(what: str, value: Any, dimensions: Collection[int] = (0, 1, 2)) -> Any:
    """A finite number as a float, or a list of them as an array."""
    if np.ma.is_masked(value):
        raise InputError(
            f"{what} has a masked value at {np.argwhere(np.ma.getmaskarray(value))[0].tolist()}; fill the gap."
        )
    if isinstance(value, Mapping):
        raise InputError(f"{what} is a table. A name cannot hold a dot; write an underscore.")
    try:
        array = np.asarray(value)
        numeric = array.dtype.kind in "biuf" and array.ndim in dimensions and array.size > 0
    except (ValueError, OverflowError):
        numeric = False
    if not numeric:
        wanted = " or ".join(
            ("a number", "a list of numbers", "a list of equal lists of numbers")[n] for n in dimensions
        )
        raise InputError(f"{what} must be {wanted}, not {quoted(value)}.")
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, and holds {array[~np.isfinite(array)].flat[0]}.")
    return array.astype(float) if array.ndim else float(array)
