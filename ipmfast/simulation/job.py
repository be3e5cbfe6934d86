"""Advancing some replicates through some steps: a pure function, which any thread or worker may redo."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ipmfast.discrete.assembler import aligned
from ipmfast.engine.interface import Engine, Scenario, StepError
from ipmfast.engine.plan import build
from ipmfast.engine.route import Route
from ipmfast.forcing.draws import Window
from ipmfast.forcing.preview import require_finite
from ipmfast.forcing.signals import Forcing
from ipmfast.kernels import tally
from ipmfast.kernels.carry import Chunk, unscale
from ipmfast.storage.settings import Settings

# Replicate-steps in one call of the kernels: enough to hide Python, and still within the cache. A power of two would
# put the same row of every series in the same place there.
CHUNK = 2**17 - 64


@dataclass
class Carry:
    """All that the replicates need to go on. Every array but the histogram has a row for each."""

    engine: np.ndarray
    signals: np.ndarray
    forced: np.ndarray  # at the last step
    sums: np.ndarray
    falls: np.ndarray  # when the total first fell below each threshold, or -1
    histogram: np.ndarray

    @property
    def arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]

    @classmethod
    def of(cls, rows: Iterable[np.ndarray], histogram: np.ndarray) -> Carry:
        engine, signals, forced, sums, falls = rows
        return cls(engine, signals, forced, sums, falls, histogram)

    def share(self, cut: slice) -> Carry:
        """Some replicates, with no histogram yet."""
        return Carry.of((array[cut] for array in self.arrays[:-1]), self.histogram[:, :0])

    def followed_by(self, shares: Sequence[Carry]) -> Carry:
        parts = list(zip(*(share.arrays for share in shares), strict=True))
        joined = (part[0] if len(part) == 1 else np.concatenate(part) for part in parts[:-1])
        return Carry.of(joined, sum(parts[-1], self.histogram))


@dataclass
class Piece:
    carry: Carry
    records: np.ndarray  # [name, time, replicate]
    kept: np.ndarray  # [snapshot, replicate, :]


@dataclass(frozen=True)
class Task:
    carry: Carry
    replicate: int  # the number of the first
    start: int
    stop: int
    chunk: int = CHUNK
    hold: bool = False  # keep the forced values of the last step


class Job:
    def __init__(
        self, scenario: Scenario, forcing: Forcing, settings: Settings, route: Route, engine: Engine | None = None
    ) -> None:
        self.scenario, self.forcing, self.settings, self.route = scenario, forcing, settings, route
        self.linear, self.series = scenario.linear, scenario.series
        self.recorded = [*self.series, *forcing.names, *["log_total"] * self.linear]
        if engine is not None:
            self.engine = engine

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, (self.scenario, self.forcing, self.settings, self.route)

    @cached_property
    def engine(self) -> Engine:
        return build(self.scenario, self.route)

    @property
    def sum_from(self) -> int:
        """The first row whose next state counts toward the mean."""
        return max(self.settings.burn_in - 1, 0)

    @property
    def widths(self) -> list[int]:
        """Of each of the carry's arrays with a row for each replicate."""
        counts = self.forcing.memory_size, len(self.forcing.names), len(self.series) * tally.FIELDS
        return [self.engine.carry_size, *counts, len(self.settings.thresholds)]

    def begin(self) -> Carry:
        arrays = [np.zeros((self.settings.replicates, width)) for width in self.widths]
        arrays[0][:], arrays[-1][:] = self.engine.begin(), -1
        return Carry.of(arrays, np.zeros((len(self.series), tally.BINS), dtype=np.int64))

    def run(self, task: Task, cancelled: threading.Event | None = None) -> Piece:
        """A StepError's replicate and row are the run's own."""
        settings, count = self.settings, len(task.carry.engine)
        engine = aligned(task.carry.engine.size).reshape(task.carry.engine.shape)
        engine[:] = task.carry.engine
        histogram = np.zeros((len(self.series), tally.BINS), dtype=np.int64)
        carry = Carry.of([engine, *(array.copy() for array in task.carry.arrays[1:-1])], histogram)
        times, keep = (
            settings.times.within(task.start, task.stop),
            settings.snapshots.within(task.start + 1, task.stop + 1) - 1,
        )
        piece = Piece(
            carry,
            np.empty((len(self.recorded), len(times), count)),
            np.empty((len(keep), count, self.engine.kept_size)),
        )
        # The kernels take eight replicates together, and eight steps.
        rows = min(task.stop - task.start, (task.chunk // min(count, 8) & ~7) or task.chunk)
        group = min(count, (task.chunk // rows & ~7) or task.chunk // rows)
        buffer = aligned((len(self.series) + 1) * group * rows)
        for time in range(task.start, task.stop, rows):
            for first in range(0, count, group):
                if cancelled is not None and cancelled.is_set():
                    return piece
                window = Window(time, min(rows, task.stop - time), task.replicate + first, min(group, count - first))
                series = buffer[: (len(self.series) + 1) * window.count * window.rows].reshape(
                    -1, window.count, window.rows
                )
                try:
                    self._chunk(piece, slice(first, first + window.count), window, series, times, keep, task.hold)
                except StepError as error:
                    raise StepError(str(error), window.replicate + error.replicate, time + error.row) from None
        return piece

    def _chunk(
        self,
        piece: Piece,
        cut: slice,
        window: Window,
        series: np.ndarray,
        times: np.ndarray,
        keep: np.ndarray,
        hold: bool,
    ) -> None:
        carry, time, ends = piece.carry, window.time, (window.time, window.time + window.rows)
        forced = carry.forced[cut].T[:, :, None].copy() if hold else self.forcing.values(window, carry.signals[cut])
        if fault := require_finite(self.forcing, forced):
            raise StepError(*fault)
        carry.forced[cut] = forced[:, :, -1].T
        snapshots, marks = slice(*keep.searchsorted(ends)), slice(*times.searchsorted(ends))
        kept = np.empty((snapshots.stop - snapshots.start, window.count, self.engine.kept_size))
        self.engine.advance(
            Chunk(carry.engine[cut], time, forced, series, self.sum_from - time, keep[snapshots] - time, kept)
        )
        piece.kept[snapshots, cut] = kept
        rows = slice(None) if marks.stop - marks.start == window.rows else times[marks] - time
        records = piece.records[:, marks, cut].transpose(0, 2, 1)
        if self.linear:
            with np.errstate(divide="ignore"):
                records[-1] = np.log(series[0][:, rows]) + series[-1][:, rows] * np.log(2)
            unscale(series)
        records[: len(self.series)] = series[:-1, :, rows]
        records[len(self.series) : len(self.series) + len(forced)] = forced[:, :, rows]
        skip = max(0, self.settings.burn_in - time)
        if skip < window.rows:
            tally.tally(series, skip, time + skip - self.settings.burn_in, carry.sums[cut], carry.histogram)
            for falls, threshold in zip(carry.falls[cut].T, self.settings.thresholds, strict=True):
                for r in np.flatnonzero((falls < 0) & (carry.sums[cut, tally.LOWEST] < threshold)):
                    falls[r] = time + skip + np.argmax(series[0, r, skip:] < threshold)
