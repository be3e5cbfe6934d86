"""The kernel of a model with traits, as a sum of chains. Its joint matrix is far too large to be formed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmfast.analysis.algebra.stages import Core
from ipmfast.discrete.entries import ENTRIES_AT_ONCE
from ipmfast.support.lazy import cached_property
from ipmfast.support.memory import require_memory
from ipmfast.support.slices import cut_up

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_SEARCHED = 20_000  # nodes among which the least entry is found in a few seconds


class End(NamedTuple):
    """The nodes at one end of a flow, with a factor for each."""

    nodes: slice
    factors: np.ndarray
    points: int  # that the flow's core has at this end
    places: np.ndarray | None = None  # of the nodes among those points, unless they are all of them

    @classmethod
    def on(cls, nodes: slice, factors: np.ndarray) -> End:
        return cls(nodes, factors, len(factors))

    @property
    def numbers(self) -> np.ndarray:
        """The places of the nodes among the core's points."""
        return np.arange(self.points) if self.places is None else self.places

    def taken_from(self, vector: np.ndarray) -> np.ndarray:
        """From a vector on all the kernel's nodes, that on the core's points."""
        if self.places is None:
            return vector[self.nodes] * self.factors
        on_points = np.zeros(self.points)
        on_points[self.places] = vector[self.nodes] * self.factors
        return on_points

    def add_to(self, vector: np.ndarray, on_points: np.ndarray) -> None:
        vector[self.nodes] += self.factors * (on_points if self.places is None else on_points[self.places])

    def scaled(self, factors: np.ndarray) -> End:
        """`factors` has one for each of the kernel's nodes."""
        return self._replace(factors=self.factors * factors[self.nodes])

    def among(self, nodes: np.ndarray) -> End:
        """In a kernel of only these nodes, which are given in rising order."""
        start, stop = np.searchsorted(nodes, [self.nodes.start, self.nodes.stop]).tolist()
        kept = nodes[start:stop] - self.nodes.start
        return End(slice(start, stop), self.factors[kept], self.points, self.numbers[kept])

    def as_sparse(self, size: int) -> csr_array:
        """[node, point], in a kernel of this size."""
        from scipy.sparse import csr_array

        is_set = self.factors != 0
        places = (np.arange(size)[self.nodes][is_set], self.numbers[is_set])
        return csr_array((self.factors[is_set], places), shape=(size, self.points))


