"""How many Gauss nodes reproduce the sums over a mesh, found by trying them.

A step sums, over each state's cells, (what arrived there) x (what leaves from there or is counted). The check forms
that sum for every pair of an incoming and an outgoing term, from and to sizes all over the domain, on the nodes and
on the mesh itself. Each pair must agree relative to its own size, so a rare path is as exact as a common one.
Where values vary, what arrived under any of them is paired with what leaves under any other.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.limits import breach
from ipmfast.discrete.mesh import Axis, Mesh, padded, spread
from ipmfast.discrete.operators import PIECE, block
from ipmfast.language.functions import Values, evaluate_along
from ipmfast.language.graph import ONE, Expr

TOLERANCE = 1e-12  # that the nodes are chosen to meet
PASSES = 10 * TOLERANCE  # that any later check of them must
FEWEST, MOST = 32, 4096  # nodes for one state
STORABLE = 8192  # up to this many cells, the full matrix is a fair alternative to many nodes
_COMBS = 64


def _combed(probes: np.ndarray, count: int) -> np.ndarray:
    """Add up probes that lie far apart, to bound their number."""
    combs = probes[:count].copy(order="K") if len(probes) > count else probes
    for start in range(count, len(probes), count):
        combs[: len(probes) - start] += probes[start : start + count]
    return combs


def _pair_sums(
    discrete: Discretisation, state: int, axis: Axis, probes: Sequence[Axis], cases: Sequence[Values]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The sums [incoming, outgoing], the same of magnitudes, and where each term's rows and columns start."""
    equations, combs = discrete.equations(), max(2, _COMBS // len(cases))
    arriving = [term for term in equations.terms if term.transition.target == state]
    leaving = [term for term in equations.flows if term.transition.source == state]
    counted = [weights[state] for weights in equations.weights.values() if state in weights]
    # A term is taken once for each set of values that it can tell apart.
    arrivals = _variants(
        [(t.core * t.at_target, t.transition.source if t.core is not ONE else None) for t in arriving], cases
    )
    departures = [
        (t.core * t.at_source * t.at_target, t.transition.target) if t.core is not ONE else (t.at_source, None)
        for t in leaving
    ]
    departed = _variants(departures + [(weight, None) for weight in counted], cases)
    sums = sizes = np.zeros(())
    for _, piece in axis.pieces(max(256, PIECE // 4 // max(map(len, probes)))):
        incoming = [
            evaluate_along(expr, values, "x_next", piece.nodes)[None] * piece.weights
            if other is None
            else _combed(block(expr, probes[other], piece, values), combs)
            for expr, other, values in arrivals
        ] or [piece.weights[None]]
        outgoing = [
            evaluate_along(expr, values, "x", piece.nodes)[None]
            if other is None
            else _combed(block(expr, piece, probes[other], values).T, combs)
            for expr, other, values in departed
        ]
        left, right = np.concatenate(incoming), np.concatenate(outgoing).T
        part = left @ right
        sums = sums + part
        sizes = sizes + (part if left.min() >= 0 and right.min() >= 0 else np.abs(left) @ np.abs(right))
    starts = [np.cumsum([0] + [len(rows) for rows in side[:-1]]) for side in (incoming, outgoing)]
    return sums, sizes, starts[0], starts[1]


def _variants(
    terms: Sequence[tuple[Expr, int | None]], cases: Sequence[Values]
) -> list[tuple[Expr, int | None, Values]]:
    found: dict[tuple[Any, ...], Values] = {}
    for values, (expr, other) in itertools.product(cases, terms):
        found[expr, other, *(values[key] for key in sorted(expr.names) if isinstance(values.get(key), float))] = values
    return [(key[0], key[1], values) for key, values in found.items()]


def axis_error(
    discrete: Discretisation, state: int, count: int, cases: Sequence[Values], thorough: bool = False
) -> float:
    """The worst relative error of `count` nodes, where any of the cases follows any; NaN if the model is not defined.

    Unless `thorough`, a long mesh is itself replaced by a rule with more than twice the nodes.
    """
    full = discrete.mesh.axes[state]
    if count >= len(full):
        return 0.0
    probes = [axis.reduced(count) for axis in discrete.mesh.axes]
    reference = full if thorough or len(full) <= max(8 * count, 1000) else full.reduced(2 * count + 8)
    with np.errstate(all="ignore"):
        exact, sizes, rows, columns = _pair_sums(discrete, state, reference, probes, cases)
        if not np.isfinite(exact).all():
            return np.nan
        errors = np.add.reduceat(
            np.abs(_pair_sums(discrete, state, probes[state], probes, cases)[0] - exact), columns, 1
        )
        sizes = np.add.reduceat(sizes, columns, 1)
        # Far out in a Gaussian tail, rounding of the exponent alone exceeds the tolerance.
        floors = np.repeat(np.maximum.reduceat(sizes, rows, 0), np.diff([*rows, len(sizes)]), 0) * 1e-30 + 1e-280
        return float(np.nan_to_num(np.max(errors / (sizes + floors)), nan=np.inf))


def _worst(
    discrete: Discretisation, state: int, count: int, cases: list[Values], others: Sequence[Values] = ()
) -> float:
    """Of each case by itself, in detail, and then of all in sequence. Stops at a failure, which it puts first."""
    errors, usable = [], []
    for i, values in enumerate(cases):
        errors.append(axis_error(discrete, state, count, [values]))
        if errors[-1] > PASSES:
            cases.insert(0, cases.pop(i))
            return errors[-1]
        usable += [values] * (errors[-1] == errors[-1])
    if usable and len(usable) + len(others) > 1:
        errors.append(np.nan_to_num(axis_error(discrete, state, count, [*usable, *others]), nan=np.inf))
    return float(np.nanmax(errors)) if usable else np.nan


def mesh_error(discrete: Discretisation, mesh: Mesh, cases: Sequence[Values], others: Sequence[Values]) -> float:
    """`others` are cases that have passed already, and may come before or after the new ones."""
    return float(
        np.max([_worst(discrete, state, count, list(cases), others) for state, count in enumerate(mesh.counts)])
    )


def interpolation_errors(discrete: Discretisation, mesh: Mesh, values: Values, names: Collection[str]) -> np.ndarray:
    """For each term whose new sizes depend on these names: the worst L1 error of interpolating them from the nodes."""
    finer, errors = discrete.mesh.enlarged(mesh.counts, 3), []
    for term in discrete.equations().terms:
        shape, (source, target) = term.core * term.at_target, (term.transition.source or 0, term.transition.target)
        if mesh.counts[target] < finer.counts[target] and not shape.names.isdisjoint(names):
            axis, sources = mesh.axes[target], spread(mesh.axes[source], 1 if term.core is ONE else 12)
            coarse, exact = (block(shape, sources, goal, values) for goal in (axis, finer.axes[target]))
            with np.errstate(all="ignore"):
                found = np.array([axis.interpolate(counts, finer.axes[target]) for counts in coarse])
                errors.append(np.abs(found - exact).sum(axis=1).max() / (np.abs(exact).sum(axis=1).max() + 1e-290))
    return np.array(errors)


def _fewest_nodes(discrete: Discretisation, state: int, cases: Sequence[Values], tight: bool) -> tuple[int, float]:
    cells = len(discrete.mesh.axes[state])
    most = min(padded(int(0.75 * cells)) - 8, 512 if discrete.mesh.size <= STORABLE else MOST)
    cases = list(cases)

    def error(count: int) -> float:
        return float(np.nan_to_num(_worst(discrete, state, count, cases), nan=np.inf))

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
        found = max(found, axis_error(discrete, state, count, cases[:1], thorough=True))
    return (count, found) if found <= PASSES else (cells, 0.0)


def reduce(discrete: Discretisation, cases: Sequence[Values], tight: bool = False) -> tuple[Mesh, float]:
    """A mesh that passes the check in each case, and its error. With `tight`, more trials find fewer nodes."""
    found = [_fewest_nodes(discrete, state, cases, tight) for state in range(len(discrete.mesh.axes))]
    return discrete.mesh.reduced([count for count, _ in found]), max(error for _, error in found)


def is_defined(discrete: Discretisation, values: Values) -> bool:
    """Whether all the terms are finite at these values, as far as a small rule shows, and all widths above 0."""
    if any(breach(limit, discrete.rule, values) for limit in discrete.limits if limit.low > 0):
        return False
    probes = [axis.reduced(FEWEST) for axis in discrete.mesh.axes]
    with np.errstate(all="ignore"):
        return all(
            np.isfinite(_pair_sums(discrete, i, axis, probes, [values])[0]).all() for i, axis in enumerate(probes)
        )
