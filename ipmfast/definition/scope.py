"""What the names in a model's expressions mean."""

from __future__ import annotations

import copy
import graphlib
import numbers
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ipmfast.definition import stages
from ipmfast.definition.class_numbers import ClassNumbers
from ipmfast.definition.states import trait_names
from ipmfast.definition.structure import Dimension, State
from ipmfast.errors import InputError, located, quoted, unknown, warn
from ipmfast.language import curves, distributions
from ipmfast.language.arguments import Default, UserFunction, match
from ipmfast.language.callables import TrialSizes, from_function
from ipmfast.language.distributions import FAMILIES, has_distribution
from ipmfast.language.functions import ARITHMETIC, Shapes, Values, finish
from ipmfast.language.graph import X_NEXT, Expr, lift, name, node, parts, rewrite
from ipmfast.language.parser import Arities, parse
from ipmfast.language.points import SIZE, coordinate, keys_in, on_side
from ipmfast.support.validation import as_finite

SIZE_NAMES = ("x", "x_next")

# What a model's expressions may call
FUNCTIONS = {
    **ARITHMETIC,
    **{key: family.arities for key, family in FAMILIES.items()},
    **dict.fromkeys(curves.DEGREES, (3,)),
    "density": (2,),
    "cdf": (2,),
    "integral": (1,),
    "highest": (1,),
}

# Limits on operations. Writing out the rates can make a short file very large.
MOST_OPERATIONS = 20_000  # in one expression
MOST_OPERATIONS_IN_MODEL = 500_000  # counting once those that are shared
MOST_OPERATIONS_IN_USE = 5_000_000  # counting them again for each transition, weight or start that uses them


def variable(key: str) -> Expr:
    """The node for a variable that is no size, such as the y of the recruitment.

    It is called "<y>". A model can give nothing such a name, so it stays apart from any parameter y that a rate uses.
    """
    return name(f"<{key}>")


