"""Leading eigenvalues of any kernel: periodic or reducible, dense, sparse or chained.

A kernel's eigenvalues are those of its groups of nodes. For each group, `perron_root.py` gives the radius if no entry
is negative, and `moduli.py` otherwise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra import iteration, perron_root
from ipmfast.analysis.algebra.chained import ChainedKernel
from ipmfast.analysis.algebra.graphs import Cycle, cycle_of, groups_of, reached
from ipmfast.analysis.algebra.kernel import Kernel, absolute, among, as_array, is_signed, plus_outer, rescaled
from ipmfast.analysis.algebra.moduli import QUICK_FOR_LAPACK, balancing_units, largest_modulus, leading_pair
from ipmfast.analysis.algebra.perron_root import PRECISION, Eigenpair
from ipmfast.analysis.algebra.resolvent import too_slow
from ipmfast.analysis.algebra.unchained import as_band
from ipmfast.errors import InputError
from ipmfast.support.lazy import cached_property

DENSE = 160  # up to this size, a kernel is held as an array, and all its eigenvalues may be computed
FEW_FOR_LAPACK = 24  # rows, on which it is quick, and spares compiling
MOST_FOR_ARNOLDI = 1000  # rows of an array, which it copies twice
TIE = 1e-9  # closer than this, relatively, two numbers are not told apart
# Plain steps that are tried first. They cost about as much as the factors that they may save.
DENSE_STEPS = 200
SPARSE_STEPS = 30
ROUGH_STEPS = 16
ROUGH = 2e-3  # of the first step's change. If it falls so low in so few steps, all later ones add up to about as much


def below(a: float, b: float) -> bool:
    """a < b by more than the error of computing them."""
    return bool(a < b and (np.isinf(b) or b - a > TIE * abs(b)))


def radius(kernel: Kernel) -> float:
    """The spectral radius."""
    return Spectrum(kernel).radius


def perron(kernel: Kernel) -> Eigenpair:
    """The spectral radius, and its eigenvector with sum 1."""
    spectrum = Spectrum(kernel)
    return Eigenpair(spectrum.radius, spectrum.right)


class NodeGroup(NamedTuple):
    """Nodes that all lead to one another, and the spectral radius of the flows among them."""

    nodes: np.ndarray
    radius: float


class Spectrum:
    """What is known of a kernel's leading eigenvalues. Each part is computed when first needed."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = _dense_if_small(kernel)
        self._is_signed = is_signed(self.kernel)

    @cached_property
    def radius(self) -> float:
        return self._quick_pair.value if self._quick_pair else self.groups[0].radius

    @cached_property
    def right(self) -> np.ndarray:
        """The eigenvector of the radius, with sum 1."""
        return self._quick_pair.vector if self._quick_pair else self._eigenvector(self.kernel)

    @cached_property
    def left(self) -> np.ndarray:
        """The same of the transposed kernel."""
        pair = _quick_pair(self.kernel.T, self._is_signed)
        return pair.vector if pair else self._eigenvector(self.kernel.T)

    @cached_property
    def rough_left(self) -> np.ndarray:
        """The same to about three digits, where a chain gives those in a few plain steps."""
        if isinstance(self.kernel, ChainedKernel) and not self._is_signed and self.radius:
            weights = np.ones(len(self.kernel))
            changes = []
            for _ in range(ROUGH_STEPS):
                before = weights
                weights = before @ self.kernel / self.radius
                changes.append((np.abs(weights - before) / (before + iteration.UNSEEN)).max())
                if changes[-1] <= ROUGH * min(changes[0], 1):
                    return weights / weights.sum()
        return self.left

    @cached_property
    def _quick_pair(self) -> Eigenpair | None:
        return _quick_pair(self.kernel, self._is_signed)

    def _eigenvector(self, kernel: Kernel) -> np.ndarray:
        if self.radius == 0:  # everyone leaves in time, last of all from the nodes that lead nowhere
            dead_ends = ~kernel.any(axis=0)
            vector = dead_ends / dead_ends.sum() if dead_ends.any() else None
        elif isinstance(kernel, ChainedKernel) and not self._is_signed:
            vector = self._from_leading_groups(kernel)
        else:
            vector = _eigenvector_of(kernel, self.radius)
        if vector is not None:
            return vector
        if len(kernel) <= DENSE:
            return perron_root.by_lapack(as_array(kernel)).vector
        raise InputError(
            "the stable distribution spans more orders of magnitude than a computer's numbers do, since individuals "
            "drift along the whole domain and too few come back; is reproduction missing?"
        )

    def _from_leading_groups(self, kernel: ChainedKernel) -> np.ndarray | None:
        """An iteration needs an eigenvector with no zeros, so it is kept to the nodes that the leading groups fill."""
        tied = [group.nodes for group in self.groups if group.radius >= self.radius * (1 - 2 * PRECISION)]
        is_filled = np.zeros(len(kernel), dtype=bool)
        for nodes in tied:
            own = reached(kernel, np.isin(np.arange(len(kernel)), nodes))
            if sum(own[others[0]] for others in tied) == 1:  # or it would be outgrown by another that it feeds
                is_filled |= own
        if is_filled.all() or not is_filled.any():
            return _eigenvector_of(kernel, self.radius)
        vector = np.zeros(len(kernel))
        vector[is_filled] = Spectrum(among(kernel, np.flatnonzero(is_filled))).right
        return vector

    @cached_property
    def groups(self) -> list[NodeGroup]:
        """In falling order of their radii. Of the nodes that are a group by themselves, only the first two."""
        single, larger = groups_of(self.kernel)
        staying = np.abs(self.kernel.diagonal()[single])
        groups = [NodeGroup(single[[best]], float(staying[best])) for best in np.argsort(-staying)[:2]]
        groups += [NodeGroup(nodes, self._radius_among(nodes)) for nodes in larger]
        # A radius that could not be found comes first, since it may be the largest.
        return sorted(groups, key=lambda group: np.nan_to_num(group.radius, nan=np.inf), reverse=True)

    def _radius_among(self, nodes: np.ndarray) -> float:
        if len(nodes) == len(self.kernel):
            kernel = self.kernel
            pair = self._quick_pair
        else:
            kernel = _dense_if_small(among(self.kernel, nodes))
            pair = _quick_pair(kernel, is_signed(kernel))
        if pair:
            return pair.value
        if not is_signed(kernel):
            factorable = _factorable(kernel)
            return _by_patience(kernel).value if factorable is None else perron_root.by_bisection(factorable)
        bound = radius(absolute(kernel))
        balanced = rescaled(kernel, balancing_units(kernel, bound))
        return largest_modulus(balanced, bound, cycle_of(absolute(kernel)).period)

    @property
    def is_repeated(self) -> bool:
        """Whether separate groups share the radius."""
        return len(self.groups) > 1 and not below(self.groups[1].radius, self.groups[0].radius)

    @cached_property
    def cycle(self) -> Cycle:
        """Of the leading group."""
        return cycle_of(absolute(among(self.kernel, self.groups[0].nodes)))

    @cached_property
    def second_modulus(self) -> float:
        """Of the eigenvalues, with the leading one left out once. NaN if rounding hides it."""
        if self.radius == 0 or self.cycle.period > 1:
            return self.radius
        leading, *others = self.groups
        of_others = others[0].radius if others else 0.0
        kernel = among(self.kernel, leading.nodes)
        return float(np.maximum(of_others, _second_modulus(kernel, leading.radius)))


