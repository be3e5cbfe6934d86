"""The checks of the mesh and the domain at the densities of an equilibrium, where the rates depend on those."""

from __future__ import annotations

from collections.abc import Mapping

from ipmfast.analysis.checks.context import Year
from ipmfast.analysis.checks.flaws import Flaw, merged, of_other_kinds
from ipmfast.analysis.checks.inspection import Inspection
from ipmfast.analysis.checks.run_checks import MOVED_BY_DENSITY
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import warn


def flaws_at_densities(
    inspection: Inspection, densities: Mapping[str, float], changes: Mapping[str, float]
) -> list[Flaw]:
    """Those that depend on these values of the observables. `changes` are to the parameters."""
    if not (densities and inspection.discrete.cells):
        return []
    flaws = inspection.flaws_in([Year({**changes, **densities})], list(densities))
    placed = [flaw.at(densities) for flaw in flaws if flaw.kind in MOVED_BY_DENSITY]
    return [flaw for flaw in placed if flaw.place]


def warn_at_equilibrium(discrete: Discretisation, densities: Mapping[str, float]) -> None:
    """Of the flaws that the checks at low density have not shown."""
    inspection = Inspection(discrete)
    flaws = flaws_at_densities(inspection, densities, changes={})
    if flaws:
        for problem in merged(of_other_kinds(flaws, inspection.at_fixed_values)):
            warn(f"{discrete.definition.label}: {problem.message}")
