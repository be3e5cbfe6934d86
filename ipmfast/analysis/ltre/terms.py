"""The terms of a decomposition that are worth a row in a table or a figure."""

from __future__ import annotations

import math
from collections.abc import Mapping


def largest_terms(terms: Mapping[str, float], most: int) -> list[tuple[str, float]]:
    """From the largest in either direction, after any that are NaN. Past `most`, one last row sums the rest."""
    rows = sorted(terms.items(), key=lambda row: math.inf if math.isnan(row[1]) else abs(row[1]), reverse=True)
    if len(rows) <= most:
        return rows
    rest = rows[most - 1 :]
    return [*rows[: most - 1], (f"({len(rest):,} others)", math.fsum(value for _, value in rest))]
