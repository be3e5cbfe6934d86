"""The sizes just outside each domain: who lands there, and what they would be worth if the model kept them.

The *fringe* of a state is a few bins below its domain and a few above. The model's own rates are followed out into
it as far as they are valid, since the evicted may be worth far more, or far less, than those at the edge.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.masses import Masses, formula_masses, mass_within
from ipmfast.analysis.checks.context import NEGLIGIBLE_MISCOUNT, Context
from ipmfast.analysis.checks.stakes import Stake
from ipmfast.definition.structure import State, Transition
from ipmfast.discrete.mesh import Axis, Mesh
from ipmfast.errors import InputError
from ipmfast.language.distributions import FAMILIES, forms
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import X_NEXT, Expr, name, remembered, rewrite

# Distances from the domain, as shares of its width. The last bin takes all that is further out.
EDGES = np.array([0, 1 / 64, 1 / 32, 1 / 16, 3 / 32, 1 / 8, 3 / 16, 1 / 4, 1000])
CENTRES = np.append((EDGES[:-2] + EDGES[1:-1]) / 2, 9 / 32)
SIDE = len(CENTRES)
BINS = 2 * SIDE  # those below the domain, from the nearest outwards; then those above
POINTS_PER_BIN = 24  # of the quadrature for a density that is no named distribution
QUADRATURE_END = 1 / 2  # where that ends

MOST_STEPS = 300  # for which the evicted are followed
SETTLED = 1e-3  # a step that changes their worth by less than this share is the last

_EDGE = name("edge of a bin")


class Landing(NamedTuple):
    """Where a transition's density lies, for each size that it comes from."""

    masses: Masses
    outside: np.ndarray  # [size, bin]


def _beyond(state: State, shares: np.ndarray) -> np.ndarray:
    """The sizes at these distances below the domain, and then those above it."""
    lower, upper = state.domain
    distances = shares * (upper - lower)
    return np.concatenate([lower - distances, upper + distances])


def _or_zero(values: np.ndarray) -> np.ndarray:
    """Beyond the domain a formula may break down. Nobody is counted there."""
    return np.where(np.isfinite(values), values, 0.0)


def _on_grid(expr: Expr, values: Values, sizes: np.ndarray, columns: Values, width: int) -> np.ndarray:
    """entries[size, column] of a function of x and of the names in `columns`."""
    return evaluate(expr, {**values, **columns, "x": sizes[:, None]}) + np.zeros((len(sizes), width))


def landing(context: Context, transition: Transition, sizes: np.ndarray, values: Values) -> Landing:
    """Of a transition into a continuous state, before any correction for eviction."""

    def work() -> Landing:
        named = _named_landing(context, transition, sizes, values)
        return named or _formula_landing(context, transition, sizes, values)

    key = ("landing", context.likeness(transition), sizes.tobytes())
    return context.memory.recall(key, work, values, transition.density.names)


def _named_landing(context: Context, transition: Transition, sizes: np.ndarray, values: Values) -> Landing | None:
    """From the distribution functions. None unless the density is a named distribution or a mixture of them."""
    whole = mass_within(context.discrete, transition, whole_line=True)
    if whole is None:
        return None

    rule = context.discrete.rule
    edges = _beyond(context.definition.states[transition.target], EDGES).reshape(2, -1)
    tails = [  # the masses beyond each edge: those below the domain, and those above it
        _on_grid(rule.pointwise(tail, transition.source), values, sizes, {_EDGE.value: own_edges}, len(EDGES))
        for tail, own_edges in zip(_tails(transition.density), edges, strict=True)
    ]
    beyond = _or_zero(np.stack(tails, axis=1))  # [size, side, edge]
    wholes = evaluate_along(whole, values, "x", sizes)
    inside = np.maximum(wholes - beyond[:, 0, 0] - beyond[:, 1, 0], 0)
    outside = np.maximum(beyond[:, :, :-1] - beyond[:, :, 1:], 0)
    return Landing(Masses(inside, wholes), outside.reshape(len(sizes), BINS))


@remembered
def _tails(density: Expr) -> tuple[Expr, Expr]:
    """The masses of a mixture of named distributions below an edge, and above it."""
    below = rewrite(density, lambda part: forms(part, _EDGE).below if part.op in FAMILIES else part)
    above = rewrite(density, lambda part: forms(part, _EDGE).above if part.op in FAMILIES else part)
    return below, above


def _formula_landing(context: Context, transition: Transition, sizes: np.ndarray, values: Values) -> Landing:
    """By quadrature. What that finds neither inside nor outside is put just beyond the nearer end."""
    state = context.definition.states[transition.target]
    lower, upper = state.domain
    masses = formula_masses(context.discrete, transition, Axis(sizes, np.ones(len(sizes))), values)

    widths = np.diff(np.minimum(EDGES, QUADRATURE_END)) / POINTS_PER_BIN
    shares = EDGES[:-1, None] + widths[:, None] * (np.arange(POINTS_PER_BIN) + 0.5)
    points = _beyond(state, shares.ravel())
    density = context.discrete.rule.pointwise(transition.density, transition.source, X_NEXT)
    outside = np.zeros((len(sizes), BINS))
    with suppress(InputError):  # a function that is defined only on the domain
        heights = _on_grid(density, values, sizes, {"x_next": points}, len(points))
        heights = np.where((heights > 0) & (heights < np.inf), heights, 0.0)
        outside = heights.reshape(len(sizes), BINS, -1).sum(axis=2) * np.tile(widths, 2) * (upper - lower)
    missing = masses.whole - masses.inside
    ends_with_the_domain = outside.sum(axis=1) > missing + NEGLIGIBLE_MISCOUNT * masses.whole
    outside[ends_with_the_domain] *= (missing / outside.sum(axis=1))[ends_with_the_domain, None]

    unseen = missing - outside.sum(axis=1)
    is_above = outside[:, SIDE:].sum(axis=1) > outside[:, :SIDE].sum(axis=1)
    is_above |= ~outside.any(axis=1) & (sizes > (lower + upper) / 2)
    nearest_bin = np.where(is_above, SIDE, 0)
    outside[np.arange(len(sizes)), nearest_bin] += np.where(unseen > NEGLIGIBLE_MISCOUNT * masses.whole, unseen, 0.0)
    return Landing(masses, outside)


