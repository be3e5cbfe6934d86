"""Results as plain data for strict JSON, which has neither NaN nor infinity."""

import math
from collections.abc import Mapping


def strict_table(table: Mapping[str, object]) -> dict[str, object]:
    """What is None or NaN is left out, and infinity is the text "inf"."""
    return {key: _strict_value(value) for key, value in table.items() if not _is_missing(value)}


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _strict_value(value: object) -> object:
    if isinstance(value, dict):
        return strict_table(value)
    if isinstance(value, tuple | list):
        return [_strict_value(item) for item in value]
    if value in (math.inf, -math.inf):
        return str(value)
    return value
