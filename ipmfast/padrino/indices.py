"""Years and sites. PADRINO writes them as suffixes; a model file has a parameter for each, which indexes lists."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence

from ipmfast.errors import InputError
from ipmfast.padrino import rtext
from ipmfast.padrino.tables import Row

MOST_CASES = 10_000


class Indices:
    def __init__(self, rows: Sequence[Row]) -> None:
        self.levels: dict[str, list[str]] = {}
        self.values: dict[str, list[float]] = {}  # of the parameter: the level itself if a number, else its position
        for row in rows:
            key = row["vr_expr_name"]
            levels = [level if isinstance(level, str) else rtext.shown(level) for level in rtext.values(row["range"])]
            numeric = all(re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", level) for level in levels)
            self.levels[key], self.values[key] = (
                levels,
                [float(level if numeric else i) for i, level in enumerate(levels)],
            )
        if math.prod(map(len, self.levels.values())) > MOST_CASES:
            raise InputError(f"its indices have more than {MOST_CASES:,} combinations.")
        self._dropped = {
            word for row in rows for word in re.findall(r"[\w.]+", row.get("drop_levels", "")) if word != "c"
        }

    def within(self, name: str) -> list[str]:
        """The indices that a name has as suffixes."""
        return [part for part in dict.fromkeys(name.split("_")[1:]) if part in self.levels]

    def spelled(self, name: str, case: dict[str, str]) -> str:
        first, *rest = name.split("_")
        return "_".join([first, *(case.get(part, part) for part in rest)])

    def combinations(self, keys: Sequence[str]) -> list[dict[str, str]]:
        return [
            dict(zip(keys, levels, strict=True)) for levels in itertools.product(*(self.levels[key] for key in keys))
        ]

    def is_dropped(self, case: dict[str, str]) -> bool:
        return any(sorted(word.split("_")) == sorted("_".join(case.values()).split("_")) for word in self._dropped)

    def settings(self, case: dict[str, str]) -> dict[str, float]:
        return {key: self.values[key][self.levels[key].index(level)] for key, level in case.items()}

    def cases(self) -> dict[str, dict[str, float]]:
        kept = [case for case in self.combinations(list(self.levels)) if not (case and self.is_dropped(case))]
        return {"_".join(case.values()): self.settings(case) for case in kept}

    def condition(self, case: dict[str, str]) -> str:
        return " & ".join(f"({key} == {rtext.shown(value)})" for key, value in self.settings(case).items())

    def position(self, key: str) -> str:
        """An expression for the place in a list, which is -1, and so refused, where there are no data."""
        values = self.values[key]
        if values == [values[0] + i for i in range(len(values))]:
            found = f"{key} - {rtext.shown(values[0])}" if values[0] else key
        else:
            found = " + ".join(f"{i + 1} * ({key} == {rtext.shown(value)})" for i, value in enumerate(values)) + " - 1"
        dropped = [self.condition(case) for case in self.combinations(list(self.levels)) if self.is_dropped(case)]
        return f"where({' | '.join(dropped)}, -1, {found})" if dropped else found

    def described(self) -> list[str]:
        def shown(key: str) -> str:
            pairs = zip(map(rtext.shown, self.values[key]), self.levels[key], strict=True)
            return ", ".join(value if value == level else f"{value} for {level}" for value, level in pairs)

        return [f"Set or force {key}: {shown(key)}." for key in self.levels]
