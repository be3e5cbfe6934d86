"""A `ChainedKernel` as sparse matrices: for its graph, and for exact factors where those stay small."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from ipmfast.analysis.algebra.chained import ChainedKernel
from ipmfast.analysis.algebra.kernel import SparseKernel
from ipmfast.analysis.algebra.stages import WELL_FILLED
from ipmfast.errors import InputError
from ipmfast.support.memory import require_memory

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_EDGES = 60_000_000  # of a graph, which then takes some ten seconds and 3 GB
BYTES_PER_EDGE = 50  # while it is built
MOST_ENTRIES = 25_000_000  # of a band, whose analysis then takes some minutes and 3 GB
MOST_FILLED = 100_000_000  # entries that its factors may come to have
MOST_POOLS = 200  # of one flow. Each adds a full row and column to the factors

_BANDS: WeakKeyDictionary[ChainedKernel, SparseKernel | None] = WeakKeyDictionary()


def staged_graph(kernel: ChainedKernel) -> csr_array:
    """[from, to] is set for each edge. The places between two stages of a flow follow the nodes, as if they were nodes.

    So one node leads to another here just if it does in the kernel, though in more steps.
    """
    from scipy.sparse import csr_array

    if kernel.products > MOST_EDGES:
        raise InputError(
            f"the life cycle falls into separate parts, which are told apart only in a kernel of up to {MOST_EDGES:,} "
            f"links, and this one has {kernel.products:,}; use a coarser mesh."
        )
    require_memory(BYTES_PER_EDGE * kernel.products, "the graph of the life cycle", "use a coarser mesh.")
    sources = [np.zeros(0, np.int32)]
    targets = [np.zeros(0, np.int32)]
    size = len(kernel)
    for flow in kernel.flows:
        stages = flow.sparse_stages(len(kernel))
        *firsts, size = itertools.accumulate((stage.shape[0] for stage in stages[:-1]), initial=size)
        for stage, first_before, first_after in zip(stages, [0, *firsts], [*firsts, 0], strict=True):
            after, before = stage.nonzero()
            sources.append(before + first_before)
            targets.append(after + first_after)
    edges = (np.concatenate(sources), np.concatenate(targets))
    return csr_array((np.ones(len(edges[0]), dtype=bool), edges), shape=(size, size))


def as_band(kernel: ChainedKernel) -> SparseKernel | None:
    """None if the joint matrix is not sparse, as with size by quality; or if its factors might not be."""
    if kernel not in _BANDS:
        _BANDS[kernel] = _band_if_sparse(kernel)
    return _BANDS[kernel]


def _band_if_sparse(kernel: ChainedKernel) -> SparseKernel | None:
    from scipy.sparse import csc_array, csr_array

    if kernel.products > MOST_ENTRIES:
        return None
    size = len(kernel)
    room = min(MOST_ENTRIES, WELL_FILLED * size**2)
    no_band = csr_array((size, size))
    no_pools = (csc_array((size, 0)), csr_array((0, size)))
    joined = SparseKernel(no_band, *no_pools)
    for flow in kernel.flows:
        stages = flow.sparse_stages(size)
        waist = min(range(1, len(stages)), key=lambda place: stages[place].shape[1])
        halves = [stages[waist:], stages[:waist]] if stages[waist].shape[1] <= MOST_POOLS else [stages]
        room -= sum(map(_paths_through, halves))
        if room < 0:
            return None
        products = [reduce(lambda before, stage: stage @ before, half).tocsr() for half in halves]
        parts = (no_band, *products) if len(halves) == 2 else (*products, *no_pools)
        joined = joined.plus(SparseKernel(*parts))
    return joined if _envelope(joined) <= min(MOST_FILLED, size**2 / 2) else None


def _paths_through(stages: Sequence[csr_array]) -> float:
    """Their product has no more entries than this."""
    paths = np.ones(stages[0].shape[1])
    for stage in stages:
        paths = stage.astype(bool) @ paths
    return float(paths.sum())


def _envelope(kernel: SparseKernel) -> int:
    """The places from each row's and each column's first entry up to the diagonal. Elimination fills no others."""
    rows, columns = kernel.in_order.nonzero()
    diagonal = np.arange(len(kernel.order))
    filled = 0
    for lines, places in ((rows, columns), (columns, rows)):
        firsts = diagonal.astype(places.dtype)
        np.minimum.at(firsts, lines, places)
        filled += int((diagonal - firsts).sum())
    return filled
