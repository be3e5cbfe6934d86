"""How many Gauss nodes reproduce the sums over a mesh, found by trying them.

A step sums, over each state's cells, (what arrived there) x (what leaves from there or is counted). The check forms
that sum for every pair of an incoming and an outgoing term, from and to sizes all over the domain, on the nodes and
on the mesh itself. Each pair must agree relative to its own size, so a rare path is as exact as a common one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..language.functions import Values, evaluate_along
from ..language.graph import ONE
from .discretisation import Discretisation
from .mesh import Axis, Mesh, padded
from .operators import PIECE, block

TOLERANCE = 1e-12
FEWEST, MOST = 32, 4096  # nodes for one state
STORABLE = 8192  # up to this many cells, the full matrix is a fair alternative to many nodes
_COMBS = 64


def _combed(probes: np.ndarray) -> np.ndarray:
    """Add up probes that lie far apart, to bound their number."""
    if len(probes) <= _COMBS:
        return probes
    combs = probes[:_COMBS].copy(order="K")
    for start in range(_COMBS, len(probes), _COMBS):
        combs[: len(probes) - start] += probes[start : start + _COMBS]
    return combs


def _pair_sums(
    discrete: Discretisation, state: int, axis: Axis, probes: Sequence[Axis], values: Values
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The sums [incoming, outgoing], the same of magnitudes, and where each term's rows and columns start."""
    equations = discrete.equations()
    arriving = [term for term in equations.terms if term.transition.target == state]
    leaving = [term for term in equations.flows if term.transition.source == state]
    counted = [weights[state] for weights in equations.weights.values() if state in weights]
    sums = sizes = np.zeros(())
    for _, piece in axis.pieces(max(256, PIECE // 4 // max(map(len, probes)))):
        incoming = [
            _combed(block(t.core * t.at_target, probes[t.transition.source or 0], piece, values))
            if t.core is not ONE
            else evaluate_along(t.at_target, values, "x_next", piece.nodes)[None] * piece.weights
            for t in arriving
        ] or [piece.weights[None]]
        outgoing = [
            _combed(block(t.core * t.at_source * t.at_target, piece, probes[t.transition.target], values).T)
            if t.core is not ONE
            else evaluate_along(t.at_source, values, "x", piece.nodes)[None]
            for t in leaving
        ] + [evaluate_along(weight, values, "x", piece.nodes)[None] for weight in counted]
        left, right = np.concatenate(incoming), np.concatenate(outgoing).T
        part = left @ right
        sums = sums + part
        sizes = sizes + (part if left.min() >= 0 and right.min() >= 0 else np.abs(left) @ np.abs(right))
    starts = [np.cumsum([0] + [len(rows) for rows in side[:-1]]) for side in (incoming, outgoing)]
    return sums, sizes, starts[0], starts[1]


def axis_error(discrete: Discretisation, state: int, count: int, values: Values, thorough: bool = False) -> float:
    """The worst relative error of `count` nodes; NaN where the model is not defined at these values.

    Unless `thorough`, a long mesh is itself replaced by a rule with more than twice the nodes.
    """
    full = discrete.mesh.axes[state]
    if count >= len(full):
        return 0.0
    probes = [axis.reduced(count) for axis in discrete.mesh.axes]
    reference = full if thorough or len(full) <= max(8 * count, 1000) else full.reduced(2 * count + 8)
    with np.errstate(all="ignore"):
        exact, sizes, rows, columns = _pair_sums(discrete, state, reference, probes, values)
        if not np.isfinite(exact).all():
            return np.nan
        errors = np.add.reduceat(
            np.abs(_pair_sums(discrete, state, probes[state], probes, values)[0] - exact), columns, 1
        )
        sizes = np.add.reduceat(sizes, columns, 1)
        # Far out in a Gaussian tail, rounding of the exponent alone exceeds the tolerance.
        floors = np.repeat(np.maximum.reduceat(sizes, rows, 0), np.diff([*rows, len(sizes)]), 0) * 1e-30 + 1e-280
        return float(np.nan_to_num(np.max(errors / (sizes + floors)), nan=np.inf))


def mesh_error(discrete: Discretisation, mesh: Mesh, values: Values) -> float:
    return float(np.max([axis_error(discrete, i, count, values) for i, count in enumerate(mesh.counts)]))


def _fewest_nodes(discrete: Discretisation, state: int, cases: Sequence[Values], tight: bool) -> tuple[int, float]:
    cells = len(discrete.mesh.axes[state])
    most = min(padded(int(0.75 * cells)) - 8, 512 if discrete.mesh.size <= STORABLE else MOST)
    cases = list(cases)

    def error(count: int) -> float:
        worst = 0.0
        for i, values in enumerate(cases):
            found = axis_error(discrete, state, count, values)
            if found > TOLERANCE:
                cases.insert(0, cases.pop(i))  # the hardest case goes first from now on
                return found
            worst = max(worst, np.nan_to_num(found))
        return worst

    failed, count, errors = FEWEST - 8, min(2 * FEWEST, most), [np.inf]
    if not discrete.mesh.axes[state].spacing or most < FEWEST:
        return cells, 0.0
    while (found := error(count)) > TOLERANCE:
        errors.append(found)
        # Doubling the nodes squares a smooth kernel's error, but only divides that of a kink.
        if count == most or (len(errors) > 3 and errors[-3] < 1e-2 and errors[-1] > errors[-3] / 1000):
            return cells, 0.0
        failed, count = count, min(2 * count, most)
    while tight and count - failed > max(8, count // 16):
        middle = padded((failed + count) // 2 - 4)
        if (closer := error(middle)) <= TOLERANCE:
            count, found = middle, closer
        else:
            failed = middle
    if cells > max(8 * count, 1000):
        found = max(found, axis_error(discrete, state, count, cases[0], thorough=True))
    return (count, found) if found <= 10 * TOLERANCE else (cells, 0.0)


def reduce(discrete: Discretisation, cases: Sequence[Values], tight: bool = False) -> tuple[Mesh, float]:
    """A mesh that passes the check in each case, and its error. With `tight`, more trials find fewer nodes."""
    found = [_fewest_nodes(discrete, state, cases, tight) for state in range(len(discrete.mesh.axes))]
    return discrete.mesh.reduced([count for count, _ in found]), max(error for _, error in found)
