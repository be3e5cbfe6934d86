"""One point of a sweep, for any model: the quantities of the analysis at one set of parameter values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices, low_density, nodes_for
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.spectra import radius
from ipmfast.analysis.demography.life_history import births_of, establishment_at_low_density
from ipmfast.analysis.theorems.equilibria import quantities
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError
from ipmfast.language.functions import Values

FAINT_GAIN = 1e-6  # times the most that any node adds to y; a smaller gain may be only the error of a solve


class Rows(NamedTuple):
    """Rows of a sweep that the checks cannot tell apart. Most often it is a single one."""

    first: int  # the place in the sweep of the first of them
    number: int
    changes: Mapping[str, float]  # the swept values of the first
    matrices: Matrices | None = None  # and its matrices, if they have been built


Checker = Callable[[Rows], None]


def checked_values(discrete: Discretisation, changes: Mapping[str, float]) -> Values:
    """All the values at low density, with the changes. Raises InputError, naming them, if a rate is then impossible."""
    values = {**low_density(discrete), **changes}
    try:
        discrete.enforce(values, changes)
    except InputError as error:
        point = ", ".join(f"{name} = {value:g}" for name, value in changes.items())
        raise discrete.fault(f"at {point}, {error}") from None
    return values


def matrices_at(discrete: Discretisation, changes: Mapping[str, float]) -> Matrices:
    """At low density, with the changes."""
    if discrete.rule.kind == "galerkin":  # its quadrature is chosen for the values
        discrete = Discretisation(discrete.definition.with_parameters(changes), discrete.cells, "galerkin")
    values = checked_values(discrete, changes)
    return Matrices(discrete, nodes_for(discrete, [values]), values)


def quantities_of(matrices: Matrices, with_growth_rate: bool) -> dict[str, float]:
    """QUANTITIES, "g_zero" and, if asked for, "growth_rate". One that does not exist is NaN."""
    g_zero = establishment_at_low_density(matrices)
    results = quantities(matrices)
    if _gain_is_rounding(matrices, results["gain"]):
        results["gain"] = 0.0
        results["stability_radius"] = np.inf
    results["g_zero"] = g_zero if matrices.discrete.definition.recruitment else np.nan
    if with_growth_rate:
        results["growth_rate"] = radius(matrices.survival + births_of(matrices)) if g_zero < np.inf else np.nan
    return results


def _gain_is_rounding(matrices: Matrices, gain: float) -> bool:
    """Whether no recruit ever adds to y, though the gain as computed is not quite 0."""
    is_faint = 0 < abs(gain) < FAINT_GAIN * np.abs(matrices.weights("y")).max()
    return is_faint and Pattern(matrices).gain_is_zero
