"""The forced parameters of a run, as functions of time and replicate that are made block by block."""

from __future__ import annotations

import graphlib
import numbers
import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ipmfast.columns.labelled import is_labelled, labelled_series
from ipmfast.columns.reference import as_reference
from ipmfast.columns.series import Series, warn_of_different_years
from ipmfast.columns.sheet import Sheet
from ipmfast.definition.definition import Definition
from ipmfast.errors import InputError, located, quoted
from ipmfast.forcing.draws import Stream, Window, stream_key
from ipmfast.forcing.expressions import PICKS, SignalExpression, random_calls, read_expressions
from ipmfast.forcing.time_functions import TimeFunction, call_with_times, require_pure
from ipmfast.language.arguments import label
from ipmfast.language.graph import Expr
from ipmfast.support.validation import as_finite, as_table

SHORT_SERIES = ("refuse", "cycle", "resample")  # what may be done with a series that is shorter than the run

_PILOT_SEED = "pilot"
_ARRAYS_TO_PICK = 3  # the places, as they are drawn, made whole and kept in range

Signal = str | np.ndarray | TimeFunction  # an expression, a series, or a function of t


class GivenSignals(NamedTuple):
    """A user's signals by name, with their files read."""

    sources: dict[str, Signal]
    descriptions: dict[str, str]  # for the record in the run file


def read_sources(given: Mapping[str, object], short_series: str = "refuse") -> GivenSignals:
    """Check each signal that a user gave, and read those that name a column of a file."""
    sources: dict[str, Signal] = {}
    descriptions = {}
    from_tables = {}
    for name, signal in sorted(as_table("the forcing", given).items()):
        with located(f"forcing of {name}"):
            series = _series_from_table(name, signal)
            if series is None:
                sources[name], description = _plain_signal(signal)
            else:
                from_tables[name] = series
                sources[name] = series.values
                description = str(series)
        descriptions[name] = description.encode(errors="backslashreplace").decode()
    warn_of_different_years(from_tables, all_rows_are_used=(short_series != "refuse"))
    return GivenSignals(sources, descriptions)


def _series_from_table(name: str, signal: object) -> Series | None:
    """The series that "file.csv:column" names or that an object of pandas or xarray holds, or None for all else."""
    if is_labelled(signal):
        return labelled_series(signal)
    reference = as_reference(os.fspath(signal)) if isinstance(signal, str | os.PathLike) else None
    if reference is None:
        return None
    if reference.column is None:
        raise InputError(f"name the column too, as in {reference.path}:{name}.")
    with located(reference.path):
        return Sheet(reference, [reference.column]).series(reference.column)


def _plain_signal(signal: object) -> tuple[Signal, str]:
    """An expression, a function or an array, and its description."""
    if isinstance(signal, numbers.Real):
        signal = repr(as_finite("the value", signal))
    if isinstance(signal, str):
        return signal, signal
    if callable(signal):
        return signal, f"<Python function {label(signal)}>"
    return as_finite("the series", signal, (1, 2)), "<array>"


