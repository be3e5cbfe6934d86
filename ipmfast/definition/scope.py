"""What the names in a model's expressions mean."""

import graphlib
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ipmfast.errors import InputError, located, quoted, unknown
from ipmfast.language import distributions
from ipmfast.language.callables import from_function
from ipmfast.language.functions import ARITHMETIC, finish
from ipmfast.language.graph import X_NEXT, Expr, lift, name, node, rewrite, substitute
from ipmfast.language.parser import Arities, parse
from ipmfast.support.validation import as_finite

FUNCTIONS = {**ARITHMETIC, **distributions.ARITIES, "integral": (1,), "highest": (1,)}
MOST_OPERATIONS = 20_000  # in one expression, with its rates written out


class Scope:
    """Reads expressions, with the named rates written out in them."""

    def __init__(self, parameters: Mapping[str, Any], observables: Collection[str], rates: Mapping[str, Any]) -> None:
        groups = {"a parameter": parameters, "an observable": observables, "a rate": rates, "a size": ("x", "x_next")}
        taken: dict[str, str] = {}
        for kind, names in groups.items():
            for key in names:
                if taken.setdefault(key, kind) != kind:
                    raise InputError(f'"{key}" names both {taken[key]} and {kind}; rename one.')
        self.shapes = {**dict.fromkeys(taken, ()), **{key: np.shape(value) for key, value in parameters.items()}}
        self.observables = frozenset(observables)
        self.has_functions = False
        self.positive: dict[Expr, str] = {}  # the parts that a distribution needs above 0, described
        self.rates: dict[str, Expr] = {}
        self._work = 0
        written = {}
        for key, value in rates.items():
            with located(f'rate "{key}"'):
                written[key] = self._parse(value, ("x",), FUNCTIONS)
        uses = {key: sorted(expr.names & rates.keys()) for key, expr in written.items()}
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as cycle:
            raise InputError(f"rates depend on each other in a circle: {quoted(' <- '.join(cycle.args[1]))}.") from None
        for key in order:
            with located(f'rate "{key}"'):
                self.rates[key] = self._write_out(written[key], ())

    def read(
        self, value: Any, variables: Sequence[str], *, feedback: bool = True, functions: Arities = FUNCTIONS
    ) -> Expr:
        """An expression in `variables`; any but x and x_next hide the model's names, and come out as "<y>"."""
        expr = self._write_out(self._parse(value, variables, functions), variables)
        stray = sorted((expr.names & {"x", "x_next"}) - set(variables))
        if not variables or variables[0] not in ("x", "x_next"):
            stray += ["a size distribution" for part in expr.order if part.op in distributions.FAMILIES]
        if stray:
            raise InputError(f"{quoted(value)} uses {stray[0]}, which has no meaning here.")
        if not feedback and expr.names & self.observables:
            raise InputError(f'{quoted(value)} cannot depend on the observable "{min(expr.names & self.observables)}".')
        return expr

    def _parse(self, value: Any, variables: Sequence[str], functions: Arities) -> Expr:
        if callable(value):
            self.has_functions = True
            expr = from_function(value, variables, self.shapes, [key for key, shape in self.shapes.items() if shape])
        elif isinstance(value, numbers.Real):
            expr = lift(as_finite("the value", value))
        elif isinstance(value, str):
            expr = parse(value, functions)
        else:
            raise InputError(f"{quoted(value)} should be a number or an expression in quotes.")
        expr = finish(expr, {**self.shapes, **dict.fromkeys(variables, ())})
        for key in sorted(expr.names - self.shapes.keys() - set(variables)):
            if key == "t":
                raise InputError('a rate cannot use the time t; give it a parameter, and force that with "t".')
            raise unknown("name", key, [*self.shapes, *variables])
        return expr

    def _write_out(self, expr: Expr, variables: Sequence[str]) -> Expr:
        meanings = {key: self.rates[key] for key in expr.names if key in self.rates}
        meanings |= {key: name(f"<{key}>") for key in variables if key not in ("x", "x_next")}
        expr = rewrite(substitute(expr, meanings), self._resolve)
        self._work += len(expr.order)
        if len(expr.order) > MOST_OPERATIONS or self._work > 25 * MOST_OPERATIONS:
            raise InputError(
                f"too large: with rates written out, an expression may have {MOST_OPERATIONS:,} operations "
                f"and a model {25 * MOST_OPERATIONS:,}."
            )
        return expr

    def _resolve(self, part: Expr) -> Expr:
        if part.op in distributions.FAMILIES:
            if any(inner.op in distributions.FAMILIES for inner in part.order[:-1]):
                raise InputError(f"{part.op}() has a distribution among its arguments.")
            for what, value in distributions.FAMILIES[part.op].positive(*part.args).items():
                self.positive.setdefault(value, f"the {what} of {part.op}()")
        if part.op in ("density", "cdf"):
            at, distribution = part.args
            if distribution.op not in distributions.FAMILIES:
                raise InputError(f"write {part.op}(value, distribution), as in {part.op}(x_next - x, normal(0, 1)).")
            forms = distributions.forms(distribution, at)
            return forms.density if part.op == "density" else forms.below
        if part.op in ("integral", "highest"):
            inner = part.args[0]
            if X_NEXT in inner.order or any(p.op in distributions.FAMILIES for p in inner.order):
                raise InputError(f"{part.op}() takes a function of x alone.")
            return node("over_mesh", *map(name, sorted(inner.names - {"x"})), value=(part.op, inner))
        return part
