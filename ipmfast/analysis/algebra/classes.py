"""The classes of a `Pattern`: cells that the life cycle cannot tell apart.

Each line of each state is parted by itself, so the classes of a state with traits are again a grid.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.definition.structure import Dimension, State
from ipmfast.discrete.chains import links_of
from ipmfast.discrete.mesh import Axis, LineKey, Mesh, grid_of, unweighted
from ipmfast.discrete.terms import Term
from ipmfast.errors import quoted
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import Expr
from ipmfast.language.points import SIZE, coordinate_read_by, coordinates_in, on_side

# A description names no more than these, to keep a message short.
MOST_STATES_NAMED = 6
MOST_CLASSES_NAMED = 10

COPIED_PARTS = 3  # of a class: enough for the size and two traits to differ


def values_on(axis: Axis, expr: Expr, values: Values) -> np.ndarray:
    """Of a function of one point, which may be written in x or in x_next."""
    return evaluate_along(on_side(expr, "x"), values, "x", axis.nodes)


class Classes:
    """The cells that agree in some marks.

    If a mark depends on both points at once and is no rule, only cells that share one of the matrices' nodes can share
    a class.

    Attributes
    ----------
    mesh
        One cell of each class.
    """

    def __init__(self, matrices: Matrices, flows: Sequence[Term], marks: Sequence[Sequence[Expr]]) -> None:
        """`flows` are the marks of the flows, and `marks` has those of one point for each state."""
        self._states = matrices.discrete.definition.states
        self._cells = cells = matrices.discrete.mesh
        self._values = matrices.values
        # For each line, a number for each cell. Those of one class have the same.
        self._labels = {
            place: np.zeros(len(line), dtype=np.int64) if line.spacing else np.arange(len(line))
            for place, line in cells.lines.items()
        }
        for state, own in enumerate(marks):
            for mark in dict.fromkeys(own):
                self._split_by(mark, state)
        copies = self._split_by_rules(flows)
        if not all(link.is_rule(()) for term in flows for link in links_of(term.core)):
            for place, nodes in matrices.mesh.lines.items():
                self._labels[place] = _split_by_nodes(self._labels[place], cells.lines[place], nodes)
        for one, other in copies * len(copies):  # often enough for a split to pass along any row of copies
            self._labels[one] = self._labels[other] = _labels_of(self._labels[one], self._labels[other])
        for place in {place for pair in copies for place in pair if cells.lines[place].spacing}:
            self._labels[place] = _in_parts(self._labels[place])

        self._members = {place: _cells_of_each_class(labels) for place, labels in self._labels.items()}
        self.mesh = Mesh([self._middle_cells(state) for state in range(len(cells.axes))])

    def _split_by(self, expr: Expr, state: int) -> None:
        """Along each line, part the cells at which a function of one point differs for any of the other coordinates."""
        axis = self._cells.axes[state]
        keys = [key for key in axis.lines if any(each.key == key for each in coordinates_in(expr))]
        if not any(axis.lines[key].spacing for key in keys):
            return
        spanned = axis.spanned_by(keys)
        table = values_on(spanned, expr, self._values).reshape(spanned.shape)
        for place, key in enumerate(keys):
            rows = np.moveaxis(table, place, 0).reshape(table.shape[place], -1)
            if (rows != rows[0]).any():
                # Equal rows mostly lie side by side, and only the first of each run need be compared with the rest.
                begins_run = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
                _, kinds = np.unique(rows[begins_run], axis=0, return_inverse=True)
                by_row = kinds.ravel()[np.cumsum(begins_run) - 1]
                self._labels[state, key] = _labels_of(self._labels[state, key], by_row)

    def _split_by_rules(self, flows: Sequence[Term]) -> list[tuple[LineKey, LineKey]]:
        """Part the cells that a rule leads to different classes. Returns the lines between which values are copied."""
        copies = []
        for term in flows:
            source = term.transition.source or 0
            for rule in (link for link in links_of(term.core) if link.is_rule(())):
                (new,) = rule.new
                target = (term.transition.target, new.key)
                outcome = rule.expr.args[1]
                copied = coordinate_read_by(outcome)
                line = self._cells.lines[target]
                if copied and np.array_equal(line.nodes, self._cells.lines[source, copied.key].nodes):
                    copies.append(((source, copied.key), target))
                else:
                    self._split_by(outcome, source)
                    self._labels[target] = np.arange(len(line))
        return list(dict.fromkeys(copies))

    def _middle_cells(self, state: int) -> Axis:
        lines = {}
        for key, line in self._cells.axes[state].lines.items():
            middles = [cells[len(cells) // 2] for cells in self._members[state, key]]
            lines[key] = unweighted(line.nodes[middles])
        return grid_of(lines)

    def describe(self, classes: np.ndarray) -> str:
        """Some of the classes, given as a boolean for each, in a user's words."""
        parts = [classes[own].reshape(axis.shape) for own, axis in zip(self.mesh.slices, self.mesh.axes, strict=True)]
        names = [self._describe_part(state, part) for state, part in enumerate(parts) if part.any()]
        text = ", ".join(names[:MOST_STATES_NAMED])
        return f"{text} and others" if len(names) > MOST_STATES_NAMED else text

    def _describe_part(self, index: int, chosen: np.ndarray) -> str:
        """By the values that it takes along each line. If it lacks some combinations of those, it is only "some"."""
        state = self._states[index]
        words = [state.name]
        combinations = 1
        for place, key in enumerate(state.dimensions):
            is_taken = np.moveaxis(chosen, place, 0).reshape(chosen.shape[place], -1).any(axis=1)
            combinations *= is_taken.sum()
            if not is_taken.all():
                cells = np.concatenate([self._members[index, key][each] for each in np.flatnonzero(is_taken)])
                words.append(_in_words(state, key, self._cells.lines[index, key].nodes[np.sort(cells)]))
        return " ".join(words if combinations == chosen.sum() else ["some", *words])


