"""One point of a sweep, for any model: the quantities of the analysis at one set of parameter values."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices, low_density, nodes_for
from ipmfast.analysis.algebra.spectra import radius
from ipmfast.analysis.demography.life_history import births_of, establishment_at_low_density
from ipmfast.analysis.theorems.equilibria import quantities
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError
from ipmfast.language.functions import Values


def checked_values(discrete: Discretisation, changes: Mapping[str, float]) -> Values:
    """All the values at low density, with the changes. Raises InputError, naming them, if a rate is then impossible."""
    values = {**low_density(discrete), **changes}
    try:
        discrete.enforce(values, changes)
    except InputError as error:
        point = ", ".join(f"{name} = {value:g}" for name, value in changes.items())
        raise discrete.fault(f"at {point}, {error}") from None
    return values


def quantities_at(discrete: Discretisation, changes: Mapping[str, float], with_growth_rate: bool) -> dict[str, float]:
    """QUANTITIES, "g_zero" and, if asked for, "growth_rate". One that does not exist is NaN."""
    if discrete.rule.kind == "galerkin":  # its quadrature is chosen for the values
        discrete = Discretisation(discrete.definition.with_parameters(changes), discrete.cells, "galerkin")
    values = checked_values(discrete, changes)
    matrices = Matrices(discrete, nodes_for(discrete, [values]), values)
    g_zero = establishment_at_low_density(matrices)
    results = quantities(matrices)
    results["g_zero"] = g_zero if discrete.definition.recruitment else np.nan
    if with_growth_rate:
        results["growth_rate"] = radius(matrices.survival + births_of(matrices)) if g_zero < np.inf else np.nan
    return results
