"""A series that has been read and checked, and whether several of them belong together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ipmfast.columns.clock import Span
from ipmfast.errors import warn


class Series(NamedTuple):
    """The values, where they came from, and their times if the table told them."""

    values: NDArray[np.float64]
    source: str
    span: Span | None

    def __str__(self) -> str:
        count = "1 value" if len(self.values) == 1 else f"{len(self.values):,} values"
        return f"{self.source} ({count}, {self.span.text})" if self.span else f"{self.source} ({count})"


def warn_of_different_years(series: Mapping[str, Series], all_rows_are_used: bool) -> None:
    """Warn if one step would take values of different years. A longer end matters only if all the rows are used."""
    years = {name: one.span.years for name, one in series.items() if one.span and one.span.years is not None}
    if not years:
        return
    longest = max(years, key=lambda name: len(years[name]))
    for name, own in years.items():
        paired = years[longest] if all_rows_are_used else years[longest][: len(own)]
        if not np.array_equal(own, paired):
            warn(
                f"the years of {longest} = {series[longest]} differ from those of {name} = {series[name]}. Series are "
                "paired row by row, not by year; cut them to the same years, unless that is meant."
            )
