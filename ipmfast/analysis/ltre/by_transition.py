"""The classical LTRE of two kernels: each entry's difference, times the sensitivity of their mean (Caswell 1989)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices, nodes_for
from ipmfast.analysis.algebra.spectra import Spectrum
from ipmfast.analysis.demography.by_size import kernel_by_size
from ipmfast.analysis.demography.low_density import births_of, stepped_by_kernel, weighed_by_kernel
from ipmfast.analysis.demography.surface import Surface, SurfaceCells
from ipmfast.analysis.demography.transitions import worth_of_transitions
from ipmfast.errors import InputError
from ipmfast.support.lazy import cached_property


class _Role(NamedTuple):
    """What pairs a transition with its counterpart in the other model, wherever the two files list them."""

    kind: str
    source: int | None
    target: int | None
    number: int  # among the transitions that are alike in the rest


class _Flow(NamedTuple):
    """A transition, with the reproductive value of what it makes of the stable distribution."""

    role: _Role
    label: str
    worth: float


class Contribution(NamedTuple):
    label: str
    is_survival: bool
    amount: float


class MeanKernel:
    """The mean of two models' kernels at low density, on nodes that serve both."""

    def __init__(self, reference: Matrices, treatment: Matrices) -> None:
        nodes = nodes_for(reference.discrete, [reference.values], [(treatment.equations, treatment.values)])
        own_nodes = treatment.discrete.mesh.reduced(nodes.pieces)  # the same points, but of the treatment's own mesh
        self._reference = Matrices(reference.discrete, nodes, reference.values)
        self._treatment = Matrices(treatment.discrete, own_nodes, treatment.values)
        first, second = (each.survival + births_of(each) for each in (self._reference, self._treatment))

        spectrum = Spectrum((first + second) * 0.5)
        self._growth_rate = spectrum.radius
        if not spectrum.radius > 0 or spectrum.is_repeated or not spectrum.left @ spectrum.right:
            raise InputError(
                "the mean of the two kernels has no sensitivities: its growth rate is 0, or is shared by separate "
                "groups of stages."
            )
        self._stable = spectrum.right
        self._value = spectrum.left / (spectrum.left @ spectrum.right)

    @cached_property
    def contributions(self) -> list[Contribution]:
        """Of the reference's transitions, and then of any that only the treatment has."""
        unpaired = {flow.role: flow for flow in self._flows_of(self._treatment)}
        contributions = []
        for flow in self._flows_of(self._reference):
            in_treatment = unpaired.pop(flow.role).worth if flow.role in unpaired else 0.0
            contributions.append(Contribution(flow.label, flow.role.kind == "survival", in_treatment - flow.worth))
        taken = {contribution.label for contribution in contributions}
        for flow in unpaired.values():
            label = f"{flow.label} of the treatment" if flow.label in taken else flow.label
            contributions.append(Contribution(label, flow.role.kind == "survival", flow.worth))
        return contributions

    def surface(self, most: int) -> Surface:
        """The contribution of each entry, on about `most` cells."""
        both = (self._reference, self._treatment)
        # One step of the kernel carries an eigenvector from the nodes to the full mesh.
        stable = np.mean([stepped_by_kernel(each, self._stable) for each in both], axis=0) / self._growth_rate
        value = np.mean([weighed_by_kernel(each, self._value) for each in both], axis=0) / self._growth_rate
        cells = SurfaceCells(self._reference.discrete, most)
        before, after = (kernel_by_size(each, cells, value[cells.places], stable[cells.places]) for each in both)
        return cells.surface((after - before) * cells.stands_for)

    def _flows_of(self, matrices: Matrices) -> Iterator[_Flow]:
        alike: Counter[tuple[object, ...]] = Counter()
        for label, transition, worth in worth_of_transitions(matrices, self._value, self._stable):
            if transition is None:
                yield _Flow(_Role("recruits", None, None, 1), label, worth)
                continue
            way = (transition.kind if transition.is_split else "both", transition.source, transition.target)
            alike[way] += 1
            yield _Flow(_Role(*way, alike[way]), label, worth)
