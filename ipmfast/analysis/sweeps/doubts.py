"""The checks of many sets of parameter values, which give one warning between them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.checks.at_equilibrium import flaws_at_densities
from ipmfast.analysis.checks.context import Year
from ipmfast.analysis.checks.flaws import Flaw, merged, of_other_kinds
from ipmfast.analysis.checks.inspection import Inspection
from ipmfast.analysis.demography.forced import own_forcing, shown_values
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import warn


class RowChecks:
    """Makes the checks of `analyze` at other values of the parameters that are `swept`."""

    def __init__(self, discrete: Discretisation, swept: Collection[str]) -> None:
        self._inspection = Inspection(discrete)
        self._forced = sorted(own_forcing(discrete, swept).names)

    def flaws_at(self, changes: Mapping[str, float], matrices: Matrices | None = None) -> list[Flaw]:
        """`matrices` are those of these values, if they have been built."""
        inspection = self._inspection
        fixed = {name: inspection.discrete.values[name] for name in self._forced if name not in changes}
        flaws = inspection.flaws(inspection.context([Year({**fixed, **changes})], self._forced, matrices))
        # The row's own values are told once for all its flaws, so they are left out of each place.
        return [flaw.at({name: fixed[name] for name in fixed if name in flaw.place}) for flaw in flaws]

    def flaws_at_equilibrium(self, changes: Mapping[str, float], densities: Mapping[str, float]) -> list[Flaw]:
        """Those that only show at these values of the observables."""
        flaws = flaws_at_densities(self._inspection, densities, changes)
        return of_other_kinds(flaws, self.flaws_at(changes)) if flaws else []


class _Example(NamedTuple):
    """The first row with flaws of one kind."""

    row: int
    changes: Mapping[str, float]
    flaws: list[Flaw]


class Doubts:
    """What the checks have found in some rows.

    Attributes
    ----------
    is_estimate
        Whether the count of doubtful rows may be a little off.
    describe_row
        Says where a row is, if there is more to say than its values.
    """

    def __init__(self) -> None:
        self.is_estimate = False
        self.describe_row: Callable[[int], str] | None = None
        self._rows = 0
        self._bad_rows = 0
        self._examples: dict[tuple[str, str], _Example] = {}  # by kind and line

    def add(self, row: int, changes: Mapping[str, float], flaws: list[Flaw], number: int = 1) -> None:
        """The flaws of a row, which stands for `number` of them."""
        self._rows += number
        if flaws:
            self._bad_rows += number
        for kind in dict.fromkeys((flaw.kind, flaw.line) for flaw in flaws):
            self._offer(kind, _Example(row, changes, [flaw for flaw in flaws if (flaw.kind, flaw.line) == kind]))

    def _offer(self, kind: tuple[str, str], example: _Example) -> None:
        if kind not in self._examples or example.row < self._examples[kind].row:
            self._examples[kind] = example

    def update(self, other: Doubts) -> None:
        """Add those of other rows."""
        self._rows += other._rows
        self._bad_rows += other._bad_rows
        for kind, example in other._examples.items():
            self._offer(kind, example)

    @property
    def flaws(self) -> list[Flaw]:
        """Those that the message tells of."""
        return [flaw for example in self._examples.values() for flaw in example.flaws]

    def message(self, what: str) -> str | None:
        """None if no row is doubtful. `what` is the plural of what a row is called."""
        if not self._bad_rows:
            return None
        verb = "is" if self._bad_rows == 1 else "are"
        about = "about " if self.is_estimate and self._bad_rows < self._rows else ""
        sentences = [f"{about}{self._bad_rows:,} of {self._rows:,} {what} {verb} doubtful."]
        told = None
        for row, changes, flaws in sorted(self._examples.values(), key=lambda example: example.row):
            place = self.describe_row(row) if self.describe_row else f"at {shown_values(changes)}"
            if told is None:
                opening = f"The first is {place}:"
            elif row == told:
                opening = "There too,"
            else:
                opening = f"Another is {place}:"
            (problem,) = merged(flaws)
            sentences += [opening, problem.message]
            told = row
        return " ".join(sentences)


@contextmanager
def one_warning(discrete: Discretisation, what: str) -> Iterator[Doubts]:
    """Gives the one warning at the end; also after an error, of which a flaw may be the cause."""
    doubts = Doubts()
    try:
        yield doubts
    finally:
        message = doubts.message(what)
        if message:
            warn(f"{discrete.definition.label}: {message}")
