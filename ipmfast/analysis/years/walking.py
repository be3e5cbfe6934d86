"""Applying the kernels of some years in turn: once, or round a cycle until the population settles."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.kernel import Kernel
from ipmfast.analysis.algebra.perron_root import Eigenpair, by_plain_steps
from ipmfast.analysis.years.chained import YearKernel
from ipmfast.analysis.years.kernels import Kernels
from ipmfast.errors import InputError
from ipmfast.support.lazy import cached_property
from ipmfast.support.slices import cut_up

RESCALED_EVERY = 8  # steps, which leaves room for a change of 1e38-fold in each
MOST_CYCLES = 1000  # within which a population must settle,
MOST_STEPS = 50_000  # and the steps that they may take in all,
FEWEST_CYCLES = 20  # unless that is fewer cycles than these
SAME_STATE = 1e-7  # between the shares at which two starts end; each is far nearer than this to its limit


class Walk(NamedTuple):
    shares: np.ndarray  # [time, node], before each step and after the last. The absolute values sum to 1, or to 0
    growth: np.ndarray  # the factor of each step


def walk(kernels: Sequence[Kernel | YearKernel], start: np.ndarray) -> Walk:
    """Apply the kernels in turn."""
    counts = [start]
    divisors = np.ones(len(kernels))
    with np.errstate(all="ignore"):
        latest = start
        for step, kernel in enumerate(kernels):
            latest = kernel @ latest
            if step % RESCALED_EVERY == 0:
                divisors[step] = np.abs(latest).sum() or 1
                latest /= divisors[step]
            counts.append(latest)
        shares = np.array(counts)
        totals = np.abs(shares).sum(axis=1)
    if not np.isfinite(totals).all():
        raise InputError("the kernel is not finite in some years, or so large that the population overflows.")
    totals_or_one = np.where(totals > 0, totals, 1)
    return Walk(shares / totals_or_one[:, None], divisors * totals[1:] / totals_or_one[:-1])


def blocks_in(steps: slice, kernels: Kernels) -> list[slice]:
    return cut_up(steps, kernels.steps_at_once)


class RepeatedCycle:
    """What a `Spectrum` says of the product of a cycle's kernels, for nodes too many to form that product.

    Attributes
    ----------
    log_factor
        Of a factor that is taken out of the product, to keep it within range. It is about the growth in a cycle.
    radius, right
        The leading eigenvalue of what is left, and its eigenvector with sum 1.
    """

    def __init__(self, kernels: Kernels, steps: slice) -> None:
        self._kernels = kernels
        self._blocks = blocks_in(steps, kernels)
        self._most_cycles = max(min(MOST_CYCLES, MOST_STEPS // steps.stop), FEWEST_CYCLES)
        shares, _ = self._once_round(kernels.mesh.weights)
        _, log_growth = self._once_round(shares)
        self.log_factor = log_growth if math.isfinite(log_growth) else 0.0
        self.radius, self.right = self._settled(self._product)

    @cached_property
    def left(self) -> np.ndarray:
        return self._settled(lambda values: self._product(values, backwards=True)).vector

    @cached_property
    def is_repeated(self) -> bool:
        """Whether separate groups share the radius. Just then, the shares in the end depend on those at the start."""
        start = np.random.default_rng(0).uniform(0.5, 1.5, len(self.right))
        other = start * self._settled(lambda counts: self._product(start * counts) / start).vector
        return bool(np.abs(other / other.sum() - self.right).sum() > SAME_STATE)

    def _once_round(self, counts: np.ndarray, backwards: bool = False) -> tuple[np.ndarray, float]:
        """The shares after a cycle, and the logarithm of the growth."""
        log_growth = 0.0
        for steps in reversed(self._blocks) if backwards else self._blocks:
            kernels = self._kernels.block(steps).kernels
            shares, growth = walk([kernel.T for kernel in reversed(kernels)] if backwards else kernels, counts)
            with np.errstate(divide="ignore"):
                log_growth += float(np.log(growth).sum())
            counts = shares[-1]
        return counts, log_growth

    def _product(self, counts: np.ndarray, backwards: bool = False) -> np.ndarray:
        shares, log_growth = self._once_round(counts, backwards)
        return shares * (np.abs(counts).sum() * np.exp(log_growth - self.log_factor))

    def _settled(self, product: Callable[[np.ndarray], np.ndarray]) -> Eigenpair:
        size = self._kernels.mesh.size
        pair = by_plain_steps(product, size, self._most_cycles)
        if pair:
            return pair
        # Stages that take turns never settle. They do if some of each stay as they are, which only shifts the radius.
        pair = by_plain_steps(lambda counts: product(counts) + counts, size, self._most_cycles)
        if pair is None:
            raise InputError(f"the population is too slow to settle on {size:,} cells; use a coarser mesh.")
        return Eigenpair(pair.value - 1, pair.vector)
