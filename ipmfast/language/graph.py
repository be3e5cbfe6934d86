"""Expressions as graphs in which equal parts are one object, so that nothing is computed twice.

Nodes are made only by `node`, which gives the same object for the same operation and arguments. So `is` compares
expressions, and they can be the keys of a dictionary.

Nothing is reordered or simplified but for adding 0, multiplying by 1 and negating a number. The shape of a graph is
therefore the order of its floating-point operations, and to change it is to change the last bits of results.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial, reduce, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

MOST_FACTOR_STEPS = 256  # a shared graph can stand for exponentially many factors
SEAMLESS = "seamless"  # the value of a "where" between two formulas for the same thing, which makes no jump or kink


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Table:
    """A list of numbers, or a list of such lists, as a node's value. Unlike an array, it can be hashed."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values


class Expr:
    """One node of a graph, standing for the whole expression under it.

    The operators + - * / build larger expressions. Their left side must be an Expr: write `ONE - a`, not `1 - a`.

    Attributes
    ----------
    op
        An operator such as "+", the name of a function, or one of the kinds listed under `value`.
    args
        What the operation is applied to.
    value
        None for most operations. The leaves hold a float ("number"), a str ("name"), a `Table` ("table") or a
        `points.Coordinate` ("coordinate"). A "call" holds a Python function. A random draw holds its place in the text
        (see `parser.DRAW_MARK`), and an "over_mesh" holds the pair of "integral" or "highest" and the function of size
        that it is taken of.
    names
        All the names that the expression uses. A coordinate counts as its side, x or x_next.
    results
        What has been worked out from it by the functions that are `remembered`.
    """

    __slots__ = ("__weakref__", "_order", "args", "names", "op", "results", "value")

    def __init__(self, op: str, args: tuple[Expr, ...], value: Any) -> None:
        self.op = op
        self.args = args
        self.value = value
        own_names: frozenset[str] = frozenset()
        if op == "name":
            own_names = frozenset([value])
        elif op == "coordinate":
            own_names = frozenset([value.side])
        self.names: frozenset[str] = own_names.union(*(arg.names for arg in args))
        self._order: list[Expr] | None = None
        self.results: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Callable[..., Expr], tuple[Any, ...]]:
        """Unpickle through `node`, so that equal parts are still one object."""
        return partial(node, value=self.value), (self.op, *self.args)

    @property
    def order(self) -> list[Expr]:
        """Every part once, each after its arguments. The last is the expression itself."""
        if self._order is None:
            self._order = parts(self)
        return self._order

    def __add__(self, other: Expr | float) -> Expr:
        other = lift(other)
        if other is ZERO:
            return self
        if self is ZERO:
            return other
        return node("+", self, other)

    def __sub__(self, other: Expr | float) -> Expr:
        return node("-", self, other)

    def __mul__(self, other: Expr | float) -> Expr:
        other = lift(other)
        if other is ONE:
            return self
        if self is ONE:
            return other
        return node("*", self, other)

    def __truediv__(self, other: Expr | float) -> Expr:
        return node("/", self, other)

    def __neg__(self) -> Expr:
        if self.op == "number":
            return lift(-self.value)
        return node("-", ZERO, self)


# Every node that is in use. A key holds the ids of the node's arguments, which the node itself keeps alive.
_NODES: weakref.WeakValueDictionary[tuple[Hashable, ...], Expr] = weakref.WeakValueDictionary()


def node(op: str, *args: Expr | float, value: Any = None) -> Expr:
    """The one node with this operation, these arguments and this value."""
    arguments = tuple(map(lift, args))
    value_key = id(value) if callable(value) else value
    key = (op, value_key, *map(id, arguments))
    existing = _NODES.get(key)
    if existing is not None:
        return existing
    return _NODES.setdefault(key, Expr(op, arguments, value))


def lift(value: Expr | float) -> Expr:
    """A number as an expression. An expression is left as it is."""
    return value if isinstance(value, Expr) else node("number", value=float(value))


def name(text: str) -> Expr:
    """The expression that stands for a parameter, a size or anything else with a name."""
    return node("name", value=text)


def call(function: Callable[..., object], *args: Expr) -> Expr:
    """The expression that calls a Python function with the values of `args`."""
    return node("call", *args, value=function)


ZERO = lift(0)
ONE = lift(1)
X = name("x")  # an individual's size now
X_NEXT = name("x_next")  # its size, or that of its offspring, a step later


def remembered(
    function: Callable[Concatenate[Expr, Arguments], Result],
) -> Callable[Concatenate[Expr, Arguments], Result]:
    """For a function of a graph and of other hashable arguments. The graph keeps the result, which nobody may change.

    A model that is analysed at many values of its parameters then pays for its algebra once.
    """

    @wraps(function)
    def look_up(root: Expr, /, *args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if not root.args:  # a leaf may live for ever, and is quick anyway
            return function(root, *args, **keywords)
        key = (function, *args, *keywords.items())
        if key not in root.results:
            root.results[key] = function(root, *args, **keywords)
        result: Result = root.results[key]
        return result

    return look_up


def parts(root: Expr, descend: Callable[[Expr], bool] = lambda _: True) -> list[Expr]:
    """The nodes under `root`, each after its arguments. Those of a node are left out if `descend` rejects it.

    It uses no recursion, since a graph may be deep.
    """
    order = []
    seen = set()
    stack = [(root, False)]
    while stack:
        part, arguments_are_listed = stack.pop()
        if arguments_are_listed:
            order.append(part)
        elif part not in seen:
            seen.add(part)
            stack.append((part, True))
            if descend(part):
                stack.extend((arg, False) for arg in reversed(part.args))
    return order


def rewrite(root: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Rebuild from the leaves up, passing each rebuilt node through `change`."""
    changed: dict[Expr, Expr] = {}
    for part in root.order:
        args = tuple(changed[arg] for arg in part.args)
        rebuilt = part if args == part.args else node(part.op, *args, value=part.value)
        changed[part] = change(rebuilt)
    return changed[root]


def substitute(root: Expr, meanings: Mapping[str, Expr]) -> Expr:
    """Replace names by the expressions that they mean."""
    if root.names.isdisjoint(meanings):
        return root

    def meaning_of(part: Expr) -> Expr:
        return meanings.get(part.value, part) if part.op == "name" else part

    return rewrite(root, meaning_of)


def add_up(terms: Iterable[Expr]) -> Expr:
    """The sum, from left to right."""
    return reduce(Expr.__add__, terms, ZERO)


def product(terms: Iterable[Expr]) -> Expr:
    """The product, from left to right."""
    return reduce(Expr.__mul__, terms, ONE)


def factors(root: Expr) -> list[Expr]:
    """Expressions whose product is `root`. Those of a very large product may still be products."""
    indivisible = []
    waiting = [root]
    for _ in range(MOST_FACTOR_STEPS):
        if not waiting:
            break
        part = waiting.pop()
        if part.op == "*":
            waiting += reversed(part.args)
        elif _is_separable_quotient(part):
            numerator, denominator = part.args
            waiting += [ONE / denominator, numerator]
        else:
            indivisible.append(part)
    return indivisible + waiting


def _is_separable_quotient(part: Expr) -> bool:
    """Whether a part is a / b, where writing it as a * (1 / b) gives factors that depend on different names."""
    if part.op != "/":
        return False
    numerator, denominator = part.args
    return numerator is not ONE and numerator.names != denominator.names
