"""From the arguments of `System.simulate` to a run, and the methods that are made of runs."""

from __future__ import annotations

import os
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.analysis.checks.flaws import of_other_kinds
from ipmfast.analysis.checks.run_checks import RunChecks, before_a_run
from ipmfast.analysis.demography.assessment import Assessment
from ipmfast.analysis.sweeps.doubts import one_warning
from ipmfast.analysis.sweeps.models import SweptModels
from ipmfast.api.checked import Checked
from ipmfast.api.drawing import Draws
from ipmfast.definition.definition import RECRUITMENT_SERIES, Definition
from ipmfast.definition.entries import list_of_entry
from ipmfast.definition.parameter_table import Ignore
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.engine.interface import Scenario
from ipmfast.errors import InputError, located, printable, quoted, warn
from ipmfast.forcing.signals import SHORT_SERIES, Forcing, read_sources
from ipmfast.results.bifurcation import Bifurcation
from ipmfast.results.run import Run
from ipmfast.simulation import launch
from ipmfast.simulation.starts import require_one_start, start_counts
from ipmfast.storage.settings import Settings
from ipmfast.storage.thresholds import TOTAL, GivenThresholds, read_thresholds
from ipmfast.support.executors import Execution
from ipmfast.support.validation import as_count, as_finite, as_option, as_path, as_table

LARGEST_SEED = 10**40  # room for a seed of 128 bits
DRAWN_SEED_BITS = 63  # fits a signed 64-bit integer


@dataclass(frozen=True)
class Request:
    """The arguments of `System.simulate`, which explains them, as the user gave them."""

    steps: float
    forcing: Mapping[str, object] | None = None
    replicates: float | None = None
    draws: object = None
    ignore: Ignore = ()
    seed: int | None = None
    start: object = None
    every: float = 1
    state_every: float | None = None
    burn_in: float = 0
    threshold: GivenThresholds = None
    short_series: str = "refuse"
    output: str | os.PathLike[str] | None = None
    overwrite: bool = False
    engine: str = "auto"
    execution: Execution = field(default_factory=Execution)


def simulate(checked: Checked, request: Request, warns: bool = True) -> Run:
    """Unless it `warns`, the caller checks the rates in another way."""
    discrete = checked.discrete
    sources, descriptions = read_sources(with_own_forcing(discrete.definition, request.forcing), request.short_series)
    table = Draws.read(discrete.definition, request.draws, request.ignore, request.replicates)
    settings = _settings_of(discrete, request, table, descriptions)
    signals = Forcing(discrete.definition, sources, settings.seed, request.short_series, draws=table.by_replicate())
    path = None if request.output is None else _as_run_path(request.output)
    counts = _start_counts(checked, request.start, table.names)

    flaws_of_rows = table.check(discrete, signals, request.execution)
    checks = RunChecks.of(checked.inspection, signals, settings.steps)
    rows_say_all = bool(table.rows) and not signals.by_signals  # nothing varies but the draws, which are checked
    with located(discrete.definition.label):
        flaws = of_other_kinds(checks.under_the_forcing(), flaws_of_rows) if warns and not rows_say_all else []
    checked.warn_once(flaws)
    own_start_is_empty = request.start is None and not counts.any()
    for message in before_a_run(discrete, signals, settings, own_start_is_empty):
        warn(message)
    scenario = Scenario(discrete, counts, signals.names)
    with table.naming_rows():
        run = Run(launch.simulate(scenario, signals, settings, request.execution, path, request.overwrite))
    if warns:
        at_its_densities = checks.at_the_densities_of(lambda: run.summary)
        checked.warn_once(of_other_kinds(at_its_densities, flaws + flaws_of_rows))
    return run


