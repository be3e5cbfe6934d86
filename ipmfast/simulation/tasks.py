"""Advancing some replicates through some steps: a pure function, which any thread or worker may redo.

Row t is the work of one step: it yields the series at time t, and takes the state to time t + 1.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ipmfast.discrete.assembler import aligned
from ipmfast.engine.interface import StepError
from ipmfast.forcing.draws import Window
from ipmfast.forcing.preview import first_not_finite
from ipmfast.kernels.carry import TOTAL, Chunk, unscale
from ipmfast.kernels.tally import tally
from ipmfast.kernels.tally_format import BINS, VECTOR, named_sums
from ipmfast.simulation.job import Job
from ipmfast.storage.checkpoint import RunState

# Replicate-steps in one call of the kernels: enough to hide Python, and still within the cache. A power of two would
# put the same row of every series in the same place there.
CHUNK = 2**17 - 64


@dataclass(frozen=True)
class Span:
    """The rows from `start` up to `stop`, and how they are to be done."""

    start: int
    stop: int
    chunk: int = CHUNK  # the most replicate-steps in one call of the kernels
    hold_forcing: bool = False  # for a single row: keep the forced values of the step before


@dataclass(frozen=True)
class Task:
    """A share of the replicates, to be taken through a span."""

    state: RunState  # of those replicates, at the span's start
    first_replicate: int
    span: Span


@dataclass(frozen=True)
class Piece:
    """What a task brings back."""

    state: RunState  # at the span's end. Its histogram counts this task's steps alone
    records: np.ndarray  # [name in Job.recorded, recorded time, replicate]
    kept: np.ndarray  # [snapshot, replicate, :], the fronts of the carries


def share_of(state: RunState, replicates: slice) -> RunState:
    """A view of some replicates. The histogram is left out, since a task starts its own."""
    return RunState(
        carries=state.carries[replicates],
        signals=state.signals[replicates],
        forced=state.forced[replicates],
        sums=state.sums[replicates],
        falls=state.falls[replicates],
        histogram=state.histogram[:, :0],
    )


def state_after(before: RunState, pieces: Sequence[Piece]) -> RunState:
    """The state of all replicates, once each share has been advanced."""
    shares = [piece.state for piece in pieces]
    return RunState(
        carries=joined([share.carries for share in shares]),
        signals=joined([share.signals for share in shares]),
        forced=joined([share.forced for share in shares]),
        sums=joined([share.sums for share in shares]),
        falls=joined([share.falls for share in shares]),
        histogram=sum((share.histogram for share in shares), before.histogram),
    )


def joined(shares: Sequence[np.ndarray], axis: int = 0) -> np.ndarray:
    """Concatenate, with no copy of a single array."""
    return shares[0] if len(shares) == 1 else np.concatenate(shares, axis=axis)


def whole_vectors(count: int) -> int:
    """Rounded down to a multiple of eight. The kernels take eight replicates together, and eight steps."""
    return count - count % VECTOR


def run_task(job: Job, task: Task, cancelled: threading.Event | None = None) -> Piece:
    """Do a task, or some of it if it is cancelled. A StepError's replicate and row count from the run's own first."""
    work = _Work(job, task)
    for window in work.windows():
        if cancelled is not None and cancelled.is_set():
            break
        try:
            work.do(window)
        except StepError as error:
            raise StepError(str(error), window.replicate + error.replicate, window.time + error.row) from None
    return work.piece


def _working_copy(state: RunState) -> RunState:
    """A copy for the kernels to change, with an empty histogram."""
    carries = aligned(state.carries.size).reshape(state.carries.shape)
    carries[:] = state.carries
    return RunState(
        carries=carries,
        signals=state.signals.copy(),
        forced=state.forced.copy(),
        sums=state.sums.copy(),
        falls=state.falls.copy(),
        histogram=np.zeros((len(state.histogram), BINS), dtype=np.int64),
    )


def _within(rows: np.ndarray, window: Window) -> slice:
    """Which of some rising rows lie in the window."""
    start, stop = rows.searchsorted((window.time, window.time + window.rows))
    return slice(start, stop)


class _Work:
    """A task under way. It is cut into windows of replicates and rows, each of which is one call of the kernels."""

    def __init__(self, job: Job, task: Task) -> None:
        span = task.span
        self._job = job
        self._task = task
        self._replicates = len(task.state.carries)
        self._recorded_rows = job.settings.times.within(span.start, span.stop)
        # The state of time t is the one that row t - 1 leads to.
        self._snapshot_rows = job.settings.snapshots.within(span.start + 1, span.stop + 1) - 1
        self.piece = Piece(
            state=_working_copy(task.state),
            records=np.empty((len(job.recorded), len(self._recorded_rows), self._replicates)),
            kept=np.empty((len(self._snapshot_rows), self._replicates, job.engine.kept_size)),
        )

        most_rows = whole_vectors(span.chunk // min(self._replicates, VECTOR)) or span.chunk
        self._window_rows = min(span.stop - span.start, most_rows)
        room = span.chunk // self._window_rows
        self._window_replicates = min(self._replicates, whole_vectors(room) or room)
        self._outputs = len(job.series) + 1  # the last is a linear model's exponent
        self._buffer = aligned(self._outputs * self._window_replicates * self._window_rows)

    def windows(self) -> Iterator[Window]:
        span = self._task.span
        for time in range(span.start, span.stop, self._window_rows):
            rows = min(self._window_rows, span.stop - time)
            for first in range(0, self._replicates, self._window_replicates):
                count = min(self._window_replicates, self._replicates - first)
                yield Window(time, rows, self._task.first_replicate + first, count)

    def do(self, window: Window) -> None:
        """Advance, record and tally one window."""
        forced = self._draw_forcing(window)
        series = self._advance(window, forced)
        self._record(window, series, forced)
        self._tally(window, series)

    def _own(self, window: Window) -> slice:
        """The window's replicates, among those of the task."""
        first = window.replicate - self._task.first_replicate
        return slice(first, first + window.count)

    def _draw_forcing(self, window: Window) -> np.ndarray:
        """[forced parameter, replicate, row]"""
        state = self.piece.state
        own = self._own(window)
        if self._task.span.hold_forcing:
            forced = state.forced[own].T[:, :, None].copy()
        else:
            forced = self._job.forcing.values(window, state.signals[own])
        fault = first_not_finite(self._job.forcing, forced)
        if fault:
            raise StepError(fault.message, fault.replicate, fault.row)
        state.forced[own] = forced[:, :, -1].T
        return forced

    def _advance(self, window: Window, forced: np.ndarray) -> np.ndarray:
        """Run the engine, keep the states that are due, and return the series as [series, replicate, row]."""
        engine = self._job.engine
        own = self._own(window)
        snapshots = _within(self._snapshot_rows, window)
        keep = self._snapshot_rows[snapshots] - window.time
        used = self._buffer[: self._outputs * window.count * window.rows]
        chunk = Chunk(
            carry=self.piece.state.carries[own],
            time=window.time,
            forced=forced,
            series=used.reshape(self._outputs, window.count, window.rows),
            sum_from=self._job.sum_from - window.time,
            keep=keep,
            kept=np.empty((len(keep), window.count, engine.kept_size)),
        )
        engine.advance(chunk)
        self.piece.kept[snapshots, own] = chunk.kept
        return chunk.series

    def _record(self, window: Window, series: np.ndarray, forced: np.ndarray) -> None:
        """Record the rows that are due. A linear model's series are brought to their true scale on the way."""
        due = _within(self._recorded_rows, window)
        every_row = due.stop - due.start == window.rows
        rows = slice(None) if every_row else self._recorded_rows[due] - window.time
        records = self.piece.records[:, due, self._own(window)].transpose(0, 2, 1)
        if self._job.linear:  # log_total is taken first, while the total cannot have overflowed
            exponent = series[-1][:, rows]
            with np.errstate(divide="ignore"):
                records[-1] = np.log(series[TOTAL][:, rows]) + exponent * np.log(2)
            unscale(series)
        first_forced = len(self._job.series)
        records[:first_forced] = series[:-1, :, rows]
        records[first_forced : first_forced + len(forced)] = forced[:, :, rows]

    def _tally(self, window: Window, series: np.ndarray) -> None:
        """Add the rows after the burn-in to the tallies."""
        settings = self._job.settings
        skip = max(0, settings.burn_in - window.time)
        if skip >= window.rows:
            return
        state = self.piece.state
        own = self._own(window)
        first_time = window.time + skip
        tally(series, skip, first_time - settings.burn_in, state.sums[own], state.histogram)
        for place, threshold in enumerate(settings.thresholds):
            falls = state.falls[own, place]
            lowest_total = named_sums(state.sums[own]).lowest[TOTAL]
            for replicate in np.flatnonzero((falls < 0) & (lowest_total < threshold)):
                below = series[TOTAL, replicate, skip:] < threshold
                falls[replicate] = first_time + np.argmax(below)
