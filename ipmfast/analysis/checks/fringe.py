"""The values just outside each domain, and what individuals would be worth there if the model kept them.

The *fringe* of a line is a few bins below its domain and a few above. The model's own rates are followed out into
it as far as they are valid, since the evicted may be worth far more, or far less, than those at the edge. In a state
with traits, the bins of one line are taken at a few values of the other lines. Together those points are a *face*.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.checks.context import Context
from ipmfast.analysis.checks.shares import BINS, CENTRES, SIDE, between, beyond, or_zero, shares_along
from ipmfast.analysis.checks.stakes import Stake
from ipmfast.definition.structure import Transition
from ipmfast.discrete.mesh import Axis, LineKey, Mesh, grid_of, unweighted
from ipmfast.errors import InputError
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.points import keys_in

MOST_STEPS = 300  # for which the evicted are followed
SETTLED = 1e-3  # a step that changes their worth by less than this share is the last
NEGLIGIBLE_STAY = SETTLED / 100  # individuals that one of the evicted brings to a face in a step
CLASSES_OF_A_FACE = 24  # at most; the others are interpolated

Worths = dict[LineKey, np.ndarray]  # on the face of each line, with the bins changing fastest


def other_lines(context: Context, mesh: Mesh, line: LineKey) -> Mapping[str, Axis]:
    """The few values of a state's other coordinates that a face has."""
    state, own_key = line
    others = {key: each for key, each in mesh.axes[state].lines.items() if key != own_key}
    return context.sample(state, others, count=1, most_classes=CLASSES_OF_A_FACE).lines if others else {}


def expected(shares: Sequence[np.ndarray], worth: np.ndarray) -> np.ndarray:
    """From each point, the worth of what it becomes. There are shares[point, place] for each axis of the worth."""
    *earlier, last = shares
    sums = last @ worth.reshape(-1, last.shape[1]).T
    for along in reversed(earlier):
        sums = np.einsum("pij,pj->pi", sums.reshape(len(sums), -1, along.shape[1]), along)
    return sums[:, 0]


class _Return(NamedTuple):
    """What one transition brings from the points of a face to the nodes of a state."""

    source: LineKey
    target: int
    amounts: np.ndarray
    shares: list[np.ndarray]


class _Stay(NamedTuple):
    """What it brings to the points of a face."""

    source: LineKey
    target: LineKey
    amounts: np.ndarray
    shares: list[np.ndarray]