def _dense_if_small(kernel: Kernel) -> Kernel:
    """A few nodes of a large chain are small too, since each product with them would pass through all of it."""
    is_small_part = isinstance(kernel, ChainedKernel) and len(kernel) ** 2 <= min(kernel.products, MOST_FOR_ARNOLDI**2)
    return as_array(kernel) if len(kernel) <= DENSE or is_small_part else kernel


def _factorable(kernel: Kernel) -> Kernel | None:
    """The same kernel in a form that has LU factors, if it has one."""
    return as_band(kernel) if isinstance(kernel, ChainedKernel) else kernel


def _by_patience(kernel: Kernel) -> Eigenpair:
    """For a chain that has no sparse factors, and that a brief iteration has left unsettled."""
    if is_signed(kernel):
        pair: Eigenpair | None = leading_pair(kernel.__matmul__, len(kernel))
    else:
        pair = perron_root.by_iteration(kernel.__matmul__, len(kernel), iteration.PATIENT)
    if pair is None or np.isnan(pair.value):
        raise too_slow("the stable distribution", len(kernel))
    return pair


def _eigenvector_of(kernel: Kernel, value: float) -> np.ndarray | None:
    """For a leading eigenvalue. None if it spans more than floating point can hold."""
    factorable = _factorable(kernel)
    return _by_patience(kernel).vector if factorable is None else perron_root.eigenvector(factorable, value)


def _quick_pair(kernel: Kernel, signed: bool) -> Eigenpair | None:
    """The radius and its eigenvector, if they can be had without factors."""
    size = len(kernel)
    if signed:
        return perron_root.by_lapack(as_array(kernel)) if size <= DENSE else None
    if isinstance(kernel, np.ndarray) and size <= MOST_FOR_ARNOLDI:
        pair = perron_root.by_lapack(kernel) if size <= FEW_FOR_LAPACK else perron_root.by_arnoldi(kernel)
        return pair if pair and perron_root.is_proved(kernel, pair) else None
    if isinstance(kernel, ChainedKernel):
        return perron_root.by_iteration(kernel.__matmul__, len(kernel), iteration.BRIEF)
    steps = DENSE_STEPS if isinstance(kernel, np.ndarray) else SPARSE_STEPS
    return perron_root.by_plain_steps(kernel.__matmul__, size, min(steps, size // 2))


def _second_modulus(kernel: Kernel, leading: float) -> float:
    """Of one group, whose radius is `leading`."""
    if len(kernel) == 1:
        return 0.0
    bound = radius(absolute(kernel)) if is_signed(kernel) else leading
    balanced = rescaled(kernel, balancing_units(kernel, bound))
    if len(kernel) <= QUICK_FOR_LAPACK:
        return float(np.sort(np.abs(np.linalg.eigvals(as_array(balanced))))[-2])

    def eigenvector_of(matrix: Kernel) -> np.ndarray | None:
        pair = _quick_pair(matrix, matrix.is_signed) if isinstance(matrix, ChainedKernel) else None
        return pair.vector if pair else _eigenvector_of(matrix, leading)

    right = eigenvector_of(balanced)
    left = eigenvector_of(balanced.T)
    if right is None or left is None or not left @ right:
        return np.nan
    without_leading = plus_outer(balanced, right, -leading * left / (left @ right))
    second = largest_modulus(without_leading, bound)
    return 0.0 if second < 10 * PRECISION * leading else second  # no more than the error of what was taken away
