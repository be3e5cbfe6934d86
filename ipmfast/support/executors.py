"""Work on threads, or through any executor on other processes or machines. Workers need no shared files."""

from __future__ import annotations

import concurrent.futures as futures
import hashlib
import importlib.util
import itertools
import pickle
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ipmfast.errors import InputError, WorkersLost
from ipmfast.support.operating_system import cores
from ipmfast.support.validation import as_count

MOST_THREADS = 10**4
DEFAULT_SHARES = 16  # for an executor that does not tell how many threads it has
TRIES = 4  # of one task, before the work stops
SMALL_PAYLOAD = 2**18  # bytes. A pickled job up to this size is sent with every task; a larger one, when asked for
_JOBS_KEPT = 4  # on a worker
_POLL_SECONDS = 0.5  # between looks at whether the scheduler is still there

Task = TypeVar("Task")
Result = TypeVar("Result")

_jobs: dict[bytes, Callable[[Any], Any]] = {}  # on a worker: the last few by their digests, with all that they built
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


def _pickled(job: object) -> bytes:
    # cloudpickle comes with Dask, and can send lambdas.
    pickler = importlib.import_module("cloudpickle") if importlib.util.find_spec("cloudpickle") else pickle
    try:
        return pickler.dumps(job)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(f"the model or its forcing cannot be sent to workers: {error}") from None


def _run_remotely(digest: bytes, payload: bytes | None, task: object) -> Any:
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
    return job(task)


class Remote(Generic[Task, Result]):
    """An executor does the tasks of one job, and any that fail are sent again.

    Attributes
    ----------
    shares
        How many tasks to give it at a time.
    """

    def __init__(self, job: Callable[[Task], Result], execution: Execution, what: str) -> None:
        """`job` does a task, and never returns None. `what` is what messages call a task."""
        executor: Any = execution.executor
        shares = execution.threads
        if hasattr(executor, "get_executor"):  # a Dask client
            shares = shares or 2 * sum(executor.nthreads().values())
            executor = executor.get_executor(pure=False)
        self.shares = shares or DEFAULT_SHARES
        self._executor: futures.Executor = executor
        self._what = what
        self._pending: list[futures.Future[Result | None]] = []
        self._payload = _pickled(job)
        self._digest = hashlib.sha256(self._payload).digest()

    def run(self, tasks: Sequence[Task]) -> list[Result]:
        """The result of each task, in order."""
        results: dict[int, Result] = {}
        failure: Exception | None = None
        for payload in self._payloads_to_try():
            waiting = [i for i in range(len(tasks)) if i not in results]
            self._submit([tasks[i] for i in waiting], payload)
            for i, future in zip(waiting, self._pending, strict=True):
                try:
                    result = self._result(future)
                except (InputError, WorkersLost):
                    raise
                except Exception as error:
                    failure = error
                    continue
                if result is not None:
                    results[i] = result
            if len(results) == len(tasks):
                return [results[i] for i in range(len(tasks))]
        cause = f"{type(failure).__name__}: {failure}"
        raise WorkersLost(f"{self._what} failed {TRIES} times ({cause}).") from failure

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

    def _result(self, future: futures.Future[Result | None]) -> Result | None:
        while not futures.wait([future], _POLL_SECONDS).done and not future.cancelled():
            if self._cut_off:
                raise WorkersLost("the connection to the scheduler is lost.")
        return future.result()

    def close(self) -> None:
        if not self._cut_off:
            for future in self._pending:
                future.cancel()


def in_order(
    job: Callable[[Task], Result], tasks: Iterable[Task], execution: Execution, what: str
) -> Generator[Result, None, None]:
    """The result of each task. Only a few are under way at a time, so the memory does not grow with their number."""
    tasks = iter(tasks)
    if execution.executor is not None:
        with closing(Remote(job, execution, what)) as remote:
            while some := list(itertools.islice(tasks, remote.shares)):
                yield from remote.run(some)
        return
    threads = execution.threads or cores()
    if threads == 1:
        yield from map(job, tasks)
        return
    pool = futures.ThreadPoolExecutor(threads)
    try:
        pending = deque(pool.submit(job, task) for task in itertools.islice(tasks, 2 * threads))
        while pending:
            result = pending.popleft().result()
            pending.extend(pool.submit(job, task) for task in itertools.islice(tasks, 1))
            yield result
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def progress_bar(execution: Execution, total: int, unit: str, done: int = 0) -> Iterator[Callable[[int], object]]:
    """Gives a function that shows how many are done, if progress is to be shown."""
    if not execution.progress:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, initial=done, unit=unit, unit_scale=True, leave=False, delay=0.3) as bar:
        yield lambda count: bar.update(count - bar.n)
