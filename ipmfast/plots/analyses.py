"""Pictures of what the theory says."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from ipmfast.discrete.operators import block
from ipmfast.discrete.terms import spread
from ipmfast.errors import InputError
from ipmfast.language.graph import add_up
from ipmfast.plots.canvas import INK, MID, PALE, labelled
from ipmfast.support.validation import as_option

if TYPE_CHECKING:
    from ipmfast.analysis.demography.sweep import Sweep
    from ipmfast.results.analysis import Analysis
    from ipmfast.results.bifurcation import Bifurcation


def plot_analysis(analysis: Analysis, kind: str, name: str | None, ax: Axes | None) -> Axes:
    definition = analysis._matrices.discrete.definition
    if as_option("plot of a model", kind, ("distribution", "kernel", "recruitment")) == "recruitment":
        return _recruitment(analysis, ax)
    continuous = [i for i, state in enumerate(definition.states) if state.kind == "continuous"]
    state = definition.state_index(name) if name is not None else continuous[0] if continuous else None
    return (_kernel if kind == "kernel" else _distribution)(analysis, state if state in continuous else None, ax)


def _stage_names(analysis: Analysis) -> list[str]:
    states = analysis._matrices.discrete.definition.states
    if sum(state.cells for state in states) > 500 or any(state.kind == "continuous" for state in states):
        raise InputError("this plot is of one continuous state, or of a matrix model with up to 500 stages.")
    return [state.name + f" {i}" * (state.kind == "classes") for state in states for i in range(state.cells)]


def _distribution(analysis: Analysis, state: int | None, ax: Axes | None) -> Axes:
    discrete = analysis._matrices.discrete
    if analysis.equilibrium:
        densities, what = analysis.equilibrium.density, "at equilibrium"
    elif analysis.demography:
        densities, what = analysis.demography.stable_distribution, "in the stable distribution"
    else:
        raise discrete.fault("has neither an equilibrium nor a stable distribution to draw.")
    if state is None:
        names = _stage_names(analysis)
        ax = labelled(ax, "stage", f"number {what}", discrete.definition.name)
        ax.bar(names, np.hstack(list(densities.values())), color=MID, edgecolor=INK)
        return ax
    key, sizes = discrete.definition.states[state].name, discrete.mesh.axes[state].nodes
    thin = slice(None, None, -(-len(sizes) // 2000))
    ax = labelled(ax, "size", f"density of {key} {what}", discrete.definition.name)
    ax.fill_between(sizes[thin], densities[key][thin], color=PALE)
    ax.plot(sizes[thin], densities[key][thin], color=INK)
    return ax


def _kernel(analysis: Analysis, state: int | None, ax: Axes | None) -> Axes:
    matrices = analysis._matrices
    definition = matrices.discrete.definition
    if state is None:
        names = _stage_names(analysis)
        ax, points, entries = labelled(ax, "from", "to", definition.name), np.arange(len(names)), matrices.flows
        if len(names) <= 20:
            ax.set_xticks(points, names)
            ax.set_yticks(points, names)
    else:
        key, axis = definition.states[state].name, spread(matrices.discrete.mesh.axes[state], 400)
        own = add_up(t.expr for t in matrices.equations.flows if t.transition.source == t.transition.target == state)
        points, entries = axis.nodes, (block(own, axis, axis, matrices.values) / axis.weights).T
        ax = labelled(ax, f"size of {key} now", "size one step later", definition.name)
    image = ax.pcolormesh(points, points, entries, cmap="Blues", vmin=0, rasterized=True)
    ax.figure.colorbar(image, ax=ax).set_label("kernel of the transitions")
    return ax


def _recruitment(analysis: Analysis, ax: Axes | None) -> Axes:
    discrete, p, at = analysis._matrices.discrete, analysis.stability_radius, analysis.equilibrium
    if p is None or p == np.inf:
        raise discrete.fault("this plot needs a [recruitment] with a finite stability radius p.")
    shape, ratio = analysis._shape, p / (analysis.competition_radius or np.inf)
    y = np.linspace(
        0, 2.5 * (at.y if at and at.y else analysis._matrices.weights("y", discrete.mesh) @ discrete.start or 1), 1001
    )
    ax = labelled(ax, "possible recruits y", "recruits", discrete.definition.name)
    if at and not analysis._inflow().any():
        ax.fill_between(y, p * y, p * (2 * at.y - y), color=PALE, label="sector of N3")
        ax.plot(at.y, at.recruits, "o", color=INK, label="equilibrium")
    if shape.u[0] < shape.u[1]:
        for i, u in enumerate(shape.u):
            ax.plot(y, shape.f(y, ratio * y, u), ":", color=INK, label=None if i else "f at the ends of u's range")
    ax.plot(y, shape.f(y, ratio * y), color=INK, label=f"f, with z = {ratio:.3g} y as at equilibrium" if ratio else "f")
    ax.plot(y, p * y, "--", color="black", linewidth=1, label="p y")
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    ax.legend(fontsize="small")
    return ax


def plot_sweep(sweep: Sweep, quantity: str, ax: Axes | None) -> Axes:
    key, values = next(iter(sweep.parameters.items()))
    ax, x, y = labelled(ax, key, quantity.replace("_", " ")), values.ravel(), getattr(sweep, quantity).ravel()
    if len(sweep.parameters) == 1 and (np.diff(x) > 0).all():
        ax.plot(x, y, color=INK)
    else:
        ax.plot(x, y, ".", color=INK, markersize=2, rasterized=True)
    return ax


def plot_bifurcation(diagram: Bifurcation, ax: Axes | None) -> Axes:
    ax, x = labelled(ax, diagram.parameter, "total in the long run"), np.tile(diagram.values, len(diagram.total))
    ax.plot(x, diagram.total.ravel(), ".", color=INK, markersize=1, markeredgewidth=0, rasterized=True)
    return ax
