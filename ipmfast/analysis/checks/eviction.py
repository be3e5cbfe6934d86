"""Eviction: individuals who grow, or are born, outside the domain of sizes, and so vanish from the model.

A loss is judged by its effect on the result. A few plants may bear all the seed, and many seedlings may count for
nothing. The effect is taken to first order: those who are lost at each step, times what each would be worth.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.checks.context import SERIOUS_MISCOUNT, Context, Year
from ipmfast.analysis.checks.flaws import Flaw
from ipmfast.analysis.checks.fringe import SIDE, Fringe, landing
from ipmfast.analysis.checks.stakes import Stake, stakes_in
from ipmfast.definition.structure import Transition
from ipmfast.language.distributions import FAMILIES
from ipmfast.language.functions import evaluate_along
from ipmfast.support.lazy import cached_property

SERIOUS_EFFECT = 1e-3  # relative change in a result, from all the losses together, that is a warning
NOTABLE_LOSS = 1e-3  # share of the whole population's flow; losing this much is a note, however little it matters
NOTABLE_LOSS_BY_SIZE = 0.05  # and so is this share of the flow from any one size, however rare the size
NEGLIGIBLE_LOSS = 1e-9  # from every size; not even the most fecund are worth enough to make up for so few
GENEROSITY = 100  # times the worth of those at an end of the domain, which those beyond it are not taken to pass
MINOR_PART = 1e-3  # of the whole effect; a transition that has less is not counted among its causes
LARGE_EFFECT = 0.2  # beyond this, no figure is given


@dataclass(frozen=True)
class _Leak:
    """What one transition loses in one year, from each node. Recruits and immigrants have a single dummy node."""

    transition: Transition
    year: Year
    sizes: np.ndarray
    flow: np.ndarray  # from one individual, with what is lost
    lost: np.ndarray  # [node, bin of the fringe]

    @cached_property
    def shares(self) -> np.ndarray:
        """Of the flow from each node, the share that is lost."""
        return np.divide(self.lost.sum(axis=1), self.flow, out=np.zeros(len(self.flow)), where=self.flow > 0)

    def sources(self, stake: Stake, matrices: Matrices) -> np.ndarray:
        """How many there are at each node."""
        transition = self.transition
        if transition.source is not None:
            return stake.counts[matrices.mesh.slices[transition.source]]
        return np.array([stake.recruits if transition.kind == "recruits" else stake.immigration])

    def overall_share(self, stake: Stake, matrices: Matrices) -> float:
        """Of the whole population's flow."""
        flow = self.flow if self.transition.source is None else self.flow * self.sources(stake, matrices)
        share = float(flow @ self.shares / flow.sum())
        return share if math.isfinite(share) else 0.0


def _losing(context: Context, notes: bool) -> list[Transition]:
    """The transitions to examine. There are none if eviction is declared as intended, unless `notes` are wanted."""
    if "eviction" in context.definition.allow and not notes:
        return []
    return [transition for transition in context.sized_transitions if transition.eviction == "lost"]


def improper_distributions(context: Context, notes: bool) -> Iterator[Flaw]:
    """A warning for each `size` that does not integrate to 1."""
    for transition in _losing(context, notes):
        is_plainly_one = transition.density.op in FAMILIES and "x_next" not in transition.density.names
        if not transition.is_distribution or transition.source is None or is_plainly_one:
            continue
        sizes = context.sample_of_sources(transition).nodes
        integral = landing(context, transition, sizes, context.values).masses.whole.max()
        if abs(integral - 1) > SERIOUS_MISCOUNT:
            yield Flaw(
                kind="no distribution",
                topic="survival" if transition.kind == "survival" else "growth",
                message=f"the size of {transition.label} integrates to {integral:.3g}, not 1; is it a distribution, "
                'such as "normal(mean, sd)"?',
                subject=transition.label,
                badness=abs(integral - 1),
                names=transition.density.names,
            )


