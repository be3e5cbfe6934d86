"""The main loop: rounds of steps, each recorded whole or not at all."""

from __future__ import annotations

import signal
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import pairwise
from time import monotonic
from typing import NamedTuple

import numpy as np

from ipmfast.engine.interface import StepError
from ipmfast.errors import InputError, Interrupted, WorkersLost, warn
from ipmfast.forcing.preview import at_step
from ipmfast.kernels.carry import TOTAL
from ipmfast.kernels.tally_format import named_sums
from ipmfast.simulation.job import BYTES_PER_NUMBER, Job
from ipmfast.simulation.pace import Pace
from ipmfast.simulation.recorder import Recorder
from ipmfast.simulation.stopping import StopRequest
from ipmfast.simulation.tasks import Span, Task, TaskResult, share_of, state_after
from ipmfast.simulation.workers import Workers, start_workers
from ipmfast.storage import checkpoint
from ipmfast.storage.checkpoint import RunState
from ipmfast.storage.store import FileStore, Store
from ipmfast.support.executors import Execution, progress_bar
from ipmfast.support.operating_system import for_the_shell

FIRST_CHECKPOINT = 0.3  # seconds. A run that fails sooner leaves no file, and replaces none.
BETWEEN_CHECKPOINTS = 1.0  # seconds, at least
WORK_PER_CHECKPOINT = 20  # times as long as a checkpoint takes, at least, so that saving stays a small part of a run
FIRST_SYNC = 10.0  # seconds, after which a checkpoint waits for the disk, and so outlasts a power cut
ROUND_BYTES = 2**23  # of records held at a time, unless the run's state itself is larger

# Closing a run: doing its last row and writing its summary
_CLOSING_A_REPLICATE = 2e-6  # seconds, at least
_CLOSING_A_CELL = 5e-7  # seconds
_LONGEST_WAIT = 0.05  # seconds that it may keep a user who has asked to stop
_MOST_FOR_ONE_THREAD = 256  # replicates. A single row of so few is not worth sharing out


class Position(NamedTuple):
    """How far a run has got."""

    time: int
    state: RunState


