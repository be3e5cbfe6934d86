"""Whole columns of dates, in any spelling.

Cells that differ only in their digits have one *shape*, such as "00/00/0000". A column has few shapes, so each is taken
apart once, and the digits of all its cells are then read together.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ipmfast.columns.cells import Column, characters_of

Integers = NDArray[np.signedinteger]

EARLIEST_YEAR = 1500  # of those by which a column is recognised, whatever its name
LATEST_YEAR = 2199
YEAR_PATTERN = "(1[5-9]|2[01])[0-9]{2}"  # matches those years
SECONDS_IN_A_DAY = 86_400

# How each month's name starts: in English, and then where German, French, Spanish, Italian, Dutch or Portuguese differ
_MONTH_STARTS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
)
_LONGEST_MONTHS = np.array([0, 31, 30, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], np.int8)  # models' February has 30 days
_DAYS_BEFORE_MONTH = np.array([0, 0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334], np.int32)
_LONGEST_SEASON = 9  # months; fewer than three absent ones are a gap, unless the years repeat it
_ORDERS = ("ymd", "dmy", "mdy", "ym", "my")  # of the year, month and day
_FIRST_SHORT_YEAR = 1969  # a year of two digits is one of the hundred from here, as in C's strptime

_FIELD = re.compile(rb"0+|[a-z\x80-\xff]{3,}", re.IGNORECASE)  # digits, or a word that is longer than the "th" of 4th
_TIME_OF_DAY = re.compile(
    rb"[ T_]+(?P<hour>00?):(?P<minute>00)(?::(?P<second>00))?[.0]* ?(?P<half_of_day>[ap]m)?"
    rb"(?:(?P<zone_sign>[-+])(?P<zone_hours>00):?(?P<zone_minutes>00))?.*",
    re.IGNORECASE,
)
_ZERO = ord("0")


class Dates(NamedTuple):
    """A date for each row. Where no day is given it is the first, and where no time of day, midnight."""

    year: Integers
    month: Integers
    day: Integers
    second: Integers  # of the day

    def are_valid(self) -> bool:
        """Whether each month and day is in the calendar."""
        if self.month.min() < 1 or self.month.max() > 12 or self.day.min() < 1:
            return False
        return bool(np.all(self.day <= _LONGEST_MONTHS[self.month]))

    def in_each_unit(self) -> Iterator[Integers]:
        """The dates counted in each unit in which they might be even."""
        yield self.year
        months = 12 * self.year + self.month - 1
        yield months
        days = _first_days(months) + self.day
        yield days
        if self.second.any():
            yield SECONDS_IN_A_DAY * days.astype(np.int64) + self.second
        yield 2 * months + (self.day >= 15)  # halves of a month
        yield 3 * months + (self.day >= 11) + (self.day >= 21)  # and thirds
        day_of_year = _DAYS_BEFORE_MONTH[self.month] + self.day
        yield 365 * self.year + day_of_year  # a calendar with no leap days
        if np.ptp(self.month) < _LONGEST_SEASON:  # the months or days of one season, without those between
            yield (np.ptp(self.month) + 1) * self.year + self.month
            yield (np.ptp(day_of_year) + 1) * self.year + day_of_year
        place_in_year = 32 * self.month + self.day
        times_seen = np.bincount(place_in_year)
        if np.ptp(self.year) > 0 and not np.any(times_seen == 1):  # any days that each year repeats
            rank = np.cumsum(times_seen > 0, dtype=np.int32)
            yield self.year * rank[-1] + rank[place_in_year]


def _first_days(months: Integers) -> Integers:
    """The day on which each month starts. Months and days are counted from the year 0."""
    earliest = months.min()
    starts = np.datetime64("0000-01") + np.arange(earliest, months.max() + 1)
    days = (starts.astype("datetime64[D]") - np.datetime64("0000-01-01")).astype(np.int32)
    return days[months - earliest]


def month_number(name: str) -> int:
    """From 1 for January, or 0 if the word is not a month."""
    for number, starts in enumerate(_MONTH_STARTS, 1):
        if re.match(starts, name.casefold()):
            return number
    return 0


def packed_dates(numbers: NDArray[np.float64]) -> Iterator[Dates]:
    """The numbers as dates, if they are all of one of the forms 2001.04, 200104, 20010430 and 2001043023."""
    if numbers.min() >= EARLIEST_YEAR and numbers.max() <= LATEST_YEAR + 1:
        numbers = np.round(100 * numbers, 6)  # 2001.04 becomes 200104
    # Each form is filled out to ten digits, yyyymmddhh: a month with the day 01 and the hour 00, and a day with 00.
    for missing_digits, filling in ((4, 100), (2, 0), (0, 0)):
        scale = 10**missing_digits
        have_ten_digits = numbers.min() * scale >= 10**9 and numbers.max() * scale < 10**10
        if have_ten_digits and np.all(numbers == np.floor(numbers)):
            full = numbers.astype(np.int64) * scale + filling
            year, month, day, hour = (full // 10**6, full // 10**4 % 100, full // 100 % 100, full % 100)
            dates = Dates(year, month, day, 3600 * hour)
            if dates.are_valid():
                yield dates


def written_dates(cells: Column) -> Iterator[Dates]:
    """Each way to read a column of text as dates. Only 01/02/2001 and its like have more than one."""
    characters = characters_of(cells)
    shapes = _shapes(characters).view(cells.dtype).ravel()
    for order in _ORDERS:
        dates = _dates_in_order(characters, shapes, order)
        if dates is not None and dates.are_valid():
            yield dates


def _shapes(characters: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """With each digit made a 0."""
    digits = characters - np.uint8(_ZERO)  # what is below 0 wraps round to far above 9
    digits *= digits <= 9
    return np.subtract(characters, digits, out=digits)


def _dates_in_order(characters: NDArray[np.uint8], shapes: Column, order: str) -> Dates | None:
    dates = Dates(*np.ones((len(Dates._fields), len(shapes)), np.int32))
    unread = np.ones(len(shapes), bool)
    while unread.any():
        shape = bytes(shapes[unread.argmax()])
        time_of_day = _TIME_OF_DAY.search(shape)
        fields = _fields(shape[: time_of_day.start()] if time_of_day else shape, order)
        if fields is None:
            return None
        alike = shapes == shape
        unread &= ~alike
        rows = slice(None) if alike.all() else alike  # a slice copies nothing
        cells = characters[rows]
        year = _value(cells, fields["y"])
        is_short = len(fields["y"][0]) == 2
        dates.year[rows] = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100 if is_short else year
        dates.month[rows] = _value(cells, fields["m"])
        dates.day[rows] = _value(cells, fields["d"]) if "d" in fields else 1
        dates.second[rows] = _seconds(cells, time_of_day) if time_of_day else 0
    return dates


def _fields(shape: bytes, order: str) -> dict[str, re.Match[bytes]] | None:
    """Where the year, month and day stand in a shape, if they can come in this order."""
    parts = list(_FIELD.finditer(shape))
    if len(parts) != len(order):
        return None
    fields = dict(zip(order, parts, strict=True))
    year = fields["y"][0]
    month = fields["m"][0]
    is_named = month_number(month.decode(errors="replace")) > 0
    may_be_short = len(order) == 3 or is_named
    has_year = year == b"0000" or (year == b"00" and may_be_short)
    has_month = is_named or month in (b"0", b"00")
    has_day = "d" not in fields or fields["d"][0] in (b"0", b"00")
    return fields if has_year and has_month and has_day else None


def _value(cells: NDArray[np.uint8], field: re.Match[bytes], group: int | str = 0) -> Integers:
    """The number that each cell has at the place of a field."""
    if not field[group].isdigit():
        return np.full(len(cells), month_number(field[group].decode(errors="replace")))
    value = np.zeros(len(cells), np.int32)
    for place in range(*field.span(group)):
        value *= 10
        value += cells[:, place] - np.uint8(_ZERO)
    return value


def _seconds(cells: NDArray[np.uint8], time_of_day: re.Match[bytes]) -> Integers:
    hour = _value(cells, time_of_day, "hour")
    half_of_day = time_of_day["half_of_day"]
    if half_of_day:
        hour = hour % 12 + (12 if half_of_day.lower() == b"pm" else 0)
    seconds = 3600 * hour + 60 * _value(cells, time_of_day, "minute")
    if time_of_day["second"]:
        seconds += _value(cells, time_of_day, "second")
    if time_of_day["zone_sign"]:  # so that a change to summer time is no gap
        zone = 3600 * _value(cells, time_of_day, "zone_hours") + 60 * _value(cells, time_of_day, "zone_minutes")
        seconds += zone if time_of_day["zone_sign"] == b"-" else -zone
    return seconds