def _settings_of(discrete: Discretisation, request: Request, table: Draws, descriptions: dict[str, str]) -> Settings:
    """The request, checked and as a run records it. The `descriptions` are those of its signals."""
    of_recruitment = RECRUITMENT_SERIES if discrete.definition.recruitment else ()
    thresholds = read_thresholds(request.threshold, [TOTAL, *of_recruitment, *discrete.definition.observables])
    return Settings(
        steps=as_count("steps", request.steps),
        replicates=table.replicates,
        seed=as_seed(request.seed),
        every=as_count("every", request.every),
        state_every=0 if request.state_every is None else as_count("state_every", request.state_every),
        burn_in=as_count("the burn-in", request.burn_in, least=0),
        thresholds=[each.level for each in thresholds],
        threshold_series=[each.series for each in thresholds],
        engine=as_option("engine", request.engine, ("auto", "direct")),
        rule=discrete.rule.kind,
        mesh=discrete.cells,
        forcing=descriptions,
        short_series=as_option("short_series", request.short_series, SHORT_SERIES),
        start=_describe_start(request.start),
        draws=table.description,
        drawn=table.names,
        draw_rows=table.rows,
    )


def bifurcation(
    checked: Checked, parameter: str, values: ArrayLike, burn_in: float, keep: float, start: object
) -> Bifurcation:
    checked_values = as_finite(parameter, values, [1])
    discarded = as_count("the burn-in", burn_in, least=0)
    kept = as_count("keep", keep)
    # Each value is a replicate, forced by a series of one row that repeats.
    request = Request(
        discarded + kept,
        {parameter: checked_values[np.newaxis]},
        replicates=len(checked_values),
        start=start,
        short_series="cycle",
        seed=0,
    )
    run = simulate(checked, request, warns=False)
    # A value is checked at the mean densities of its own replicate, where the rates depend on those.
    densities = {name: run.summary[name].mean for name in checked.discrete.feedback([parameter])}
    with one_warning(checked.discrete, "values") as doubts:
        SweptModels(checked.discrete, {parameter: checked_values}, Execution()).check_alone(doubts, densities)
    return Bifurcation(parameter, checked_values, run.read("total", slice(discarded + 1, None)))


def with_own_forcing(definition: Definition, forcing: Mapping[str, object] | None) -> dict[str, object]:
    """The model's own signals, with those of a run in their place. None turns a signal off."""
    signals: dict[str, object] = dict(definition.forcing)
    for key in forcing if isinstance(forcing, Mapping) else ():
        if list_of_entry(key, definition.parameters):
            raise InputError(f"{quoted(key)} is an entry of a list; to force it, make it a parameter of its own.")
    if forcing is not None:
        signals.update(as_table("the forcing", forcing))
    return {key: signal for key, signal in signals.items() if signal is not None}


def _start_counts(checked: Checked, start: object, drawn: Sequence[str]) -> np.ndarray:
    at_equilibrium = isinstance(start, str) and start == "equilibrium"
    if not at_equilibrium:
        return start_counts(checked.discrete, start, drawn)
    discrete = checked.discrete
    weights = [weight for name in discrete.observed for weight in discrete.definition.observables[name].values()]
    require_one_start("the equilibrium", {name for root in discrete.roots + weights for name in root.names}, drawn)
    equilibrium = Assessment(checked.inspection.matrices, checked.inspection.pattern, ranges={}).equilibrium
    if equilibrium is None:
        raise discrete.fault("has no positive equilibrium that can be computed, to start from; see its analysis.")
    return equilibrium.counts


def as_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbits(DRAWN_SEED_BITS)
    return as_count("the seed", seed, least=0, most=LARGEST_SEED)


def _as_run_path(output: str | os.PathLike[str]) -> Path:
    """The path of a run file. A name that shows that the user expects something other than HDF5 is refused."""
    path = as_path(output)
    names_text_file = path.suffix.lower() in (".csv", ".txt", ".toml")
    names_folder = str(output).endswith(("/", os.sep))
    if names_text_file or names_folder or output == "-":
        raise InputError(f"{output}: a run is written as one HDF5 file, such as run.h5; export makes a CSV of it.")
    return path


def _describe_start(start: object) -> str:
    """What a run's settings record of its start."""
    if start is None:
        return "model"
    if isinstance(start, str | os.PathLike):
        return printable(start)
    return "given"
