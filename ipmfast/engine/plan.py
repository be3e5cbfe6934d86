"""Choosing the cheapest route that can be vouched for, and building the engine for a route."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ipmfast.discrete.chains import is_chained
from ipmfast.discrete.mesh import Mesh
from ipmfast.engine.blocks import BlockEngine
from ipmfast.engine.fixed import LinearPart, has_fixed_operator
from ipmfast.engine.interface import Engine, Scenario
from ipmfast.engine.nodes import NoNodes, route_on_nodes
from ipmfast.engine.route import BlockRoute, Route, StepRoute
from ipmfast.engine.steps import StepEngine
from ipmfast.engine.trial import Pilot
from ipmfast.engine.workload import Workload
from ipmfast.errors import InputError, located
from ipmfast.kernels.tiles import FAINT
from ipmfast.language.graph import ONE

ENGINES: dict[type[Route], Callable[[Scenario, Any], Engine]] = {BlockRoute: BlockEngine, StepRoute: StepEngine}

MOST_KEYS = 64  # combinations of forced values that get a stored matrix each
MOST_YEAR_TYPES = 1000  # the same for a value that picks among the matrices of a model of stages, which are small
ALWAYS_BLOCKS = 160  # nodes up to which a fixed A goes in blocks without further ado, as the set-up is so quick
MOST_FOR_BLOCKS = 2048  # nodes past which the powers of A cost too much
BANDED = 0.15  # a matrix with a smaller share of entries that matter is taken for a band
STEEPEST_GROWTH = 1e12  # in one step; past it, eight steps could overflow before the scale is adjusted


def build(scenario: Scenario, route: Route) -> Engine:
    with located(scenario.discrete.definition.label):
        return ENGINES[type(route)](scenario, route)


def plan(scenario: Scenario, pilot: Pilot, direct: bool, steps: int, replicates: int) -> Engine:
    """The size of the run says how long a search for nodes may take."""
    with located(scenario.discrete.definition.label):
        on_mesh = _route_on_mesh(scenario, pilot, direct)
        if direct:
            return StepEngine(scenario, on_mesh)
        workload = Workload(scenario, on_mesh, steps, replicates)
        if has_fixed_operator(scenario) and scenario.discrete.mesh.size <= ALWAYS_BLOCKS:
            return _engine_for(scenario, on_mesh, workload)
        try:
            route = route_on_nodes(scenario, on_mesh, pilot, workload)
        except NoNodes as reason:
            if not workload.fits_on_mesh:
                raise InputError(
                    f"{reason}, so the run needs all {scenario.discrete.mesh.size:,} cells, and their kernel is too "
                    "large to hold or to rebuild; use a coarser mesh."
                ) from None
            route = on_mesh
        return _engine_for(scenario, route, workload)


def _route_on_mesh(scenario: Scenario, pilot: Pilot, direct: bool) -> StepRoute:
    """With the forced parameters that take few values, such as year types, and their combinations."""
    discrete = scenario.discrete
    equations = scenario.equations
    typical = {name: float(np.quantile(sample, 0.5, method="lower")) for name, sample in pilot.items()}
    route = StepRoute(discrete.mesh.pieces, direct=direct, typical=typical)
    most_keys = {name: _most_keys(scenario, name) for name in pilot}
    with_few_values = {name for name, sample in pilot.items() if len(np.unique(sample)) <= most_keys[name]}
    in_whole_terms = {
        name for term in equations.flows if term.names & equations.varying <= with_few_values for name in term.names
    }
    # Those that only shape part of a term get no matrix, but as keys they are tried before the run and not during it.
    for chosen in (in_whole_terms.union(equations.shaping), in_whole_terms):
        names = sorted(with_few_values & chosen)
        keys = np.unique(np.column_stack([pilot[name] for name in names]), axis=0) if names else np.zeros((0, 0))
        if len(keys) <= min((most_keys[name] for name in names), default=0):
            break
    else:
        return route
    valid = []
    for key in keys.tolist():
        try:
            discrete.enforce({**discrete.values, **dict(zip(names, key, strict=True))}, names)
        except InputError:
            continue  # it is reported with its step, if the run ever gets there
        valid.append(key)
    return replace(route, key_names=names, keys=valid) if valid else route


def _most_keys(scenario: Scenario, forced: str) -> int:
    if scenario.discrete.cells:
        return MOST_KEYS
    look_ups = [part for term in scenario.equations.flows for part in term.core.order if part.op == "index"]
    return MOST_YEAR_TYPES if any(forced in look_up.names for look_up in look_ups) else MOST_KEYS


def _engine_for(scenario: Scenario, route: StepRoute, workload: Workload) -> Engine:
    mesh = scenario.discrete.mesh.reduced(route.pieces)
    if has_fixed_operator(scenario) and (engine := _in_blocks(scenario, mesh, route.error, workload)):
        return engine
    return StepEngine(scenario, route)


def _in_blocks(scenario: Scenario, mesh: Mesh, error: float, workload: Workload) -> BlockEngine | None:
    """The block engine on the same nodes, unless single steps are cheaper or safer."""
    large = mesh.size > ALWAYS_BLOCKS
    has_rank_one_flows_only = all(term.core is ONE for term in scenario.equations.flows)
    if large and (mesh.size > MOST_FOR_BLOCKS or workload.steps_in_all < 10 * mesh.size or has_rank_one_flows_only):
        return None
    if large and any(is_chained(term, mesh) for term in scenario.equations.flows):
        return None  # blocks need the joint matrix
    linear = LinearPart(scenario, mesh)
    matrix = linear.matrix
    if large and np.mean(matrix > FAINT * matrix.max(axis=1, keepdims=True)) < BANDED:
        return None  # a narrow kernel has no low order, and its band is cheaper than its eighth power
    if not np.abs(matrix).sum(axis=0).max() < STEEPEST_GROWTH or matrix.min() < 0:
        return None
    shapes, errors = zip(*(response.choose(linear.outputs) for response in linear.responses), strict=True)
    return BlockEngine(scenario, BlockRoute(mesh.pieces, list(shapes), error + max(errors)), linear)
