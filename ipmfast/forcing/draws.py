"""The random functions of a signal. Each call in a signal has a stream of its own.

To add one, write a function that takes a `Stream` and the user's arguments, and enter it in `DRAWS` at the end of
this file. It returns values[replicate, row], and takes all its randomness from the stream, so that they do not depend
on how a run is cut into blocks or shared among threads. Give its range in reach.py.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.errors import InputError
from ipmfast.forcing import sampling
from ipmfast.forcing.sampling import Argument, as_normal
from ipmfast.kernels import draws

SUM_TOLERANCE = 1e-6  # probabilities typed by a user may miss a sum of 1 by this much
SQUARINGS = 50  # of a chain's matrix: 2**50 steps are taken to reach its stationary distribution
LARGEST_POISSON_MEAN = 1e9  # far past where a normal would do; its distribution function is still exact enough
FARTHEST_TAIL = 35  # sds from its mean within which a truncated normal must reach, or its chance would underflow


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

    def places(self, length: int) -> np.ndarray:
        """Even picks among the places of a list. Rounding may take a draw up to the length itself."""
        return self.uniform(0, length).astype(np.intp).clip(max=length - 1)

    def branch(self, label: str) -> Stream:
        """Another stream, for a draw that needs several independent numbers."""
        return Stream(stream_key(*self.key, label), self.window, self.last)


@lru_cache(maxsize=1024)
def stream_key(*names: object) -> tuple[int, int]:
    """The generator's key, as two 32-bit words, for a seed and the names that tell one stream from the others."""
    digest = hashlib.sha256("|".join(map(str, names)).encode()).digest()
    return int.from_bytes(digest[:4], "little"), int.from_bytes(digest[4:8], "little")


def _require(condition: ArrayLike, message: str) -> None:
    if not np.asarray(condition).all():
        raise InputError(message)


def _require_valid_sd(sd: Argument) -> None:
    _require(sd >= 0, "a standard deviation cannot be negative.")


def _uniform(stream: Stream, low: Argument, high: Argument) -> np.ndarray:
    _require(low <= high, "uniform(low, high) needs low <= high.")
    span = high - low
    if np.ndim(span):
        return low + span * stream.uniform()
    return stream.uniform(float(low), float(span))


def _normal(stream: Stream, mean: Argument, sd: Argument) -> np.ndarray:
    _require_valid_sd(sd)
    return _stretched(stream.normal(), mean, sd)


def _stretched(noise: np.ndarray, mean: Argument, sd: Argument) -> np.ndarray:
    """mean + sd x noise, in place."""
    noise *= sd
    noise += mean
    return noise


def _lognormal(stream: Stream, mu: Argument, sigma: Argument) -> np.ndarray:
    logs = _normal(stream, mu, sigma)
    return np.exp(logs, out=logs)


def _truncated_normal(stream: Stream, mean: Argument, sd: Argument, lower: Argument, upper: Argument) -> np.ndarray:
    """The mean and the sd are those of the normal before it is cut."""
    _require_valid_sd(sd)
    _require(lower < upper, "truncated_normal(mean, sd, lower, upper) needs lower < upper.")
    _require(
        (lower <= mean + FARTHEST_TAIL * sd) & (upper >= mean - FARTHEST_TAIL * sd),
        f"truncated_normal(mean, sd, lower, upper) needs limits that come within {FARTHEST_TAIL} sds of the mean.",
    )
    unit = np.where(sd > 0, sd, np.inf)  # with an sd of 0, any finite noise will do
    noise = sampling.truncated_normal_quantile(stream.uniform(), (lower - mean) / unit, (upper - mean) / unit)
    return _stretched(noise, mean, sd).clip(lower, upper)


def _log_gamma(stream: Stream, shape: Argument) -> np.ndarray:
    """As logarithms, since draws with a small shape can be too small for a float."""
    is_small = np.less(shape, 1)  # then the draw is one of shape + 1, times a power of a uniform draw
    test = stream.branch("test").uniform()
    spare = stream.branch("spare").uniform()
    logs = sampling.log_gamma(shape + is_small, stream.normal(), test, spare)
    if is_small.any():
        logs += is_small * np.log(stream.branch("power").uniform()) / shape
    return logs


def _gamma(stream: Stream, shape: Argument, scale: Argument) -> np.ndarray:
    _require((shape > 0) & (scale > 0), "gamma(shape, scale) needs a shape and a scale above 0.")
    return scale * np.exp(_log_gamma(stream, shape))


def _beta(stream: Stream, a: Argument, b: Argument, lower: Argument = 0.0, upper: Argument = 1.0) -> np.ndarray:
    """The first of two gamma draws, as a share of their sum."""
    _require((a > 0) & (b > 0), "beta(a, b) needs a and b above 0.")
    _require(lower < upper, "beta(a, b, lower, upper) needs lower < upper.")
    other = stream.branch("b")
    if stream.window.extreme:  # the share is extreme where the two go opposite ways
        other = replace(other, window=replace(stream.window, extreme=1 - stream.window.extreme))
    share = 1 / (1 + np.exp(_log_gamma(other, b) - _log_gamma(stream, a)))
    return np.minimum(lower + (upper - lower) * share, upper)


