"""Pictures of a run, which read it in pieces."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from ipmfast.errors import InputError, warn
from ipmfast.plots.canvas import DASHES, INK, MID, PALE, labelled
from ipmfast.storage.sources import BLOCK
from ipmfast.support.validation import as_option

if TYPE_CHECKING:
    from ipmfast.results.run import Run

COLUMNS = 1000  # drawn across a plot


def plot_run(run: Run, kind: str, name: Any, ax: Axes | None) -> Axes:
    drawers = {"trajectory": _trajectory, "sizes": _sizes, "stationary": _stationary, "extinction": _extinction}
    return drawers[as_option("plot of a run", kind, drawers)](run, name, ax)


def _title(run: Run) -> str:
    return str(run._source.attributes["model_name"])


def _columns(run: Run, name: str) -> np.ndarray:
    """For each column of the plot: its time, its extremes, and its mean 10%, 50% and 90% points across replicates."""
    count, replicates = run._valid("time"), run.settings.replicates
    width, step = -(-count // COLUMNS), max(1, BLOCK // replicates)
    out = np.zeros((6, -(-count // width)))
    out[1:3], samples = [[np.inf], [-np.inf]], np.zeros(out.shape[1])
    for start in range(0, count, step):
        values = run.read(name, slice(start, min(start + step, count)))
        first, last = start // width, (start + len(values) - 1) // width
        cut, edges = slice(first, last + 1), np.maximum(np.arange(first, last + 1) * width - start, 0)
        out[1, cut] = np.minimum(out[1, cut], np.minimum.reduceat(values, edges).min(axis=1))
        out[2, cut] = np.maximum(out[2, cut], np.maximum.reduceat(values, edges).max(axis=1))
        rows = np.union1d(edges, np.arange(0, len(values), max(1, width // 256)))
        points = np.quantile(values[rows], [0.1, 0.5, 0.9], axis=1, method="nearest")
        out[3:, cut] += np.add.reduceat(points, rows.searchsorted(edges), axis=1)
        samples[cut] += np.diff([*rows.searchsorted(edges), len(rows)])
    if count % width:  # the last column is short, so its mean takes in the one before
        out[3:, -1], samples[-1] = out[3:, -2:].sum(axis=1), samples[-2:].sum()
    out[3:] /= samples
    out[0] = run.read("time", slice(0, count, width))
    return out


def _trajectory(run: Run, name: str | None, ax: Axes | None) -> Axes:
    datasets = run._source.layout.datasets
    if name is None:  # a linear model may have left the range of a float
        far = "log_total" in run.names and np.abs(run.read("log_total", -1)).max() > 200
        name = "log_total" if far else "total"
    as_option("series", name, [key for key in run.names if datasets[key][0] == ("time", "replicate")])
    with np.errstate(all="ignore"):
        time, least, most, low, middle, high = _columns(run, name)
    ax, replicates = labelled(ax, "time", name, _title(run)), run.settings.replicates
    merged = len(time) < run._valid("time")
    if merged or replicates > 1:
        ax.fill_between(time, least, most, color=PALE, label="least to greatest")
    if replicates >= 5:
        ax.fill_between(time, low, high, color=MID, linewidth=0, label="10% to 90% of replicates")
    label = f"median of {replicates:,} replicates" if replicates > 1 else "local mean"
    ax.plot(time, middle, color=INK, linewidth=1, label=label + ", smoothed" * (merged and replicates > 1))
    if merged or replicates > 1:
        ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    ax.margins(x=0)
    return ax


def _sizes(run: Run, name: str | None, ax: Axes | None) -> Axes:
    sized = [state for state in run.states if f"{state}_size" in run.names]
    if not sized:
        raise InputError("the run has no state with sizes; plot its trajectory.")
    name = as_option("state with sizes", name or sized[0], sized)
    sizes, times = run[f"{name}_size"], run.snapshot
    picks, stride = np.unique(np.linspace(0, len(times) - 1, 300).round().astype(int)), -(-len(sizes) // 500)
    some, edges = slice(max(1, BLOCK // len(sizes))), np.arange(0, len(sizes), stride)
    counts = np.diff([*edges, len(sizes)])
    with np.errstate(all="ignore"):
        densities = np.array(
            [np.add.reduceat(run.read(name, int(i), some).mean(axis=0), edges) / counts for i in picks]
        )
    sizes = np.add.reduceat(sizes, edges) / counts
    if not (finite := np.isfinite(densities).all(axis=1)).all():
        warn(
            f"{name} has left the range of a float by time {times[picks[~finite][0]]:,}; only earlier times are drawn."
        )
        picks, densities = picks[finite], densities[finite]
    if len(picks) <= len(DASHES):
        ax = labelled(ax, "size", f"density of {name}", _title(run))
        for i, density, dashes in zip(picks, densities, DASHES[len(picks) - 1 :: -1], strict=True):
            ax.plot(sizes, density, dashes, color=INK, label=f"time {times[i]:,}")
        ax.legend(frameon=False)
        return ax
    ax = labelled(ax, "time", "size", _title(run))
    image = ax.pcolormesh(times[picks], sizes, densities.T, cmap="Blues", vmin=0, rasterized=True)
    ax.figure.colorbar(image, ax=ax).set_label(f"density of {name}", parse_math=False)
    return ax


def _stationary(run: Run, name: str | None, ax: Axes | None) -> Axes:
    found = run.summary[name or "total"]
    counts, edges = found.histogram()
    low, high = found.quantile_bounds(0.0005)[0], found.quantile_bounds(0.9995)[1]
    if not np.isfinite([low, high]).all():
        raise InputError("the series left the range of a float, so it has no stationary distribution.")
    ax = labelled(ax, name or "total", "density over all steps", _title(run))
    if high > low:
        inside = edges[(edges >= low) & (edges <= high)]
        bins = np.unique(inside[inside.searchsorted(np.linspace(low, high, 80))])
        below = np.interp(bins, edges, np.r_[0, np.cumsum(counts)] / counts.sum())
        ax.stairs(np.diff(below) / np.diff(bins), bins, fill=True, color=MID)
    ax.axvline(found.mean.mean(), color=INK, linestyle="--", label="mean")
    ax.legend(frameon=False)
    return ax


def _extinction(run: Run, name: Any, ax: Axes | None) -> Axes:
    try:
        thresholds: list[Any] = [float(name)] if name is not None else run.settings.thresholds or [None]
    except ValueError:
        raise InputError(f"name one of the run's thresholds, {run.settings.thresholds}.") from None
    curves = [run.summary.extinction_curve(threshold) for threshold in thresholds]
    ax = labelled(ax, "time", "share of replicates that have fallen below", _title(run))
    for i, (threshold, curve) in enumerate(zip(thresholds, curves, strict=True)):
        low, high = ((curve.probability + sign * 2 * curve.standard_error).clip(0, 1) for sign in (-1, 1))
        ax.fill_between(curve.time, low, high, step="post", color=PALE, label=None if i else "two standard errors")
        ax.step(
            curve.time, curve.probability, DASHES[i % 4], where="post", color=INK, label=f"a total of {threshold:g}"
        )
    ax.set_ylim(-0.02, 1.02)
    ax.legend(frameon=False)
    return ax
