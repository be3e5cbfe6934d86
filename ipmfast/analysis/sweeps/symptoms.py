"""The signs of each row that the stacked method takes, and its rank in eviction. `kinds.py` says what they are for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.masses import mass_within
from ipmfast.analysis.algebra.stack import Passage
from ipmfast.analysis.checks.context import REFERENCE_REFINEMENT, SERIOUS_MISCOUNT
from ipmfast.analysis.checks.eviction import GENEROSITY, SERIOUS_EFFECT
from ipmfast.analysis.checks.rates import SERIOUS_SURVIVAL
from ipmfast.analysis.sweeps.flows import Blueprint, Rows
from ipmfast.analysis.sweeps.kinds import Sign
from ipmfast.definition.structure import Landing, Transition
from ipmfast.discrete.mesh import Axis, axis_for
from ipmfast.discrete.reduction.known import UNDERFLOW
from ipmfast.language.distributions import FAMILIES
from ipmfast.language.graph import X_NEXT
from ipmfast.language.points import SIZE

# Near the level that is warned of, rows are parted finely, since the check itself looks at more sizes than are here.
MISCOUNTS = SERIOUS_MISCOUNT * np.array([0.25, 0.5, 0.65, 0.8, 0.9, 0.95, 1, 1.05, 1.25, 2])
SAMPLED_SOURCES = 12  # from which the true mass of a distribution is found
# The effects of eviction that part the ranks. Ten steps double the effect, and a rank fits in a byte.
EFFECTS = SERIOUS_EFFECT / GENEROSITY * 1.07 ** np.arange(254)
SPILL = 1 / 64  # of the domain: how far past its end a kernel that is no distribution is taken to go on

Passages = Sequence[tuple[Transition, Passage]]  # of each term


class Stake(NamedTuple):
    """Who there is, and what one more would add to the main result, as a share of it. See checks/stakes.py."""

    counts: np.ndarray  # [row, node]
    recruits: np.ndarray  # [row]
    worth: np.ndarray  # [row, node]


class Symptoms:
    """Reads the signs and ranks from what each of a model's terms takes from each node."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        self._mesh = blueprint.mesh
        self._discrete = blueprint.discrete
        self._states = blueprint.discrete.definition.states
        self._has_stages = [state.kind == "classes" or bool(state.traits) for state in self._states]
        self._sources: dict[int | None, Axis] = {None: Axis(np.zeros(1), np.ones(1))}  # recruits have a dummy
        self._sources.update(enumerate(self._mesh.axes))
        self._picks = {
            state: np.unique(np.linspace(0, len(axis) - 1, SAMPLED_SOURCES).round().astype(int))
            for state, axis in self._sources.items()
        }
        self._samples = {state: axis.part(self._picks[state]) for state, axis in self._sources.items()}

    def of(self, rows: Rows, passages: Passages, stake: Stake) -> tuple[list[Sign], np.ndarray]:
        """The signs, and the ranks."""
        signs = list(self._of_survival(rows, passages))
        effects = np.zeros(rows.count)
        for transition, passage in _by_transition(passages).items():
            signs.append(self._sources_that_yield(transition, passage))
            if self._states[transition.target].kind != "continuous":
                continue
            rate = rows.rate_of(transition, self._sources[transition.source])
            if not transition.density.names.isdisjoint(rows.swept):
                signs += self._of_miscount(rows, transition, passage.whole / rate)
            if transition.eviction == "lost" and "eviction" not in self._discrete.definition.allow:
                effects += self._effect_of_eviction(transition, passage, rate, stake)
        return signs, np.searchsorted(EFFECTS, effects)  # NaN comes last

    def _of_survival(self, rows: Rows, passages: Passages) -> Iterator[Sign]:
        by_state: dict[int | None, np.ndarray] = {}
        for transition, passage in passages:
            if transition.kind == "survival":
                by_state[transition.source] = passage.whole + by_state.get(transition.source, 0)
        for survival in by_state.values():
            yield survival.max(axis=1) > SERIOUS_SURVIVAL

    def _sources_that_yield(self, transition: Transition, passage: Passage) -> np.ndarray:
        """A gap in the life cycle is only warned of if it takes in a whole state, but one stage can make it so."""
        if transition.source is not None and self._has_stages[transition.source]:
            return np.count_nonzero(passage.whole, axis=1) % 256  # a sign is one byte
        return passage.whole.max(axis=1) > 0

    def _of_miscount(self, rows: Rows, transition: Transition, counted: np.ndarray) -> list[Sign]:
        """How far the mesh's sum is from the truth, and whether the size is no distribution.

        `counted` is that sum from each source, and NaN where nobody leaves.
        """
        greatest = np.fmax.reduce(counted, axis=1, initial=0)
        whole_line = mass_within(self._discrete, Landing(transition, SIZE, transition.density), whole_line=True)
        whole = np.maximum(greatest, 1)
        if whole_line is not None:
            whole = rows.along(whole_line, "x", self._samples[transition.source]).max(axis=1)
        errors = np.zeros(1)
        # Gauss nodes only serve where the mesh is far finer than it need be.
        if any(piece.is_whole for piece in self._mesh.axes[transition.target].pieces):
            true = self._true_masses(rows, transition)
            misses = np.abs(counted[:, self._picks[transition.source]] - true)
            errors = np.fmax.reduce(misses, axis=1, initial=0) / true.max(axis=1)
            if transition.is_distribution:  # a sum that is too large shows at any source
                errors = np.maximum(errors, greatest - 1)
        return [np.searchsorted(MISCOUNTS, errors), np.abs(whole - 1) > SERIOUS_MISCOUNT]

    def _true_masses(self, rows: Rows, transition: Transition) -> np.ndarray:
        """What the mesh should count, from the sampled sources."""
        sample = self._samples[transition.source]
        if transition.eviction in ("truncate", "ends") and transition.density.op in FAMILIES:
            return np.ones((1, len(sample)))
        exact = mass_within(self._discrete, Landing(transition, SIZE, transition.density))
        if exact is not None:
            return rows.along(exact, "x", sample)
        cells = REFERENCE_REFINEMENT * self._mesh.counts[transition.target]
        finer = axis_for(self._states[transition.target], cells, "midpoint")
        density = self._discrete.rule.pointwise(transition.density, transition.source, X_NEXT)
        return self._blueprint.stored(density, sample, finer, rows.swept) @ finer.weights

    def _effect_of_eviction(
        self, transition: Transition, passage: Passage, rate: np.ndarray, stake: Stake
    ) -> np.ndarray:
        """As if those who are lost were worth as much as those at the end by which they leave."""
        weights = self._mesh.axes[transition.target].weights
        at_upper_end = passage.to_last / weights[-1]
        at_both_ends = passage.to_first / weights[0] + at_upper_end
        if transition.is_distribution:
            lost = np.maximum(rate - passage.whole, 0)
        else:
            lost = at_both_ends * (SPILL * weights.sum())
        if transition.source is None:
            lost = lost * stake.recruits[:, None]
        else:
            lost = lost * stake.counts[:, self._mesh.slices[transition.source]]
        # Those who land far outside leave no trace at either end, and are shared between the two.
        upward = np.vecdot(lost, (at_upper_end + UNDERFLOW) / (at_both_ends + 2 * UNDERFLOW))
        worth = stake.worth[:, self._mesh.slices[transition.target]]
        return upward * worth[:, -1] + (lost.sum(axis=1) - upward) * worth[:, 0]


def _by_transition(passages: Passages) -> dict[Transition, Passage]:
    """With the terms of each transition added up."""
    summed: dict[Transition, Passage] = {}
    for transition, passage in passages:
        earlier = summed.get(transition)
        summed[transition] = earlier._replace(whole=earlier.whole + passage.whole) if earlier else passage
    return summed
