"""An LTRE as a table to read."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from ipmfast.analysis.ltre.terms import largest_terms

MOST_TERMS = 15  # of a section, which is all the effects of four parameters
DIGITS = 5  # of the largest term. All have the same decimals, so that they line up
SMALLEST_SCALE = 1e-6  # at which those digits reach the error of a growth rate
NUMBER_WIDTH = 16
TEXT_WIDTH = 100


class Section(NamedTuple):
    """One decomposition, or the reason why there is none."""

    title: str
    terms: dict[str, float]
    reason: str = ""


def describe(title: str, reference: float, treatment: float, sections: Sequence[Section]) -> str:
    """`reference` and `treatment` are the growth rates."""
    difference = treatment - reference
    values = [abs(value) for section in sections for value in section.terms.values() if math.isfinite(value)]
    scale = max([SMALLEST_SCALE, abs(difference), *values])
    decimals = max(0, DIGITS - 1 - math.floor(math.log10(scale)))
    tables = []
    for section in sections:
        rows = largest_terms(section.terms, MOST_TERMS)
        remainder = difference - math.fsum(section.terms.values())
        if not section.reason and abs(round(remainder, decimals)) > 0:
            rows.append(("(left out)", remainder))
        tables.append(rows)
    width = max((len(label) for rows in tables for label, _ in rows), default=0)

    lines = [
        title,
        f"  lambda is {treatment:.7g} in the treatment and {reference:.7g} in the reference: {difference:+.6g}",
    ]
    for section, rows in zip(sections, tables, strict=True):
        lines += ["", section.title]
        lines += [f"  {label.ljust(width)}{_shown(value, decimals).rjust(NUMBER_WIDTH)}" for label, value in rows]
        if not rows:
            note = f"none: {section.reason or 'nothing differs.'}"
            lines += textwrap.wrap(note, TEXT_WIDTH, initial_indent="  ", subsequent_indent="  ")
    return "\n".join(lines)


def _shown(value: float, decimals: int) -> str:
    return "no derivative" if math.isnan(value) else f"{value:+z.{decimals}f}"
