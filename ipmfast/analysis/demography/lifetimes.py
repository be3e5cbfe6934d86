"""Sums over the whole life of an individual, which the fundamental matrix (I - P)^-1 gives for the survival P."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ipmfast.analysis.algebra.masses import immortal_nodes
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import reached


class Lifetimes:
    """Lifetime sums from each node. Groups in which nobody dies are left out, as the sums there have no end."""

    def __init__(self, matrices: Matrices) -> None:
        self._matrices = matrices
        self._immortal = immortal_nodes(matrices)

    def total(self, per_step: np.ndarray) -> np.ndarray:
        """per_step (I - P)^-1, for a row or a matrix: what an individual at each node gathers before it dies."""
        mortal = ~self._immortal
        P = self._matrices.survival[np.ix_(mortal, mortal)]
        totals = np.zeros(per_step.shape)
        totals[..., mortal] = np.linalg.solve(np.eye(len(P)) - P.T, per_step[..., mortal].T).T
        return totals

    def is_unbounded(self, per_step: np.ndarray) -> bool:
        """Whether any column of a matrix is gathered for ever: in an immortal group, or where its members go."""
        never_empty = reached(self._matrices.survival > 0, self._immortal)
        return bool((never_empty & per_step.any(axis=0)).any())

    @cached_property
    def steps_alive(self) -> np.ndarray:
        """The expected number of censuses alive from each node, the present one included."""
        return self.total(np.ones(len(self._immortal)))

    @cached_property
    def endless(self) -> np.ndarray:
        """The nodes from which some individuals never die."""
        return reached(self._matrices.survival.T > 0, self._immortal)

    def expectancy_on_full_mesh(self) -> np.ndarray:
        """For each cell: this census, and those that its survivors can expect. Infinite where some never die."""
        matrices = self._matrices
        expectancy = 1 + matrices.weighed(np.maximum(self.steps_alive, 0), survivors_only=True)
        if self.endless.any():
            chance_of_endless = matrices.weighed(self.endless.astype(float), survivors_only=True)
            expectancy[chance_of_endless > 0] = np.inf
        return expectancy
