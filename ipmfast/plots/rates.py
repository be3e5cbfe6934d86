"""A model's vital rates against size, one panel for each, with a curve for each of several values of any traits."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.definition.structure import Dimension, Landing, State, Transition
from ipmfast.discrete.entries import block
from ipmfast.discrete.mesh import Axis, axis_for, evenly_picked, grid_of
from ipmfast.errors import InputError, unknown
from ipmfast.language.distributions import has_distribution
from ipmfast.language.functions import evaluate_along
from ipmfast.language.graph import X_NEXT, Expr
from ipmfast.language.points import SIZE, keys_in
from ipmfast.plots.canvas import DASHES, INK, MID, PALE, keep_as_text, labelled, name_classes, subdivided

MOST_PANELS = 12  # more could not be read
SOURCE_POINTS = 300
TARGET_POINTS = 4000  # enough to find the quantiles of growth that is a thousandth of the domain
QUANTILES = (0.05, 0.5, 0.95)
VALUES_OF_ONE_TRAIT = 5  # that get a curve each
VALUES_WITH_BANDS = 3  # more bands would run together
VALUES_OF_TWO_TRAITS = 2  # of each, in all their combinations


class _Panel(NamedTuple):
    """A rate; or where a transition leads along one dimension, if it has no `rate`."""

    name: str
    state: int  # whose sizes or traits it is drawn over
    rate: Expr | None = None
    landing: Landing | None = None
    origin: str = ""  # such as "transition 2", which tells apart panels of one name


class _Curve(NamedTuple):
    """The points of one curve: all along one dimension of a state, at one value of each of the others."""

    points: Axis
    label: str


def plot_rates(matrices: Matrices, name: str | None, ax: Axes | None) -> Axes:
    """All of them, or the one of that name. The panels take the place of the axes, and the first is returned."""
    definition = matrices.discrete.definition
    panels = list(_panels(matrices))
    if not panels:
        raise matrices.discrete.fault("has no rate that depends on a size or a stage.")
    if name is not None:
        states = [state.name for state in definition.states]
        chosen = [panel for panel in panels if name in (panel.name, states[panel.state])]
        if not chosen:
            raise unknown("rate", name, dict.fromkeys(panel.name for panel in panels))
        panels = chosen
    if len(panels) > MOST_PANELS:
        raise InputError(f"{len(panels):,} rates are too many for one figure; name a rate or a state to draw.")

    ax = labelled(ax, "", "", definition.name)
    all_axes = subdivided(ax, len(panels), "name one rate to draw.")
    alike = Counter((panel.name, panel.state) for panel in panels)
    for panel, own in zip(panels, all_axes, strict=True):
        _draw(matrices, panel, own)
        if alike[panel.name, panel.state] > 1:
            own.set_title(panel.origin, fontsize="small", parse_math=False)
    return all_axes[0]


def _panels(matrices: Matrices) -> Iterator[_Panel]:
    """The named rates, wherever they are used; the rates that have no name; and the size distributions."""
    definition = matrices.discrete.definition
    uses = [
        (each.source, each.rate, f"{each.kind} to {definition.states[each.target].name}", _origin(each))
        for each in definition.transitions
    ]
    if definition.recruitment:
        uses += [(state, weight, "offspring", "") for state, weight in definition.recruitment.offspring.items()]
    named = {expr: key for key, expr in definition.scope.rates.items() if not has_distribution(expr)}
    drawn = set()
    for state, rate, label, origin in uses:
        if state is None or "x" not in rate.names:
            continue
        inner = [part for part in rate.order if part in named and "x" in part.names]
        for expr in inner or [rate]:
            if (state, expr) not in drawn:
                drawn.add((state, expr))
                yield _Panel(named.get(expr, label), state, rate=expr, origin=origin)
    for transition in definition.transitions:
        if not transition.is_default_immigration:
            yield from _panels_of_landings(transition, definition.states[transition.target])


def _origin(transition: Transition) -> str:
    """Its label, without the kind and the states that follow in brackets."""
    return transition.label.partition(" (")[0]


def _panels_of_landings(transition: Transition, target: State) -> Iterator[_Panel]:
    """One for each dimension with a domain along which individuals are shared out."""
    landings = transition.landings
    if transition.source is None:  # its one density is over all the target's dimensions
        landings = [Landing(transition, key, transition.density) for key in reversed(target.dimensions)]
    who = {"reproduction": "offspring", "survival": "survivors"}.get(transition.kind, transition.kind)
    for landing in landings:
        if target.dimensions[landing.key].kind != "continuous":
            continue
        noun = target.label_of(landing.key)
        if transition.source is not None and "x" in landing.density.names:
            name = f"{noun} of {who}" if transition.kind == "reproduction" else f"next {noun}"
            yield _Panel(name, transition.source, landing=landing, origin=_origin(transition))
        else:
            yield _Panel(f"{noun} of {who}", transition.target, landing=landing, origin=_origin(transition))


def _draw(matrices: Matrices, panel: _Panel, ax: Axes) -> None:
    rule = matrices.discrete.rule
    if panel.rate is not None:
        _draw_rate(matrices, panel, rule.pointwise(panel.rate, panel.state), ax)
        return
    landing = panel.landing
    assert landing is not None
    density = rule.pointwise(landing.density, landing.transition.source, X_NEXT)
    if "x" in density.names:
        _draw_quantiles(matrices, panel, landing._replace(density=density), ax)
    else:
        _draw_density(matrices, panel, landing._replace(density=density), ax)


def _draw_rate(matrices: Matrices, panel: _Panel, rate: Expr, ax: Axes) -> None:
    state = matrices.discrete.definition.states[panel.state]
    axis = matrices.discrete.mesh.axes[panel.state]
    across, curves = _curves(state, axis, keys_in(rate, "x"), VALUES_OF_ONE_TRAIT)
    heights = [evaluate_along(rate, matrices.values, "x", curve.points.nodes) for curve in curves]
    _draw_curves(state, across, panel.name, list(zip(curves, heights, strict=True)), ax)


def _draw_density(matrices: Matrices, panel: _Panel, landing: Landing, ax: Axes) -> None:
    """Of a distribution that is the same from any source. That of recruits is summed over the other dimensions."""
    lines = matrices.discrete.mesh.axes[landing.transition.target].lines
    line = evenly_picked(lines[landing.key], SOURCE_POINTS)
    points = line
    if landing.transition.source is None:
        others = {key: other for key, other in lines.items() if key != landing.key}
        points = grid_of(others | {landing.key: line})
    counts = evaluate_along(landing.density, matrices.values, "x_next", points.nodes) * points.weights
    labelled(ax, panel.name, "density", ax.get_title())
    ax.plot(line.nodes, counts.reshape(-1, len(line)).sum(axis=0) / line.weights, color=INK)


def _draw_quantiles(matrices: Matrices, panel: _Panel, landing: Landing, ax: Axes) -> None:
    """The median of where individuals land, in a band that holds most of them."""
    definition = matrices.discrete.definition
    state = definition.states[panel.state]
    axis = matrices.discrete.mesh.axes[panel.state]
    across, curves = _curves(state, axis, keys_in(landing.density, "x"), VALUES_WITH_BANDS)
    targets = axis_for(definition.dimension_of(landing), TARGET_POINTS, "midpoint")
    sources = curves[0].points.lines[across].nodes
    medians = []
    for curve in curves:
        below = np.cumsum(block(landing.density, curve.points, targets, matrices.values), axis=1)
        lands = below[:, -1] > 0
        low, median, high = (
            np.where(lands, targets.nodes[(below >= share * below[:, -1:]).argmax(axis=1)], np.nan)
            for share in QUANTILES
        )
        ax.fill_between(sources, low, high, color=PALE)
        medians.append((curve, median))
    _draw_curves(state, across, panel.name, medians, ax)
    if panel.state == landing.transition.target and across == landing.key:
        ax.plot(sources, sources, ":", color="black", linewidth=1)


def _curves(state: State, axis: Axis, keys: Collection[str], count: int) -> tuple[str, list[_Curve]]:
    """For a function of these coordinates: the one to draw it against, if possible the size; and its curves."""
    *others, across = [key for key in axis.lines if key in keys] or [SIZE]
    anywhere = {key: line.part(slice(1)) for key, line in axis.lines.items()}
    values_of_each = count if len(others) == 1 else VALUES_OF_TWO_TRAITS
    picks = [_some_values(state.dimensions[key], values_of_each).parts(1) for key in others]
    along = evenly_picked(axis.lines[across], SOURCE_POINTS)
    curves = []
    for cells in itertools.product(*picks):
        held = dict(zip(others, cells, strict=True))
        label = ", ".join(_in_words(state.dimensions[key], cell.nodes[0]) for key, cell in held.items())
        curves.append(_Curve(grid_of(anywhere | held | {across: along}), label))
    return across, curves


def _some_values(trait: Dimension, count: int) -> Axis:
    """Classes from the first to the last, or the middles of equal parts of a domain."""
    if trait.kind == "continuous":
        return axis_for(trait, count, "midpoint")
    return evenly_picked(axis_for(trait, trait.cells, "midpoint"), count)


def _in_words(trait: Dimension, value: float) -> str:
    if trait.stage_names:
        return f"{trait.name} = {trait.stage_names[int(value)]}"
    return trait.describe_value(value, trait.name)


def _draw_curves(state: State, across: str, name: str, curves: list[tuple[_Curve, np.ndarray]], ax: Axes) -> None:
    """Each with its heights. They darken in their order."""
    dimension = state.dimensions[across]
    labelled(ax, f"{state.label_of(across)} of {state.name}", name, ax.get_title())
    places = curves[0][0].points.lines[across].nodes
    if len(places) == len(dimension.stage_names):
        name_classes(ax.xaxis, dimension.stage_names)
    marker = "" if dimension.kind == "continuous" else "o"
    colours = np.linspace(to_rgb(INK), to_rgb(MID), len(curves))[::-1]
    lines = []
    for number, (_, heights) in enumerate(curves):
        dashes = DASHES[number % len(DASHES)]
        lines += ax.plot(places, heights, linestyle=dashes, marker=marker, color=colours[number])
    if len(curves) > 1:
        labels = [curve.label for curve, _ in curves]
        legend = ax.legend(lines, labels, frameon=False, fontsize="x-small", labelspacing=0.2, borderpad=0)
        keep_as_text(legend)
