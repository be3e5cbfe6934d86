"""What a model's rates must satisfy. The same limits are checked on the mesh at once, and at each step if they vary."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipmfast.definition.laws import named_law
from ipmfast.definition.structure import Landing, Outcome, Recruitment, Transition
from ipmfast.discrete.mesh import evenly_picked
from ipmfast.discrete.rule import Rule
from ipmfast.discrete.terms import SIZES
from ipmfast.errors import InputError, quoted
from ipmfast.language.distributions import FAMILIES, densities_at
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import ONE, X_NEXT, Expr, X, add_up, factors, name, node, substitute
from ipmfast.language.points import SIZE, coordinate, keys_in

LARGEST = sys.float_info.max
SMALLEST = sys.float_info.min
CERTAIN = 1 + 1e-9  # survival may pass 1 by rounding
CERTAIN_AS_PRINTED = 1.001 + 1e-9  # and that of stages by more, as their rates are copied with a few digits
SAMPLED_SIZES = 100  # along each axis, at which a function of both sizes is tried
NOT_NEGATIVE = "it cannot be negative"
POSITIVE = "it must be above 0"


@dataclass(frozen=True)
class Limit:
    """`expr` must lie from `low` to `high`, with x on the source's mesh and x_next on the target's."""

    what: str
    expr: Expr
    reason: str
    source: int | None = None
    target: int | None = None
    low: float = 0.0
    high: float = LARGEST
    is_of_class: bool = False  # it asks that the class to which a transition leads exists

    def holds(self, value: Any) -> Any:
        """For a number, or for each in an array. It never holds for NaN."""
        return (value >= self.low) & (value <= self.high)


def _finite(what: str, expr: Expr, source: int | None, target: int | None = None) -> Limit:
    return Limit(what, expr, "", source, target, low=-LARGEST)


def limits_of(rule: Rule, signed: bool) -> list[Limit]:
    """All of a model's limits, in the order in which faults are reported. If `signed`, rates may be negative."""
    definition = rule.definition
    least_rate = -LARGEST if signed else 0.0
    limits: list[Limit] = []
    if definition.recruitment:
        limits += _law_limits(definition.recruitment, definition.parameters)
        for state, weight in definition.recruitment.offspring.items():
            what = f"offspring of {definition.states[state].name}"
            limits.append(Limit(what, rule.pointwise(weight, state), NOT_NEGATIVE, state, low=least_rate))
        for state, weight in definition.recruitment.competition.items():
            what = f"competition of {definition.states[state].name}"
            limits.append(_finite(what, rule.pointwise(weight, state), state))
    for key, weights in definition.observables.items():
        for state, weight in weights.items():
            limits.append(_finite(f'observable "{key}"', rule.pointwise(weight, state), state))
    for transition in definition.transitions:
        limits += _transition_limits(rule, transition, least_rate)
    if "survival_above_one" not in definition.allow:
        limits += survival_limits(rule)
    return [limit for limit in limits if limit.expr is not ONE]


def _law_limits(recruitment: Recruitment, parameters: Values) -> Iterator[Limit]:
    if recruitment.establishment is None:
        return
    law = named_law(recruitment.establishment, recruitment.placement, parameters)
    if law and law.kind == "power" and law.crowds:
        yield Limit("u", name("u"), "the power law needs u above 0", low=SMALLEST)
    else:
        yield Limit("u", name("u"), "this recruitment needs u of 0 or more")
    if law is None:
        return
    yield Limit(f"a in {law.kind}()", law.a, NOT_NEGATIVE)
    if law.kind == "beverton_holt":
        yield Limit("k in beverton_holt()", law.k, POSITIVE, low=SMALLEST)
    elif law.kind != "constant":
        yield Limit(f"k in {law.kind}()", law.k, NOT_NEGATIVE)


def _transition_limits(rule: Rule, transition: Transition, least_rate: float) -> Iterator[Limit]:
    source = transition.source
    label = transition.label
    rate = rule.pointwise(transition.rate, source)
    if transition.is_default_immigration:
        yield Limit("v", rate, "immigration cannot be negative", source, low=least_rate)
    else:
        yield Limit(f"the rate of {label}", rate, "a rate cannot be negative", source, low=least_rate)

    for landing in transition.landings:
        yield from _landing_limits(rule, landing, least_rate)
    for outcome in transition.outcomes:
        if outcome.kind == "class":
            yield from _class_limits(rule, transition, outcome)


def _landing_limits(rule: Rule, landing: Landing, least: float) -> Iterator[Limit]:
    transition, key, density = landing
    source = transition.source
    target = transition.target
    label = landing.label

    def at_points(expr: Expr, at: Expr = X) -> Expr:
        pointwise = rule.pointwise(expr, source, at)
        return pointwise if key == SIZE else substitute(pointwise, {"x_next": coordinate("x_next", key)})

    must_be_positive = rule.definition.scope.positive
    # A distribution's width is no part of it until it is written out.
    for part in dict.fromkeys([*density.order, *densities_at(density, X_NEXT).order]):
        if part in must_be_positive and not part.names >= SIZES:
            what = f"{must_be_positive[part]} in {label}"
            yield Limit(what, at_points(part), POSITIVE, source, target, low=SMALLEST)
    if density.op in FAMILIES:
        for argument in density.args:
            yield _finite(f"an argument of {density.op}() in {label}", at_points(argument), source, target)
    else:
        what = label if source is None else f"the kernel of {label}"
        yield Limit(what, at_points(density, X_NEXT), NOT_NEGATIVE, source, target, low=least)