class _Move(NamedTuple):
    """What one transition makes of an individual in each bin of its source's fringe."""

    source: int
    target: int
    inside: np.ndarray  # [bin, node of the target]
    outside: np.ndarray  # [bin, bin of the target]


class Fringe:
    """The life of those outside the domains, in an average year. `mesh` has the nodes to which they may return."""

    def __init__(self, context: Context, mesh: Mesh, base: Values) -> None:
        self._context = context
        self._mesh = mesh
        states = context.definition.states
        self._moves: list[_Move] = []
        self._offspring = np.zeros((len(states), BINS))
        self._competition = np.zeros((len(states), BINS))
        continuous = [index for index, state in enumerate(states) if state.kind == "continuous"]
        for year in context.years:
            values = {**base, **year.changes}
            for index in continuous:
                self._add_state(index, values, year.share)

    def _add_state(self, index: int, values: Values, share: float) -> None:
        rule = self._context.discrete.rule
        recruitment = self._context.definition.recruitment
        sizes = self._valid_sizes(index, values)
        self._moves += self._moves_from(index, sizes, values, share)
        if recruitment is None:
            return
        for table, weights in ((self._offspring, recruitment.offspring), (self._competition, recruitment.competition)):
            if index in weights:
                table[index] += share * evaluate_along(rule.pointwise(weights[index], index), values, "x", sizes)

    def _valid_sizes(self, index: int, values: Values) -> np.ndarray:
        """The centre of each bin; or, beyond where the rates are valid, the last size at which they are."""
        discrete = self._context.discrete
        sizes = _beyond(discrete.definition.states[index], CENTRES)
        valid = np.ones(BINS, dtype=bool)
        cells = discrete.mesh.axes[index].nodes
        for limit in discrete.limits:
            if limit.source != index or "x" not in limit.expr.names:
                continue
            grid = {**values, "x": sizes[:, None], "x_next": self._mesh.axes[limit.target or 0].nodes}
            try:
                valid &= np.atleast_2d(limit.holds(evaluate(limit.expr, grid))).all(axis=1)
            except InputError:  # a function that is defined only on the domain
                valid[:] = False
        for first, last_valid in ((0, cells[0]), (SIDE, cells[-1])):
            count = int(np.cumprod(valid[first : first + SIDE]).sum())
            sizes[first + count : first + SIDE] = sizes[first + count - 1] if count else last_valid
        return sizes

    def _moves_from(self, index: int, sizes: np.ndarray, values: Values, share: float) -> Iterator[_Move]:
        context = self._context
        rule = context.discrete.rule
        for transition in context.definition.transitions:
            if transition.source != index:
                continue
            rates = share * evaluate_along(rule.pointwise(transition.rate, index), values, "x", sizes)[:, None]
            inside, outside = self._destinations(transition, sizes, values)
            yield _Move(index, transition.target, _or_zero(rates * inside), _or_zero(rates * outside))

    def _destinations(self, transition: Transition, sizes: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The shares that land on each node, and in each bin."""
        context = self._context
        nodes = self._mesh.axes[transition.target]
        density = context.discrete.rule.pointwise(transition.density, transition.source, X_NEXT)
        inside = _or_zero(_on_grid(density, values, sizes, {"x_next": nodes.nodes}, len(nodes))) * nodes.weights
        if context.definition.states[transition.target].kind != "continuous":
            return inside, np.zeros((BINS, BINS))

        # The nodes may be too far apart for the density, so they give only its shape. If they miss it, the ends do.
        missed = np.flatnonzero(inside.sum(axis=1) == 0)
        inside[missed, np.where(missed < SIDE, 0, -1)] = 1.0
        inside /= inside.sum(axis=1, keepdims=True)
        if transition.eviction != "lost":
            return inside, np.zeros((BINS, BINS))
        masses, outside = landing(context, transition, sizes, values)
        return inside * masses.inside[:, None], outside

    def worth(self, stake: Stake) -> np.ndarray:
        """As `Stake.worth`, for [state, bin]. It is added up step by step, so that it is finite in any case."""
        direct = stake.direct
        first_step = direct.y * self._offspring + direct.z * self._competition + direct.total
        for move in self._moves:
            first_step[move.source] += move.inside @ stake.worth[self._mesh.slices[move.target]]
        first_step /= stake.discount
        if not self._moves:
            return first_step

        sources = [move.source for move in self._moves]
        targets = [move.target for move in self._moves]
        staying_out = np.array([move.outside for move in self._moves]) / stake.discount
        worth = first_step.copy()
        latest = first_step
        for _ in range(MOST_STEPS):
            by_move = np.einsum("mij,mj->mi", staying_out, latest[targets])
            latest = np.zeros_like(worth)
            np.add.at(latest, sources, by_move)
            worth += latest
            if (np.abs(latest) <= SETTLED * np.abs(worth)).all():
                break
        return worth
