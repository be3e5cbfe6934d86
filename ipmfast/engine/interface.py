"""What the simulation gives an engine, and what it may ask of one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.terms import Equations
from ipmfast.engine.route import Route
from ipmfast.errors import InputError
from ipmfast.kernels.carry import EXPONENT, RECRUITS, Chunk
from ipmfast.kernels.ledger import Ledger
from ipmfast.support.slices import cut_up


@dataclass(frozen=True)
class Scenario:
    """What is to be iterated: a model on its mesh, where it starts, and which of its parameters are forced."""

    discrete: Discretisation
    start: np.ndarray  # counts on the full mesh
    forced: tuple[str, ...]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Scenario, (self.discrete, self.start, self.forced)

    @cached_property
    def equations(self) -> Equations:
        varying = self.discrete.feedback(self.forced).union(self.forced)
        return self.discrete.equations(varying)

    @property
    def linear(self) -> bool:
        """Whether twice the state gives twice the next state, so that it can be carried on a log scale."""
        return self.discrete.is_linear(self.equations)

    @property
    def series(self) -> list[str]:
        """The names of what each step yields: the total; y, z and the recruits, if there are any; the observables."""
        names = list(self.equations.weights)
        if self.discrete.definition.recruitment:
            names.insert(RECRUITS, "recruits")
        return names


class StepError(InputError):
    """A step that cannot be taken. The replicate and the row count from the start of the chunk."""

    def __init__(self, message: str, replicate: int, row: int) -> None:
        super().__init__(message)
        self.replicate = replicate
        self.row = row

    def __reduce__(self) -> tuple[type, tuple[str, int, int]]:
        return StepError, (str(self), self.replicate, self.row)


class _AnyEngine(Protocol):
    """Iterates a scenario on one route.

    Row t yields the series at time t, and takes the state to time t + 1. An engine remembers nothing of a replicate:
    all that one needs to go on is in its carry. So any thread or worker can take any replicate.
    """

    carry_size: int  # numbers in a replicate's carry
    kept_size: int  # numbers at the front of the carry, from which `states` rebuilds the state

    @property
    def route(self) -> Route:
        """The record from which `plan.build` makes the same engine again."""

    def seconds_per_step(self) -> float:
        """A guess, for one replicate, until the run has been timed."""

    def begin(self) -> np.ndarray:
        """A carry at time 0."""

    def states(self, kept: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The densities on the full mesh, in batches, from the fronts of carries that were kept after these rows."""

    def summed_state(self, carry: np.ndarray, sum_from: int, time: int) -> np.ndarray:
        """The densities on the full mesh, summed over all replicates and the rows from `sum_from` up to `time`."""


class ChunkEngine(_AnyEngine, Protocol):
    """One that yields the series of a whole chunk."""

    def advance(self, chunk: Chunk) -> None:
        """Do the chunk's rows, in place. Raises StepError at the first that cannot be done."""


@runtime_checkable
class PageEngine(_AnyEngine, Protocol):
    """One whose steps are so quick that its series should never leave the cache. See kernels/ledger.py."""

    arrays_per_chunk: int  # about how many it makes, of a number for each replicate and row

    def advance_into(self, ledger: Ledger, chunk: Chunk) -> None:
        """As `ChunkEngine.advance`, but the series go into the ledger. The chunk's own are only the room for a page."""


Engine = ChunkEngine | PageEngine


def batches(count: int, cells: int) -> list[slice]:
    """Cut `count` states into batches.

    A batch is small enough to stay in the cache, but on a huge mesh large enough to share the cost of its kernel.
    """
    cached = 2**18 // cells
    sharing = min(8, 2**23 // cells)
    return cut_up(count, max(1, cached, sharing))


def unscaled(states: np.ndarray, carries: np.ndarray) -> np.ndarray:
    """Each state at its true size, by the exponent in its carry; infinite or 0 past the range of a float."""
    exponents = carries[:, EXPONENT, None]
    if not exponents.any():
        return states
    with np.errstate(over="ignore"):
        return np.ldexp(states, exponents.clip(-4000, 4000).astype(np.int32))