def _poisson(stream: Stream, mean: Argument) -> np.ndarray:
    _require(
        (mean >= 0) & (mean <= LARGEST_POISSON_MEAN),
        f"poisson(mean) needs a mean from 0 to {LARGEST_POISSON_MEAN:.0e}.",
    )
    return sampling.poisson_quantile(stream.uniform(), mean)


def _ar1(stream: Stream, mean: Argument, sd: Argument, rho: Argument) -> np.ndarray:
    """A stationary normal series whose lag-1 correlation is rho."""
    _require_valid_sd(sd)
    _require(np.abs(rho) <= 1, "ar1(mean, sd, rho) needs a rho from -1 to 1.")
    noise = stream.normal()
    if not stream.window.extreme:
        rhos = np.array(rho, dtype=float, ndmin=2, order="C")
        last = stream.last.copy()  # contiguous, for the compiled routine
        draws.autoregress(noise, rhos, np.sqrt(1 - rhos * rhos), last, stream.window.time == 0)
        stream.last[:] = last
    return _stretched(noise, mean, sd)


# The functions that take lists. Each argument is [replicate or 0, row or 0, ...], with the list's own axes last.


def _sum_to_one(chances: np.ndarray) -> bool:
    """Along the last axis."""
    return bool((abs(chances.sum(axis=-1) - 1) < SUM_TOLERANCE).all())


def _cumulative(what: str, chances: np.ndarray) -> np.ndarray:
    """Cumulative probabilities along the last axis, ending at exactly 1."""
    _require((chances >= 0).all() and _sum_to_one(chances), f"{what} must be 0 or more, and sum to 1.")
    cumulative = np.cumsum(chances, axis=-1)
    return cumulative / cumulative[..., -1:]


def _entries(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """From a list, by places[replicate, row]."""
    if values.shape[:2] == (1, 1):
        return values[0, 0][places]
    return np.take_along_axis(values, places[..., None], axis=2)[..., 0]


def _choice(stream: Stream, values: np.ndarray, chances: np.ndarray | None = None) -> np.ndarray:
    """Independent picks from a list, evenly or with the chances given."""
    _require(values.ndim == 3, "choice() takes a list, as in choice([0, 1, 2]).")
    size = values.shape[2]
    if chances is None:
        return _entries(values, stream.places(size))
    _require(chances.shape[2:] == (size,), "choice(values, probabilities) takes two lists of one length.")
    return _entries(values, sampling.picks(stream.uniform(), _cumulative("the probabilities", chances)))


def _markov(stream: Stream, *lists: np.ndarray) -> np.ndarray:
    """A chain that starts from its stationary distribution. Its matrix and its values may come in either order."""
    matrix, *others = sorted(lists, key=np.ndim, reverse=True)
    size = matrix.shape[-1]
    values = others[0] if others else np.arange(float(size))[None, None]
    _require(
        matrix.shape[2:] == (size, size) and values.shape[2:] == (size,),
        "markov() takes a square matrix, and maybe a value for each row.",
    )
    _require(
        _sum_to_one(matrix) or not _sum_to_one(matrix.swapaxes(-1, -2)),
        "each row of markov()'s matrix must sum to 1, and here the columns do; transpose it, so that each row has the "
        "chances of what follows one state.",
    )
    from_each_state = _cumulative("each row of markov()'s matrix", matrix)

    states = stream.uniform()  # the walk turns these draws into states, in place
    last = stream.last.copy()  # contiguous, for the compiled routine
    is_fresh = stream.window.time == 0
    if is_fresh:
        at_the_start = _cumulative("markov()'s stationary distribution", _stationary(matrix[:, :1]))
        states[:, 0] = last[:] = sampling.picks(states[:, :1], at_the_start)[:, 0]
    draws.walk_chain(states, np.ascontiguousarray(from_each_state), last, int(is_fresh))
    stream.last[:] = last
    return _entries(values, states.astype(np.intp))


def _stationary(matrix: np.ndarray) -> np.ndarray:
    """The long-run share of each state of each chain, from an even start."""
    power = (matrix + np.eye(matrix.shape[-1])) / 2  # has the same stationary distribution, and no period
    for _ in range(SQUARINGS):
        power = power @ power
        power /= power.sum(axis=-1, keepdims=True)
    return power.mean(axis=-2)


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
    "truncated_normal": Draw(_truncated_normal, argument_counts=(4,)),
    "gamma": Draw(_gamma, argument_counts=(2,)),
    "beta": Draw(_beta, argument_counts=(2, 4)),
    "poisson": Draw(_poisson, argument_counts=(1,)),
    "ar1": Draw(_ar1, argument_counts=(3,)),
    "choice": Draw(_choice, argument_counts=(1, 2), takes_lists=True),
    "markov": Draw(_markov, argument_counts=(1, 2), takes_lists=True),
}
