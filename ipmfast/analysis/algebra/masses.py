"""How much of a size distribution lies in the domain, exactly and as the mesh sees it; and who never leaves."""

from __future__ import annotations

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import TIE, below, radius
from ipmfast.definition.definition import Transition
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Axis
from ipmfast.discrete.operators import PIECE, block
from ipmfast.errors import InputError
from ipmfast.language.distributions import FAMILIES, mass_between
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import ONE, X_NEXT, Expr, add_up, lift, rewrite


def mass_within(discrete: Discretisation, transition: Transition, whole_line: bool = False) -> Expr | None:
    """As a function of x, for a named distribution or a mixture of them; else None."""
    density, state = transition.density, discrete.definition.states[transition.target]
    if (
        state.kind != "continuous"
        or "x_next" in density.names
        or not any(part.op in FAMILIES for part in density.order)
    ):
        return None
    lower, upper = map(lift, state.domain)

    def mass(part: Expr) -> Expr:
        return part if part.op not in FAMILIES else ONE if whole_line else mass_between(part, lower, upper)[0]

    return discrete.rule.pointwise(rewrite(density, mass), transition.source)


def retained(discrete: Discretisation, transition: Transition) -> Expr | None:
    """The rate times the share that stays in the model, where that is known exactly."""
    whole = transition.eviction != "lost" or discrete.definition.states[transition.target].kind == "number"
    share = ONE if whole else mass_within(discrete, transition)
    return None if share is None else discrete.rule.pointwise(transition.rate, transition.source) * share


def summed_density(
    discrete: Discretisation, transition: Transition, sources: Axis, targets: Axis, values: Values
) -> np.ndarray:
    """For each source, the plain quadrature of the density over the targets."""
    density = discrete.rule.pointwise(transition.density, transition.source, X_NEXT)
    return np.sum(
        [block(density, sources, piece, values).sum(axis=1) for _, piece in targets.pieces(PIECE // len(sources) + 1)],
        axis=0,
    )


def immortal_nodes(matrices: Matrices) -> np.ndarray:
    """The nodes in groups that nobody leaves or dies in. The mesh's own error must not count as a way out."""
    survival = matrices.survival
    sums, true = survival.sum(axis=0), {}
    for i in range(len(matrices.mesh.axes)):
        shares = [
            retained(matrices.discrete, t)
            for t in matrices.discrete.definition.transitions
            if t.kind == "survival" and t.source == i
        ]
        if shares and all(share is not None for share in shares):
            true[i] = add_up(share for share in shares if share is not None)
    exact, immortal = sums.copy(), np.zeros(len(sums), dtype=bool)
    for i, share in true.items():
        exact[matrices.mesh.slices[i]] = evaluate_along(share, matrices.values, "x", matrices.mesh.axes[i].nodes)
    if max(exact.max(), sums.max()) >= 1 - TIE:
        from scipy.sparse.csgraph import connected_components

        mended = survival * np.divide(exact, sums, out=np.ones(len(sums)), where=sums > 0)
        count, groups = connected_components(survival > 0, connection="strong")
        for group in (groups == k for k in range(count)):
            immortal[group] = not all(below(radius(version[np.ix_(group, group)]), 1) for version in (mended, survival))
    return immortal


def formula_masses(
    discrete: Discretisation, transition: Transition, sources: Axis, values: Values
) -> tuple[np.ndarray, np.ndarray]:
    """For a density that is no named distribution: its mass in the domain, and in all.

    The second is 1 for a `size`. For any other it is found on a domain three times as wide, if the formula dies away
    there; if not, as with a constant, the formula is taken to end with the domain.
    """
    lower, upper = discrete.definition.states[transition.target].domain
    width = (upper - lower) / 2000
    wide = Axis(lower + (np.arange(-2000, 4000) + 0.5) * width, np.full(6000, width))
    inside = summed_density(discrete, transition, sources, wide.part(slice(2000, 4000)), values)
    if transition.is_distribution and transition.source is not None:
        return inside, np.maximum(inside, 1)
    try:
        near, far = (
            summed_density(discrete, transition, sources, wide.part(np.r_[cuts]), values)
            for cuts in (np.s_[200:2000, 4000:5800], np.s_[:200, 5800:6000])
        )
    except InputError:  # a function that is defined only on the domain
        return inside, inside
    return inside, np.where((near >= 0) & (np.abs(far) <= 1e-3 * (inside + near)), inside + near, inside)
