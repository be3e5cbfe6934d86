"""The work behind `System.stochastic_growth` and `System.stochastic_sensitivity`."""

from __future__ import annotations

import math
from collections.abc import Mapping

from ipmfast.analysis.checks.run_checks import RunChecks
from ipmfast.analysis.years.sensitivity import FEWEST_STEPS, MOST_STEPS, Study
from ipmfast.api.checked import Checked
from ipmfast.api.running import as_seed, with_own_forcing
from ipmfast.errors import located
from ipmfast.forcing.signals import SHORT_SERIES, Forcing, read_sources
from ipmfast.results.stochastic_sensitivity import StochasticSensitivity
from ipmfast.support.validation import as_count, as_option

FEWEST_RECORDS = 100  # for a standard error
USUAL_RECORDS = 10**4
LONGEST_ALIGNED_RUN = 10**6  # steps, each of which may then have to be recorded


def recording_interval(burn_in: int, steps: int) -> int:
    """How often to record a run for its stochastic growth rate, which needs few records.

    It is best if records fall on both the end of the burn-in and the last step. That is given up if it would leave too
    few records for a standard error, or if the run is so long that there could be too many to keep.
    """
    aligned = math.gcd(burn_in, steps)
    if FEWEST_RECORDS * aligned <= steps <= LONGEST_ALIGNED_RUN:
        return aligned
    return max(1, steps // USUAL_RECORDS)


def stochastic_sensitivity(
    checked: Checked,
    forcing: Mapping[str, object] | None,
    steps: float | None,
    burn_in: float,
    seed: int | None,
    short_series: str,
) -> StochasticSensitivity:
    definition = checked.discrete.definition
    counted = None if steps is None else as_count("steps", steps, least=FEWEST_STEPS, most=MOST_STEPS)
    discarded = as_count("the burn-in", burn_in, least=0, most=MOST_STEPS)
    seed = as_seed(seed)
    as_option("short_series", short_series, SHORT_SERIES)
    sources, _ = read_sources(with_own_forcing(definition, forcing), short_series)
    signals = Forcing(definition, sources, seed, short_series)
    with located(definition.label):
        study = Study(checked.discrete, signals, counted, discarded)
        checks = RunChecks.of(checked.inspection, signals, discarded + study.steps)
        checked.warn_once(checks.under_the_forcing())
        return StochasticSensitivity(study, seed)
