"""Where a distribution puts individuals along one line: in the domain, or in the bins of the fringe beyond it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.masses import mass_within
from ipmfast.analysis.checks.context import NEGLIGIBLE_MISCOUNT, Context
from ipmfast.analysis.checks.landings import is_distribution
from ipmfast.definition.structure import Dimension, Landing, Transition
from ipmfast.discrete.mesh import Axis
from ipmfast.errors import InputError
from ipmfast.language.distributions import FAMILIES, forms
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import X_NEXT, Expr, name, remembered, rewrite
from ipmfast.language.points import keys_in, read_coordinate

# Distances from the domain, as shares of its width. The last bin takes all that is further out.
EDGES = np.array([0, 1 / 64, 1 / 32, 1 / 16, 3 / 32, 1 / 8, 3 / 16, 1 / 4, 1000])
CENTRES = np.append((EDGES[:-2] + EDGES[1:-1]) / 2, 9 / 32)
SIDE = len(CENTRES)
BINS = 2 * SIDE  # those below the domain, from the nearest outwards; then those above
POINTS_PER_BIN = 24  # of the quadrature for a density that is no named distribution
QUADRATURE_END = 1 / 2  # where that ends
NEGLIGIBLE_TAIL = 1e-12  # a mass beyond the domain that is far below any loss that the checks look into

# A formula is summed over the domain, and over as much again on each side, to see how much of it lies outside.
DOMAIN_CELLS = 2000
OUTERMOST_CELLS = 200  # on each side
DIED_AWAY = 1e-3  # a formula has died away if those hold less than this, relative to the rest

_EDGE = name("edge of a bin")


class Masses(NamedTuple):
    """The integrals of a density along one line, for each point that it comes from."""

    inside: np.ndarray  # over the domain
    whole: np.ndarray  # over all values
    outside: np.ndarray  # [point, bin]


class Shares(NamedTuple):
    """What a transition makes of one coordinate, from each of some points."""

    on_nodes: np.ndarray  # [point, node]: how those who stay in the domain are shared out. Each row sums to 1
    masses: Masses


def beyond(dimension: Dimension, shares: np.ndarray) -> np.ndarray:
    """The values at these distances below the domain, and then those above it."""
    lower, upper = dimension.domain
    distances = shares * (upper - lower)
    return np.concatenate([lower - distances, upper + distances])


def or_zero(values: np.ndarray) -> np.ndarray:
    """Beyond the domain a formula may break down. Nobody is counted there."""
    return np.where(np.isfinite(values), values, 0.0)


def between(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """[value, node]: each value shared between the nodes on either side of it, or put at the end that it passes."""
    numbers = np.arange(len(nodes))
    return np.fmax(1 - np.abs(np.interp(values, nodes, numbers)[:, None] - numbers), 0)


def _on_grid(expr: Expr, values: Values, points: np.ndarray, columns: Values, width: int) -> np.ndarray:
    """entries[point, column] of a function of x and of the names in `columns`."""
    return evaluate(expr, {**values, **columns, "x": points[:, None]}) + np.zeros((len(points), width))


def _spanning(sources: Axis, keys: Collection[str]) -> tuple[Axis, Callable[[np.ndarray], np.ndarray]]:
    """Points enough for a function of these coordinates; and what makes its rows there into rows for all the points."""
    few = sources.spanned_by(keys)
    if few is sources:
        return few, lambda rows: rows
    lengths = [len(line) if key in keys else 1 for key, line in sources.lines.items()]
    places = np.broadcast_to(np.arange(len(few)).reshape(lengths), sources.shape).ravel()
    return few, lambda rows: rows[places]


def masses_of(context: Context, landing: Landing, sources: Axis, values: Values) -> Masses:
    """Along a line with a domain, before any correction for eviction."""

    def work() -> Masses:
        few, for_all = _spanning(sources, keys_in(landing.density, "x") | {landing.key})
        masses = _named_masses(context, landing, few.nodes, values) or _formula_masses(context, landing, few, values)
        return Masses(*map(for_all, masses))

    key = ("masses", context.likeness(landing), *_as_key(sources))
    return context.memory.recall(key, work, values, landing.density.names)


def _as_key(axis: Axis) -> list[tuple[str, bytes]]:
    return [(key, line.nodes.tobytes()) for key, line in axis.lines.items()]


def _named_masses(context: Context, landing: Landing, points: np.ndarray, values: Values) -> Masses | None:
    """From the distribution functions. None unless the density is a named distribution or a mixture of them."""
    whole = mass_within(context.discrete, landing, whole_line=True)
    if whole is None:
        return None

    rule = context.discrete.rule
    edges = beyond(context.definition.dimension_of(landing), EDGES).reshape(2, -1)
    wholes = evaluate_along(whole, values, "x", points)
    inside = wholes.copy()
    outside = np.zeros((len(points), 2, SIDE))
    for side, tail in enumerate(_tails(landing.density)):
        tail = rule.pointwise(tail, landing.transition.source)
        in_all = or_zero(evaluate_along(tail, {**values, _EDGE.value: edges[side, 0]}, "x", points))
        inside -= in_all
        reaching = np.flatnonzero(in_all > NEGLIGIBLE_TAIL)
        if len(reaching):
            past = or_zero(_on_grid(tail, values, points[reaching], {_EDGE.value: edges[side]}, len(EDGES)))
            outside[reaching, side] = np.maximum(past[:, :-1] - past[:, 1:], 0)
    return Masses(np.maximum(inside, 0), wholes, outside.reshape(len(points), BINS))


@remembered
def _tails(density: Expr) -> tuple[Expr, Expr]:
    """The masses of a mixture of named distributions below an edge, and above it."""
    below = rewrite(density, lambda part: forms(part, _EDGE).below if part.op in FAMILIES else part)
    above = rewrite(density, lambda part: forms(part, _EDGE).above if part.op in FAMILIES else part)
    return below, above


def _formula_masses(context: Context, landing: Landing, sources: Axis, values: Values) -> Masses:
    """By quadrature. What that finds neither inside nor outside is put just beyond the nearer end."""
    dimension = context.definition.dimension_of(landing)
    lower, upper = dimension.domain
    inside, whole = _inside_and_whole(context, landing, sources, values)

    widths = np.diff(np.minimum(EDGES, QUADRATURE_END)) / POINTS_PER_BIN
    shares = EDGES[:-1, None] + widths[:, None] * (np.arange(POINTS_PER_BIN) + 0.5)
    targets = beyond(dimension, shares.ravel())
    density = context.discrete.rule.pointwise(landing.density, landing.transition.source, X_NEXT)
    outside = np.zeros((len(sources), BINS))
    with suppress(InputError):  # a function that is defined only on the domain
        heights = _on_grid(density, values, sources.nodes, {"x_next": targets}, len(targets))
        heights = np.where((heights > 0) & (heights < np.inf), heights, 0.0)
        outside = heights.reshape(len(sources), BINS, -1).sum(axis=2) * np.tile(widths, 2) * (upper - lower)
    missing = whole - inside
    ends_with_the_domain = outside.sum(axis=1) > missing + NEGLIGIBLE_MISCOUNT * whole
    outside[ends_with_the_domain] *= (missing / outside.sum(axis=1))[ends_with_the_domain, None]

    unseen = missing - outside.sum(axis=1)
    is_above = outside[:, SIDE:].sum(axis=1) > outside[:, :SIDE].sum(axis=1)
    if landing.key in sources.lines:
        is_above |= ~outside.any(axis=1) & (read_coordinate(sources.nodes, landing.key) > (lower + upper) / 2)
    nearest_bin = np.where(is_above, SIDE, 0)
    outside[np.arange(len(sources)), nearest_bin] += np.where(unseen > NEGLIGIBLE_MISCOUNT * whole, unseen, 0.0)
    return Masses(inside, whole, outside)


def _inside_and_whole(
    context: Context, landing: Landing, sources: Axis, values: Values
) -> tuple[np.ndarray, np.ndarray]:
    """The masses of a formula in the domain, and in all.

    The whole mass of a distribution is 1. For any other density it is found on a domain three times as wide, if the
    formula dies away there; if not, as with a constant, the formula is taken to end with the domain.
    """
    lower, upper = context.definition.dimension_of(landing).domain
    width = (upper - lower) / DOMAIN_CELLS

    def mass_in(cells: np.ndarray) -> np.ndarray:
        """The cells are numbered from the lower end of the domain."""
        targets = Axis(lower + (cells + 0.5) * width, np.full(len(cells), width))
        return context.summed(landing, sources, targets, values)

    inside = mass_in(np.arange(DOMAIN_CELLS))
    if is_distribution(landing):
        return inside, np.maximum(inside, 1)

    smaller = np.arange(-DOMAIN_CELLS, 0)
    larger = np.arange(DOMAIN_CELLS, 2 * DOMAIN_CELLS)
    try:
        nearby = mass_in(np.concatenate([smaller[OUTERMOST_CELLS:], larger[:-OUTERMOST_CELLS]]))
        outermost = mass_in(np.concatenate([smaller[:OUTERMOST_CELLS], larger[-OUTERMOST_CELLS:]]))
    except InputError:  # a function that is defined only on the domain
        return inside, inside
    dies_away = (nearby >= 0) & (np.abs(outermost) <= DIED_AWAY * (inside + nearby))
    return inside, np.where(dies_away, inside + nearby, inside)


def shares_along(
    context: Context, transition: Transition, key: str, sources: Axis, nodes: Axis, values: Values
) -> Shares:
    """For any coordinate of the target of a flow, with any few `nodes` to stand for its line."""
    landing = next((each for each in transition.landings if each.key == key), None)
    if landing is None:
        return _shares_by_rule(context, transition, key, sources, nodes, values)

    def work() -> Shares:
        if context.definition.dimension_of(landing).kind != "continuous":
            return _shares_of_classes(context, landing, sources, nodes, values)
        on_nodes = _shape_on(context, landing, sources, nodes, values)
        if transition.eviction != "lost":
            return Shares(on_nodes, _all_inside(np.ones(len(sources))))
        return Shares(on_nodes, masses_of(context, landing, sources, values))

    work_key = ("shares", context.likeness(landing), transition.eviction, nodes.nodes.tobytes(), *_as_key(sources))
    return context.memory.recall(work_key, work, values, landing.density.names)


def _all_inside(masses: np.ndarray) -> Masses:
    return Masses(masses, masses, np.zeros((len(masses), BINS)))


def _counts_on(context: Context, landing: Landing, points: np.ndarray, nodes: Axis, values: Values) -> np.ndarray:
    density = context.discrete.rule.pointwise(landing.density, landing.transition.source, X_NEXT)
    return or_zero(_on_grid(density, values, points, {"x_next": nodes.nodes}, len(nodes))) * nodes.weights


def _shape_on(context: Context, landing: Landing, sources: Axis, nodes: Axis, values: Values) -> np.ndarray:
    """The nodes may be too far apart for the density, so they give only its shape."""
    few, for_all = _spanning(sources, keys_in(landing.density, "x") | {landing.key})
    counts = _counts_on(context, landing, few.nodes, nodes, values)
    missed = counts.sum(axis=1) == 0
    if missed.any():  # those keep their place, if they have one along this line
        has_place = landing.key in few.lines
        counts[missed] = between(read_coordinate(few.nodes[missed], landing.key), nodes.nodes) if has_place else 1.0
    return for_all(counts / counts.sum(axis=1, keepdims=True))


def _shares_of_classes(context: Context, landing: Landing, sources: Axis, nodes: Axis, values: Values) -> Shares:
    classes = context.discrete.mesh.lines[landing.transition.target, landing.key]
    counts = _counts_on(context, landing, sources.nodes, classes, values)
    if len(nodes) < len(classes):
        counts = counts @ between(classes.nodes, nodes.nodes)
    masses = counts.sum(axis=1)
    return Shares(or_zero(counts / masses[:, None]), _all_inside(masses))


def _shares_by_rule(
    context: Context, transition: Transition, key: str, sources: Axis, nodes: Axis, values: Values
) -> Shares:
    """Of a class, or of a copy. A value that is copied from the fringe stays in it."""
    outcome = next(each for each in transition.outcomes if each.key == key)
    next_value = context.discrete.rule.pointwise(outcome.expr, transition.source)
    reached = evaluate_along(next_value, values, "x", sources.nodes)
    whole = np.ones(len(sources))
    outside = np.zeros((len(sources), BINS))
    if outcome.kind == "copy":
        centres = beyond(context.definition.states[transition.target].dimensions[key], CENTRES)
        outside = (reached[:, None] == centres).astype(float)
    return Shares(between(reached, nodes.nodes), Masses(whole - outside.sum(axis=1), whole, outside))
