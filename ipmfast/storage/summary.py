"""Statistics over every step of a run, recorded or not."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ipmfast.errors import InputError, unknown
from ipmfast.storage.settings import Settings
from ipmfast.storage.sources import Source
from ipmfast.storage.store import CHECKPOINTS, latest_checkpoint
from ipmfast.support.memory import require_memory


@dataclass(frozen=True)
class Statistics:
    """One series over all steps from the burn-in on. Each array has a value for each replicate."""

    mean: np.ndarray
    variance: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    standard_error: float  # of mean.mean(), allowing for autocorrelation
    _counts: np.ndarray = field(repr=False)
    _starts: np.ndarray = field(repr=False)

    def _edges(self) -> np.ndarray:
        return np.append(self._starts, np.inf).clip(self.minimum.min(), self.maximum.max())

    def quantile_bounds(self, q: Any) -> tuple[Any, Any]:
        """Between which values the exact quantile over all steps and replicates lies."""
        q = np.asarray(q, dtype=float)
        if not ((q >= 0) & (q <= 1)).all():
            raise InputError("a quantile's probability must be from 0 to 1.")
        cumulative, edges = np.cumsum(self._counts), self._edges()
        place = np.searchsorted(cumulative, np.maximum(1, np.ceil(q * cumulative[-1])))
        return edges[place], edges[place + 1]

    def quantile(self, q: Any) -> Any:
        """Within 0.2% for values from 2e-10 to 3e14; `quantile_bounds` gives the error anywhere."""
        low, high = self.quantile_bounds(q)
        return np.where(low == 0, 0.0, low / 2 + high / 2)[()]

    def histogram(self) -> tuple[np.ndarray, np.ndarray]:
        """Counts of steps, and the edges of their bins, from the least value to the greatest."""
        first, last = np.flatnonzero(self._counts)[[0, -1]]
        return self._counts[first : last + 1], self._edges()[first : last + 2]


class Summary:
    """`summary["total"]` gives the `Statistics` of a series."""

    def __init__(self, source: Source) -> None:
        self._source, self._settings = source, Settings.from_attributes(source.attributes)
        self.names: list[str] = json.loads(source.attributes["series"])
        self.count = int(source.read("summary/count"))
        self._interim: dict[str, np.ndarray] = {}
        if self.count + self._settings.burn_in <= source.read("steps_done") and CHECKPOINTS in source.dimensions:
            self._read_checkpoint()
        if not self.count:
            raise InputError(f"{source.path}: has no summary yet; the run has saved no step after its burn-in.")

    def _read_checkpoint(self) -> None:
        """Of a run that is still going, or was killed. A checkpoint ends with the sums, falls and histograms."""
        from ipmfast.kernels import tally
        from ipmfast.storage.statistics import finish

        settings, series = self._settings, len(self.names)
        require_memory(3 * self._source.layout.size(CHECKPOINTS), "an unfinished run's summary", "let it finish.")
        _, time, words = latest_checkpoint(self._source.read(CHECKPOINTS)) or (0, 0, np.zeros(0))
        if time - settings.burn_in > self.count:
            self.count, count = time - settings.burn_in, settings.replicates
            ends = np.cumsum([series * tally.BINS, count * len(settings.thresholds), count * series * tally.FIELDS])
            _, sums, falls, histogram = np.split(words, len(words) - ends[::-1])
            sums, falls = (part.view("<f8").reshape(count, len(part) // count) for part in (sums, falls))
            self._interim = dict(
                finish(sums, histogram.reshape(series, -1), falls, self.count, self.names, settings.thresholds)
            )

    def _read(self, key: str, index: Any = ()) -> Any:
        return self._interim[key][index] if self._interim else self._source.read(f"summary/{key}", index)

    def __getitem__(self, name: str) -> Statistics:
        if name not in self.names:
            raise unknown("series", name, self.names)
        keys = ("mean", "variance", "minimum", "maximum", "standard_error", "histogram")
        found = [self._read(key, self.names.index(name)) for key in keys]
        found.append(self._read("bin_start"))
        return Statistics(*found)

    def mean_state(self, name: str | None = None) -> np.ndarray:
        """A state's density, averaged over steps and replicates; by default the first state's."""
        states = json.loads(self._source.attributes["states"])
        if name is not None and name not in states:
            raise unknown("state", name, states)
        if self._interim:
            raise InputError(f"{self._source.path}: has no mean state yet; it is written when the run ends.")
        return self._source.read(f"summary/mean_{name or states[0]}")

    def first_fall(self, threshold: float | None = None) -> np.ndarray:
        """For each replicate, the first time with the total below a threshold of the run; infinity if there was
        none."""
        thresholds = self._settings.thresholds
        if not thresholds or (threshold is not None and threshold not in thresholds):
            raise InputError(
                f"the run watched {thresholds or 'no thresholds'}; give them to simulate as threshold= (--threshold)."
            )
        times = self._read("first_fall", 0 if threshold is None else thresholds.index(threshold))
        return np.where(times < 0, np.inf, times)

    def extinction_curve(self, threshold: float | None = None) -> ExtinctionCurve:
        falls, first = np.sort(self.first_fall(threshold)), self._settings.burn_in
        times = np.unique(np.r_[first, falls[np.isfinite(falls)], first + self.count - 1]).astype(np.int64)
        share = np.searchsorted(falls, times, side="right") / len(falls)
        return ExtinctionCurve(times, share, np.sqrt(share * (1 - share) / len(falls)))

    def __repr__(self) -> str:
        first = self._settings.burn_in
        width = max(map(len, self.names)) + 2
        lines = [f"steps {first:,} to {first + self.count - 1:,}, all replicates:"]
        lines.append(
            " " * width + "".join(f"{key:>12}" for key in ("mean", "std. error", "sd", "minimum", "median", "maximum"))
        )
        for name in self.names:
            found = self[name]
            with np.errstate(all="ignore"):
                spread = np.inf if np.isinf(found.variance).any() else np.sqrt(found.variance.mean() + found.mean.var())
                row = (
                    found.mean.mean(),
                    found.standard_error,
                    spread,
                    found.minimum.min(),
                    found.quantile(0.5),
                    found.maximum.max(),
                )
            cells = (
                "-" if np.isnan(value) else f"{value:.{digits}g}"
                for value, digits in zip(row, (6, 2, 4, 5, 3, 5), strict=True)
            )
            lines.append(f"  {name:{width - 2}}" + "".join(f"{cell:>12}" for cell in cells))
        for threshold in self._settings.thresholds:
            falls = np.isfinite(self.first_fall(threshold))
            lines.append(f"  the total fell below {threshold:g} in {falls.sum():,} of {len(falls):,} replicates")
        return "\n".join(lines)


@dataclass(frozen=True)
class ExtinctionCurve:
    """The share of replicates that have fallen below the threshold by each time at which it changes."""

    time: np.ndarray
    probability: np.ndarray
    standard_error: np.ndarray
