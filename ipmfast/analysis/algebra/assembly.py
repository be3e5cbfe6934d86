"""From terms to the matrix of their kernel, in memory that follows the entries that exist."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmfast.analysis.algebra.chained import ChainedFlow, ChainedKernel, End
from ipmfast.analysis.algebra.kernel import Kernel, SparseKernel
from ipmfast.analysis.algebra.stages import WELL_FILLED, Core, sampled_entries, stored, stored_size
from ipmfast.analysis.algebra.unchained import MOST_ENTRIES
from ipmfast.discrete.chain_products import ChainProduct, ComputedSpread
from ipmfast.discrete.chains import Chain, chain_of
from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.operators import Operator
from ipmfast.discrete.terms import Term, of_kind
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import ONE, add_up
from ipmfast.support.memory import require_memory

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ALWAYS_DENSE = 400  # nodes up to which an array is quicker than a sparse matrix, whatever it holds
LARGEST_DENSE = 10_000  # rows of an array, which then takes 800 MB
MOST_CHAINED = 60_000_000  # entries in the matrices of all the chains, whose analysis then takes some minutes
WIDEST_BAND = 2000  # entries in the mean row of a band on more than LARGEST_DENSE nodes; a wider one takes hours
LONGEST_BAND = 200_000  # nodes of one state; on more, finding where the band lies takes too long
BYTES_PER_ENTRY = 120  # of a band, with the copies and factors that its analysis makes


class RankOne(NamedTuple):
    """A flow that is outer(arrivals, departures), between the cells of two states."""

    rows: slice
    arrivals: np.ndarray
    columns: slice
    departures: np.ndarray


class Flows:
    """Some terms between two meshes. Those of rank one are kept as two vectors, so that they spoil no band."""

    def __init__(self, terms: Sequence[Term], source: Mesh, target: Mesh, values: Values, signed: bool) -> None:
        self._source = source
        self._target = target
        self._values = values
        self._signed = signed
        self._rank_ones: list[RankOne] = []
        self._others: list[Term] = []
        for term in terms:
            flow = self._as_rank_one(term)
            if flow is None:
                self._others.append(term)
            elif flow.arrivals.any() and flow.departures.any():
                self._rank_ones.append(flow)

    def _as_rank_one(self, term: Term) -> RankOne | None:
        """None also for a term that may not be valid, since an `Operator` can say what is wrong with it."""
        if term.core is not ONE:
            return None
        source = term.transition.source or 0
        target = term.transition.target
        sources = self._source.axes[source]
        targets = self._target.axes[target]
        departures = evaluate_along(term.at_source * term.scalar, self._values, "x", sources.nodes)
        arrivals = evaluate_along(term.at_target, self._values, "x_next", targets.nodes) * targets.weights
        if not (np.isfinite(departures).all() and np.isfinite(arrivals).all()):
            return None
        if arrivals.max() <= 0:
            arrivals = -arrivals
            departures = -departures
        if not self._signed and min(arrivals.min(), departures.min()) < 0:
            return None
        return RankOne(self._target.slices[target], arrivals, self._source.slices[source], departures)

    def _operator(self) -> Operator:
        return Operator(self._others, self._source, self._target, self._values, self._signed)

    def times(self, counts: np.ndarray) -> np.ndarray:
        """The product with a vector."""
        product = self._operator().times(counts)
        for flow in self._rank_ones:
            product[flow.rows] += flow.arrivals * (flow.departures @ counts[flow.columns])
        return product

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """The product with weights on the left."""
        product = self._operator().weigh(weights)
        for flow in self._rank_ones:
            product[flow.columns] += (weights[flow.rows] @ flow.arrivals) * flow.departures
        return product

    def _blocks(self) -> dict[tuple[int, int], list[Term]]:
        """The terms that are not of rank one, by the states that they lead from and to."""
        by_states: dict[tuple[int, int], list[Term]] = {}
        for term in self._others:
            by_states.setdefault((term.transition.source or 0, term.transition.target), []).append(term)
        return by_states

    def band_entries(self) -> int:
        """About how many the band has, from a sample of each block's columns."""
        entries = 0.0
        for (source, target), terms in self._blocks().items():
            expr = add_up(term.expr for term in terms)
            entries += sampled_entries(expr, self._source.axes[source], self._target.axes[target], self._values)
        return round(entries)

    def sparse(self) -> SparseKernel:
        """The matrix, without the entries of its band that are NEGLIGIBLE."""
        arrivals = _as_rows([(flow.rows, flow.arrivals) for flow in self._rank_ones], self._target.size)
        departures = _as_rows([(flow.columns, flow.departures) for flow in self._rank_ones], self._source.size)
        return SparseKernel(self._band(), arrivals.T, departures)

    def _band(self) -> csr_array:
        from scipy.sparse import csr_array

        entries = [np.zeros(0)]
        rows = [np.zeros(0, np.int32)]
        columns = [np.zeros(0, np.int32)]
        for (source, target), terms in self._blocks().items():
            axes = (self._source.axes[source], self._target.axes[target])
            own = Operator.between(terms, *axes, self._values, self._signed).sparse().tocoo()
            entries.append(own.data)
            rows.append(own.row + self._target.slices[target].start)
            columns.append(own.col + self._source.slices[source].start)
        places = (np.concatenate(rows), np.concatenate(columns))
        return csr_array((np.concatenate(entries), places), shape=(self._target.size, self._source.size))


