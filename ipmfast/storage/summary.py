"""Statistics over every step of a run, recorded or not."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.errors import InputError, unknown
from ipmfast.storage import checkpoint
from ipmfast.storage.damage import damaged
from ipmfast.storage.evidence import distinct_replicates, forcing_kind
from ipmfast.storage.extinction import ExtinctionCurve, curve_of
from ipmfast.storage.reader import RunReader
from ipmfast.storage.sources import Index
from ipmfast.storage.statistics import summary_datasets
from ipmfast.storage.thresholds import TOTAL, WantedThreshold, matching
from ipmfast.support.memory import require_memory
from ipmfast.support.optional import optional_library

if TYPE_CHECKING:
    from pandas import DataFrame

# The columns of a summary's text, and the significant digits of each
_DIGITS = {"mean": 6, "std. error": 2, "sd": 4, "minimum": 5, "median": 3, "maximum": 5}
_COLUMN_WIDTH = 12


@dataclass(frozen=True)
class Statistics:
    """One series over all steps from the burn-in on, as given by ``run.summary[name]``.

    Attributes
    ----------
    mean, variance, minimum, maximum : numpy.ndarray
        Over time, with one value for each replicate.
    standard_error : float
        Of ``mean.mean()``, the mean over all steps and replicates. It allows for autocorrelation, and for replicates
        that share a series or a trend. It is NaN for a single replicate of too few steps.

    Examples
    --------
    >>> import ipmfast
    >>> system = ipmfast.thistle().discretize(50)
    >>> run = system.simulate(1000, {"u": "uniform(0.5, 1.5)"}, replicates=4, burn_in=100, seed=1)
    >>> total = run.summary["total"]
    >>> total.mean.round()
    array([458., 469., 469., 467.])
    >>> total.quantile([0.05, 0.95]).round()
    array([358., 611.])
    """

    mean: np.ndarray
    variance: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    standard_error: float
    _bin_counts: np.ndarray = field(repr=False)
    _bin_starts: np.ndarray = field(repr=False)

    def _bin_edges(self) -> np.ndarray:
        """Drawn in to the least and the greatest value."""
        edges = np.append(self._bin_starts, np.inf)
        return edges.clip(self.minimum.min(), self.maximum.max())

    def quantile_bounds(self, q: ArrayLike) -> tuple[Any, Any]:
        """Bracket a quantile over all steps and replicates.

        Parameters
        ----------
        q : float or array_like
            The probability, from 0 to 1.

        Returns
        -------
        low, high : float or numpy.ndarray
            The exact quantile lies between them. Each has the shape of `q`.

        Raises
        ------
        InputError
            If a probability is not from 0 to 1.
        """
        probability = np.asarray(q, dtype=float)
        if not ((probability >= 0) & (probability <= 1)).all():
            raise InputError("a quantile's probability must be from 0 to 1.")
        cumulative = np.cumsum(self._bin_counts)
        rank = np.maximum(1, np.ceil(probability * cumulative[-1]))
        place = np.searchsorted(cumulative, rank)
        edges = self._bin_edges()
        return edges[place], edges[place + 1]

    def quantile(self, q: ArrayLike) -> Any:
        """Estimate a quantile over all steps and replicates.

        It is within 0.2% for values from 2e-10 to 3e14. `quantile_bounds` gives the error anywhere.

        Parameters
        ----------
        q : float or array_like
            The probability, from 0 to 1; 0.5 for the median.

        Returns
        -------
        float or numpy.ndarray
            With the shape of `q`.

        Raises
        ------
        InputError
            If a probability is not from 0 to 1.
        """
        low, high = self.quantile_bounds(q)
        middle = np.where(low == 0, 0.0, low / 2 + high / 2)
        return middle[()]  # a number for a number

    def histogram(self) -> tuple[np.ndarray, np.ndarray]:
        """The distribution over all steps and replicates, from the least value to the greatest.

        Returns
        -------
        counts : numpy.ndarray
            The number of steps in each bin.
        edges : numpy.ndarray
            The edges of the bins, one more than the counts. The bins widen as the values grow.
        """
        filled = np.flatnonzero(self._bin_counts)
        first = filled[0]
        stop = filled[-1] + 1
        return self._bin_counts[first:stop], self._bin_edges()[first : stop + 1]


class Summary:
    """Statistics over every step of a run from its burn-in on, recorded or not: the `summary` of a `Run`.

    ``summary["total"]`` gives the `Statistics` of a series, and printing the summary gives a table of them all. That
    of an unfinished run reaches to its last checkpoint.

    Attributes
    ----------
    names : list of str
        The series: "total"; "y", "z" and "recruits" if the model has a recruitment; and its observables.
    count : int
        The number of times that it covers, in each replicate.

    Examples
    --------
    >>> import ipmfast
    >>> system = ipmfast.thistle().discretize(50)
    >>> run = system.simulate(1000, {"u": "uniform(0.5, 1.5)"}, replicates=4, every=500, burn_in=100, seed=1)
    >>> run.summary.names
    ['total', 'y', 'z', 'recruits']
    >>> run.summary.count
    901
    >>> round(run.summary["total"].mean.mean())
    466
    >>> run.summary.mean_state("plants").shape
    (50,)
    """

    def __init__(self, reader: RunReader) -> None:
        self._reader = reader
        self._settings = reader.settings
        self.names: list[str] = json.loads(reader.attributes["series"])
        self.count = int(reader.source.read("summary/count"))
        self._from_checkpoint: dict[str, np.ndarray] = {}  # if filled, it stands in for the stored datasets
        stored_is_behind = self.count + self._settings.burn_in <= reader.source.read("steps_done")
        if stored_is_behind and checkpoint.DATASET in reader.layout.datasets:
            self._summarise_checkpoint()
        if not self.count:
            raise InputError(f"{reader.path}: has no summary yet; the run has saved no step after its burn-in.")

    def _summarise_checkpoint(self) -> None:
        """Of a run that is still going, or was killed; if that covers more steps than the stored summary."""
        settings = self._settings
        size = 3 * self._reader.layout.bytes_of(checkpoint.DATASET)  # with room to work
        require_memory(size, "an unfinished run's summary", "let it finish.")
        latest = checkpoint.latest(self._reader.source.read(checkpoint.DATASET))
        if latest is None and not self.count:
            raise damaged(self._reader.path, "neither of its checkpoints is whole")
        if latest is None or latest.time - settings.burn_in <= self.count:
            return
        self.count = latest.time - settings.burn_in
        tallies = latest.tallies(settings.replicates, len(self.names), len(settings.thresholds))
        kind = forcing_kind(self._reader.attributes)
        self._from_checkpoint = summary_datasets(tallies, self.count, self.names, settings, kind)

    def _read(self, name: str, index: Index = ()) -> np.ndarray:
        if self._from_checkpoint:
            return self._from_checkpoint[name][index]
        return self._reader.source.read(f"summary/{name}", index)

    def __getitem__(self, name: str) -> Statistics:
        """The `Statistics` of one of the series in `names`."""
        if name not in self.names:
            raise unknown("series", name, self.names)
        series = self.names.index(name)
        statistics = Statistics(
            mean=self._read("mean", series),
            variance=self._read("variance", series),
            minimum=self._read("minimum", series),
            maximum=self._read("maximum", series),
            standard_error=self._read("standard_error")[series],
            _bin_counts=self._read("histogram", series),
            _bin_starts=self._read("bin_start"),
        )
        if not _is_possible(statistics):
            raise damaged(self._reader.path, f"its summary of {name} holds impossible values")
        return statistics

    def mean_state(self, name: str | None = None) -> np.ndarray:
        """A state's density, averaged over steps and replicates.

        Parameters
        ----------
        name : str, optional
            The state; by default the model's first.

        Returns
        -------
        numpy.ndarray
            The mean density at each size, after an axis for each trait; or one number for a state with neither.

        Raises
        ------
        InputError
            If there is no such state, or if the run is unfinished and has not written its mean state.
        """
        states = self._reader.states
        if name is not None and name not in states:
            raise unknown("state", name, states)
        if self._from_checkpoint:
            raise InputError(f"{self._reader.path}: has no mean state yet; it is written when the run ends.")
        return self._read(f"mean_{name or states[0]}")

    def first_fall(self, threshold: WantedThreshold = None) -> np.ndarray:
        """The time of quasi-extinction of each replicate.

        Parameters
        ----------
        threshold : float, str or dict, optional
            One of those that were given to `System.simulate`: by its level, by its series, or by both, as in
            ``{"adults": 10}``. By default the first. A level that several series have means that of the total.

        Returns
        -------
        numpy.ndarray
            For each replicate, the first time from the burn-in on with the series below the threshold; infinity if
            there was none.

        Raises
        ------
        InputError
            If the run did not watch that threshold.
        """
        watched = self._settings.watched
        place = watched.index(matching(watched, threshold)[0])
        times = self._read("first_fall", place)
        return np.where(times < 0, np.inf, times)

    def extinction_curve(self, threshold: WantedThreshold = None) -> ExtinctionCurve:
        """The share of replicates that have been below a threshold by each time.

        Parameters
        ----------
        threshold : float, str or dict, optional
            One of those that were given to `System.simulate`: by its level, by its series, or by both, as in
            ``{"adults": 10}``. By default the first. A level that several series have means that of the total.

        Returns
        -------
        ExtinctionCurve

        Raises
        ------
        InputError
            If the run did not watch that threshold.
        """
        falls = self.first_fall(threshold)
        outcomes = np.vstack([self._read(name) for name in ("mean", "variance", "minimum", "maximum")])
        distinct = distinct_replicates(outcomes, forcing_kind(self._reader.attributes))
        ends = (self._settings.burn_in, self._last_time)
        return curve_of(falls, ends, distinct.effective_count, self._settings.draw_rows)

    def to_pandas(self) -> DataFrame:
        """The summary as a table, with a row for each series and replicate.

        Returns
        -------
        pandas.DataFrame
            With the columns series, replicate, mean, variance, minimum and maximum. Each level of a threshold adds one
            such as first_fall_10, which is NaN for a series that does not have it.

        Raises
        ------
        InputError
            If pandas is not installed.
        """
        pandas = optional_library("pandas", "to_pandas()")
        replicates = self._settings.replicates
        columns = {
            "series": np.repeat(self.names, replicates),
            "replicate": np.tile(np.arange(replicates), len(self.names)),
            **{name: self._read(name).ravel() for name in ("mean", "variance", "minimum", "maximum")},
        }
        for series, level in self._settings.watched:
            heading = f"first_fall_{level!r}".removesuffix(".0")
            falls = columns.setdefault(heading, np.full(len(self.names) * replicates, np.nan))
            falls[columns["series"] == series] = self.first_fall({series: level})
        return pandas.DataFrame(columns)

    @property
    def _last_time(self) -> int:
        return self._settings.burn_in + self.count - 1

    def __repr__(self) -> str:
        width = max(len(name) for name in self.names)
        lines = [
            f"steps {self._settings.burn_in:,} to {self._last_time:,}, all replicates:",
            _table_row("".ljust(width), list(_DIGITS)),
        ]
        for name in self.names:
            lines.append(_table_row(name.ljust(width), _table_cells(self[name])))
        for series, level in self._settings.watched:
            fell = np.isfinite(self.first_fall({series: level}))
            subject = "the total" if series == TOTAL else series
            lines.append(f"  {subject} fell below {level:g} in {fell.sum():,} of {len(fell):,} replicates")
        return "\n".join(lines)


def _is_possible(series: Statistics) -> bool:
    """Whether quantiles can be taken. A summary has no checksum, so this is all that can be told."""
    counts = series._bin_counts
    starts = series._bin_starts
    has_counts = counts.min() >= 0 and 0 < counts.sum(dtype=float) < np.iinfo(counts.dtype).max
    return bool(has_counts and (starts[1:] >= starts[:-1]).all() and not (series.minimum > series.maximum).any())


def _table_row(label: str, cells: list[str]) -> str:
    return f"  {label}" + "".join(cell.rjust(_COLUMN_WIDTH) for cell in cells)


def _table_cells(series: Statistics) -> list[str]:
    """A series' figures over all replicates together."""
    with np.errstate(all="ignore"):
        overflowed = np.isinf(series.variance).any()
        values = {
            "mean": series.mean.mean(),
            "std. error": series.standard_error,
            "sd": np.inf if overflowed else np.sqrt(series.variance.mean() + series.mean.var()),
            "minimum": series.minimum.min(),
            "median": series.quantile(0.5),
            "maximum": series.maximum.max(),
        }
    return ["-" if np.isnan(value) else f"{value:.{_DIGITS[column]}g}" for column, value in values.items()]
