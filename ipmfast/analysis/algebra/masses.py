"""How much of a distribution lies in its domain; and who never leaves."""

from __future__ import annotations

import numpy as np

from ipmfast.analysis.algebra.graphs import groups_of
from ipmfast.analysis.algebra.kernel import Kernel, among, is_signed
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.resolvent import resolvent
from ipmfast.analysis.algebra.spectra import TIE, below, radius
from ipmfast.definition.structure import Landing, Transition
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.language.distributions import FAMILIES, has_distribution, mass_between
from ipmfast.language.functions import evaluate_along
from ipmfast.language.graph import ONE, Expr, add_up, lift, remembered, rewrite


def mass_within(discrete: Discretisation, landing: Landing, whole_line: bool = False) -> Expr | None:
    """The exact mass of a density in its domain, or on the whole line, as a function of x.

    None unless the density is a named distribution or a mixture of them.
    """
    transition, _, density = landing
    dimension = discrete.definition.dimension_of(landing)
    is_named = "x_next" not in density.names and has_distribution(density)
    if dimension.kind != "continuous" or not is_named:
        return None
    domain = None if whole_line else dimension.domain
    return discrete.rule.pointwise(_mass_of_mixture(density, domain), transition.source)


@remembered
def _mass_of_mixture(density: Expr, domain: tuple[float, float] | None) -> Expr:
    def mass(part: Expr) -> Expr:
        if part.op not in FAMILIES:
            return part
        return mass_between(part, *map(lift, domain)).inside if domain else ONE

    return rewrite(density, mass)


def immortal_nodes(matrices: Matrices) -> np.ndarray:
    """The nodes in groups that nobody leaves or dies in. The mesh's own error must not count as a way out."""
    survival = matrices.survival
    summed = survival.sum(axis=0)
    exact = exact_survival(matrices, summed)
    immortal = np.zeros(len(summed), dtype=bool)
    if max(exact.max(), summed.max()) < 1 - TIE:
        return immortal

    corrected = survival * np.divide(exact, summed, out=np.ones(len(summed)), where=summed > 0)
    single, larger = groups_of(survival)
    staying = np.maximum(survival.diagonal(), corrected.diagonal())
    immortal[single] = staying[single] >= 1 - TIE
    for nodes in larger:
        immortal[nodes] = not (dies_out(among(corrected, nodes)) and dies_out(among(survival, nodes)))
    return immortal


def dies_out(survival: Kernel) -> bool:
    """Whether its spectral radius is below 1 by more than a tie."""
    if is_signed(survival):
        return below(radius(survival), 1)
    return resolvent(survival, 1 - TIE).is_above


def exact_survival(matrices: Matrices, summed: np.ndarray) -> np.ndarray:
    """Each node's chance to survive and stay in the model: exactly where that is known, and elsewhere as `summed`."""
    discrete = matrices.discrete
    mesh = matrices.mesh
    exact = summed.copy()
    for state, axis in enumerate(mesh.axes):
        shares = [
            _retained(discrete, transition)
            for transition in discrete.definition.transitions
            if transition.kind == "survival" and transition.source == state
        ]
        known = [share for share in shares if share is not None]
        if shares and len(known) == len(shares):
            exact[mesh.slices[state]] = evaluate_along(add_up(known), matrices.values, "x", axis.nodes)
    return exact


def _retained(discrete: Discretisation, transition: Transition) -> Expr | None:
    """The rate times the share that stays in the model, where that is known exactly."""
    target = discrete.definition.states[transition.target]
    retained = discrete.rule.pointwise(transition.rate, transition.source)
    for landing in transition.landings:
        loses_nobody = transition.eviction != "lost" or target.dimensions[landing.key].kind == "number"
        share = ONE if loses_nobody else mass_within(discrete, landing)
        if share is None:
            return None
        retained = retained * share
    return retained
