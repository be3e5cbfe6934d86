"""Who does a round's tasks: this thread, a pool of threads, or any executor."""

from __future__ import annotations

import concurrent.futures as futures
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Protocol

import numpy as np

from ipmfast.errors import InputError
from ipmfast.kernels.tally_format import VECTOR
from ipmfast.simulation.job import Job
from ipmfast.simulation.tasks import CHUNK, Task, TaskResult, run_task, whole_vectors
from ipmfast.support.executors import Execution, Remote
from ipmfast.support.operating_system import cores

_MOST_HALVINGS = 4  # of a thread's share, so that its last task is a sixteenth of a round
_MOST_TASKS = 32  # that halving may make of a round, since each takes some Python


class Workers(Protocol):
    """What the driver may ask of those who do its tasks."""

    shares: int  # the tasks that are done at once
    edges: list[int]  # the first replicate of each task in a round, and then the number of replicates
    round_seconds: float  # that a round should take
    chunk: int  # the most replicate-steps in one call of the kernels

    def run(self, tasks: Sequence[Task]) -> list[TaskResult]:
        """The result of each task, in order."""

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


def even_edges(replicates: int, shares: int) -> list[int]:
    return np.linspace(0, replicates, shares + 1).astype(int).tolist()


def shrinking_edges(replicates: int, threads: int) -> list[int]:
    """Half of the replicates are shared out first, then half of the rest, and so on, in whole vectors.

    Cores are seldom equally quick. A thread that is ahead takes more of the small tasks, and does not have to wait.
    """
    halvings = min(_MOST_HALVINGS, _MOST_TASKS // threads - 1) if threads > 1 else 0
    edges = [0]
    for _ in range(halvings):
        size = whole_vectors((replicates - edges[-1]) // (2 * threads))
        if size < VECTOR:
            break
        edges += [edges[-1] + size * (i + 1) for i in range(threads)]
    done = edges.pop()
    return edges + [done + edge for edge in even_edges(replicates - done, threads)]


class Threads:
    """This thread does the first task. It and a pool then take the others in order, as each becomes free."""

    round_seconds = 0.25

    def __init__(self, job: Job, shares: int) -> None:
        self.shares = shares
        self.edges = shrinking_edges(job.settings.replicates, shares)
        self.chunk = CHUNK * min(8, max(1, shares // 2))  # many threads must not queue for Python between calls
        self._job = job
        self._cancelled = threading.Event()
        self._pool = futures.ThreadPoolExecutor(shares - 1) if shares > 1 else None

    def run(self, tasks: Sequence[Task]) -> list[TaskResult]:
        if self._pool is None:
            return [run_task(self._job, task) for task in tasks]
        others = [self._pool.submit(run_task, self._job, task, self._cancelled) for task in tasks[1:]]
        try:
            first = run_task(self._job, tasks[0])
            self._take_waiting(tasks[1:], others)
            return [first, *(other.result() for other in others)]
        finally:
            for other in others:
                other.cancel()

    def _take_waiting(self, tasks: Sequence[Task], outcomes: list[futures.Future[TaskResult]]) -> None:
        """Do those that the pool has not begun. A fault is kept in its place, so the first task's is the one raised."""
        for place, task in enumerate(tasks):
            if outcomes[place].cancel():
                outcomes[place] = futures.Future()
                try:
                    outcomes[place].set_result(run_task(self._job, task))
                except InputError as error:
                    outcomes[place].set_exception(error)
                    return

    def close(self) -> None:
        self._cancelled.set()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


class OnExecutor(Remote[Task, TaskResult]):
    """Other processes or machines do the tasks."""

    round_seconds = 2.0
    chunk = CHUNK

    def __init__(self, job: Job, execution: Execution) -> None:
        super().__init__(partial(run_task, job), execution, "a share of the replicates")
        self.shares = min(self.shares, job.settings.replicates)
        self.edges = even_edges(job.settings.replicates, self.shares)
