"""The fast method for most sweeps: the rows' matrices are built side by side, and solved in compiled code."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from ipmfast.analysis.algebra.spectra import TIE, perron, radius
from ipmfast.analysis.algebra.stack import Flow, Pairs, Passage, Stack, outer
from ipmfast.analysis.checks.growth import IMPLAUSIBLE_GROWTH, NEARLY_IMMORTAL
from ipmfast.analysis.demography.life_history import NEARLY_STATIONARY
from ipmfast.analysis.density.community import species_of
from ipmfast.analysis.sweeps.crowded import Crowded
from ipmfast.analysis.sweeps.flows import Blueprint, Rows
from ipmfast.analysis.sweeps.kinds import Sign
from ipmfast.analysis.sweeps.nodes import RowTests
from ipmfast.analysis.sweeps.quantities import (
    BALANCE,
    GENERATIONS,
    GROWTH,
    STABILITY,
    Columns,
    Group,
    Solved,
    balance_of,
    slopes_at,
)
from ipmfast.analysis.sweeps.symptoms import Passages, Stake, Symptoms
from ipmfast.analysis.sweeps.unproved import fill_unproved
from ipmfast.analysis.theorems.plain_law import PlainLaw
from ipmfast.definition.structure import Transition
from ipmfast.discrete.chains import joins_grids
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.terms import Term
from ipmfast.language.distributions import has_distribution
from ipmfast.support.lazy import cached_property

NUMBERS_AT_ONCE = 2**17  # of the rows that are evaluated together, which should stay in the processor's cache
MOST_ROWS_AT_ONCE = 4096
PRECISION = 1e-10  # relative, to which a radius is proved. It is mostly right to 1e-13
FINE = 1e-12  # the same for the generation time, which divides by the logarithm of a growth rate near 1
ROUGH = 0.2  # relative, to which the reproductive value is found for the ranks in eviction
FAINT_GAIN = 1e-6  # times the most that any node adds to y; a smaller gain may be only the error of a solve
OF_THE_THEOREMS = ("gain", "stability_radius", "competition_radius")  # which need rates that are fixed
ALL_FLOWS = ("survival", "reproduction")
DIES_OUT = 0  # the first of the answers of `_immortality`


def groups_served(discrete: Discretisation, swept: Collection[str]) -> list[Group]:
    """Those that this method can give for a sweep."""
    definition = discrete.definition
    if discrete.signed or discrete.rule.kind == "galerkin":  # the quadrature of that rule is chosen for the values
        return []
    if discrete.cells and any(joins_grids(each, discrete.mesh, discrete.mesh) for each in definition.transitions):
        return []  # `Symptoms` knows only one distribution for each transition
    has_immigration = discrete.immigration(discrete.equations([*swept, *discrete.feedback(swept)]))
    if has_immigration or (definition.recruitment and not discrete.law(swept)):
        return []
    rates = [transition.rate for transition in definition.transitions]
    rates += definition.recruitment.offspring.values() if definition.recruitment else []
    if any(has_distribution(rate) and not rate.names.isdisjoint(swept) for rate in rates):  # it has a check of its own
        return []
    if discrete.feedback(swept) and len(species_of(discrete, discrete.values, swept)) > 1:
        return [GROWTH, GENERATIONS]
    return [GROWTH, GENERATIONS, BALANCE, STABILITY]


def _absent(names: Collection[str]) -> Columns:
    """Quantities that exist in no row. One NaN stands for all the rows."""
    return dict.fromkeys(names, np.full(1, np.nan))


class Stacked:
    """The method on one set of nodes."""

    def __init__(self, discrete: Discretisation, swept: Collection[str], mesh: Mesh) -> None:
        self._blueprint = Blueprint(discrete, swept, mesh)
        self._tests = RowTests(self._blueprint)
        self._symptoms = Symptoms(self._blueprint)
        self.rows_at_once = min(NUMBERS_AT_ONCE // self._blueprint.numbers_per_row + 1, MOST_ROWS_AT_ONCE)

    @cached_property
    def _crowded(self) -> Crowded | None:
        """For a model whose rates depend on its population."""
        discrete = self._blueprint.discrete
        swept = self._blueprint.swept
        return Crowded(discrete, swept, self._blueprint.mesh) if discrete.feedback(swept) else None

    def solve(self, swept: Columns, groups: Collection[Group], known: Columns, checked: bool) -> Solved:
        """`known` has the groups on which these build. Rows that are to be `checked` need the group GROWTH."""
        rows = Rows(self._blueprint, swept)
        columns = dict(known)
        signs: list[Sign] = []
        ranks: Sign = False
        densities = None
        with np.errstate(all="ignore"):
            algebra = _Algebra(rows, self._tests, checked)
            if GROWTH in groups:
                columns |= algebra.growth()
            if BALANCE in groups:
                columns |= algebra.balance()
            if (BALANCE in groups or STABILITY in groups) and self._crowded:
                columns |= _absent(OF_THE_THEOREMS)
                solved = self._crowded.solve(swept, stability=STABILITY in groups)
                columns |= solved.columns
                densities = solved.densities
                algebra.is_sound &= solved.is_sound
            elif STABILITY in groups:
                columns |= algebra.stability(columns)
            if GENERATIONS in groups:
                columns |= algebra.generations()
            if checked:
                signs, ranks = self._symptoms.of(rows, algebra.passages, algebra.stake)
                signs += algebra.signs
        wanted = {name: np.broadcast_to(columns[name], rows.count) for group in groups for name in group}
        return Solved(wanted, algebra.is_sound & rows.is_valid, signs, ranks, densities)


class _Algebra:
    """The quantities of some rows.

    Attributes
    ----------
    is_sound
        For each row: whether the nodes have served, and nothing has come up that needs it to be taken by itself.
    passages, stake, signs
        For the checks. They are set by `growth`, and improved by `balance`.
    """

    stake: Stake

    def __init__(self, rows: Rows, tests: RowTests, checked: bool) -> None:
        self._rows = rows
        self._tests = tests
        self._checked = checked
        self._is_split = rows.blueprint.discrete.definition.is_split
        self.is_sound = np.ones(rows.count, dtype=bool)
        self.signs: list[Sign] = []
        self.passages: list[tuple[Transition, Passage]] = []
        law = rows.blueprint.discrete.law(rows.swept)
        self._law = PlainLaw.of(law, {**rows.blueprint.values, **rows.swept}) if law else None
        self._g_zero = np.broadcast_to(self._law.g_zero if self._law else 0.0, rows.count)
        self._recruiting: list[Flow] = []  # at low density, in the rows where that is finite
        if self._law:
            self._b, self.passages = rows.recruits()
            self._c = rows.weights("y")
            establishment = np.where(self._g_zero < np.inf, self._g_zero, 0)
            self._recruiting = [outer(self._b, establishment[:, None] * self._c)]

    def _stack(self, terms: Sequence[Term], more: Sequence[Flow] = ()) -> Stack:
        rows = self._rows
        return Stack([*map(rows.quickest_flow_of, terms), *more], rows.count, rows.mesh.size)

    def _leading_pairs(self, stack: Stack, precision: float = PRECISION) -> Pairs:
        (pairs,) = stack.leading_pairs(precision)
        self._complete(pairs, stack)
        return pairs

    def _complete(self, pairs: Pairs, stack: Stack) -> None:
        """Set aside the rows whose flows are not valid, and give every other row its pair."""
        self._rows.require_valid_passages(stack)
        fill_unproved(pairs, stack, self._rows.is_valid)

    def _vouch(self, counts: np.ndarray) -> None:
        """A row stays sound only if the nodes serve for these counts."""
        self.is_sound &= self._tests.passed(self._rows, counts)

    def growth(self) -> Columns:
        terms = self._rows.terms(*ALL_FLOWS)
        K = self._stack(terms, self._recruiting)
        if self._checked:
            right, left = K.leading_pairs(PRECISION, ROUGH)
            self._complete(right, K)
            fill_unproved(left, K, self._rows.is_valid, solve=lambda matrix: perron(matrix.T))
            # The recruiting flow comes last, and has no term.
            self.passages += zip((term.transition for term in terms), K.passages(), strict=False)
            self._judge_by_the_growth(right, worth=left.shares)
        else:
            right = self._leading_pairs(K)
        self._vouch(right.shares)
        return {"growth_rate": self._where_births_are_finite(right.radii)}

    def _where_births_are_finite(self, growth_rates: np.ndarray) -> np.ndarray:
        return np.where(self._g_zero < np.inf, growth_rates, np.nan)

    def _judge_by_the_growth(self, stable: Pairs, worth: np.ndarray) -> None:
        """A loss changes the growth rate by the reproductive value, or `worth`, of those who are lost."""
        rates, counts = stable
        recruits = self._g_zero * np.vecdot(self._c, counts) if self._law else np.zeros(len(rates))
        self.stake = Stake(counts, recruits, worth / (rates * np.vecdot(worth, counts))[:, None])
        kinds = ALL_FLOWS if self._law else ("survival",)
        self.signs += [rates > IMPLAUSIBLE_GROWTH, rates > 0, self._immortality(self.passages, kinds)]

    def _immortality(self, passages: Passages, kinds: Sequence[str]) -> np.ndarray:
        """0 for a row in which these flows die out, 2 if they do not, and 1 if the mesh's own error may decide."""
        rows = self._rows
        most_kept = np.zeros((rows.count, rows.mesh.size))
        for transition, passage in passages:
            if transition.kind in kinds and transition.source is not None:
                kept = passage.whole
                if transition.is_distribution:
                    kept = np.maximum(kept, rows.rate_of(transition, rows.mesh.axes[transition.source]))
                most_kept[:, rows.mesh.slices[transition.source]] += kept
        may_last = most_kept.max(axis=1) >= 1 - TIE
        if not may_last.any():
            return np.full(rows.count, DIES_OUT)
        radii, _ = self._leading_pairs(self._stack(rows.terms(*kinds)))
        return may_last * np.searchsorted([NEARLY_IMMORTAL, 1 - TIE], radii, side="right")

    def balance(self) -> Columns:
        rows = self._rows
        if not self._law and not self._is_split:
            return _absent(BALANCE)
        A = self._stack(rows.terms(*ALL_FLOWS) if self._law else rows.terms("survival"))
        radii, counts = self._leading_pairs(A)
        self._vouch(counts)
        if not self._law:
            return {**_absent(BALANCE), "spectral_radius": radii}

        dies_out = (radii < 1 - TIE) & rows.is_valid
        per_recruit = A.accumulated(self._b, dies_out)
        self._vouch(per_recruit)
        per_recruit[~dies_out] = np.nan
        gain = np.vecdot(self._c, per_recruit)
        self.is_sound &= ~((gain > 0) & (gain < FAINT_GAIN * self._c.max(axis=1)))  # it may truly be 0
        columns = balance_of(self._law, gain, np.vecdot(rows.weights("z"), per_recruit), per_recruit.sum(axis=1))
        if self._checked:
            self._judge_by_the_equilibrium(A, per_recruit, columns)
        return {**columns, "spectral_radius": radii}

    def _judge_by_the_equilibrium(self, A: Stack, per_recruit: np.ndarray, balance: Columns) -> None:
        """A loss changes the gain; and the equilibrium by more, where that is near to vanishing."""
        assert self._law is not None
        gain = balance["gain"]
        has_gain = gain > 0
        slopes = slopes_at(self._law, balance)
        echo = slopes.by_y * gain + slopes.by_z / balance["competition_radius"]  # the recruits that one more leads to
        leverage = np.fmax(1 / np.abs(1 - echo), 1)
        worth = A.accumulated(self._c, has_gain, transposed=True) * (leverage / gain)[:, None]
        self.stake = Stake(
            counts=np.where(has_gain[:, None], per_recruit, self.stake.counts),
            recruits=np.where(has_gain, 1.0, self.stake.recruits),
            worth=np.where(has_gain[:, None], worth, self.stake.worth),
        )
        self.signs += [has_gain, np.isnan(balance["total"])]

    def stability(self, balance: Columns) -> Columns:
        rows = self._rows
        settles = ~np.isnan(balance["total"])
        if self._law is None or not settles.any():
            return _absent(STABILITY)
        terms = rows.terms(*ALL_FLOWS)
        self._vouch(self._stack(terms).accumulated(self._b, settles))
        slopes = slopes_at(self._law, balance)
        gradient = slopes.by_y[:, None] * self._c + slopes.by_z[:, None] * rows.weights("z")
        self.is_sound &= ~settles | np.isfinite(gradient).all(axis=1)
        settles &= self.is_sound
        # The quick method takes no negative entry, so a Jacobian that may have one is taken by itself.
        is_signed = settles & (gradient < 0).any(axis=1)
        unsigned = np.where((settles & ~is_signed)[:, None], gradient, 0)
        radii, _ = self._leading_pairs(self._stack(terms, [outer(self._b, unsigned)]))
        for part, jacobians in self._stack(terms, [outer(self._b, gradient)]).in_parts(is_signed):
            radii[part] = [radius(jacobian) for jacobian in jacobians]
        return {"jacobian_radius": np.where(settles, radii, np.nan)}

    def generations(self) -> Columns:
        if not self._is_split:
            return _absent(GENERATIONS)
        rows = self._rows
        K = self._stack(rows.terms(*ALL_FLOWS), self._recruiting)
        rates, counts = self._leading_pairs(K, FINE)  # the growth rate of GROWTH is not proved finely enough
        self._vouch(counts)
        growth_rates = self._where_births_are_finite(rates)
        terms = rows.terms("survival")
        P = self._stack(terms)
        F = self._stack(rows.terms("reproduction"), self._recruiting)
        passages = [(term.transition, passage) for term, passage in zip(terms, P.passages(), strict=True)]
        # Lives without end, and a growth rate of 1, have formulas of their own.
        self.is_sound &= (self._immortality(passages, ["survival"]) == DIES_OUT) & rows.is_valid
        self.is_sound &= ~(np.abs(growth_rates - 1) < NEARLY_STATIONARY)

        net_rates, lifetime_counts = _generations_of(P, F, wanted=self.is_sound & ~np.isnan(growth_rates))
        self._vouch(lifetime_counts)
        has_time = (net_rates > 0) & (growth_rates > 0)
        times = np.where(has_time, np.log(net_rates) / np.log(growth_rates), np.nan)
        return {"net_reproductive_rate": net_rates, "generation_time": times}


def _generations_of(P: Stack, F: Stack, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R0, the radius of F (I - P)^-1; and [row, node], the counts of a generation summed over all its censuses."""
    net_rates = np.full(P.count, np.nan)
    lifetime_counts = np.zeros((P.count, P.size))
    for (part, survival), (_, births) in zip(P.in_parts(wanted), F.in_parts(wanted), strict=True):
        lifetimes = np.maximum(np.linalg.inv(np.eye(P.size) - survival), 0)
        next_generation = Stack.of(births @ lifetimes)
        (pairs,) = next_generation.leading_pairs(FINE)
        fill_unproved(pairs, next_generation)
        net_rates[part] = pairs.radii
        lifetime_counts[part] = np.vecdot(lifetimes, pairs.shares[:, None])
    return net_rates, lifetime_counts
