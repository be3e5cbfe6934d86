"""The parameters in which a model is not smooth, so that a difference quotient would mislead."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.discrete.mesh import spread
from ipmfast.discrete.terms import SIZES
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.graph import Expr

# A jump is sought among this many sizes, and measured at this many sizes a step later.
SOURCE_SAMPLES = 2000
TARGET_SAMPLES = 50
BISECTIONS = 60  # more than a float has bits, so the two sides of a threshold end up adjacent
NO_JUMP = 1e-9  # relative to the function's largest value; a smaller difference across a threshold is rounding

_THRESHOLDS = ("<", "<=", "floor")
_DISTRIBUTION_FUNCTIONS = ("pnorm", "gammainc", "betainc", "stdtr")  # a test of one only picks the better formula


class _Function(NamedTuple):
    """A function of size in the model, with the states over which x and x_next range."""

    expr: Expr
    source: int | None
    target: int


def switches(matrices: Matrices) -> set[str]:
    """The parameters that only pick a case, and so have no derivative."""
    selectors: list[Expr] = []
    for part in {part for root in matrices.discrete.roots for part in root.order}:
        if part.op == "index":
            selectors += part.args[1:]
        elif part.op == "==":
            selectors += part.args
        elif part.op == "where" and part.args[0].op == "name":
            selectors.append(part.args[0])
    return {name for selector in selectors if selector.names.isdisjoint(SIZES) for name in selector.names}


def moving_jumps(matrices: Matrices) -> set[str]:
    """The parameters that move a jump in a rate. A small change of one moves no cell across it, so says nothing."""
    moving: set[str] = set()
    for function in _functions_of_size(matrices):
        for part in function.expr.order:
            if not _is_threshold_of_size(part):
                continue
            new_names = part.names - SIZES - moving
            if new_names and _jumps_at(part, function, matrices):
                moving |= part.names
    return moving


def _functions_of_size(matrices: Matrices) -> Iterator[_Function]:
    for term in matrices.equations.terms:
        yield _Function(term.expr, term.transition.source, term.transition.target)
    for weights in matrices.equations.weights.values():
        for state, weight in weights.items():
            yield _Function(weight, state, state)


def _is_threshold_of_size(part: Expr) -> bool:
    if part.op not in _THRESHOLDS or part.names.isdisjoint(SIZES):
        return False
    return not any(inner.op in _DISTRIBUTION_FUNCTIONS for inner in part.order)


def _jumps_at(threshold: Expr, function: _Function, matrices: Matrices) -> bool:
    """Whether the function jumps where `threshold` changes. A clamp such as where(a > 0, a, 0) does not."""
    if threshold.names & SIZES != {"x"} or function.source is None:
        return True  # only a threshold in x alone is examined
    axes = matrices.discrete.mesh.axes
    sizes = spread(axes[function.source], SOURCE_SAMPLES).nodes
    next_sizes = spread(axes[function.target], TARGET_SAMPLES).nodes[:, None]
    just_below, just_above = _sides_of(threshold, sizes, matrices.values)

    def value_at(x: np.ndarray) -> np.ndarray:
        return evaluate(function.expr, {**matrices.values, "x": x, "x_next": next_sizes})

    jumps = np.abs(value_at(just_below) - value_at(just_above))
    scale = np.abs(value_at(sizes)).max()
    return not (jumps <= NO_JUMP * scale).all()


def _sides_of(threshold: Expr, sizes: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The sizes just below and just above each place where the threshold's value changes, by bisection."""

    def outcome_at(x: np.ndarray) -> np.ndarray:
        return evaluate_along(threshold, values, "x", x)

    changes = np.flatnonzero(np.diff(outcome_at(sizes)))
    low = sizes[changes]
    high = sizes[changes + 1]
    if len(changes):
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            unchanged = outcome_at(middle) == outcome_at(low)
            low = np.where(unchanged, middle, low)
            high = np.where(unchanged, high, middle)
    return low, high
