"""Python functions as parts of an expression.

A function that only does NumPy arithmetic is traced into a graph, which the compiled engine can run. So is one that
does arithmetic on a spline or a fitted model of size: then only those *leaves* are called, and no forcing changes them.
A graph is used only if it gives the function's own values. Any other function is called as a whole, with arrays.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial, update_wrapper

import numpy as np

from ipmfast.errors import InputError
from ipmfast.language.arguments import Matched, label
from ipmfast.language.functions import Numbers, Values, evaluate, finish
from ipmfast.language.graph import Expr, call, name, substitute
from ipmfast.language.tracing import leaf_name, trace
from ipmfast.language.vectorised import OnWholeMesh, Pointwise, Vectorised

# Where in a domain a function is tried. They are uneven, and short of the ends, where a fitted model may stop.
TRIAL_SHARES = np.array([0.03, 0.17, 0.29, 0.43, 0.56, 0.68, 0.83, 0.97])
SAME_VALUE = 1e-11  # of a graph and its function, relative to the largest value; they differ only by rounding

TrialSizes = Mapping[str, np.ndarray]  # for x, x_next or both: a size within the domain for each of `TRIAL_SHARES`


def from_function(function: Matched, parameters: Values, domains: Sequence[TrialSizes], is_start: bool) -> Expr:
    """The expression that a Python function stands for.

    `domains` has sizes from each place where the function may be used. It need work in only one of them.
    """
    takes_list = [np.ndim(parameters.get(key, 0)) > 0 for key in function.names]
    if not any(takes_list):
        for sizes in domains:
            for graph in _graphs(function, sizes, with_leaves=not is_start):
                if _stands_for(graph, function, parameters, sizes):
                    return graph
    caller = OnWholeMesh if is_start else Pointwise
    return call(caller(function, takes_list), *map(name, function.names))


def _graphs(function: Matched, sizes: TrialSizes, with_leaves: bool) -> Iterator[Expr]:
    """Those that may stand for the function, the best first."""
    whole = _whole_graph(function)
    if whole is not None:
        yield whole
    if not with_leaves or len(function.names) == 1:
        return
    for size in sizes:
        graph = _graph_with_leaves(function, size, sizes[size]) if size in function.names else None
        if graph is not None:
            yield graph


def _whole_graph(function: Matched) -> Expr | None:
    try:
        first = trace(function).graph
        second = trace(function).graph
    except Exception:  # it will be called with numbers, and any real fault reported then
        return None
    # A function that draws a random number, say, gives two different graphs, and neither stands for it.
    return first if first is second else None


def _graph_with_leaves(function: Matched, size: str, sizes: np.ndarray) -> Expr | None:
    try:
        traced = trace(function, size, sizes)
        # The graph differs from size to size if it holds a number such as x.mean(), or if the function branches.
        is_steady = all(trace(function, size, np.full(2, one)).graph is traced.graph for one in sizes)
    except Exception:
        return None
    keys = [leaf_name(index) for index in range(len(traced.leaves))]
    if not is_steady or traced.graph.names.isdisjoint(keys):
        return None
    leaves = _Leaves(function, size, sizes, traced.graph)
    calls = {key: call(leaves.function_for(index), name(size)) for index, key in enumerate(keys)}
    return substitute(traced.graph, calls)


class _Leaves:
    """Finds the leaves of a graph at any sizes, by tracing the function again."""

    def __init__(self, function: Matched, size: str, trial_sizes: np.ndarray, graph: Expr) -> None:
        self._function = function
        self._size = size
        self._trial_sizes = trial_sizes
        self._graph = graph
        self._latest: tuple[np.ndarray, list[np.ndarray]] = (np.zeros(0), [])  # one call gives all of the leaves

    def function_for(self, index: int) -> Pointwise:
        return Pointwise(update_wrapper(partial(self._leaf, index), self._function.function, updated=()))

    def _leaf(self, index: int, given: Numbers) -> np.ndarray:
        sizes = np.ravel(given)
        if len(sizes) == 1:  # a trace would take an array of one value for a constant
            return self._at(np.repeat(sizes, 2))[index][0]
        latest_sizes, leaves = self._latest
        if not np.array_equal(sizes, latest_sizes):
            leaves = self._at(sizes)
            self._latest = (sizes, leaves)
        return leaves[index].copy()

    def _at(self, sizes: np.ndarray) -> list[np.ndarray]:
        traced = trace(self._function, self._size, sizes)
        if traced.graph is not self._graph:  # it may take a short cut, as when all of the sizes are too small to breed
            traced = trace(self._function, self._size, np.concatenate([sizes, self._trial_sizes]))
        if traced.graph is not self._graph:
            raise InputError(
                f"the function {label(self._function)} does other arithmetic now than when the model was made. If it "
                "uses a variable that has changed since, make the model again; if it tests the whole array of sizes "
                "with `if`, use np.where."
            )
        return [leaf[: len(sizes)] for leaf in traced.leaves]


def _stands_for(graph: Expr, function: Matched, parameters: Values, sizes: TrialSizes) -> bool:
    """Whether a graph gives what the function gives, both for arrays and for single sizes."""
    finished = finish(graph, dict.fromkeys(function.names, ()))
    for turn, values in enumerate(_trial_values(function.names, parameters, sizes)):
        try:
            expected = np.broadcast_to(evaluate(finished, values), TRIAL_SHARES.shape)
        except InputError:  # a leaf is refused
            return False
        args = [values[key] for key in function.names]
        together = _value_of(function, args)
        is_collapsed = together is not None and together.size == 1 and bool(graph.names)
        if not is_collapsed and _differs(together, expected, expected):
            return False
        for place in range(turn, len(TRIAL_SHARES), 2):
            alone = _value_of(function, [arg[place] if np.ndim(arg) else arg for arg in args])
            if _differs(alone, expected[place], expected):
                return False
    return True


def _trial_values(names: Sequence[str], parameters: Values, sizes: TrialSizes) -> list[Values]:
    """The parameters' own values, and others, since a slope of 0 would hide a term. Any numbers do for the rest."""
    own = {}
    shifted = {}
    for position, key in enumerate(names):
        if key in sizes:
            own[key] = shifted[key] = sizes[key]
        elif key in parameters:
            own[key] = parameters[key]
            shifted[key] = parameters[key] * 1.1 + 0.3 / (position + 1)
        else:
            own[key] = np.roll(TRIAL_SHARES, position)
            shifted[key] = 10 * own[key]
    return [own, shifted]


def _value_of(function: Matched, args: Sequence[Numbers]) -> np.ndarray | None:
    """None if the function cannot be called in this way."""
    try:
        with np.errstate(all="ignore"):
            return Vectorised(function)(*args)
    except InputError:
        return None


def _differs(value: np.ndarray | None, expected: Numbers, all_expected: np.ndarray) -> bool:
    if value is None:
        return False
    largest = np.abs(all_expected[np.isfinite(all_expected)]).max(initial=0)
    with np.errstate(invalid="ignore"):
        is_same = (value == expected) | (np.abs(value - expected) <= SAME_VALUE * largest)
    return not np.all(is_same | (np.isnan(value) & np.isnan(expected)))