class Fringe:
    """The life of those outside the domains, in an average year. `mesh` has the nodes to which they may return."""

    def __init__(self, context: Context, mesh: Mesh, base: Values) -> None:
        self._context = context
        self._mesh = mesh
        self._others = {
            (index, key): other_lines(context, mesh, (index, key))
            for index, state in enumerate(context.definition.states)
            for key, dimension in state.dimensions.items()
            if dimension.kind == "continuous"
        }
        self._returns: list[_Return] = []
        self._stays: list[_Stay] = []
        self._offspring: Worths = {}
        self._competition: Worths = {}
        for year in context.years:
            values = {**base, **year.changes}
            for line in self._others:
                self._add_face(line, values, year.share)

    def _add_face(self, line: LineKey, values: Values, share: float) -> None:
        context = self._context
        state, _ = line
        face = self._face_at(line, self._valid_values(line, values))
        rule = context.discrete.rule
        for transition in context.definition.transitions:
            if transition.source == state:
                rates = share * evaluate_along(rule.pointwise(transition.rate, state), values, "x", face.nodes)
                self._add_moves(line, face, transition, rates, values)

        recruitment = context.definition.recruitment
        offspring = recruitment.offspring if recruitment else {}
        competition = recruitment.competition if recruitment else {}
        for table, weights in ((self._offspring, offspring), (self._competition, competition)):
            table.setdefault(line, np.zeros(len(face)))
            if state in weights:
                table[line] += share * evaluate_along(rule.pointwise(weights[state], state), values, "x", face.nodes)

    def _face_at(self, line: LineKey, bins: np.ndarray) -> Axis:
        _, key = line
        return grid_of({**self._others[line], key: unweighted(bins)})

    def _valid_values(self, line: LineKey, values: Values) -> np.ndarray:
        """The centre of each bin; or, beyond where the rates are valid, the last value at which they are."""
        discrete = self._context.discrete
        state, key = line
        bins = beyond(discrete.definition.states[state].dimensions[key], CENTRES)
        points = self._face_at(line, bins).nodes[:, None]
        valid = np.ones(BINS, dtype=bool)
        for limit in discrete.limits:
            if limit.source != state or key not in keys_in(limit.expr, "x"):
                continue
            targets = self._mesh.axes[limit.target or 0].spanned_by(keys_in(limit.expr, "x_next"))
            try:
                holds = limit.holds(evaluate(limit.expr, {**values, "x": points, "x_next": targets.nodes}))
                valid &= np.all(holds, axis=1).reshape(-1, BINS).all(axis=0)
            except InputError:  # a function that is defined only on the domain
                valid[:] = False
        cells = discrete.mesh.lines[line].nodes
        for first, last_valid in ((0, cells[0]), (SIDE, cells[-1])):
            count = int(np.cumprod(valid[first : first + SIDE]).sum())
            bins[first + count : first + SIDE] = bins[first + count - 1] if count else last_valid
        return bins

    def _add_moves(self, line: LineKey, face: Axis, transition: Transition, rates: np.ndarray, values: Values) -> None:
        """Whoever lands outside two domains is counted on one face only: if possible, the one that they come from."""
        target = transition.target
        lines = self._mesh.axes[target].lines
        shares = {key: shares_along(self._context, transition, key, face, own, values) for key, own in lines.items()}
        on_nodes = {key: each.on_nodes for key, each in shares.items()}
        masses = {key: each.masses.whole for key, each in shares.items()}  # of those who are not yet counted
        for key in sorted(lines, key=lambda key: key != line[1]):
            inside, _, outside = shares[key].masses
            outside = or_zero(outside)
            amounts = or_zero(rates * np.prod([mass for other, mass in masses.items() if other != key], axis=0))
            if np.abs(amounts * outside.sum(axis=1)).max() > NEGLIGIBLE_STAY:
                on_face = [*self._on_other_lines((target, key), on_nodes), outside]
                self._stays.append(_Stay(line, (target, key), amounts, on_face))
            masses[key] = inside
        amounts = rates * np.prod(list(masses.values()), axis=0)
        self._returns.append(_Return(line, target, or_zero(amounts), list(on_nodes.values())))

    def _on_other_lines(self, line: LineKey, on_nodes: Mapping[str, np.ndarray]) -> Iterator[np.ndarray]:
        state, _ = line
        for key, few in self._others[line].items():
            yield on_nodes[key] @ between(self._mesh.lines[state, key].nodes, few.nodes)

    def worth(self, stake: Stake) -> Worths:
        """As `Stake.worth`, on each face. It is added up step by step, so that it is finite in any case."""
        direct = stake.direct
        latest = {
            line: (direct.y * self._offspring[line] + direct.z * self._competition[line] + direct.total)
            / stake.discount
            for line in self._others
        }
        for move in self._returns:
            inside = stake.worth[self._mesh.slices[move.target]]
            latest[move.source] += move.amounts * expected(move.shares, inside) / stake.discount

        worth = dict(latest)
        for _ in range(MOST_STEPS):
            before = latest
            latest = {line: np.zeros(len(each)) for line, each in before.items()}
            for stay in self._stays:
                latest[stay.source] += stay.amounts * expected(stay.shares, before[stay.target]) / stake.discount
            worth = {line: worth[line] + latest[line] for line in worth}
            if all((np.abs(latest[line]) <= SETTLED * np.abs(worth[line])).all() for line in worth):
                break
        return worth
