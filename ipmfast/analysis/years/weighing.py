"""Each term of the kernel under the influence of a block of steps: as a matrix, or stage by stage in a chain."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ipmfast.analysis.sweeps.flows import Rows
from ipmfast.analysis.years.chained import OWN_YEARS, ChainedYears, TermChain, TermInYears, Which, of_steps, spread_out
from ipmfast.analysis.years.influence import Factors, Influence, OfSteps, OfTypes, Perturbation, Weighed
from ipmfast.analysis.years.kernels import Block, EveryYearInChains, Kernels
from ipmfast.analysis.years.sequence import Years, steps_of_each
from ipmfast.discrete.entries import ENTRIES_AT_ONCE
from ipmfast.discrete.mesh import Mesh
from ipmfast.language.graph import ZERO, node
from ipmfast.support.memory import require_memory
from ipmfast.support.slices import cut_up

COPIES_OF_TYPES = 4  # arrays with each year type's entries that are held at once, besides each term's own
MERGED_AT_ONCE = 2**22  # entries of a stage that holds all that varies in a term, over some years


class Steps(NamedTuple):
    """A block, with the two vectors of Tuljapurkar's formula at each of its steps."""

    block: Block
    shares: np.ndarray  # w(t)
    values: np.ndarray  # v(t + 1), over v(t + 1) . K(t) w(t)

    @property
    def occurrences(self) -> np.ndarray:
        """For each of the block's distinct years, the number of its steps."""
        if self.block.types is None:
            return np.ones(self.block.rows.count, dtype=int)
        return np.bincount(self.block.types, minlength=self.block.rows.count)

    def part(self, cut: slice) -> Steps:
        """Some of them, where each step has a year of its own."""
        rows = self.block.rows
        own_rows = Rows(rows.blueprint, {name: column[cut] for name, column in rows.swept.items()})
        steps = range(self.block.steps.start, self.block.steps.stop)[cut]
        block = Block(slice(steps.start, steps.stop), self.block.kernels[cut], own_rows, None)
        return Steps(block, self.shares[cut], self.values[cut])


class Totals(NamedTuple):
    """Two sums over some steps. The product of their means, added up, is the effect of adding a term's mean."""

    influence: np.ndarray
    entries: np.ndarray


class WeighedTerm(NamedTuple):
    """A term is the product of its parts, so scaling any one of them scales it all."""

    parts: Sequence[Weighed]
    totals: Totals

    @property
    def whole(self) -> np.ndarray:
        return self.parts[0].whole

    def effect_of(self, change: Perturbation) -> np.ndarray:
        """In each year."""
        return np.sum([part.effect_of(change) for part in self.parts], axis=0)


class Weigher(Protocol):
    def weigh(self, steps: Steps) -> list[WeighedTerm]:
        """Each of the years' terms."""


def weigher_for(years: Years, kernels: Kernels) -> Weigher:
    """Where the kernels are chains themselves, those are shared, so that no stage is built twice for a block."""
    if not years.discrete.has_chains:
        return _AsMatrices(years, kernels.mesh)
    chains = kernels.chains if isinstance(kernels, EveryYearInChains) else ChainedYears(years, kernels.mesh)
    return _InChains(years, kernels.mesh, chains.terms)


def _require_room(years: Years, numbers_per_year: int) -> None:
    if years.firsts is not None:
        needed = 8 * len(years.firsts) * numbers_per_year
        require_memory(needed, "the influence of each year type", "use a coarser mesh.")


class _AsMatrices:
    def __init__(self, years: Years, mesh: Mesh) -> None:
        _require_room(years, (COPIES_OF_TYPES + len(years.terms)) * mesh.size**2)
        self._years = years
        self._mesh = mesh
        self._states = [(term.transition.source or 0, term.transition.target) for term in years.terms]
        self._rows: Rows | None = None
        self._factors: list[Factors] = []  # of those rows

    def weigh(self, steps: Steps) -> list[WeighedTerm]:
        block, shares, values = steps
        mesh = self._mesh
        if block.rows is not self._rows:  # year types have the same rows in every block
            self._rows = block.rows
            self._factors = [
                Factors(self._years, block.rows, term, mesh.axes[source], mesh.axes[target])
                for term, (source, target) in zip(self._years.terms, self._states, strict=True)
            ]
        places = [(mesh.slices[source], mesh.slices[target]) for source, target in self._states]
        influences: list[Influence]
        if block.types is None:
            total = shares.T @ values
            influences = [OfSteps(shares[:, sources], values[:, targets]) for sources, targets in places]
        else:
            by_type = np.zeros((block.rows.count, mesh.size, mesh.size))
            for year_type, own in steps_of_each(block.types).items():
                by_type[year_type] = shares[own].T @ values[own]
            total = by_type.sum(axis=0)
            influences = [OfTypes(by_type[:, sources, targets]) for sources, targets in places]
        return [
            WeighedTerm([Weighed(factors, influence)], Totals(total[place], factors.summed(steps.occurrences)))
            for factors, influence, place in zip(self._factors, influences, places, strict=True)
        ]


