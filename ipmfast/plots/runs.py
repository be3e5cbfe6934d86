"""Pictures of a run, which read it in pieces."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ipmfast.errors import InputError
from ipmfast.plots.canvas import DASHES, INK, MID, PALE, labelled
from ipmfast.plots.stored_states import plot_sizes
from ipmfast.storage.reader import RunReader
from ipmfast.storage.sources import BLOCK
from ipmfast.storage.summary import Statistics, Summary
from ipmfast.storage.thresholds import TOTAL, matching
from ipmfast.support.validation import as_option

# A trajectory
_MOST_COLUMNS = 1000  # drawn across it
_TIMES_SAMPLED = 256  # about so many in a wide column give its quantiles
_QUANTILES = [0.1, 0.5, 0.9]
_FEWEST_FOR_A_BAND = 5  # replicates
_LARGEST_LOG_TOTAL = 200  # either way. Past it, the logarithm is drawn in place of the total

# A stationary distribution
_TAIL = 0.0005  # the share of steps left out at each end
_MOST_EDGES = 80  # of its bars


def plot_run(reader: RunReader, kind: str, name: str | None, ax: Axes | None) -> Axes:
    """Draw one kind of plot of a series, a state or a threshold; on new axes if none are given."""
    drawers = {"trajectory": _trajectory, "sizes": plot_sizes, "stationary": _stationary, "extinction": _extinction}
    draw = drawers[as_option("plot of a run", kind, drawers)]
    return draw(reader, name, ax)


class _Columns(NamedTuple):
    """A series as it is drawn. Each column of the plot stands for one or more recorded times."""

    time: np.ndarray  # the first of them
    least: np.ndarray  # over those times and all replicates
    greatest: np.ndarray
    low: np.ndarray  # the 10% point across replicates, averaged over the times
    median: np.ndarray
    high: np.ndarray  # the 90% point


def _columns(reader: RunReader, name: str) -> _Columns:
    count = reader.valid_length("time")
    width = math.ceil(count / _MOST_COLUMNS)  # the times in a column
    columns = math.ceil(count / width)
    least = np.full(columns, np.inf)
    greatest = np.full(columns, -np.inf)
    quantile_sums = np.zeros((len(_QUANTILES), columns))
    samples = np.zeros(columns)

    rows_at_once = max(1, BLOCK // reader.settings.replicates)
    for start in range(0, count, rows_at_once):
        values = reader.read(name, slice(start, min(start + rows_at_once, count)))
        touched = slice(start // width, (start + len(values) - 1) // width + 1)
        edges = np.maximum(np.arange(touched.start, touched.stop) * width - start, 0)  # where each starts in `values`
        least[touched] = np.minimum(least[touched], np.minimum.reduceat(values, edges).min(axis=1))
        greatest[touched] = np.maximum(greatest[touched], np.maximum.reduceat(values, edges).max(axis=1))

        sampled = np.union1d(edges, np.arange(0, len(values), max(1, width // _TIMES_SAMPLED)))
        sampled_edges = sampled.searchsorted(edges)
        quantiles = np.quantile(values[sampled], _QUANTILES, axis=1, method="nearest")
        quantile_sums[:, touched] += np.add.reduceat(quantiles, sampled_edges, axis=1)
        samples[touched] += np.diff(sampled_edges, append=len(sampled))

    if count % width:  # the last column is short, so its mean takes in the one before
        quantile_sums[:, -1] = quantile_sums[:, -2:].sum(axis=1)
        samples[-1] = samples[-2:].sum()
    low, median, high = quantile_sums / samples
    time = reader.read("time", slice(0, count, width)).astype(float)
    return _Columns(time, least, greatest, low, median, high)


def _default_series(reader: RunReader) -> str:
    """The total, unless that of a linear model may have left the range of a float."""
    if "log_total" in reader.names and np.abs(reader.read("log_total", -1)).max() > _LARGEST_LOG_TOTAL:
        return "log_total"
    return "total"


def _trajectory(reader: RunReader, name: str | None, ax: Axes | None) -> Axes:
    """A series over time, with bands across the replicates."""
    if name is None:
        name = _default_series(reader)
    as_option("series", name, reader.recorded_series)
    with np.errstate(all="ignore"):
        columns = _columns(reader, name)
    replicates = reader.settings.replicates
    merged = len(columns.time) < reader.valid_length("time")
    has_spread = merged or replicates > 1

    ax = labelled(ax, "time", name, reader.model_name)
    if has_spread:
        ax.fill_between(columns.time, columns.least, columns.greatest, color=PALE, label="least to greatest")
    if replicates >= _FEWEST_FOR_A_BAND:
        label = "10% to 90% of replicates"
        ax.fill_between(columns.time, columns.low, columns.high, color=MID, linewidth=0, label=label)
    ax.plot(columns.time, columns.median, color=INK, linewidth=1, label=_line_label(replicates, merged))
    if has_spread:
        ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    ax.margins(x=0)
    return ax


def _line_label(replicates: int, merged: bool) -> str:
    if replicates == 1:
        return "local mean"
    label = f"median of {replicates:,} replicates"
    return f"{label}, smoothed" if merged else label


def _stationary(reader: RunReader, name: str | None, ax: Axes | None) -> Axes:
    """The distribution of a series over all the steps of the summary."""
    name = name or "total"
    series = Summary(reader)[name]
    low, _ = series.quantile_bounds(_TAIL)
    _, high = series.quantile_bounds(1 - _TAIL)
    if not np.isfinite([low, high]).all():
        raise InputError("the series left the range of a float, so it has no stationary distribution.")
    ax = labelled(ax, name, "density over all steps", reader.model_name)
    if high > low:
        heights, edges = _bars(series, low, high)
        ax.stairs(heights, edges, fill=True, color=MID)
    ax.axvline(series.mean.mean(), color=INK, linestyle="--", label="mean")
    ax.legend(frameon=False)
    return ax


def _bars(series: Statistics, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The heights and edges of bars of about one width, each made of whole bins of the histogram."""
    counts, bin_edges = series.histogram()
    inside = bin_edges[(bin_edges >= low) & (bin_edges <= high)]
    edges = np.unique(inside[inside.searchsorted(np.linspace(low, high, _MOST_EDGES))])
    cumulative = np.append(0, np.cumsum(counts)) / counts.sum()
    share_below = np.interp(edges, bin_edges, cumulative)
    return np.diff(share_below) / np.diff(edges), edges


def _extinction(reader: RunReader, name: str | None, ax: Axes | None) -> Axes:
    """The quasi-extinction curve of one threshold, of those of a series, or of each."""
    thresholds = matching(reader.settings.watched, name)
    summary = Summary(reader)
    curves = [summary.extinction_curve({series: level}) for series, level in thresholds]
    ax = labelled(ax, "time", "share of replicates that have fallen below", reader.model_name)
    for i, ((series, level), curve) in enumerate(zip(thresholds, curves, strict=True)):
        low = (curve.probability - 2 * curve.standard_error).clip(0, 1)
        high = (curve.probability + 2 * curve.standard_error).clip(0, 1)
        band_label = "two standard errors" if i == 0 else None
        ax.fill_between(curve.time, low, high, step="post", color=PALE, label=band_label)
        dashes = DASHES[i % len(DASHES)]
        label = f"a total of {level:g}" if series == TOTAL else f"a value of {level:g} in {series}"
        ax.step(curve.time, curve.probability, dashes, where="post", color=INK, label=label)
    ax.set_ylim(-0.02, 1.02)
    ax.legend(frameon=False)
    return ax
