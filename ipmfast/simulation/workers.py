"""Who does a round's tasks: this thread, a pool of threads, or any executor. Workers need no shared files."""

from __future__ import annotations

import concurrent.futures as futures
import hashlib
import importlib.util
import os
import pickle
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ipmfast.errors import InputError, WorkersLost
from ipmfast.simulation.job import CHUNK, Job, Piece, Task

TRIES = 4
SMALL_PAYLOAD = 2**18  # bytes
_jobs: dict[bytes, Job] = {}  # on a worker: the last few jobs, with their engines built
_jobs_lock = threading.Lock()


def _run_remotely(digest: bytes, payload: bytes | None, task: Task) -> Piece | None:
    """None asks for the payload, which holds the whole job, and may be too large to send with every task."""
    with _jobs_lock:
        if digest not in _jobs:
            if payload is None:
                return None
            while len(_jobs) >= 4:
                del _jobs[next(iter(_jobs))]
            _jobs[digest] = pickle.loads(payload)
        job = _jobs[digest]
    return job.run(task)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    seconds = 0.25  # that a round should take

    def __init__(self, job: Job, shares: int) -> None:
        self.job, self.shares = job, shares
        self.chunk = CHUNK * min(8, max(1, shares // 2))  # many threads must not queue for Python between calls
        self._cancelled = threading.Event()
        self._pool = futures.ThreadPoolExecutor(shares - 1) if shares > 1 else None

    def run(self, tasks: Sequence[Task]) -> list[Piece]:
        others = [self._pool.submit(self.job.run, task, self._cancelled) for task in tasks[1:] if self._pool]
        return [self.job.run(tasks[0]), *(other.result() for other in others)]

    def close(self) -> None:
        self._cancelled.set()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


class Remote:
    seconds, chunk = 2.0, CHUNK

    def __init__(self, job: Job, executor: Any, shares: int) -> None:
        self.executor, self.shares = executor, shares
        self._pending: list[futures.Future[Piece | None]] = []
        # cloudpickle comes with Dask, and can send lambdas.
        pickler = importlib.import_module("cloudpickle") if importlib.util.find_spec("cloudpickle") else pickle
        try:
            self._payload = pickler.dumps(job)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise InputError(f"the model or its forcing cannot be sent to workers: {error}") from None
        self._digest = hashlib.sha256(self._payload).digest()

    def run(self, tasks: Sequence[Task]) -> list[Piece]:
        pieces: dict[int, Piece] = {}
        lean = len(self._payload) > SMALL_PAYLOAD
        for payload in [None] * lean + [self._payload] * TRIES:
            waiting = [i for i in range(len(tasks)) if i not in pieces]
            try:
                self._pending = [self.executor.submit(_run_remotely, self._digest, payload, tasks[i]) for i in waiting]
            except RuntimeError as error:
                raise WorkersLost(f"the executor takes no more work ({error}).") from error
            for i, future in zip(waiting, self._pending, strict=True):
                try:
                    if piece := self._result(future):
                        pieces[i] = piece
                except (InputError, WorkersLost):
                    raise
                except Exception as error:
                    failure = error
            if len(pieces) == len(tasks):
                return [pieces[i] for i in range(len(tasks))]
        cause = f"{type(failure).__name__}: {failure}"
        raise WorkersLost(f"a share of the replicates failed {TRIES} times ({cause}).") from failure

    @property
    def _cut_off(self) -> bool:
        """A Dask client that has lost its scheduler never settles its futures."""
        return getattr(getattr(self.executor, "_client", None), "status", None) in ("closing", "closed")

    def _result(self, future: futures.Future[Piece | None]) -> Piece | None:
        while not futures.wait([future], 0.5).done and not future.cancelled():
            if self._cut_off:
                raise WorkersLost("the connection to the scheduler is lost.")
        return future.result()

    def close(self) -> None:
        for future in self._pending if not self._cut_off else ():
            future.cancel()


@contextmanager
def start_workers(job: Job, threads: int | None, executor: Any) -> Iterator[Threads | Remote]:
    """With an executor, `threads` is the number of tasks in a round."""
    replicates = job.settings.replicates
    if executor is None:
        workers: Threads | Remote = Threads(job, min(threads or cores(), replicates))
    else:
        if hasattr(executor, "get_executor"):  # a Dask client
            threads, executor = threads or 2 * sum(executor.nthreads().values()), executor.get_executor(pure=False)
        workers = Remote(job, executor, min(threads or 16, replicates))
    try:
        yield workers
    finally:
        workers.close()
