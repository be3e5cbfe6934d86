"""Choosing the cheapest route that passes its checks."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ipmfast.discrete import reduction
from ipmfast.discrete.operators import Operator
from ipmfast.engine.audit import Case, cases_from
from ipmfast.engine.blocks import Lifted
from ipmfast.engine.fixed import Linear, has_fixed_operator
from ipmfast.engine.interface import Engine, Scenario
from ipmfast.engine.route import Route
from ipmfast.engine.steps import Stepped
from ipmfast.engine.tails import EXACT
from ipmfast.engine.trial import Pilot, nodes_for_the_mean
from ipmfast.errors import InputError, located
from ipmfast.language.functions import Values
from ipmfast.language.graph import ONE
from ipmfast.support.memory import usable_memory

MOST_KEYS = 64  # combinations of forced values that get a stored matrix each
ALWAYS_LIFTED, MOST_LIFTED = 160, 2048  # nodes
ENTRIES_PER_CHECK = 3e7  # stored entries that can be multiplied in the time that checking one case takes


def build(scenario: Scenario, route: Route) -> Engine:
    with located(scenario.discrete.definition.label):
        return Lifted(scenario, route) if route.tails else Stepped(scenario, route)


def plan(scenario: Scenario, pilot: Pilot, direct: bool, steps: int, replicates: int) -> Engine:
    """The size of the run counts only where it is so small that a check could cost more."""
    discrete, work = scenario.discrete, steps * replicates
    route = Route("direct" if direct else "full", discrete.mesh.counts)
    with located(discrete.definition.label):
        fixed = has_fixed_operator(scenario)
        if not direct and not (fixed and discrete.mesh.size <= ALWAYS_LIFTED):
            values = discrete.values_at(scenario.start)
            route.cases = _cases(scenario, pilot, values)
            if not _is_over_sooner(scenario, len(route.cases), work):
                cases, tight = [{**values, **case} for case in route.cases], discrete.mesh.size > reduction.STORABLE
                mesh, route.error = reduction.reduce(discrete, cases or [values], tight or not fixed)
                if mesh is not discrete.mesh:
                    route.name, route.nodes = "gauss", mesh.counts
        if not direct and fixed and (engine := _lift(scenario, route, work)):
            return engine
        if route.name == "gauss":
            route.nodes = nodes_for_the_mean(scenario, route, pilot, steps)
            if route.nodes == discrete.mesh.counts:
                route.name, route.error = "full", 0.0
        route.key_names, route.keys = _keys(scenario, pilot, route.nodes)
        return Stepped(scenario, route)


def _is_over_sooner(scenario: Scenario, cases: int, work: int) -> bool:
    """Whether the run on its full mesh would end before the checks of a varying kernel did."""
    equations, counts = scenario.equations, scenario.discrete.mesh.counts
    observed = len(scenario.discrete.observed.intersection(equations.shaping))
    step = sum(
        counts[term.transition.source or 0]
        * counts[term.transition.target]
        * (10 if term.core.names & equations.varying else 1)
        for term in equations.flows
    )
    return (work + 10) * step < ENTRIES_PER_CHECK * cases * (1 + 5 * observed)


def _lift(scenario: Scenario, route: Route, work: int) -> Engine | None:
    size, equations = sum(route.nodes), scenario.equations
    if size > ALWAYS_LIFTED and (size > MOST_LIFTED or work < 10 * size or all(t.core is ONE for t in equations.flows)):
        return None
    linear = Linear(scenario, scenario.discrete.mesh.reduced(route.nodes))
    if size > ALWAYS_LIFTED and np.mean(linear.matrix > 1e-14 * linear.matrix.max(axis=1, keepdims=True)) < 0.15:
        return None  # a narrow kernel has no low order, and its band is cheaper than its eighth power
    if not np.abs(linear.matrix).sum(axis=0).max() < 1e12 or linear.matrix.min() < 0:
        return None  # eight steps could overflow before the scale is adjusted
    shapes, errors = zip(*(response.choose(linear.outputs) for response in linear.responses), strict=True)
    route.tails, route.error = list(shapes), route.error + max(errors)
    route.name = "gauss+" * (route.name == "gauss") + (
        "blocked" if all(order == EXACT for _, order in shapes) else "krylov"
    )
    return Lifted(scenario, route, linear)


def _cases(scenario: Scenario, pilot: Pilot, values: Values) -> list[Case]:
    """Those at which the model is defined. If there is none, the run's first step will say why."""
    names, length = scenario.equations.shaping, max(map(len, pilot.values()), default=1)
    found = cases_from({key: pilot.get(key, np.full(length, values[key])) for key in names}) if names else []
    usable = [case for case in found if reduction.is_defined(scenario.discrete, {**values, **case})]
    return usable or [{key: values[key] for key in names}] * bool(names)


def _keys(scenario: Scenario, pilot: Pilot, nodes: list[int]) -> tuple[list[str], list[list[float]]]:
    """The forced parameters that take few values, such as year types, and the combinations to store a matrix for."""
    discrete, equations = scenario.discrete, scenario.equations
    few = {key for key, sample in pilot.items() if len(np.unique(sample)) <= MOST_KEYS}
    terms = [term for term in equations.flows if term.names & equations.varying <= few]
    names = sorted({key for term in terms for key in term.names & few})
    if not names:
        return [], []
    keys, mesh = np.unique(np.column_stack([pilot[key] for key in names]), axis=0), discrete.mesh.reduced(nodes)
    size = 512 * Operator(terms, mesh, mesh, discrete.values).tile_estimate()
    if len(keys) > MOST_KEYS or len(keys) * size > usable_memory() / 4:
        return [], []
    valid = []
    for key in keys.tolist():
        with suppress(InputError):  # reported with its step, if the run ever gets there
            discrete.enforce({**discrete.values, **dict(zip(names, key, strict=True))}, names)
            valid.append(key)
    return names if valid else [], valid
