"""What only a run's forcing, or the densities that it reaches, can show to be amiss."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from ipmfast.analysis.checks.inspection import Inspection, Problem
from ipmfast.forcing.signals import Forcing
from ipmfast.results.run import Run
from ipmfast.storage.settings import Settings

MOST_CASES = 12


def shaping(inspection: Inspection, names: Collection[str]) -> list[str]:
    """Those of the names on which a distribution of sizes depends."""
    return sorted({key for t in inspection.definition.transitions for key in t.density.names.intersection(names)})


def under_forcing(inspection: Inspection, signals: Forcing, steps: int) -> list[Problem]:
    """At each of a few year types, or else where each signal is at its 10% and 90% points."""
    if not (names := shaping(inspection, signals.names)):
        return []
    pilot = signals.pilot(steps)
    sample = np.column_stack([pilot[key][:steps] for key in names])
    if len(rows := np.unique(sample, axis=0)) > MOST_CASES:
        rows = sample[sample.argsort(axis=0)[[len(sample) // 10, -len(sample) // 10]].T.ravel()[:MOST_CASES]]
    return inspection.problems_at([dict(zip(names, row, strict=True)) for row in rows.tolist()])


def at_the_densities_of(inspection: Inspection, run: Run) -> list[Problem]:
    names = shaping(inspection, inspection.discrete.observed)
    return inspection.problems_at([{key: float(run.summary[key].mean.mean()) for key in names}]) if names else []


def before_a_run(inspection: Inspection, signals: Forcing, settings: Settings, empty: bool) -> Iterator[str]:
    """`empty` says that the run takes the model's own start, and that this holds nobody."""
    discrete, label = inspection.discrete, inspection.definition.label
    if empty and not discrete.immigration(discrete.equations(signals.names)):
        yield f'{label}: the population starts empty and stays so; give a state an "initial".'
    for key in sorted(set(signals.names).difference(signals.serving, *(root.names for root in discrete.roots))):
        yield f"{label}: nothing in the model uses {key}, so forcing it has no effect."
    if settings.replicates > 1 and not (signals.is_random or signals.has_columns):
        yield "no signal is random, so all the replicates are the same."
    for problem in under_forcing(inspection, signals, settings.steps):
        yield f"{label}: {problem.message}"
