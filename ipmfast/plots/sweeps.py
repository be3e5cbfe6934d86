"""Pictures of many parameter values: sweeps, draws and bifurcations."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from ipmfast.plots.canvas import DASHES, INK, MID, PALE, labelled

MOST_BARS = 60
ROOM_FOR_DOTS = 200  # points across a bifurcation diagram, about half its width, which its values share
LARGEST_DOT = 5  # points


def plot_draws(quantity: str, values: np.ndarray, interval: tuple[float, float], level: float, ax: Axes | None) -> Axes:
    """A histogram of a quantity over the draws, with its median and an interval."""
    finite = values[np.isfinite(values)]
    left_out = values.size - finite.size
    title = f"{left_out:,} of {values.size:,} draws have no finite value" if left_out else ""
    ax = labelled(ax, quantity.replace("_", " "), "draws", title)
    low, high = interval
    if finite.size:
        shown = np.clip(interval, finite.min(), finite.max())
        ax.axvspan(*shown, color=PALE, label=f"{100 * level:g}% interval, {low:.4g} to {high:.4g}")
        is_constant = np.ptp(finite) <= 1e-9 * np.abs(finite).max()
        bars = 1 if is_constant else min(MOST_BARS, int(np.sqrt(finite.size)) + 1)
        ax.hist(finite[:1].repeat(finite.size) if is_constant else finite, bins=bars, color=MID, edgecolor=INK, lw=0.4)
        ax.axvline(np.median(finite), color=INK, label=f"median, {np.median(finite):.4g}")
        if quantity in ("growth_rate", "net_reproductive_rate", "jacobian_radius") and finite.min() < 1 < finite.max():
            ax.axvline(1, color="black", linestyle="--", linewidth=1, label=f"1; {np.mean(finite < 1):.1%} are below")
        ax.margins(y=0.3)  # room for the legend
        ax.legend(fontsize="small", loc="upper right")
    return ax


def plot_sweep(parameters: Mapping[str, np.ndarray], quantity: str, values: np.ndarray, ax: Axes | None) -> Axes:
    """Draw the values of a quantity against the first of the parameters."""
    first = next(iter(parameters))
    x = parameters[first].ravel()
    ax = labelled(ax, first, quantity.replace("_", " "))
    is_curve = len(parameters) == 1 and (np.diff(x) > 0).all()
    if is_curve:
        ax.plot(x, values.ravel(), color=INK)
    elif curves := _curves_of_grid(parameters):
        for (label, on_curve), dashes in zip(curves.items(), DASHES, strict=False):
            ax.plot(x[on_curve], values.ravel()[on_curve], dashes, color=INK, label=label)
        ax.legend(frameon=False)
    else:
        ax.plot(x, values.ravel(), ".", color=INK, markersize=2, rasterized=True)
    return ax


def _curves_of_grid(parameters: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The rows for each value of the second of two parameters, if they are few and the first rises along each."""
    if len(parameters) != 2:
        return {}
    (_, first), (name, second) = parameters.items()
    levels = np.unique(second)
    if len(levels) > len(DASHES):
        return {}
    curves = {f"{name} = {level:.15g}": np.flatnonzero(second == level) for level in levels}
    are_lines = all(len(rows) > 1 and (np.diff(first.flat[rows]) > 0).all() for rows in curves.values())
    return curves if are_lines else {}


def plot_bifurcation(parameter: str, values: np.ndarray, totals: np.ndarray, ax: Axes | None) -> Axes:
    """Draw totals, indexed [step, value], against the values of a parameter."""
    ax = labelled(ax, parameter, "total in the long run")
    x = np.tile(values, len(totals))
    dot = float(np.clip(ROOM_FOR_DOTS / len(values), 1, LARGEST_DOT))
    ax.plot(x, totals.ravel(), ".", color=INK, markersize=dot, markeredgewidth=0, rasterized=True)
    return ax
