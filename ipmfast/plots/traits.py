"""Pictures of an analysis over the size and the traits of one state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.colors import PowerNorm

from ipmfast.definition.states import trait_names
from ipmfast.definition.structure import State
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Axis
from ipmfast.language.points import SIZE
from ipmfast.plots.canvas import DASHES, INK, MID, PALE, keep_as_text, labelled, mark_classes

MOST_POINTS = 500  # along a size or a trait; more could not be told apart


class Drawn(NamedTuple):
    """A state, and the keys of the one or two dimensions over which it is drawn. The last runs across the figure."""

    state: State
    axis: Axis
    keys: list[str]
    title: str

    @property
    def hidden(self) -> tuple[int, ...]:
        """The axes of the state's arrays that are not drawn."""
        return tuple(place for place, key in enumerate(self.axis.lines) if key not in self.keys)


def over_traits(states: Sequence[State]) -> str:
    """What the label of a surface of these states adds, if anything."""
    traits = trait_names(states)
    return f",\nover all values of {' and '.join(traits)}" if traits else ""


def drawn_with_traits(discrete: Discretisation, name: str | None) -> Drawn | None:
    """For the name of a state or a trait. None if the state that is meant has no traits.

    By default, that is the first with a continuous size, or else the first with traits.
    """
    definition = discrete.definition
    states = definition.states
    if name in trait_names(states):
        candidates = [state for state in states if name in state.dimensions]
    elif name is not None:
        candidates = [states[definition.state_index(name)]]
    else:
        candidates = [state for state in states if state.traits or state.kind == "continuous"]
    state = min(candidates, key=lambda each: each.kind != "continuous", default=None)
    if state is None or not state.traits:
        return None
    keys = state.differs_in
    if len(keys) > 2:
        keys = [name if name in state.dimensions else keys[0], SIZE]
    return Drawn(state, discrete.mesh.axes[definition.state_index(state.name)], keys, definition.name)


def plot_amounts(drawn: Drawn, densities: np.ndarray, where: str, ax: Axes | None) -> Axes:
    """Summed over any trait that is not drawn."""
    counts = densities * drawn.axis.weights.reshape(densities.shape)
    shown = drawn.axis.spanned_by(drawn.keys)
    summed = counts.reshape(drawn.axis.shape).sum(axis=drawn.hidden) / shown.weights.reshape(shown.shape)
    is_counted = all(drawn.state.dimensions[key].kind == "classes" for key in drawn.keys)
    label = f"{'number' if is_counted else 'density'} of {drawn.state.name} {where}"
    return _plot(drawn, summed, label, ax, is_rooted=True)


def plot_values(drawn: Drawn, values: np.ndarray, densities: np.ndarray, label: str, ax: Axes | None) -> Axes:
    """Averaged over any trait that is not drawn: over the individuals, or evenly where there are none."""
    widths = drawn.axis.weights.reshape(drawn.axis.shape)
    counts = densities.reshape(widths.shape) * widths
    counts = np.where(counts.sum(axis=drawn.hidden, keepdims=True) > 0, counts, widths)
    return _plot(drawn, np.average(values.reshape(widths.shape), drawn.hidden, counts), label, ax, is_rooted=False)


def _plot(drawn: Drawn, heights: np.ndarray, label: str, ax: Axes | None, is_rooted: bool) -> Axes:
    """Curves for one dimension or for a few classes, and else a map. If `is_rooted`, a map shows the rare too."""
    cuts = tuple(slice(None, None, math.ceil(count / MOST_POINTS)) for count in heights.shape)
    points = [drawn.axis.lines[key].nodes[cut] for key, cut in zip(drawn.keys, cuts, strict=True)]
    heights = heights[cuts]
    across = drawn.keys[-1]
    has_classes = [drawn.state.dimensions[key].kind == "classes" for key in drawn.keys]
    if heights.ndim == 1:
        ax = labelled(ax, drawn.state.label_of(across), label, drawn.title)
        if has_classes[0]:
            ax.bar(points[0], heights, color=MID, edgecolor=INK)
        else:
            ax.fill_between(points[0], heights, color=PALE)
            ax.plot(points[0], heights, color=INK)
    elif has_classes[0] and len(heights) <= len(DASHES):
        ax = labelled(ax, drawn.state.label_of(across), label, drawn.title)
        _draw_classes(drawn, points[1], heights, "o" if has_classes[1] else "", ax)
    else:
        ax = labelled(ax, drawn.state.label_of(across), drawn.state.label_of(drawn.keys[0]), drawn.title)
        scale = PowerNorm(1 / 2 if is_rooted else 1, vmin=0)
        image = ax.pcolormesh(points[1], points[0], heights, cmap="Blues", norm=scale, rasterized=True)
        ax.figure.colorbar(image, ax=ax).set_label(label, parse_math=False)
        _mark(ax.yaxis, drawn, drawn.keys[0])
    _mark(ax.xaxis, drawn, across)
    return ax


def _draw_classes(drawn: Drawn, points: np.ndarray, heights: np.ndarray, marker: str, ax: Axes) -> None:
    """A curve for each class of the first dimension."""
    trait = drawn.state.dimensions[drawn.keys[0]]
    curves = [
        ax.plot(points, own, dashes, marker=marker, color=INK)[0] for own, dashes in zip(heights, DASHES, strict=False)
    ]
    names = trait.stage_names or range(len(heights))
    legend = ax.legend(curves, [f"{trait.name} = {name}" for name in names], frameon=False)
    keep_as_text(legend)


def _mark(side: XAxis | YAxis, drawn: Drawn, key: str) -> None:
    dimension = drawn.state.dimensions[key]
    if dimension.kind == "classes":
        mark_classes(side, dimension.stage_names)
