"""The checks of the mesh and the domain at the densities of an equilibrium, where the rates depend on those."""

from __future__ import annotations

from ipmfast.analysis.checks.context import Year
from ipmfast.analysis.checks.flaws import merged, of_other_kinds
from ipmfast.analysis.checks.inspection import Inspection
from ipmfast.analysis.checks.run_checks import MOVED_BY_DENSITY
from ipmfast.analysis.demography.assessment import Assessment
from ipmfast.errors import warn


def warn_at_equilibrium(assessment: Assessment) -> None:
    """Of the flaws that the checks at low density have not shown."""
    discrete = assessment.discrete
    solution = assessment.search.main
    if solution is None or not discrete.cells:
        return
    densities = {name: solution.matrices.values[name] for name in sorted(assessment.matrices.feedback)}
    inspection = Inspection(discrete)
    flaws = inspection.flaws_in([Year(densities)], list(densities))
    flaws = [flaw for flaw in flaws if flaw.place and flaw.kind in MOVED_BY_DENSITY]
    if flaws:
        for problem in merged(of_other_kinds(flaws, inspection.at_fixed_values)):
            warn(f"{discrete.definition.label}: {problem.message}")
