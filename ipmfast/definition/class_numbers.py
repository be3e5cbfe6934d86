"""Expressions and Python functions know a class by its number, from 0. These refuse the slips that this invites.

Most of them would give no error by themselves: a test such as sex == "male" or sex == 2 is just never true.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ipmfast.definition.structure import State
from ipmfast.errors import InputError, quoted
from ipmfast.language.arguments import Matched, label
from ipmfast.language.callables import TRIAL_SHARES, TrialSizes
from ipmfast.language.functions import Values
from ipmfast.language.graph import Expr
from ipmfast.language.points import SIZE, coordinate_read_by

_IN_QUOTES = re.compile(r"""['"]([^'"]+)['"]""")


class ClassNumbers:
    """The classes of a model's traits, and its named stages."""

    def __init__(self, states: Sequence[State]) -> None:
        self._places: dict[str, tuple[str, int]] = {}  # for each name of a class: its trait or SIZE, and its number
        self._counts: dict[str, int] = {}  # for each trait with classes, the most that any state has
        for state in states:
            for key, dimension in state.dimensions.items():
                for number, name in enumerate(dimension.stage_names):
                    self._places.setdefault(name, (key, number))
                if key != SIZE and dimension.kind == "classes":
                    self._counts[key] = max(dimension.cells, self._counts.get(key, 0))
        self._has_named_stages = any(state.stage_names for state in states)

    def refuse_names(self, names: Iterable[str]) -> None:
        """Refuse any of these that is the name of a class."""
        name = min(self._places.keys() & names, default=None)
        if name is not None:
            key, number = self._places[name]
            if key == SIZE:
                raise InputError(f"{quoted(name)} is a stage; write its number here, which is {number}.")
            raise InputError(f"{quoted(name)} is a class of {key}; write its number here, as in ({key} == {number}).")

    def refuse_quoted_names(self, text: str) -> None:
        """Refuse an expression that has the name of a class in quotes."""
        self.refuse_names(_IN_QUOTES.findall(text))

    def refuse_missing_classes(self, expr: Expr, traits: Iterable[str]) -> None:
        """Refuse a test of whether one of these traits equals a number that is none of its classes."""
        counts = {key: self._counts[key] for key in traits}
        for test in expr.order if counts else ():
            if test.op not in ("==", "!="):
                continue
            for trait, number in (test.args, test.args[::-1]):
                read = coordinate_read_by(trait)
                if read is None or read.key not in counts or number.op != "number":
                    continue
                last = counts[read.key] - 1
                if not (0 <= number.value <= last and number.value % 1 == 0):
                    raise InputError(f"{read.key} is never {number.value:g}, since its classes count from 0 to {last}.")

    def refuse_tests_of_text(self, function: Matched, parameters: Values, domains: Sequence[TrialSizes]) -> None:
        """Refuse a Python function that is seen to compare a class with a text."""
        watched = {*self._counts, *(("x", "x_next") if self._has_named_stages else ())}
        if watched.isdisjoint(function.names):
            return
        texts = _texts_compared(function, parameters, domains)
        if texts:
            key, number = self._places.get(texts[0], (min(watched.intersection(function.names)), 0))
            raise InputError(
                f"the function {label(function)} compares a class with {quoted(texts[0])}, but it is given the class's "
                f"number; write a test such as {key} == {number}."
            )


def _texts_compared(function: Matched, parameters: Values, domains: Sequence[TrialSizes]) -> list[str]:
    """Those with which a function compares its arguments, at some trial points. Each is an array of one number."""
    texts: list[str] = []

    class Watched(np.ndarray):
        def __eq__(self, other: object) -> Any:
            if isinstance(other, str):
                texts.append(other)
            return super().__eq__(other)

        def __ne__(self, other: object) -> Any:
            return ~(self == other)

    for trials in domains:
        for place in range(len(TRIAL_SHARES)):
            point = {key: np.full(1, trials.get(key, TRIAL_SHARES)[place]).view(Watched) for key in function.names}
            with suppress(Exception), np.errstate(all="ignore"):  # any real fault is reported when it is used
                function(*(np.copy(parameters[key])[()] if key in parameters else point[key] for key in function.names))
    return texts
