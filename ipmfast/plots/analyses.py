"""Pictures of what the theory says."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes

from ipmfast.analysis.algebra.kernel import as_array
from ipmfast.analysis.demography.assessment import Assessment
from ipmfast.analysis.theorems.measures import NO_INFLOW
from ipmfast.definition.definition import Definition
from ipmfast.discrete.mesh import spread
from ipmfast.discrete.operators import block
from ipmfast.errors import InputError
from ipmfast.language.graph import add_up
from ipmfast.plots.canvas import INK, MID, PALE, labelled
from ipmfast.support.validation import as_option

# More than these could not be told apart on a figure.
MOST_STAGES = 500
MOST_NAMED_STAGES = 20
MOST_CURVE_POINTS = 2000
MOST_KERNEL_CELLS = 400

RECRUITMENT_POINTS = 1001
RECRUITMENT_REACH = 2.5  # times y at the equilibrium; the sector's edge comes down to 0 at twice that y


def plot_analysis(assessment: Assessment, kind: str, name: str | None, ax: Axes | None) -> Axes:
    """Draw the "distribution" or the "kernel" of the named state, or the "recruitment"."""
    as_option("plot of a model", kind, ("distribution", "kernel", "recruitment"))
    if kind == "recruitment":
        return _plot_recruitment(assessment, ax)
    state = _continuous_state(assessment.discrete.definition, name)
    if kind == "distribution":
        return _plot_distribution(assessment, state, ax)
    if state is None:
        return _plot_matrix(assessment, ax)
    return _plot_kernel(assessment, state, ax)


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
        if state.kind == "classes":
            names += [f"{state.name} {index}" for index in range(state.cells)]
        else:
            names.append(state.name)
    return names


def _plot_distribution(assessment: Assessment, state: int | None, ax: Axes | None) -> Axes:
    """A curve for a continuous state, or bars for the stages if `state` is None."""
    discrete = assessment.discrete
    definition = discrete.definition
    if assessment.equilibrium:
        densities = assessment.equilibrium.density
        where = "at equilibrium"
    elif assessment.demography:
        densities = assessment.demography.stable_distribution
        where = "in the stable distribution"
    else:
        raise discrete.fault("has neither an equilibrium nor a stable distribution to draw.")

    if state is None:
        stages = _stage_names(definition)
        ax = labelled(ax, "stage", f"number {where}", definition.name)
        ax.bar(stages, np.hstack(list(densities.values())), color=MID, edgecolor=INK)
        return ax

    name = definition.states[state].name
    all_sizes = discrete.mesh.axes[state].nodes
    stride = math.ceil(len(all_sizes) / MOST_CURVE_POINTS)
    sizes = all_sizes[::stride]
    density = densities[name][::stride]
    ax = labelled(ax, "size", f"density of {name} {where}", definition.name)
    ax.fill_between(sizes, density, color=PALE)
    ax.plot(sizes, density, color=INK)
    return ax


def _plot_matrix(assessment: Assessment, ax: Axes | None) -> Axes:
    """The transitions between all the stages of a matrix model."""
    definition = assessment.discrete.definition
    stages = _stage_names(definition)
    positions = np.arange(len(stages))
    ax = labelled(ax, "from", "to", definition.name)
    if len(stages) <= MOST_NAMED_STAGES:
        ax.set_xticks(positions, stages)
        ax.set_yticks(positions, stages)
    _shade_kernel(ax, positions, as_array(assessment.matrices.flows))
    return ax


def _plot_kernel(assessment: Assessment, state: int, ax: Axes | None) -> Axes:
    """The transitions from a continuous state to itself."""
    matrices = assessment.matrices
    definition = assessment.discrete.definition
    axis = spread(assessment.discrete.mesh.axes[state], MOST_KERNEL_CELLS)
    kernel = add_up(
        term.expr
        for term in matrices.equations.flows
        if term.transition.source == state and term.transition.target == state
    )
    by_source = block(kernel, axis, axis, matrices.values) / axis.weights
    ax = labelled(ax, f"size of {definition.states[state].name} now", "size one step later", definition.name)
    _shade_kernel(ax, axis.nodes, by_source.T)
    return ax


def _shade_kernel(ax: Axes, positions: np.ndarray, entries: np.ndarray) -> None:
    """`entries` is indexed [to, from]."""
    image = ax.pcolormesh(positions, positions, entries, cmap="Blues", vmin=0, rasterized=True)
    ax.figure.colorbar(image, ax=ax).set_label("kernel of the transitions")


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