def _as_rows(vectors: Sequence[tuple[slice, np.ndarray]], width: int) -> csr_array:
    """A sparse matrix with one vector in each row, in the columns given beside it."""
    from scipy.sparse import csr_array

    if not vectors:
        return csr_array((0, width))
    entries = np.concatenate([vector for _, vector in vectors])
    columns = np.concatenate([np.arange(place.start, place.stop, dtype=np.int32) for place, _ in vectors])
    row_starts = np.cumsum([0, *(len(vector) for _, vector in vectors)], dtype=np.int32)
    matrix = csr_array((entries, columns, row_starts), shape=(len(vectors), width))
    matrix.eliminate_zeros()
    return matrix


def _needs_chains(terms: Sequence[Term], mesh: Mesh) -> bool:
    """A size that is kept needs them too. It cannot be reduced, and the factors of its wide blocks would fill in."""
    return mesh.has_traits or any(term.transition.keeps_size for term in terms)


def chains_of(terms: Sequence[Term], mesh: Mesh) -> list[Chain]:
    """The chain of each flow. Nothing is evaluated."""
    axes = mesh.axes
    return [chain_of(term.core, axes[term.transition.source or 0], axes[term.transition.target]) for term in terms]


def _chained_entries(terms: Sequence[Term], mesh: Mesh, values: Values) -> int:
    """About how many the chains' matrices have. Savings are looked for only if they could matter."""
    spreads = [spread for chain in chains_of(terms, mesh) for spread in chain.spreads]
    entries = sum(spread.shape.entries for spread in spreads)
    if entries <= MOST_CHAINED or max(map(len, mesh.lines.values())) > LONGEST_BAND:
        return entries
    return sum(stored_size(spread, values) for spread in spreads)


def _chained_kernel(terms: Sequence[Term], mesh: Mesh, values: Values, signed: bool) -> ChainedKernel:
    flows = []
    for term in terms:
        source = term.transition.source or 0
        target = term.transition.target
        product = ChainProduct(term, mesh.axes[source], mesh.axes[target], values, signed)
        if product.departures.any() and product.arrivals.any():
            stages = [stored(stage) if isinstance(stage, ComputedSpread) else stage for stage in product.stages]
            core = Core(stages, term.core, mesh.axes[source].nodes, mesh.axes[target].nodes, values)
            departing = End.on(mesh.slices[source], product.departures)
            flows.append(ChainedFlow(departing, core, End.on(mesh.slices[target], product.arrivals)))
    return ChainedKernel(flows, mesh.size)


def fits(terms: Sequence[Term], mesh: Mesh, values: Values) -> bool:
    """Whether the matrix of these terms is within the limits of the analysis."""
    if _needs_chains(terms, mesh):
        return len(terms) * mesh.size**2 <= MOST_CHAINED or _chained_entries(terms, mesh, values) <= MOST_CHAINED
    if mesh.size <= LARGEST_DENSE:
        return True
    if max(mesh.counts) > LONGEST_BAND:
        return False
    entries = Flows(terms, mesh, mesh, values, signed=True).band_entries()
    return entries <= min(MOST_ENTRIES, WIDEST_BAND * mesh.size)


def too_large(terms: Sequence[Term], mesh: Mesh) -> str:
    """The message for a matrix that does not fit."""
    if _needs_chains(terms, mesh):
        largest = " x ".join(f"{count:,}" for count in max(mesh.axes, key=len).shape)
        return (
            "the kernel keeps or copies a value, has a kink, or is too narrow to reduce, so its analysis is limited to "
            f"{MOST_CHAINED:,} entries in the matrices along its sizes and traits. On {largest} cells it has more; "
            "use a coarser mesh."
        )
    return (
        f"the kernel has a kink or is too narrow to reduce, so its analysis is limited to {LARGEST_DENSE:,} cells, or "
        f"to a band of {MOST_ENTRIES:,} entries, at most {WIDEST_BAND:,} cells wide and {LONGEST_BAND:,} long. On "
        f"{mesh.size:,} cells it is past those limits; use a coarser mesh."
    )


def kernel_of(
    terms: Sequence[Term], mesh: Mesh, values: Values, signed: bool = False, kind: str | None = None
) -> Kernel:
    """The matrix of some flows that `fits`. Unless `signed`, a negative entry is refused.

    With a `kind`, it has only those of that kind, in a form that can be added to the matrix of the others.
    """
    needs_chains = _needs_chains(terms, mesh)
    if kind:
        terms = of_kind(terms, kind)
    if mesh.size > ALWAYS_DENSE and needs_chains:
        return _chained_kernel(terms, mesh, values, signed)
    if mesh.size > ALWAYS_DENSE:
        flows = Flows(terms, mesh, mesh, values, signed)
        entries = flows.band_entries()
        if mesh.size > LARGEST_DENSE or entries <= WELL_FILLED * mesh.size**2:
            require_memory(BYTES_PER_ENTRY * entries, "the analysis of the kernel's band", "use a coarser mesh.")
            return flows.sparse()
    return Operator(terms, mesh, mesh, values, signed).dense()
