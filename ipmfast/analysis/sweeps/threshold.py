"""The value of one parameter at which a quantity of the analysis reaches a level."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.sweeps.doubts import RowChecks, one_warning
from ipmfast.analysis.sweeps.one_by_one import assessment_of, fault_at, matrices_at, place_of, quantities_of
from ipmfast.analysis.sweeps.quantities import as_quantity, groups_of, needs_equilibrium
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError, quoted
from ipmfast.support.validation import as_finite

LARGEST_GAP = 1e6  # a quantity may be infinite, and the root finder needs finite values
# A threshold is found to nearly full precision, and one at 0 to a share of the range searched.
TOLERANCE = 1e-13
TOLERANCE_OF_RANGE = 1e-14


def as_ends(discrete: Discretisation, parameter: str, between: ArrayLike) -> tuple[float, float]:
    """The two values of a parameter between which to search."""
    discrete.definition.require_parameters([parameter])
    ends = np.asarray(as_finite("between", between, [1]))
    if len(ends) != 2 or np.ndim(discrete.values[parameter]):
        raise InputError(f"give two values of a single number to search between, not {quoted(between)}.")
    return float(ends[0]), float(ends[1])


def threshold(
    discrete: Discretisation, parameter: str, between: ArrayLike, quantity: str, equals: str | float
) -> float:
    """The value, between two ends, at which a quantity equals another quantity or a number.

    The ends and that value are checked. The other steps of the search have no part in the answer.
    """
    from scipy.optimize import brentq

    low, high = as_ends(discrete, parameter, between)
    definition = discrete.definition
    as_quantity(definition, quantity)
    target = as_quantity(definition, equals) if isinstance(equals, str) else float(as_finite("equals", equals, [0]))
    names = [name for name in (target, quantity) if isinstance(name, str)]
    groups = [groups_of(definition)[name] for name in names]
    checks = RowChecks(discrete, [parameter])

    def matrices_for(value: float) -> Matrices:
        try:
            return matrices_at(discrete, {parameter: value})
        except InputError as error:
            raise fault_at(discrete, place_of({parameter: value}), str(error)) from None

    def gap(value: float) -> float:
        results = quantities_of(assessment_of(matrices_for(value)), groups)
        for name in names:
            if np.isnan(results[name]):
                raise discrete.fault(f"at {parameter} = {value:g}, {name} does not exist; narrow the range.")
        level = results[target] if isinstance(target, str) else target
        return float(np.clip(results[quantity] - level, -LARGEST_GAP, LARGEST_GAP))

    with one_warning(discrete, "values checked (the answer and the ends)") as doubts:

        def check(value: float, turn: int) -> None:
            """The warning tells of the flaws in the order of their turns."""
            changes = {parameter: value}
            matrices = matrices_for(value)
            flaws = checks.flaws_at(changes, matrices)
            if matrices.feedback and needs_equilibrium(groups):
                flaws += checks.flaws_at_equilibrium(changes, assessment_of(matrices).densities)
            doubts.add(turn, changes, flaws)

        check(low, turn=1)
        check(high, turn=2)
        if gap(low) * gap(high) > 0:
            raise discrete.fault(
                f"{quantity} is on the same side of {equals} at {parameter} = {low:g} and at {high:g}; "
                "try a wider range."
            )
        root = float(brentq(gap, low, high, xtol=TOLERANCE_OF_RANGE * max(abs(low), abs(high)), rtol=TOLERANCE))
        check(root, turn=0)
    return root
