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
    entries = pattern.arrivals | pattern.births.any(axis=1)
    for state in states_with_immigration:
        entries[pattern.mesh.slices[state]] = True
    if entries.any() and any(state.traits for state in definition.states):
        yield from _unreached_classes(pattern, definition, ~reached(pattern.edges, entries))
    unreached = _worth_telling(~reached(pattern.edges, entries | pattern.start), pattern, definition)
    if unreached.any():
        whole_state = any(unreached[classes].all() for classes in pattern.mesh.slices)
        message = f"nothing leads to {pattern.describe(unreached)}; is a transition missing?"
        yield Flaw("unreached", TOPIC, message, serious=whole_state)


def _unreached_classes(pattern: Pattern, definition: Definition, unreached: np.ndarray) -> Iterator[Flaw]:
    """A warning for a trait with classes that no newborn ever comes to, as when survivors are not told to age."""
    for state, axis, own in zip(definition.states, pattern.mesh.axes, pattern.mesh.slices, strict=True):
        on_grid = unreached[own].reshape(axis.shape)
        for place, trait in enumerate(state.traits):
            others = tuple(other for other in range(on_grid.ndim) if other != place)
            is_empty = on_grid.all(axis=others, keepdims=True)
            if trait.kind == "classes" and is_empty.any() and not is_empty.all():
                classes = np.zeros_like(unreached)
                classes[own] = np.broadcast_to(is_empty, axis.shape).ravel()
                message = (
                    f"no birth ever leads to {pattern.describe(classes)}. Survivors keep their {trait.name} unless "
                    f"becomes = {{ {trait.name} = ... }} changes it; is that missing?"
                )
                yield Flaw("unreached class", TOPIC, message, subject=state.name_of(trait.name), noun="trait")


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
