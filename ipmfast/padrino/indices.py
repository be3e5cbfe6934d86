"""Years and sites. PADRINO writes them as suffixes; a model file has a parameter for each, which indexes lists.

In the name `s_yr_site`, `yr` and `site` are indices. Each has levels, such as 2001 or wet. A case gives a level to some
of the indices, and spells the name as `s_2001_wet`.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Sequence

from ipmfast.errors import InputError
from ipmfast.padrino.r_syntax import number_text, read_vector
from ipmfast.padrino.tables import Row

Case = dict[str, str]  # a level for each index

_MOST_CASES = 10_000  # each is listed and checked, so their number is bounded
_DECIMAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")


class Indices:
    """The indices of one model, from its rows of the ParSetIndices table.

    Attributes
    ----------
    levels : dict
        The levels of each index, as they are spelled in names.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        self.levels = {row["vr_expr_name"]: _read_levels(row["range"]) for row in rows}
        self._values = {index: _parameter_values(levels) for index, levels in self.levels.items()}
        if math.prod(len(levels) for levels in self.levels.values()) > _MOST_CASES:
            raise InputError(f"its indices have more than {_MOST_CASES:,} combinations.")
        self._dropped_names: set[str] = set()
        for row in rows:
            self._dropped_names.update(re.findall(r"[\w.]+", row.get("drop_levels", "")))
        self._dropped_names.discard("c")  # they are listed in R's c()

    def within(self, name: str) -> list[str]:
        """The indices that a name has as suffixes, each once."""
        suffixes = name.split("_")[1:]
        return [suffix for suffix in dict.fromkeys(suffixes) if suffix in self.levels]

    def spelled(self, name: str, case: Case) -> str:
        """The name with the case's level in place of each index."""
        stem, *suffixes = name.split("_")
        levels = [case.get(suffix, suffix) for suffix in suffixes]
        return "_".join([stem, *levels])

    def combinations(self, indices: Iterable[str]) -> list[Case]:
        """Every case of these indices, dropped or not. The last index varies fastest."""
        chosen = {index: self.levels[index] for index in indices}
        return [dict(zip(chosen, levels, strict=True)) for levels in itertools.product(*chosen.values())]

    def is_dropped(self, case: Case) -> bool:
        """Whether the tables say that the case has no data. They may name its levels in any order."""
        parts = sorted(_case_name(case).split("_"))
        return any(sorted(name.split("_")) == parts for name in self._dropped_names)

    def cases(self) -> dict[str, dict[str, float]]:
        """Under the name of each case that has data, the parameters that select it."""
        cases = {}
        for case in self.combinations(self.levels):
            if not case or not self.is_dropped(case):
                cases[_case_name(case)] = self._settings(case)
        return cases

    def condition(self, case: Case) -> str:
        """An expression that is true when the parameters select the case."""
        tests = [f"({index} == {number_text(value)})" for index, value in self._settings(case).items()]
        return " & ".join(tests)

    def position(self, index: str) -> str:
        """An expression for the place in a list, which is -1, and so refused, where there are no data."""
        place = self._place_among_levels(index)
        dropped = [self.condition(case) for case in self.combinations(self.levels) if self.is_dropped(case)]
        if not dropped:
            return place
        return f"where({' | '.join(dropped)}, -1, {place})"

    def instructions(self) -> list[str]:
        """For each index, a sentence that tells the user which values its parameter takes."""
        sentences = []
        for index, levels in self.levels.items():
            choices = []
            for value, level in zip(self._values[index], levels, strict=True):
                text = number_text(value)
                choices.append(text if text == level else f"{text} for {level}")
            sentences.append(f"Set or force {index}: {', '.join(choices)}.")
        return sentences

    def _settings(self, case: Case) -> dict[str, float]:
        settings = {}
        for index, level in case.items():
            place = self.levels[index].index(level)
            settings[index] = self._values[index][place]
        return settings

    def _place_among_levels(self, index: str) -> str:
        values = self._values[index]
        first = values[0]
        are_consecutive = values == [first + i for i in range(len(values))]
        if are_consecutive:
            return f"{index} - {number_text(first)}" if first else index
        # The sum counts from 1, so that a value that is no level ends as -1.
        terms = [f"{count} * ({index} == {number_text(value)})" for count, value in enumerate(values, 1)]
        return " + ".join(terms) + " - 1"


def _read_levels(text: str) -> list[str]:
    return [level if isinstance(level, str) else number_text(level) for level in read_vector(text)]


def _parameter_values(levels: Sequence[str]) -> list[float]:
    """The value that selects each level: the level itself if all are numbers, else its position."""
    if all(_DECIMAL.fullmatch(level) for level in levels):
        return [float(level) for level in levels]
    return [float(position) for position in range(len(levels))]


def _case_name(case: Case) -> str:
    return "_".join(case.values())
