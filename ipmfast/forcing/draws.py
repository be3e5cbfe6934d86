"""The random functions of a signal. Each call in a signal has a stream of its own."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ipmfast.errors import InputError
from ipmfast.kernels import draws


@dataclass(frozen=True)
class Window:
    """The times and replicates for which values are wanted."""

    time: int
    rows: int
    replicate: int = 0
    count: int = 1
    extreme: float = 0.0  # if set, every draw is this quantile: to see how far a signal can reach


@dataclass(frozen=True)
class Stream:
    key: tuple[int, int]
    window: Window
    last: np.ndarray  # for each replicate, what an AR(1) series or a chain remembers

    def uniform(self, low: float = 0.0, span: float = 1.0) -> np.ndarray:
        window = self.window
        if window.extreme:
            return np.full((window.count, window.rows), low + span * window.extreme)
        odd = window.time & 1
        out = np.empty((window.count, (window.rows + odd + 1) & ~1))
        draws.uniform(*self.key, window.replicate, window.time // 2, float(low), float(span), out)
        return np.ascontiguousarray(out[:, odd : odd + window.rows])

    def normal(self) -> np.ndarray:
        shares = self.uniform()
        out = np.empty_like(shares)
        draws.normal_quantile(shares.reshape(-1), out.reshape(-1))
        return out


@lru_cache(maxsize=1024)
def stream_key(*names: object) -> tuple[int, int]:
    digest = hashlib.sha256("|".join(map(str, names)).encode()).digest()
    return int.from_bytes(digest[:4], "little"), int.from_bytes(digest[4:8], "little")


def _require(condition: Any, message: str) -> None:
    if not np.all(condition):
        raise InputError(message)


def _uniform(stream: Stream, low: Any, high: Any) -> np.ndarray:
    _require(low <= high, "uniform(low, high) needs low <= high.")
    return low + (high - low) * stream.uniform() if np.ndim(low + high) else stream.uniform(low, high - low)


def _normal(stream: Stream, mean: Any, sd: Any) -> np.ndarray:
    _require(sd >= 0, "a standard deviation cannot be negative.")
    return mean + sd * stream.normal()


def _ar1(stream: Stream, mean: Any, sd: Any, rho: Any) -> np.ndarray:
    _require(sd >= 0, "a standard deviation cannot be negative.")
    _require(np.ndim(rho) == 0 and abs(rho) <= 1, "ar1(mean, sd, rho) needs a fixed rho from -1 to 1.")
    noise, last = stream.normal(), stream.last.copy()
    if not stream.window.extreme:
        draws.autoregress(noise, float(rho), last, stream.window.time == 0)
        stream.last[:] = last
    return mean + sd * noise


def _shares(what: str, chances: np.ndarray) -> np.ndarray:
    """Cumulative probabilities, along the last axis."""
    _require(
        (chances >= 0).all() and (abs(chances.sum(axis=-1) - 1) < 1e-6).all(),
        f"{what} must be 0 or more, and sum to 1.",
    )
    cumulative = np.cumsum(chances, axis=-1)
    return cumulative / cumulative[..., -1:]


def _choice(stream: Stream, values: Any, chances: Any = None) -> np.ndarray:
    _require(np.ndim(values) == 1, "choice() takes a list, as in choice([0, 1, 2]).")
    if chances is None:
        return values[stream.uniform(0, len(values)).astype(np.intp).clip(max=len(values) - 1)]
    _require(np.shape(chances) == values.shape, "choice(values, probabilities) takes two lists of one length.")
    return values[np.searchsorted(_shares("the probabilities", chances), stream.uniform(), side="right")]


def _markov(stream: Stream, *args: Any) -> np.ndarray:
    matrix, *rest = sorted(args, key=np.ndim, reverse=True)
    size = len(np.atleast_1d(matrix))
    values = rest[0] if rest else np.arange(float(size))
    _require(
        np.shape(matrix) == (size, size) and np.shape(values) == (size,),
        "markov() takes a square matrix, and maybe a value for each row.",
    )
    cumulative = _shares("each row of markov()'s matrix", matrix)
    settled = (matrix + np.eye(size)) / 2  # has the same stationary distribution, and no period
    for _ in range(50):
        settled = settled @ settled
        settled /= settled.sum(axis=1, keepdims=True)
    states, last = stream.uniform(), stream.last.copy()
    draws.walk_chain(states, np.vstack([cumulative, _shares("", settled.mean(axis=0))]), last, stream.window.time == 0)
    stream.last[:] = last
    return values[states.astype(np.intp)]


DRAWS: dict[str, tuple[Callable[..., np.ndarray], tuple[int, ...]]] = {
    "uniform": (_uniform, (2,)),
    "normal": (_normal, (2,)),
    "lognormal": (lambda stream, mu, sigma: np.exp(_normal(stream, mu, sigma)), (2,)),
    "ar1": (_ar1, (3,)),
    "choice": (_choice, (1, 2)),
    "markov": (_markov, (1, 2)),
}
TAKE_LISTS = ("choice", "markov")