class Forcing:
    """All the signals of a run.

    A signal may use t, the model's parameters and other signals. One that is no parameter only serves others.

    Resampled series of one length take the same rows, like the columns of a table, and those of different lengths are
    independent. With `resample_together`, as in runs that were begun in file format 1, they all follow one draw.

    A parameter among the `draws` has one value for each replicate, which takes the place of its value in the model.

    Attributes
    ----------
    names
        The parameters that vary, in the order of `values`: those `by_signals`, and then the rest of the draws.
    by_signals
        Those that a signal forces.
    serving
        The signals and the draws that signals use.
    series
        The signals that are arrays, by name.
    memory_size
        How many numbers each replicate carries from one window to the next, for its random calls and its lags.
    """

    def __init__(
        self,
        definition: Definition,
        sources: Mapping[str, Signal],
        seed: int | str,
        short_series: str,
        resample_together: bool = False,
        draws: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.definition = definition
        self.sources = sources
        self.seed = seed
        self.short_series = short_series
        self.draws = dict(draws or {})
        self.by_signals = tuple(sorted(name for name in sources if name in definition.parameters))
        self.names = (*self.by_signals, *sorted(self.draws.keys() - sources.keys()))
        self.series = {name: source for name, source in sources.items() if isinstance(source, np.ndarray)}
        lengths = {len(series) for series in self.series.values()}
        self.resample_together = resample_together or len(lengths) <= 1

        for name in sources:
            with located(f"forcing of {name}"):
                _require_forcible(definition, name)
        texts = {name: source for name, source in sources.items() if isinstance(source, str)}
        self._graphs = read_expressions(texts, sources, definition.parameters)
        self._signals: dict[str, Signal | Expr] = {**sources, **self._graphs}  # with the noises of joint draws
        uses = {name: self._signals_used_by(name) for name in sorted(self._signals)}
        self.serving = {name for used in uses.values() for name in used}
        definition.require_parameters(sources.keys() - self.serving)
        self._order = _evaluation_order(uses)
        for name in self.draws:
            self._require_no_clash(name)
            if any(name in graph.names for other, graph in self._graphs.items() if other != name):
                self.serving.add(name)

        self._expressions = {
            name: SignalExpression(name, graph, definition.parameters) for name, graph in self._graphs.items()
        }
        self.memory_size = sum(expression.memory_size for expression in self._expressions.values())
        self._needs_times = len(texts) < len(sources) or any("t" in graph.names for graph in self._graphs.values())

        for name, source in sources.items():
            if callable(source):
                with located(f"forcing of {name}"):
                    require_pure(source)

    def __reduce__(self) -> tuple[object, ...]:
        return Forcing, (
            self.definition,
            self.sources,
            self.seed,
            self.short_series,
            self.resample_together,
            self.draws,
        )

    def _require_no_clash(self, drawn: str) -> None:
        is_built_on = drawn in self._graphs and drawn in self._graphs[drawn].names
        if drawn in self.sources and not is_built_on:
            raise InputError(
                f"{drawn} is both drawn and forced, so its draws would have no effect. Build the signal on them, as in "
                f'"{drawn} + normal(0, 0.1)"; or turn it off with None, or ignore the column.'
            )

    def _signals_used_by(self, name: str) -> list[str]:
        """A signal's own name does not count: there it stands for the parameter's value in the model."""
        if name not in self._graphs:
            return []
        return sorted(used for used in self._graphs[name].names if used in self._signals and used != name)

    def in_order(self) -> list[tuple[str, Signal | Expr]]:
        """Each signal by name, after those that it uses. An expression is given as its graph."""
        return [(name, self._signals[name]) for name in self._order]

    @property
    def is_random(self) -> bool:
        """Whether the values depend on the seed."""
        resamples = bool(self.series) and self.short_series == "resample"
        return resamples or any(random_calls(graph) for graph in self._graphs.values())

    @property
    def follows_time(self) -> bool:
        """Whether any signal goes by the time itself, and so may be shared among replicates."""
        in_order = bool(self.series) and self.short_series != "resample"
        uses_t = any("t" in graph.names for graph in self._graphs.values())
        return in_order or uses_t or any(callable(source) for source in self.sources.values())

    @property
    def arrays_per_window(self) -> int:
        """About how many arrays of a window's size `values` makes: one for each operation, and more for a pick."""
        operations = [part.op for graph in self._graphs.values() for part in graph.order if part.args]
        series_and_functions = len(self._signals) - len(self._graphs)
        picks = series_and_functions + sum(op in PICKS for op in operations)
        return max(1, len(operations) + len(self.draws) + _ARRAYS_TO_PICK * picks)

    @property
    def has_columns(self) -> bool:
        """Whether a series may differ from replicate to replicate."""
        return any(series.ndim == 2 for series in self.series.values())

    def require_length(self, steps: int, replicates: int) -> None:
        """Refuse a series that does not cover a run of so many steps and replicates."""
        for name, series in self.series.items():
            if series.ndim == 2 and series.shape[1] not in (1, replicates):
                raise InputError(
                    f"forcing of {name}: the shape is {series.shape}; it should be (steps, {replicates}), a "
                    "column for each replicate."
                )
            if len(series) < steps and self.short_series == "refuse":
                raise InputError(
                    f"forcing of {name}: the series is too short, with {len(series):,} values for {steps:,} steps; "
                    'take fewer steps, or set short_series (--short-series) to "cycle" or "resample".'
                )

    def values(self, window: Window, memory: np.ndarray) -> np.ndarray:
        """The forced parameters within a window, as values[name, replicate, row].

        The draws go on from memory[replicate, :], and leave in it what they need next.
        """
        drawn = self._from_draws(window)
        known = self.definition.parameters | drawn
        if self._needs_times:
            known["t"] = np.arange(window.time, window.time + window.rows, dtype=float)[None]
        for name in self._order:
            source = self._signals[name]
            try:
                if isinstance(source, np.ndarray):
                    known[name] = self._from_series(source, window)
                elif callable(source):
                    known[name] = call_with_times(source, known["t"])
                else:
                    expression = self._expressions[name]
                    known[name] = expression.values(self.seed, window, known, memory)
                    memory = memory[:, expression.memory_size :]  # the rest is that of the later signals
            except InputError as error:
                raise InputError(f"forcing of {name}: {error}") from error.__cause__
        return _stacked([known[name] if name in self.sources else drawn[name] for name in self.names], window.shape)

    def _from_draws(self, window: Window) -> dict[str, np.ndarray]:
        """Each replicate keeps its row. A pilot stands for them all, so it takes another at each time."""
        if self.draws and self.seed == _PILOT_SEED:
            rows = self._random_rows("draws", min(map(len, self.draws.values())), window)
            return {name: values[rows] for name, values in self.draws.items()}
        own = slice(window.replicate, window.replicate + window.count)
        return {name: values[own, None].copy() for name, values in self.draws.items()}

    def _random_rows(self, table: str, length: int, window: Window) -> np.ndarray:
        stream = Stream(stream_key(self.seed, table), window, np.zeros(0))
        return stream.places(length)

    def _from_series(self, series: np.ndarray, window: Window) -> np.ndarray:
        rows = self._rows_of_series(len(series), window)
        if series.ndim == 1 or series.shape[1] == 1:
            return series.reshape(-1)[rows]
        replicates = np.arange(window.replicate, window.replicate + window.count)
        return series[rows, replicates[:, None]]

    def _rows_of_series(self, length: int, window: Window) -> np.ndarray:
        """Which row of a series each time takes."""
        if self.short_series == "resample":
            table = "resampled rows" if self.resample_together else f"resampled rows of {length}"
            return self._random_rows(table, length, window)
        times = np.arange(window.time, window.time + window.rows)[None]
        if self.short_series == "cycle":
            return times % length
        return times.clip(max=length - 1)

    def sample(self, window: Window) -> dict[str, np.ndarray]:
        """One replicate's values by name, with nothing remembered from before the window."""
        values = self.values(window, np.zeros((1, self.memory_size)))
        return dict(zip(self.names, values[:, 0], strict=True))

    def as_pilot(self) -> Forcing:
        """The same with a seed of its own, so that what is decided from it does not depend on the run's."""
        return Forcing(
            self.definition, self.sources, _PILOT_SEED, self.short_series, self.resample_together, self.draws
        )

    def pilot(self, steps: int, rows: int = 2048) -> dict[str, np.ndarray]:
        """Typical finite values, from which the route is planned."""
        reseeded = self.as_pilot()
        try:
            sample = reseeded.sample(Window(0, rows))
        except InputError:  # the signal may be undefined past the end of the run
            sample = reseeded.sample(Window(0, min(rows, steps)))
        all_finite = np.isfinite(list(sample.values())).all(axis=0)
        if not all_finite.any():
            return {name: np.array([self.definition.parameters[name]]) for name in sample}
        return {name: values[all_finite] for name, values in sample.items()}


def _require_forcible(definition: Definition, name: str) -> None:
    if np.ndim(definition.parameters.get(name, 0)):
        raise InputError("a list cannot be forced; force the parameter that indexes it.")
    if name in definition.output_names or name == "t":
        raise InputError("a run records something else under that name; rename the parameter.")


def _evaluation_order(uses: Mapping[str, list[str]]) -> list[str]:
    """The signals, each after those that it uses. The order also fixes where each draw's memory is in a checkpoint."""
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = " <- ".join(error.args[1])
        raise InputError(f"signals depend on each other in a circle: {quoted(circle)}.") from None


def _stacked(signals: list[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """The signals in one contiguous array, each broadcast to `shape`. A lone one that fits is not copied."""
    if len(signals) == 1 and np.shape(signals[0]) == shape and signals[0].flags.carray:
        return signals[0][None]
    stacked = np.empty((len(signals), *shape))
    for position, signal in enumerate(signals):
        stacked[position] = signal
    return stacked
