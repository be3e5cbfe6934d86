"""What a model's rates must satisfy. The same limits are checked on the mesh at once, and at each step if they vary."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipmfast.definition.laws import named_law
from ipmfast.discrete.terms import SIZES, Rule, spread
from ipmfast.errors import InputError, quoted
from ipmfast.language.distributions import FAMILIES
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import ONE, X_NEXT, Expr, add_up, factors, name

LARGEST, SMALLEST = sys.float_info.max, sys.float_info.min
CERTAIN = 1 + 1e-9  # survival may pass 1 by rounding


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

    def holds(self, value: Any) -> Any:
        return (value >= self.low) & (value <= self.high)


def survival_limits(rule: Rule) -> Iterator[Limit]:
    definition = rule.definition
    by_source: dict[int, list[int]] = {}
    for i, t in enumerate(definition.transitions):
        if t.kind == "survival" and t.is_distribution and t.source is not None:
            by_source.setdefault(t.source, []).append(i)
    for source, found in by_source.items():
        texts = " + ".join(_text(definition.parts["transitions"][i].get("rate", 1)) for i in found)
        what = f"the survival of {definition.states[source].name}, {quoted(texts)},"
        total = add_up(rule.pointwise(definition.transitions[i].rate, source) for i in found)
        yield Limit(what, total, "a survival probability cannot exceed 1", source, low=-LARGEST, high=CERTAIN)


def _text(value: Any) -> str:
    return getattr(value, "__name__", "a function") if callable(value) else str(value)


def limits_of(rule: Rule, signed: bool) -> list[Limit]:
    definition, found = rule.definition, []
    low = -LARGEST if signed else 0.0
    if recruitment := definition.recruitment:
        if recruitment.establishment is not None:
            law = named_law(recruitment.establishment, recruitment.placement, definition.parameters)
            strict = law is not None and law.kind == "power" and law.crowds
            reason = "the power law needs u above 0" if strict else "this recruitment needs u of 0 or more"
            found.append(Limit("u", name("u"), reason, low=SMALLEST * strict))
            if law:
                found.append(Limit(f"a in {law.kind}()", law.a, "it cannot be negative"))
                if law.kind == "beverton_holt":
                    found.append(Limit("k in beverton_holt()", law.k, "it must be above 0", low=SMALLEST))
                elif law.kind != "constant":
                    found.append(Limit(f"k in {law.kind}()", law.k, "it cannot be negative"))
        for what, weights, least in (
            ("offspring", recruitment.offspring, low),
            ("competition", recruitment.competition, -LARGEST),
        ):
            for i, weight in weights.items():
                label = f"{what} of {definition.states[i].name}"
                found.append(Limit(label, rule.pointwise(weight, i), "it cannot be negative", i, low=least))
    for key, weights in definition.observables.items():
        found += [Limit(f'observable "{key}"', rule.pointwise(w, i), "", i, low=-LARGEST) for i, w in weights.items()]
    for t in definition.transitions:
        rate = rule.pointwise(t.rate, t.source)
        what = "v" if t.label == "v" else f"the rate of {t.label}"
        found.append(
            Limit(what, rate, f"{'immigration' if t.label == 'v' else 'a rate'} cannot be negative", t.source, low=low)
        )
        for part in t.density.order:
            if part in definition.scope.positive and not part.names >= SIZES:
                what = f"{definition.scope.positive[part]} in {t.label}"
                found.append(
                    Limit(what, rule.pointwise(part, t.source), "it must be above 0", t.source, t.target, SMALLEST)
                )
        if t.density.op not in FAMILIES:
            density = rule.pointwise(t.density, t.source, X_NEXT)
            what = t.label if t.source is None else f"the kernel of {t.label}"
            found.append(Limit(what, density, "it cannot be negative", t.source, t.target, low))
        else:
            found += [
                Limit(
                    f"an argument of {t.density.op}() in {t.label}",
                    rule.pointwise(arg, t.source),
                    "",
                    t.source,
                    t.target,
                    -LARGEST,
                )
                for arg in t.density.args
            ]
    if "survival_above_one" not in definition.allow:
        found += survival_limits(rule)
    return [limit for limit in found if limit.expr is not ONE]


def breach(limit: Limit, rule: Rule, values: Values) -> str | None:
    """What is wrong and where, if anything. A function of both sizes is sampled; building it checks the rest."""
    sizes = sorted(limit.expr.names & SIZES)
    axes = {"x": rule.mesh.axes[limit.source or 0], "x_next": rule.mesh.axes[limit.target or 0]}
    if len(sizes) == 1:
        grid = {sizes[0]: axes[sizes[0]].nodes}
        found = evaluate_along(limit.expr, values, sizes[0], grid[sizes[0]])
    else:
        points = np.meshgrid(*(spread(axes[size], 100).nodes for size in sizes))
        grid = {size: point.ravel() for size, point in zip(sizes, points, strict=True)}
        found = np.atleast_1d(evaluate(limit.expr, {**values, **grid}))
    if limit.holds(found.min()) and limit.holds(found.max()):
        return None
    worst = int(np.argmax(np.where(np.isfinite(found), np.maximum(found - limit.high, limit.low - found), np.inf)))
    return explain(limit, rule, {**values, **{size: point[worst] for size, point in grid.items()}})


def _shown(value: float) -> str:
    return f"{value:.{10 if abs(value - 1) < 0.01 else 3}g}"


def explain(limit: Limit, rule: Rule, point: Values) -> str:
    """Name the limit, the place, and the named rate that is to blame."""
    known: dict[Expr, Any] = {}
    value = float(evaluate(limit.expr, point, known))
    place = ", ".join(f"{size} = {point[size]:.3g}" for size in sorted(limit.expr.names & SIZES))
    place = f" at {place}" * bool(place)
    rates = {expr: key for key, expr in rule.definition.scope.rates.items() if expr.op not in ("name", "number")}
    if np.isfinite(value):
        reason = limit.reason
        suspects = [
            part for part in (limit.expr, *factors(limit.expr)) if part in rates and not limit.holds(known[part])
        ]
    else:
        broken = [part for part in limit.expr.order if not np.ndim(known[part]) and not np.isfinite(known[part])]
        reason = "look for the log or root of a negative number, a division by 0, or an overflow"
        if broken and broken[0].op == "index":
            table, *indices = broken[0].args
            shown = ", ".join(f"{float(known[index]):g}" for index in indices)
            label = table.value if table.op == "name" else "the list"
            reason = f"{label} has no entry [{shown}], since its {len(known[table])} entries count from 0"
        suspects = [part for part in broken if part in rates]
    if suspects and suspects[0] is limit.expr:
        return f'rate "{rates[limit.expr]}" is {_shown(value)}{place}; {reason}.'
    if suspects:
        shown = f"{float(known[suspects[0]]):.3g}"
        return f'rate "{rates[suspects[0]]}" is {shown}{place}, so {limit.what} is {value:.3g}; {reason}.'
    return f"{limit.what} is {_shown(value)}{place}; {reason}."


def enforce(limits: list[Limit], rule: Rule, values: Values) -> None:
    for limit in limits:
        if message := breach(limit, rule, values):
            raise InputError(message)
