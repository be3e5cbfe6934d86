"""The parameters of a model in varying years: their values year by year, and which have no derivative."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.demography.smoothness import THRESHOLDS, may_jump_in, moving_jumps, switches
from ipmfast.analysis.sweeps.quantities import Columns, count_of
from ipmfast.analysis.years.influence import Perturbation
from ipmfast.analysis.years.periods import signals_behind
from ipmfast.analysis.years.sequence import Years
from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.reduction.breaks import live_parts
from ipmfast.discrete.terms import SIZES
from ipmfast.forcing.signals import Forcing
from ipmfast.language.functions import evaluate
from ipmfast.language.graph import Expr, name

RELATIVE_STEP = 1e-6  # of a parameter's largest value. A central difference then has about ten digits
STEP_FROM_ZERO = 1e-7  # for a parameter of 0, which has no scale


class Parameter:
    """One parameter. A list counts as one, and is changed as a whole.

    Attributes
    ----------
    shift, scaling
        The changes that add to it, and that multiply it.
    yearly
        Its value in a year, if that is one number: as for f0, or for a list that is only used as f0[year].
    """

    def __init__(self, years: Years, key: str, may_jump: bool, has_derivative: bool) -> None:
        self.name = key
        self.has_derivative = has_derivative
        self._years = years
        self._value = years.fixed[key]
        over_the_years: np.ndarray = years.columns.get(key, np.asarray(self._value))
        largest = float(np.abs(over_the_years).max())
        self.shift = Perturbation(key, 1.0, RELATIVE_STEP * largest or STEP_FROM_ZERO, may_jump)
        self.scaling = Perturbation(key, self._value, RELATIVE_STEP, may_jump)
        parts = dict.fromkeys(part for term in years.terms for part in term.expr.order)
        self._uses = [part for part in parts if name(key) in part.args]
        self.yearly: Expr | None = None
        if not np.ndim(self._value):
            self.yearly = name(key)
        elif len(self._uses) == 1 and self._uses[0].op == "index" and self._uses[0].names.isdisjoint(SIZES):
            self.yearly = self._uses[0]

    def values_in(self, columns: Columns) -> np.ndarray:
        """Of `yearly`."""
        assert self.yearly is not None
        return self._evaluated(self.yearly, columns)

    def _evaluated(self, expr: Expr, columns: Columns) -> np.ndarray:
        return np.broadcast_to(evaluate(expr, {**self._years.fixed, **columns}), count_of(columns))

    def adding_the_mean(self, steps: slice) -> Perturbation | None:
        """For a list such as A[year, x_next, x]: the change that adds its mean over the years of these steps.

        None if it has no plain axis of years.
        """
        forced = self._years.columns
        if all(use.names.isdisjoint(forced) for use in self._uses):
            return self.scaling
        if any(use.op != "index" for use in self._uses):
            return None
        # Every use must pick the year in the same way: by one index along one axis.
        forced_indices = {
            tuple((axis, index) for axis, index in enumerate(use.args[1:]) if not index.names.isdisjoint(forced))
            for use in self._uses
        }
        of_one_use, *of_others = forced_indices
        if of_others or len(of_one_use) > 1:
            return None
        ((axis, index),) = of_one_use
        if index.names & SIZES:
            return None
        length = self._value.shape[axis]
        drawn = self._evaluated(index, self._years.at(steps)).astype(int).clip(0, length - 1)
        mean = np.average(self._value, axis, np.bincount(drawn, minlength=length), keepdims=True)
        return Perturbation(self.name, mean, RELATIVE_STEP, self.shift.may_jump)


def parameters_of(years: Years, mesh: Mesh, signals: Forcing) -> list[Parameter]:
    """All but those that only pick a case."""
    examples = [Matrices(years.discrete, mesh, values) for values in years.examples()]
    left_out = switches(examples[0])
    may_jump = may_jump_in(examples[0])
    keys = [key for key in years.discrete.definition.parameters if key not in left_out]
    without_derivative = set().union(*map(moving_jumps, examples))
    without_derivative.update(_crossing_thresholds(years), years.discrete.rule.fixed_lists)
    for key in years.columns:  # a change in what a signal is made of would change the years themselves
        without_derivative |= signals_behind(signals, [key]) - {key}
    return [Parameter(years, key, key in may_jump, has_derivative=key not in without_derivative) for key in keys]


def _crossing_thresholds(years: Years) -> Iterator[str]:
    """With a test such as rain < drought, a shift moves some years across, which no single year's derivative shows."""
    if years.firsts is not None:
        return
    for term in years.terms:
        for key in term.names.intersection(years.columns):
            for part in live_parts(term.expr, key):
                if part.op in THRESHOLDS and part.names.isdisjoint(SIZES):
                    yield from part.names
