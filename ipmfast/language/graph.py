"""Expressions as graphs in which equal parts are one object, so that nothing is computed twice."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np


class Table:
    """A list of numbers, or a list of such lists, as a node's value."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values


class Expr:
    """An operation on `args`. The leaves are "number", "name" and "table"; a "call" holds a Python function."""

    __slots__ = ("__weakref__", "_order", "args", "names", "op", "value")

    def __init__(self, op: str, args: tuple[Expr, ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        self.names: frozenset[str] = frozenset([value] if op == "name" else ()).union(*(a.names for a in args))
        self._order: list[Expr] | None = None

    @property
    def order(self) -> list[Expr]:
        """Every part once, each after its arguments."""
        if self._order is None:
            self._order = parts(self)
        return self._order

    def __add__(self, other: Expr | float) -> Expr:
        other = lift(other)
        return self if other is ZERO else other if self is ZERO else node("+", self, other)

    def __sub__(self, other: Expr | float) -> Expr:
        return node("-", self, other)

    def __mul__(self, other: Expr | float) -> Expr:
        other = lift(other)
        return self if other is ONE else other if self is ONE else node("*", self, other)

    def __truediv__(self, other: Expr | float) -> Expr:
        return node("/", self, other)

    def __neg__(self) -> Expr:
        return lift(-self.value) if self.op == "number" else node("-", ZERO, self)


_NODES: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()


def node(op: str, *args: Expr | float, value: Any = None) -> Expr:
    lifted = tuple(map(lift, args))
    key = (op, id(value) if callable(value) else value, *map(id, lifted))
    found = _NODES.get(key)
    return found if found is not None else _NODES.setdefault(key, Expr(op, lifted, value))


def lift(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else node("number", value=float(value))


def name(text: str) -> Expr:
    return node("name", value=text)


def call(function: Callable[..., Any], *args: Expr) -> Expr:
    return node("call", *args, value=function)


ZERO, ONE, X, X_NEXT = lift(0), lift(1), name("x"), name("x_next")


def parts(root: Expr, descend: Callable[[Expr], bool] = lambda _: True) -> list[Expr]:
    """The nodes under `root`, each after its arguments; without recursion, since a graph may be deep."""
    order, seen, stack = [], set(), [(root, False)]
    while stack:
        part, ready = stack.pop()
        if ready:
            order.append(part)
        elif part not in seen:
            seen.add(part)
            stack.append((part, True))
            if descend(part):
                stack.extend((arg, False) for arg in reversed(part.args))
    return order


def rewrite(root: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Rebuild from the leaves up, passing each rebuilt node through `change`."""
    new: dict[Expr, Expr] = {}
    for part in root.order:
        args = tuple(new[arg] for arg in part.args)
        new[part] = change(part if args == part.args else node(part.op, *args, value=part.value))
    return new[root]


def substitute(root: Expr, meanings: Mapping[str, Expr]) -> Expr:
    if root.names.isdisjoint(meanings):
        return root
    return rewrite(root, lambda part: meanings.get(part.value, part) if part.op == "name" else part)


def add_up(terms: Iterable[Expr]) -> Expr:
    return reduce(Expr.__add__, terms, ZERO)


def product(terms: Iterable[Expr]) -> Expr:
    return reduce(Expr.__mul__, terms, ONE)


def factors(root: Expr) -> list[Expr]:
    """Expressions whose product is `root`."""
    found, stack = [], [root]
    for _ in range(256):  # a shared graph can stand for exponentially many factors
        if not stack:
            break
        part = stack.pop()
        if part.op == "*":
            stack += reversed(part.args)
        elif part.op == "/" and part.args[0] is not ONE and part.args[0].names != part.args[1].names:
            stack += [ONE / part.args[1], part.args[0]]
        else:
            found.append(part)
    return found + stack
