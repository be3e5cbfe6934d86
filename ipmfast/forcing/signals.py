"""The forced parameters of a run, as functions of time and replicate that are made block by block."""

from __future__ import annotations

import graphlib
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ipmfast.columns import Sheet, split_reference
from ipmfast.definition.definition import Definition
from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.forcing.draws import DRAWS, TAKE_LISTS, Stream, Window, stream_key
from ipmfast.language.callables import Vectorised, label
from ipmfast.language.functions import ARITHMETIC, evaluate, finish
from ipmfast.language.graph import Expr
from ipmfast.language.parser import parse
from ipmfast.support.validation import as_finite, as_table

FUNCTIONS = {**ARITHMETIC, **{f"{key}!": arities for key, (_, arities) in DRAWS.items()}}
SHORT_SERIES = ("refuse", "cycle", "resample")

Source = str | np.ndarray | Callable[..., Any]  # an expression, a series, or a function of t


def read_sources(given: Mapping[str, Any]) -> tuple[dict[str, Source], dict[str, str]]:
    """Each signal with its files read, and a description of each for the record."""
    sources: dict[str, Source] = {}
    notes = {}
    for key, signal in sorted(as_table("the forcing", given).items()):
        with located(f"forcing of {key}"):
            if isinstance(signal, numbers.Real):
                signal = repr(as_finite("the value", signal))
            elif isinstance(signal, os.PathLike):
                signal = os.fspath(signal)
            if isinstance(signal, str):
                reference = split_reference(signal)
                if reference is None and signal.lower().endswith((".csv", ".tsv", ".txt")):
                    raise InputError(f"name the column too, as in {signal}:{key}.")
                sources[key], notes[key] = (
                    _column(*reference) if reference else signal,
                    signal.encode(errors="backslashreplace").decode(),
                )
            elif callable(signal):
                sources[key], notes[key] = signal, f"<Python function {label(signal)}>"
            else:
                sources[key], notes[key] = as_finite("the series", signal, (1, 2)), "<array>"
    return sources, notes


def _column(path: str, column: str) -> np.ndarray:
    with located(path):
        return Sheet(path, [column]).series(column)


