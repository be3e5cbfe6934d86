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
from ipmfast.errors import InputError, without_place
from ipmfast.language.functions import Values

MOST_VALUES_SHOWN = 12  # in a message about one row


def matrices_at(discrete: Discretisation, changes: Mapping[str, float]) -> Matrices:
    """At low density, with the changes. Raises InputError if a rate is then impossible."""
    values: Values = {**low_density(discrete), **changes}
    # Galerkin's quadrature is chosen for the values, and so is the start, which stands in for a density of 0.
    if discrete.rule.kind == "galerkin" or not is_defined_at(discrete, values):
        discrete = discrete.with_parameters(changes)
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
    """The message of an error, with the place at which it arose."""
    return discrete.fault(f"{place}, {without_place(discrete.definition.label, error)}")


def assessment_of(matrices: Matrices) -> Assessment:
    return Assessment(matrices, Pattern(matrices), ranges={})


def quantities_of(assessment: Assessment, groups: Collection[Group]) -> dict[str, float]:
    """One that does not exist is NaN."""
    definition = assessment.discrete.definition
    numbers: dict[str, float | None] = dict.fromkeys(name for group in groups for name in group)
    if GROWTH in groups and assessment.demography:
        numbers["growth_rate"] = assessment.demography.growth_rate
    if GENERATIONS in groups and definition.is_split and assessment.demography:
        numbers["net_reproductive_rate"] = assessment.demography.net_reproductive_rate
        numbers["generation_time"] = assessment.demography.generation_time
    if BALANCE in groups:
        numbers |= _balance_of(assessment)
    if STABILITY in groups:
        numbers["jacobian_radius"] = assessment.jacobian_radius
    observed = observed_group(definition)
    if observed in groups and assessment.equilibrium:
        observables = assessment.equilibrium.observables
        numbers |= {name: observables[name] for name in observed}
    return {name: np.nan if value is None else value for name, value in numbers.items()}


def _balance_of(assessment: Assessment) -> dict[str, float | None]:
    numbers = {
        "spectral_radius": assessment.spectral_radius,
        "gain": assessment.gain,
        "stability_radius": assessment.stability_radius,
        "competition_radius": assessment.competition_radius,
    }
    if assessment.discrete.definition.recruitment:
        numbers["g_zero"] = establishment_at_low_density(assessment.matrices)
    equilibrium = assessment.equilibrium
    if equilibrium:
        numbers |= {"y": equilibrium.y, "z": equilibrium.z, "total": equilibrium.total}
    return numbers
