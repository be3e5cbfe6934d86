"""`System.check`: all the checks at once, with those that need a short run."""

from __future__ import annotations

import warnings
from contextlib import suppress

from ipmfast.analysis.checks.convergence import Check, report
from ipmfast.analysis.checks.flaws import merged
from ipmfast.analysis.checks.problem import Problem
from ipmfast.analysis.checks.run_checks import RunChecks
from ipmfast.api.checked import Checked
from ipmfast.api.running import Request, simulate
from ipmfast.errors import InputError, ModelWarning
from ipmfast.forcing.signals import Forcing, read_sources
from ipmfast.simulation.starts import miscounted_initials
from ipmfast.support.validation import as_finite

FINEST_TOLERANCE = 1e-12  # of `check`; a finer one would be lost in rounding
CHECKED_FORCING_STEPS = 1000  # how much of the model's own forcing `check` looks at
# `check` finds the typical densities from a short run, once the start is forgotten.
DENSITY_RUN_STEPS = 300
DENSITY_RUN_BURN_IN = 200


def check(checked: Checked, tolerance: float) -> Check:
    if not FINEST_TOLERANCE <= as_finite("the tolerance", tolerance, [0]) < 1:
        raise InputError(f"the tolerance must be from {FINEST_TOLERANCE:g} to 1, not {tolerance:g}.")
    definition = checked.discrete.definition
    inspection = checked.inspection
    sources, _ = read_sources(definition.forcing)
    signals = Forcing(definition, sources, 0, "cycle")
    flaws = inspection.flaws(inspection.fixed, notes=True)
    checks = RunChecks(inspection, signals, CHECKED_FORCING_STEPS)
    if definition.forcing:
        flaws += checks.under_the_forcing()
    if checks.depends_on_density:
        with warnings.catch_warnings(), suppress(InputError):
            warnings.simplefilter("ignore", ModelWarning)
            request = Request(
                DENSITY_RUN_STEPS,
                every=DENSITY_RUN_STEPS,
                burn_in=DENSITY_RUN_BURN_IN,
                short_series="cycle",
                seed=0,
            )
            run = simulate(checked, request, warns=False)
            flaws += checks.at_the_densities_of(lambda: run.summary)
    # Only here is the model's own start checked, since a run may have another.
    starts = [Problem(True, "mesh", message) for message in miscounted_initials(checked.discrete)]
    return report(checked.discrete, merged(flaws) + starts, tolerance)
