"""The clock: the column of years or dates beside a series, which shows a row that is missing or does not belong."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ipmfast.errors import InputError, quoted

Columns = Mapping[str, list[str]]  # the cells under each name; R's row names have the name ""
_Integers = NDArray[np.int_]

_DATE_NAMES = {"date", "dates", "datum", "fecha"}
_YEAR_NAMES = {"year", "years", "yr", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "år"}
_MONTH_NAMES = {"month", "mon", "monat", "mois", "mes", "mese", "maand"}
_DAY_NAMES = {"day", "tag", "jour", "día", "dia"}
_OTHER_NAMES = {"", "t", "time", "step"}

_DATE_FORMATS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%m-%Y",
    "%d-%b-%Y",
    "%d.%m.%y",
    "%d/%m/%y",
    "%m/%d/%y",
    "%Y-%m",
    "%Y/%m",
    "%m/%Y",
    "%b %Y",
    "%Y-%b",
    "%Y-%B",
    "%Y-%b-%d",
    "%Y-%B-%d",
)
_PACKED_FORMAT_BY_LENGTH = {6: "%Y%m", 8: "%Y%m%d"}

_YEAR = "(1[5-9]|2[01])[0-9]{2}"  # from 1500 to 2199
_HOLDS_A_YEAR = re.compile(_YEAR + r"(?![.,]?[0-9])")
_YEAR_OR_DATE = re.compile(_YEAR + "(-.*)?")
_TIME_OF_DAY = re.compile(r"[ T][0-9]{1,2}:[0-9]{2}.*")
_WHOLE_NUMBER = re.compile(r"(?P<number>-?[0-9]{1,15})(?:[.,]0+)?|(?P<year>[0-9]{4})[^0-9.,].*")  # also 2008*, 2008/09

_WEEKS_OR_DAYS_IN_A_YEAR = (52, 365)  # some years have one more


class _Reading(NamedTuple):
    """One way to read the clock."""

    strides: _Integers  # from each row to the next
    cells: Sequence[str]  # to quote in a message


def may_tell_time(name: str) -> bool:
    """Whether a column of this name could be the clock, or the months or days that go with it."""
    if name in _OTHER_NAMES or name in _MONTH_NAMES or name in _DAY_NAMES:
        return True
    return _mentions(name, _DATE_NAMES) or _mentions(name, _YEAR_NAMES)


def find_clock(columns: Columns) -> str | None:
    """The clock, by its name. "t" may be a temperature, and row names anything, so those must also look the part."""
    usable = [name for name, cells in columns.items() if _is_mostly_times(cells)]
    for clock_names in (_DATE_NAMES, _YEAR_NAMES):
        for name in sorted(usable, key=len):
            if name in clock_names:
                return name
            if _mentions(name, clock_names) and _HOLDS_A_YEAR.search(columns[name][0]):
                return name
    for name in usable:
        first_cell = columns[name][0]
        if name in ("time", "step"):
            return name
        if name in ("t", "") and _YEAR_OR_DATE.fullmatch(first_cell):
            return name
        if name == "t" and first_cell in ("0", "1"):
            return name
    return None


def is_in_order(columns: Columns, clock: str, lines: Sequence[int]) -> bool:
    """Whether the times rise evenly. A gap, or a row with no time, is refused. `lines` numbers the rows."""
    label = clock or "row name"
    for line, cell in zip(lines, columns[clock], strict=True):
        if not _has_digit(cell):
            raise InputError(f"line {line} has {quoted(cell)} for its {label}; correct it, or delete the row.")

    readings = []
    for cells in _spellings(columns, clock):
        readings += [_Reading(np.diff(times), cells) for times in _times_in_each_unit(cells)]
    if len(lines) < 2 or not readings:
        return True

    # A reading that is even settles the matter.
    for reading in readings:
        stride = reading.strides[0]
        if stride != 0 and np.all(reading.strides == stride):
            return bool(stride > 0)

    one_way = [_Reading(np.abs(strides), cells) for strides, cells in readings if strides.min() * strides.max() >= 0]
    if not one_way:
        return False
    best = min(one_way, key=_unevenness)
    _refuse_gap(best, label, lines)
    never_falls = readings[-1].strides.min() >= 0
    return bool(never_falls and _repeats_evenly(best.strides))


def _mentions(name: str, words: Collection[str]) -> bool:
    return any(word in words for word in re.split(r"[\W_]+", name))


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _is_mostly_times(cells: Sequence[str]) -> bool:
    with_digits = sum(map(_has_digit, cells))
    return 2 * with_digits > len(cells)


def _spellings(columns: Columns, clock: str) -> list[list[str]]:
    """The clock's cells with the month and day joined on, with only the month, and alone, as far as columns allow."""
    cells = columns[clock]
    spellings = [cells]
    if clock in _DATE_NAMES:
        return spellings
    for finer_names in (_MONTH_NAMES, _DAY_NAMES):
        finer = next((name for name in columns if name in finer_names), None)
        if finer is None:
            break
        cells = [f"{time}-{part}" for time, part in zip(cells, columns[finer], strict=True)]
        spellings.insert(0, cells)
    return spellings


