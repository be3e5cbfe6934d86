"""The kernels of many years as chains of small products, for a model with traits. See discrete/chains.py.

A term is taken as a row of *stages*: the factor of its sources, each spread of its chain, and the factor of its
targets. Each stage is a term of its own between two small axes, so `influence.py` can weigh it like any other. Counts
have the step as their first axis, so that many steps can pass through a stage at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmfast.analysis.sweeps.flows import Rows
from ipmfast.analysis.years.influence import Factors
from ipmfast.analysis.years.sequence import Years, steps_of_each
from ipmfast.discrete.chains import Move, chain_of
from ipmfast.discrete.mesh import Axis, Mesh, grid_of
from ipmfast.discrete.terms import Term
from ipmfast.language.functions import Values
from ipmfast.support.lazy import cached_property

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Which = slice | np.ndarray  # the year of each step: consecutive years, a single one for all, or each by its number
OWN_YEARS = slice(None)
ONE_POINT = grid_of({})


def of_steps(by_year: np.ndarray, which: Which) -> np.ndarray:
    """An array with a single year serves for all."""
    return by_year if len(by_year) == 1 else by_year[which]


def spread_out(counts: np.ndarray, entries: np.ndarray, which: Which) -> np.ndarray:
    """counts[step, matrix, row, source] @ entries[year, matrix, source, target], each step in its year."""
    steps, matrices, rows, sources = counts.shape
    if isinstance(which, np.ndarray) and len(entries) > 1:
        out = np.empty((steps, matrices, rows, entries.shape[-1]))
        for year, own in steps_of_each(which).items():
            out[own] = spread_out(counts[own], entries, slice(year, year + 1))
        return out
    entries = of_steps(entries, which)
    if len(entries) == steps:
        return counts @ entries
    all_rows = counts.swapaxes(0, 1).reshape(matrices, steps * rows, sources)  # one tall product is the quickest
    return (all_rows @ entries[0]).reshape(matrices, steps, rows, -1).swapaxes(0, 1)


class Stage(NamedTuple):
    """Some factors of a term, and the points at which they are wanted."""

    term: Term
    source: Axis
    target: Axis

    @property
    def entries(self) -> int:
        return len(self.source) * len(self.target)


class _Shuffle:
    """A `Move` as a sparse matrix for each of its parts, which takes many steps' counts at once."""

    def __init__(self, move: Move, values: Values) -> None:
        from scipy.sparse import csr_array

        self.forward: list[csr_array] = []
        for part in move.parts:
            before, after = part.places(values)
            shape = (part.size_after, part.size_before)
            self.forward.append(csr_array((np.ones(len(before)), (after, before)), shape=shape))
        self.backward = [matrix.T.tocsr() for matrix in reversed(self.forward)]


def _shuffled(matrices: Sequence[csr_array], counts: np.ndarray) -> np.ndarray:
    columns = counts.reshape(len(counts), -1).T
    for matrix in matrices:
        columns = matrix @ columns
    return columns.T


class TermChain:
    """What one term has in common in all years. Nothing is evaluated until it is needed.

    Attributes
    ----------
    sources, targets
        Where its two states lie among the nodes.
    stages
        Of the sources, of each spread, and of the targets.
    varying
        Those of them that change with the year.
    """

    def __init__(self, years: Years, mesh: Mesh, term: Term) -> None:
        self.term = term
        self._years = years
        transition = term.transition
        source = mesh.axes[transition.source or 0]
        target = mesh.axes[transition.target]
        self.sources = mesh.slices[transition.source or 0]
        self.targets = mesh.slices[transition.target]
        self.chain = chain_of(term.core, source, target, years.columns)
        self.stages = [
            Stage(Term(transition, term.scalar, term.at_source), source, ONE_POINT),
            *(Stage(Term(transition, core=each.expr), each.source, each.target) for each in self.chain.spreads),
            Stage(Term(transition, at_target=term.at_target), ONE_POINT, target),
        ]
        self.varying = [stage for stage in self.stages if not stage.term.names.isdisjoint(years.columns)]
        self._fixed: dict[Stage, Factors] = {}
        self._latest: tuple[Rows, list[Factors]] | None = None

    @cached_property
    def shuffles(self) -> list[_Shuffle]:
        return [_Shuffle(move, self._years.fixed) for move in self.chain.moves]

    def in_years(self, rows: Rows) -> TermInYears:
        """The stages that do not vary are evaluated only the first time, and so are the rows of year types."""
        if self._latest is None or self._latest[0] is not rows:
            self._latest = (rows, [self._factors_of(stage, rows) for stage in self.stages])
        return TermInYears(self, self._latest[1])

    def _factors_of(self, stage: Stage, rows: Rows) -> Factors:
        factors = self._fixed.get(stage) or Factors(self._years, rows, *stage)
        if stage not in self.varying:
            self._fixed[stage] = factors
        return factors


