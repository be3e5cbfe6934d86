"""Who does a round's tasks: this thread, a pool of threads, or any executor. Workers need no shared files."""

from __future__ import annotations

import concurrent.futures as futures
import hashlib
import importlib.util
import pickle
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from ipmfast.errors import InputError, WorkersLost
from ipmfast.simulation.job import Job
from ipmfast.simulation.tasks import CHUNK, Piece, Task, run_task
from ipmfast.support.operating_system import cores
from ipmfast.support.validation import as_count

MOST_THREADS = 10**4
DEFAULT_SHARES = 16  # for an executor that does not tell how many threads it has
TRIES = 4  # of one task, before the run stops
SMALL_PAYLOAD = 2**18  # bytes. A pickled job up to this size is sent with every task; a larger one, when asked for
_JOBS_KEPT = 4  # on a worker
_POLL_SECONDS = 0.5  # between looks at whether the scheduler is still there

_jobs: dict[bytes, Job] = {}  # on a worker: the last few jobs by their digests, with their engines built
_jobs_lock = threading.Lock()


@dataclass(frozen=True)
class Execution:
    """Who does the work, and whether a progress bar shows it. It changes no result."""

    threads: int | None = None  # with an executor, the number of tasks in a round
    executor: object = None  # a concurrent.futures.Executor, or a Dask client
    progress: bool = False

    def __post_init__(self) -> None:
        if self.threads is not None:
            object.__setattr__(self, "threads", as_count("threads", self.threads, most=MOST_THREADS))
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError("executor must be a concurrent.futures.Executor or a Dask client.")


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
    replicates = job.settings.replicates
    shares = execution.threads
    executor: Any = execution.executor
    if executor is None:
        if replicates == 1:
            return Threads(job, 1)
        return Threads(job, min(shares or cores(), replicates))
    if hasattr(executor, "get_executor"):  # a Dask client
        shares = shares or 2 * sum(executor.nthreads().values())
        executor = executor.get_executor(pure=False)
    return Remote(job, executor, min(shares or DEFAULT_SHARES, replicates))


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


def _pickled(job: Job) -> bytes:
    # cloudpickle comes with Dask, and can send lambdas.
    pickler = importlib.import_module("cloudpickle") if importlib.util.find_spec("cloudpickle") else pickle
    try:
        return pickler.dumps(job)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(f"the model or its forcing cannot be sent to workers: {error}") from None


def _run_remotely(digest: bytes, payload: bytes | None, task: Task) -> Piece | None:
    """Do a task on a worker. None asks for the payload, the pickled job, which may be too large to send each time."""
    with _jobs_lock:
        if digest not in _jobs:
            if payload is None:
                return None
            while len(_jobs) >= _JOBS_KEPT:
                oldest = next(iter(_jobs))
                del _jobs[oldest]
            _jobs[digest] = pickle.loads(payload)
        job = _jobs[digest]
    return run_task(job, task)


class Remote:
    """An executor does the tasks, and any that fail are sent again."""

    round_seconds = 2.0
    chunk = CHUNK

    def __init__(self, job: Job, executor: futures.Executor, shares: int) -> None:
        self.shares = shares
        self._executor = executor
        self._pending: list[futures.Future[Piece | None]] = []
        self._payload = _pickled(job)
        self._digest = hashlib.sha256(self._payload).digest()

    def run(self, tasks: Sequence[Task]) -> list[Piece]:
        pieces: dict[int, Piece] = {}
        failure: Exception | None = None
        for payload in self._payloads_to_try():
            waiting = [i for i in range(len(tasks)) if i not in pieces]
            self._submit([tasks[i] for i in waiting], payload)
            for i, future in zip(waiting, self._pending, strict=True):
                try:
                    piece = self._result(future)
                except (InputError, WorkersLost):
                    raise
                except Exception as error:
                    failure = error
                    continue
                if piece is not None:
                    pieces[i] = piece
            if len(pieces) == len(tasks):
                return [pieces[i] for i in range(len(tasks))]
        cause = f"{type(failure).__name__}: {failure}"
        raise WorkersLost(f"a share of the replicates failed {TRIES} times ({cause}).") from failure

    def _payloads_to_try(self) -> Iterator[bytes | None]:
        if len(self._payload) > SMALL_PAYLOAD:
            yield None  # the workers may have the job already
        for _ in range(TRIES):
            yield self._payload

    def _submit(self, tasks: Sequence[Task], payload: bytes | None) -> None:
        try:
            self._pending = [self._executor.submit(_run_remotely, self._digest, payload, task) for task in tasks]
        except RuntimeError as error:
            raise WorkersLost(f"the executor takes no more work ({error}).") from error

    @property
    def _cut_off(self) -> bool:
        """A Dask client that has lost its scheduler never settles its futures."""
        client = getattr(self._executor, "_client", None)
        return getattr(client, "status", None) in ("closing", "closed")

    def _result(self, future: futures.Future[Piece | None]) -> Piece | None:
        while not futures.wait([future], _POLL_SECONDS).done and not future.cancelled():
            if self._cut_off:
                raise WorkersLost("the connection to the scheduler is lost.")
        return future.result()

    def close(self) -> None:
        if not self._cut_off:
            for future in self._pending:
                future.cancel()