def evictions(context: Context, notes: bool) -> Iterator[Flaw]:
    """Warnings if the losses change a result; and otherwise, if `notes` are wanted, those that are large."""
    transitions = _losing(context, notes)
    if not transitions:
        return
    matrices = context.matrices
    leaks = [_leak(context, transition, year) for year in context.years for transition in transitions]
    leaks = [leak for leak in leaks if leak.shares.max() > NEGLIGIBLE_LOSS]
    if not leaks:
        return

    stakes = stakes_in(matrices)
    if not notes and all(_is_surely_harmless(stake, leaks, matrices) for stake in stakes):
        return
    fringe = Fringe(context, matrices.mesh, matrices.values)
    judged = [(stake, _effects(stake, leaks, fringe.worth(stake), matrices)) for stake in stakes]
    stake, effects = max(judged, key=lambda pair: np.abs(pair[1]).sum())
    total = float(np.abs(effects).sum())
    matters = total >= SERIOUS_EFFECT
    if not (matters or notes):
        return
    intended = "eviction" in context.definition.allow
    if intended:
        advice = "The model declares this as intended."
    elif matters:
        advice = 'Widen the domain or set eviction = "truncate".'
    else:
        advice = "That hardly matters."

    for leak, effect in zip(leaks, np.abs(effects).tolist(), strict=True):
        if matters:
            is_told = effect >= MINOR_PART * total
        else:
            is_large = leak.overall_share(stake, matrices) >= NOTABLE_LOSS
            is_told = notes and (is_large or leak.shares.max() >= NOTABLE_LOSS_BY_SIZE)
        if is_told:
            is_worst = effect == np.abs(effects).max()
            share = _share_in_its_year(context, leak) if is_worst else None
            if share is None:
                share = leak.overall_share(stake, matrices)
            flaw = Flaw(
                kind="eviction",
                topic="eviction",
                message=f"{_loss_in_words(context, leak, share)}; {_effect_in_words(stake, total)}. {advice}",
                serious=matters and not intended,
                subject=leak.transition.label,
                badness=effect,
            )
            yield flaw.at(leak.year.changes)


def _leak(context: Context, transition: Transition, year: Year) -> _Leak:
    matrices = context.matrices
    values = {**matrices.values, **year.changes}
    sizes = np.zeros(1) if transition.source is None else matrices.mesh.axes[transition.source].nodes
    rates = evaluate_along(context.discrete.rule.pointwise(transition.rate, transition.source), values, "x", sizes)
    masses, outside = landing(context, transition, sizes, values)
    return _Leak(transition, year, sizes, flow=rates * masses.whole, lost=rates[:, None] * outside)


def _is_surely_harmless(stake: Stake, leaks: Sequence[_Leak], matrices: Matrices) -> bool:
    """Whether so few are lost that there is no need to follow them, even if each were worth far more than any other."""
    inside = [np.abs(stake.worth[cells]) for cells in matrices.mesh.slices]
    at_the_ends = np.array([[worth[0], worth[-1]] for worth in inside])
    generous = np.abs(stake.worth).max() + GENEROSITY * at_the_ends.repeat(SIDE, axis=1)
    return bool(np.abs(_effects(stake, leaks, generous, matrices)).sum() < SERIOUS_EFFECT)


def _effects(stake: Stake, leaks: Sequence[_Leak], worth: np.ndarray, matrices: Matrices) -> np.ndarray:
    """The relative change in a result if each leak were stopped, for the evicted's worth[state, bin].

    A result that is 0, or has no derivative, says nothing of who matters. The share that is lost is then the measure.
    """
    changes = [
        leak.year.share * leak.sources(stake, matrices) @ leak.lost @ worth[leak.transition.target] for leak in leaks
    ]
    effects = np.array(changes) / stake.value
    if np.isfinite(effects).all():
        return effects
    return np.array([leak.overall_share(stake, matrices) for leak in leaks])


def _share_in_its_year(context: Context, leak: _Leak) -> float | None:
    """What the population would lose if every year were like that of the leak. None if no year is different."""
    if len(context.years) == 1:
        return None
    average = context.matrices
    matrices = Matrices(average.discrete, average.mesh, {**average.values, **leak.year.changes})
    return leak.overall_share(stakes_in(matrices)[0], matrices) or None


def _loss_in_words(context: Context, leak: _Leak, share: float) -> str:
    transition = leak.transition
    lower, upper = context.definition.states[transition.target].domain
    text = f"{_percent(share)} of {transition.label} falls outside [{lower:g}, {upper:g}] and is lost"
    if transition.source is not None:
        worst = leak.shares.argmax()
        text += f", and {_percent(leak.shares[worst])} of those from x = {leak.sizes[worst]:.3g}"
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