def _times_in_each_unit(cells: Sequence[str]) -> Iterator[_Integers]:
    """The times, in every format that fits them and every unit in which they might be even."""
    cells = [_TIME_OF_DAY.sub("", cell) for cell in cells]
    formats = list(_DATE_FORMATS)
    if len(cells[0]) in _PACKED_FORMAT_BY_LENGTH:
        formats.insert(0, _PACKED_FORMAT_BY_LENGTH[len(cells[0])])
    for date_format in formats:
        try:
            dates = [datetime.strptime(cell, date_format) for cell in cells]
        except ValueError:
            continue
        yield from _dates_in_each_unit(dates)
    numbers = _whole_numbers(cells)
    if numbers is not None:
        yield numbers


def _dates_in_each_unit(dates: Sequence[datetime]) -> Iterator[_Integers]:
    """The dates counted in years, months, halves and thirds of a month, days, and seasons."""
    year = np.array([date.year for date in dates])
    month = np.array([date.month for date in dates])
    day = np.array([date.day for date in dates])
    months = 12 * year + month
    half_of_month = np.digitize(day, [15])  # 0, or 1 from the 15th
    third_of_month = np.digitize(day, [11, 21])
    yield year
    yield months
    yield 2 * months + half_of_month
    yield 3 * months + third_of_month
    yield np.array([date.toordinal() for date in dates])
    if len(np.unique(year)) > 1:  # the same season of each year, or a calendar with no leap days
        place_in_year = 32 * month + day
        seasons, season = np.unique(place_in_year, return_inverse=True)
        yield year * len(seasons) + season


def _whole_numbers(cells: Sequence[str]) -> _Integers | None:
    """The cells as whole numbers, if they all are."""
    numbers = []
    for cell in cells:
        match = _WHOLE_NUMBER.fullmatch(cell)
        if match is None:
            return None
        numbers.append(int(match["number"] or match["year"]))
    return np.array(numbers)


def _unevenness(reading: _Reading) -> tuple[int, int]:
    """For sorting: the best reading has no time twice, and then the fewest jumps."""
    repeats = np.sum(reading.strides == 0)
    jumps = np.sum(reading.strides != reading.strides.min())
    return int(repeats), int(jumps)


def _refuse_gap(reading: _Reading, label: str, lines: Sequence[int]) -> None:
    """Refuse the first stride that is longer than the shortest. Strides of 0 do not count."""
    strides = reading.strides
    if not strides.any():
        return
    shortest = strides[strides > 0].min()
    gaps = np.flatnonzero(strides > shortest)
    if gaps.size:
        row = gaps[0]
        raise InputError(
            f"line {lines[row + 1]}: the {label} jumps from {reading.cells[row]} to {reading.cells[row + 1]}; "
            "fill the gap, or rename that column if there is none."
        )


def _repeats_evenly(strides: _Integers) -> bool:
    """Whether each time has as many rows as the others, as when a year has a row for each season."""
    last_rows = [*np.flatnonzero(strides), len(strides)]  # of each time
    rows_per_time = np.diff(last_rows, prepend=-1)
    if len(rows_per_time) > 3:
        rows_per_time = rows_per_time[1:-1]  # the first and last year may be incomplete
    allowed_spread = 1 if rows_per_time.min() in _WEEKS_OR_DAYS_IN_A_YEAR else 0
    return bool(np.ptp(rows_per_time) <= allowed_spread)
