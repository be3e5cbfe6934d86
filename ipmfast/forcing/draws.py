"""The random functions of a signal. Each call in a signal has a stream of its own.

To add one, write a function that takes a `Stream` and the user's arguments, and enter it in `DRAWS` at the end of
this file. It returns values[replicate, row], and takes all its randomness from the stream, so that they do not depend
on how a run is cut into blocks or shared among threads.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.errors import InputError
from ipmfast.kernels import draws

SUM_TOLERANCE = 1e-6  # probabilities typed by a user may miss a sum of 1 by this much
SQUARINGS = 50  # of a chain's matrix: 2**50 steps are taken to reach its stationary distribution
_NORMAL_BATCH = 1024  # draws that are made normal at a time, within the fastest cache

Argument = float | np.ndarray  # one number, or one for each time or replicate if it is made from t or other signals


@dataclass(frozen=True)
class Window:
    """The times and replicates for which values are wanted."""

    time: int  # the first
    rows: int  # how many times
    replicate: int = 0  # the first
    count: int = 1  # how many replicates
    extreme: float = 0.0  # if set, every draw is this quantile: to see how far a signal can reach

    @property
    def shape(self) -> tuple[int, int]:
        """Of values[replicate, row]."""
        return self.count, self.rows


@dataclass(frozen=True)
class Stream:
    """The random numbers of one call in a signal, within a window. Asking again gives the same numbers."""

    key: tuple[int, int]  # from `stream_key`
    window: Window
    last: np.ndarray  # for each replicate, what an AR(1) series or a chain remembers

    def uniform(self, low: float = 0.0, span: float = 1.0) -> np.ndarray:
        """Draws between low and low + span."""
        window = self.window
        if window.extreme:
            return np.full(window.shape, low + span * window.extreme)
        # The generator gives draws in pairs that start at even times, so whole pairs are drawn and then trimmed.
        first_pair, skipped = divmod(window.time, 2)
        pairs = (skipped + window.rows + 1) // 2
        drawn = np.empty((window.count, 2 * pairs))
        draws.uniform(*self.key, window.replicate, first_pair, float(low), float(span), drawn)
        return np.ascontiguousarray(drawn[:, skipped : skipped + window.rows])

    def normal(self) -> np.ndarray:
        """Standard normal draws."""
        return as_normal(self.uniform())


def as_normal(shares: np.ndarray) -> np.ndarray:
    """Turn a contiguous array of uniform draws into standard normal ones, in place."""
    draws.normal_quantile(shares.reshape(-1), np.empty(_NORMAL_BATCH, dtype=np.uint64), np.empty(_NORMAL_BATCH))
    return shares


@lru_cache(maxsize=1024)
def stream_key(*names: object) -> tuple[int, int]:
    """The generator's key, as two 32-bit words, for a seed and the names that tell one stream from the others."""
    digest = hashlib.sha256("|".join(map(str, names)).encode()).digest()
    return int.from_bytes(digest[:4], "little"), int.from_bytes(digest[4:8], "little")


def _require(condition: ArrayLike, message: str) -> None:
    if not np.asarray(condition).all():
        raise InputError(message)


def _uniform(stream: Stream, low: Argument, high: Argument) -> np.ndarray:
    _require(low <= high, "uniform(low, high) needs low <= high.")
    span = high - low
    if np.ndim(span):
        return low + span * stream.uniform()
    return stream.uniform(float(low), float(span))


def _normal(stream: Stream, mean: Argument, sd: Argument) -> np.ndarray:
    _require(sd >= 0, "a standard deviation cannot be negative.")
    return _stretched(stream.normal(), mean, sd)


def _stretched(noise: np.ndarray, mean: Argument, sd: Argument) -> np.ndarray:
    """mean + sd x noise, in place."""
    noise *= sd
    noise += mean
    return noise


def _lognormal(stream: Stream, mu: Argument, sigma: Argument) -> np.ndarray:
    logs = _normal(stream, mu, sigma)
    return np.exp(logs, out=logs)


