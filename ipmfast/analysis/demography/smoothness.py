"""The parameters in which a model is not smooth, so that a difference quotient would mislead."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.demography.hidden_jumps import movers_of_jumps
from ipmfast.discrete.chains import links_of
from ipmfast.discrete.mesh import Axis, evenly_picked
from ipmfast.discrete.reduction.breaks import live_parts
from ipmfast.discrete.terms import SIZES, Term
from ipmfast.errors import InputError
from ipmfast.language.derivatives import STEPWISE
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import Expr
from ipmfast.language.points import as_points, coordinates_in, keys_in, read_coordinate

MANY_SIZES = 2000  # among which a jump is sought, and at which it is measured a step later
FEW_SIZES = 50  # whose largest value a step later gives the scale of a function
MANY_ROWS = 100  # values of the traits at which a jump in the size is sought, and the other way round
BISECTIONS = 60  # more than a float has bits, so the two sides of a threshold end up adjacent
NO_JUMP = 1e-9  # relative to the function's largest value; a smaller difference across a threshold is rounding

THRESHOLDS = ("<", "<=", "floor")  # the operations whose value jumps as an argument passes some level


class _Function(NamedTuple):
    """A function of size in the model, with the states over which x and x_next range."""

    expr: Expr
    source: int | None
    target: int


def switches(matrices: Matrices) -> set[str]:
    """The parameters that only pick a case, and so have no derivative."""
    discrete = matrices.discrete
    tests_of_classes = {limit.expr for limit in discrete.limits if limit.is_of_class}  # which the model did not write
    roots = [*(root for root in discrete.roots if root not in tests_of_classes), *_classes(matrices)]
    selectors: list[Expr] = []
    for part in {part for root in roots for part in root.order}:
        if part.op == "index":
            selectors += part.args[1:]
        elif part.op == "==":
            selectors += part.args
        elif part.op == "where" and part.args[0].op == "name":
            selectors.append(part.args[0])
    return {name for selector in selectors if selector.names.isdisjoint(SIZES) for name in selector.names}


def _classes(matrices: Matrices) -> list[Expr]:
    """The expression of each class to which a transition leads."""
    transitions = matrices.discrete.definition.transitions
    return [outcome.expr for each in transitions for outcome in each.outcomes if outcome.kind == "class"]


def may_jump_in(matrices: Matrices) -> set[str]:
    """The parameters in which the model may have a jump at any value, as floor(clutch) has at each whole number."""
    parts = {part for root in matrices.discrete.roots for part in root.order}
    return {name for part in parts if part.op == "call" or part.op in STEPWISE for name in part.names}


def moving_jumps(matrices: Matrices) -> set[str]:
    """The parameters that move a class, or a jump in a rate. A small change takes no cell across, so says nothing."""
    over_mesh = list(_taken_over_mesh(matrices))
    moving = {name for expr in _classes(matrices) for name in expr.names - SIZES}
    for function in [*_functions_of_size(matrices), *over_mesh]:
        for part in _thresholds_of_size(function.expr):
            new_names = part.names - SIZES - moving
            if new_names and _jumps_at(part, function, matrices):
                moving |= part.names
    as_written = [_Function(limit.expr, limit.source, limit.target or 0) for limit in matrices.discrete.limits]
    for function in dict.fromkeys(_python_calls([*as_written, *over_mesh])):
        moving |= _movers_in_python(function, matrices)
    return moving


def _functions_of_size(matrices: Matrices) -> Iterator[_Function]:
    for term in matrices.equations.terms:
        for expr in _in_parts(term) if term.transition.outcomes else [term.expr]:
            yield _Function(expr, term.transition.source, term.transition.target)
    for weights in matrices.equations.weights.values():
        for state, weight in weights.items():
            yield _Function(weight, state, state)


def _in_parts(term: Term) -> list[Expr]:
    """Of a term with outcomes. As a whole it is 0 between the classes, and has too many points to be sampled well."""
    distributions = [link.expr for link in links_of(term.core) if not link.is_rule(varying=())]
    return [term.at_source, term.at_target, *distributions]


def _taken_over_mesh(matrices: Matrices) -> Iterator[_Function]:
    """The functions inside integral() and highest(), which the equations hold only as numbers."""
    definition = matrices.discrete.definition
    waiting = [(each.source, expr) for each in definition.transitions for expr in (each.rate, each.density)]
    waiting += [(each.source, outcome.expr) for each in definition.transitions for outcome in each.outcomes]
    all_weights = list(definition.observables.values())
    if definition.recruitment:
        all_weights += [definition.recruitment.offspring, definition.recruitment.competition]
    waiting += [entry for weights in all_weights for entry in weights.items()]
    while waiting:
        state, expr = waiting.pop()
        for part in expr.order:
            if part.op == "over_mesh" and state is not None:
                _, inner = part.value
                waiting.append((state, inner))
                yield _Function(matrices.discrete.rule.pointwise(inner, state), state, state)


def _thresholds_of_size(root: Expr) -> list[Expr]:
    """Without the tests that only choose between two formulas for the same thing."""
    live = dict.fromkeys(part for size in sorted(SIZES) for part in live_parts(root, size))
    return [part for part in live if part.op in THRESHOLDS]


def _python_calls(functions: list[_Function]) -> Iterator[_Function]:
    for function in functions:
        for part in function.expr.order:
            if part.op == "call" and not part.names.isdisjoint(SIZES):
                yield function._replace(expr=part)


def _movers_in_python(function: _Function, matrices: Matrices) -> set[str]:
    definition = matrices.discrete.definition
    parameters = function.expr.names.intersection(definition.parameters)
    if not parameters:
        return set()
    states = {"x": function.source or 0, "x_next": function.target}
    lines = matrices.discrete.mesh.lines
    nodes = {each: lines[states[each.side], each.key].nodes for each in sorted(coordinates_in(function.expr))}
    moving: set[str] = set()
    for each in nodes:
        try:
            moving |= movers_of_jumps(function.expr, each, nodes, matrices.values, parameters)
        except InputError:  # it fails between the mesh's points, as a function of classes has every right to
            if definition.states[states[each.side]].dimensions[each.key].kind == "continuous":
                moving |= parameters
    return moving


def _jumps_at(threshold: Expr, function: _Function, matrices: Matrices) -> bool:
    """Whether the function jumps where `threshold` changes. A clamp such as where(a > 0, a, 0) does not."""
    if threshold.names & SIZES != {"x"} or function.source is None:
        return True  # only a threshold in x alone is examined
    axes = matrices.discrete.mesh.axes
    source = axes[function.source].spanned_by(keys_in(function.expr, "x"))
    target = axes[function.target].spanned_by(keys_in(function.expr, "x_next"))
    next_sizes = evenly_picked(target, MANY_SIZES).nodes[:, None]  # all that narrow growth may reach

    def value_at(x: np.ndarray) -> np.ndarray:
        return evaluate(function.expr, {**matrices.values, "x": x, "x_next": next_sizes})

    for key in keys_in(threshold, "x"):
        just_below, just_above = _sides_of(threshold, _rows_along(source, key), key, matrices.values)
        if len(just_below):
            jumps = np.abs(value_at(just_below) - value_at(just_above))
            scale = np.abs(value_at(evenly_picked(source, FEW_SIZES).nodes)).max()
            if not (jumps <= NO_JUMP * scale).all():
                return True
    return False


def _rows_along(axis: Axis, key: str) -> np.ndarray:
    """points[row, place]: each row runs along one coordinate, at some values of the others."""
    line = axis.lines[key]
    places = evenly_picked(line, MANY_SIZES).nodes
    if line.spacing:
        places = np.linspace(places[0], places[-1], MANY_SIZES)  # a slot may lie between a coarse mesh's points
    other_keys = axis.lines.keys() - {key}
    others = evenly_picked(axis.spanned_by(other_keys), MANY_ROWS).nodes[:, None]
    return as_points({key: places[None], **{other: read_coordinate(others, other) for other in other_keys}})


def _sides_of(threshold: Expr, rows: np.ndarray, key: str, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The points just below and just above each place in a row where the threshold's value changes, by bisection."""

    def outcome_at(points: np.ndarray) -> np.ndarray:
        return evaluate_along(threshold, values, "x", points.ravel()).reshape(points.shape)

    changes = np.diff(outcome_at(rows)) != 0
    low = rows[:, :-1][changes]
    high = rows[:, 1:][changes]
    if len(low):
        for _ in range(BISECTIONS):
            middle = low.copy()
            middle[key] = (low[key] + high[key]) / 2
            unchanged = outcome_at(middle) == outcome_at(low)
            low = np.where(unchanged, middle, low)
            high = np.where(unchanged, high, middle)
    return low, high
