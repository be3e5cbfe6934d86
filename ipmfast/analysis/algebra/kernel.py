"""The matrix of a kernel. It is a NumPy array if it is small or well filled, and otherwise a `SparseKernel`;
or a `ChainedKernel`, if some state has traits or a size is kept.

All have `@`, `.T`, `+`, `*`, `len`, `sum`, `any`, `min` and `diagonal`. The functions here do the rest for
all. In each, entry [i, j] leads from node j to node i.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ipmfast.analysis.algebra.chained import ChainedKernel
from ipmfast.discrete.entries import ENTRIES_AT_ONCE
from ipmfast.support.lazy import cached_property
from ipmfast.support.memory import require_memory
from ipmfast.support.slices import cut_up

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array, sparray

CROWDED = 4  # a node is crowded if it has this many times the usual number of entries


@dataclass(frozen=True, eq=False)
class SparseKernel:
    """band + arrivals @ departures, where the product is never formed.

    A flow of rank one, such as births whose size does not depend on the parent's, passes through a *pool*: all who
    depart are pooled, and then shared out.

    Attributes
    ----------
    band
        [node, node]: the flows that depend on both sizes. It is a band, or has few blocks.
    arrivals
        [node, pool]: how each pool is shared out.
    departures
        [pool, node]: what each node adds to each pool.
    """

    band: sparray
    arrivals: sparray
    departures: sparray

    __array_ufunc__ = None  # so that NumPy leaves `array @ kernel` and `array + kernel` to this class

    def __len__(self) -> int:
        return self.band.shape[0]

    @property
    def parts(self) -> tuple[sparray, sparray, sparray]:
        return self.band, self.arrivals, self.departures

    @cached_property
    def T(self) -> SparseKernel:
        return SparseKernel(self.band.T, self.departures.T, self.arrivals.T)

    def __matmul__(self, counts: np.ndarray) -> np.ndarray:
        return self.band @ counts + self.arrivals @ (self.departures @ counts)

    def __rmatmul__(self, weights: np.ndarray) -> np.ndarray:
        return (self.T @ weights.T).T

    def __add__(self, other: Kernel) -> Kernel:
        if isinstance(other, np.ndarray):
            return other + as_array(self)
        return self.plus(other) if isinstance(other, SparseKernel) else NotImplemented

    __radd__ = __add__

    def plus(self, other: SparseKernel) -> SparseKernel:
        from scipy import sparse

        if self.band.nnz and other.band.nnz:
            band = self.band + other.band
        else:  # share the one band, which may be large
            band = self.band if self.band.nnz else other.band
        arrivals = sparse.hstack([self.arrivals, other.arrivals], format="csc")
        departures = sparse.vstack([self.departures, other.departures], format="csr")
        return SparseKernel(band, arrivals, departures)

    def __mul__(self, factors: float | np.ndarray) -> SparseKernel:
        """Times a number, or with each column times its own."""
        from scipy.sparse import diags_array

        scale = diags_array(np.broadcast_to(factors, len(self)).astype(float))
        return SparseKernel(self.band @ scale, self.arrivals, self.departures @ scale)

    def sum(self, axis: int) -> np.ndarray:
        ones = np.ones(len(self))
        return ones @ self if axis == 0 else self @ ones

    def any(self, axis: int) -> np.ndarray:
        return absolute(self).sum(axis) > 0

    def diagonal(self) -> np.ndarray:
        return self.band.diagonal() + self.arrivals.multiply(self.departures.T).sum(axis=1)

    def min(self) -> float:
        """The least entry, or 0 if none is negative."""
        if not is_signed(self):
            return 0.0
        band = self.band.tocsr()
        arrivals = self.arrivals.tocsr()
        strips = cut_up(len(self), ENTRIES_AT_ONCE // len(self) + 1)
        return min(0.0, *(float((band[rows] + arrivals[rows] @ self.departures).min()) for rows in strips))

    def bordered(self) -> csr_array:
        """[[band, arrivals], [departures, 0]], in which the pools follow the nodes as if they were nodes too."""
        from scipy import sparse

        pools = self.departures.shape[0]
        top = sparse.hstack([self.band.tocsr(), self.arrivals.tocsr()])
        bottom = sparse.hstack([self.departures.tocsr(), sparse.csr_array((pools, pools))])
        return sparse.vstack([top, bottom], format="csr")

    @cached_property
    def order(self) -> np.ndarray:
        """The nodes and pools, in an order in which elimination fills few zeros.

        Neighbours come together, as one band. Nodes that are linked to very many, as newborns are, come last.
        """
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        links = self.band.astype(bool)
        links = (links + links.T).tocsr()
        link_counts = np.diff(links.indptr)
        usual = np.median(link_counts[link_counts > 0]) if links.nnz else 0
        is_crowded = link_counts > CROWDED * usual
        ordinary = np.flatnonzero(~is_crowded)
        banded = ordinary[reverse_cuthill_mckee(links[ordinary][:, ordinary], symmetric_mode=True)]
        pools = len(self) + np.arange(self.departures.shape[0])
        return np.concatenate([banded, np.flatnonzero(is_crowded), pools])

    @cached_property
    def in_order(self) -> csc_array:
        """The bordered matrix, with its rows and columns in that order."""
        return self.bordered()[self.order].tocsc()[:, self.order]


Kernel = np.ndarray | SparseKernel | ChainedKernel


def _is_negative(part: sparray) -> bool:
    return bool(part.data.min(initial=0) < 0)


def is_signed(kernel: Kernel) -> bool:
    """Whether any of the stored numbers is negative."""
    if isinstance(kernel, np.ndarray):
        return bool(kernel.min(initial=0) < 0)
    if isinstance(kernel, ChainedKernel):
        return kernel.is_signed
    return any(map(_is_negative, kernel.parts))


def absolute(kernel: Kernel) -> Kernel:
    """With each stored number made positive, so that no entry is less than the true one's absolute value."""
    if not is_signed(kernel):
        return kernel
    if isinstance(kernel, np.ndarray):
        return np.abs(kernel)
    if isinstance(kernel, ChainedKernel):
        return kernel.absolute()
    return SparseKernel(*(abs(part) if _is_negative(part) else part for part in kernel.parts))