class Scope:
    """Reads a model's expressions, with the named rates written out in them.

    Attributes
    ----------
    shapes
        The shape of every name in the model: () for all but the parameters that are lists.
    observables
        The names of the observables.
    rates
        Each named rate, written out.
    positive
        The parts that a distribution needs above 0, each with the words by which a message calls it.
    has_functions
        Whether anything read so far was a Python function.
    defaults
        The defaults of those functions' arguments that the model's names have replaced.
    """

    def __init__(
        self, parameters: Values, observables: Collection[str], rates: Mapping[str, object], states: Sequence[State]
    ) -> None:
        self._traits = trait_names(states)
        _require_distinct(
            {
                "a parameter": parameters,
                "an observable": observables,
                "a rate": rates,
                "a size": SIZE_NAMES,
                "a trait": self._traits,
            }
        )
        self.shapes = {key: np.shape(value) for key, value in parameters.items()}
        self.shapes.update(dict.fromkeys([*observables, *rates, *SIZE_NAMES, *self._traits], ()))
        self.observables = frozenset(observables)
        self.has_functions = False
        self.positive: dict[Expr, str] = {}
        self.rates: dict[str, Expr] = {}
        self.defaults: list[Default] = []
        self._parameters = parameters
        self._classes = ClassNumbers(states)
        self._operations: set[Expr] = set()
        self._operations_in_use = 0
        domains = [state.trial_sizes("x") | _trial_traits(state.traits) for state in states]
        self._read_rates(rates, [domain for domain in domains if domain] or [{}])

    def with_parameters(self, parameters: Values) -> Scope:
        """The same for other values, of the same shapes."""
        changed = copy.copy(self)
        changed._parameters = parameters
        changed.defaults = list(self.defaults)
        return changed

    def read(
        self,
        value: object,
        variables: Sequence[str],
        sizes: TrialSizes | None = None,
        *,
        traits: Sequence[Dimension] = (),
        is_density: bool = False,
        is_start: bool = False,
        feedback: bool = True,
        functions: Arities = FUNCTIONS,
    ) -> Expr:
        """The graph of a number, an expression or a Python function.

        Parameters
        ----------
        value
            What the model gives.
        variables
            What it is a function of: sizes, or others such as y. Those others hide the model's own names, and come out
            as `variable` makes them.
        sizes
            Some values of each size among the variables, at which a Python function may be tried.
        traits
            Those that it may use. They come out as coordinates of x.
        is_density
            Whether it may hold a distribution even if it is no function of a size.
        is_start
            Whether it is wanted only at the mesh's own points.
        feedback
            Whether it may depend on the observables.
        functions
            What it may call.
        """
        own_traits = _trial_traits(traits)
        other_traits = set(self._traits).difference(own_traits, variables)
        source = value
        if callable(value):
            unusable = other_traits if feedback else other_traits | self.observables
            source = self._from_function(value, variables, [{**(sizes or {}), **own_traits}], unusable, is_start)
        expr = self._write_out(self._parse(source, variables, functions), variables)
        self._count_use(expr)
        for size in SIZE_NAMES:
            if size not in variables and name(size) in expr.order:
                raise InputError(f"{quoted(value)} uses {size}, which has no meaning here.")
        lacking = keys_in(expr, "x").difference([SIZE], own_traits)
        if lacking:
            raise InputError(f'{quoted(value)} uses the trait "{min(lacking)}", which individuals do not have here.')
        self._classes.refuse_missing_classes(expr, [trait.name for trait in traits if trait.kind == "classes"])
        is_function_of_size = any(size in variables for size in SIZE_NAMES)
        if not (is_function_of_size or is_density) and has_distribution(expr):
            raise InputError(f"{quoted(value)} uses a size distribution, which has no meaning here.")
        observed = expr.names & self.observables
        if observed and not feedback:
            raise InputError(f'{quoted(value)} cannot depend on the observable "{min(observed)}".')
        return expr

    def read_density(self, state: State, value: object, is_start: bool) -> Expr:
        """A density over a state that is written in x, as a function of x_next."""
        density = on_side(self.read_along(state, value, is_start=is_start, feedback=not is_start), "x_next")
        _refuse_two_of_size(density, state)
        return density

    def read_along(self, state: State, value: object, *, is_start: bool = False, feedback: bool = True) -> Expr:
        """A function of x. For classes it may also be a list with a number for each, or a table by their names."""
        sizes = state.trial_sizes("x")

        def read(given: object) -> Expr:
            return self.read(given, list(sizes), sizes, traits=state.traits, is_start=is_start, feedback=feedback)

        return stages.by_class(value, state.dimensions, read)

    def is_class_name(self, value: object, dimension: Dimension) -> bool:
        """Whether a value that might be an expression is the name of one of these classes."""
        is_name = isinstance(value, str) and value in dimension.stage_names
        if is_name and value in self.shapes:
            raise InputError(f"{quoted(value)} names both a class and something else in the model; rename one.")
        return is_name

    def warn_of_defaults(self, first: int = 0) -> None:
        """Warn of each of the `defaults`, from this one on, that the user may have meant to be used."""
        for default in self.defaults[first:]:
            is_stand_in = default.value is None or default.name in (*SIZE_NAMES, *self._traits)
            if not is_stand_in and not self.is_own_value(default):
                warn(
                    f'the function {default.function} is given the model\'s "{default.name}", and its own default of '
                    f"{quoted(default.value)} is not used. If that is meant, remove the default; if not, rename the "
                    "argument."
                )

    def is_own_value(self, default: Default) -> bool:
        """Whether a default is the value of the parameter that replaces it."""
        if default.name not in self._parameters:
            return False
        return np.array_equal(np.asarray(default.value), self._parameters[default.name])

    def _read_rates(self, rates: Mapping[str, object], domains: Sequence[TrialSizes]) -> None:
        """Write out each rate after those that it uses, so that a model may give them in any order."""
        parsed = {}
        for key, value in rates.items():
            with located(f'rate "{key}"'):
                source = self._from_function(value, ("x",), domains, [key]) if callable(value) else value
                parsed[key] = self._parse(source, ("x",), FUNCTIONS)
        rates_used = {key: sorted(expr.names & rates.keys()) for key, expr in parsed.items()}
        try:
            order = list(graphlib.TopologicalSorter(rates_used).static_order())
        except graphlib.CycleError as error:
            circle = " <- ".join(error.args[1])
            raise InputError(f"rates depend on each other in a circle: {quoted(circle)}.") from None
        for key in order:
            with located(f'rate "{key}"'):
                self.rates[key] = self._write_out(parsed[key], ())

    def _from_function(
        self,
        function: UserFunction,
        variables: Sequence[str],
        domains: Sequence[TrialSizes],
        unusable: Collection[str],
        is_start: bool = False,
    ) -> Expr:
        """An argument with a default keeps it if its name is `unusable`, or is a size that has no meaning here."""
        other_sizes = set(SIZE_NAMES).difference(variables)
        matched = match(function, variables, self.shapes, other_sizes.union(unusable))
        self.has_functions = True
        self.defaults += matched.defaults
        parameters = {key: value for key, value in self._parameters.items() if key not in variables}
        self._classes.refuse_tests_of_text(matched, parameters, domains)
        return from_function(matched, parameters, domains, is_start)

    def _parse(self, value: object, variables: Sequence[str], functions: Arities) -> Expr:
        """A graph whose names are all known, but in which the rates are still names."""
        if isinstance(value, Expr):
            expr = value
        elif isinstance(value, numbers.Real):
            expr = lift(as_finite("the value", value))
        elif isinstance(value, str):
            self._classes.refuse_quoted_names(value)
            expr = parse(value, functions)
        else:
            raise InputError(f"{quoted(value)} should be a number or an expression in quotes.")
        shapes = self.shapes | dict.fromkeys(variables, ())
        expr = finish(self._with_curves(expr, shapes), shapes, curves.CURVE_OPERATIONS)
        undefined = [key for key in expr.names if key not in shapes]
        if not undefined:
            return expr
        if min(undefined) == "t":
            raise InputError('a rate cannot use the time t; give it a parameter, and force that with "t".')
        self._classes.refuse_names(undefined)
        raise unknown("name", min(undefined), [*self.shapes, *variables])

    def _with_curves(self, expr: Expr, shapes: Shapes) -> Expr:
        """With each spline() and interpolate() written out, once its lists have been checked."""
        if not any(part.op in curves.DEGREES for part in expr.order):
            return expr
        lists = {key: self._parameters[key] for key in expr.names if shapes.get(key)}
        return rewrite(expr, lambda part: curves.written_out(part, lists) if part.op in curves.DEGREES else part)

    def _write_out(self, expr: Expr, variables: Sequence[str]) -> Expr:
        """Put in the rates, traits and variables, and resolve the functions that only a model has."""
        meanings = {key: self.rates[key] for key in expr.names if key in self.rates}
        meanings |= {key: coordinate("x", key) for key in self._traits}
        meanings |= {key: variable(key) for key in variables if key not in SIZE_NAMES}

        def write_out(part: Expr) -> Expr:
            return meanings.get(part.value, part) if part.op == "name" else self._resolve(part)

        expr = rewrite(expr, write_out)
        self._operations.update(parts(expr, lambda part: part not in self._operations))
        if len(self._operations) > MOST_OPERATIONS_IN_MODEL:
            raise InputError(f"too large: a model may have {MOST_OPERATIONS_IN_MODEL:,} different operations.")
        return expr

    def _count_use(self, expr: Expr) -> None:
        count = len(expr.order)
        if count > MOST_OPERATIONS:
            raise InputError(
                f"too large: with its rates written out this has {count:,} operations, and an expression may have "
                f"{MOST_OPERATIONS:,}."
            )
        self._operations_in_use += count
        if self._operations_in_use > MOST_OPERATIONS_IN_USE:
            raise InputError(
                f"too large: with the rates written out wherever they are used, a model may have "
                f"{MOST_OPERATIONS_IN_USE:,} operations."
            )

    def _resolve(self, part: Expr) -> Expr:
        if part.op in FAMILIES:
            self._note_distribution(part)
            return part
        if part.op in ("density", "cdf"):
            return _distribution_at_a_point(part)
        if part.op in ("integral", "highest"):
            return _over_mesh(part)
        return part

    def _note_distribution(self, distribution: Expr) -> None:
        """Check a distribution's arguments, and record those that must be above 0."""
        family = distribution.op
        if any(part.op in FAMILIES for part in distribution.order if part is not distribution):
            raise InputError(f"{family}() has a distribution among its arguments.")
        for what, value in FAMILIES[family].positive(*distribution.args).items():
            self.positive.setdefault(value, f"the {what} of {family}()")


