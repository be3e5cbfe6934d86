"""The classes of a state or a trait: their names, and a value for each, such as a start or a rate."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ipmfast.definition.structure import Dimension
from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.language.graph import Expr, Table, X, add_up, node
from ipmfast.language.points import SIZE, coordinate
from ipmfast.support.validation import LONGEST_NAME, MOST_PARTS, as_finite


def as_stage_names(given: Sequence[object]) -> tuple[str, ...]:
    """Any text will do as a name, since none stands in an expression."""
    if not 1 <= len(given) <= MOST_PARTS:
        raise InputError(f"from 1 to {MOST_PARTS:,} stages may have names, not {len(given):,}.")
    for stage in given:
        if isinstance(stage, int):
            raise InputError(f"give the count of classes, as in classes = {len(given)}, or their names in quotes.")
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


def from_table(
    values: Mapping[object, object], classes: Expr, names: Sequence[str], read: Callable[[object], Expr]
) -> Expr:
    """The function that has these values in the classes that are named, and is 0 in the others.

    `classes` gives the number of an individual's class: it is x, x_next or a trait.
    """
    if not names:
        raise InputError("the stages have no names; name them, or give a list with a number for each.")
    noun = "stage" if classes.op == "name" else "class"
    places: dict[object, int] = {stage: place for place, stage in enumerate(names)}
    terms = []
    for stage, value in values.items():
        if stage not in places:
            raise unknown(noun, stage, names)
        with located(f"{noun} {quoted(stage)}"):
            terms.append(node("==", classes, places[stage]) * read(value))
    return add_up(terms)


def by_class(value: object, dimensions: Mapping[str, Dimension], read: Callable[[object], Expr]) -> Expr:
    """A function of x from a list by stage, a table by the names of stages or of a trait's classes, or else by `read`.

    A table's values may be lists or tables by the other `dimensions`.
    """
    with_classes = {key: each for key, each in dimensions.items() if each.kind == "classes"}
    if isinstance(value, list) and SIZE in with_classes:
        return from_list(value, with_classes[SIZE].cells)
    if isinstance(value, list) and with_classes:
        trait = next(iter(with_classes))
        raise InputError(
            f'for a value in each class of {trait}, index a list, as in "[0.8, 0.7][{trait}]"; or name the classes, '
            "and give a table by those names."
        )
    named = {key: each.stage_names for key, each in with_classes.items() if each.stage_names}
    if not (isinstance(value, Mapping) and (named or SIZE in with_classes)):
        return read(value)
    key = _dimension_of_table(value, named) if named.keys() - {SIZE} else SIZE
    others = {other: each for other, each in dimensions.items() if other != key}
    classes = X if key == SIZE else coordinate("x", key)
    return from_table(value, classes, named.get(key, ()), lambda inner: by_class(inner, others, read))


def _dimension_of_table(table: Mapping[object, object], named: Mapping[str, Sequence[str]]) -> str:
    """The key of the one dimension whose classes have all of the table's names."""
    every_name = [name for names in named.values() for name in names]
    strangers = table.keys() - every_name
    if strangers:
        raise unknown("class", min(strangers, key=str), every_name)
    fitting = [key for key, names in named.items() if table.keys() <= set(names)]
    if not fitting:
        first, second = (names[0] for names in list(named.values())[:2])
        raise InputError(
            f"a table is by the stages or by one trait; put one inside another, as in "
            f"{{ {quoted(first)} = {{ {quoted(second)} = 1 }} }}."
        )
    if len(fitting) > 1 and table:
        raise InputError(
            f"{quoted(next(iter(table)))} is a class of both {fitting[0]} and {fitting[1]}; rename one, or write an "
            "expression."
        )
    return fitting[0]


def by_label(values: object) -> dict[str, object]:
    """A pandas Series whose labels are text, as a table. For anything else it is empty."""
    table = values.to_dict() if hasattr(values, "to_dict") and getattr(values, "ndim", 0) == 1 else {}
    is_series = hasattr(values, "iloc") and all(isinstance(label, str) for label in table)
    return table if is_series else {}
