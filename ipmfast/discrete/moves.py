"""The moves of a chain, made by NumPy. See `chains`."""

from __future__ import annotations

import numpy as np

from ipmfast.discrete.chains import Layout, Lines, Move, Places
from ipmfast.language.functions import Values


class Rearrangement:
    """A move with no rules, which only sums over axes, puts them in another order, or repeats the counts along them."""

    def __init__(self, move: Move) -> None:
        self.size_before = move.size_before
        self.size_after = move.size_after
        self._move = move
        self._forth = _Axes(move.before, move.after, move.lines)
        self._back = _Axes(move.after, move.before, move.lines)

    @property
    def places(self) -> Places:
        return self._move.places({})

    def times(self, counts: np.ndarray) -> np.ndarray:
        return self._forth.applied_to(counts)

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        return self._back.applied_to(weights)


class _Axes:
    """What becomes of each axis of an array, from one layout to another."""

    def __init__(self, before: Layout, after: Layout, lines: Lines) -> None:
        kept = [each for each in before if each in after]
        self._shape_before = [len(lines[each]) for each in before]
        self._summed = tuple(place for place, each in enumerate(before) if each not in after)
        self._order = [kept.index(each) for each in after if each in kept]
        self._with_room = tuple(slice(None) if each in kept else np.newaxis for each in after)
        self._shape_after = [len(lines[each]) for each in after]
        self._repeats = len(kept) < len(after)

    def applied_to(self, vector: np.ndarray) -> np.ndarray:
        array = vector.reshape(self._shape_before)
        if self._summed:
            array = array.sum(axis=self._summed)
        array = array.transpose(self._order)
        if not self._repeats:
            return array.ravel()
        after = np.empty(self._shape_after)
        after[...] = array[self._with_room]
        return after.ravel()


class Relocation:
    """A move that follows rules, by a list of places."""

    def __init__(self, move: Move, values: Values) -> None:
        self.size_before = move.size_before
        self.size_after = move.size_after
        self.places = move.places(values)

    def times(self, counts: np.ndarray) -> np.ndarray:
        return np.bincount(self.places.after, counts[self.places.before], self.size_after)

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        return np.bincount(self.places.before, weights[self.places.after], self.size_before)


def move_at(part: Move, values: Values) -> Rearrangement | Relocation:
    """One of a move's `parts`, at some values."""
    return Relocation(part, values) if part.rules else Rearrangement(part)
