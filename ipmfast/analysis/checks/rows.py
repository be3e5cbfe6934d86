"""The checks of many sets of parameter values, as in a sweep, which give one warning between them."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from ipmfast.analysis.checks.context import Year
from ipmfast.analysis.checks.flaws import Flaw, merged
from ipmfast.analysis.checks.inspection import Inspection
from ipmfast.analysis.demography.forced import own_forcing, shown_values
from ipmfast.analysis.demography.sweep_point import Rows
from ipmfast.errors import warn


class RowChecks:
    """Makes the checks of `analyze` at each row that it is shown, and keeps the first flaw of each kind."""

    def __init__(self, inspection: Inspection, swept: Collection[str]) -> None:
        self._inspection = inspection
        self._forced = sorted(own_forcing(inspection.discrete, swept).names)
        self._rows = 0
        self._bad_rows = 0
        self._first: dict[str, tuple[Rows, list[Flaw]]] = {}  # by kind

    def __call__(self, rows: Rows) -> None:
        inspection = self._inspection
        fixed = {name: inspection.discrete.values[name] for name in self._forced if name not in rows.changes}
        context = inspection.context([Year({**fixed, **rows.changes})], self._forced, rows.matrices)
        flaws = inspection.flaws(context)
        self._rows += rows.number
        if flaws:
            self._bad_rows += rows.number
        for kind in dict.fromkeys(flaw.kind for flaw in flaws):
            if kind not in self._first or rows.first < self._first[kind][0].first:
                # The row's own values are told once for all its flaws, so they are left out of each place.
                of_this_kind = [
                    flaw.at({name: fixed[name] for name in fixed if name in flaw.place})
                    for flaw in flaws
                    if flaw.kind == kind
                ]
                self._first[kind] = (rows._replace(matrices=None), of_this_kind)

    def warning(self, what: str) -> str | None:
        """The message, if any row is doubtful. `what` is the plural of what a row is called."""
        if not self._bad_rows:
            return None
        verb = "is" if self._bad_rows == 1 else "are"
        sentences = [f"{self._bad_rows:,} of {self._rows:,} {what} {verb} doubtful."]
        told = None
        for rows, flaws in sorted(self._first.values(), key=lambda found: found[0].first):
            if told is None:
                opening = f"The first is at {shown_values(rows.changes)}:"
            elif rows.first == told:
                opening = "There too,"
            else:
                opening = f"Another is at {shown_values(rows.changes)}:"
            (problem,) = merged(flaws)
            sentences += [opening, problem.message]
            told = rows.first
        return f"{self._inspection.definition.label}: {' '.join(sentences)}"


@contextmanager
def checking_rows(inspection: Inspection, swept: Collection[str], what: str) -> Iterator[RowChecks]:
    """Gives the one warning at the end; also after an error, of which a flaw may be the cause."""
    checks = RowChecks(inspection, swept)
    try:
        yield checks
    finally:
        message = checks.warning(what)
        if message:
            warn(message)
