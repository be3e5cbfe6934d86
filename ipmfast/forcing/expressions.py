"""Signals that are expressions: reading them, and the operations that only a signal has.

Beside arithmetic and the random functions of `draws`, a finished graph may hold these:

list
    Its arguments are its entries, or its rows. A list of plain numbers is a "table", as in any expression.
lag
    Of a value, the steps, and the value before the start.
correlated_normal
    Of a covariance matrix, and the independent noise of each of its rows. Each noise is a signal of its own, with a
    name that no user can write. The operation is always a whole signal, and its value is [component, replicate, row].
component
    One of the numbers of such a signal. The node's value says which.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ipmfast.errors import InputError, located, unknown
from ipmfast.forcing.covariance import correlated
from ipmfast.forcing.draws import DRAWS, Stream, Window, stream_key
from ipmfast.forcing.sampling import Argument
from ipmfast.language.functions import ARITHMETIC, Shapes, Values, evaluate, finish
from ipmfast.language.graph import Expr, name, node, rewrite
from ipmfast.language.parser import DRAW_MARK, LIST, parse

LONGEST_LAG = 10_000  # steps, each of which every replicate carries as a number
MOST_ENTRIES = 100  # of a list that has expressions in it, each of which is held for every step of a window
MOST_CORRELATED = 100  # rows of a covariance matrix, for the same reason
CORRELATED = "correlated_normal"

_FUNCTIONS = {
    **ARITHMETIC,
    **{key + DRAW_MARK: draw.argument_counts for key, draw in DRAWS.items()},
    "lag": (3,),
    CORRELATED: (1, 2),
    LIST: (),
}
PICKS = tuple(key for key, draw in DRAWS.items() if draw.takes_lists)
_TAKE_LISTS = (*PICKS, CORRELATED, LIST)
_OWN_OPERATIONS = frozenset([*DRAWS, "lag", CORRELATED, "component", LIST])
_STANDARD_NOISE = parse("normal(0, 1)", _FUNCTIONS)
_HOW_TO_CORRELATE = (
    f'{CORRELATED}() gives a list. Make it a signal of its own, as in effects = "{CORRELATED}(covariance)", and '
    'force each parameter by one of its numbers, as in a = "a + effects[0]".'
)


def read_expressions(texts: Mapping[str, str], signals: Collection[str], parameters: Values) -> dict[str, Expr]:
    """The graph of each text, and of any noise that it needs. `signals` names all the signals, of whatever kind."""
    shapes = {key: np.shape(value) for key, value in parameters.items()} | dict.fromkeys([*signals, "t"], ())
    parsed = {}
    joint = {}  # the size of each joint draw
    for key, text in texts.items():
        with located(f"forcing of {key}"):
            parsed[key] = parse(text, _FUNCTIONS)
            if parsed[key].op == CORRELATED:
                if key in parameters:
                    raise InputError(_HOW_TO_CORRELATE)
                joint[key] = _size_of_joint_draw(key, parsed[key], shapes)
    shapes |= {key: (size,) for key, size in joint.items()}

    expressions: dict[str, Expr] = {}
    for key, expr in parsed.items():
        with located(f"forcing of {key}"):
            finished = _finished(key, expr, shapes, joint)
            expressions |= _with_own_noises(key, finished, joint[key]) if key in joint else {key: finished}
    return expressions


def list_shape(part: Expr, shapes: Shapes) -> tuple[int, ...]:
    """That of a list, or () for a number."""
    if part.op == "table":
        return part.value.values.shape
    if part.op == "name":
        return shapes.get(part.value, ())
    if part.op == LIST:
        return (len(part.args), *list_shape(part.args[0], shapes))
    return ()


def _size_of_joint_draw(key: str, joint: Expr, shapes: Shapes) -> int:
    matrix, *noise = joint.args
    if noise and list_shape(noise[0], shapes):
        raise InputError(f'{CORRELATED}() takes no means; add them where it is used, as in "1.5 + {key}[0]".')
    shape = list_shape(matrix, shapes)
    if matrix.op == "name" and matrix.value not in shapes:
        raise unknown("name", matrix.value, shapes)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"{CORRELATED}() takes a square covariance matrix, as in [[1, 0.5], [0.5, 2]].")
    if shape[0] > MOST_CORRELATED:
        raise InputError(f"{CORRELATED}() takes a matrix of up to {MOST_CORRELATED} rows, not {shape[0]:,}.")
    return shape[0]


def _finished(key: str, expr: Expr, shapes: Shapes, joint: Mapping[str, int]) -> Expr:
    """With its shorthands written out, and the use of every name, list and lag checked."""
    _require_place_for_lists(expr, joint)
    expr = finish(expr, shapes, _TAKE_LISTS)
    undefined = expr.names - shapes.keys()
    if undefined:
        raise unknown("name", min(undefined), shapes)
    for part in expr.order:
        if part.op == LIST:
            _check_list(part, shapes)
        elif part.op == "lag":
            _check_lag(key, part)
    return rewrite(expr, lambda part: _as_component(part, joint))


def _require_place_for_lists(expr: Expr, joint: Collection[str]) -> None:
    """One with expressions in it must be given to a function that takes it. A joint draw can only be indexed."""
    places = [("", expr), *((part.op, argument) for part in expr.order for argument in part.args)]
    for op, argument in places:
        if argument.op == LIST and op not in _TAKE_LISTS:
            raise InputError(f"a list may hold only numbers and fractions, but in choice, markov and {CORRELATED}.")
        if argument.op == CORRELATED and op:
            raise InputError(_HOW_TO_CORRELATE)
        if argument.op == "name" and argument.value in joint and op != "index":
            raise InputError(f"{argument.value} is a list; pick one of its numbers, as in {argument.value}[0].")


def _check_list(part: Expr, shapes: Shapes) -> None:
    shape = list_shape(part, shapes)
    if len(shape) > 2 or any(list_shape(entry, shapes) != shape[1:] for entry in part.args):
        raise InputError("a list must hold numbers, or lists of numbers of one length.")
    if np.prod(shape) > MOST_ENTRIES:
        raise InputError(f"a list with expressions in it may have {MOST_ENTRIES} entries, not {np.prod(shape):,}.")


def _check_lag(key: str, part: Expr) -> None:
    value, steps, _ = part.args
    if steps.op != "number" or not steps.value.is_integer() or not 1 <= steps.value <= LONGEST_LAG:
        raise InputError(f"lag(value, steps, before) needs its steps as a whole number from 1 to {LONGEST_LAG:,}.")
    if key in value.names:
        raise InputError(
            f"a signal cannot lag itself, since in it {key} stands for the model's fixed value; lag another signal, "
            "or use ar1()."
        )


def _as_component(part: Expr, joint: Mapping[str, int]) -> Expr:
    if part.op != "index" or part.args[0].op != "name" or part.args[0].value not in joint:
        return part
    signal, index = part.args
    size = joint[signal.value]
    if index.op != "number" or index.value not in range(size):
        raise InputError(f"{signal.value} has {size} numbers; pick one by a whole number from 0 to {size - 1}.")
    return node("component", signal, value=int(index.value))


def _with_own_noises(key: str, expr: Expr, size: int) -> dict[str, Expr]:
    """A joint draw and its noises. Their streams go by their names, so the same expression gives independent values."""
    covariance, *given = expr.args
    noise = given[0] if given else _STANDARD_NOISE
    if not random_calls(noise):
        raise InputError(f"the noise of {CORRELATED}() must be a draw, such as ar1(0, 1, 0.5); each row takes its own.")
    noises = [f"{key}[{row}]" for row in range(size)]
    return {key: node(CORRELATED, covariance, *map(name, noises)), **dict.fromkeys(noises, noise)}


def random_calls(expr: Expr) -> list[Expr]:
    """Innermost first."""
    return [part for part in expr.order if part.op in DRAWS]


class SignalExpression:
    """A finished graph, ready to give its values.

    Attributes
    ----------
    memory_size
        How many numbers each replicate carries from one window to the next. They are one for each random call, in the
        order of `random_calls`; and then for each lag, how many values it has kept, and room for those.
    """

    def __init__(self, key: str, graph: Expr, parameters: Values) -> None:
        self.graph = graph
        self._key = key
        self._shapes = {each: np.shape(parameters[each]) for each in graph.names if each in parameters}
        self._own_parts = [part for part in graph.order if part.op in _OWN_OPERATIONS]
        self._positions = {call: position for position, call in enumerate(random_calls(graph))}
        self._lag_memories = {}
        self.memory_size = len(self._positions)
        for part in graph.order:
            if part.op == "lag":
                stop = self.memory_size + 1 + int(part.args[1].value)
                self._lag_memories[part] = slice(self.memory_size, stop)
                self.memory_size = stop

    def values(self, seed: int | str, window: Window, known: Values, memory: np.ndarray) -> np.ndarray:
        """It goes on from memory[replicate, :], and leaves there what it needs next."""
        computed: dict[Expr, np.ndarray] = {}
        for part in self._own_parts:
            with np.errstate(all="ignore"):
                arguments = list(self._arguments(part, known, computed))
                if part.op in DRAWS:
                    position = self._positions[part]
                    stream = Stream(stream_key(seed, self._key, position), window, memory[:, position])
                    computed[part] = DRAWS[part.op].function(stream, *arguments)
                elif part.op == "lag":
                    value, _, before = arguments
                    computed[part] = _lagged(value, before, window, memory[:, self._lag_memories[part]])
                elif part.op == CORRELATED:
                    computed[part] = correlated(arguments[0], arguments[1:])
                elif part.op == LIST:
                    computed[part] = np.stack(np.broadcast_arrays(*arguments), axis=2)
                else:  # a component
                    computed[part] = arguments[0][part.value]
        return evaluate(self.graph, known, computed)

    def _arguments(self, part: Expr, known: Values, computed: dict[Expr, np.ndarray]) -> Iterator[np.ndarray]:
        """Those of a function that takes lists all begin with two axes: [replicate or 0, row or 0, ...]."""
        for argument in part.args:
            value = evaluate(argument, known, computed)
            is_fixed = np.ndim(value) == len(list_shape(argument, self._shapes))
            yield np.asarray(value)[None, None] if is_fixed and part.op in _TAKE_LISTS else value


def _lagged(values: Argument, before: Argument, window: Window, memory: np.ndarray) -> np.ndarray:
    """The memory holds how many values are kept, and then the latest of them at its end."""
    kept = memory[:, :1]
    steps = memory.shape[1] - 1
    history = np.concatenate([memory[:, 1:], np.broadcast_to(values, window.shape)], axis=1)
    lagged = np.where(np.arange(window.rows) < steps - kept, before, history[:, : window.rows])
    memory[:, 1:] = history[:, window.rows :]
    kept[:] = np.minimum(kept + window.rows, steps)
    return lagged
