"""The clock: the column of years or dates beside a series, which shows a row that is missing or does not belong."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ipmfast.columns.cells import Column, as_text, characters_of, is_numeric, plain_numbers
from ipmfast.columns.dates import (
    EARLIEST_YEAR,
    LATEST_YEAR,
    YEAR_PATTERN,
    Dates,
    Integers,
    month_number,
    packed_dates,
    written_dates,
)
from ipmfast.errors import InputError, quoted, warn

Columns = Mapping[str, Column]  # by the key of each name, from left to right; row names have the key ""

_DATE_NAMES = {"date", "dates", "datum", "fecha", "datetime", "timestamp", "yyyymm", "yyyymmdd"}
_YEAR_NAMES = {"year", "years", "yr", "yyyy", "yy", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "år"}
_STEP_NAMES = {"time", "step", "timestep"}
_MONTH_NAMES = {"month", "months", "mon", "mo", "mn", "mth", "monat", "mois", "mes", "mese", "maand"}
_SHORT_MONTH_NAMES = {"mm", "m"}  # also units, so they count only as the next after the year
_DAY_NAMES = {"day", "dy", "dd", "da", "tag", "jour", "día", "dia"}
_SEASON_NAMES = {"season", "seas", "saison", "quarter", "qtr", "period", "week", "wk", "dekad", "pentad"}
_DAY_OF_YEAR_NAMES = {"doy", "yday", "jday", "julian", "day of year", "day_of_year", "dayofyear"}
_HOUR_NAMES = {"hour", "hr", "hh", "time", "minute"}
# Columns that tell apart the rows of one year, or of one day
_PART_NAMES = _MONTH_NAMES | _DAY_NAMES | _SEASON_NAMES | _DAY_OF_YEAR_NAMES | _HOUR_NAMES

_HOLDS_A_YEAR = re.compile(rf"{YEAR_PATTERN}(?![0-9])|^{YEAR_PATTERN}([0-9]{{2}}){{1,3}}$")
_YEAR_AND_MORE = re.compile(r"(?P<year>[0-9]{4})(?P<more>[^0-9.,].*)?")  # as in 2008/09 and 2008Q1

_ROWS_SAMPLED = 100  # from the top, to recognise the clock
_WEEKS_OR_DAYS_IN_A_LONG_YEAR = (53, 366)
_LARGEST_YEAR = 2**31  # years are held in 32 bits
_LARGEST_YEAR_OF_A_DATE = 10**6  # so that its count of days fits in those too
_LARGEST_TIME = 2.0**61  # so that the stride between any two fits an integer
_LONGEST_PART = len("-spring")  # more than this after a year is a date in a spelling that is not known
_ROUNDING = 0.75  # of a step: decimal years are rounded and months differ, so only 1.75 steps count as two


class Place(NamedTuple):
    """How messages speak of a table."""

    source: str
    row: Callable[[int], str]  # such as "line 4", from the row's index
    if_meant: str  # what to do if uneven times are meant


class Span(NamedTuple):
    """The times of a series."""

    text: str  # such as "1990 to 1993"
    years: Integers | None  # of each row, if the times are of the calendar


class _Reading(NamedTuple):
    """One way to read the clock."""

    strides: Integers  # from each row to the next
    years: Integers | None
    columns: list[Column]  # those that it is read from


def names_the_time(name: str) -> bool:
    """Whether the name is that of a year, a date, a step or a part of a year."""
    return any(name in names for names in (_DATE_NAMES, _YEAR_NAMES, _STEP_NAMES, _PART_NAMES))


def may_tell_time(name: str, first_cell: str) -> bool:
    """Whether a column could be the clock or a part of it, and so is worth reading."""
    if names_the_time(name) or name in {"t", *_SHORT_MONTH_NAMES} or _mentions(name, _DATE_NAMES | _YEAR_NAMES):
        return True
    return any(written_dates(np.array([first_cell.encode() or b" "])))


def find_clock(columns: Columns) -> str | None:
    """The column that is named as a date, a year or a step; or else one of dates; or else a first column of years."""
    tops = {name: cells[:_ROWS_SAMPLED] for name, cells in columns.items()}
    tops = {name: top for name, top in tops.items() if 2 * _have_digits(top).sum() > len(top)}  # most cells have digits
    for clock_names in (_DATE_NAMES, _YEAR_NAMES):
        for name in sorted(tops, key=len):
            if name in clock_names or (_mentions(name, clock_names) and _HOLDS_A_YEAR.search(as_text(tops[name][0]))):
                return name
    for name, top in tops.items():
        if _are_dates(top) or (name == next(iter(columns)) and _are_years(top)):
            return name
    for name, top in tops.items():
        if name in _STEP_NAMES or (name == "t" and as_text(top[0]) in ("0", "1")):  # "t" may be a temperature
            return name
    return None


def check_times(columns: Columns, clock: str, place: Place) -> Span | None:
    """Refuse a gap, and warn of times that repeat or fall."""
    label = clock or "row name"
    cells = columns[clock]
    timeless = np.flatnonzero(~_have_digits(cells))
    if timeless.size:
        row = timeless[0]
        shown = quoted(as_text(cells[row]))
        raise InputError(f"{place.row(row)} has {shown} for its {label}; correct it, or delete the row.")

    best = _best_reading(columns, clock)
    if best is None:
        if clock not in _STEP_NAMES:
            warn(
                f"{place.source}: the {label} column, which starts with {quoted(as_text(cells[0]))}, cannot be checked "
                f"for gaps; write years or dates as 2001 or 2001-04-30, or {place.if_meant}."
            )
        return None
    if _goes_one_way(best.strides):
        _refuse_gap(best, label, place)
    if np.any(best.strides <= 0):
        _warn_of_order(best, label, place)
    return Span(f"{_time_of(best, 0)} to {_time_of(best, -1)}", best.years)


# Recognising the clock


def _mentions(name: str, words: Collection[str]) -> bool:
    return any(word in words for word in re.split(r"[\W_]+", name))


def _have_digits(cells: Column) -> NDArray[np.bool_]:
    if is_numeric(cells):
        return np.isfinite(cells)
    have_digits = np.zeros(len(cells), bool)
    for character in characters_of(cells).T:
        have_digits |= (character >= ord("0")) & (character <= ord("9"))
        if have_digits.all():
            break
    return have_digits


def _are_dates(cells: Column) -> bool:
    """Whether they are written as dates that go one way; a column of birthdays is no clock."""
    cells = cells[_have_digits(cells)]
    if plain_numbers(cells) is not None:
        return False
    return any(_are_in_calendar(dates.year) and _goes_one_way(np.diff(dates.year)) for dates in written_dates(cells))


def _are_years(cells: Column) -> bool:
    """Whether they are years that go one way, some of them in a row; counts near 2,000 are no clock."""
    for reading in _readings({"": cells[_have_digits(cells)]}, ""):
        if reading.years is not None and _are_in_calendar(reading.years):
            steps = np.diff(reading.years)
            if steps.size and np.abs(steps).min() <= 1 and (_goes_one_way(steps) or np.median(steps) == 1):
                return True
    return False


def _are_in_calendar(years: Column) -> bool:
    return bool(years.min() >= EARLIEST_YEAR and years.max() <= LATEST_YEAR)


# Reading it


def _best_reading(columns: Columns, clock: str) -> _Reading | None:
    """The first reading that is even, or else the one that is nearest to it."""
    best = None
    for reading in _readings(columns, clock):
        strides = reading.strides
        if strides.size == 0 or (strides[0] != 0 and np.all(strides == strides[0])):
            return reading
        if best is None or _unevenness(strides) < _unevenness(best.strides):
            best = reading
    return best


def _unevenness(strides: Integers) -> tuple[bool, int, int]:
    """For sorting: the best reading goes one way, then has no time twice, and then has the fewest jumps."""
    lengths = np.abs(strides)
    repeats = np.count_nonzero(lengths == 0)
    jumps = np.count_nonzero(lengths != lengths.min())
    return not _goes_one_way(strides), int(repeats), int(jumps)


def _goes_one_way(strides: Integers) -> bool:
    return bool(np.all(strides >= 0) or np.all(strides <= 0))


def _readings(columns: Columns, clock: str) -> Iterator[_Reading]:
    """The clock in each unit and then, if times repeat in all, with the columns that divide its years or days."""
    most_moves = 0
    for reading in _readings_in_each_unit(columns, clock):
        most_moves = max(most_moves, int(np.count_nonzero(reading.strides)))
        yield reading
    if most_moves == len(columns[clock]) - 1:
        return
    for reading in _readings_in_each_unit(columns, clock):
        if np.count_nonzero(reading.strides) == most_moves:
            yield from _with_parts(reading, columns)


def _with_parts(reading: _Reading, columns: Columns) -> Iterator[_Reading]:
    for name, part in columns.items():
        is_unused = not any(part is used for used in reading.columns)
        if name in _PART_NAMES and is_unused and not reading.strides.all():
            strides = _divided(reading.strides, part)
            if np.count_nonzero(strides) > np.count_nonzero(reading.strides):
                reading = _Reading(strides, reading.years, [*reading.columns, part])
                yield reading


def _readings_in_each_unit(columns: Columns, clock: str) -> Iterator[_Reading]:
    cells = columns[clock]
    numbers = plain_numbers(cells)
    has_dates = False
    for dates in written_dates(cells) if numbers is None else packed_dates(numbers):
        has_dates = True
        for times in dates.in_each_unit():
            yield _Reading(np.diff(times), dates.year, [cells])
    if numbers is None:
        if not has_dates:
            yield from _years_and_more(cells)
        return

    # A column named as the year that starts from 0 or 1 only counts the rows.
    are_named_years = clock in _YEAR_NAMES and numbers[0] > 1 and numbers.max() < _LARGEST_YEAR
    is_of_years = are_named_years or _are_in_calendar(numbers)
    years = numbers.astype(np.int32) if is_of_years else None
    yield _Reading(_strides_of(numbers), years, [cells])
    if years is not None and years.min() >= 0 and years.max() < _LARGEST_YEAR_OF_A_DATE:
        yield from _with_month_and_day(columns, clock, years)


def _strides_of(numbers: NDArray[np.float64]) -> Integers:
    """Whole steps as they are, and others as multiples of the shortest."""
    steps = np.diff(numbers.clip(-_LARGEST_TIME, _LARGEST_TIME))
    if np.any(steps != np.rint(steps)):
        shortest = max(np.abs(steps[steps != 0]).min(), 1 / _LARGEST_TIME)
        steps = np.sign(steps) * np.floor(np.abs(steps) / shortest + 1 - _ROUNDING)
    return steps.clip(-_LARGEST_TIME, _LARGEST_TIME).astype(np.int64)


def _years_and_more(cells: Column) -> Iterator[_Reading]:
    matches = [_YEAR_AND_MORE.fullmatch(as_text(cell)) for cell in cells]
    years = np.array([int(match["year"]) for match in matches if match])
    if len(years) == len(cells):
        yield _Reading(np.diff(years), years, [cells])
        more = np.array([(match["more"] or " ").encode() for match in matches if match])
        if not np.diff(years).all() and more.itemsize <= _LONGEST_PART:
            yield _Reading(_divided(np.diff(years), more), years, [cells])


def _with_month_and_day(columns: Columns, clock: str, years: Integers) -> Iterator[_Reading]:
    cells = columns[clock]
    after_year = dict(itertools.pairwise(columns)).get(clock)
    month_names = _MONTH_NAMES | (_SHORT_MONTH_NAMES & {after_year})
    months = next((columns[name] for name in columns if name in month_names), None)
    days = next((columns[name] for name in columns if name in _DAY_NAMES), None)
    if months is None:
        return
    used = [cells, months] if days is None else [cells, months, days]
    day = np.ones_like(years) if days is None else _small_numbers(days)
    dates = Dates(years, _small_numbers(months), day, np.zeros_like(years))
    if dates.are_valid():
        for times in dates.in_each_unit():
            yield _Reading(np.diff(times), years, used)


def _small_numbers(cells: Column) -> Integers:
    """The numbers of months or days, with 0 for what is neither."""
    numbers = plain_numbers(cells)
    if numbers is not None:
        return np.where((numbers >= 1) & (numbers <= 31), numbers, 0).astype(np.int32)
    names, name_of_row = np.unique(cells, return_inverse=True)
    return np.array([month_number(as_text(name)) for name in names])[name_of_row]


def _divided(strides: Integers, part: Column) -> Integers:
    """The strides in units of a part, such as the seasons of a year or the hours of a day."""
    position = _positions(part, strides)
    count = position.max() + 1
    unit = np.abs(strides[strides != 0]).min() if strides.any() else 1
    finer = strides // unit * count + np.diff(position)
    if count in _WEEKS_OR_DAYS_IN_A_LONG_YEAR:
        finer -= (strides > 0) & (position[:-1] == count - 2)  # a short year ends one part early
    return finer


def _positions(part: Column, strides: Integers) -> Integers:
    """Where each row's part comes within its year, from 0."""
    numbers = plain_numbers(part)
    cells = part if numbers is None else numbers
    labels, label_of_row, times_seen = np.unique(cells, return_inverse=True, return_counts=True)
    if numbers is not None and np.isfinite(labels).all() and len(labels) > 1 and times_seen.min() == 1:
        steps = _strides_of(labels)  # no second year shows which parts there are, so their numbers must
        position_of_label = np.concatenate([[0], np.cumsum(steps // max(steps.min(), 1))])
        return position_of_label[label_of_row]

    # They come as they do from the start of a year that has them all, or else of the second year.
    year = np.concatenate([[0], np.cumsum(strides != 0)])
    rows_in_year = np.bincount(year)
    model_year = rows_in_year.argmax() if rows_in_year.max() >= len(labels) else 1
    from_its_start = np.roll(label_of_row, -np.argmax(year == model_year))
    _, first_row_of_label = np.unique(from_its_start, return_index=True)
    position_of_label = first_row_of_label.argsort().argsort()  # the rank of each first row
    return position_of_label[label_of_row]


# Messages


def _time_of(reading: _Reading, row: int) -> str:
    return "-".join(as_text(cells[row]) for cells in reading.columns)


def _refuse_gap(reading: _Reading, label: str, place: Place) -> None:
    """Refuse the first stride that is longer than the shortest. Strides of 0 do not count."""
    lengths = np.abs(reading.strides)
    if not lengths.any():
        return
    gaps = np.flatnonzero(lengths > lengths[lengths > 0].min())
    if gaps.size:
        row = gaps[0]
        raise InputError(
            f"{place.row(row + 1)}: the {label} jumps from {_time_of(reading, row)} to {_time_of(reading, row + 1)}; "
            f"fill the gap or, if there is none, {place.if_meant}."
        )


def _warn_of_order(reading: _Reading, label: str, place: Place) -> None:
    times = np.concatenate([[0], np.cumsum(reading.strides)])
    is_repeat = np.ones(len(times), bool)
    is_repeat[np.unique(times, return_index=True)[1]] = False
    if is_repeat.any():
        row = int(is_repeat.argmax())
        fault = f"repeats {_time_of(reading, row)} at {place.row(row)}, and no month or day explains it"
    else:
        row = int(np.argmax(reading.strides < 0)) + 1
        fault = f"goes back to {_time_of(reading, row)} at {place.row(row)}"
    warn(
        f"{place.source}: the {label} column {fault}; the rows are used from the top down, one for each step. "
        f"Keep one row for each time, in order, or {place.if_meant}."
    )
