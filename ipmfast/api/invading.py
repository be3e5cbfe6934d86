"""Invasion and the ESS, with the checks of the mesh and the domain at the residents' densities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.checks.at_equilibrium import warn_at_equilibrium
from ipmfast.analysis.demography.ess import ess
from ipmfast.analysis.demography.invasion import Invasion, invasion
from ipmfast.analysis.sweeps.one_by_one import assessment_of


def checked_invasion(
    matrices: Matrices, states: Sequence[str], residents: Sequence[str] | None, mutant: Mapping[str, object]
) -> Invasion:
    result = invasion(matrices, states, residents, mutant)
    if result.residents:
        densities = {name: result.residents.observables[name] for name in sorted(matrices.feedback)}
        warn_at_equilibrium(matrices.discrete, densities)
    return result


def checked_ess(matrices: Matrices, parameter: str, ends: tuple[float, float], state: str | None) -> float:
    value = ess(matrices, parameter, ends, state)
    own = matrices.discrete
    if own.cells and own.feedback([parameter]):
        evolved = own.with_parameters({parameter: value})
        warn_at_equilibrium(evolved, assessment_of(Matrices.of(evolved)).densities)
    return value
