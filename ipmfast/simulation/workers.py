"""Who does a round's tasks: this thread, a pool of threads, or any executor."""

from __future__ import annotations

import concurrent.futures as futures
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Protocol

from ipmfast.simulation.job import Job
from ipmfast.simulation.tasks import CHUNK, Piece, Task, run_task
from ipmfast.support.executors import Execution, Remote
from ipmfast.support.operating_system import cores


class Workers(Protocol):
    """What the driver may ask of those who do its tasks."""

    shares: int  # the tasks in a round
    round_seconds: float  # that a round should take
    chunk: int  # the most replicate-steps in one call of the kernels

    def run(self, tasks: Sequence[Task]) -> list[Piece]:
        """The piece of each task, in order."""

    def close(self) -> None:
        """Cancel whatever is still under way."""


@contextmanager
def start_workers(job: Job, execution: Execution) -> Iterator[Workers]:
    with closing(_workers_for(job, execution)) as workers:
        yield workers


def _workers_for(job: Job, execution: Execution) -> Workers:
    if execution.executor is not None:
        return OnExecutor(job, execution)
    replicates = job.settings.replicates
    if replicates == 1:
        return Threads(job, 1)
    return Threads(job, min(execution.threads or cores(), replicates))


class Threads:
    """This thread does the first task, and a pool the others."""

    round_seconds = 0.25

    def __init__(self, job: Job, shares: int) -> None:
        self.shares = shares
        self.chunk = CHUNK * min(8, max(1, shares // 2))  # many threads must not queue for Python between calls
        self._job = job
        self._cancelled = threading.Event()
        self._pool = futures.ThreadPoolExecutor(shares - 1) if shares > 1 else None

    def run(self, tasks: Sequence[Task]) -> list[Piece]:
        others = []
        if self._pool:
            others = [self._pool.submit(run_task, self._job, task, self._cancelled) for task in tasks[1:]]
        first = run_task(self._job, tasks[0])
        return [first, *(other.result() for other in others)]

    def close(self) -> None:
        self._cancelled.set()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


class OnExecutor(Remote[Task, Piece]):
    """Other processes or machines do the tasks."""

    round_seconds = 2.0
    chunk = CHUNK

    def __init__(self, job: Job, execution: Execution) -> None:
        super().__init__(partial(run_task, job), execution, "a share of the replicates")
        self.shares = min(self.shares, job.settings.replicates)
