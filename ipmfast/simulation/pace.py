"""How many steps go into a round, so that it takes about as long as its workers wish. This changes no result."""

from __future__ import annotations

import math

from ipmfast.engine.interface import PageEngine
from ipmfast.kernels.tally_format import VECTOR
from ipmfast.simulation.job import Job
from ipmfast.simulation.tasks import LONGEST_CALL, PAGED_CHUNK, Span, whole_vectors
from ipmfast.simulation.workers import Workers

# Guesses in seconds, until a round has been timed
_STEP_WITH_FUNCTIONS = 1e-3  # one step of a model that calls Python
_STORING_A_CELL = 1e-8

_FEWEST_IN_A_CALL = 2  # steps, since a large matrix is read forwards and backwards in turn
_MOST_GROWTH = 32  # of a round over the one before

# A round copies the carries, which costs as much as several steps. So a run of few steps that saves nothing on its way
# is done in one round, unless the guess, which errs on the slow side, says that it would take long.
_FEW_STEPS = 512
_LONGEST_SINGLE_ROUND = 20.0  # seconds


class Pace:
    """An estimate of the seconds that one replicate takes for a step, and the rounds that follow from it."""

    def __init__(self, job: Job, workers: Workers, saves: bool) -> None:
        """`saves` says whether the run writes checkpoints, which it can do only between rounds."""
        self._saves = saves
        self._chunk = workers.chunk
        if isinstance(job.engine, PageEngine):
            # Many large arrays would go back to the system after each call, and be slow to get again.
            arrays = job.forcing.arrays_per_window + job.engine.arrays_per_chunk
            self._chunk = max(workers.chunk, PAGED_CHUNK // arrays)
        self._workers = workers
        self._largest_share = math.ceil(job.settings.replicates / workers.shares)
        self._step_seconds = _guess_step_seconds(job)

    def next_span(self, start: int, goal: int, most_rows: int) -> Span:
        row_seconds = self._step_seconds * self._largest_share
        rows = int(self._workers.round_seconds / row_seconds)
        if start == 0 and not self._saves and goal <= _FEW_STEPS and goal * row_seconds < _LONGEST_SINGLE_ROUND:
            rows = goal
        rows = min(max(1, rows), most_rows)
        stop = start + rows
        if rows >= 2 * VECTOR and stop < goal:
            stop = whole_vectors(stop)
        chunk = min(self._chunk, int(LONGEST_CALL / self._step_seconds))
        return Span(start, min(stop, goal), max(_FEWEST_IN_A_CALL, whole_vectors(chunk)))

    def learn(self, span: Span, seconds: float) -> None:
        """Take note of how long a round took."""
        measured = seconds / (self._largest_share * (span.stop - span.start))
        self._step_seconds = max(self._step_seconds / _MOST_GROWTH, measured)


def _guess_step_seconds(job: Job) -> float:
    seconds = job.engine.seconds_per_step()
    if job.has_functions:
        seconds = max(seconds, _STEP_WITH_FUNCTIONS)
    if job.settings.state_every:
        seconds += _STORING_A_CELL * job.discrete.mesh.size / job.settings.state_every
    return seconds
