"""Pictures of the states that a run has stored: their distributions over size and over any traits."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis

from ipmfast.discrete.quadrature import gauss_legendre
from ipmfast.errors import InputError, warn
from ipmfast.plots.canvas import DASHES, INK, labelled, mark_classes, subdivided
from ipmfast.storage.reader import RunReader, StoredDimension
from ipmfast.storage.sources import BLOCK
from ipmfast.support.validation import as_option

_MOST_SNAPSHOTS = 300
_MOST_POINTS = 500  # along a size or a trait


class _StoredState:
    """A state's densities, averaged over as many replicates as fit in a block, and as coarse as they are drawn."""

    def __init__(self, reader: RunReader, name: str) -> None:
        self.name = name
        self.dimensions = reader.dimensions_of(name)
        self.times = reader.read("snapshot")
        self._reader = reader
        self._weights = reader.read(f"{name}_weight")

    def density(self, snapshot: int, kept: Sequence[int]) -> np.ndarray:
        """Over the dimensions with these numbers, summed over the others."""
        replicates = slice(max(1, BLOCK // self._weights.size))
        others = tuple(axis for axis in range(len(self.dimensions)) if axis not in kept)
        with np.errstate(all="ignore"):
            density = self._reader.read(self.name, snapshot, replicates).mean(axis=0)
            if others:
                density = np.average(density, others, self._weights) * self._widths()[list(others)].prod()
            for axis in range(density.ndim):
                density = _coarsened(density, axis)
        return density

    def _widths(self) -> np.ndarray:
        """Of each dimension's domain, or its number of classes. The run holds only the product of their weights."""
        widths = np.array([_width_of(dimension, self._reader.settings.rule) for dimension in self.dimensions])
        return np.nan_to_num(widths, nan=self._weights.sum() / np.nanprod(widths))

    def amount(self, kept: Sequence[int]) -> str:
        """What to call the `density` over these dimensions."""
        is_counted = all(self.dimensions[axis].has_classes for axis in kept)
        return f"{'number' if is_counted else 'density'} of {self.name}"


def _width_of(dimension: StoredDimension, rule: str) -> float:
    """From the span of its points; NaN for a mesh of one cell."""
    count = len(dimension.values)
    if dimension.has_classes:
        return count
    if count == 1:
        return math.nan
    share_spanned = np.ptp(gauss_legendre(count).points) / 2 if rule == "gauss" else 1 - 1 / count
    return float(np.ptp(dimension.values) / share_spanned)


def _coarsened(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Averaged over neighbouring cells."""
    count = values.shape[axis]
    edges = np.arange(0, count, math.ceil(count / _MOST_POINTS))
    sums = np.add.reduceat(np.moveaxis(values, axis, -1), edges, axis=-1)
    return np.moveaxis(sums / np.diff(edges, append=count), -1, axis)


def plot_sizes(reader: RunReader, name: str | None, ax: Axes | None) -> Axes:
    """A state's size distributions, beside the last joint distribution of the size and each trait.

    The `name` of a trait or of another dimension gives its distributions alone. The first panel is returned.
    """
    state, alone = _chosen(reader, name)
    main = len(state.dimensions) - 1 if alone is None else alone
    snapshots, densities = _over_time(state, main)
    times = state.times[snapshots]
    ax = labelled(ax, "", "", reader.model_name)
    if alone is not None or main == 0 or not len(snapshots):
        _draw_over_time(state, main, times, densities, ax)
        return ax

    advice = f'name one thing to draw, such as "{state.dimensions[main].name}".'
    left, right = subdivided(ax, 2, advice)
    _draw_over_time(state, main, times, densities, left)
    if left.lines:  # the panel is too narrow to hold a legend beside them
        left.legend(frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    for trait, panel in enumerate(subdivided(right, main, advice, in_a_row=1)):
        _draw_joint(state, trait, main, int(snapshots[-1]), panel)
    return left


def _chosen(reader: RunReader, name: str | None) -> tuple[_StoredState, int | None]:
    """The state that a name means, and the number of its dimension if it means one."""
    dimensions = {state: reader.dimensions_of(state) for state in reader.states}
    choices: dict[str, tuple[str, int | None]] = {state: (state, None) for state, own in dimensions.items() if own}
    if not choices:
        raise InputError("the run has no state with sizes; plot its trajectory.")
    with_traits = [state for state in choices if dimensions[state][0].trait]
    for state in with_traits:
        for axis, dimension in enumerate(dimensions[state]):
            choices.setdefault(dimension.name, (state, axis))
            choices.setdefault(dimension.label, (state, axis))
    with_sizes = [state for state, own in dimensions.items() if own and own[-1].trait is None]
    noun = "state or trait" if with_traits else "state with sizes"
    state, alone = choices[as_option(noun, name or (with_sizes or with_traits)[0], choices)]
    return _StoredState(reader, state), alone


def _over_time(state: _StoredState, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The snapshots that are drawn, and their densities along one dimension, as [snapshot, point]."""
    snapshots = np.unique(np.linspace(0, len(state.times) - 1, _MOST_SNAPSHOTS).round().astype(int))
    densities = np.array([state.density(int(snapshot), [axis]) for snapshot in snapshots])
    finite = np.isfinite(densities).all(axis=1)
    if not finite.all():
        time = state.times[snapshots[~finite][0]]
        warn(f"{state.name} has left the range of a float by time {time:,}; only earlier times are drawn.")
    return snapshots[finite], densities[finite]


def _draw_over_time(state: _StoredState, axis: int, times: np.ndarray, densities: np.ndarray, ax: Axes) -> None:
    """As lines if the times are few, and else as an image."""
    dimension = state.dimensions[axis]
    points = _coarsened(dimension.values)
    amount = state.amount([axis])
    if len(times) > len(DASHES):
        labelled(ax, "time", dimension.label, ax.get_title())
        _draw_image(times, points, densities.T, amount, ax)
        _mark(ax.yaxis, dimension)
        return
    labelled(ax, dimension.label, amount, ax.get_title())
    styles = reversed(DASHES[: len(times)])  # the last line is solid
    for time, density, dashes in zip(times, densities, styles, strict=True):
        ax.plot(points, density, dashes, color=INK, label=f"time {time:,}")
    _mark(ax.xaxis, dimension)
    ax.legend(frameon=False)


def _draw_joint(state: _StoredState, trait: int, main: int, snapshot: int, ax: Axes) -> None:
    across, up = state.dimensions[main], state.dimensions[trait]
    labelled(ax, across.label, up.label, f"time {state.times[snapshot]:,}")
    density = state.density(snapshot, [trait, main])
    _draw_image(_coarsened(across.values), _coarsened(up.values), density, state.amount([trait, main]), ax)
    _mark(ax.xaxis, across)
    _mark(ax.yaxis, up)


def _draw_image(across: np.ndarray, up: np.ndarray, values: np.ndarray, amount: str, ax: Axes) -> None:
    image = ax.pcolormesh(across, up, values, cmap="Blues", vmin=0, rasterized=True)
    ax.figure.colorbar(image, ax=ax).set_label(amount, parse_math=False)


def _mark(side: XAxis | YAxis, dimension: StoredDimension) -> None:
    if dimension.has_classes:
        mark_classes(side, dimension.class_names)
