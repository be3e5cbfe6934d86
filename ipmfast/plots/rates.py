"""A model's vital rates against size, one panel for each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.definition.structure import Transition
from ipmfast.discrete.entries import block
from ipmfast.discrete.mesh import axis_for, spread
from ipmfast.errors import InputError, unknown
from ipmfast.language.distributions import has_distribution
from ipmfast.language.functions import evaluate_along
from ipmfast.language.graph import X_NEXT, Expr
from ipmfast.plots.canvas import INK, PALE, labelled

MOST_PANELS = 12  # more could not be read
PANELS_IN_A_ROW = 3
SOURCE_POINTS = 300
TARGET_POINTS = 4000  # enough to find the quantiles of growth that is a thousandth of the domain
QUANTILES = (0.05, 0.5, 0.95)


class _Panel(NamedTuple):
    """A rate; or the sizes that a transition leads to, if it has no `rate`."""

    name: str
    state: int  # whose sizes it is drawn over
    rate: Expr | None = None
    transition: Transition | None = None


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
    all_axes = [ax] if len(panels) == 1 else _subdivided(ax, len(panels))
    for panel, own in zip(panels, all_axes, strict=True):
        _draw(matrices, panel, own)
    return all_axes[0]


def _panels(matrices: Matrices) -> Iterator[_Panel]:
    """The named rates, wherever they are used; the rates that have no name; and the size distributions."""
    definition = matrices.discrete.definition
    uses = [
        (each.source, each.rate, f"{each.kind} to {definition.states[each.target].name}")
        for each in definition.transitions
    ]
    if definition.recruitment:
        uses += [(state, weight, "offspring") for state, weight in definition.recruitment.offspring.items()]
    named = {expr: key for key, expr in definition.scope.rates.items() if not has_distribution(expr)}
    drawn = set()
    for state, rate, label in uses:
        if state is None or "x" not in rate.names:
            continue
        inner = [part for part in rate.order if part in named and "x" in part.names]
        for expr in inner or [rate]:
            if (state, expr) not in drawn:
                drawn.add((state, expr))
                yield _Panel(named.get(expr, label), state, rate=expr)
    for transition in definition.transitions:
        if definition.states[transition.target].kind != "continuous" or transition.is_default_immigration:
            continue
        if transition.source is not None and "x" in transition.density.names:
            label = "size of offspring" if transition.kind == "reproduction" else "next size"
            yield _Panel(label, transition.source, transition=transition)
        else:
            label = "size of offspring" if transition.kind == "reproduction" else f"size of {transition.kind}"
            yield _Panel(
                "size of survivors" if transition.kind == "survival" else label,
                transition.target,
                transition=transition,
            )


def _subdivided(ax: Axes, count: int) -> list[Axes]:
    place = ax.get_subplotspec()
    if place is None:
        raise InputError("these axes cannot be divided into panels; name one rate to draw.")
    figure = ax.figure
    columns = 2 if count == 4 else min(count, PANELS_IN_A_ROW)
    grid = place.subgridspec(math.ceil(count / columns), columns)
    if len(figure.axes) == 1:
        figure.suptitle(ax.get_title(), parse_math=False, fontsize="medium")
    ax.remove()
    return [figure.add_subplot(grid[index]) for index in range(count)]


def _draw(matrices: Matrices, panel: _Panel, ax: Axes) -> None:
    discrete = matrices.discrete
    state = discrete.definition.states[panel.state]
    sizes = spread(discrete.mesh.axes[panel.state], SOURCE_POINTS)
    across = f"size of {state.name}" if state.kind == "continuous" else f"stage of {state.name}"
    labelled(ax, across, panel.name, ax.get_title())
    transition = panel.transition
    if panel.rate is not None:
        values = evaluate_along(discrete.rule.pointwise(panel.rate, panel.state), matrices.values, "x", sizes.nodes)
        ax.plot(sizes.nodes, values, "-" if state.kind == "continuous" else "o-", color=INK)
        return

    assert transition is not None
    density = discrete.rule.pointwise(transition.density, transition.source, X_NEXT)
    if "x" not in density.names:
        ax.set_xlabel(panel.name, parse_math=False)
        ax.set_ylabel("density")
        ax.plot(sizes.nodes, evaluate_along(density, matrices.values, "x_next", sizes.nodes), color=INK)
        return
    targets = axis_for(discrete.definition.states[transition.target], TARGET_POINTS, "midpoint")
    below = np.cumsum(block(density, sizes, targets, matrices.values), axis=1)
    lands = below[:, -1] > 0
    low, median, high = (
        np.where(lands, targets.nodes[(below >= share * below[:, -1:]).argmax(axis=1)], np.nan) for share in QUANTILES
    )
    ax.fill_between(sizes.nodes, low, high, color=PALE)
    ax.plot(sizes.nodes, median, color=INK)
    if transition.source == transition.target:
        ax.plot(sizes.nodes, sizes.nodes, ":", color="black", linewidth=1)
