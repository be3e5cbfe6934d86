"""What each transition is worth to a population: the reproductive value of all that it makes in a step."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.assembly import Flows
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.demography.low_density import recruits_on
from ipmfast.definition.structure import Transition
from ipmfast.discrete.terms import Term

RECRUITMENT = "recruitment"  # its label, where it is listed among the transitions


class Worth(NamedTuple):
    label: str
    transition: Transition | None  # None for the recruitment
    amount: float


def worth_of_transitions(matrices: Matrices, value: np.ndarray, counts: np.ndarray) -> Iterator[Worth]:
    """value . T counts, on the nodes: for each transition T, and then for any recruitment at low density."""
    nodes = matrices.mesh
    terms_by_label: dict[str, list[Term]] = {}
    for term in matrices.equations.flows:
        terms_by_label.setdefault(term.transition.label, []).append(term)
    for label, terms in terms_by_label.items():
        arrivals = Flows(terms, nodes, nodes, matrices.values, signed=True).times(counts)
        yield Worth(label, terms[0].transition, float(value @ arrivals))
    if matrices.discrete.definition.recruitment:
        yield Worth(RECRUITMENT, None, float(value @ recruits_on(matrices, nodes, counts)))
