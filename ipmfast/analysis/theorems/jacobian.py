"""One step of any model on its nodes, and how a small disturbance of a population changes in that step."""

from __future__ import annotations

import numpy as np

from ipmfast.analysis.algebra.kernel import Kernel, among, plus_outer
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import radius
from ipmfast.analysis.theorems.shapes import shape_of
from ipmfast.definition.laws import Y, Z
from ipmfast.discrete.discretisation import weight_vector
from ipmfast.errors import InputError
from ipmfast.language.functions import evaluate

RELATIVE_STEP = 1e-5  # in an observable: near the cube root of the rounding error, as a central difference needs
STEP_FROM_ZERO = 1e-9  # of the population's total: the newcomers from whom a slope at 0 is found


def weights_of(matrices: Matrices, series: str) -> np.ndarray:
    """What an individual at each node adds to an observable, or to the y or z of a recruitment."""
    return weight_vector(matrices.equations.weights[series], matrices.mesh, matrices.values)


def observables_of(matrices: Matrices, counts: np.ndarray) -> dict[str, float]:
    """Every observable of the model, for counts on the nodes."""
    return {name: float(weights_of(matrices, name) @ counts) for name in matrices.discrete.definition.observables}


def recruits_at(matrices: Matrices, y: float, z: float) -> float:
    """f, as a run computes it. It is 0 in a model with no recruitment."""
    recruitment = matrices.discrete.definition.recruitment
    if recruitment is None:
        return 0.0
    return float(evaluate(recruitment.f, {**matrices.values, Y.value: y, Z.value: z}))


def step(matrices: Matrices, counts: np.ndarray) -> np.ndarray:
    """The counts a step later, with the observables held at the values of these matrices."""
    recruits = recruits_at(matrices, matrices.weights("y") @ counts, matrices.weights("z") @ counts)
    return matrices.flows @ counts + recruits * matrices.b() + matrices.immigrants()


def jacobian_radius(matrices: Matrices, counts: np.ndarray, nodes: np.ndarray | None = None) -> float:
    """The spectral radius of `jacobian_of`. If some `nodes` are given, only those are disturbed."""
    jacobian = jacobian_of(matrices, counts)
    if jacobian is None:  # the slope of a recruitment alone is then infinite; that of other rates is unknown
        return np.nan if matrices.feedback else np.inf
    return radius(jacobian if nodes is None else among(jacobian, nodes))


def jacobian_of(matrices: Matrices, counts: np.ndarray) -> Kernel | None:
    """The step's derivative, at counts whose observables are those of the matrices. None if it is not finite.

    It is the flows, with one more of rank one for the recruitment and for each observable in a rate.
    """
    jacobian = matrices.flows
    if matrices.discrete.definition.recruitment:
        c = matrices.weights("y")
        d = matrices.weights("z")
        slopes = shape_of(matrices.discrete, matrices.values).slopes(float(c @ counts), float(d @ counts))
        if not np.isfinite(slopes).all():
            return None
        jacobian = plus_outer(jacobian, matrices.b(), slopes.by_y * c + slopes.by_z * d)
    for name in sorted(matrices.feedback):
        weights = weights_of(matrices, name)
        try:
            effect = _effect_of(name, weights, matrices, counts)
        except InputError:  # the rates end at this very density
            return None
        if not np.isfinite(effect).all():
            return None
        jacobian = plus_outer(jacobian, effect, weights)
    return jacobian


def _effect_of(observable: str, weights: np.ndarray, matrices: Matrices, counts: np.ndarray) -> np.ndarray:
    """The derivative of the next counts in one observable."""
    value = matrices.values[observable]

    def slope(low: float, high: float) -> np.ndarray:
        before, after = (step(matrices.changed({observable: end}), counts) for end in (low, high))
        return (after - before) / (high - low)

    scale = np.abs(weights) @ counts
    if scale:
        return slope(value - RELATIVE_STEP * scale, value + RELATIVE_STEP * scale)
    # It counts only those who are absent. Their effect on the others changes no eigenvalue, and is left out since it
    # may be infinite, as that of a square root is.
    newcomers = STEP_FROM_ZERO * counts.sum() * weights[np.abs(weights).argmax()]
    return np.where(counts > 0, 0.0, slope(value, value + newcomers)) if newcomers else np.zeros(len(counts))
