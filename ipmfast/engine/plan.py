"""Choosing the cheapest route that passes its checks, and building the engine for a route."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ipmfast.discrete import reduction
from ipmfast.discrete.operators import Operator
from ipmfast.discrete.tiling import TILE_BYTES, tile_estimate
from ipmfast.engine.audit import Case, cases_from
from ipmfast.engine.blocks import BlockEngine
from ipmfast.engine.fixed import LinearPart, has_fixed_operator
from ipmfast.engine.interface import Engine, Scenario
from ipmfast.engine.route import BlockRoute, Route, StepRoute
from ipmfast.engine.steps import StepEngine
from ipmfast.engine.trial import Pilot, nodes_for_the_mean
from ipmfast.errors import InputError, located
from ipmfast.kernels.tiles import FAINT
from ipmfast.language.functions import Values
from ipmfast.language.graph import ONE
from ipmfast.support.memory import usable_memory

ENGINES: dict[type[Route], Callable[[Scenario, Any], Engine]] = {BlockRoute: BlockEngine, StepRoute: StepEngine}

MOST_KEYS = 64  # combinations of forced values that get a stored matrix each
ALWAYS_BLOCKS = 160  # nodes up to which a fixed A goes in blocks without further ado, as the set-up is so quick
MOST_FOR_BLOCKS = 2048  # nodes past which the powers of A cost too much
BANDED = 0.15  # a matrix with a smaller share of entries that matter is taken for a band
STEEPEST_GROWTH = 1e12  # in one step; past it, eight steps could overflow before the scale is adjusted
ENTRIES_PER_CHECK = 3e7  # stored entries that can be multiplied in the time that checking one case takes


def build(scenario: Scenario, route: Route) -> Engine:
    with located(scenario.discrete.definition.label):
        return ENGINES[type(route)](scenario, route)


def plan(scenario: Scenario, pilot: Pilot, direct: bool, steps: int, replicates: int) -> Engine:
    """The size of the run counts only where it is so small that a check could cost more."""
    discrete = scenario.discrete
    work = steps * replicates
    route = StepRoute(discrete.mesh.counts, direct=direct)
    with located(discrete.definition.label):
        if not direct:
            fixed = has_fixed_operator(scenario)
            if not fixed or discrete.mesh.size > ALWAYS_BLOCKS:
                route = _on_nodes(scenario, pilot, work, fixed)
            engine = _in_blocks(scenario, route, work) if fixed else None
            if engine:
                return engine
        if route.on_nodes:
            route = replace(route, nodes=nodes_for_the_mean(scenario, route, pilot, steps))
            if route.nodes == discrete.mesh.counts:
                route = replace(route, on_nodes=False, error=0.0)
        return StepEngine(scenario, _with_keys(scenario, pilot, route))


def _on_nodes(scenario: Scenario, pilot: Pilot, work: int, fixed: bool) -> StepRoute:
    """A route on Gauss nodes, if there are any that pass and the run repays the search; otherwise on the mesh."""
    discrete = scenario.discrete
    values = discrete.values_at(scenario.start)
    cases = _cases(scenario, pilot, values)
    if _is_over_sooner(scenario, len(cases), work):
        return StepRoute(discrete.mesh.counts, cases=cases)
    tight = not fixed or discrete.mesh.size > reduction.STORABLE
    mesh, error = reduction.reduce(discrete, [{**values, **case} for case in cases] or [values], tight)
    return StepRoute(mesh.counts, on_nodes=mesh is not discrete.mesh, error=error, cases=cases)


def _is_over_sooner(scenario: Scenario, cases: int, work: int) -> bool:
    """Whether the run on its full mesh would end before the checks of a varying kernel did."""
    equations = scenario.equations
    counts = scenario.discrete.mesh.counts
    step = 0
    for term in equations.flows:
        entries = counts[term.transition.source or 0] * counts[term.transition.target]
        is_rebuilt = not term.core.names.isdisjoint(equations.varying)
        step += 10 * entries if is_rebuilt else entries
    observed = len(scenario.discrete.observed.intersection(equations.shaping))
    return (work + 10) * step < ENTRIES_PER_CHECK * cases * (1 + 5 * observed)


def _in_blocks(scenario: Scenario, route: StepRoute, work: int) -> BlockEngine | None:
    """The block engine on the same nodes, unless single steps are cheaper or safer."""
    size = sum(route.nodes)
    large = size > ALWAYS_BLOCKS
    has_rank_one_flows_only = all(term.core is ONE for term in scenario.equations.flows)
    if large and (size > MOST_FOR_BLOCKS or work < 10 * size or has_rank_one_flows_only):
        return None
    linear = LinearPart(scenario, scenario.discrete.mesh.reduced(route.nodes))
    matrix = linear.matrix
    if large and np.mean(matrix > FAINT * matrix.max(axis=1, keepdims=True)) < BANDED:
        return None  # a narrow kernel has no low order, and its band is cheaper than its eighth power
    if not np.abs(matrix).sum(axis=0).max() < STEEPEST_GROWTH or matrix.min() < 0:
        return None
    shapes, errors = zip(*(response.choose(linear.outputs) for response in linear.responses), strict=True)
    blocks = BlockRoute(route.nodes, route.on_nodes, list(shapes), route.error + max(errors))
    return BlockEngine(scenario, blocks, linear)


def _cases(scenario: Scenario, pilot: Pilot, values: Values) -> list[Case]:
    """Those at which the model is defined. If there is none, the run's first step will say why."""
    names = scenario.equations.shaping
    if not names:
        return []
    length = max(map(len, pilot.values()), default=1)
    cases = cases_from({key: pilot.get(key, np.full(length, values[key])) for key in names})
    usable = [case for case in cases if reduction.is_defined(scenario.discrete, {**values, **case})]
    return usable or [{key: values[key] for key in names}]


def _with_keys(scenario: Scenario, pilot: Pilot, route: StepRoute) -> StepRoute:
    """Add the forced parameters that take few values, such as year types, and the combinations to store."""
    discrete = scenario.discrete
    equations = scenario.equations
    with_few_values = {name for name, sample in pilot.items() if len(np.unique(sample)) <= MOST_KEYS}
    terms = [term for term in equations.flows if term.names & equations.varying <= with_few_values]
    names = sorted({name for term in terms for name in term.names & with_few_values})
    if not names:
        return route
    keys = np.unique(np.column_stack([pilot[name] for name in names]), axis=0)
    mesh = discrete.mesh.reduced(route.nodes)
    size = TILE_BYTES * tile_estimate(Operator(terms, mesh, mesh, discrete.values))
    if len(keys) > MOST_KEYS or len(keys) * size > usable_memory() / 4:
        return route
    valid = []
    for key in keys.tolist():
        try:
            discrete.enforce({**discrete.values, **dict(zip(names, key, strict=True))}, names)
        except InputError:
            continue  # it is reported with its step, if the run ever gets there
        valid.append(key)
    return replace(route, key_names=names, keys=valid) if valid else route