class _OfStage(NamedTuple):
    """The influence on one stage of a chain: what enters it times the value of what leaves, summed over the rows."""

    entering: np.ndarray  # [step, matrix, row, source]
    leaving: np.ndarray  # [step, matrix, row, target]
    block: Block

    def by_source(self, core: np.ndarray, by_target: np.ndarray) -> np.ndarray:
        which = _which(self.block)
        leaving = self.leaving * of_steps(by_target, which)[:, None, None]
        reached = spread_out(leaving, self._as_matrices(core).swapaxes(2, 3), which)
        return self._by_year((self.entering * reached).sum(axis=2))

    def by_target(self, core: np.ndarray, by_source: np.ndarray) -> np.ndarray:
        which = _which(self.block)
        _, matrices, _, sources = self.entering.shape
        entering = self.entering * of_steps(by_source, which).reshape(-1, matrices, 1, sources)
        return self._by_year((self.leaving * spread_out(entering, self._as_matrices(core), which)).sum(axis=(1, 2)))

    def total(self) -> np.ndarray:
        """[source of any matrix, target], over all the steps."""
        entering, leaving = (np.concatenate(list(each), axis=1) for each in (self.entering, self.leaving))
        return (entering.swapaxes(1, 2) @ leaving).reshape(-1, leaving.shape[-1])

    def _as_matrices(self, core: np.ndarray) -> np.ndarray:
        return core.reshape(len(core), self.entering.shape[1], -1, core.shape[-1])

    def _by_year(self, by_step: np.ndarray) -> np.ndarray:
        by_step = by_step.reshape(len(by_step), -1)
        if self.block.types is None:
            return by_step
        return (np.arange(self.block.rows.count)[:, None] == self.block.types) @ by_step


def _which(block: Block) -> Which:
    return OWN_YEARS if block.types is None else block.types


def _influences(term: TermInYears, steps: Steps) -> list[_OfStage]:
    """On each stage."""
    block, shares, values = steps
    at_sources, *entering, at_targets, _ = term.forward(shares[:, term.of.sources], _which(block))
    _, of_sources, *leaving, of_targets = term.backward(values[:, term.of.targets], _which(block))
    one_point = np.ones((len(shares), 1, 1, 1))
    return [
        _OfStage((at_sources * of_sources)[:, None, None], one_point, block),
        *(_OfStage(before, after, block) for before, after in zip(entering, leaving, strict=True)),
        _OfStage(one_point, (at_targets * of_targets)[:, None, None], block),
    ]


class _InChains:
    """The mean of a term over the years is a chain too, if only one of its stages varies: that stage has its mean."""

    def __init__(self, years: Years, mesh: Mesh, chains: Sequence[TermChain]) -> None:
        self._chains = chains
        self._merged = [_with_one_varying_stage(years, mesh, chain) for chain in self._chains]
        every_chain = [*self._chains, *filter(None, self._merged)]
        _require_room(years, COPIES_OF_TYPES * sum(stage.entries for each in every_chain for stage in each.varying))

    def weigh(self, steps: Steps) -> list[WeighedTerm]:
        weighed = []
        for chain, merged in zip(self._chains, self._merged, strict=True):
            term = chain.in_years(steps.block.rows)
            influences = _influences(term, steps)
            parts = [Weighed(*stage) for stage in zip(term.factors, influences, strict=True)]
            if len(term.of.varying) <= 1:
                totals = _totals_of_stage(term, influences, steps)
            elif merged:
                totals = _totals_of_merged(merged, steps)
            else:
                totals = _totals_by_type(term, steps)
            weighed.append(WeighedTerm(parts, totals))
        return weighed


def _with_one_varying_stage(years: Years, mesh: Mesh, chain: TermChain) -> TermChain | None:
    """The term with all that varies as one factor. None if it is so already, or if that factor would be too large."""
    if len(chain.varying) <= 1:
        return None
    fixed, varying = chain.term.split(years.columns)
    merged = TermChain(years, mesh, fixed.times(node("+", varying.expr, ZERO)))  # a sum is never split into factors
    return merged if merged.chain.entries <= max(ENTRIES_AT_ONCE, 2 * chain.chain.entries) else None


def _totals_of_stage(term: TermInYears, influences: Sequence[_OfStage], steps: Steps) -> Totals:
    """For a term with at most one stage that varies. If none does, any stage will serve."""
    place = term.of.stages.index(term.of.varying[0]) if term.of.varying else 0
    return Totals(influences[place].total(), term.factors[place].summed(steps.occurrences))


def _totals_of_merged(merged: TermChain, steps: Steps) -> Totals:
    """Years that all differ are taken a few at a time, since each has more entries than the block was cut for."""
    parts = [steps]
    if steps.block.types is None:
        at_once = MERGED_AT_ONCE // merged.varying[0].entries + 1
        parts = [steps.part(cut) for cut in cut_up(len(steps.shares), at_once)]
    influence = entries = np.zeros(())
    for part in parts:
        term = merged.in_years(part.block.rows)
        own = _totals_of_stage(term, _influences(term, part), part)
        influence = influence + own.influence
        entries = entries + own.entries
    return Totals(influence, entries)


def _totals_by_type(term: TermInYears, steps: Steps) -> Totals:
    """The mean of the term is a mixture of the year types' own. With years that all differ, it cannot be had."""
    block, shares, values = steps
    if block.types is None:
        return Totals(np.array(np.nan), np.array(np.nan))
    years = [slice(year, year + 1) for year in range(block.rows.count)]
    worths = [np.vdot(values[:, term.of.targets], term.forward(shares[:, term.of.sources], year)[-1]) for year in years]
    return Totals(np.array(worths), steps.occurrences)
