"""The classes of a state: their names, and a value for each, such as a start or the weights of an observable."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.language.graph import Expr, Table, X, add_up, node
from ipmfast.support.validation import LONGEST_NAME, MOST_PARTS, as_finite


def as_stage_names(given: Sequence[object]) -> tuple[str, ...]:
    """Any text will do as a name, since none stands in an expression."""
    if not 1 <= len(given) <= MOST_PARTS:
        raise InputError(f"from 1 to {MOST_PARTS:,} stages may have names, not {len(given):,}.")
    for stage in given:
        if not (isinstance(stage, str) and stage.strip() and stage.isprintable() and len(stage) <= LONGEST_NAME):
            raise InputError(
                f"a stage's name must be one line of text, of up to {LONGEST_NAME} characters, not {quoted(stage)}."
            )
    names = tuple(map(str, given))
    commonest, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} stages have the name {quoted(commonest)}; give each its own.")
    return names


def from_list(values: object, count: int) -> Expr:
    """The function of x that has one of these numbers in each of `count` stages."""
    numbers: np.ndarray = as_finite("the list", values, [1])
    if len(numbers) != count:
        raise InputError(f"there are {count:,} stages, and {len(numbers):,} values were given.")
    return node("index", node("table", value=Table(numbers)), X)


def from_table(values: Mapping[object, object], names: Sequence[str], read: Callable[[object], Expr]) -> Expr:
    """The function of x that has these values in the stages that are named, and is 0 in the others."""
    if not names:
        raise InputError("the stages have no names; name them, or give a list with a number for each.")
    places: dict[object, int] = {stage: place for place, stage in enumerate(names)}
    terms = []
    for stage, value in values.items():
        if stage not in places:
            raise unknown("stage", stage, names)
        with located(f"stage {quoted(stage)}"):
            terms.append(node("==", X, places[stage]) * read(value))
    return add_up(terms)


def by_label(values: object) -> dict[str, object]:
    """A pandas Series whose labels are text, as a table. For anything else it is empty."""
    table = values.to_dict() if hasattr(values, "to_dict") and getattr(values, "ndim", 0) == 1 else {}
    is_series = hasattr(values, "iloc") and all(isinstance(label, str) for label in table)
    return table if is_series else {}
