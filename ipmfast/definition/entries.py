"""Single entries of the parameters that are lists, named as the reports name them: "A[2, 1]"."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ipmfast.errors import InputError, quoted
from ipmfast.support.validation import NAME, as_finite

_ENTRY = re.compile(rf"({NAME.pattern})\[( *[0-9]{{1,9}} *(?:, *[0-9]{{1,9}} *)*)\]")

HOW_TO_VARY_A_LIST = (
    "To vary a list, give the model one for each draw, as in effects[draw], and vary the parameter that picks one; "
    "for a list of matrices, that is year."
)


def list_of_entry(label: object, parameters: Mapping[str, Any]) -> str | None:
    """The list that a label such as "A[2, 1]" points into, if it does."""
    match = _ENTRY.fullmatch(label) if isinstance(label, str) else None
    return match[1] if match and np.ndim(parameters.get(match[1], 0)) else None


def as_whole_parameters(changes: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The same changes, with those of entries written into copies of their lists."""
    whole = {label: value for label, value in changes.items() if not list_of_entry(label, parameters)}
    for label, value in changes.items():
        name = list_of_entry(label, parameters)
        if name is None:
            continue
        entries = as_finite(f'parameter "{name}"', whole.get(name, parameters[name]), [1, 2, 3])
        index = tuple(int(place) for place in label[len(name) + 1 : -1].split(","))
        if len(index) != entries.ndim or (np.array(index) >= entries.shape).any():
            last = [length - 1 for length in entries.shape]
            raise InputError(
                f"there is no entry {quoted(label)}; they run from {name}{[0] * len(last)} to {name}{last}."
            )
        entries[index] = as_finite(quoted(label), value, [0])
        whole[name] = entries
    return whole
