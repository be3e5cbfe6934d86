"""The rows of a large sweep, sorted into kinds, so that the checks of a few rows can speak for all.

The checks of one row take far longer than its growth rate. So the fast methods only note each row's *signs*: all that
decides what the checks would find, such as which flows are 0, whether r(A) is below 1, and how well the mesh sums each
distribution. Eviction is a matter of degree, and so gives a *rank* in place of a sign.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

NEAR_RANKS = 10  # apart, at which the estimated effects of eviction differ twofold

Sign = bool | np.ndarray  # true or false of all the rows of a batch; or for each, that or a number below 256


class Kind(NamedTuple):
    """What some rows have in common."""

    signs: bytes  # one for each sign
    rank: int


class Members(NamedTuple):
    """The rows of one kind."""

    first: int  # its place in the sweep
    number: int


class Verdict(NamedTuple):
    """Rows that fare alike in the checks, and one row that speaks for them."""

    speaker: int
    number: int


class Kinds:
    """The rows of a sweep by kind. Only the first of a kind and their number are kept, so it needs little memory."""

    def __init__(self) -> None:
        self._members: dict[Kind, Members] = {}

    def add(self, rows: np.ndarray, signs: Sequence[Sign], ranks: Sign = False) -> None:
        """`rows` are places in the sweep, in rising order. Each sign that is an array has a value for each."""
        if not len(rows):
            return
        marks = [*signs, ranks]
        of_kind = np.array([mark if isinstance(mark, bool) else mark[0] for mark in marks], dtype=np.uint8)
        differing = [i for i, mark in enumerate(marks) if not isinstance(mark, bool) and mark.min() != mark.max()]
        if not differing:
            self._add_members(of_kind, Members(int(rows[0]), len(rows)))
            return
        by_row = np.ascontiguousarray(np.array([marks[i] for i in differing], dtype=np.uint8).T)
        as_strings = by_row.view(f"S{len(differing)}")  # one for each row, which NumPy sorts far faster than rows
        _, firsts, numbers = np.unique(as_strings, return_index=True, return_counts=True)
        for first, number in zip(firsts.tolist(), numbers.tolist(), strict=True):
            of_kind[differing] = by_row[first]
            self._add_members(of_kind, Members(int(rows[first]), number))

    def _add_members(self, marks: np.ndarray, members: Members) -> None:
        """The marks are the signs, and then the rank."""
        self._join(Kind(marks[:-1].tobytes(), int(marks[-1])), members)

    def _join(self, kind: Kind, members: Members) -> None:
        earlier = self._members.get(kind, Members(members.first, 0))
        self._members[kind] = Members(min(earlier.first, members.first), earlier.number + members.number)

    def update(self, other: Kinds) -> None:
        """Add those of another batch."""
        for kind, members in other._members.items():
            self._join(kind, members)

    def verdicts(self, is_evicting: Callable[[int], bool]) -> Iterator[Verdict]:
        """`is_evicting` says whether a row is warned of eviction. It is asked of few rows, some of them twice."""
        by_signs: dict[bytes, list[Kind]] = {}
        for kind in sorted(self._members):
            by_signs.setdefault(kind.signs, []).append(kind)
        for ranked in by_signs.values():
            is_warned = self._warned_among(ranked, is_evicting)
            for answer in set(is_warned):
                alike = [self._members[kind] for kind, own in zip(ranked, is_warned, strict=True) if own == answer]
                yield Verdict(min(each.first for each in alike), sum(each.number for each in alike))

    def _warned_among(self, ranked: Sequence[Kind], is_evicting: Callable[[int], bool]) -> list[bool]:
        """For each of some kinds with the same signs. If two near ranks fare alike, so do all that lie between."""
        lowest = ranked[0]
        highest = ranked[-1]
        at_the_ends = {is_evicting(self._members[kind].first) for kind in (lowest, highest)}
        if len(at_the_ends) == 1 and highest.rank - lowest.rank <= NEAR_RANKS:
            return [at_the_ends.pop()] * len(ranked)
        middle = len(ranked) // 2
        return self._warned_among(ranked[:middle], is_evicting) + self._warned_among(ranked[middle:], is_evicting)

    @property
    def is_ranked(self) -> bool:
        """Whether any count of rows rests on their ranks, and so is an estimate."""
        return any(kind.rank for kind in self._members)
