"""The main loop: rounds of steps, each recorded whole or not at all."""

from __future__ import annotations

import shlex
import signal
import threading
import time as clock
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any

import numpy as np

from ipmfast.engine.interface import StepError
from ipmfast.errors import InputError, Interrupted, WorkersLost, warn
from ipmfast.forcing.preview import at_step
from ipmfast.kernels import tally
from ipmfast.simulation.job import CHUNK, Carry, Job, Piece, Task
from ipmfast.simulation.recorder import Recorder
from ipmfast.simulation.workers import Remote, Threads, start_workers
from ipmfast.storage.store import FileStore, MemoryStore

FIRST_CHECKPOINT = 0.3  # seconds. A run that fails sooner leaves no file, and replaces none.
BETWEEN_CHECKPOINTS = 1.0  # seconds, or 20 times what a checkpoint takes
FIRST_SYNC = 10.0  # seconds, after which a checkpoint waits for the disk, and so outlasts a power cut
ROUND_BYTES = 2**23  # of records held at a time, unless the carry itself is larger


class Driver:
    def __init__(self, job: Job, store: MemoryStore | FileStore, time: int, carry: Carry) -> None:
        self.job, self.store, self.recorder = job, store, Recorder(job, store)
        self.file = store if isinstance(store, FileStore) else None
        self.position = time, carry  # replaced in one assignment, so that an interrupt never finds half of it
        self.recorded = time - 1
        self._signal, self._began = 0, clock.monotonic()

    def run(self, threads: int | None, executor: Any, progress: bool) -> None:
        with self._signals():
            try:
                with (
                    start_workers(self.job, threads, executor) as workers,
                    _progress(self.job, self.position[0], progress) as show,
                ):
                    self._rounds(workers, show)
                self._close(threads)
            except KeyboardInterrupt:
                if self.file is None:
                    raise
                self._signal = self._signal or signal.SIGINT
                if self.position[0] or self.file.published:
                    with suppress(InputError):
                        self._save(False)
                    with suppress(InputError):
                        self._close(threads)
                raise Interrupted(f"stopped{self._what_is_left()}", self._signal) from None
            except (InputError, WorkersLost) as error:
                if self.file and self.file.published:
                    with suppress(InputError):
                        self._save(False)
                    if isinstance(error, StepError):
                        with suppress(InputError):
                            self._close(threads)
                        error.args = (
                            f"{error} {self.file.path} holds the run up to step {self.recorded:,}; to end it "
                            f"there: ipmfast resume {shlex.quote(str(self.file.path))} --steps {self.position[0]}",
                        )
                    else:
                        error.args = (f"{error} The run stopped{self._what_is_left()}",)
                raise

    def _what_is_left(self) -> str:
        if self.file is None or not self.file.published:
            return " before anything was written."
        steps = self.job.settings.steps
        return f" at step {self.recorded:,} of {steps:,}; to go on: ipmfast resume {shlex.quote(str(self.file.path))}"

    @contextmanager
    def _signals(self) -> Iterator[None]:
        """The first Ctrl-C or SIGTERM interrupts; later ones wait while the file is saved."""

        def stop(number: int, _: Any) -> None:
            first, self._signal = not self._signal, number
            if first:
                raise KeyboardInterrupt

        hang_up = getattr(signal, "SIGHUP", None)  # which nohup has set to be ignored
        numbers = [
            signal.SIGINT,
            signal.SIGTERM,
            *([hang_up] if hang_up and signal.getsignal(hang_up) == signal.SIG_DFL else []),
        ]
        mine = self.file is not None and threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, stop) for number in numbers if mine}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _most_rows(self) -> int:
        job, settings = self.job, self.job.settings
        per_row = len(job.recorded) / settings.every + (
            job.engine.kept_size / settings.state_every if settings.state_every else 0
        )
        return max(1, int(max(ROUND_BYTES / 8 / settings.replicates, 2 * sum(job.widths)) / per_row))

    def _rounds(self, workers: Threads | Remote, show: Callable[[int], None]) -> None:
        job, settings = self.job, self.job.settings
        share = -(-settings.replicates // workers.shares)
        cost = job.engine.seconds_per_step()
        cost = max(cost, 1e-3 * job.scenario.discrete.definition.scope.has_functions)
        cost += 1e-8 * job.scenario.discrete.mesh.size / settings.state_every if settings.state_every else 0
        goal, failure, due = settings.steps, None, clock.monotonic() + FIRST_CHECKPOINT
        while (start := self.position[0]) < goal:
            if self._signal:  # the handler's exception was swallowed on its way
                raise KeyboardInterrupt
            began = clock.monotonic()
            rows = min(max(1, int(workers.seconds / cost / share)), self._most_rows())
            stop = min(goal, start + rows if rows < 16 else (start + rows) & ~7)
            # At least two steps to a call, since a large matrix is read forwards and backwards in turn.
            chunk = max(2, min(workers.chunk, int(0.05 / cost)) & ~7)
            try:
                pieces = self._round(workers, start, stop, chunk)
            except StepError as error:  # go on to just before it, and so find the earliest fault of any replicate
                goal, failure = error.row, self._placed(error)
                continue
            self.recorder.rows(start, stop, pieces)
            self.position = stop, self.position[1].followed_by([piece.carry for piece in pieces])
            self._mark(stop - 1)
            show(stop)
            now = clock.monotonic()
            cost = max(cost / 32, (now - began) / (share * (stop - start)))
            if now > due and stop < goal:
                self._save(now > self._began + FIRST_SYNC)
                due = clock.monotonic() + max(BETWEEN_CHECKPOINTS, 20 * (clock.monotonic() - now))
        if failure:
            raise failure

    def _placed(self, error: StepError) -> StepError:
        where = at_step(error.row, error.replicate, self.job.settings.replicates)
        return StepError(f"{self.job.scenario.discrete.definition.label}: {where}, {error}", error.replicate, error.row)

    def _round(self, workers: Threads | Remote, start: int, stop: int, chunk: int, hold: bool = False) -> list[Piece]:
        edges = np.linspace(0, self.job.settings.replicates, workers.shares + 1).astype(int).tolist()
        return workers.run(
            [Task(self.position[1].share(slice(a, b)), a, start, stop, chunk, hold) for a, b in pairwise(edges)]
        )

    def _mark(self, step: int) -> None:
        if step > self.recorded:
            self.store.write("steps_done", 0, step)
            self.recorded = step

    def _save(self, sync: bool) -> None:
        if self.file:
            self.file.checkpoint(self.position[0], self.position[1].arrays, sync)
            self.file.publish()

    def _close(self, threads: int | None) -> None:
        """Do the last time's row on a copy of the carry, which stays as a longer run would need it, and summarise."""
        time, carry = self.position
        job = self.job
        seconds = job.settings.replicates * max(2e-6, job.engine.seconds_per_step())
        if self._signal and seconds + 5e-7 * job.scenario.discrete.mesh.size > 0.05:
            return  # it would keep the user waiting; the summary comes when the run is resumed
        with start_workers(self.job, threads if self.job.settings.replicates > 256 else 1, None) as workers:
            try:
                pieces = self._round(workers, time, time + 1, CHUNK)
            except InputError:  # a forced value that leads past the end need not be valid
                try:
                    pieces = self._round(workers, time, time + 1, CHUNK, hold=True)
                except StepError as error:
                    raise self._placed(error) from None
        if time == self.job.settings.steps:
            self.recorder.rows(time, time + 1, pieces)
            if self.file:
                self.file.checkpoint(time, carry.arrays, False)
        last = carry.followed_by([piece.carry for piece in pieces])
        self.recorder.summary(carry, time, last)
        if time == self.job.settings.steps:
            self._mark(time)
            if self.file:
                self.file.publish()
            if np.isinf(last.sums[:, tally.HIGHEST]).any():
                warn("the total passed 1e308 and is recorded as inf from there on; log_total holds its logarithm.")


@contextmanager
def _progress(job: Job, done: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    if not wanted:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=job.settings.steps, initial=done, unit="step", unit_scale=True, leave=False, delay=0.3) as bar:
        yield lambda step: bar.update(step - bar.n)
