"""Advancing some replicates through some steps: a pure function, which any thread or worker may redo.

Row t is the work of one step: it yields the series at time t, and takes the state to time t + 1.
"""

from __future__ import annotations

import math
import threading
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from time import monotonic

import numpy as np

from ipmfast.discrete.workspace import aligned
from ipmfast.engine.interface import StepError
from ipmfast.forcing.draws import Window
from ipmfast.forcing.preview import first_not_finite
from ipmfast.kernels.carry import Chunk
from ipmfast.kernels.ledger import PAGE_REPLICATES, PAGE_ROOM, Ledger
from ipmfast.kernels.tally_format import BINS, VECTOR
from ipmfast.simulation.job import Job
from ipmfast.storage.checkpoint import RunState

# Replicate-steps in one call of the kernels: enough to hide Python, and still within the cache. A power of two would
# put the same row of every series in the same place there.
CHUNK = 2**17 - 64
PAGED_CHUNK = 2**19 - 64  # the same for an engine that holds only a page of its series
CARRIES_IN_A_CALL = 2**19  # numbers, at most, so that they too are still in the cache after they have been copied
LONGEST_CALL = 0.05  # seconds, since a call of the kernels cannot be interrupted
_GROWTH = 2  # of the replicates in a call, after one that took less than this share of the longest


@dataclass(frozen=True)
class Span:
    """The rows from `start` up to `stop`, and how they are to be done."""

    start: int
    stop: int
    chunk: int = CHUNK  # the replicate-steps in the first call of the kernels. More follow if that is quick
    closing: bool = False  # for a single row: only its series are wanted, and the carries are not brought back
    hold_forcing: bool = False  # for a single row: keep the forced values of the step before


@dataclass(frozen=True)
class Task:
    """A share of the replicates, to be taken through a span."""

    state: RunState  # of those replicates, at the span's start
    first_replicate: int
    span: Span


@dataclass(frozen=True)
class TaskResult:
    """What a task brings back."""

    state: RunState  # at the span's end. Its histogram counts this task's steps alone
    records: np.ndarray  # [name in Job.recorded, recorded time, replicate]
    kept: np.ndarray  # [snapshot, replicate, :], the fronts of the carries before the span's end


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


def state_after(before: RunState, results: Sequence[TaskResult]) -> RunState:
    """The state of all replicates, once each share has been advanced."""
    shares = [result.state for result in results]
    histogram = before.histogram.copy()
    for share in shares:
        histogram += share.histogram
    return RunState(
        carries=joined([share.carries for share in shares]),
        signals=joined([share.signals for share in shares]),
        forced=joined([share.forced for share in shares]),
        sums=joined([share.sums for share in shares]),
        falls=joined([share.falls for share in shares]),
        histogram=histogram,
    )


def joined(shares: Sequence[np.ndarray], axis: int = 0) -> np.ndarray:
    """Concatenate, with no copy of a single array."""
    return shares[0] if len(shares) == 1 else np.concatenate(shares, axis=axis)


def whole_vectors(count: int) -> int:
    """Rounded down to a multiple of eight. The kernels take eight replicates together, and eight steps."""
    return count - count % VECTOR


def run_task(job: Job, task: Task, cancelled: threading.Event | None = None) -> TaskResult:
    """Do a task, or some of it if it is cancelled. A StepError's replicate and row count from the run's own first."""
    work = _Work(job, task)
    for window in work.windows():
        if cancelled is not None and cancelled.is_set():
            break
        try:
            work.do(window)
        except StepError as error:
            raise StepError(str(error), window.replicate + error.replicate, window.time + error.row) from None
    return work.result


def _working_copy(state: RunState, closing: bool) -> RunState:
    """A copy for the kernels to change, with an empty histogram. Each carry is copied later, just before its use."""
    return RunState(
        carries=_room_like(state.carries[:0] if closing else state.carries),
        signals=state.signals.copy(),
        forced=state.forced.copy(),
        sums=state.sums.copy(),
        falls=state.falls.copy(),
        histogram=np.zeros((len(state.histogram), BINS), dtype=np.int64),
    )


def _room_like(carries: np.ndarray) -> np.ndarray:
    return aligned(carries.size, np.empty).reshape(carries.shape)


def _within(rows: np.ndarray, window: Window) -> slice:
    """Which of some rising rows lie in the window."""
    return slice(bisect_left(rows, window.time), bisect_left(rows, window.time + window.rows))


