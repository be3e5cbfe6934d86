"""One row of a sweep, for any model: the quantities of the analysis at one set of parameter values."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices, is_defined_at, low_density, nodes_for, when_rare
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.demography.assessment import Assessment
from ipmfast.analysis.demography.low_density import establishment_at_low_density
from ipmfast.analysis.sweeps.quantities import BALANCE, GENERATIONS, GROWTH, STABILITY, Group, observed_group
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError
from ipmfast.language.functions import Values

MOST_VALUES_SHOWN = 12  # in a message about one row


def matrices_at(discrete: Discretisation, changes: Mapping[str, float]) -> Matrices:
    """At low density, with the changes. Raises InputError if a rate is then impossible."""
    values: Values = {**low_density(discrete), **changes}
    # Galerkin's quadrature is chosen for the values, and so is the start, which stands in for a density of 0.
    if discrete.rule.kind == "galerkin" or not is_defined_at(discrete, values):
        discrete = Discretisation(discrete.definition.with_parameters(changes), discrete.cells, discrete.rule.kind)
        values = when_rare(discrete)
    else:
        discrete.enforce(values, changes)
    return Matrices(discrete, nodes_for(discrete, [values]), values)


def place_of(changes: Mapping[str, float], row: str = "") -> str:
    """Some values for a message, with the `row` of a table if they came from one."""
    shown = [f"{name} = {value:g}" for name, value in changes.items()]
    point = ", ".join(shown[:MOST_VALUES_SHOWN]) + (", ..." if len(shown) > MOST_VALUES_SHOWN else "")
    return f"in {row}, where {point}" if row else f"at {point}"


def fault_at(discrete: Discretisation, place: str, error: str) -> InputError:
    return discrete.fault(f"{place}, {error.removeprefix(f'{discrete.definition.label}: ')}")


def assessment_of(matrices: Matrices) -> Assessment:
    return Assessment(matrices, Pattern(matrices), ranges={})


def quantities_of(assessment: Assessment, groups: Collection[Group]) -> dict[str, float]:
    """One that does not exist is NaN."""
    matrices = assessment.matrices
    found: dict[str, float | None] = {}
    if GROWTH in groups:
        found["growth_rate"] = getattr(assessment.demography, "growth_rate", None)
    if GENERATIONS in groups:
        demography = assessment.demography if matrices.discrete.definition.is_split else None
        found |= {name: getattr(demography, name, None) for name in GENERATIONS}
    if BALANCE in groups:
        has_recruitment = matrices.discrete.definition.recruitment is not None
        found["g_zero"] = establishment_at_low_density(matrices) if has_recruitment else None
        found |= {name: getattr(assessment.equilibrium, name, None) for name in ("y", "z", "total")}
        found |= {name: getattr(assessment, name) for name in BALANCE if name not in found}
    if STABILITY in groups:
        found["jacobian_radius"] = assessment.jacobian_radius
    observed = observed_group(matrices.discrete.definition)
    if observed in groups:
        equilibrium = assessment.equilibrium
        found |= {name: equilibrium.observables[name] if equilibrium else None for name in observed}
    return {name: np.nan if value is None else value for name, value in found.items()}