class Forcing:
    """A signal may use t, the model's parameters and other signals. One that is no parameter only serves others."""

    def __init__(
        self, definition: Definition, sources: Mapping[str, Source], seed: int | str, short_series: str
    ) -> None:
        self.definition, self.sources, self.seed, self.short_series = definition, sources, seed, short_series
        parameters = definition.parameters
        self.names = tuple(sorted(key for key in sources if key in parameters))
        shapes = {key: np.shape(value) for key, value in parameters.items()} | dict.fromkeys([*sources, "t"], ())
        self._expressions: dict[str, Expr] = {}
        for key, source in sources.items():
            with located(f"forcing of {key}"):
                if np.ndim(parameters.get(key, 0)):
                    raise InputError("a list cannot be forced; force the parameter that indexes it.")
                if key in definition.output_names or key == "t":
                    raise InputError("a run records something else under that name; rename the parameter.")
                if isinstance(source, str):
                    self._expressions[key] = finish(parse(source, FUNCTIONS), shapes, TAKE_LISTS)
                    for stray in sorted(self._expressions[key].names - shapes.keys()):
                        raise unknown("name", stray, shapes)
        uses = {key: sorted(expr.names & sources.keys() - {key}) for key, expr in self._expressions.items()}
        self.serving = {key for used in uses.values() for key in used}
        definition.require_parameters(sources.keys() - self.serving)
        try:
            self._order = list(
                graphlib.TopologicalSorter({key: uses.get(key, []) for key in sorted(sources)}).static_order()
            )
        except graphlib.CycleError as cycle:
            raise InputError(
                f"signals depend on each other in a circle: {quoted(' <- '.join(cycle.args[1]))}."
            ) from None
        self._draws = {
            key: [part for part in expr.order if part.op in DRAWS] for key, expr in self._expressions.items()
        }
        self.memory_size = sum(map(len, self._draws.values()))
        for key, source in sources.items():
            with located(f"forcing of {key}"):
                if callable(source):
                    _require_pure(source)
        self.series = {key: source for key, source in sources.items() if isinstance(source, np.ndarray)}

    def __reduce__(self) -> tuple[Any, ...]:
        return Forcing, (self.definition, self.sources, self.seed, self.short_series)

    @property
    def is_random(self) -> bool:
        return bool(self.memory_size or (self.series and self.short_series == "resample"))

    @property
    def has_columns(self) -> bool:
        """Whether a series may differ from replicate to replicate."""
        return any(series.ndim == 2 for series in self.series.values())

    def require_length(self, steps: int, replicates: int) -> None:
        for key, series in self.series.items():
            if series.ndim == 2 and series.shape[1] not in (1, replicates):
                raise InputError(
                    f"forcing of {key}: the shape is {series.shape}; it should be (steps, {replicates}), a "
                    "column for each replicate."
                )
            if len(series) < steps and self.short_series == "refuse":
                raise InputError(
                    f"forcing of {key}: the series is too short, with {len(series):,} values for {steps:,} steps; take "
                    'fewer steps, or set short_series (--short-series) to "cycle" or "resample".'
                )

    def values(self, window: Window, memory: np.ndarray) -> np.ndarray:
        """values[name, replicate, row]. The draws go on from `memory`, and leave in it what they need next."""
        found: dict[str, Any] = dict(self.definition.parameters)
        if len(self._expressions) < len(self.sources) or any("t" in expr.names for expr in self._expressions.values()):
            found["t"] = np.arange(window.time, window.time + window.rows, dtype=float)[None]
        slots = iter(memory.T)
        for key in self._order:
            source = self.sources[key]
            try:
                if isinstance(source, str):
                    known: dict[Expr, Any] = {}
                    for i, draw in enumerate(self._draws[key]):
                        stream = Stream(stream_key(self.seed, key, i), window, next(slots))
                        with np.errstate(all="ignore"):
                            known[draw] = DRAWS[draw.op][0](stream, *(evaluate(arg, found, known) for arg in draw.args))
                    found[key] = evaluate(self._expressions[key], found, known)
                elif isinstance(source, np.ndarray):
                    found[key] = self._from_series(source, window)
                else:
                    found[key] = _call_with_times(source, found["t"])
            except InputError as error:
                raise InputError(f"forcing of {key}: {error}") from error.__cause__
        shape = (window.count, window.rows)
        if len(self.names) == 1 and np.shape(only := found[self.names[0]]) == shape and only.flags.carray:
            return only[None]
        out = np.empty((len(self.names), *shape))
        for row, key in zip(out, self.names, strict=True):
            row[:] = found[key]
        return out

    def _from_series(self, series: np.ndarray, window: Window) -> np.ndarray:
        times = np.arange(window.time, window.time + window.rows)[None]
        if self.short_series == "resample":  # one stream for all, so that columns of one table keep their rows
            stream = Stream(stream_key(self.seed, "resampled rows"), window, np.zeros(0))
            times = stream.uniform(0, len(series)).astype(np.intp)
        times = times % len(series) if self.short_series == "cycle" else times.clip(max=len(series) - 1)
        if series.ndim == 1 or series.shape[1] == 1:
            return series.reshape(-1)[times]
        return series[times, np.arange(window.replicate, window.replicate + window.count)[:, None]]

    def sample(self, window: Window) -> dict[str, np.ndarray]:
        """One replicate's values, with nothing remembered from before the window."""
        return dict(zip(self.names, self.values(window, np.zeros((1, self.memory_size)))[:, 0], strict=True))

    def pilot(self, steps: int, rows: int = 2048) -> dict[str, np.ndarray]:
        """Typical values, from a seed of their own, so that the route does not depend on the run's."""
        other = Forcing(self.definition, self.sources, "pilot", self.short_series)
        try:
            found = other.sample(Window(0, rows))
        except InputError:  # the signal may be undefined past the end of the run
            found = other.sample(Window(0, min(rows, steps)))
        good = np.isfinite(list(found.values())).all(axis=0)
        return {
            key: values[good] if good.any() else np.array([self.definition.parameters[key]])
            for key, values in found.items()
        }


def _require_pure(function: Callable[..., Any]) -> None:
    """It is called on blocks of times, which are cut differently from run to run."""
    for count in (8, 2, 1):  # a function that indexes a short series may know no more times
        times = np.arange(float(count))[None]
        try:
            whole = np.broadcast_to(_call_with_times(function, times), times.shape)
            break
        except InputError:
            if count == 1:
                raise
    for time in np.resize(times, 16):
        alone = _call_with_times(function, np.full((1, 1), time))
        if not np.allclose(alone, whole[0, int(time)], rtol=1e-12, atol=0, equal_nan=True):
            raise InputError(
                "the function gives different values for the same t, when called again or with other times; pass "
                'the whole series as an array, or draw with a signal such as "uniform(0, 1)".'
            )


def _call_with_times(function: Callable[..., Any], times: np.ndarray) -> np.ndarray:
    """Times are given as floats; a function that indexes with them gets integers."""
    try:
        return Vectorised(function)(times)
    except InputError as error:
        if not isinstance(error.__cause__, IndexError | TypeError):
            raise
    return Vectorised(function)(times.astype(np.int64))
