"""What becomes of one input under a fixed A: its first steps exactly, and its tail in a small Krylov basis.

Inputs are never negative. So if the response to one unit is right at every lag, relative to its size at that lag,
then every output of every run is right to the same relative error, however small it gets; and a 0 stays 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ipmfast.discrete.mesh import padded
from ipmfast.discrete.operators import as_panels
from ipmfast.kernels import krylov

EXACT = -1  # the order of a tail that is the matrix itself
SHAPES = ((8, 8), (16, 8), (16, 16), (32, 16), (32, 24), (64, 32), (128, 48))  # head and order, cheapest first
TOLERANCE, TOLERANCE_PER_LAG = 1e-12, 2e-15
LONGEST = 4096  # lags followed before giving up on the response settling


@dataclass(frozen=True)
class Tail:
    """The state is head[k] at lag k < len(head) - 8, and basis (matrix^j entry) at j lags after that."""

    head: np.ndarray
    basis: np.ndarray
    matrix: np.ndarray
    entry: np.ndarray


class _Orbit:
    """A vector's repeated products with a matrix, as states[k] x 2^exponents[k]."""

    def __init__(self, panels: np.ndarray, vector: np.ndarray) -> None:
        self.panels = panels
        self.states, self._growth = np.zeros((1, panels.shape[1])), np.ones(1)
        self.states[0, : len(vector)] = vector

    def extend(self, count: int) -> None:
        if (done := len(self.states)) < count:
            self.states = np.concatenate([self.states, np.empty((count - done, self.states.shape[1]))])
            self._growth = np.resize(self._growth, count)
            krylov.follow(self.panels, self.states, self._growth, done, count)

    @property
    def exponents(self) -> np.ndarray:
        return np.cumsum(np.frexp(self._growth)[1] - 1)


class Response:
    def __init__(self, matrix: np.ndarray, panels: np.ndarray, vector: np.ndarray) -> None:
        self.matrix, self.orbit = matrix, _Orbit(panels, vector)

    def tail(self, head: int, order: int) -> Tail:
        orbit, size = self.orbit, len(self.matrix)
        orbit.extend(head + 8)
        states = np.ldexp(orbit.states[: head + 8, :size], orbit.exponents[: head + 8, None])
        if not states[head].any():
            return Tail(states, np.zeros((size, 0)), np.zeros((0, 0)), np.zeros(0))
        if order == EXACT:
            return Tail(states, np.eye(size), self.matrix, states[head])
        basis, small = np.zeros((order + 1, padded(size))), np.zeros((order + 1, order))
        norm = np.linalg.norm(orbit.states[head])
        basis[0] = orbit.states[head] / norm
        krylov.arnoldi(orbit.panels, basis, small)
        # Directions past convergence are rounding noise, and could bring a false eigenvalue.
        reach = np.cumprod(np.diag(small, -1) / (np.hypot(small[0, 0], small[1, 0]) or 1))
        order = min(order, 1 + int(np.count_nonzero(np.minimum.accumulate(reach) > 1e-17)))
        # The basis takes the tail's size, so that coordinates stay as large as the inputs.
        return Tail(
            states,
            basis[:order, :size].T * np.ldexp(norm, orbit.exponents[head]),
            small[:order, :order],
            np.eye(order)[0],
        )

    def _settled_rate(self, outputs: np.ndarray, longest: int) -> float | None:
        """Follow until no cell grows faster than the whole, nor any output slower: the future is then known."""
        orbit, count = self.orbit, 64
        while count <= longest:
            orbit.extend(count)
            before, after = orbit.states[-2:, : len(self.matrix)]
            if not after.any():
                return 0.0
            rate = after.sum() / before.sum()
            drift = np.abs(outputs @ (after - rate * before)) - 1e-13 * (np.abs(outputs) @ after)
            if (after <= before * rate * (1 + 1e-12) + 1e-250).all() and (drift <= 0).all():
                return float(np.ldexp(rate, np.diff(orbit.exponents[-2:])[0]))
            count *= 2
        return None

    def _error(self, tail: Tail, outputs: np.ndarray, rate: float) -> float:
        """The worst relative error of any output or state, or infinity if that is past the tolerance."""
        head, orbit = len(tail.head) - 8, self.orbit
        orbit.extend(2 * head + 32)
        exact = orbit.states[head:, : len(self.matrix)]
        if not len(tail.entry):
            return np.inf if exact.any() else 0.0
        small = _Orbit(as_panels(tail.matrix.T), tail.entry)
        small.extend(len(exact))
        coordinates = np.ldexp(small.states[:, : len(tail.entry)], (small.exponents - orbit.exponents[head:])[:, None])
        errors = np.abs(coordinates @ (outputs @ tail.basis).T - exact @ outputs.T) / (
            exact @ np.abs(outputs).T + 1e-300
        )
        errors = np.maximum(
            errors.max(axis=1), np.abs(coordinates @ tail.basis.T - exact).sum(axis=1) / (exact.sum(axis=1) + 1e-300)
        )
        if not (errors <= TOLERANCE + TOLERANCE_PER_LAG * np.arange(len(errors))).all():
            return np.inf
        return float(errors.max()) if np.abs(np.linalg.eigvals(tail.matrix)).max() <= rate * (1 + 1e-11) else np.inf

    def choose(self, outputs: np.ndarray) -> tuple[tuple[int, int], float]:
        """The cheapest head and order that pass, and their error."""
        size = len(self.matrix)
        with np.errstate(all="ignore"):
            rate = self._settled_rate(outputs, LONGEST if size <= 256 else 512) if size > 16 else None
            for head, order in SHAPES:
                if (
                    rate is not None
                    and order < size
                    and (error := self._error(self.tail(head, order), outputs, rate)) < np.inf
                ):
                    return (head, order), error
        return (8, EXACT), 0.0
