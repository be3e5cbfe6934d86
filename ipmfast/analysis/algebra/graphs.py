"""A kernel as a graph, with an edge from node j to node i wherever entry [i, j] is not 0."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmfast.analysis.algebra.chained import ChainedKernel
from ipmfast.analysis.algebra.kernel import Kernel, SparseKernel, absolute
from ipmfast.analysis.algebra.unchained import staged_graph

if TYPE_CHECKING:
    from scipy.sparse import csr_array

STEP = 2  # the length of an edge between nodes. A way through a pool is one step too, so each half has length 1


def _graph(kernel: np.ndarray | SparseKernel) -> csr_array:
    """In SciPy's form, where [j, i] is the length of the edge from j to i. Any pools follow the nodes."""
    from scipy.sparse import csr_array

    matrix = kernel if isinstance(kernel, np.ndarray) else kernel.bordered()
    edges = csr_array(matrix.T != 0)
    lengths = np.where(edges.indices < len(kernel), float(STEP), STEP / 2)
    lengths[edges.indptr[len(kernel)] :] = STEP / 2
    return csr_array((lengths, edges.indices, edges.indptr), shape=edges.shape)


def _steps_from(kernel: Kernel, sources: np.ndarray) -> np.ndarray:
    """The fewest steps from any of the sources to each node; -1 where there is no way."""
    steps = np.full(len(kernel), -1)
    if not isinstance(kernel, SparseKernel):
        backwards = kernel.T if isinstance(kernel, np.ndarray) else absolute(kernel).T
        newly_reached = sources
        while newly_reached.any():
            steps[newly_reached] = steps.max() + 1
            newly_reached = parents_of(backwards, newly_reached) & (steps < 0)
    elif sources.any():
        from scipy.sparse.csgraph import dijkstra

        lengths = dijkstra(_graph(kernel), indices=np.flatnonzero(sources), min_only=True)[: len(kernel)]
        has_way = np.isfinite(lengths)
        steps[has_way] = lengths[has_way] // STEP
    return steps


def reached(kernel: Kernel, sources: np.ndarray) -> np.ndarray:
    """The sources and all that they lead to. Both are given as a boolean for each node."""
    return _steps_from(kernel, sources) >= 0


def parents_of(kernel: Kernel, targets: np.ndarray) -> np.ndarray:
    """The nodes that lead to any of the targets in one step, in a kernel with no negative entry."""
    if isinstance(kernel, np.ndarray):
        return np.asarray(kernel[targets].any(axis=0))
    return targets @ kernel > 0


class Groups(NamedTuple):
    """The nodes, parted into groups within which each leads to every other. The eigenvalues are those of the groups."""

    single: np.ndarray  # the nodes that are a group by themselves
    larger: list[np.ndarray]  # the nodes of each other group, in rising order


def _group_labels(kernel: Kernel) -> np.ndarray:
    """A number for each node, which those of one group share."""
    from scipy.sparse.csgraph import connected_components

    if not isinstance(kernel, ChainedKernel):
        return connected_components(_graph(kernel), connection="strong")[1][: len(kernel)]

    # The graph of a chain is large, and a few products often show that there is only one group of several nodes.
    positive = kernel.absolute()
    is_in_loop = _between_loops(positive)
    first = np.arange(len(kernel)) == np.argmax(is_in_loop * positive.sum(axis=1))
    if (reached(positive, first) & reached(positive.T, first))[is_in_loop].all():
        return np.where(is_in_loop, len(kernel), np.arange(len(kernel)))
    return connected_components(staged_graph(kernel), connection="strong")[1][: len(kernel)]


def _between_loops(kernel: Kernel) -> np.ndarray:
    """The nodes that are left if those without a parent or without a child are dropped, again and again."""
    remaining = np.ones(len(kernel), dtype=bool)
    while True:
        fewer = remaining & parents_of(kernel, remaining) & parents_of(kernel.T, remaining)
        if np.array_equal(fewer, remaining):
            return remaining
        remaining = fewer


def groups_of(kernel: Kernel) -> Groups:
    labels = _group_labels(kernel)
    is_single = np.bincount(labels)[labels] == 1
    others = np.flatnonzero(~is_single)
    others = others[np.argsort(labels[others], kind="stable")]
    larger = np.split(others, np.flatnonzero(np.diff(labels[others])) + 1) if len(others) else []
    return Groups(np.flatnonzero(is_single), larger)


class Cycle(NamedTuple):
    """How the nodes of a group take turns: every step leads from one phase to the next."""

    period: int
    phases: np.ndarray  # of each node, from 0 up to the period


def cycle_of(kernel: Kernel) -> Cycle:
    """Of a kernel in which every node leads to every other. The period divides the length of every loop."""
    if kernel.diagonal().any():
        return Cycle(1, np.zeros(len(kernel), dtype=int))
    steps = _steps_from(kernel, np.arange(len(kernel)) == 0)
    if isinstance(kernel, np.ndarray):
        targets, sources = np.nonzero(kernel)
    elif isinstance(kernel, ChainedKernel):
        targets, sources = _edges_between_levels(kernel, steps)
    else:
        targets, sources = _edges_that_set_the_period(kernel)
    period = int(np.gcd.reduce(steps[sources] + 1 - steps[targets])) or 1
    return Cycle(period, steps % period)


def _edges_between_levels(kernel: ChainedKernel, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that are as many `steps` from the first are alike here, so one of them stands for all as a source."""
    levels, sources = np.unique(steps, return_index=True)
    targets = [np.flatnonzero(parents_of(kernel.absolute().T, steps == level)) for level in levels]
    return np.concatenate(targets), np.repeat(sources, [len(each) for each in targets])


def _edges_that_set_the_period(kernel: SparseKernel) -> tuple[np.ndarray, np.ndarray]:
    """The targets and sources of the band's edges; and of each pool's, those from or to one of its nodes."""
    band_targets, band_sources = kernel.band.nonzero()
    targets = [band_targets]
    sources = [band_sources]
    by_pool = zip(kernel.arrivals.T.tolil().rows, kernel.departures.tolil().rows, strict=True)
    for arriving, departing in by_pool:
        if arriving and departing:
            targets += [arriving, np.full(len(departing), arriving[0])]
            sources += [np.full(len(arriving), departing[0]), departing]
    return np.concatenate(targets), np.concatenate(sources)
