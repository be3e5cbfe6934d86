"""A discretised model at other values of its parameters."""

from __future__ import annotations

from collections.abc import Mapping

from ipmfast.discrete.discretisation import Discretisation


def variant_of(discrete: Discretisation, changes: Mapping[str, object]) -> Discretisation:
    """On the same mesh and by the same rule. Raises InputError if the model is not valid with the changes."""
    return Discretisation(discrete.definition.with_parameters(changes), discrete.cells, discrete.rule.kind)
