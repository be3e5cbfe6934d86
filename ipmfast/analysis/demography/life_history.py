"""Standard demography of a linear model, or of any model while its population is small."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ipmfast.analysis.algebra.masses import immortal_nodes
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.spectra import TIE, moduli, perron, reached
from ipmfast.analysis.theorems.shapes import shape_of
from ipmfast.discrete.mesh import Mesh
from ipmfast.support.validation import as_count

ByState = dict[str, np.ndarray]


def establishment_at_low_density(matrices: Matrices) -> float:
    discrete, values = matrices.discrete, matrices.values
    return shape_of(discrete, values).g_zero(values["u"]) if discrete.definition.recruitment else 0.0


def births_of(matrices: Matrices) -> np.ndarray:
    """F: the reproduction, and the recruits at low density."""
    if matrices.discrete.definition.recruitment is None:
        return matrices.reproduction
    return matrices.reproduction + establishment_at_low_density(matrices) * np.outer(
        matrices.b(), matrices.weights("y")
    )


class Demography:
    """Of the kernel K = P + F: survival, and reproduction with recruitment. Values by size are by state's name."""

    def __init__(self, matrices: Matrices, pattern: Pattern) -> None:
        self._matrices, self._pattern = matrices, pattern
        self._establishment, self._births = establishment_at_low_density(matrices), births_of(matrices)
        self._kernel = matrices.survival + self._births
        self.growth_rate, self._right = perron(self._kernel)

    @property
    def irreducible(self) -> bool:
        return self._pattern.irreducible

    @property
    def period(self) -> int | None:
        """1 unless the stages take turns, so that no distribution is ever settled on. None if reducible."""
        return self._pattern.period if self.irreducible else None

    @cached_property
    def damping_ratio(self) -> float:
        """The growth rate over the modulus of the next eigenvalue."""
        found = moduli(self._kernel)
        return float(found[0] / found[1]) if len(found) > 1 and found[1] > 1e-14 * found[0] else np.inf

    @cached_property
    def _left(self) -> np.ndarray:
        left = perron(self._kernel.T)[1]
        apart = abs(left @ self._right) <= 1e-13 * left.max() * self._right.max()
        if not self.growth_rate > 0 or (not self.irreducible and (apart or self._is_repeated())):
            raise self._matrices.discrete.fault(
                "has no single reproductive value: its growth rate is 0, or is shared by separate groups of stages."
            )
        return left / (left @ self._right)

    def _is_repeated(self) -> bool:
        if self.damping_ratio > 1 + TIE:
            return False
        return bool(np.isclose(np.linalg.eigvals(self._kernel), self.growth_rate, TIE, 0).sum() > 1)

    def _from_each_cell(self, weights: np.ndarray) -> np.ndarray:
        """weights K, for the cells of the full mesh."""
        matrices = self._matrices
        recruited = self._establishment * (weights @ matrices.b()) * matrices.weights("y", matrices.discrete.mesh)
        return matrices.weighed(weights) + recruited

    @cached_property
    def _stable(self) -> np.ndarray:
        matrices, full = self._matrices, self._matrices.discrete.mesh
        if matrices.mesh is full:
            return self._right
        counts = matrices.stepped(self._right) + self._establishment * (
            matrices.weights("y") @ self._right
        ) * matrices.b(full)
        return counts / counts.sum()

    @cached_property
    def _value(self) -> np.ndarray:
        return self._from_each_cell(self._left) / self.growth_rate

    @property
    def stable_distribution(self) -> ByState:
        """Densities whose counts sum to 1."""
        return self._matrices.by_state(self._stable, density=True)

    @property
    def reproductive_value(self) -> ByState:
        """Scaled to a mean of 1 over the stable distribution."""
        return self._matrices.by_state(self._value)

    @property
    def reactivity(self) -> float:
        """The most that any start can grow in one step, relative to the growth rate."""
        return (
            float(self._from_each_cell(np.ones(len(self._kernel))).max() / self.growth_rate)
            if self.growth_rate
            else np.inf
        )

    @property
    def inertia(self) -> tuple[float, float]:
        """The least and greatest long-run size of any start, relative to a start of the stable distribution."""
        return float(self._value.min()), float(self._value.max())

    def kernel_sensitivity(self, most: int = 2000) -> np.ndarray:
        """d(growth rate) / dA[i, j]. On a mesh of more than `most` cells, for every k-th row and column."""
        cut = self._every(most)
        return np.outer(self._value[cut], self._stable[cut])

    def kernel_elasticity(self, most: int = 2000) -> np.ndarray:
        """The entries' shares of the growth rate, which sum to 1; thinned likewise, each then standing for k x k."""
        matrices, cut = self._matrices, self._every(most)
        full = matrices.discrete.mesh
        thin = Mesh(
            [
                axis.part(cut[(cut >= own.start) & (cut < own.stop)] - own.start)
                for axis, own in zip(full.axes, full.slices, strict=True)
            ]
        )
        kernel = matrices.operator(matrices.equations.flows, thin, thin).dense()
        kernel = kernel + self._establishment * np.outer(matrices.b(thin), matrices.weights("y", thin))
        share = np.repeat(np.divide(full.counts, thin.counts), thin.counts)
        return kernel * self.kernel_sensitivity(most) * np.outer(share, share) / self.growth_rate

    def _every(self, most: int) -> np.ndarray:
        mesh = self._matrices.discrete.mesh
        stride = -(-mesh.size // as_count("most", most, most=20_000))
        return np.concatenate(
            [np.arange(own.start + min(stride, own.stop - own.start) // 2, own.stop, stride) for own in mesh.slices]
        )

    def change_in_growth(self, after: Matrices, before: Matrices) -> float:
        """To first order."""
        difference = after.survival + births_of(after) - before.survival - births_of(before)
        return float(self._left @ difference @ self._right)

    @cached_property
    def _immortal(self) -> np.ndarray:
        return immortal_nodes(self._matrices)

    def _lifetime(self, weights: np.ndarray) -> np.ndarray:
        """weights (I - P)^-1, leaving out the time spent in immortal groups."""
        mortal, out = ~self._immortal, np.zeros(weights.shape)
        out[..., mortal] = np.linalg.solve(
            np.eye(mortal.sum()) - self._matrices.survival[np.ix_(mortal, mortal)].T, weights[..., mortal].T
        ).T
        return out

    @cached_property
    def _next_generation(self) -> tuple[float, np.ndarray]:
        if (reached(self._matrices.survival > 0, self._immortal) & self._births.any(axis=0)).any():
            newborn = self._births @ self._right
            return np.inf, newborn / (newborn.sum() or 1)
        return perron(np.maximum(self._lifetime(self._births), -np.inf if self._births.min() < 0 else 0))

    @property
    def net_reproductive_rate(self) -> float:
        """R0: the spectral radius of F (I - P)^-1."""
        return self._next_generation[0]

    @property
    def generation_time(self) -> float | None:
        """log R0 / log(growth rate): the time in which the population grows by the factor R0."""
        if not (0 < self.net_reproductive_rate < np.inf and self.growth_rate > 0):
            return None
        if abs(self.growth_rate - 1) < 1e-7:  # the limit
            return float(1 / (self._left @ self._births @ self._right))
        return float(np.log(self.net_reproductive_rate) / np.log(self.growth_rate))

    @cached_property
    def _life(self) -> tuple[np.ndarray, np.ndarray]:
        """The expected steps alive from each node, and the nodes from which they have no end."""
        return self._lifetime(np.ones(len(self._kernel))), reached(self._matrices.survival.T > 0, self._immortal)

    @property
    def life_expectancy(self) -> ByState:
        """The expected number of censuses alive, this one included; infinite where some never die."""
        (steps, endless), matrices = self._life, self._matrices
        found = 1 + matrices.weighed(np.maximum(steps, 0), survivors_only=True)
        if endless.any():
            found[matrices.weighed(endless * 1.0, survivors_only=True) > 0] = np.inf
        return matrices.by_state(found)

    @property
    def life_expectancy_at_birth(self) -> float | None:
        """Over the newborns of the stable distribution."""
        newborn, (steps, endless) = self._births @ self._right, self._life
        if not newborn.sum() > 1e-12:  # the stable distribution is all past reproduction
            newborn = self._next_generation[1] * (self.net_reproductive_rate > 0)
        if not newborn.sum() > 0:
            return None
        return np.inf if newborn[endless].any() else float(steps @ newborn / newborn.sum())
