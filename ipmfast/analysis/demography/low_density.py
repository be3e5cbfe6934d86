"""The kernel K = P + F of a population that is too small to be crowded. Its recruits count among the births, F."""

from __future__ import annotations

import numpy as np

from ipmfast.analysis.algebra.kernel import Kernel, plus_outer
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import Spectrum
from ipmfast.analysis.theorems.shapes import shape_of
from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.terms import of_kind


def establishment_at_low_density(matrices: Matrices) -> float:
    """g(0): the share of offspring that become recruits when there is no crowding. 0 if there is no recruitment."""
    if matrices.discrete.definition.recruitment is None:
        return 0.0
    return shape_of(matrices.discrete, matrices.values).g_zero(matrices.values["u"])


def births_of(matrices: Matrices) -> Kernel:
    """F: the reproduction, and the recruits at low density."""
    if matrices.discrete.definition.recruitment is None:
        return matrices.reproduction
    establishment = establishment_at_low_density(matrices)
    return plus_outer(matrices.reproduction, matrices.b(), establishment * matrices.weights("y"))


def births_on(matrices: Matrices, mesh: Mesh) -> np.ndarray:
    """F as a dense matrix, on the full mesh or on some of its cells."""
    births = matrices.operator(of_kind(matrices.equations.flows, "reproduction"), mesh, mesh).dense()
    if matrices.discrete.definition.recruitment is None:
        return births
    return births + np.outer(matrices.b(mesh), establishment_at_low_density(matrices) * matrices.weights("y", mesh))


def survival_on(matrices: Matrices, mesh: Mesh) -> np.ndarray:
    """P as a dense matrix, likewise."""
    return matrices.operator(of_kind(matrices.equations.flows, "survival"), mesh, mesh).dense()


def kernel_on(matrices: Matrices, mesh: Mesh) -> np.ndarray:
    """K = P + F as a dense matrix, likewise."""
    return survival_on(matrices, mesh) + births_on(matrices, mesh)


def spectrum_at_low_density(matrices: Matrices) -> Spectrum:
    """Of K = P + F."""
    if matrices.discrete.definition.recruitment is None:
        return matrices.spectrum
    return Spectrum(matrices.survival + births_of(matrices))


def recruits_on(matrices: Matrices, mesh: Mesh, counts: np.ndarray) -> np.ndarray:
    """From counts on the nodes, their recruits of one step on any mesh."""
    return establishment_at_low_density(matrices) * (matrices.weights("y") @ counts) * matrices.b(mesh)


def stepped_by_kernel(matrices: Matrices, counts: np.ndarray) -> np.ndarray:
    """K counts: from counts on the nodes, those on the full mesh a step later."""
    return matrices.stepped(counts) + recruits_on(matrices, matrices.discrete.mesh, counts)


def weighed_by_kernel(matrices: Matrices, weights: np.ndarray) -> np.ndarray:
    """weights K: from weights on the nodes, the weight of what each cell of the full mesh becomes in a step."""
    per_offspring = establishment_at_low_density(matrices) * (weights @ matrices.b())
    return matrices.weighed(weights) + per_offspring * matrices.weights("y", matrices.discrete.mesh)
