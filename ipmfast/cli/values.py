"""The text of options such as --set, --mesh and --range, read as the values that the Python interface takes."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ipmfast.errors import InputError, located, quoted
from ipmfast.language.functions import ARITHMETIC, evaluate, finish
from ipmfast.language.parser import parse

Constant = float | NDArray[np.float64]

_NAMES_A_STATE = re.compile(r"\s*\w[\w .+-]*=(?!=)")  # "seeds=5", but not the expression "x == 1"
_LIST_OF_NUMBERS = re.compile(r"\s*\[[^\[\]]*\]\s*")  # but not the expression "[1, 2][x]"


def read_pairs(option: str, items: Sequence[str], form: str) -> dict[str, str]:
    """Split each NAME=TEXT that was given for an option. `form` shows the user what is expected."""
    pairs = {}
    for item in items:
        name, _, text = item.partition("=")
        name = name.strip()
        text = text.strip()
        if not name or not text:
            raise InputError(f"{option} takes {form}, not {quoted(item)}.")
        if name in pairs:
            raise InputError(f"{option} gives {name} twice.")
        pairs[name] = text
    return pairs


def read_parameters(items: Sequence[str], option: str = "--set") -> dict[str, Constant]:
    """The values of --set, or of another option like it."""
    pairs = read_pairs(option, items, "NAME=VALUE")
    return {name: _read_constant(f"{option} {name}", text) for name, text in pairs.items()}


def read_ranges(items: Sequence[str]) -> dict[str, Constant]:
    """The ends of each --range, which may be typed as 1,2 or 1:2, with or without brackets."""
    ranges = {}
    for name, text in read_pairs("--range", items, "NAME=LOW,HIGH").items():
        ends = text.strip("[]()").replace(":", ",")
        ranges[name] = _read_constant(f"--range {name}", f"[{ends}]")
    return ranges


def read_mesh(items: Sequence[str], sized_states: Sequence[str]) -> dict[str, str] | str | None:
    """The cells for states and traits by name, or for all sizes; None for the model's own mesh.

    The last count without a name is for those of the `sized_states` that are not named.
    """
    named = read_pairs("--mesh", [item for item in items if "=" in item], "STATE=N or TRAIT=N")
    general = next((item for item in reversed(items) if "=" not in item), None)
    if not named:
        return general
    return named if general is None else dict.fromkeys(sized_states, general) | named


def read_start(items: Sequence[str]) -> dict[str, str] | str | Constant | None:
    """A density for each state or stage, or one start for the whole population, or None for the model's own start."""
    if not items:
        return None
    if len(items) == 1 and _LIST_OF_NUMBERS.fullmatch(items[0]):
        return _read_constant("--start", items[0])
    if len(items) == 1 and (not _NAMES_A_STATE.match(items[0]) or os.path.isfile(items[0].partition(":")[0])):
        return items[0]
    return read_pairs("--start", items, "STATE=DENSITY")


def read_thresholds(items: Sequence[str]) -> list[float | dict[str, float]]:
    """Each --threshold, which is a level of the total, or SERIES=LEVEL."""
    thresholds: list[float | dict[str, float]] = []
    for item in items:
        series, has_series, text = item.rpartition("=")
        try:
            level = float(text)
        except ValueError:
            raise InputError(f"--threshold takes a number, or SERIES=NUMBER, not {quoted(item)}.") from None
        thresholds.append({series.strip(): level} if has_series else level)
    return thresholds


def read_ignored(items: Sequence[str]) -> list[str]:
    """The columns of --ignore, which may be repeated or list several."""
    return [*items, *(name.strip() for item in items for name in item.split(","))]


def _read_constant(option: str, text: str) -> Constant:
    """A number, arithmetic such as 1/3, or a list of numbers."""
    with located(option):
        expression = parse(text, ARITHMETIC)
        if expression.op == "table":
            return expression.value.values
        if expression.names - {"pi"}:
            raise InputError(f"{quoted(text)} is not a number.")
        return float(evaluate(finish(expression, {}), {}))
