"""The names of one model: those that the tables define, and those that its model file has been given so far."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from ipmfast.padrino.indices import Indices
from ipmfast.padrino.states import State
from ipmfast.padrino.tables import Row

Parameter = float | list[float] | list[list[float]]

_SIZES = ("x", "x_next")  # what a model file calls the size now and the next size
_WORD = re.compile(r"[^\W\d]\w*\(?")


class Names:
    """What all the kernels of a model share while they are translated.

    Attributes
    ----------
    formulas : sequence of Row
        The model's rows of the VitalRateExpr table.
    constants : mapping
        The value of each of the tables' parameters, as text.
    indices : Indices
        Its years and sites.
    states : mapping
        Its states by name.
    parameters, rates : dict
        What has been written to the model file so far.
    """

    def __init__(
        self, formulas: Sequence[Row], constants: Mapping[str, str], indices: Indices, states: Mapping[str, State]
    ) -> None:
        self.formulas = formulas
        self.constants = constants
        self.indices = indices
        self.states = states
        self.parameters: dict[str, Parameter] = {}
        self.rates: dict[str, str] = {}
        self._meanings: dict[str, str] = {}  # of each name in the file, as the original name and its value

    def add_rate(self, original: str, expression: str) -> str:
        """Write a rate to the file, and return the name that it has there."""
        name = self._claim(original, expression)
        self.rates[name] = expression
        return name

    def add_parameter(self, original: str, value: Parameter) -> str:
        """Write a parameter to the file, and return the name that it has there."""
        name = self._claim(original, value)
        self.parameters[name] = value
        return name

    def add_cell_width(self, state: str) -> str:
        """Write the published cell width of a state as a parameter, and return its name."""
        return self.add_parameter(f"d_{state}", self.states[state].cell_width)

    def is_continuous(self, state: str) -> bool:
        """Whether there is a continuous state of this name."""
        return state in self.states and self.states[state].is_continuous

    def words_used(self, expression: str) -> set[str]:
        """The words of a translated expression, and of the rates in it. A function keeps its bracket: "exp("."""
        words: set[str] = set()
        waiting = [expression]
        while waiting:
            new_words = set(_WORD.findall(waiting.pop())) - words
            words |= new_words
            waiting += [self.rates[word] for word in new_words if word in self.rates]
        return words

    def depends_on_size(self, expression: str) -> bool:
        """Whether a translated expression uses either size."""
        return not self.words_used(expression).isdisjoint(_SIZES)

    def _claim(self, original: str, value: str | Parameter) -> str:
        """The name nearest to the original that is free, or that already stands for the same thing."""
        stem = re.sub(r"\W", "_", original)
        if original in _SIZES:
            stem += "_"
        meaning = f"{original} = {value!r}"
        name = stem
        count = 1
        while name in self._meanings and self._meanings[name] != meaning:
            count += 1
            name = f"{stem}_{count}"
        self._meanings[name] = meaning
        return name
