"""What becomes of one input under a fixed A: its first steps exactly, and its tail in a small Krylov basis.

Inputs are never negative. So if the response to one unit is right at every lag, relative to its size at that lag,
then every output of every run is right to the same relative error, however small it gets; and a 0 stays 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ipmfast.discrete.mesh import padded
from ipmfast.discrete.operators import as_panels
from ipmfast.engine.route import EXACT, TailShape
from ipmfast.kernels import krylov

# Cheapest first
SHAPES = [TailShape(*shape) for shape in ((8, 8), (16, 8), (16, 16), (32, 16), (32, 24), (64, 32), (128, 48))]
WHOLE = TailShape(8, EXACT)
SMALL_MATRIX = 16  # rows up to which no basis would be cheaper than the matrix

TOLERANCE = 1e-12  # of a response; a thousandth of what a run promises
TOLERANCE_PER_LAG = 2e-15  # what rounding adds, also to the exact response
RATE_TOLERANCE = 1e-11  # by which the basis may die away more slowly than the response
STEADY_OUTPUT = 1e-13  # the relative change in an output's share below which it has settled
STEADY_CELL = 1e-12  # and the same for a cell
NOISE = 1e-17  # a direction that the response reaches by less than this is rounding
EMPTY = 1e-250  # a cell below this is on its way to underflow, where it changes unevenly
TINY = 1e-300  # keeps a division by 0 out of a relative error


@dataclass(frozen=True)
class Tail:
    """The response to one unit. It is head[k] at lag k < `lags`, and basis @ matrix^j @ entry j lags after that."""

    head: np.ndarray  # [lag, node], with eight lags more than are kept exactly
    basis: np.ndarray  # [node, order]
    matrix: np.ndarray
    entry: np.ndarray

    @property
    def lags(self) -> int:
        return len(self.head) - 8

    @property
    def order(self) -> int:
        return len(self.entry)


class _Orbit:
    """A vector's repeated products with a matrix, as states[k] x 2^exponents[k]."""

    def __init__(self, panels: np.ndarray, vector: np.ndarray) -> None:
        self.panels = panels
        self.states = np.zeros((1, panels.shape[1]))
        self.states[0, : len(vector)] = vector
        self._growth = np.ones(1)

    def extend(self, count: int) -> None:
        done = len(self.states)
        if done < count:
            self.states = np.concatenate([self.states, np.empty((count - done, self.states.shape[1]))])
            self._growth = np.resize(self._growth, count)
            krylov.follow(self.panels, self.states, self._growth, done, count)

    @property
    def exponents(self) -> np.ndarray:
        _, powers = np.frexp(self._growth)  # each step was divided by a power of two, 2^k = 0.5 x 2^(k + 1)
        return np.cumsum(powers - 1)


class Response:
    """The fate of one input, given as a vector, under a matrix that is also given as panels."""

    def __init__(self, matrix: np.ndarray, panels: np.ndarray, vector: np.ndarray) -> None:
        self._matrix = matrix
        self._size = len(matrix)
        self._orbit = _Orbit(panels, vector)

    def choose(self, outputs: np.ndarray) -> tuple[TailShape, float]:
        """The cheapest shape that reproduces the states and these outputs, and its error."""
        with np.errstate(all="ignore"):
            rate = self._settled_rate(outputs) if self._size > SMALL_MATRIX else None
            if rate is None:
                return WHOLE, 0.0
            for shape in SHAPES:
                if shape.order < self._size:
                    error = self._error(self.tail(shape), outputs, rate)
                    if error < np.inf:
                        return shape, error
        return WHOLE, 0.0

    def tail(self, shape: TailShape) -> Tail:
        orbit = self._orbit
        size = self._size
        orbit.extend(shape.head + 8)
        head = np.ldexp(orbit.states[: shape.head + 8, :size], orbit.exponents[: shape.head + 8, None])
        if not head[shape.head].any():
            return Tail(head, np.zeros((size, 0)), np.zeros((0, 0)), np.zeros(0))
        if shape.order == EXACT:
            return Tail(head, np.eye(size), self._matrix, head[shape.head])

        basis = np.zeros((shape.order + 1, padded(size)))
        small = np.zeros((shape.order + 1, shape.order))
        norm = np.linalg.norm(orbit.states[shape.head])
        basis[0] = orbit.states[shape.head] / norm
        krylov.arnoldi(orbit.panels, basis, small)
        # Directions past convergence are rounding noise, and could bring a false eigenvalue.
        first_growth = np.hypot(small[0, 0], small[1, 0]) or 1
        reach = np.minimum.accumulate(np.cumprod(np.diag(small, -1) / first_growth))
        order = min(shape.order, 1 + int(np.count_nonzero(reach > NOISE)))
        # The basis takes the tail's size, so that coordinates stay as large as the inputs.
        scaled_basis = basis[:order, :size].T * np.ldexp(norm, orbit.exponents[shape.head])
        return Tail(head, scaled_basis, small[:order, :order], np.eye(order)[0])

    def _settled_rate(self, outputs: np.ndarray) -> float | None:
        """Follow until no cell grows faster than the whole, nor any output slower: the future is then known.

        Returns the factor by which it changes at each step from then on, or None if it does not settle soon.
        """
        orbit = self._orbit
        most_lags = 4096 if self._size <= 256 else 512
        lags = 64
        while lags <= most_lags:
            orbit.extend(lags)
            before, after = orbit.states[-2:, : self._size]
            if not after.any():
                return 0.0
            rate = after.sum() / before.sum()
            drift = np.abs(outputs @ (after - rate * before)) - STEADY_OUTPUT * (np.abs(outputs) @ after)
            if (after <= before * rate * (1 + STEADY_CELL) + EMPTY).all() and (drift <= 0).all():
                return float(np.ldexp(rate, orbit.exponents[-1] - orbit.exponents[-2]))
            lags *= 2
        return None

    def _error(self, tail: Tail, outputs: np.ndarray, rate: float) -> float:
        """The worst relative error of any output or state, or infinity if that is past the tolerance."""
        orbit = self._orbit
        orbit.extend(2 * tail.lags + 32)
        exact = orbit.states[tail.lags :, : self._size]
        if not tail.order:
            return np.inf if exact.any() else 0.0
        small = _Orbit(as_panels(tail.matrix.T), tail.entry)
        small.extend(len(exact))
        shifts = small.exponents - orbit.exponents[tail.lags :]
        coordinates = np.ldexp(small.states[:, : tail.order], shifts[:, None])

        output_misses = np.abs(coordinates @ (outputs @ tail.basis).T - exact @ outputs.T)
        of_outputs = output_misses / (exact @ np.abs(outputs).T + TINY)
        of_states = np.abs(coordinates @ tail.basis.T - exact).sum(axis=1) / (exact.sum(axis=1) + TINY)
        errors = np.maximum(of_outputs.max(axis=1), of_states)  # by lag
        if not (errors <= TOLERANCE + TOLERANCE_PER_LAG * np.arange(len(errors))).all():
            return np.inf
        if not np.abs(np.linalg.eigvals(tail.matrix)).max() <= rate * (1 + RATE_TOLERANCE):
            return np.inf
        return float(errors.max())
