"""Eviction: individuals who grow, or are born, outside the domain of a size or a trait, and so vanish from the model.

A loss is judged by its effect on the result. A few plants may bear all the seed, and many seedlings may count for
nothing. The effect is taken to first order: those who are lost at each step, times what each would be worth.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.checks.context import SERIOUS_MISCOUNT, Context, Year
from ipmfast.analysis.checks.flaws import Flaw
from ipmfast.analysis.checks.fringe import Fringe, Worths, expected, other_lines
from ipmfast.analysis.checks.landings import is_distribution, is_named, source_in_words, sources_of
from ipmfast.analysis.checks.shares import BINS, SIDE, Shares, between, masses_of, shares_along
from ipmfast.analysis.checks.stakes import Stake, stakes_in
from ipmfast.definition.structure import Landing
from ipmfast.discrete.mesh import Axis, LineKey, Mesh, evenly_picked
from ipmfast.language.functions import evaluate_along
from ipmfast.language.points import SIZE, read_coordinate
from ipmfast.support.lazy import cached_property

SERIOUS_EFFECT = 1e-3  # relative change in a result, from all the losses together, that is a warning
NOTABLE_LOSS = 1e-3  # share of the whole population's flow; losing this much is a note, however little it matters
NOTABLE_LOSS_BY_SIZE = 0.05  # and so is this share of the flow from any one size, however rare the size
NEGLIGIBLE_LOSS = 1e-9  # from every size; not even the most fecund are worth enough to make up for so few
GENEROSITY = 100  # times the worth of those at an end of the domain, which those beyond it are not taken to pass
MINOR_PART = 1e-3  # of the whole effect; a transition that has less is not counted among its causes
LARGE_EFFECT = 0.2  # beyond this, no figure is given
LANDING_NODES = 64  # along each of their other lines, on which the evicted are placed


class _Leak:
    """What one transition loses along one line in one year, from each node.

    Attributes
    ----------
    points
        The nodes. For recruits and immigrants, they are those of their other coordinates; or a single dummy.
    flow
        From one individual at each, with what is lost.
    """

    def __init__(self, context: Context, landing: Landing, year: Year) -> None:
        self.landing = landing
        self.year = year
        self.transition = transition = landing.transition
        self.line: LineKey = (transition.target, landing.key)
        self._context = context
        self._mesh = context.matrices.mesh
        self._values = {**context.matrices.values, **year.changes}
        self.points = sources_of(self._mesh, landing)

        rate = context.discrete.rule.pointwise(transition.rate, transition.source)
        rates = evaluate_along(rate, self._values, "x", self.points.nodes)
        if transition.source is None:
            rates *= self.points.weights
        elif landing.key != SIZE and not transition.is_distribution:  # the kernel of the size holds a part of the rate
            rates *= self._shares_along(SIZE, evenly_picked(self._mesh.axes[transition.target].sizes, 1)).masses.whole
        masses = masses_of(context, landing, self.points, self._values)
        self.flow = rates * masses.whole
        self._rates = rates
        self._outside = masses.outside

    def lost(self, weights: np.ndarray) -> np.ndarray:
        """By one individual at each node, with a weight for each bin of the fringe."""
        return self._rates * (self._outside @ weights)

    @cached_property
    def shares(self) -> np.ndarray:
        """Of the flow from each node, the share that is lost."""
        return np.divide(self.lost(np.ones(BINS)), self.flow, out=np.zeros(len(self.flow)), where=self.flow > 0)

    def sources(self, stake: Stake) -> np.ndarray:
        """How many there are at each node."""
        transition = self.transition
        if transition.source is not None:
            return stake.counts[self._mesh.slices[transition.source]]
        return np.full(len(self.points), stake.recruits if transition.kind == "recruits" else stake.immigration)

    def overall_share(self, stake: Stake) -> float:
        """Of the whole population's flow."""
        flow = self.flow if self.transition.source is None else self.flow * self.sources(stake)
        share = float(flow @ self.shares / flow.sum())
        return share if math.isfinite(share) else 0.0

    def worth_lost(self, worths: Worths) -> np.ndarray:
        """By one individual at each node."""
        return self._rates * expected([*self._along_other_lines, self._outside], worths[self.line])

    def most_worth_lost(self, worths: Worths) -> np.ndarray:
        """A quick bound on that, as if the evicted all had the best values of their other coordinates."""
        return self.lost(np.abs(worths[self.line]).reshape(-1, BINS).max(axis=0))

    @cached_property
    def _along_other_lines(self) -> list[np.ndarray]:
        """Where on the face the evicted land."""
        shares = []
        for key, few in other_lines(self._context, self._mesh, self.line).items():
            if self.transition.source is None:
                shares.append(between(read_coordinate(self.points.nodes, key), few.nodes))
            else:
                nodes = evenly_picked(self._mesh.lines[self.transition.target, key], LANDING_NODES)
                shares.append(self._shares_along(key, nodes).on_nodes @ between(nodes.nodes, few.nodes))
        return shares

    def _shares_along(self, key: str, nodes: Axis) -> Shares:
        return shares_along(self._context, self.transition, key, self.points, nodes, self._values)


