"""Sums over the whole life of an individual, which the fundamental matrix (I - P)^-1 gives for the survival P."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ipmfast.analysis.algebra import iteration, perron_root
from ipmfast.analysis.algebra.chained import ChainedKernel
from ipmfast.analysis.algebra.graphs import reached
from ipmfast.analysis.algebra.kernel import Kernel, among, as_array, is_signed
from ipmfast.analysis.algebra.masses import immortal_nodes
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.moduli import leading_pair
from ipmfast.analysis.algebra.perron_root import PRECISION, Eigenpair
from ipmfast.analysis.algebra.resolvent import Resolvent, resolvent
from ipmfast.analysis.algebra.spectra import DENSE, perron, radius
from ipmfast.support.lazy import cached_property

MOST_GENERATIONS = 100  # in which the newborns' sizes usually settle
LOG_LIMIT = 256.0  # an R0 below exp(-this) counts as 0


class Lifetimes:
    """Lifetime sums from each node. Groups in which nobody dies are left out, as the sums there have no end."""

    def __init__(self, matrices: Matrices) -> None:
        self._matrices = matrices
        self._immortal = immortal_nodes(matrices)
        self._mortal = np.flatnonzero(~self._immortal)

    @cached_property
    def _fundamental(self) -> Resolvent:
        """(I - P)^-1, among the mortal nodes."""
        return resolvent(among(self._matrices.survival, self._mortal), 1.0)

    def _solve(self, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        solution = np.zeros(vectors.shape)
        if len(self._mortal):
            solution[self._mortal] = self._fundamental.solve(vectors[self._mortal], transposed)
        return solution

    def total(self, per_step: np.ndarray) -> np.ndarray:
        """per_step (I - P)^-1: what an individual at each node gathers before it dies."""
        return self._solve(per_step.T, transposed=True).T

    def visits(self, arrivals: np.ndarray) -> np.ndarray:
        """(I - P)^-1 arrivals: the counts on each mortal node, summed over all their censuses."""
        return self._solve(arrivals, transposed=False)

    def is_unbounded(self, births: Kernel) -> bool:
        """Whether births go on for ever: in an immortal group, or where its members go."""
        never_empty = reached(self._matrices.survival, self._immortal)
        return bool((never_empty & births.any(axis=0)).any())

    def generation(self, births: Kernel) -> Eigenpair:
        """R0 and the newborns' shares: the leading eigenvalue and eigenvector of F (I - P)^-1, for bounded births."""
        size = len(births)
        if size <= DENSE:
            next_generation = self.total(as_array(births))
            return perron(next_generation if is_signed(births) else np.maximum(next_generation, 0))

        def offspring(newborns: np.ndarray) -> np.ndarray:
            return births @ self.visits(newborns)

        if is_signed(births) or is_signed(self._matrices.survival):
            return leading_pair(offspring, size)
        if isinstance(births, ChainedKernel):  # with a trait that is inherited, plain generations hardly ever settle
            pair = perron_root.by_iteration(offspring, size, iteration.BRIEF)
        else:
            pair = perron_root.by_plain_steps(offspring, size, MOST_GENERATIONS)
        return pair or self._generation_by_root(births)

    def _generation_by_root(self, births: Kernel) -> Eigenpair:
        """For generations that never settle. R0 is the number that makes P + F / R0 have a growth rate of 1."""
        from scipy.optimize import brentq

        mortal_survival = among(self._matrices.survival, self._mortal)
        mortal_births = among(births, self._mortal)

        def kernel_at(log_r0: float) -> Kernel:
            return mortal_survival + mortal_births * math.exp(-log_r0)

        @cache
        def excess_growth(log_r0: float) -> float:
            return radius(kernel_at(log_r0)) - 1

        reach = 1.0
        while excess_growth(-reach) < 0 or excess_growth(reach) > 0:
            reach *= 2
            if reach > LOG_LIMIT:
                return Eigenpair(0.0 if excess_growth(0.0) < 0 else np.inf, np.zeros(len(births)))
        log_r0 = brentq(excess_growth, -reach, reach, xtol=PRECISION)
        stationary = np.zeros(len(births))
        stationary[self._mortal] = perron(kernel_at(log_r0)).vector
        newborns = births @ stationary
        return Eigenpair(math.exp(log_r0), newborns / newborns.sum())

    @cached_property
    def steps_alive(self) -> np.ndarray:
        """The expected number of censuses alive from each node, the present one included."""
        return self.total(np.ones(len(self._immortal)))

    @cached_property
    def endless(self) -> np.ndarray:
        """The nodes from which some individuals never die."""
        return reached(self._matrices.survival.T, self._immortal)

    def expectancy_on_full_mesh(self) -> np.ndarray:
        """For each cell: this census, and those that its survivors can expect. Infinite where some never die."""
        return self._infinite_if_endless(1 + self._of_survivors(self.steps_alive))

    def variance_on_full_mesh(self) -> np.ndarray:
        """Of the censuses alive, likewise. It is that of the censuses after the present one."""
        squared_steps = self.total(2 * self.steps_alive - 1)  # the square of n is the sum of 2k - 1 up to k = n
        variance = self._of_survivors(squared_steps) - self._of_survivors(self.steps_alive) ** 2
        return self._infinite_if_endless(np.maximum(variance, 0))

    def _of_survivors(self, on_nodes: np.ndarray) -> np.ndarray:
        """For each cell, the mean of this a step later, with 0 for the dead."""
        return self._matrices.weighed(np.maximum(on_nodes, 0), survivors_only=True)

    def _infinite_if_endless(self, on_cells: np.ndarray) -> np.ndarray:
        if not self.endless.any():
            return on_cells
        return np.where(self._of_survivors(self.endless.astype(float)) > 0, np.inf, on_cells)
