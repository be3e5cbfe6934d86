"""The inputs that a run file keeps so that it can be resumed, and making the same scenario from them again.

A file holds the model's text, the start, any series and any draws. It cannot hold Python functions, so the user passes
those again, and they are held against a *fingerprint* of their values.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipmfast.columns.reference import as_reference
from ipmfast.definition.definition import Definition
from ipmfast.definition.laws import Y, Z
from ipmfast.definition.library import from_text
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import evenly_picked
from ipmfast.errors import InputError
from ipmfast.forcing.draws import Window
from ipmfast.forcing.signals import Forcing, GivenSignals, Signal, read_sources
from ipmfast.language.functions import evaluate
from ipmfast.simulation.job import Job
from ipmfast.storage.damage import damaged
from ipmfast.storage.layout import CHECKSUM, FINGERPRINT, SERIES_PREFIX, START
from ipmfast.storage.reader import stored_draws
from ipmfast.storage.settings import Settings
from ipmfast.storage.sources import Source

RESAMPLE_TOGETHER = "resample_together"  # an attribute; format 1 lacks it, and always did

# Where the fingerprint takes its values. Stored files rely on these, so they are part of the format.
_SIZES_SAMPLED = 24  # of each state
_DENSITIES_SAMPLED = np.logspace(-2, 6, 9)  # for y and z
_TIMES_SAMPLED = 16  # at the start, the middle and the end of the run
_NUDGE_FACTOR = 1.01
_NUDGE_OFFSET = 0.001

_FINGERPRINT_TOLERANCE = 1e-11  # relative; it leaves room for rounding, and for no real change


@dataclass(frozen=True)
class PassedAgain:
    """What the user gives to `resume` beside the file."""

    model: Definition | None
    forcing: Mapping[str, object]


class _Sample(NamedTuple):
    """A part of the fingerprint. Its values broadcast to the grid on which they were taken."""

    values: np.ndarray
    grid: tuple[int, ...] = ()

    def forms(self) -> list[np.ndarray]:
        """As it may be stored: a function that was called whole, and not traced, had a value for each point."""
        shapes = itertools.product(*((1, length) for length in self.grid))
        return [np.ravel(self.values * np.ones(shape)) for shape in shapes]


def inputs_of(job: Job) -> dict[str, np.ndarray]:
    """The datasets of the group `inputs`."""
    samples = _fingerprint(job.discrete, job.forcing, job.settings.steps)
    inputs = {
        START: job.scenario.start,
        FINGERPRINT: np.concatenate([np.ravel(sample.values) for sample in samples]),
    }
    for name, series in job.forcing.series.items():
        inputs[SERIES_PREFIX + name] = series
    return inputs


def _fingerprint(discrete: Discretisation, forcing: Forcing, steps: int) -> list[_Sample]:
    """Some values of each Python function, by which the same model can be recognised."""
    samples = [_Sample(np.zeros(1))]
    if discrete.definition.has_functions:
        nudged = dict(discrete.values)
        for name in nudged.keys() & discrete.observed.union(forcing.names):
            nudged[name] = nudged[name] * _NUDGE_FACTOR + _NUDGE_OFFSET
        samples.extend(_sample_model(discrete, discrete.values))
        samples.extend(_sample_model(discrete, nudged))
    if any(callable(signal) for signal in forcing.sources.values()):
        for time in (0, steps // 2, max(0, steps - _TIMES_SAMPLED)):
            window = Window(time, min(_TIMES_SAMPLED, steps - time))
            samples.extend(_Sample(values) for values in forcing.sample(window).values())
    return samples


def _sample_model(discrete: Discretisation, values: Mapping[str, float | np.ndarray]) -> Iterator[_Sample]:
    """Each expression that has limits over some sizes, and the recruitment over some densities."""
    axes = discrete.mesh.axes
    for limit in discrete.limits:
        x = evenly_picked(axes[limit.source or 0], _SIZES_SAMPLED).nodes
        x_next = evenly_picked(axes[limit.target or 0], _SIZES_SAMPLED).nodes
        yield _Sample(evaluate(limit.expr, {**values, "x": x[:, None], "x_next": x_next}), (len(x), len(x_next)))
    recruitment = discrete.definition.recruitment
    if recruitment:
        densities = {Y.value: _DENSITIES_SAMPLED[:, None], Z.value: _DENSITIES_SAMPLED}
        yield _Sample(evaluate(recruitment.f, {**values, **densities}), (len(_DENSITIES_SAMPLED),) * 2)


def same_model_and_forcing(
    source: Source, settings: Settings, passed: PassedAgain
) -> tuple[Discretisation, Forcing, dict[str, str]]:
    """Those of the run in a file, and each signal's description. Whatever is passed again must agree with it."""
    _require_same_model(source, passed.model)
    with _refusal_as_doubt(source):
        definition = passed.model or from_text(source.attributes["model"], source.attributes["model_name"])
        discrete = Discretisation(definition, settings.mesh, settings.rule)
    signals, descriptions = _same_signals(source, settings, passed.forcing)
    draws = stored_draws(source, settings)
    together = bool(source.attributes.get(RESAMPLE_TOGETHER, True))
    with _refusal_as_doubt(source):
        forcing = Forcing(definition, signals, settings.seed, settings.short_series, together, draws)
    if source.attributes["format_version"] == 1:
        _require_same_defaults(discrete.definition, forcing)
    if not _is_made_of(source.read(FINGERPRINT), _fingerprint(discrete, forcing, settings.steps)):
        if passed.model is None and not passed.forcing:
            raise damaged(source.path, f"its dataset {FINGERPRINT} does not fit its model")
        message = "the Python functions given do not return what those of the run did."
        if source.attributes["format_version"] == 1:
            version = source.attributes["ipmfast_version"]
            message += (
                f" If they are the same, one may give a single number for many sizes, which ipmfast {version} used "
                "for them all; then start the run again."
            )
        raise InputError(message)
    return discrete, forcing, descriptions