class ChainedFlow(NamedTuple):
    """Its entry [i, j] is arriving(i) x core[i, j] x departing(j)."""

    departing: End
    core: Core
    arriving: End
    is_reversed: bool = False  # whether it runs from the core's targets to its sources

    def reversed(self) -> ChainedFlow:
        return ChainedFlow(self.arriving, self.core, self.departing, not self.is_reversed)

    def with_ends(self, changed: Callable[[End], End]) -> ChainedFlow:
        return self._replace(departing=changed(self.departing), arriving=changed(self.arriving))

    def add_product(self, counts: np.ndarray, out: np.ndarray) -> None:
        through = self.core.weigh if self.is_reversed else self.core.times
        self.arriving.add_to(out, through(self.departing.taken_from(counts)))

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Between nodes at its ends, which are numbered as in the kernel. The two arrays are broadcast together."""
        rows = rows - self.arriving.nodes.start
        columns = columns - self.departing.nodes.start
        ends = (self.departing.numbers[columns], self.arriving.numbers[rows])
        of_core = self.core.entries(*(ends[::-1] if self.is_reversed else ends))
        return self.arriving.factors[rows] * of_core * self.departing.factors[columns]

    def sparse_stages(self, size: int) -> list[csr_array]:
        """Matrices that lead from the nodes of a kernel of this size, one after another, back to its nodes."""
        stages = self.core.sparse_stages()
        if self.is_reversed:
            stages = [stage.T for stage in reversed(stages)]
        return [self.departing.as_sparse(size).T, *stages, self.arriving.as_sparse(size)]


def _shared(one: slice, other: slice) -> np.ndarray:
    return np.arange(max(one.start, other.start), min(one.stop, other.stop))


@dataclass(frozen=True, eq=False)
class ChainedKernel:
    """The sum of some flows among `size` nodes. Copies that are scaled, turned or cut share the flows' cores."""

    flows: Sequence[ChainedFlow]
    size: int

    __array_ufunc__ = None  # so that NumPy leaves `array @ kernel` and `array + kernel` to this class

    @classmethod
    def outer(cls, arrivals: np.ndarray, departures: np.ndarray) -> ChainedKernel:
        """A flow of rank one."""
        size = len(arrivals)
        departing, arriving = (End.on(slice(0, size), each.astype(float)) for each in (departures, arrivals))
        return cls([ChainedFlow(departing, Core.of_ones(size), arriving)], size)

    def __len__(self) -> int:
        return self.size

    @cached_property
    def T(self) -> ChainedKernel:
        return ChainedKernel([flow.reversed() for flow in self.flows], self.size)

    def __matmul__(self, counts: np.ndarray) -> np.ndarray:
        if counts.ndim == 2:
            return np.column_stack([self @ column for column in counts.T])
        if counts.dtype.kind == "c":
            return self @ counts.real + 1j * (self @ counts.imag)
        product = np.zeros(self.size)
        for flow in self.flows:
            flow.add_product(counts, product)
        return product

    def __rmatmul__(self, weights: np.ndarray) -> np.ndarray:
        return (self.T @ weights.T).T

    def __add__(self, other: object) -> ChainedKernel | np.ndarray:
        if isinstance(other, ChainedKernel):
            return ChainedKernel([*self.flows, *other.flows], self.size)
        return other + self.as_array() if isinstance(other, np.ndarray) else NotImplemented

    __radd__ = __add__

    def __mul__(self, factors: float | np.ndarray) -> ChainedKernel:
        """Times a number, or with each column times its own."""
        each = np.broadcast_to(factors, self.size)
        return ChainedKernel([flow._replace(departing=flow.departing.scaled(each)) for flow in self.flows], self.size)

    def sum(self, axis: int) -> np.ndarray:
        ones = np.ones(self.size)
        return ones @ self if axis == 0 else self @ ones

    def any(self, axis: int) -> np.ndarray:
        return self.absolute().sum(axis) > 0

    def diagonal(self) -> np.ndarray:
        diagonal = np.zeros(self.size)
        for flow in self.flows:
            nodes = _shared(flow.departing.nodes, flow.arriving.nodes)
            if len(nodes):
                diagonal[nodes] += flow.entries(nodes, nodes)
        return diagonal

    def min(self) -> float:
        """The least entry, or 0 if none is negative. On more than MOST_SEARCHED nodes, only a bound from below."""
        if not self.is_signed:
            return 0.0
        if self.size > MOST_SEARCHED:
            return -float(self.absolute().sum(axis=0).max())
        return min(0.0, *(float(self._strip(rows).min()) for rows in self._strips()))

    def _strips(self) -> list[slice]:
        return cut_up(self.size, ENTRIES_AT_ONCE // (self.size + 1) + 1)

    def _strip(self, wanted: slice) -> np.ndarray:
        """Some rows of the joint matrix."""
        strip = np.zeros((wanted.stop - wanted.start, self.size))
        for flow in self.flows:
            rows = _shared(flow.arriving.nodes, wanted)
            columns = flow.departing.nodes
            if len(rows):
                strip[rows - wanted.start, columns] += flow.entries(rows[:, None], np.arange(self.size)[columns])
        return strip

    def as_array(self) -> np.ndarray:
        """The joint matrix."""
        require_memory(8 * self.size**2, f"a matrix of {self.size:,} by {self.size:,}", "use a coarser mesh.")
        array = np.empty((self.size, self.size))
        for rows in self._strips():
            array[rows] = self._strip(rows)
        return array

    @cached_property
    def is_signed(self) -> bool:
        """Whether any of the stored numbers is negative."""
        ends = [end for flow in self.flows for end in (flow.departing, flow.arriving)]
        return any(end.factors.min(initial=0) < 0 for end in ends) or any(flow.core.is_signed for flow in self.flows)

    @property
    def stored_entries(self) -> int:
        return sum(flow.core.stored_entries for flow in self.flows)

    @property
    def products(self) -> int:
        """About how many multiplications a product takes."""
        return sum(flow.core.products for flow in self.flows)

    def absolute(self) -> ChainedKernel:
        """With each stored number made positive."""
        if not self.is_signed:
            return self
        flows = [flow.with_ends(lambda end: end._replace(factors=np.abs(end.factors))) for flow in self.flows]
        return ChainedKernel([flow._replace(core=flow.core.absolute()) for flow in flows], self.size)

    def among(self, nodes: np.ndarray) -> ChainedKernel:
        """The flows among some nodes, whose numbers are given in rising order."""
        flows = [flow.with_ends(lambda end: end.among(nodes)) for flow in self.flows]
        remaining = [flow for flow in flows if flow.departing.factors.any() and flow.arriving.factors.any()]
        return ChainedKernel(remaining, len(nodes))
