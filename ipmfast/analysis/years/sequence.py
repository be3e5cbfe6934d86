"""The years of a forcing: the forced values at each step, and the types into which they fall."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ipmfast.analysis.algebra.matrices import when_rare
from ipmfast.analysis.sweeps.quantities import Columns
from ipmfast.analysis.years.rare import terms_when_rare
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError
from ipmfast.forcing.draws import Window
from ipmfast.forcing.preview import first_not_finite
from ipmfast.forcing.signals import Forcing
from ipmfast.language.functions import Values
from ipmfast.support.memory import require_memory

MOST_TYPES = 64  # distinct years whose kernels are built once and kept
EXAMINED_YEARS = 4  # in which the limit of f and the jumps in the rates are looked for
BYTES_PER_VALUE = 48  # of a signal at one step, with the copies that are made on the way

NO_SIGNAL = "<nothing forced>"  # the one column of years that are all alike


class Years:
    """The forced values at the first steps of a run's first replicate.

    Attributes
    ----------
    columns
        The values of each forced name, by step.
    fixed
        All the values of the model at low density, without the forcing.
    types, firsts
        If there are few distinct years: the number of each step's type, and the first step of each type. Else None.
    terms
        Of the kernel at low density.
    """

    def __init__(self, discrete: Discretisation, signals: Forcing, names: Collection[str], steps: int) -> None:
        require_memory(BYTES_PER_VALUE * steps * (len(signals.sources) + 1), "the forcing", "take fewer steps.")
        drawn = signals.values(Window(0, steps), np.zeros((1, signals.memory_size)))
        fault = first_not_finite(signals, drawn)
        if fault:
            raise InputError(f"at step {fault.row:,}, {fault.message}")
        self.discrete = discrete
        self.steps = steps
        self.fixed = when_rare(discrete)
        self.columns = {name: own for name, own in zip(signals.names, drawn[:, 0], strict=True) if name in names}
        self.columns = self.columns or {NO_SIGNAL: np.zeros(steps)}
        self.types = _types_of(self.columns)
        self.firsts = None if self.types is None else np.unique(self.types, return_index=True)[1]
        self.terms = terms_when_rare(discrete, self.columns, self.examples())

    def at(self, steps: slice | np.ndarray) -> Columns:
        return {name: column[steps] for name, column in self.columns.items()}

    def values_at(self, step: int) -> Values:
        return {**self.fixed, **{name: float(column[step]) for name, column in self.columns.items()}}

    def examples(self) -> list[Values]:
        """The values of a few different years."""
        steps = range(self.steps) if self.firsts is None else self.firsts
        return [self.values_at(step) for step in steps[:EXAMINED_YEARS]]

    def require_valid(self, step: int) -> None:
        try:
            self.discrete.enforce(self.values_at(step), self.columns)
        except InputError as error:
            raise InputError(f"at step {step:,}, {error}") from None


def _types_of(columns: Columns) -> np.ndarray | None:
    """Number the distinct years from 0. None if there are too many."""
    types = np.zeros(1, dtype=np.intp)
    for column in columns.values():
        levels, level_by_step = np.unique(column, return_inverse=True)
        distinct, types = np.unique(types * len(levels) + level_by_step, return_inverse=True)
        if len(distinct) > MOST_TYPES:
            return None
    return types


def steps_of_each(types: np.ndarray) -> dict[int, np.ndarray]:
    """The steps of each type that is present."""
    order = np.argsort(types, kind="stable")
    present, starts = np.unique(types[order], return_index=True)
    return dict(zip(present.tolist(), np.split(order, starts[1:]), strict=True))
