"""Gaps in the life cycle: stages that nothing leads to, and stages that never lead to a birth."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from ipmfast.analysis.algebra.graphs import reached
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.checks.context import Context
from ipmfast.analysis.checks.flaws import Flaw
from ipmfast.definition.definition import Definition

TOPIC = "life cycle"


def gaps_in_life_cycle(context: Context) -> Iterator[Flaw]:
    """The stages that cannot be reached, and those that cannot reproduce, whatever values the forcing takes."""
    pattern = context.pattern
    key = ("life cycle", context.varying, pattern.discrete.rule.kind, tuple(context.matrices.mesh.pieces))
    yield from context.memory.recall(key, lambda: list(_gaps(context, pattern)), context.matrices.values, pattern.names)


def _gaps(context: Context, pattern: Pattern) -> Iterator[Flaw]:
    states_with_immigration = {
        transition.target
        for transition in context.definition.transitions
        if transition.kind == "immigration" and not transition.is_default_immigration
    }
    yield from _unreached(pattern, context.definition, states_with_immigration)
    if context.definition.is_split:
        yield from _barren(pattern, context.definition, has_immigration=bool(states_with_immigration))


def _worth_telling(classes: np.ndarray, pattern: Pattern, definition: Definition) -> np.ndarray:
    """Of a state with traits, only the whole. That nobody is a large lamb, or breeds in old age, is no gap."""
    told = classes.copy()
    for state, own in zip(definition.states, pattern.mesh.slices, strict=True):
        if state.traits:
            told[own] = classes[own].all()
    return told


def _unreached(pattern: Pattern, definition: Definition, states_with_immigration: Collection[int]) -> Iterator[Flaw]:
    """A warning if nothing leads to a whole state, and a note if only to a part of one."""
    entries = pattern.start | pattern.arrivals | pattern.births.any(axis=1)
    for state in states_with_immigration:
        entries[pattern.mesh.slices[state]] = True
    unreached = _worth_telling(~reached(pattern.edges, entries), pattern, definition)
    if unreached.any():
        whole_state = any(unreached[classes].all() for classes in pattern.mesh.slices)
        message = f"nothing leads to {pattern.describe(unreached)}; is a transition missing?"
        yield Flaw("unreached", TOPIC, message, serious=whole_state)


def _barren(pattern: Pattern, definition: Definition, has_immigration: bool) -> Iterator[Flaw]:
    """A warning if nobody reproduces in a model that seems to need births, and a note if only some cannot."""
    barren = _worth_telling(pattern.barren, pattern, definition)
    if barren.all():
        states_births = any(transition.kind in ("reproduction", "recruits") for transition in definition.transitions)
        has_sizes = any(state.kind == "continuous" for state in definition.states)
        needs_births = states_births or (has_sizes and not has_immigration)
        yield Flaw("barren", TOPIC, "nobody ever reproduces.", serious=needs_births)
    elif barren.any():
        message = f"{pattern.describe(barren)} can never reproduce, so the life cycle is reducible."
        yield Flaw("barren", TOPIC, message, serious=False)
