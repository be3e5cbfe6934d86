"""A kernel between sizes, summed over the traits at both ends, without the joint matrix."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.demography.low_density import establishment_at_low_density, kernel_on
from ipmfast.analysis.demography.surface import SurfaceCells
from ipmfast.discrete.chains import Link, links_of
from ipmfast.discrete.entries import ENTRIES_AT_ONCE, block
from ipmfast.discrete.mesh import Axis, grid_of, unweighted
from ipmfast.discrete.terms import Term
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.points import SIZE, Coordinate
from ipmfast.support.slices import cut_up

SIZE_NOW = Coordinate("x", SIZE)
NEXT_SIZE = Coordinate("x_next", SIZE)


def kernel_by_size(matrices: Matrices, cells: SurfaceCells, worth: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """[next size, size]: worth(i) K(i, j) counts(j), summed over the traits. Both are given on `cells.mesh`."""
    if not matrices.discrete.has_chains:
        return kernel_on(matrices, cells.mesh) * np.outer(worth, counts)
    recruits = cells.summed(worth * matrices.b(cells.mesh)) * establishment_at_low_density(matrices)
    offspring = cells.summed(matrices.weights("y", cells.mesh) * counts)
    return flows_by_size(matrices, cells, worth, counts) + np.outer(recruits, offspring)


def flows_by_size(matrices: Matrices, cells: SurfaceCells, worth: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The same of the transitions alone, without a recruitment."""
    mesh = cells.mesh
    if not matrices.discrete.has_chains:
        return matrices.operator(matrices.equations.flows, mesh, mesh).dense() * np.outer(worth, counts)
    entries = np.zeros((cells.sizes.size, cells.sizes.size))
    for term in matrices.equations.flows:
        source = term.transition.source or 0
        target = term.transition.target
        own = _term_by_size(
            term,
            _Weighted(mesh.axes[source], counts[mesh.slices[source]]),
            _Weighted(mesh.axes[target], worth[mesh.slices[target]]),
            matrices.values,
        )
        if term.transition.keeps_size:  # an entry stands for k x k cells, of which only k lie on the diagonal
            own = own / cells.strides[target]
        entries[cells.sizes.slices[target], cells.sizes.slices[source]] += own
    return entries


class _Weighted(NamedTuple):
    axis: Axis
    weights: np.ndarray


class _Factor(NamedTuple):
    """An array with an axis for each of some coordinates."""

    values: np.ndarray
    axes: list[Coordinate]


def _term_by_size(term: Term, source: _Weighted, target: _Weighted, values: Values) -> np.ndarray:
    departures = source.weights * evaluate_along(term.at_source * term.scalar, values, "x", source.axis.nodes)
    departures = departures.reshape(source.axis.shape)
    arrivals = target.weights * evaluate_along(term.at_target, values, "x_next", target.axis.nodes)
    arrivals = (arrivals * target.axis.weights).reshape(target.axis.shape)

    # A trait that changes alike at every size is summed over once. The rest is taken a few sizes at a time.
    by_size = [link for link in links_of(term.core) if SIZE_NOW in link.old or NEXT_SIZE in link.new]
    alike = [_factor_of(link, source.axis, target.axis, values) for link in links_of(term.core) if link not in by_size]
    still_needed = {NEXT_SIZE, *_axes_of("x", source.axis)}.union(*(link.new for link in by_size))
    ahead = _summed([_Factor(arrivals, _axes_of("x_next", target.axis)), *alike], still_needed)

    sizes = source.axis.sizes
    lengths = {Coordinate("x", key): len(line) for key, line in source.axis.lines.items() if key != SIZE}
    lengths |= {Coordinate("x_next", key): len(line) for key, line in target.axis.lines.items()}
    per_size = [math.prod(lengths.get(each, 1) for each in link.old | link.new) for link in by_size]
    at_once = ENTRIES_AT_ONCE // max([ahead.values.size, *per_size]) + 1
    entries = np.empty((len(target.axis.sizes), len(sizes)))
    for cut in cut_up(len(sizes), at_once):
        part = grid_of({**source.axis.lines, SIZE: sizes.part(cut)})
        factors = [_Factor(departures[..., cut], _axes_of("x", part)), ahead]
        factors += [_factor_of(link, part, target.axis, values) for link in by_size]
        entries[:, cut] = _summed(factors, [SIZE_NOW, NEXT_SIZE]).values.T
    return entries


def _axes_of(side: str, axis: Axis) -> list[Coordinate]:
    return [Coordinate(side, key) for key in axis.lines]


def _factor_of(link: Link, source: Axis, target: Axis, values: Values) -> _Factor:
    """A link's values on its own coordinates."""
    sources = source.spanned_by([each.key for each in link.old])
    targets = target.spanned_by([each.key for each in link.new])
    entries = block(link.expr, sources, unweighted(targets.nodes), values)
    return _Factor(
        entries.reshape(*sources.shape, *targets.shape), _axes_of("x", sources) + _axes_of("x_next", targets)
    )


def _summed(factors: Sequence[_Factor], kept: Collection[Coordinate]) -> _Factor:
    """The product, summed over all but the `kept` coordinates. Those come in sorted order, the old ones first."""
    every_axis = sorted(set(itertools.chain.from_iterable(factor.axes for factor in factors)))
    letters = dict(zip(every_axis, "abcdef", strict=False))
    axes = [each for each in every_axis if each in kept]

    def spelled(coordinates: Sequence[Coordinate]) -> str:
        return "".join(letters[each] for each in coordinates)

    formula = f"{','.join(spelled(factor.axes) for factor in factors)}->{spelled(axes)}"
    # With NumPy's own limit on the arrays on the way, it would fall back on one loop over every coordinate.
    return _Factor(np.einsum(formula, *(factor.values for factor in factors), optimize=("optimal", 2**62)), axes)