def _losing(context: Context, notes: bool) -> list[Landing]:
    """The distributions to examine. There are none if eviction is declared as intended, unless `notes` are wanted."""
    if "eviction" in context.definition.allow and not notes:
        return []
    return [landing for landing in context.landings if landing.transition.eviction == "lost"]


def improper_distributions(context: Context, notes: bool) -> Iterator[Flaw]:
    """A warning for each `size`, or distribution of a trait, that does not integrate to 1."""
    for landing in _losing(context, notes):
        if not is_distribution(landing) or is_named(landing):
            continue
        transition = landing.transition
        integral = masses_of(context, landing, context.sample_of_sources(landing), context.values).whole.max()
        if abs(integral - 1) > SERIOUS_MISCOUNT:
            what = f"the size of {transition.label}" if landing.key == SIZE else landing.label
            yield Flaw(
                kind="no distribution",
                topic="survival" if transition.kind == "survival" else "growth",
                message=f"{what} integrates to {integral:.3g}, not 1; is it a distribution, "
                'such as "normal(mean, sd)"?',
                subject=transition.label,
                line=landing.key,
                badness=abs(integral - 1),
                names=landing.density.names,
            )


def evictions(context: Context, notes: bool) -> Iterator[Flaw]:
    """Warnings if the losses change a result; and otherwise, if `notes` are wanted, those that are large."""
    landings = _losing(context, notes)
    if not landings:
        return
    matrices = context.matrices
    leaks = [_Leak(context, landing, year) for year in context.years for landing in landings]
    leaks = [leak for leak in leaks if leak.shares.max() > NEGLIGIBLE_LOSS]
    if not leaks:
        return

    stakes = stakes_in(matrices)
    if not notes and all(_is_surely_harmless(stake, leaks, matrices.mesh) for stake in stakes):
        return
    fringe = Fringe(context, matrices.mesh, matrices.values)
    followed = [(stake, fringe.worth(stake)) for stake in stakes]
    bounds = (_effects(stake, leaks, partial(_Leak.most_worth_lost, worths=worths)) for stake, worths in followed)
    if not notes and all(bound.sum() < SERIOUS_EFFECT for bound in bounds):
        return
    judged = [(stake, _effects(stake, leaks, partial(_Leak.worth_lost, worths=worths))) for stake, worths in followed]
    stake, effects = max(judged, key=lambda pair: pair[1].sum())
    if notes or effects.sum() >= SERIOUS_EFFECT:
        yield from _worth_telling(context, stake, leaks, effects)


