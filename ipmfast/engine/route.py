"""The record of how a run is computed, from which the same engine can be built again with no more checks."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from ..discrete.discretisation import Discretisation, Equations
from ..errors import InputError
from ..kernels.stepped import EXPONENT


@dataclass
class Route:
    name: str  # direct, full, gauss, blocked, krylov, gauss+blocked or gauss+krylov
    nodes: list[int]  # for each state
    error: float = 0.0  # the worst relative error that the checks found
    tails: list[tuple[int, int]] = field(default_factory=list)  # head and order for each input; order -1 is exact
    key_names: list[str] = field(default_factory=list)  # forced parameters with few values, and
    keys: list[list[float]] = field(default_factory=list)  # the combinations that get a stored matrix each
    cases: list[dict[str, float]] = field(default_factory=list)  # the varying values at which the nodes passed

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Route:
        return cls(**json.loads(text))


@dataclass(frozen=True)
class Problem:
    discrete: Discretisation
    start: np.ndarray  # counts on the full mesh
    forced: tuple[str, ...]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Problem, (self.discrete, self.start, self.forced)

    @cached_property
    def equations(self) -> Equations:
        return self.discrete.equations(self.discrete.feedback(self.forced).union(self.forced))

    @property
    def linear(self) -> bool:
        return self.discrete.is_linear(self.equations)

    @property
    def series(self) -> list[str]:
        """The names of what each step yields."""
        names = list(self.equations.weights)
        return [*names[:3], "recruits", *names[3:]] if self.discrete.definition.recruitment else names


class StepError(InputError):
    """A step that cannot be taken. The row and replicate count from the start of the call."""

    def __init__(self, message: str, replicate: int, row: int) -> None:
        super().__init__(message)
        self.replicate, self.row = replicate, row

    def __reduce__(self) -> tuple[type, tuple[str, int, int]]:
        return StepError, (str(self), self.replicate, self.row)


def overflow(replicate: int, row: int) -> StepError:
    return StepError("the population passed 1e300; it diverges.", replicate, row)


def bad_recruits(values: np.ndarray, replicate: int, row: int) -> StepError:
    """`values` are the row's total, y, z and recruits."""
    y, z, recruits = values[1:4]
    if max(y, recruits) > 1e290 and np.isfinite(y):
        return overflow(replicate, row)
    message = (
        f"the recruitment f is {recruits:.3g} at y = {y:.3g}, z = {z:.3g}; it must be finite, and cannot be negative."
    )
    return StepError(message, replicate, row)


def unscaled(states: np.ndarray, kept: np.ndarray) -> np.ndarray:
    if kept[:, EXPONENT].any():
        with np.errstate(over="ignore"):
            return np.ldexp(states, kept[:, EXPONENT, None].clip(-4000, 4000).astype(np.int32))
    return states


def batches(count: int, size: int) -> Iterator[slice]:
    """Of states: few enough to stay in the cache, but on a huge mesh enough to share the cost of its kernel."""
    step = max(1, 2**18 // size, min(8, 2**23 // size))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


class Engine(Protocol):
    """Row t yields the outputs at time t and takes the state to t + 1. All that a replicate needs is in its carry."""

    carry_size: int
    kept_size: int  # of the front of the carry, from which `states` can rebuild the state

    def begin(self) -> np.ndarray:
        """A carry at time 0."""

    def advance(
        self, carry: np.ndarray, time: int, forced: np.ndarray, series: np.ndarray, sum_from: int, keep: np.ndarray,
        kept: np.ndarray,
    ) -> None:  # fmt: skip
        """Do the rows of forced[name, replicate, row] from `time`, filling series[name, replicate, row].

        The last series gets a linear model's exponent of 2. The carry's front goes to kept[i] after row keep[i].
        The states that follow row `sum_from` and later rows are summed. `keep` and `sum_from` count from `time`.
        """

    def states(self, kept: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The densities on the full mesh after these rows, in batches."""

    def summed_state(self, carry: np.ndarray, sum_from: int, time: int) -> np.ndarray:
        """The summed densities of all the replicates, on the full mesh."""