def stored_entries(kernel: Kernel) -> int:
    if isinstance(kernel, ChainedKernel):
        return kernel.stored_entries
    return kernel.size if isinstance(kernel, np.ndarray) else sum(part.nnz for part in kernel.parts)


def as_array(kernel: Kernel) -> np.ndarray:
    if isinstance(kernel, np.ndarray):
        return kernel
    if isinstance(kernel, ChainedKernel):
        return kernel.as_array()
    require_memory(16 * len(kernel) ** 2, f"a matrix of {len(kernel):,} by {len(kernel):,}", "use a coarser mesh.")
    array = kernel.arrivals @ kernel.departures.toarray()
    array += kernel.band.toarray()
    return array


def plus_outer(kernel: Kernel, arrivals: np.ndarray, departures: np.ndarray) -> Kernel:
    """With a flow of rank one added."""
    if isinstance(kernel, np.ndarray):
        return kernel + np.outer(arrivals, departures)
    if isinstance(kernel, ChainedKernel):
        return kernel + ChainedKernel.outer(arrivals, departures)
    from scipy.sparse import csc_array, csr_array

    no_band = csr_array(kernel.band.shape)
    pool = (csc_array(arrivals[:, None], dtype=float), csr_array(departures[None, :], dtype=float))
    return kernel.plus(SparseKernel(no_band, *pool))


def among(kernel: Kernel, nodes: np.ndarray) -> Kernel:
    """The flows among some nodes, whose numbers are given in rising order."""
    if len(nodes) == len(kernel):
        return kernel
    if isinstance(kernel, np.ndarray):
        return kernel[np.ix_(nodes, nodes)]
    if isinstance(kernel, ChainedKernel):
        return kernel.among(nodes)
    return SparseKernel(kernel.band[nodes][:, nodes], kernel.arrivals[nodes], kernel.departures[:, nodes])


def rescaled(kernel: Kernel, units: np.ndarray) -> Kernel:
    """With each node counted in a unit of its own, which leaves the eigenvalues as they are."""
    if isinstance(kernel, np.ndarray):
        return kernel * units / units[:, None]
    if isinstance(kernel, ChainedKernel):
        return ((kernel * units).T * (1 / units)).T
    from scipy.sparse import diags_array

    scaled = kernel * units
    per_unit = diags_array(1 / units)
    return SparseKernel(per_unit @ scaled.band, per_unit @ scaled.arrivals, scaled.departures)
