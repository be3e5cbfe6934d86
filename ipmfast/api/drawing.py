"""The `draws` of `System.simulate`: which replicate takes which row, and the checks of the rows."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ipmfast.analysis.checks.flaws import Flaw
from ipmfast.analysis.sweeps.doubts import one_warning
from ipmfast.analysis.sweeps.models import SweptModels
from ipmfast.analysis.sweeps.one_by_one import fault_at
from ipmfast.definition.definition import Definition
from ipmfast.definition.parameter_table import Ignore, ParameterTable, read_parameter_table
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.engine.interface import StepError
from ipmfast.errors import InputError
from ipmfast.forcing.draws import Window
from ipmfast.forcing.signals import Forcing
from ipmfast.support.executors import Execution
from ipmfast.support.memory import require_memory
from ipmfast.support.validation import as_count

MOST_REPLICATES = 10**9
ROWS_AT_ONCE = 4096  # whose signals are tried together


@dataclass(frozen=True)
class Draws:
    """A run's replicates, and the table whose first `rows` they take in turn. Without one, it has no columns."""

    table: ParameterTable
    replicates: int
    rows: int

    @classmethod
    def read(cls, definition: Definition, given: object, ignore: Ignore, replicates: float | None) -> Draws:
        """From the arguments of `simulate`."""
        count = None if replicates is None else as_count("replicates", replicates, most=MOST_REPLICATES)
        if given is None:
            if ignore:
                raise InputError("ignore= (--ignore) names columns of a table, and no draws= (--draws) were given.")
            return cls(ParameterTable({}, ""), count or 1, rows=0)
        table = read_parameter_table(definition, given, ignore)
        length = _length_of(table)
        count = count or length
        if count > length and count % length:
            next_multiple = (count // length + 1) * length
            raise InputError(
                f"{count:,} replicates cannot share the {length:,} rows of the draws evenly; take a multiple, such as "
                f"{next_multiple:,}."
            )
        require_memory(8 * count * len(table.columns), f"the draws of {count:,} replicates", "use fewer.")
        return cls(table, count, min(count, length))

    @property
    def names(self) -> list[str]:
        return list(self.table.columns)

    @property
    def description(self) -> str:
        """For the run's settings, such as "draws.csv (100 rows)"."""
        if not self.rows:
            return ""
        length = _length_of(self.table)
        used = f"the first {self.rows:,} of " if self.rows < length else ""
        noun = "rows" if length > 1 else "row"
        source = self.table.source.encode(errors="backslashreplace").decode()
        return f"{source} ({used}{length:,} {noun})"

    def by_replicate(self) -> dict[str, np.ndarray]:
        return {name: np.resize(values, self.replicates) for name, values in self.table.columns.items()}

    def check(self, discrete: Discretisation, signals: Forcing, execution: Execution) -> list[Flaw]:
        """Refuse a row at which the model or a signal is not valid. Warn once of doubtful rows; return their flaws."""
        if not self.rows:
            return []
        columns = {name: values[: self.rows] for name, values in self.table.columns.items()}
        models = SweptModels(discrete, columns, execution, self.table.name_row)
        for first in range(0, self.rows, ROWS_AT_ONCE):
            _try_signals(models, signals, range(first, min(first + ROWS_AT_ONCE, self.rows)))
        with one_warning(discrete, "rows of the draws") as doubts:
            models.check(doubts)
        return doubts.flaws

    @contextmanager
    def naming_rows(self) -> Iterator[None]:
        """Add its row to the message of a replicate that fails."""
        try:
            yield
        except StepError as error:
            if self.rows:
                error.args = (f"{error} That replicate has {self.table.name_row(error.replicate % self.rows)}.",)
            raise


def _length_of(table: ParameterTable) -> int:
    return min(map(len, table.columns.values()))


def _try_signals(models: SweptModels, signals: Forcing, rows: range) -> None:
    """Refuse the first of these rows at which the signals cannot begin, as one with a negative sd cannot."""

    def fault_up_to(last: int) -> str | None:
        return _fault_of(signals, Window(0, 1, rows.start, last + 1 - rows.start))

    if not fault_up_to(rows[-1]):
        return
    row = rows[bisect_left(rows, True, key=lambda last: bool(fault_up_to(last)))]
    fault = str(fault_up_to(row))
    if row == 0:
        undrawn = Forcing(signals.definition, signals.sources, signals.seed, signals.short_series)
        if _fault_of(undrawn, Window(0, 1)) == fault:  # the table is not to blame
            raise InputError(fault)
    raise fault_at(models.discrete, models.describe_row(row), fault)


def _fault_of(signals: Forcing, window: Window) -> str | None:
    try:
        signals.values(window, np.zeros((window.count, signals.memory_size)))
    except InputError as error:
        return str(error)
    return None
