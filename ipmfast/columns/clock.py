"""The column of years or dates beside a series, which shows a row that is missing or does not belong."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from ipmfast.errors import InputError, quoted

_DATES = {"date", "dates", "datum", "fecha"}
_YEARS = {"year", "years", "yr", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "år"}
_MONTHS = {"month", "mon", "monat", "mois", "mes", "mese", "maand"}
_DAYS = {"day", "tag", "jour", "día", "dia"}
_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%d-%b-%Y", "%d.%m.%y", "%d/%m/%y"),
    *("%m/%d/%y", "%Y-%m", "%Y/%m", "%m/%Y", "%b %Y", "%Y-%b", "%Y-%B", "%Y-%b-%d", "%Y-%B-%d"),
)
_WHOLE = re.compile(r"(-?[0-9]{1,15})(?:[.,]0+)?|([0-9]{4})[^0-9.,].*")  # also 2008* and 2008/09

Columns = dict[str, list[str]]


def _whole_numbers(cells: Sequence[str]) -> np.ndarray | None:
    found = [_WHOLE.fullmatch(cell) for cell in cells]
    return np.array([int(match[1] or match[2]) for match in found if match]) if all(found) else None


def _readings(cells: Sequence[str]) -> Iterator[np.ndarray]:
    """The times, in every unit in which they might be even."""
    cells = [re.sub(r"[ T][0-9]{1,2}:[0-9]{2}.*", "", cell) for cell in cells]
    packed = {6: ["%Y%m"], 8: ["%Y%m%d"]}.get(len(cells[0]), [])
    for form in (*packed, *_FORMATS):
        with suppress(ValueError):
            dates = [datetime.strptime(cell, form) for cell in cells]
            year, month, day = np.array([(date.year, date.month, date.day) for date in dates]).T
            months = 12 * year + month
            yield from (year, months, 2 * months + (day >= 15), 3 * months + (day > 10) + (day > 20))
            yield np.array([date.toordinal() for date in dates])
            if len(np.unique(year)) > 1:  # the same season of each year, or a calendar with no leap days
                season, rank = np.unique(32 * month + day, return_inverse=True)
                yield year * len(season) + rank
    if (numbers := _whole_numbers(cells)) is not None:
        yield numbers


def _is_mostly_times(cells: Sequence[str]) -> bool:
    return 2 * sum(any(map(str.isdigit, cell)) for cell in cells) > len(cells)


def may_tell_time(name: str) -> bool:
    words = {name, *re.split(r"[\W_]+", name)}
    return name in ("", "t", "time", "step", *_MONTHS, *_DAYS) or not words.isdisjoint(_DATES | _YEARS)


def find_clock(columns: Columns) -> str | None:
    """By its name; "t" may be a temperature, and row names anything, so those must also look the part."""
    usable = [name for name, cells in columns.items() if _is_mostly_times(cells)]
    for words in (_DATES, _YEARS):
        for name in sorted(usable, key=len):
            named = words.intersection(re.split(r"[\W_]+", name))
            if name in words or (named and re.search(r"(1[5-9]|2[01])[0-9]{2}(?![.,]?[0-9])", columns[name][0])):
                return name
    for name in usable:
        start = "0|1|" * (name == "t") + "(1[5-9]|2[01])[0-9]{2}(-.*)?"
        if name in ("time", "step") or (name in ("t", "") and re.fullmatch(start, columns[name][0])):
            return name
    return None


def is_in_order(columns: Columns, clock: str, lines: Sequence[int]) -> bool:
    """Whether the times rise evenly. A gap, or a row with no time, is refused."""
    cells, label = columns[clock], clock or "row name"
    for line, cell in zip(lines, cells, strict=True):
        if not any(map(str.isdigit, cell)):
            raise InputError(f"line {line} has {quoted(cell)} for its {label}; correct it, or delete the row.")
    candidates = [cells]
    for words in (_MONTHS, _DAYS) if clock not in _DATES else ():
        if not (name := next((name for name in columns if name in words), None)):
            break
        candidates.append([f"{a}-{b}" for a, b in zip(candidates[-1], columns[name], strict=True)])
    # Each reading as its strides, with the cells to quote. One that is even settles the matter.
    readings = [(np.diff(times), shown) for shown in candidates[::-1] for times in _readings(shown)]
    if len(cells) < 2 or not readings:
        return True
    for strides, _ in readings:
        if strides[0] and not np.ptp(strides):
            return bool(strides[0] > 0)
    one_way = [(np.abs(strides), shown) for strides, shown in readings if strides.min() * strides.max() >= 0]
    if not one_way:
        return False
    # The best reading has no time twice, and then the fewest jumps.
    strides, shown = min(one_way, key=lambda pair: (np.sum(pair[0] == 0), np.sum(pair[0] != pair[0].min())))
    moves = np.flatnonzero(strides)
    for i in moves[strides[moves] > strides[moves].min(initial=strides.max())][:1]:
        raise InputError(
            f"line {lines[i + 1]}: the {label} jumps from {shown[i]} to {shown[i + 1]}; fill the gap, or rename that "
            "column if there is none."
        )
    repeats = np.diff([-1, *moves, len(strides)])  # several rows to a year, as of seasons
    repeats = repeats[1:-1] if len(repeats) > 3 else repeats
    return readings[-1][0].min() >= 0 and np.ptp(repeats) <= (repeats.min() in (52, 365))
