"""Pictures of an LTRE."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from ipmfast.analysis.demography.surface import Surface
from ipmfast.analysis.ltre.terms import largest_terms
from ipmfast.definition.definition import Definition
from ipmfast.plots.canvas import INK, MID, labelled
from ipmfast.plots.traits import over_traits

MOST_BARS = 20
MOST_TICKS = 6  # as the numbers have many digits
MOST_NAMES = 20  # of states or stages along an axis
NARROWEST_STATE = 0.06  # of all the cells, so that a seed bank beside a fine mesh can be seen and named
QUANTITY = "contribution to the difference in lambda"


def plot_terms(terms: Mapping[str, float], title: str, ax: Axes | None) -> Axes:
    """A bar for each of the largest terms, from the top down."""
    rows = largest_terms(terms, MOST_BARS)
    labels = [f"{label} (no derivative)" if math.isnan(value) else label for label, value in rows]
    positions = np.arange(len(rows))
    ax = labelled(ax, QUANTITY, "", title)
    ax.barh(positions, np.nan_to_num([value for _, value in rows]), color=MID, edgecolor=INK)
    ax.axvline(0, color="black", linewidth=1)
    ax.set_yticks(positions, labels, parse_math=False)
    ax.yaxis.set_inverted(True)
    ax.locator_params("x", nbins=MOST_TICKS)
    return ax


def plot_entries(surface: Surface, definition: Definition, title: str, ax: Axes | None) -> Axes:
    """Blue where the treatment gains, and red where it loses. Several states lie end to end."""
    first, *others = definition.states
    if first.kind == "continuous" and not others:
        ax = labelled(ax, f"size of {first.name} now", "size one step later", title)
    else:
        ax = labelled(ax, "from", "to", title)
        ax.locator_params(integer=True)
    if not others and 0 < len(first.stage_names) <= MOST_NAMES:
        _name_ticks(ax, surface.sizes, first.stage_names)
    positions = surface.sizes
    entries = np.asarray(surface)
    label = QUANTITY
    if others:
        positions = _edges_of_named_states(ax, surface)
        widths = np.diff(positions)
        if not np.allclose(widths, 1):  # or a widened cell would outshine a kernel that contributes far more
            entries = entries / np.outer(widths, widths)
            label = f"{QUANTITY}, by area"
    reach = float(np.abs(entries).max()) or 1.0
    image = ax.pcolormesh(positions, positions, entries, cmap="RdBu", vmin=-reach, vmax=reach, rasterized=True)
    ax.figure.colorbar(image, ax=ax).set_label(label + over_traits(definition.states), parse_math=False)
    return ax


def _edges_of_named_states(ax: Axes, surface: Surface) -> np.ndarray:
    """The edges of the cells. Each of a few states is named on the axes; of many, the ticks number the rows."""
    if len(surface.slices) > MOST_NAMES:
        return np.arange(len(surface) + 1) - 0.5
    counts = np.array([cells.stop - cells.start for cells in surface.slices.values()])
    widths = np.maximum(counts, NARROWEST_STATE * len(surface))
    _name_ticks(ax, widths.cumsum() - widths / 2, list(surface.slices))
    return np.concatenate([[0], np.repeat(widths / counts, counts).cumsum()])


def _name_ticks(ax: Axes, positions: np.ndarray, names: Sequence[str]) -> None:
    ax.set_xticks(positions, names, rotation="vertical", parse_math=False)
    ax.set_yticks(positions, names, parse_math=False)