class TermInYears:
    """One term in the years of some rows.

    Attributes
    ----------
    factors
        Of each stage.
    """

    def __init__(self, of: TermChain, factors: Sequence[Factors]) -> None:
        self.of = of
        self.factors = factors
        first, *spreads, last = factors
        self._departures = first.by_source
        self._arrivals = last.by_target
        self._shapes = [spread.shape for spread in of.chain.spreads]
        self._entries = [
            each.core.reshape(-1, shape.matrices, shape.sources, shape.targets)
            for each, shape in zip(spreads, self._shapes, strict=True)
        ]

    def forward(self, counts: np.ndarray, which: Which) -> list[np.ndarray]:
        """From counts[step, source]: those that enter each stage, and last of all those that arrive."""
        *shuffles, last_shuffle = self.of.shuffles
        entering = [counts]
        counts = counts * of_steps(self._departures, which)
        for shuffle, shape, entries in zip(shuffles, self._shapes, self._entries, strict=True):
            entering.append(_shuffled(shuffle.forward, counts).reshape(-1, shape.matrices, shape.rows, shape.sources))
            counts = spread_out(entering[-1], entries, which)
        counts = _shuffled(last_shuffle.forward, counts)
        return [*entering, counts, counts * of_steps(self._arrivals, which)]

    def backward(self, values: np.ndarray, which: Which) -> list[np.ndarray]:
        """From values[step, target]: first of all those of the sources, and then those of what leaves each stage."""
        first_shuffle, *shuffles = self.of.shuffles
        leaving = [values]
        values = values * of_steps(self._arrivals, which)
        for shuffle, shape, entries in zip(shuffles[::-1], self._shapes[::-1], self._entries[::-1], strict=True):
            leaving.append(_shuffled(shuffle.backward, values).reshape(-1, shape.matrices, shape.rows, shape.targets))
            values = spread_out(leaving[-1], entries.swapaxes(2, 3), which)
        values = _shuffled(first_shuffle.backward, values)
        return [values * of_steps(self._departures, which), values, *reversed(leaving)]


class YearKernel(NamedTuple):
    """One year's kernel, which can only be multiplied by counts, or transposed."""

    terms: Sequence[TermInYears]
    year: int
    is_transposed: bool = False

    @property
    def T(self) -> YearKernel:
        return self._replace(is_transposed=not self.is_transposed)

    def __matmul__(self, counts: np.ndarray) -> np.ndarray:
        """With counts[node], or counts[node, column]."""
        columns = np.atleast_2d(counts.T)
        which = slice(self.year, self.year + 1)
        out = np.zeros(columns.shape)
        for term in self.terms:
            if self.is_transposed:
                out[:, term.of.sources] += term.backward(columns[:, term.of.targets], which)[0]
            else:
                out[:, term.of.targets] += term.forward(columns[:, term.of.sources], which)[-1]
        return out.T.reshape(counts.shape)


class ChainedYears:
    """All the terms of the kernel at low density, on one set of nodes.

    Attributes
    ----------
    products
        The multiplications in a step, at a guess.
    numbers_per_year
        Those that each year needs to itself.
    """

    def __init__(self, years: Years, mesh: Mesh) -> None:
        self.terms = [TermChain(years, mesh, term) for term in years.terms]
        self.products = sum(term.chain.products for term in self.terms)
        on_the_way = max([mesh.size, *(move.size_after for term in self.terms for move in term.chain.moves)])
        self.numbers_per_year = on_the_way + sum(stage.entries for term in self.terms for stage in term.varying)

    def kernels_of(self, rows: Rows) -> list[YearKernel]:
        """The rows note the years in which a factor is not valid."""
        with np.errstate(all="ignore"):
            terms = [term.in_years(rows) for term in self.terms]
        for factors in (factors for term in terms for factors in term.factors):
            rows.require_valid(factors.by_source)
            rows.require_valid(factors.by_target)
            if factors.term.core.op != "bell":  # whose centre and width have limits of their own
                rows.require_valid(factors.core)
        return [YearKernel(terms, year) for year in range(rows.count)]
