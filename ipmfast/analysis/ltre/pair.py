"""What a reference and a treatment must have in common to be compared, and the parameters in which they differ."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.demography.sensitivity import label_of
from ipmfast.definition.definition import Definition
from ipmfast.definition.structure import Dimension
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError, quoted
from ipmfast.language.points import SIZE

_EXPRESSIONS = ("rates", "transitions", "recruitment")  # the parts of a model that make its kernel
_BY_TRANSITION = "they can be compared by transition, but not by parameter."


class Change(NamedTuple):
    """A number that differs: a parameter, or an entry of one that is a list."""

    parameter: str
    place: tuple[int, ...]  # in the list
    reference: float
    treatment: float

    @property
    def label(self) -> str:
        return label_of(self.parameter, self.place)


def require_same_mesh(reference: Discretisation, treatment: Discretisation) -> None:
    """Without that, an entry of one kernel has no counterpart in the other."""
    own = reference.definition.states
    others = treatment.definition.states
    if [state.name for state in own] != [state.name for state in others]:
        raise _unlike("the same states, in the same order", _names(own), _names(others))
    for state, other in zip(own, others, strict=True):
        if list(state.dimensions) != list(other.dimensions):
            needed = f"the same traits for {state.name}, in the same order"
            raise _unlike(needed, _names(state.traits), _names(other.traits))
        for key, dimension in state.dimensions.items():
            what = f"{'sizes' if key == SIZE else key} for {state.name}"
            _require_alike(dimension, other.dimensions[key], what)
    for name, cells in reference.cells.items():
        if cells != treatment.cells[name]:
            raise _unlike(f"the same mesh for {name}", f"{cells:,} cells", f"{treatment.cells[name]:,}")
    if reference.cells and reference.rule.kind != treatment.rule.kind:
        raise _unlike("the same rule", quoted(reference.rule.kind), quoted(treatment.rule.kind))


def _require_alike(own: Dimension, other: Dimension, what: str) -> None:
    if (own.kind, own.domain) != (other.kind, other.domain):
        raise _unlike(f"the same {what}", _extent(own), _extent(other))
    for stage, counterpart in zip(own.stage_names, other.stage_names, strict=False):  # either may have no names
        if stage != counterpart:
            raise _unlike("the same stages, in the same order", quoted(stage), f"{quoted(counterpart)} in its place")


def _unlike(needed: str, of_reference: str, of_treatment: str) -> InputError:
    return InputError(f"an LTRE needs {needed}; the reference has {of_reference}, and the treatment {of_treatment}.")


def _names(named: Sequence[Dimension]) -> str:
    return quoted(", ".join(each.name for each in named)) if named else "none"


def _extent(dimension: Dimension) -> str:
    if dimension.kind == "continuous":
        return f"the domain {list(dimension.domain)}"
    return f"{dimension.cells:,} classes" if dimension.kind == "classes" else "a single number"


def changes_between(reference: Discretisation, treatment: Discretisation) -> list[Change]:
    """In the reference's order. Raises InputError unless the two differ in nothing but the values of parameters."""
    own = reference.definition
    other = treatment.definition
    unshared = own.parameters.keys() ^ other.parameters.keys()
    if unshared:
        owner = "reference" if min(unshared) in own.parameters else "treatment"
        raise InputError(f"only the {owner} has the parameter {quoted(min(unshared))}, so {_BY_TRANSITION}")
    if not _have_same_expressions(own, other):
        raise InputError(f"the two models differ in their expressions, so {_BY_TRANSITION}")

    changes = []
    for name, value in own.parameters.items():
        before = np.asarray(value)
        after = np.asarray(other.parameters[name])
        if before.shape != after.shape:
            raise InputError(
                f"{quoted(name)} has the shape {before.shape} in the reference and {after.shape} in the treatment, "
                f"so {_BY_TRANSITION}"
            )
        for place in map(tuple, np.argwhere(before != after).tolist()):
            changes.append(Change(name, place, float(before[place]), float(after[place])))
    return changes


def _have_same_expressions(own: Definition, other: Definition) -> bool:
    """As they were written, or else as they were read: the graphs forgive spaces, and the text lists and functions."""
    if all(own.parts.get(key) == other.parts.get(key) for key in _EXPRESSIONS):
        return True
    return own.transitions == other.transitions and own.recruitment == other.recruitment