class _Work:
    """A task under way. It is cut into windows of replicates and rows, each of which is one call of the kernels."""

    def __init__(self, job: Job, task: Task) -> None:
        span = task.span
        self._job = job
        self._task = task
        self._replicates = len(task.state.carries)
        times = job.settings.times.within(span.start, span.stop)
        # The state of time t is the one that row t - 1 leads to.
        self._snapshot_rows = job.settings.snapshots.within(span.start + 1, span.stop) - 1
        self.result = TaskResult(
            state=_working_copy(task.state, span.closing),
            records=np.empty((len(job.recorded), len(times), self._replicates)),
            kept=np.empty((len(self._snapshot_rows), self._replicates, job.engine.kept_size)),
        )

        self._ledger = Ledger(
            first_replicate=0,
            times=times,
            records=self.result.records,
            linear=job.linear,
            burn_in=job.settings.burn_in,
            sums=self.result.state.sums,
            histogram=self.result.state.histogram,
            thresholds=np.array(job.settings.thresholds, dtype=float),
            watched=np.array([job.series.index(name) for name in job.settings.threshold_series], dtype=np.int64),
            falls=self.result.state.falls,
        )

        most_rows = whole_vectors(span.chunk // min(self._replicates, VECTOR)) or span.chunk
        self._window_rows = min(span.stop - span.start, most_rows)
        self._most_replicates = self._replicates_within(max(span.chunk, CHUNK))
        self._buffer = aligned(math.prod(self._series_shape(self._most_replicates, self._window_rows)))

    def _series_shape(self, replicates: int, rows: int) -> tuple[int, int, int]:
        """Of the room that the engine needs for the series of a window."""
        outputs = len(self._job.series) + 1  # the last is a linear model's exponent
        if self._job.in_pages:
            return outputs, PAGE_REPLICATES, PAGE_ROOM
        return outputs, replicates, rows

    def _replicates_within(self, chunk: int) -> int:
        """For a window of so many replicate-steps."""
        room = min(chunk // self._window_rows, max(VECTOR, CARRIES_IN_A_CALL // self._job.engine.carry_size))
        return min(self._replicates, whole_vectors(room) or room)

    def windows(self) -> Iterator[Window]:
        """Each is to be done before the next is asked for, since the time that it takes sets the next one's size."""
        span = self._task.span
        count = self._replicates_within(span.chunk)
        for time in range(span.start, span.stop, self._window_rows):
            rows = min(self._window_rows, span.stop - time)
            done = 0
            while done < self._replicates:
                window = Window(time, rows, self._task.first_replicate + done, min(count, self._replicates - done))
                began = monotonic()
                yield window
                done += window.count
                if window.count == count and monotonic() - began < LONGEST_CALL / _GROWTH:
                    count = min(_GROWTH * count, self._most_replicates)

    def do(self, window: Window) -> None:
        """Advance, record and tally one window, and keep the states that are due."""
        snapshots = _within(self._snapshot_rows, window)
        own = self._own(window)
        kept = self.result.kept[snapshots, own]
        shape = self._series_shape(window.count, window.rows)
        chunk = Chunk(
            carry=self._carries(window),
            time=window.time,
            forced=self._draw_forcing(window),
            series=self._buffer[: math.prod(shape)].reshape(shape),
            sum_from=self._job.sum_from - window.time,
            keep=self._snapshot_rows[snapshots] - window.time,
            kept=kept if kept.flags.c_contiguous else np.empty(kept.shape),
        )
        self._job.advance_into(self._ledger._replace(first_replicate=own.start), chunk)
        if chunk.kept is not kept:
            kept[:] = chunk.kept

    def _own(self, window: Window) -> slice:
        """The window's replicates, among those of the task."""
        first = window.replicate - self._task.first_replicate
        return slice(first, first + window.count)

    def _draw_forcing(self, window: Window) -> np.ndarray:
        """[forced parameter, replicate, row]"""
        state = self.result.state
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

    def _carries(self, window: Window) -> np.ndarray:
        """Those of the window's replicates, for the engine to change."""
        span = self._task.span
        own = self._own(window)
        at_the_start = self._task.state.carries[own]
        carries = _room_like(at_the_start) if span.closing else self.result.state.carries[own]
        if window.time == span.start:
            carries[:] = at_the_start
        return carries
