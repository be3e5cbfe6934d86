"""The analysis over many values of the parameters: compiled for small models, and one by one for any other."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.analysis.demography import compiled_sweep
from ipmfast.analysis.demography.sweep_point import Checker, Rows, matrices_at, quantities_of
from ipmfast.analysis.theorems.equilibria import QUANTITIES
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError, quoted
from ipmfast.support.memory import require_memory
from ipmfast.support.validation import as_finite, as_option, as_table

ALWAYS_COMPUTED = (*QUANTITIES, "g_zero")
SWEEP_QUANTITIES = (*ALWAYS_COMPUTED, "growth_rate")

LARGEST_GAP = 1e6  # a quantity may be infinite, and the root finder needs finite values
# A threshold is found to nearly full precision, and one at 0 to a share of the range searched.
THRESHOLD_TOLERANCE = 1e-13
THRESHOLD_TOLERANCE_OF_RANGE = 1e-14


def as_quantity(name: object) -> str:
    """The name of a quantity that a sweep holds. Raises InputError for anything else."""
    return as_option("quantity", name, SWEEP_QUANTITIES)


class SweptModels:
    """The models of a sweep: one for each entry of some arrays of parameter values.

    Attributes
    ----------
    discrete
        The model that they are made from.
    parameters
        The values by name, broadcast to one shape.
    """

    def __init__(self, discrete: Discretisation, given: Mapping[str, ArrayLike]) -> None:
        self.discrete = discrete
        self.parameters = _broadcast_parameters(discrete, given)
        first = next(iter(self.parameters.values()))
        self._shape = first.shape
        self._count = first.size
        bytes_per_model = 8 * (len(ALWAYS_COMPUTED) + len(self.parameters))
        require_memory(bytes_per_model * self._count, f"a sweep of {self._count:,} models", "sweep in parts.")
        self._flat = {name: values.reshape(-1) for name, values in self.parameters.items()}

    def quantities(self, with_growth_rate: bool = False, check: Checker | None = None) -> dict[str, np.ndarray]:
        """An array of the parameters' shape for each quantity, with NaN where it does not exist.

        `check` is shown every row, alone or among those that are like it.
        """
        names = SWEEP_QUANTITIES if with_growth_rate else ALWAYS_COMPUTED
        columns = {name: np.empty(self._count) for name in names}
        law = compiled_sweep.compiled_law(self.discrete, self._flat, self._count)
        if law:
            kinds = compiled_sweep.KindsOfRow()
            for rows in compiled_sweep.batches(self._count):
                batch = {name: values[rows] for name, values in self._flat.items()}
                results, signs = compiled_sweep.quantities_of_batch(self.discrete, law, batch, with_growth_rate)
                kinds.add(rows, signs)
                for name, values in results.items():
                    columns[name][rows] = values
            if check:
                for first, number in kinds.found():
                    check(Rows(first, number, self._changes_at(first)))
        else:
            for row in range(self._count):
                changes = self._changes_at(row)
                matrices = matrices_at(self.discrete, changes)
                if check:
                    check(Rows(row, 1, changes, matrices))
                for name, value in quantities_of(matrices, with_growth_rate).items():
                    columns[name][row] = value
        return {name: column.reshape(self._shape) for name, column in columns.items()}

    def show_to(self, check: Checker, densities: Mapping[str, np.ndarray]) -> None:
        """For the checks alone. `densities` gives each row a value of the observables that the rates depend on."""
        if compiled_sweep.compiled_law(self.discrete, self._flat, self._count):
            self.quantities(check=check)
            return
        for row in range(self._count):
            observed = {name: float(values[row]) for name, values in densities.items()}
            check(Rows(row, 1, self._changes_at(row) | observed))

    def _changes_at(self, row: int) -> dict[str, float]:
        return {name: float(values[row]) for name, values in self._flat.items()}

    def growth_rates(self) -> np.ndarray:
        """At low density. This goes through all the models again."""
        return self.quantities(with_growth_rate=True)["growth_rate"]


def _broadcast_parameters(discrete: Discretisation, given: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    discrete.definition.require_parameters(as_table("the parameters to sweep", given))
    if not given or any(np.ndim(discrete.values[name]) for name in given):
        raise InputError("give an array of values for at least one parameter, and none for a list.")
    arrays = [np.reshape(as_finite(name, np.ravel(values), [1]), np.shape(values)) for name, values in given.items()]
    try:
        broadcast = np.broadcast_arrays(*arrays)
    except ValueError:
        raise InputError(f"the shapes {[array.shape for array in arrays]} do not broadcast together.") from None
    return dict(zip(given, broadcast, strict=True))


def threshold(
    discrete: Discretisation, parameter: str, between: ArrayLike, quantity: str, equals: str | float, check: Checker
) -> float:
    """The value of a parameter, between two ends, at which a quantity equals another quantity or a number.

    `check` is shown the ends and that value. The other steps of the search have no part in the answer.
    """
    from scipy.optimize import brentq

    discrete.definition.require_parameters([parameter])
    ends = np.asarray(as_finite("between", between, [1]))
    if len(ends) != 2 or np.ndim(discrete.values[parameter]):
        raise InputError(f"give two values of a single number to search between, not {quoted(between)}.")
    low, high = ends.tolist()
    as_quantity(quantity)
    target = as_quantity(equals) if isinstance(equals, str) else float(as_finite("equals", equals, [0]))
    with_growth_rate = "growth_rate" in (quantity, target)

    def gap(value: float) -> float:
        results = quantities_of(matrices_at(discrete, {parameter: value}), with_growth_rate)
        for name in (target, quantity):
            if isinstance(name, str) and np.isnan(results[name]):
                raise discrete.fault(f"at {parameter} = {value:g}, {name} does not exist; narrow the range.")
        level = results[target] if isinstance(target, str) else target
        return float(np.clip(results[quantity] - level, -LARGEST_GAP, LARGEST_GAP))

    def show(place: int, value: float) -> None:
        changes = {parameter: value}
        check(Rows(place, 1, changes, matrices_at(discrete, changes)))

    show(1, low)
    show(2, high)
    if gap(low) * gap(high) > 0:
        raise discrete.fault(f"{quantity} is on the same side of {equals} at {parameter} = {low:g} and at {high:g}.")
    absolute_tolerance = THRESHOLD_TOLERANCE_OF_RANGE * np.abs(ends).max()
    root = float(brentq(gap, low, high, xtol=absolute_tolerance, rtol=THRESHOLD_TOLERANCE))
    show(0, root)  # a flaw here is told first
    return root
