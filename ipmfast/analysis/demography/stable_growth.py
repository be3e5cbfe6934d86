"""The leading eigenvalue and eigenvectors of the kernel at low density, on the nodes and on the full mesh."""

from __future__ import annotations

import numpy as np

from ipmfast.analysis.algebra.cycles import long_run_sizes
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.demography.low_density import (
    establishment_at_low_density,
    spectrum_at_low_density,
    stepped_by_kernel,
    weighed_by_kernel,
)
from ipmfast.errors import located
from ipmfast.support.lazy import cached_property


class StableGrowth:
    """The growth rate, the stable distribution as counts that sum to 1, and the reproductive value."""

    def __init__(self, matrices: Matrices, pattern: Pattern) -> None:
        self._matrices = matrices
        self._pattern = pattern
        self._establishment = establishment_at_low_density(matrices)
        self.spectrum = spectrum_at_low_density(matrices)
        self.growth_rate = self.spectrum.radius

    @property
    def _is_primitive(self) -> bool:
        """The pattern counts the recruitment as a link, which it is not if nobody establishes at low density."""
        has_idle_recruitment = self._matrices.discrete.definition.recruitment and not self._establishment
        return self._pattern.primitive and not has_idle_recruitment

    @property
    def counts_on_nodes(self) -> np.ndarray:
        with located(self._matrices.discrete.definition.label):
            return self.spectrum.right

    @cached_property
    def value_on_nodes(self) -> np.ndarray:
        """The left eigenvector, scaled so that its product with the right one is 1."""
        if self.growth_rate > 0 and (self._is_primitive or not self.spectrum.is_repeated):
            with located(self._matrices.discrete.definition.label):
                left = self.spectrum.left
            overlap = left @ self.counts_on_nodes
            if overlap:
                return left / overlap
        raise self._matrices.discrete.fault(
            "has no single reproductive value: its growth rate is 0, or is shared by separate groups of stages."
        )

    @cached_property
    def counts_on_mesh(self) -> np.ndarray:
        """One step of the kernel carries an eigenvector from the nodes to the full mesh."""
        if self._matrices.mesh is self._matrices.discrete.mesh:
            return self.counts_on_nodes
        counts = stepped_by_kernel(self._matrices, self.counts_on_nodes)
        return counts / counts.sum()

    @cached_property
    def value_on_mesh(self) -> np.ndarray:
        return weighed_by_kernel(self._matrices, self.value_on_nodes) / self.growth_rate

    def inertia(self) -> tuple[float, float]:
        """See `Demography.inertia`."""
        value = self.value_on_mesh
        if self._is_primitive or self.spectrum.cycle.period == 1:
            return float(value.min()), float(value.max())
        sizes = long_run_sizes(self.spectrum)
        extremes = []
        for _ in range(self.spectrum.cycle.period):
            on_mesh = weighed_by_kernel(self._matrices, sizes) / self.growth_rate
            extremes += [on_mesh.min(), on_mesh.max()]
            sizes = sizes @ self.spectrum.kernel / self.growth_rate
        return float(min(extremes)), float(max(extremes))
