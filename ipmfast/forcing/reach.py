"""How far a forcing can take each parameter. It is read from the signals themselves: no draw is sampled."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ipmfast.definition.definition import Definition
from ipmfast.errors import InputError
from ipmfast.forcing.covariance import lower_factor
from ipmfast.forcing.expressions import CORRELATED, list_shape
from ipmfast.forcing.signals import Forcing, read_sources
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import Expr
from ipmfast.language.intervals import ANYTHING, Range, range_of
from ipmfast.language.parser import LIST

Ends = tuple[float, float]  # the least and the greatest value; either may be infinite

UNBOUNDED = (-np.inf, np.inf)
TIMES = (0.0, np.inf)


@dataclass(frozen=True)
class Reach:
    """The parameters that a forcing takes from their fixed values.

    Attributes
    ----------
    held
        Those that it holds at one other value.
    ranges
        For each of the rest, a range that is sure to hold all its values. It may be wider than the truth.
    """

    held: dict[str, float]
    ranges: dict[str, Ends]

    @property
    def names(self) -> frozenset[str]:
        return frozenset(self.held).union(self.ranges)

    def among(self, names: Collection[str]) -> Reach:
        """Without any other parameter."""
        return Reach(
            held={name: value for name, value in self.held.items() if name in names},
            ranges={name: ends for name, ends in self.ranges.items() if name in names},
        )


def reach_of(signals: Forcing, unknown: Collection[str] = ()) -> Reach:
    """Whatever the values of the parameters in `unknown` are."""
    parameters = signals.definition.parameters
    known: dict[str, Ends] = {"t": TIMES, **dict.fromkeys(unknown, UNBOUNDED)}
    known |= {name: (float(values.min()), float(values.max())) for name, values in signals.draws.items() if name != "t"}
    for name, source in signals.in_order():
        if isinstance(source, Expr) and source.op == CORRELATED:
            known[name] = UNBOUNDED
            known |= _ends_of_components(name, source, known, parameters)
        elif isinstance(source, Expr):
            known[name] = _ends_of(source, known, parameters)
        elif isinstance(source, np.ndarray) and source.size:
            known[name] = (float(source.min()), float(source.max()))
        else:
            known[name] = UNBOUNDED

    reach = Reach(held={}, ranges={})
    for name in signals.names:
        low, high = known[name]
        if low < high:
            reach.ranges[name] = (low, high)
        elif low != parameters[name] or name in unknown:
            reach.held[name] = low
    return reach


def own_reach(definition: Definition, swept: Collection[str] = ()) -> Reach:
    """Of a model's own [forcing]. A swept parameter takes the place of its signal, unless that is built on it."""
    if not definition.forcing:
        return Reach(held={}, ranges={})
    try:
        signals = Forcing(definition, read_sources(definition.forcing).sources, 0, "cycle")
    except InputError:  # a run will say what is wrong; an analysis does not need the signals
        forced = [name for name in sorted(definition.forcing) if name in definition.parameters]
        return Reach(held={}, ranges=dict.fromkeys(forced, UNBOUNDED))
    kept = [
        name
        for name, source in signals.in_order()
        if name not in swept or (isinstance(source, Expr) and name in source.names)
    ]
    return reach_of(signals, swept).among(kept)


def _ends_of(signal: Expr, known: Mapping[str, Ends], parameters: Values) -> Ends:
    """Interval arithmetic, from the leaves up. A whole list stands for the range of its entries."""
    ranges: dict[Expr, Range] = {}
    for part in signal.order:
        if part.op == "name" and part.value in known:
            ranges[part] = Range(*known[part.value])
        elif part.op == "component":
            ranges[part] = Range(*known.get(_component_key(part.args[0].value, part.value), UNBOUNDED))
        elif not part.args:
            ranges[part] = _spanning(evaluate(part, parameters))
        else:
            ranges[part] = _range_of_operation(part, ranges, parameters)
    low, high = ranges[signal]
    return float(low), float(high)


def _component_key(signal: str, component: int) -> str:
    return f"component {component} of {signal}"


def _ends_of_components(name: str, joint: Expr, known: Mapping[str, Ends], parameters: Values) -> dict[str, Ends]:
    """Those of a joint draw, where its covariance is a fixed and valid matrix."""
    covariance, *noises = joint.args
    if covariance.args:
        return {}
    try:
        factor = lower_factor(evaluate(covariance, parameters))
    except InputError:  # a run will say what is wrong
        return {}
    ends = {}
    for component, weights in enumerate(factor.tolist()):
        low = high = 0.0
        for weight, noise in zip(weights, noises, strict=True):
            if weight:
                terms = [weight * end for end in known[noise.value]]
                low += min(terms)
                high += max(terms)
        ends[_component_key(name, component)] = (low, high)
    return ends


def _union(*ranges: Range) -> Range:
    return Range(np.min([each.low for each in ranges]), np.max([each.high for each in ranges]))


def _spanning(values: float | np.ndarray) -> Range:
    return Range(np.min(values), np.max(values))


def _range_of_operation(part: Expr, ranges: Mapping[Expr, Range], parameters: Values) -> Range:
    arguments = [ranges[argument] for argument in part.args]
    if part.op == "uniform":
        return Range(arguments[0].low, arguments[1].high)
    if part.op in ("normal", "ar1", "truncated_normal") and arguments[1].magnitude == 0:
        return arguments[0]
    if part.op in ("truncated_normal", "beta"):
        return Range(arguments[2].low, arguments[3].high) if arguments[2:] else Range(0.0, 1.0)
    if part.op == "poisson" and arguments[0].magnitude == 0:
        return Range(0.0, 0.0)
    if part.op in ("lognormal", "gamma", "poisson"):
        return Range(0.0, np.inf)
    if part.op == "lag":
        return _union(arguments[0], arguments[2])
    if part.op == LIST:
        return _union(*arguments)
    if part.op in ("choice", "index"):
        return arguments[0]
    if part.op == "markov":
        return _values_of_chain(part, ranges, parameters)
    if part.op in ("sin", "cos"):
        return Range(-1.0, 1.0)
    if part.op == "*" and any(argument.magnitude == 0 for argument in arguments):  # a signal is never infinite
        return Range(0.0, 0.0)
    divisor = _divisor_of_remainder(part)
    if divisor is not None and ranges[divisor].low > 0:
        return Range(0.0, ranges[divisor].high)
    return range_of(part, dict(zip(part.args, arguments, strict=True)))


def _values_of_chain(chain: Expr, ranges: Mapping[Expr, Range], parameters: Values) -> Range:
    """Those of its list, or else the numbers of its states."""
    shapes = {name: np.shape(parameters[name]) for name in chain.names if name in parameters}
    matrix, *lists = sorted(chain.args, key=lambda argument: len(list_shape(argument, shapes)), reverse=True)
    shape = list_shape(matrix, shapes)
    if len(shape) != 2:
        return ANYTHING
    return ranges[lists[0]] if lists else Range(0.0, shape[0] - 1.0)


def _divisor_of_remainder(part: Expr) -> Expr | None:
    """The b of a % b, which a graph holds as a - floor(a / b) * b."""
    if part.op != "-" or part.args[1].op != "*":
        return None
    dividend, multiple = part.args
    whole, divisor = multiple.args
    is_remainder = whole.op == "floor" and whole.args[0] is dividend / divisor
    return divisor if is_remainder else None
