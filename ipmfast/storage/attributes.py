"""The attributes of a run file: what each must hold, and reading them."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmfast.storage.damage import SIGNS_OF_DAMAGE, damaged
from ipmfast.storage.layout import CLASS_NAMES, TRAITS, Attributes

if TYPE_CHECKING:
    import h5py

Test = Callable[[Any], bool]


def _is_text(value: object) -> bool:
    return isinstance(value, str)


def _is_name(value: object) -> bool:
    return isinstance(value, str) and value.isidentifier()


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _is_count(value: object) -> bool:
    return type(value) is int and value >= 0


def _is_positive_count(value: object) -> bool:
    return _is_count(value) and value != 0


def _is_seed(value: object) -> bool:
    return isinstance(value, str) and _is_count(_parsed(value))


def _are_texts(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) and item.isprintable() for item in value)


def _are_traits(value: object) -> bool:
    return isinstance(value, list) and all(map(_is_name, value)) and len(set(value)) == len(value)


def _parsed(value: Any) -> object:
    """What a JSON text holds; None if it is no such text."""
    try:
        return json.loads(value)
    except (TypeError, ValueError, RecursionError):
        return None


def _list_of(test: Test, fewest: int = 1) -> Test:
    def holds(value: object) -> bool:
        items = _parsed(value)
        return isinstance(items, list) and len(items) >= fewest and all(test(item) for item in items)

    return holds


def _table_of(test: Test) -> Test:
    def holds(value: object) -> bool:
        table = _parsed(value)
        return isinstance(table, dict) and all(_is_name(name) and test(item) for name, item in table.items())

    return holds


FOR_READING: dict[str, Test] = {
    "format_version": _is_count,
    "ipmfast_version": _is_text,
    "run_id": _is_text,
    "model_name": _is_text,
    "model": _is_text,
    "steps": _is_positive_count,
    "replicates": _is_positive_count,
    "seed": _is_seed,
    "every": _is_positive_count,
    "state_every": _is_count,
    "burn_in": _is_count,
    "thresholds": _list_of(_is_number, fewest=0),
    "engine": _is_text,
    "rule": _is_text,
    "mesh": _table_of(_is_positive_count),
    "forcing": _table_of(_is_text),
    "short_series": _is_text,
    "start": _is_text,
    "route": _is_text,
    "route_error": _is_number,
    "states": _list_of(_is_name),
    "series": _list_of(_is_name),
}
FOR_READING_FROM_FORMAT_2: dict[str, Test] = {
    "recorded": _list_of(_is_name),
    "resample_together": _is_count,
    "forcing_kind": _is_name,
}
# A run has all of one of these sets, or none of it.
FOR_OTHER_THRESHOLDS: dict[str, Test] = {"threshold_series": _list_of(_is_name)}
FOR_DRAWS: dict[str, Test] = {"draws": _is_text, "drawn": _list_of(_is_name), "draw_rows": _is_positive_count}
FOR_TRAITS: dict[str, Test] = {TRAITS: _table_of(_are_traits)}
FOR_NAMED_CLASSES: dict[str, Test] = {CLASS_NAMES: _table_of(_are_texts)}
FOR_RESUMING: dict[str, Test] = {
    "route_details": lambda value: isinstance(_parsed(value), dict),
    "python_functions": _is_count,
}


def read_attributes(file: h5py.File, shown: Path) -> dict[str, Any]:
    """All that can be read, as plain values. Those without which the datasets make no sense must be sound."""
    attributes: dict[str, Any] = {}
    for name in file.attrs:
        with suppress(*SIGNS_OF_DAMAGE):  # if it is needed, it is missed below
            attributes[name] = plain(file.attrs[name])
    needed = FOR_READING if file.attrs["format_version"] == 1 else FOR_READING | FOR_READING_FROM_FORMAT_2
    for optional in (FOR_OTHER_THRESHOLDS, FOR_DRAWS, FOR_TRAITS, FOR_NAMED_CLASSES):
        if any(name in file.attrs for name in optional):
            needed = needed | optional
    fault = first_fault(attributes, needed) or _disagreement(attributes)
    if fault:
        raise damaged(shown, fault)
    return attributes


def _disagreement(attributes: Attributes) -> str | None:
    """Between attributes that are each valid."""
    if attributes["burn_in"] > attributes["steps"]:
        return "its burn-in is longer than its run"
    if attributes["replicates"] % attributes.get("draw_rows", 1):
        return "its replicates do not fit the rows of its draws"
    if "threshold_series" in attributes:
        watched, levels, series = (json.loads(attributes[key]) for key in ("threshold_series", "thresholds", "series"))
        if len(watched) != len(levels) or not set(watched) <= set(series):
            return "its thresholds do not fit its series"
    return None


def first_fault(attributes: Attributes, tests: dict[str, Test]) -> str | None:
    for name, holds in tests.items():
        if name not in attributes:
            return f"its attribute {name} is missing or cannot be read"
        if not holds(attributes[name]):
            return f"its attribute {name} has no valid value"
    return None


def plain(value: object) -> object:
    """A NumPy scalar as Python's own, and a text with a mark in place of any byte that is not UTF-8."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        value = value.encode("utf-8", "surrogateescape")
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    return value
