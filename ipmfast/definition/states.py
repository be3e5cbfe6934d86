"""Reading the [states] of a model, with their traits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmfast.definition import stages
from ipmfast.definition.parts import Parts
from ipmfast.definition.structure import Dimension, State
from ipmfast.errors import InputError, located, quoted
from ipmfast.language.graph import ZERO
from ipmfast.support.validation import as_count, as_finite, as_table

TRAIT_ENTRIES = ("domain", "mesh", "classes")
STATE_ENTRIES = (*TRAIT_ENTRIES, "traits", "initial")

DEFAULT_MESH = 100
LARGEST_MESH = 10**9
MOST_CLASSES = 10**6
MOST_TRAITS = 2
MOST_CLASSES_OF_A_TRAIT = 2000


def read_states(table: object) -> list[State]:
    """The states, as yet empty."""
    tables = as_table("[states]", table)
    if not tables:
        raise InputError("the model needs at least one state, such as [states.plants].")
    states = [_read_state(key, entries) for key, entries in tables.items()]
    for key in trait_names(states):
        if key in tables:
            raise InputError(f'"{key}" names both a state and a trait; rename one.')
    return states


def trait_names(states: Sequence[State]) -> list[str]:
    """Each once, though several states may have it."""
    return list(dict.fromkeys(trait.name for state in states for trait in state.traits))


def _read_state(key: str, table: object) -> State:
    with located(f'state "{key}"'):
        entries = as_table("the state", table, STATE_ENTRIES)
        size = _read_dimension(key, entries, "a state")
        traits = as_table("traits", entries.get("traits", {}))
        if len(traits) > MOST_TRAITS:
            raise InputError(
                f"a state may have {MOST_TRAITS} traits, and this has {len(traits)}; give each class of one trait a "
                "state of its own."
            )
        return State(**vars(size), initial=ZERO, traits=tuple(_read_trait(*item) for item in traits.items()))


def _read_trait(key: str, table: object) -> Dimension:
    with located(f"trait {quoted(key)}"):
        if not isinstance(table, dict) or not table.keys() & {"domain", "classes"}:
            raise InputError(
                f'write it as {key} = {{ classes = 10 }}, {key} = {{ classes = ["first", "second"] }}, or '
                f"{key} = {{ domain = [0, 1], mesh = 50 }}."
            )
        trait = _read_dimension(key, as_table("the trait", table, TRAIT_ENTRIES), "a trait")
        if trait.kind == "classes" and trait.cells > MOST_CLASSES_OF_A_TRAIT:
            raise InputError(
                f"a trait may have {MOST_CLASSES_OF_A_TRAIT:,} classes, and this has {trait.cells:,}; let the last "
                "stand for all the rest, or give the trait a domain."
            )
        return trait


def _read_dimension(key: str, entries: Parts, noun: str) -> Dimension:
    if "domain" in entries:
        domain = _read_domain(entries)
        cells = as_count("the mesh", entries.get("mesh", DEFAULT_MESH), most=LARGEST_MESH)
        return Dimension(key, "continuous", cells, domain)
    if "mesh" in entries:
        raise InputError(f'{noun} with a "mesh" needs a "domain".')
    classes = entries.get("classes", 1)
    names = stages.as_stage_names(classes) if isinstance(classes, list) else ()
    cells = len(names) or as_count("classes", classes, most=MOST_CLASSES)
    return Dimension(key, "classes" if "classes" in entries else "number", cells, (-0.5, cells - 0.5), names)


def _read_domain(entries: Parts) -> tuple[float, float]:
    ends = as_finite("the domain", entries["domain"], [1])
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < np.inf or "classes" in entries:
        raise InputError('the domain must be [lower, upper] with lower < upper, and excludes "classes".')
    return float(ends[0]), float(ends[1])