class Driver:
    """Takes a job from some position to its end, and leaves a file that can be resumed if it is stopped before."""

    def __init__(self, job: Job, store: Store, execution: Execution, position: Position, first_slot: int = 0) -> None:
        """`first_slot` is where the first checkpoint goes."""
        self._job = job
        self._store = store
        self._execution = execution
        self._recorder = Recorder(job, store)
        self._file = store if isinstance(store, FileStore) else None
        self._checkpoints = checkpoint.Writer(self._file, job.sizes, first_slot) if self._file else None
        self._position = position  # replaced in one assignment, so that an interrupt never finds half of it
        self._steps_done = position.time - 1  # the last time whose row is recorded
        self._stop = StopRequest()
        self._began = monotonic()

    def run(self) -> None:
        """Go to the end. If anything stops a run to a file, the message says what the file holds."""
        with self._stop.listening() if self._file else nullcontext():
            try:
                bar = progress_bar(self._execution, self._job.settings.steps, "step", done=self._position.time)
                with start_workers(self._job, self._execution) as workers, bar as show:
                    self._rounds(workers, show)
                self._close()
            except KeyboardInterrupt:
                if self._file is None:
                    raise
                raise self._after_interrupt(self._file) from None
            except (InputError, WorkersLost) as error:
                if self._file and self._file.published:
                    advice = self._after_failure(self._file, error)
                    error.args = (f"{error} {advice}",)
                raise

    # The rounds

    def _rounds(self, workers: Workers, show: Callable[[int], object]) -> None:
        pace = Pace(self._job, workers, saves=self._file is not None)
        goal = self._job.settings.steps
        failure = None
        checkpoint_due = monotonic() + FIRST_CHECKPOINT
        while self._position.time < goal:
            if self._stop.signal:  # the handler's exception was swallowed on its way
                raise KeyboardInterrupt
            began = monotonic()
            span = pace.next_span(self._position.time, goal, self._most_rows())
            try:
                results = self._round(workers, span)
            except StepError as error:  # go on to just before it, and so find the earliest fault of any replicate
                goal = error.row
                failure = self._with_place(error)
                continue
            self._recorder.rows(span.start, span.stop, results)
            state = state_after(self._position.state, results)
            self._recorder.states(span.stop, state.carries)
            self._position = Position(span.stop, state)
            self._mark_done(span.stop - 1)
            show(span.stop)
            pace.learn(span, monotonic() - began)
            if monotonic() > checkpoint_due and span.stop < goal:
                checkpoint_due = self._save_on_the_way()
        if failure:
            raise failure

    def _most_rows(self) -> int:
        """In a round, for its records to fit in memory."""
        job = self._job
        settings = job.settings
        numbers_per_row = len(job.recorded) / settings.every
        if settings.state_every:
            numbers_per_row += job.engine.kept_size / settings.state_every
        room = max(ROUND_BYTES / BYTES_PER_NUMBER / settings.replicates, 2 * job.sizes.words_per_replicate)
        return max(1, int(room / numbers_per_row))

    def _round(self, workers: Workers, span: Span) -> list[TaskResult]:
        """Share out the replicates, and have them taken through the span. The position stays as it is."""
        state = self._position.state
        tasks = [Task(share_of(state, slice(first, stop)), first, span) for first, stop in pairwise(workers.edges)]
        return workers.run(tasks)

    def _with_place(self, error: StepError) -> StepError:
        """The same, with the model, step and replicate in its message."""
        where = at_step(error.row, error.replicate, self._job.settings.replicates)
        return StepError(f"{self._job.discrete.definition.label}: {where}, {error}", error.replicate, error.row)

    def _mark_done(self, time: int) -> None:
        """Tell readers that the rows up to this time are valid."""
        if time > self._steps_done:
            self._store.write("steps_done", 0, time)
            self._steps_done = time

    # Saving

    def _write_checkpoint(self) -> None:
        if self._checkpoints:
            self._checkpoints.write(self._position.time, self._position.state)

    def _save(self) -> None:
        """Leave a file, under its real name, that can be resumed from the present position."""
        if self._file:
            self._write_checkpoint()
            self._file.publish(self._position.time)

    def _save_on_the_way(self) -> float:
        """Save between two rounds, and return when that is next due."""
        began = monotonic()
        if self._file and began > self._began + FIRST_SYNC:
            self._file.sync()  # the records reach the disk before the checkpoint that counts on them
        self._save()
        ended = monotonic()
        return ended + max(BETWEEN_CHECKPOINTS, WORK_PER_CHECKPOINT * (ended - began))

    # Ending

    def _close(self) -> None:
        """Do the row of the time reached, and summarise. If that is the last time, the run is then finished.

        The row is done on a copy of the state, which stays as a longer run would need it.
        """
        if self._stop.signal and self._seconds_to_close() > _LONGEST_WAIT:
            return  # the summary comes when the run is resumed
        time, state = self._position
        at_the_end = time == self._job.settings.steps
        results = self._last_row()
        if at_the_end:
            self._recorder.rows(time, time + 1, results)
            self._write_checkpoint()
        tallies = state_after(state, results).tallies
        self._recorder.summary(time, state.carries, tallies)
        if at_the_end:
            self._mark_done(time)
            if self._file:
                self._file.publish(self._position.time)
            if np.isinf(named_sums(tallies.sums).highest[TOTAL]).any():
                warn("the total passed 1e308 and is recorded as inf from there on; log_total holds its logarithm.")

    def _seconds_to_close(self) -> float:
        job = self._job
        for_each_replicate = max(_CLOSING_A_REPLICATE, job.engine.seconds_per_step())
        return job.settings.replicates * for_each_replicate + _CLOSING_A_CELL * job.discrete.mesh.size

    def _last_row(self) -> list[TaskResult]:
        """The row of the time reached, done in this process."""
        time = self._position.time
        span = Span(time, time + 1, closing=True)
        many = self._job.settings.replicates > _MOST_FOR_ONE_THREAD
        threads = self._execution.threads if many else 1
        with start_workers(self._job, Execution(threads)) as workers:
            with suppress(InputError):
                return self._round(workers, span)
            # A forced value that leads past the end need not be valid.
            try:
                return self._round(workers, replace(span, hold_forcing=True))
            except StepError as error:
                raise self._with_place(error) from None

    def _after_interrupt(self, file: FileStore) -> Interrupted:
        """Save what can be saved, and return the exception to raise."""
        self._stop.signal = self._stop.signal or signal.SIGINT
        if self._position.time or file.published:
            with suppress(InputError):
                self._save()
            with suppress(InputError):
                self._close()
        return Interrupted(f"stopped {self._where_it_stopped(file)}", self._stop.signal)

    def _after_failure(self, file: FileStore, error: InputError | WorkersLost) -> str:
        """Save what can be saved, and return what to tell the user about the file."""
        with suppress(InputError):
            self._save()
        if not isinstance(error, StepError):
            return f"The run stopped {self._where_it_stopped(file)}"
        with suppress(InputError):
            self._close()
        return (
            f"{file.path} holds the run up to step {self._steps_done:,}; "
            f"to end it there: {_resume_command(file)} --steps {self._position.time}"
        )

    def _where_it_stopped(self, file: FileStore) -> str:
        if not file.published:
            return "before anything was written."
        return f"at step {self._steps_done:,} of {self._job.settings.steps:,}; to go on: {_resume_command(file)}"


def _resume_command(file: FileStore) -> str:
    return f"ipmfast resume {for_the_shell(str(file.path))}"
