"""How much of a size distribution lies in the domain, exactly and as the mesh sees it; and who never leaves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.graphs import groups_of
from ipmfast.analysis.algebra.kernel import Kernel, among, is_signed
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.resolvent import resolvent
from ipmfast.analysis.algebra.spectra import TIE, below, radius
from ipmfast.definition.structure import Transition
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.entries import PIECE, block
from ipmfast.discrete.mesh import Axis
from ipmfast.errors import InputError
from ipmfast.language.distributions import FAMILIES, has_distribution, mass_between
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import ONE, X_NEXT, Expr, add_up, lift, remembered, rewrite

# A formula is summed over the domain, and over as much again on each side, to see how much of it lies outside.
DOMAIN_CELLS = 2000
FRINGE_CELLS = 200  # the outermost on each side
DIED_AWAY = 1e-3  # a formula has died away if the fringes hold less than this, relative to the rest


class Masses(NamedTuple):
    """The integrals of a density over the sizes that it leads to, for each size that it comes from."""

    inside: np.ndarray  # over the domain
    whole: np.ndarray  # over all sizes


def mass_within(discrete: Discretisation, transition: Transition, whole_line: bool = False) -> Expr | None:
    """The exact mass of a transition's density in the domain, or on the whole line, as a function of x.

    None unless the density is a named distribution or a mixture of them.
    """
    density = transition.density
    state = discrete.definition.states[transition.target]
    is_named = "x_next" not in density.names and has_distribution(density)
    if state.kind != "continuous" or not is_named:
        return None
    return discrete.rule.pointwise(_mass_of_mixture(density, None if whole_line else state.domain), transition.source)


@remembered
def _mass_of_mixture(density: Expr, domain: tuple[float, float] | None) -> Expr:
    def mass(part: Expr) -> Expr:
        if part.op not in FAMILIES:
            return part
        return mass_between(part, *map(lift, domain)).inside if domain else ONE

    return rewrite(density, mass)


def summed_density(
    discrete: Discretisation, transition: Transition, sources: Axis, targets: Axis, values: Values
) -> np.ndarray:
    """For each source, the plain quadrature of the density over the targets."""
    density = discrete.rule.pointwise(transition.density, transition.source, X_NEXT)
    piece_length = PIECE // len(sources) + 1
    sums = [block(density, sources, piece, values).sum(axis=1) for piece in targets.parts(piece_length)]
    return np.sum(sums, axis=0)


def formula_masses(discrete: Discretisation, transition: Transition, sources: Axis, values: Values) -> Masses:
    """The masses of a density that is no named distribution, by quadrature.

    The whole mass of a `size` is 1. For any other density it is found on a domain three times as wide, if the
    formula dies away there; if not, as with a constant, the formula is taken to end with the domain.
    """
    lower, upper = discrete.definition.states[transition.target].domain
    width = (upper - lower) / DOMAIN_CELLS

    def mass_in(cells: np.ndarray) -> np.ndarray:
        """The cells are numbered from the lower end of the domain."""
        targets = Axis(lower + (cells + 0.5) * width, np.full(len(cells), width))
        return summed_density(discrete, transition, sources, targets, values)

    inside = mass_in(np.arange(DOMAIN_CELLS))
    if transition.is_distribution and transition.source is not None:
        return Masses(inside, np.maximum(inside, 1))

    smaller = np.arange(-DOMAIN_CELLS, 0)
    larger = np.arange(DOMAIN_CELLS, 2 * DOMAIN_CELLS)
    try:
        nearby = mass_in(np.concatenate([smaller[FRINGE_CELLS:], larger[:-FRINGE_CELLS]]))
        fringes = mass_in(np.concatenate([smaller[:FRINGE_CELLS], larger[-FRINGE_CELLS:]]))
    except InputError:  # a function that is defined only on the domain
        return Masses(inside, inside)
    dies_away = (nearby >= 0) & (np.abs(fringes) <= DIED_AWAY * (inside + nearby))
    return Masses(inside, np.where(dies_away, inside + nearby, inside))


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
    loses_nobody = transition.eviction != "lost" or target.kind == "number"
    share = ONE if loses_nobody else mass_within(discrete, transition)
    if share is None:
        return None
    return discrete.rule.pointwise(transition.rate, transition.source) * share
