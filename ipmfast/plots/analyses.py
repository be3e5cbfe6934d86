"""Pictures of what the theory says."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import PowerNorm

from ipmfast.analysis.algebra.matrices import ByState
from ipmfast.analysis.demography.assessment import Assessment
from ipmfast.analysis.demography.by_size import flows_by_size, kernel_by_size
from ipmfast.analysis.demography.life_history import Demography
from ipmfast.analysis.demography.surface import Surface, SurfaceCells
from ipmfast.analysis.theorems.measures import NO_INFLOW
from ipmfast.definition.definition import Definition
from ipmfast.errors import InputError
from ipmfast.plots.canvas import INK, MID, PALE, labelled
from ipmfast.plots.rates import plot_rates
from ipmfast.plots.traits import drawn_with_traits, over_traits, plot_amounts, plot_values
from ipmfast.support.validation import as_option

# More than these could not be told apart on a figure.
MOST_STAGES = 500
MOST_NAMED_STAGES = 20
MOST_CURVE_POINTS = 2000
MOST_KERNEL_CELLS = 600
MOST_LEVEL_CHARACTERS = 60  # of the stages' names, past which they are slanted
LOPSIDED = 20  # times the highest entry of a typical column

RECRUITMENT_POINTS = 1001
RECRUITMENT_REACH = 2.5  # times y at the equilibrium; the sector's edge comes down to 0 at twice that y


KINDS = ("distribution", "rates", "K", "kernel", "elasticity", "sensitivity", "reproductive_value", "recruitment")
SHADES = {  # the label of each surface's scale
    "K": "kernel K, of survivors and offspring",
    "kernel": "kernel of the transitions",
    "elasticity": "elasticity of lambda",
    "sensitivity": "sensitivity of lambda",
}


def plot_analysis(assessment: Assessment, kind: str, name: str | None, ax: Axes | None) -> Axes:
    """Draw one of the KINDS, for the named state or rate."""
    as_option("plot of a model", kind, KINDS)
    if kind == "recruitment":
        return _plot_recruitment(assessment, ax)
    if kind == "rates":
        return plot_rates(assessment.matrices, name, ax)
    if kind in SHADES:
        return _plot_surface(assessment, kind, _continuous_state(assessment.discrete.definition, name), ax)
    drawn = drawn_with_traits(assessment.discrete, name)
    if drawn and kind == "distribution":
        densities, where = _distribution(assessment)
        return plot_amounts(drawn, densities[drawn.state.name], where, ax)
    if drawn:
        demography = _demography(assessment)
        values = demography.reproductive_value[drawn.state.name]
        return plot_values(drawn, values, demography.stable_distribution[drawn.state.name], "reproductive value", ax)

    state = _continuous_state(assessment.discrete.definition, name)
    if kind == "reproductive_value":
        return _plot_by_size(assessment, state, _demography(assessment).reproductive_value, "reproductive value", ax)
    densities, where = _distribution(assessment)
    what = "number" if state is None else f"density of {assessment.discrete.definition.states[state].name}"
    return _plot_by_size(assessment, state, densities, f"{what} {where}", ax)


def _demography(assessment: Assessment) -> Demography:
    if assessment.demography is None:
        raise assessment.discrete.fault("has no kernel at low density, where the chance of establishing is infinite.")
    return assessment.demography


def _continuous_state(definition: Definition, name: str | None) -> int | None:
    """The index of the named state, or else of the first continuous one. None if that gives no continuous state."""
    continuous = [index for index, state in enumerate(definition.states) if state.kind == "continuous"]
    if name is None:
        return continuous[0] if continuous else None
    named = definition.state_index(name)
    return named if named in continuous else None


def _stage_names(definition: Definition) -> list[str]:
    """A name for each row of a matrix model. Raises InputError for any other model."""
    states = definition.states
    if sum(state.cells for state in states) > MOST_STAGES or any(state.kind == "continuous" for state in states):
        raise InputError(f"this plot is of one continuous state, or of a matrix model with up to {MOST_STAGES} stages.")
    names = []
    for state in states:
        if state.stage_names:
            prefix = f"{state.name} " if len(states) > 1 else ""
            names += [prefix + stage.replace("$", r"\$") for stage in state.stage_names]  # or it is mathematics
        elif state.kind == "classes":
            names += [f"{state.name} {index}" for index in range(state.cells)]
        else:
            names.append(state.name)
    return names


def _distribution(assessment: Assessment) -> tuple[ByState, str]:
    """The densities, and the words for whose they are."""
    if assessment.equilibrium:
        return assessment.equilibrium.density, "at equilibrium"
    if assessment.demography:
        return assessment.demography.stable_distribution, "in the stable distribution"
    raise assessment.discrete.fault("has neither an equilibrium nor a stable distribution to draw.")


def _plot_by_size(assessment: Assessment, state: int | None, values: ByState, label: str, ax: Axes | None) -> Axes:
    """A curve for a continuous state, or bars for the stages if `state` is None."""
    discrete = assessment.discrete
    definition = discrete.definition
    if state is None:
        stages = _stage_names(definition)
        if discrete.mesh.has_traits:
            raise InputError("name a state that has traits or a continuous size to draw.")
        ax = labelled(ax, "stage", label, definition.name)
        ax.bar(np.arange(len(stages)), np.hstack(list(values.values())), color=MID, edgecolor=INK)
        _name_stages(ax.xaxis, stages)
        return ax

    all_sizes = discrete.mesh.axes[state].nodes
    stride = math.ceil(len(all_sizes) / MOST_CURVE_POINTS)
    sizes = all_sizes[::stride]
    heights = values[definition.states[state].name][::stride]
    ax = labelled(ax, "size", label, definition.name)
    ax.fill_between(sizes, heights, color=PALE)
    ax.plot(sizes, heights, color=INK)
    return ax


def _name_stages(axis: Axis, stages: Sequence[str]) -> None:
    if len(stages) <= MOST_NAMED_STAGES:
        is_crowded = axis is axis.axes.xaxis and sum(map(len, stages)) > MOST_LEVEL_CHARACTERS
        slant: dict[str, Any] = {"rotation": 30, "horizontalalignment": "right"} if is_crowded else {}
        axis.set_ticks(np.arange(len(stages)), stages, parse_math=False, **slant)


def _plot_surface(assessment: Assessment, kind: str, state: int | None, ax: Axes | None) -> Axes:
    """From a continuous state to itself, or between all the stages of a matrix model if `state` is None."""
    definition = assessment.discrete.definition
    stages = _stage_names(definition) if state is None else []
    surface = _surface(assessment, kind, MOST_STAGES if state is None else MOST_KERNEL_CELLS)
    label = SHADES[kind]
    if state is None:
        ax = labelled(ax, "from", "to", definition.name)
        positions = np.arange(len(stages))
        entries = np.asarray(surface)
        _name_stages(ax.xaxis, stages)
        _name_stages(ax.yaxis, stages)
    else:
        name = definition.states[state].name
        ax = labelled(ax, f"size of {name} now", "size one step later", definition.name)
        positions = surface.sizes[surface.slices[name]]
        entries = surface[surface.slices[name], surface.slices[name]]
    # The offspring of the largest may be thousands of times the survivors, who would then not show.
    is_lopsided = kind == "K" and entries.max() > LOPSIDED * np.median(entries.max(axis=0))
    scale = PowerNorm(1 / 4 if is_lopsided else 1, vmin=0)
    image = ax.pcolormesh(positions, positions, entries, cmap="Blues", norm=scale, rasterized=True)
    label = "kernel K, on a fourth-root scale" if is_lopsided else label
    drawn = definition.states if state is None else [definition.states[state]]
    ax.figure.colorbar(image, ax=ax).set_label(label + over_traits(drawn), parse_math=False)
    return ax


def _surface(assessment: Assessment, kind: str, most: int) -> Surface:
    """For each unit of size, so that its height does not depend on the mesh."""
    cells = SurfaceCells(assessment.discrete, most)
    widths = cells.sizes.weights
    if kind == "sensitivity":
        entries = _demography(assessment).kernel_sensitivity(most) / widths
    elif kind == "elasticity":
        entries = _demography(assessment).kernel_elasticity(most) / (cells.stands_for * np.outer(widths, widths))
    else:
        if kind == "K":
            _demography(assessment)
        by_size = kernel_by_size if kind == "K" else flows_by_size
        entries = by_size(assessment.matrices, cells, np.ones(cells.mesh.size), _typical_traits(assessment, cells))
        entries /= widths[:, None]
    return cells.surface(entries)


def _typical_traits(assessment: Assessment, cells: SurfaceCells) -> np.ndarray:
    """One individual of each size, shared out among any traits as in the population that the plots show."""
    if not cells.mesh.has_traits:
        return np.ones(cells.mesh.size)
    densities, _ = _distribution(assessment)
    counts = np.concatenate([np.ravel(each) for each in densities.values()]) * assessment.discrete.mesh.weights
    return cells.trait_shares(counts[cells.places])


def _plot_recruitment(assessment: Assessment, ax: Axes | None) -> Axes:
    """f against y, with the line p y on which a population stays level."""
    p = assessment.stability_radius
    shape = assessment.shape
    if shape is None or p is None or p == np.inf:
        raise assessment.discrete.fault("this plot needs a [recruitment] with a finite stability radius p.")
    z_per_y = p / (assessment.competition_radius or np.inf)
    y = np.linspace(0, RECRUITMENT_REACH * _typical_y(assessment), RECRUITMENT_POINTS)
    z = z_per_y * y

    ax = labelled(ax, "possible recruits y", "recruits", assessment.discrete.definition.name)
    equilibrium = assessment.equilibrium
    if equilibrium and assessment.inflow == NO_INFLOW:
        ax.fill_between(y, p * y, p * (2 * equilibrium.y - y), color=PALE, label="sector of N3")
        ax.plot(equilibrium.y, equilibrium.recruits, "o", color=INK, label="equilibrium")
    if shape.u_varies:
        least_u, greatest_u = shape.u
        ax.plot(y, shape.f(y, z, least_u), ":", color=INK, label="f at the ends of u's range")
        ax.plot(y, shape.f(y, z, greatest_u), ":", color=INK)
    label = f"f, with z = {z_per_y:.3g} y as at equilibrium" if z_per_y else "f"
    ax.plot(y, shape.f(y, z), color=INK, label=label)
    ax.plot(y, p * y, "--", color="black", linewidth=1, label="p y")
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    ax.legend(fontsize="small")
    return ax


def _typical_y(assessment: Assessment) -> float:
    """A scale for the axis: y at the equilibrium, or else at the model's start, or else 1."""
    if assessment.equilibrium and assessment.equilibrium.y:
        return assessment.equilibrium.y
    discrete = assessment.discrete
    at_the_start = float(assessment.matrices.weights("y", discrete.mesh) @ discrete.start)
    return at_the_start or 1.0