def _ar1(stream: Stream, mean: Argument, sd: Argument, rho: Argument) -> np.ndarray:
    """A stationary normal series whose lag-1 correlation is rho."""
    _require(sd >= 0, "a standard deviation cannot be negative.")
    _require(np.ndim(rho) == 0 and -1 <= rho <= 1, "ar1(mean, sd, rho) needs a fixed rho from -1 to 1.")
    noise = stream.normal()
    if not stream.window.extreme:
        last = stream.last.copy()  # contiguous, for the compiled routine
        draws.autoregress(noise, float(rho), last, stream.window.time == 0)
        stream.last[:] = last
    return _stretched(noise, mean, sd)


def _cumulative(what: str, chances: np.ndarray) -> np.ndarray:
    """Cumulative probabilities along the last axis, ending at exactly 1."""
    sums_to_one = (abs(chances.sum(axis=-1) - 1) < SUM_TOLERANCE).all()
    _require((chances >= 0).all() and sums_to_one, f"{what} must be 0 or more, and sum to 1.")
    cumulative = np.cumsum(chances, axis=-1)
    return cumulative / cumulative[..., -1:]


def _choice(stream: Stream, values: np.ndarray, chances: np.ndarray | None = None) -> np.ndarray:
    """Independent picks from a list, evenly or with the chances given."""
    _require(np.ndim(values) == 1, "choice() takes a list, as in choice([0, 1, 2]).")
    if chances is None:
        picks = stream.uniform(0, len(values)).astype(np.intp)
        return values[picks.clip(max=len(values) - 1)]
    _require(np.shape(chances) == values.shape, "choice(values, probabilities) takes two lists of one length.")
    cumulative = _cumulative("the probabilities", chances)
    return values[np.searchsorted(cumulative, stream.uniform(), side="right")]


def _markov(stream: Stream, *lists: np.ndarray) -> np.ndarray:
    """A chain that starts from its stationary distribution. Its matrix and its values may come in either order."""
    matrix, *others = sorted(lists, key=np.ndim, reverse=True)
    size = len(np.atleast_1d(matrix))
    values = others[0] if others else np.arange(float(size))
    _require(
        np.shape(matrix) == (size, size) and np.shape(values) == (size,),
        "markov() takes a square matrix, and maybe a value for each row.",
    )
    from_each_state = _cumulative("each row of markov()'s matrix", matrix)
    at_the_start = _cumulative("markov()'s stationary distribution", _stationary(matrix))

    states = stream.uniform()  # the walk turns these draws into states, in place
    last = stream.last.copy()  # contiguous, for the compiled routine
    draws.walk_chain(states, np.vstack([from_each_state, at_the_start]), last, stream.window.time == 0)
    stream.last[:] = last
    return values[states.astype(np.intp)]


def _stationary(matrix: np.ndarray) -> np.ndarray:
    """The long-run share of each state of a chain, from an even start."""
    power = (matrix + np.eye(len(matrix))) / 2  # has the same stationary distribution, and no period
    for _ in range(SQUARINGS):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power.mean(axis=0)


@dataclass(frozen=True)
class Draw:
    """A random function that a signal may call."""

    function: Callable[..., np.ndarray]  # of a Stream, and then the user's arguments
    argument_counts: tuple[int, ...]  # how many arguments the user may give
    takes_lists: bool = False  # whether an argument may be a list or a matrix


DRAWS = {
    "uniform": Draw(_uniform, argument_counts=(2,)),
    "normal": Draw(_normal, argument_counts=(2,)),
    "lognormal": Draw(_lognormal, argument_counts=(2,)),
    "ar1": Draw(_ar1, argument_counts=(3,)),
    "choice": Draw(_choice, argument_counts=(1, 2), takes_lists=True),
    "markov": Draw(_markov, argument_counts=(1, 2), takes_lists=True),
}