def _class_limits(rule: Rule, transition: Transition, outcome: Outcome) -> Iterator[Limit]:
    """A class must exist wherever anybody moves to it. The limit is on a value that is the class where it does not."""
    source = transition.source or 0
    last = rule.definition.states[transition.target].dimensions[outcome.key].cells - 1
    number = rule.pointwise(outcome.expr, source)
    exists = node("==", number, node("floor", number)) * node("<=", 0, number) * node("<=", number, last)
    if exists.names <= SIZES:
        points = rule.mesh.axes[source].spanned_by(keys_in(exists, "x"))
        if evaluate_along(exists, {}, "x", points.nodes).all():  # then no step and no other values need be checked
            return
    nobody_moves = node("==", rule.pointwise(transition.rate, source), 0)
    wrong_class = node("where", exists, 0, node("where", nobody_moves, 0, number))
    what = f"the {'class' if outcome.key == SIZE else outcome.key} after {transition.label}"
    yield Limit(
        what, wrong_class, f"a class must be a whole number from 0 to {last}", source, high=0.0, is_of_class=True
    )


def survival_limits(rule: Rule) -> Iterator[Limit]:
    """Each state's survival rates may sum to at most 1."""
    definition = rule.definition
    by_source: dict[int, list[int]] = {}
    for i, transition in enumerate(definition.transitions):
        if transition.kind == "survival" and transition.is_distribution and transition.source is not None:
            by_source.setdefault(transition.source, []).append(i)
    for source, indices in by_source.items():
        written = " + ".join(_as_written(definition.parts["transitions"][i].get("rate", 1)) for i in indices)
        what = f"the survival of {definition.states[source].name}, {quoted(written)},"
        total = add_up(rule.pointwise(definition.transitions[i].rate, source) for i in indices)
        most = CERTAIN if definition.states[source].kind == "continuous" else CERTAIN_AS_PRINTED
        yield Limit(what, total, "a survival probability cannot exceed 1", source, low=-LARGEST, high=most)


def _as_written(rate: object) -> str:
    return getattr(rate, "__name__", "a function") if callable(rate) else str(rate)


def enforce(limits: Iterable[Limit], rule: Rule, values: Values) -> None:
    for limit in limits:
        message = breach(limit, rule, values)
        if message:
            raise InputError(message)


def breach(limit: Limit, rule: Rule, values: Values) -> str | None:
    """What is wrong and where, if anything. A function of both sizes is sampled; building it checks the rest."""
    sizes = sorted(limit.expr.names & SIZES)
    axes = {"x": rule.mesh.axes[limit.source or 0], "x_next": rule.mesh.axes[limit.target or 0]}
    if len(sizes) == 1:
        (size,) = sizes
        grid = {size: axes[size].nodes}
        limited = evaluate_along(limit.expr, values, size, grid[size])
    else:
        points = np.meshgrid(*(evenly_picked(axes[size], SAMPLED_SIZES).nodes for size in sizes))
        grid = {size: point.ravel() for size, point in zip(sizes, points, strict=True)}
        limited = np.atleast_1d(evaluate(limit.expr, {**values, **grid}))
    if limit.holds(limited.min()) and limit.holds(limited.max()):
        return None
    excess = np.where(np.isfinite(limited), np.maximum(limited - limit.high, limit.low - limited), np.inf)
    worst = int(np.argmax(excess))
    return explain(limit, rule, {**values, **{size: points[worst] for size, points in grid.items()}})


def explain(limit: Limit, rule: Rule, point: Values) -> str:
    """Name the limit, the place, and the named rate that is to blame."""
    known: dict[Expr, Any] = {}
    value = float(evaluate(limit.expr, point, known))
    states = {"x": rule.definition.states[limit.source or 0], "x_next": rule.definition.states[limit.target or 0]}
    sizes = ", ".join(states[size].describe(point[size], size) for size in sorted(limit.expr.names & SIZES))
    place = f" at {sizes}" if sizes else ""
    if np.isfinite(value):
        reason = limit.reason
        suspects = [part for part in (limit.expr, *factors(limit.expr)) if part in known]
        suspects = [part for part in suspects if not limit.holds(known[part])]
    else:
        suspects = [part for part in limit.expr.order if not np.ndim(known[part]) and not np.isfinite(known[part])]
        reason = _why_not_finite(suspects, known)

    rates = {expr: key for key, expr in rule.definition.scope.rates.items() if expr.op not in ("name", "number")}
    culprit = next((part for part in suspects if part in rates), None)
    if culprit is None:
        return f"{limit.what} is {_shown(value)}{place}; {reason}."
    if culprit is limit.expr:
        return f'rate "{rates[culprit]}" is {_shown(value)}{place}; {reason}.'
    return f'rate "{rates[culprit]}" is {float(known[culprit]):.3g}{place}, so {limit.what} is {value:.3g}; {reason}.'


def _why_not_finite(broken: list[Expr], known: Mapping[Expr, Any]) -> str:
    """`broken` are the parts that are not finite, each after its arguments."""
    if not broken or broken[0].op != "index":
        return "look for the log or root of a negative number, a division by 0, or an overflow"
    table, *indices = broken[0].args
    shown = ", ".join(f"{float(known[index]):g}" for index in indices)
    label = table.value if table.op == "name" else "the list"
    return f"{label} has no entry [{shown}], since its {len(known[table])} entries count from 0"


def _shown(value: float) -> str:
    """Near 1 with all the digits that it takes to see the difference."""
    return f"{value:.10g}" if abs(value - 1) < 0.01 else f"{value:.3g}"
