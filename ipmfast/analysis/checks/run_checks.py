"""What only a run's forcing, or the densities that it reaches, can show to be amiss."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator

import numpy as np

from ipmfast.analysis.checks.inspection import Inspection
from ipmfast.analysis.checks.problem import Problem
from ipmfast.forcing.signals import Forcing
from ipmfast.storage.settings import Settings
from ipmfast.storage.summary import Summary

MOST_CASES = 12  # sets of forced values that are checked; each delays the start of the run


def shaping(inspection: Inspection, names: Collection[str]) -> list[str]:
    """Those of the names on which a distribution of sizes depends."""
    used = {name for transition in inspection.definition.transitions for name in transition.density.names}
    return sorted(used.intersection(names))


def under_forcing(inspection: Inspection, signals: Forcing, steps: int) -> list[Problem]:
    """The problems at each of a few year types, or else where each signal is at its 10% and 90% points."""
    names = shaping(inspection, signals.names)
    if not names:
        return []
    pilot = signals.pilot(steps)
    years = np.column_stack([pilot[name][:steps] for name in names])
    cases = np.unique(years, axis=0)
    if len(cases) > MOST_CASES:
        cases = _low_and_high_years(years)[:MOST_CASES]
    return inspection.problems_at([dict(zip(names, case, strict=True)) for case in cases.tolist()])


def _low_and_high_years(years: np.ndarray) -> np.ndarray:
    """For each signal in turn, the rows of years[time, signal] in which it is at its 10% and 90% points."""
    low_rank = len(years) // 10
    high_rank = 9 * len(years) // 10
    times = []
    for ranked in years.argsort(axis=0).T:
        times += [ranked[low_rank], ranked[high_rank]]
    return years[times]


def at_the_densities_of(inspection: Inspection, read_summary: Callable[[], Summary]) -> list[Problem]:
    """The problems at a run's mean densities. Its summary is only read if a distribution depends on them."""
    names = shaping(inspection, inspection.discrete.observed)
    if not names:
        return []
    summary = read_summary()
    means = {name: float(summary[name].mean.mean()) for name in names}
    return inspection.problems_at([means])


def before_a_run(inspection: Inspection, signals: Forcing, settings: Settings, empty: bool) -> Iterator[str]:
    """The warnings that a run's start and forcing call for.

    `empty` says that the run takes the model's own start, and that this holds nobody.
    """
    discrete = inspection.discrete
    label = inspection.definition.label
    if empty and not discrete.immigration(discrete.equations(signals.names)):
        yield f'{label}: the population starts empty and stays so; give a state an "initial".'

    used = signals.serving.union(*(root.names for root in discrete.roots))
    for name in sorted(set(signals.names) - used):
        yield f"{label}: nothing in the model uses {name}, so forcing it has no effect."

    if settings.replicates > 1 and not (signals.is_random or signals.has_columns):
        yield "no signal is random, so all the replicates are the same."

    for problem in under_forcing(inspection, signals, settings.steps):
        yield f"{label}: {problem.message}"
