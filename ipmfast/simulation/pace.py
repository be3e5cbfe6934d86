"""How many steps go into a round, so that it takes about as long as its workers wish. This changes no result."""

from __future__ import annotations

import math

from ipmfast.kernels.tally_format import VECTOR
from ipmfast.simulation.job import Job
from ipmfast.simulation.tasks import Span, whole_vectors
from ipmfast.simulation.workers import Workers

# Guesses in seconds, until a round has been timed
_STEP_WITH_FUNCTIONS = 1e-3  # one step of a model that calls Python
_STORING_A_CELL = 1e-8

_LONGEST_CALL = 0.05  # seconds, since a call of the kernels cannot be interrupted
_FEWEST_IN_A_CALL = 2  # steps, since a large matrix is read forwards and backwards in turn
_MOST_GROWTH = 32  # of a round over the one before


class Pace:
    """An estimate of the seconds that one replicate takes for a step, and the rounds that follow from it."""

    def __init__(self, job: Job, workers: Workers) -> None:
        self._workers = workers
        self._largest_share = math.ceil(job.settings.replicates / workers.shares)
        self._step_seconds = _guess_step_seconds(job)

    def next_span(self, start: int, goal: int, most_rows: int) -> Span:
        rows_in_time = int(self._workers.round_seconds / self._step_seconds / self._largest_share)
        rows = min(max(1, rows_in_time), most_rows)
        stop = start + rows
        if rows >= 2 * VECTOR:
            stop = whole_vectors(stop)
        chunk = min(self._workers.chunk, int(_LONGEST_CALL / self._step_seconds))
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