def _is_made_of(stored: np.ndarray, samples: list[_Sample]) -> bool:
    """Whether a stored fingerprint is these samples end to end, each in one of its forms."""

    def is_at(start: int, form: np.ndarray) -> bool:
        part = stored[start : start + len(form)]
        return len(part) == len(form) and np.allclose(part, form, rtol=_FINGERPRINT_TOLERANCE, atol=0, equal_nan=True)

    ends = {0}
    for sample in samples:
        ends = {start + len(form) for form in sample.forms() for start in ends if is_at(start, form)}
    return len(stored) in ends


def _require_same_defaults(definition: Definition, forcing: Forcing) -> None:
    """In a run of format 1, an argument with a default always kept it."""
    for default in definition.scope.defaults:
        if default.name in forcing.names or not definition.scope.is_own_value(default):
            raise InputError(
                f'when the run was begun, the function {default.function} kept its default for "{default.name}", and '
                f'it would now be given the model\'s "{default.name}". Rename the argument to go on as before, or '
                "start the run again."
            )


def stored_start(source: Source, discrete: Discretisation) -> np.ndarray:
    start = source.read(START)
    if start.shape != discrete.mesh.weights.shape or not np.isfinite(start).all():
        raise damaged(source.path, "its start does not fit its model")
    return start


@contextmanager
def _refusal_as_doubt(source: Source) -> Iterator[None]:
    """The inputs were accepted when the run began. If they are refused now and have no checksum, suspect the file."""
    try:
        yield
    except InputError as error:
        if CHECKSUM in source.attributes:
            raise
        raise InputError(f"may be damaged, since its stored inputs cannot be used: {error}") from None


def _require_same_model(source: Source, model: Definition | None) -> None:
    if model is not None and model.text != source.attributes["model"]:
        raise InputError("the model given differs from the one in the file.")
    if model is None and source.attributes["python_functions"]:
        raise InputError(
            "its model has Python functions; pass the model again, as in ipmfast.resume(file, model=model)."
        )


def _same_signals(source: Source, settings: Settings, forcing: Mapping[str, object]) -> GivenSignals:
    """The file's signals, with its functions passed again, and any series replaced by a longer one."""
    passed, descriptions = read_sources(forcing, settings.short_series)
    for name in passed:
        if name not in settings.forcing:
            raise InputError(f"{name} is not forced in this run.")
    signals = {name: _same_signal(source, settings, name, passed.get(name)) for name in settings.forcing}
    of_new_series = {name: descriptions[name] for name in passed if isinstance(passed[name], np.ndarray)}
    return GivenSignals(signals, settings.forcing | of_new_series)


def _same_signal(source: Source, settings: Settings, name: str, passed: Signal | None) -> Signal:
    note = settings.forcing[name]
    stored: Signal
    if SERIES_PREFIX + name in source.layout.datasets:
        stored = source.read(SERIES_PREFIX + name)
        agrees = isinstance(passed, np.ndarray) and _continues(passed, stored, settings.short_series)
    elif note.startswith("<Python function"):
        if not callable(passed):
            raise InputError(
                f"{name} is forced by a Python function; pass it again, as in ipmfast.resume(file, forcing=...)."
            )
        return passed  # the fingerprint tells whether it is the same
    elif note.startswith("<") or as_reference(note):
        raise damaged(source.path, f"its series for {name} is missing or cannot be read")
    else:
        stored = note
        agrees = isinstance(passed, str) and passed == stored
    if passed is None:
        return stored
    if not agrees:
        raise InputError(f"the forcing of {name} differs from the one in the file.")
    return passed


def _continues(series: np.ndarray, stored: np.ndarray, short_series: str) -> bool:
    """A series may grow, unless it is cycled or resampled: then its length has shaped the steps already taken."""
    if short_series == "refuse":
        return np.array_equal(series[: len(stored)], stored)
    return np.array_equal(series, stored)