def _in_words(state: State, key: str, values: np.ndarray) -> str:
    """Some values of a size or a trait, in rising order, as they follow the state's name."""
    dimension = state.dimensions[key]
    if dimension.kind == "continuous":
        within = f"within {values[0]:.3g} to {values[-1]:.3g}"
        return f"at sizes {within}" if key == SIZE else f"with {key} {within}"
    numbers = [int(value) for value in values]
    if not state.traits:
        return _named(dimension, numbers) or str(numbers[:MOST_CLASSES_NAMED])
    is_run = len(numbers) > 2 and numbers[-1] - numbers[0] == len(numbers) - 1
    listed = f"{numbers[0]} to {numbers[-1]}" if is_run else ", ".join(map(str, numbers[:MOST_CLASSES_NAMED]))
    is_whole = len(numbers) <= MOST_CLASSES_NAMED or (is_run and not dimension.stage_names)
    more = "" if is_whole else " and others"
    return f"of {'class' if key == SIZE else key} {_named(dimension, numbers) or listed}{more}"


def _named(dimension: Dimension, numbers: Sequence[int]) -> str:
    """Empty if the classes have no names."""
    names = dimension.stage_names
    return ", ".join(quoted(names[number]) for number in numbers[:MOST_CLASSES_NAMED]) if names else ""


def _labels_of(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Numbers from 0, which are equal for cells that agree in both."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _in_parts(labels: np.ndarray) -> np.ndarray:
    """Each class, cut into a few. Where a value is copied, cells that behave alike may yet never reach one another."""
    parts = np.empty(len(labels), dtype=np.int64)
    for cells in _cells_of_each_class(labels):
        parts[cells] = np.arange(len(cells)) * COPIED_PARTS // len(cells)
    return _labels_of(labels, parts)


def _split_by_nodes(labels: np.ndarray, cells: Axis, nodes: Axis) -> np.ndarray:
    """Classes that also end with each piece, where any threshold lies, and halfway from each node to the next."""
    if nodes is cells:
        return np.arange(len(cells))
    begins_class = np.diff(labels, prepend=labels[0]) != 0
    for piece, place in nodes.places():
        own = nodes.nodes[place]
        begins_class[piece.start] = True
        begins_class[np.searchsorted(cells.nodes, (own[:-1] + own[1:]) / 2)] = True
    return np.cumsum(begins_class) - 1


def _cells_of_each_class(labels: np.ndarray) -> list[np.ndarray]:
    """For each class, its cells in rising order. The classes rise too, by their middle cells, as a rule needs."""
    cells_by_class = np.argsort(labels, kind="stable")
    ends = np.cumsum(np.bincount(labels))
    return sorted(np.split(cells_by_class, ends[:-1]), key=lambda cells: cells[len(cells) // 2])
