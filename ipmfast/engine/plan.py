"""Choosing the cheapest route that passes its checks."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from ..discrete import reduction
from ..discrete.operators import Operator
from ..errors import InputError, located, usable_memory
from ..language.functions import Values
from ..language.graph import ONE
from .fixed import Linear, has_fixed_operator
from .lifted import Lifted
from .route import Engine, Problem, Route
from .stepped import Stepped
from .tails import EXACT

MOST_KEYS = 64  # combinations of forced values that get a stored matrix each
ALWAYS_LIFTED, MOST_LIFTED = 160, 2048  # nodes

Pilot = Mapping[str, np.ndarray]  # a sample of each forced parameter, row by row


def build(problem: Problem, route: Route) -> Engine:
    with located(problem.discrete.definition.label):
        return Lifted(problem, route) if route.tails else Stepped(problem, route)


def plan(problem: Problem, pilot: Pilot, direct: bool, work: int) -> tuple[Route, Engine]:
    """`work` is steps x replicates. It counts only where a check would cost as much as thousands of steps."""
    discrete = problem.discrete
    route = Route("direct" if direct else "full", discrete.mesh.counts)
    with located(discrete.definition.label):
        fixed = has_fixed_operator(problem)
        if not direct and not (fixed and discrete.mesh.size <= ALWAYS_LIFTED):
            cases, ranges = _cases(problem, pilot)
            mesh, route.error = reduction.reduce(
                discrete, cases, tight=not fixed or discrete.mesh.size > reduction.STORABLE
            )
            if mesh is not discrete.mesh:
                route.name, route.nodes, route.checked = "gauss", mesh.counts, ranges
        if not direct and fixed and (engine := _lift(problem, route, work)):
            return route, engine
        _choose_keys(problem, pilot, route)
        return route, Stepped(problem, route)


def _lift(problem: Problem, route: Route, work: int) -> Engine | None:
    size, equations = sum(route.nodes), problem.equations
    if size > ALWAYS_LIFTED and (size > MOST_LIFTED or work < 10 * size or all(t.core is ONE for t in equations.flows)):
        return None
    linear = Linear(problem, problem.discrete.mesh.reduced(route.nodes))
    if size > ALWAYS_LIFTED and np.mean(linear.matrix > 1e-14 * linear.matrix.max(axis=1, keepdims=True)) < 0.15:
        return None  # a narrow kernel has no low order, and its band is cheaper than its eighth power
    if not np.abs(linear.matrix).sum(axis=0).max() < 1e12 or linear.matrix.min() < 0:
        return None  # eight steps could overflow before the scale is adjusted
    shapes, errors = zip(*(response.choose(linear.outputs) for response in linear.responses), strict=True)
    route.tails, route.error = list(shapes), route.error + max(errors)
    route.name = "gauss+" * (route.name == "gauss") + (
        "blocked" if all(order == EXACT for _, order in shapes) else "krylov"
    )
    return Lifted(problem, route, linear)


def _cases(problem: Problem, pilot: Pilot) -> tuple[list[Values], dict[str, tuple[float, float]]]:
    """The values at which to check the nodes, and the ranges that these span."""
    names, values = problem.equations.shaping, problem.discrete.values_at(problem.start)
    if not names:
        return [values], {}
    length = max(map(len, pilot.values()), default=1)
    sample = np.column_stack([pilot[key] if key in pilot else np.full(length, values[key]) for key in names])
    low, high = sample.min(axis=0), sample.max(axis=0)
    rows = [sample[0], *sample[sample.argmin(axis=0)], *sample[sample.argmax(axis=0)]]
    rows += list(np.array(list(itertools.product(*zip(low, high, strict=True))))) if len(names) <= 4 else [low, high]
    for i, column in enumerate(sample.T):
        # An index can pick anything, so its values are tried one by one; others get a few between their ends.
        few, whole = np.unique(column), (column == np.round(column)).all() and high[i] - low[i] <= MOST_KEYS
        tried = (
            np.arange(low[i], high[i] + 1)
            if whole
            else few
            if len(few) <= MOST_KEYS
            else np.linspace(low[i], high[i], 5)
        )
        rows += [np.where(np.arange(len(names)) == i, value, sample[0]) for value in tried]
    cases: list[Values] = [{**values, **dict(zip(names, row, strict=True))} for row in dict.fromkeys(map(tuple, rows))]
    return cases, {key: (float(low[i]), float(high[i])) for i, key in enumerate(names)}


def _choose_keys(problem: Problem, pilot: Pilot, route: Route) -> None:
    """Store a matrix for each combination of the forced parameters that take few values, such as year types."""
    discrete, equations = problem.discrete, problem.equations
    few = {key for key, sample in pilot.items() if len(np.unique(sample)) <= MOST_KEYS}
    terms = [term for term in equations.flows if term.names & equations.varying <= few]
    names = sorted({key for term in terms for key in term.names & few})
    if not names:
        return
    keys, mesh = np.unique(np.column_stack([pilot[key] for key in names]), axis=0), discrete.mesh.reduced(route.nodes)
    size = 512 * Operator(terms, mesh, mesh, discrete.values).tile_estimate()
    if len(keys) > MOST_KEYS or len(keys) * size > usable_memory() / 4:
        return
    for key in keys.tolist():
        try:
            discrete.enforce({**discrete.values, **dict(zip(names, key, strict=True))}, names)
        except InputError:
            continue  # reported with its step, if the run ever gets there
        route.key_names = names
        route.keys.append(key)
