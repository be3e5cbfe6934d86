"""Sums over all the ages of a group of individuals, who are counted at each census for as long as they last."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.assembly import Flows
from ipmfast.analysis.algebra.graphs import reached
from ipmfast.analysis.algebra.kernel import Kernel, among
from ipmfast.analysis.algebra.masses import dies_out
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.resolvent import resolvent
from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.terms import of_kind


class AgeSums(NamedTuple):
    """Of the weighted counts n(a) at the ages a = 1, 2, ...: the sums of n, of a n, and of a^2 n."""

    plain: float
    by_age: float
    by_squared_age: float
    visits: np.ndarray  # the counts on each node, summed over those ages; 0 on nodes that lead to no weight


def sums_over_ages(
    staying: Kernel, at_age_one: np.ndarray, weights: np.ndarray, immortal: np.ndarray | None = None
) -> AgeSums | None:
    """None if the sums have no end.

    Parameters
    ----------
    staying
        The step from one age to the next.
    at_age_one
        The counts on the nodes.
    weights
        What an individual at each node adds at each census.
    immortal
        The nodes that nobody leaves, even if the mesh's own error makes it seem so.
    """
    matters = reached(staying, at_age_one != 0) & reached(staying.T, weights != 0)
    visits = np.zeros(len(staying))
    if not matters.any():
        return AgeSums(0.0, 0.0, 0.0, visits)
    nodes = np.flatnonzero(matters)
    kernel = among(staying, nodes)
    if (immortal is not None and immortal[nodes].any()) or not dies_out(kernel):
        return None

    # With N = (I - staying)^-1, the powers N, N^2 and N^3 weigh the age a by 1, a and a (a + 1) / 2.
    fundamental = resolvent(kernel, 1.0)
    once = fundamental.solve(at_age_one[nodes])
    twice = fundamental.solve(once)
    thrice = fundamental.solve(twice)
    visits[nodes] = once
    plain, by_age, by_triangle = (float(weights[nodes] @ counts) for counts in (once, twice, thrice))
    return AgeSums(plain, by_age, 2 * by_triangle - by_age, visits)


def moved(matrices: Matrices, kind: str, counts: np.ndarray, source: Mesh, target: Mesh) -> np.ndarray:
    """One step of "survival" or of "reproduction", from the nodes to another mesh, or from the full mesh to nodes.

    That step is exact for any counts, however rough. So a cohort is on the full mesh at age 0, and then on the nodes.
    """
    if source is target is matrices.mesh:
        return (matrices.survival if kind == "survival" else matrices.reproduction) @ counts
    terms = of_kind(matrices.equations.flows, kind)
    return Flows(terms, source, target, matrices.values, matrices.discrete.signed).times(counts)


def mean_age_of_stable_parents(matrices: Matrices, births: Kernel, stable: np.ndarray, growth_rate: float) -> float:
    """In a stable population, those of age a are the survivors of a cohort that was lambda^a times smaller."""
    discounted = matrices.survival * (1 / growth_rate)
    sums = sums_over_ages(discounted, births @ stable, births.sum(axis=0))
    if sums is None or not sums.plain:  # the parents outlast every cohort, so they only ever grow older
        return np.inf
    return max(sums.by_age / sums.plain - 1, 0.0)  # the sums took the newborns to be of age 1
