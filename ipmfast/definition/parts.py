"""A model's parts: the plain data of a model file, or the arguments of `Model`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ipmfast.errors import InputError

Parts = dict[str, Any]  # unchecked: tables, lists, numbers, text and Python functions

DEEPEST_NESTING = 8  # more than any model needs; it also stops a table that holds itself


def copied(value: object, depth: int = 0) -> Any:
    """A copy in plain lists and dictionaries, which shares only functions with the original."""
    if depth > DEEPEST_NESTING:
        raise InputError(f"the model's tables and lists nest more than {DEEPEST_NESTING} levels deep.")
    if isinstance(value, Mapping):
        return {key: copied(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [copied(item, depth + 1) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value
