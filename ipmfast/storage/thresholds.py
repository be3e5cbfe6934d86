"""Quasi-extinction thresholds: reading those that a user gives, and finding one again among a run's."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ipmfast.errors import InputError, quoted, unknown
from ipmfast.support.validation import as_finite

TOTAL = "total"  # the series of a threshold that names none

Levels = float | Sequence[float] | np.ndarray
GivenThresholds = Levels | Mapping[str, Levels] | Sequence[float | Mapping[str, Levels]] | None
WantedThreshold = float | str | Mapping[str, float] | None


class Threshold(NamedTuple):
    """A level, and the series whose first fall below it is timed."""

    series: str
    level: float

    def __str__(self) -> str:
        """As it is typed on the command line."""
        level = repr(self.level).removesuffix(".0")
        return level if self.series == TOTAL else f"{self.series}={level}"


def read_thresholds(given: object, series: Collection[str]) -> list[Threshold]:
    """From levels of the total, a table of levels by series, or a list that has both."""
    if isinstance(given, Mapping):
        for name in given:
            if name not in series:
                raise unknown("series for a threshold:", name, series)
        return [Threshold(name, level) for name in given for level in _levels(f"the threshold of {name}", given[name])]
    if isinstance(given, list | tuple) and any(isinstance(item, Mapping) for item in given):
        return [threshold for item in given for threshold in read_thresholds(item, series)]
    return [Threshold(TOTAL, level) for level in _levels("the threshold", given)]


def _levels(what: str, given: object) -> list[float]:
    if given is None or np.asarray(given, dtype=object).size == 0:
        return []
    return np.ravel(as_finite(what, given, (0, 1))).tolist()


def matching(watched: Sequence[Threshold], wanted: WantedThreshold) -> list[Threshold]:
    """Those that a user means by a level, a series, both, or None for all. There is at least one."""
    series, level = _series_and_level(wanted, {threshold.series for threshold in watched})
    found = [each for each in watched if series in (None, each.series) and (level is None or level == each.level)]
    listed = f"[{', '.join(map(str, watched))}]" if watched else "no thresholds"
    if not found:
        raise InputError(f"the run watched {listed}; give them to simulate as threshold= (--threshold).")
    if series is None and level is not None and len(set(found)) > 1:
        if Threshold(TOTAL, level) in found:
            return [Threshold(TOTAL, level)]
        raise InputError(f'the run watched {listed}; name the series too, as in "{found[0]}".')
    return found


def _series_and_level(wanted: WantedThreshold, names: Collection[str]) -> tuple[str | None, float | None]:
    """Either is None if it is left open."""
    if wanted is None or (isinstance(wanted, str) and wanted in names):
        return wanted, None
    try:
        if isinstance(wanted, Mapping):
            ((series, level),) = wanted.items()
            return series, float(level)
        if isinstance(wanted, str):
            series, _, text = wanted.rpartition("=")
            return series.strip() or None, float(text)
        return None, float(wanted)
    except (TypeError, ValueError):
        choices = ", ".join(sorted(names)) or "it has none"
        raise InputError(
            f"name one of the run's thresholds by its level, by its series ({choices}), or by both; "
            f"not {quoted(wanted)}."
        ) from None