def _worth_telling(context: Context, stake: Stake, leaks: Sequence[_Leak], effects: np.ndarray) -> Iterator[Flaw]:
    """The chief causes, if the effects matter; and otherwise the losses that are large."""
    total = float(effects.sum())
    matters = total >= SERIOUS_EFFECT
    intended = "eviction" in context.definition.allow
    if intended:
        advice = "The model declares this as intended."
    elif matters:
        advice = 'Widen the domain or set eviction = "truncate".'
    else:
        advice = "That hardly matters."

    keys = np.array([leak.landing.key for leak in leaks])
    by_key = {key: effects[keys == key].sum() for key in keys.tolist()}
    for leak, effect in zip(leaks, effects.tolist(), strict=True):
        key = leak.landing.key
        if matters:  # a line is named if it matters by itself, or more than any other
            is_told = effect >= MINOR_PART * total and by_key[key] >= min(SERIOUS_EFFECT, max(by_key.values()))
        else:
            is_told = leak.overall_share(stake) >= NOTABLE_LOSS or leak.shares.max() >= NOTABLE_LOSS_BY_SIZE
        if is_told:
            is_worst = effect == effects[keys == key].max()
            share = _share_in_its_year(context, leak) if is_worst else None
            if share is None:
                share = leak.overall_share(stake)
            flaw = Flaw(
                kind="eviction",
                topic="eviction",
                message=f"{_loss_in_words(context, leak, share)}; {_effect_in_words(stake, total)}. {advice}",
                serious=matters and not intended,
                subject=leak.transition.label,
                line=key,
                badness=effect,
            )
            yield flaw.at(leak.year.changes)


def _is_surely_harmless(stake: Stake, leaks: Sequence[_Leak], mesh: Mesh) -> bool:
    """Whether so few are lost that there is no need to follow them, even if each were worth far more than any other."""
    worth = np.abs(stake.worth)

    def generous(leak: _Leak) -> np.ndarray:
        state, key = leak.line
        axis = mesh.axes[state]
        along_the_line = np.moveaxis(worth[mesh.slices[state]].reshape(axis.shape), list(axis.lines).index(key), 0)
        at_the_ends = np.array([along_the_line[0].max(), along_the_line[-1].max()])
        return leak.lost(worth.max() + GENEROSITY * at_the_ends.repeat(SIDE))

    return bool(_effects(stake, leaks, generous).sum() < SERIOUS_EFFECT)


def _effects(stake: Stake, leaks: Sequence[_Leak], worth_lost: Callable[[_Leak], np.ndarray]) -> np.ndarray:
    """The size of the relative change in a result if each leak were stopped.

    A result that is 0, or has no derivative, says nothing of who matters. The share that is lost is then the measure.
    """
    effects = np.array([leak.year.share * leak.sources(stake) @ worth_lost(leak) for leak in leaks]) / stake.value
    if not np.isfinite(effects).all():
        effects = np.array([leak.overall_share(stake) for leak in leaks])
    return np.abs(effects)


def _share_in_its_year(context: Context, leak: _Leak) -> float | None:
    """What the population would lose if every year were like that of the leak. None if no year is different."""
    if len(context.years) == 1:
        return None
    average = context.matrices
    matrices = Matrices(average.discrete, average.mesh, {**average.values, **leak.year.changes})
    return leak.overall_share(stakes_in(matrices)[0]) or None


def _loss_in_words(context: Context, leak: _Leak, share: float) -> str:
    transition = leak.transition
    lower, upper = context.definition.dimension_of(leak.landing).domain
    domain = f"[{lower:g}, {upper:g}]"
    if context.definition.states[transition.target].traits:
        domain = f"the domain of {leak.landing.key}, {domain},"
    text = f"{_percent(share)} of {transition.label} falls outside {domain} and is lost"
    worst = leak.shares.argmax()
    source = source_in_words(context.definition, leak.landing, leak.points.nodes[worst])
    if source:
        text += f", and {_percent(leak.shares[worst])} of those from {source}"
    return text


def _effect_in_words(stake: Stake, effect: float) -> str:
    """First order is a poor guide to the size of a large effect."""
    amount = f"about {_percent(effect)}" if effect < LARGE_EFFECT else "a great deal"
    return f"in all, eviction changes the {stake.name} by {amount}"


def _percent(share: float) -> str:
    """To two digits, or a whole number from what rounds to 10%."""
    if share >= 0.0995:
        return f"{100 * share:.0f}%"
    return f"{100 * share:.2g}%"