def _trial_traits(traits: Sequence[Dimension]) -> dict[str, np.ndarray]:
    """Each in another order than the sizes, so that a function is not only tried along one diagonal."""
    return {trait.name: np.roll(trait.trial_values(), 3 * place) for place, trait in enumerate(traits, start=1)}


def _refuse_two_of_size(density: Expr, state: State) -> None:
    """In normal(1, 0.4) * normal(0, 0.5), both are densities over the size, though one is surely meant for a trait."""
    unset = [each.name for each in state.traits if each.kind == "continuous"]
    unset = [key for key in unset if key not in keys_in(density, "x_next")]
    if unset and any(part.op == "*" and all(map(has_distribution, part.args)) for part in density.order):
        raise InputError(
            "two distributions are multiplied, and both are over the size; for the trait, write "
            f'"density({unset[0]}, normal(mean, sd))".'
        )


def _require_distinct(names_by_kind: Mapping[str, Collection[str]]) -> None:
    kinds: dict[str, str] = {}
    for kind, names in names_by_kind.items():
        for key in names:
            if key in kinds:
                raise InputError(f'"{key}" names both {kinds[key]} and {kind}; rename one.')
            kinds[key] = kind


def _distribution_at_a_point(part: Expr) -> Expr:
    """The formula for density(value, distribution) or cdf(value, distribution)."""
    point, distribution = part.args
    if distribution.op not in FAMILIES:
        raise InputError(f"write {part.op}(value, distribution), as in {part.op}(x_next - x, normal(0, 1)).")
    forms = distributions.forms(distribution, point)
    return forms.density if part.op == "density" else forms.below


def _over_mesh(part: Expr) -> Expr:
    """The node for integral(f) or highest(f), which cannot be computed until there is a mesh.

    The result does not depend on x. So f is held in the node's value, and its arguments are the other names in f.
    """
    (function_of_size,) = part.args
    uses_traits = bool(keys_in(function_of_size, "x") - {SIZE})
    if X_NEXT in function_of_size.order or uses_traits or has_distribution(function_of_size):
        raise InputError(f"{part.op}() takes a function of x alone.")
    other_names = [name(key) for key in sorted(function_of_size.names - {"x"})]
    return node("over_mesh", *other_names, value=(part.op, function_of_size))
