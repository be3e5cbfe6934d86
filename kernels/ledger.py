"""All that becomes of the series once an engine has yielded them: the records, the tallies and the first falls.

The series are entered a *page* at a time. That is a whole chunk, or a part of one that is still in the cache. No bit
depends on how they are cut into pages.
"""

import math
from typing import NamedTuple

import numpy as np

from .carry import TOTAL, Chunk, true_scale
from .jit import inlined, kernel
from .short_loops import hidden
from .simd import Pointer, advance, pointer
from .tally import tally_series
from .tally_format import FIELDS, LOWEST

PAGE_ROWS = 512  # for an engine that enters its series as it goes. Whole blocks, and few enough to stay in the cache
PAGE_REPLICATES = 8
PAGE_ROOM = PAGE_ROWS + 8  # a power of two would put the same row of every series in the same place in the cache

_LOG_2 = math.log(2)
# Replicates of a chunk that are entered together. Their records fill several cache lines, and their series fit in few.
_REPLICATES_AT_ONCE = 32


class Ledger(NamedTuple):
    """Where the series of some replicates and times go, a chunk after another."""

    first_replicate: int  # the present chunk's, among the ledger's own
    times: np.ndarray  # those that are recorded, in rising order
    records: np.ndarray  # [name, recorded time, replicate]: the series, the first forced parameters, any log_total
    linear: bool  # the series are still to be multiplied by two to the exponent, which follows them
    burn_in: int  # the first time that is tallied
    sums: np.ndarray  # [replicate, :], with FIELDS numbers for each series
    histogram: np.ndarray  # [series, bin], shared by the replicates
    thresholds: np.ndarray
    watched: np.ndarray  # for each threshold, the place of its series
    falls: np.ndarray  # [replicate, threshold]: the time at which its series was first below it, or -1


class Page(NamedTuple):
    """The series of some of a chunk's replicates and rows."""

    series: np.ndarray  # [series, replicate, row], from the page's first row; it may have room to spare
    place: int  # of the page's first replicate in `series`
    first_replicate: int
    replicates: int
    first_row: int
    rows: int


@inlined
def _values(page: Page, series: int, replicate: int) -> Pointer:
    """One series of one of the page's replicates."""
    return pointer(page.series[series, page.place + replicate])


@inlined
def count_below(rising: np.ndarray, limit: int) -> int:
    low = 0
    high = len(rising)
    while low < high:
        middle = (low + high) // 2
        if rising[middle] < limit:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def _records(ledger: Ledger, page: Page, name: int, due: int) -> Pointer:
    """Where the page's replicates have their records, side by side, for times[due]."""
    at_that_time = pointer(ledger.records[name, due])
    return advance(at_that_time, ledger.first_replicate + page.first_replicate)


@inlined
def _record_log_total(ledger: Ledger, page: Page, time: int, first_due: int, stop_due: int) -> None:
    exponent = len(ledger.histogram)
    for due in range(first_due, stop_due):
        row = ledger.times[due] - time
        records = _records(ledger, page, len(ledger.records) - 1, due)
        for r in range(page.replicates):
            records[r] = math.log(_values(page, TOTAL, r)[row]) + _values(page, exponent, r)[row] * _LOG_2


@inlined
def _unscale(page: Page, replicate: int, series: int) -> None:
    """Multiply so many series by two to the exponent, which the next one holds."""
    exponents = _values(page, series, replicate)
    start = 0
    while start < page.rows:
        stop = start + 1
        while stop < page.rows and exponents[stop] == exponents[start]:
            stop += 1
        if exponents[start] != 0:
            # In two factors, since one might overflow where the product does not.
            exponent = max(-2040.0, min(2040.0, exponents[start]))
            lower_half = np.floor(exponent / 2)
            half = true_scale(lower_half)
            rest = true_scale(exponent - lower_half)
            for output in range(series):
                values = _values(page, output, replicate)
                for row in range(start, stop):
                    values[row] = values[row] * half * rest
        start = stop


@inlined
def _record(ledger: Ledger, page: Page, forced: np.ndarray, time: int, first_due: int, stop_due: int) -> None:
    series = len(ledger.histogram)
    names = len(ledger.records) - 1 if ledger.linear else len(ledger.records)
    for name in range(names):
        if name < series:
            source = _values(page, name, 0)
            stride = page.series.shape[2]
        else:
            source = advance(pointer(forced[name - series, page.first_replicate]), page.first_row)
            stride = forced.shape[2]
        records = _records(ledger, page, name, 0)
        for due in range(first_due, stop_due):
            at_that_time = advance(records, due * ledger.records.shape[2])
            at = pointer(ledger.times)[due] - time
            r = 0
            while r < page.replicates:
                at_that_time[r] = source[at + r * stride]
                r = hidden(r + 1)


@inlined
def _tally(ledger: Ledger, page: Page, replicate: int, time: int) -> None:
    """Take in a replicate's rows after the burn-in. `time` is that of the page's first."""
    skip = max(0, ledger.burn_in - time)
    if skip >= page.rows:
        return
    sums = pointer(ledger.sums[ledger.first_replicate + page.first_replicate + replicate])
    for series in range(len(ledger.histogram)):
        values = advance(_values(page, series, replicate), skip)
        seen = time + skip - ledger.burn_in
        tally_series(values, page.rows - skip, seen, advance(sums, series * FIELDS), pointer(ledger.histogram[series]))

    falls = ledger.falls[ledger.first_replicate + page.first_replicate + replicate]
    for place in range(len(falls)):
        threshold = ledger.thresholds[place]
        watched = ledger.watched[place]
        if falls[place] < 0 and sums[watched * FIELDS + LOWEST] < threshold:
            values = _values(page, watched, replicate)
            for row in range(skip, page.rows):
                if values[row] < threshold:
                    falls[place] = time + row
                    break


@inlined
def enter_page(ledger: Ledger, chunk: Chunk, page: Page) -> None:
    """Record the rows that are due, and tally them all. A linear model's series are brought to their true scale."""
    time = chunk.time + page.first_row
    first_due = count_below(ledger.times, time)
    stop_due = count_below(ledger.times, time + page.rows)
    if ledger.linear:  # log_total is taken first, while the total cannot have overflowed
        _record_log_total(ledger, page, time, first_due, stop_due)
    for replicate in range(page.replicates):
        if ledger.linear:
            _unscale(page, replicate, len(ledger.histogram))
        _tally(ledger, page, replicate, time)
    _record(ledger, page, chunk.forced, time, first_due, stop_due)


@kernel
def enter_chunk(ledger: Ledger, chunk: Chunk) -> None:
    """Enter a chunk whose series have all been filled."""
    _, replicates, rows = chunk.series.shape
    for first in range(0, replicates, _REPLICATES_AT_ONCE):
        count = min(_REPLICATES_AT_ONCE, replicates - first)
        enter_page(ledger, chunk, Page(chunk.series, first, first, count, 0, rows))
