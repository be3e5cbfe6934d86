"""From the tallies of a run to the plain datasets of its summary."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ipmfast.kernels.tally_format import (
    COARSE_BINS,
    EXPONENTS,
    FINE_BINS,
    FINE_BITS,
    FINE_OCTAVES,
    FIRST_FINE_OCTAVE,
    FRACTION_BITS,
    LONGEST_SEGMENT,
    Sums,
    batch_length,
    named_sums,
)
from ipmfast.storage.checkpoint import Tallies
from ipmfast.storage.evidence import ENOUGH_BATCHES, distinct_replicates, error_among_rows, shared_error
from ipmfast.storage.layout import DRAWN_PREFIX, INTEGER, Layout
from ipmfast.storage.settings import Settings

ENOUGH_REPLICATES = 8  # for a standard error to come from their spread alone


class _Bins(NamedTuple):
    """The bins that are in use, by rising value."""

    places: np.ndarray  # in a histogram of the tallies
    starts: np.ndarray  # the value at which each starts


@cache
def _rising_bins() -> _Bins:
    """The negative values, then the small, the fine and the large ones."""
    coarse = FINE_BINS + np.arange(COARSE_BINS)
    positive = coarse[:EXPONENTS]
    negative = coarse[EXPONENTS:]
    small = slice(FIRST_FINE_OCTAVE)
    large = slice(FIRST_FINE_OCTAVE + FINE_OCTAVES, None)
    places = np.concatenate([np.flip(negative), positive[small], np.arange(FINE_BINS), positive[large]])

    # A positive bin starts at the double that has its leading bits, and zeros after them.
    octave_starts = (np.arange(EXPONENTS, dtype=np.int64) << FRACTION_BITS).view(float)
    leading_bits = np.arange(FINE_BINS) + (FIRST_FINE_OCTAVE << FINE_BITS)
    fine_starts = (leading_bits << (FRACTION_BITS - FINE_BITS)).view(float)
    # A negative one starts at minus the start of the next octave.
    negative_starts = np.append(-octave_starts[1:], -np.inf)
    starts = np.concatenate([np.flip(negative_starts), octave_starts[small], fine_starts, octave_starts[large]])
    return _Bins(places, starts)


def add_to_layout(layout: Layout, series: Sequence[str], settings: Settings) -> None:
    """Add `summary/count`, the datasets of `summary_datasets`, and those of the draws."""
    longest_name = max(len(name.encode()) for name in series)
    layout.add("summary/count", (), INTEGER)
    layout.add_dimension("summary/series", len(series), INTEGER)  # R's ncdf4 crashes on a dimension of strings
    layout.add("summary/name", ("summary/series",), f"S{longest_name}")
    for name in ("mean", "variance", "minimum", "maximum"):
        layout.add(f"summary/{name}", ("summary/series", "replicate"))
    layout.add("summary/standard_error", ("summary/series",))
    layout.add_dimension("summary/bin_start", len(_rising_bins().starts))
    layout.add("summary/histogram", ("summary/series", "summary/bin_start"), INTEGER)
    if settings.thresholds:
        layout.add_dimension("summary/threshold", len(settings.thresholds))
        layout.add("summary/first_fall", ("summary/threshold", "replicate"), INTEGER)
    for name in settings.drawn:
        layout.add(DRAWN_PREFIX + name, ("replicate",))


def summary_datasets(
    tallies: Tallies, count: int, series: Sequence[str], settings: Settings, forcing_kind: str
) -> dict[str, np.ndarray]:
    """By their names within the group `summary`, from tallies of `count` steps."""
    sums = named_sums(tallies.sums)
    with np.errstate(all="ignore"):
        mean, variance = _mean_and_variance(sums, count)
        outcomes = np.vstack([mean, variance, sums.lowest, sums.highest])
        error = _standard_error(sums.batch_sums, mean, outcomes, count, forcing_kind)
        error = np.fmax(error, error_among_rows(mean, settings.draw_rows))
    bins = _rising_bins()
    datasets = {
        "mean": mean,
        "variance": variance,
        "minimum": sums.lowest,
        "maximum": sums.highest,
        "standard_error": np.where(np.isinf(variance).any(axis=1), np.inf, error),
        "series": np.arange(len(series)),
        "name": np.array([name.encode() for name in series]),
        "bin_start": bins.starts,
        "histogram": tallies.histogram[:, bins.places],
    }
    if settings.thresholds:
        datasets["threshold"] = np.array(settings.thresholds)
        datasets["first_fall"] = tallies.falls.T.astype(np.int64)
    return datasets


def _mean_and_variance(sums: Sums, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each series and replicate, with the open segment merged into the closed ones."""
    mean = sums.mean
    scatter = sums.scatter
    open_count = count % min(batch_length(count), LONGEST_SEGMENT)
    if open_count:
        open_sum = sums.open_sum.sum(axis=-1)
        open_squares = sums.open_squares.sum(axis=-1)
        change = sums.shift + open_sum / open_count - mean
        scatter_between = (count - open_count) * open_count / count * change * change
        scatter = scatter + open_squares - open_sum**2 / open_count + scatter_between
        mean = mean + change * (open_count / count)
    variance = np.maximum(scatter, 0) / count
    return _overflow_as_infinity(mean), _overflow_as_infinity(variance)


def _overflow_as_infinity(moment: np.ndarray) -> np.ndarray:
    """The sums of a series that has overflowed hold inf - inf, which is NaN."""
    return np.where(np.isnan(moment), np.inf, moment)


def _standard_error(
    batch_sums: np.ndarray, means: np.ndarray, outcomes: np.ndarray, count: int, kind: str
) -> np.ndarray:
    """Of each series' mean over steps and replicates. Copies are told by their outcomes[any, replicate]."""
    distinct = distinct_replicates(outcomes, kind)
    if len(distinct.replicates) < means.shape[1]:
        batch_sums = batch_sums[:, distinct.replicates]
        means = means[:, distinct.replicates]
    error = _error_if_independent(batch_sums, means, count)
    error *= np.sqrt(len(distinct.replicates) / distinct.effective_count)
    length = batch_length(count)
    shared = [shared_error(sums[:, : count // length].T, distinct, kind) / length for sums in batch_sums]
    return np.maximum(error, shared)


def _error_if_independent(batch_sums: np.ndarray, means: np.ndarray, count: int) -> np.ndarray:
    """From the replicates' spread, or from long batches within few."""
    series, replicates = means.shape
    length = batch_length(count)
    batches = count // length
    if replicates < ENOUGH_REPLICATES and batches >= ENOUGH_BATCHES:
        batch_means = batch_sums[..., :batches].reshape(series, -1) / length
        return batch_means.std(axis=1, ddof=1) * np.sqrt(length / (count * replicates))
    if replicates > 1:
        return means.std(axis=1, ddof=1) / np.sqrt(replicates)
    return np.full(series, np.nan)
