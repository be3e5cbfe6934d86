"""From the running sums of a run to the plain datasets of its summary."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from ipmfast.kernels import tally

_ENOUGH_REPLICATES = 8  # for the standard error to come from their spread alone


@cache
def _bins() -> tuple[np.ndarray, np.ndarray]:
    """The histogram's bins in rising order, and where each starts."""
    first, last = tally.FIRST_OCTAVE, tally.FIRST_OCTAVE + tally.OCTAVES
    octaves = (np.arange(2048, dtype=np.int64) << 52).view(float)
    fine = ((np.arange(tally.FINE_BINS) + (first << tally.FINE)) << (52 - tally.FINE)).view(float)
    coarse = tally.FINE_BINS + np.arange(4096)
    order = np.concatenate([coarse[:2047:-1], coarse[:first], np.arange(tally.FINE_BINS), coarse[last:2048]])
    return order, np.concatenate([[-np.inf], -octaves[:0:-1], octaves[:first], fine, octaves[last:]])


def add_to_layout(datasets: dict[str, Any], lengths: dict[str, int], series: Sequence[str], thresholds: int) -> None:
    lengths |= {"summary/series": len(series), "summary/bin_start": len(_bins()[0])}
    each = ("summary/series", "replicate")
    found = {
        "count": ((), "<i8"),
        "series": (each[:1], "<i8"),  # R's ncdf4 crashes on a dimension of strings
        "name": (each[:1], f"S{max(len(name.encode()) for name in series)}"),
        **dict.fromkeys(("mean", "variance", "minimum", "maximum"), (each, "<f8")),
        "standard_error": (each[:1], "<f8"),
        "bin_start": (("summary/bin_start",), "<f8"),
        "histogram": (("summary/series", "summary/bin_start"), "<i8"),
    }
    if thresholds:
        lengths["summary/threshold"] = thresholds
        found |= {
            "threshold": (("summary/threshold",), "<f8"),
            "first_fall": (("summary/threshold", "replicate"), "<i8"),
        }
    datasets |= {f"summary/{name}": entry for name, entry in found.items()}


def _standard_error(sums: np.ndarray, means: np.ndarray, count: int) -> np.ndarray:
    """Of the mean over steps and replicates: from the replicates' spread, or from long batches within few."""
    replicates = means.shape[1]
    length = tally.batch_length(count)
    batches = count // length
    if replicates >= _ENOUGH_REPLICATES or (batches < 4 and replicates > 1):
        return means.std(axis=1, ddof=1) / np.sqrt(replicates)
    if batches < 4:
        return np.full(len(means), np.nan)
    batch_means = sums[..., tally.BATCH : tally.BATCH + batches].reshape(len(means), -1) / length
    return batch_means.std(axis=1, ddof=1) * np.sqrt(length / (count * replicates))


def finish(
    sums: np.ndarray,
    histogram: np.ndarray,
    falls: np.ndarray,
    count: int,
    series: Sequence[str],
    thresholds: Sequence[float],
) -> Iterator[tuple[str, np.ndarray]]:
    sums = sums.reshape(len(sums), len(series), tally.FIELDS).transpose(1, 0, 2)
    shift, mean, scatter, lowest, highest = (sums[..., i] for i in range(tally.HIGHEST + 1))
    open_count = count % min(tally.batch_length(count), tally.LONGEST_SEGMENT)
    with np.errstate(all="ignore"):
        if open_count:
            first, second = (sums[..., at : at + 8].sum(axis=-1) for at in (tally.SUM, tally.SQUARES))
            change = shift + first / open_count - mean
            scatter = (
                scatter + second - first**2 / open_count + (count - open_count) * open_count / count * change * change
            )
            mean = mean + change * (open_count / count)
        mean, variance = (
            np.where(np.isnan(moment), np.inf, moment) for moment in (mean, np.maximum(scatter, 0) / count)
        )
        distinct = slice(1 if (sums == sums[:, :1]).all() else None)  # copies are no further evidence
        error = _standard_error(sums[:, distinct], mean[:, distinct], count)
        error = np.where(np.isinf(variance).any(axis=1), np.inf, error)
    order, starts = _bins()
    yield from {
        "mean": mean,
        "variance": variance,
        "minimum": lowest,
        "maximum": highest,
        "standard_error": error,
    }.items()
    yield from {
        "series": np.arange(len(series)),
        "name": np.array([name.encode() for name in series]),
        "bin_start": starts,
        "histogram": histogram[:, order],
    }.items()
    if thresholds:
        yield from {"threshold": np.array(thresholds), "first_fall": falls.T.astype(np.int64)}.items()
