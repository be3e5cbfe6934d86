"""The ranges of forcing that an analysis is asked to cover."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices, nodes_for
from ipmfast.analysis.theorems.equilibria import Balance
from ipmfast.analysis.theorems.measures import Inflow
from ipmfast.errors import InputError, quoted
from ipmfast.forcing.reach import Ends
from ipmfast.support.validation import as_finite

MOST_RANGES = 10  # every corner of the ranges is visited, and each range doubles their number
INNER_POINTS = 6  # random points within the ranges, at which the immigration is looked at besides the two ends
STEADINESS_SAMPLES = 33  # along one range, to see whether the immigration turns back


def read_ranges(matrices: Matrices, given: Mapping[str, object]) -> dict[str, Ends]:
    """The user's numbers and pairs as ranges. Raises InputError for those that the theorems cannot cover."""
    discrete = matrices.discrete
    discrete.definition.require_parameters(given)
    must_stay_fixed = _names_that_must_stay_fixed(matrices)
    ranges = {}
    for name, value in given.items():
        ends = np.ravel(as_finite(name, value, (0, 1)))
        if len(ends) > 2 or ends[0] > ends[-1] or len(given) > MOST_RANGES:
            raise InputError(
                f"{name} must be a number or a range (low, high), for at most {MOST_RANGES} names; not {quoted(value)}."
            )
        if name in must_stay_fixed or np.ndim(matrices.values[name]):
            raise InputError(
                f"the theorems take ranges of u and of immigration, not of {name}; set or sweep it instead."
            )
        for end in ends:
            discrete.enforce({**matrices.values, name: end}, [name])
        ranges[name] = (float(ends[0]), float(ends[-1]))
    new_feedback = discrete.feedback(ranges, matrices.values) - matrices.feedback
    if new_feedback:
        raise InputError(f"within these ranges the model depends on {min(new_feedback)}, which no theorem here covers.")
    return ranges


def _names_that_must_stay_fixed(matrices: Matrices) -> set[str]:
    """Those in A, b or any weights, and all in f but u."""
    equations = matrices.equations
    names: set[str] = set()
    for term in (*equations.flows, *equations.recruits):
        names |= term.names
    for by_state in equations.weights.values():
        for weight in by_state.values():
            names |= weight.names
    recruitment = matrices.discrete.definition.recruitment
    if recruitment:
        names |= recruitment.f.names - {"u"}
    return names


def over_ranges(matrices: Matrices, ranges: Mapping[str, Ends]) -> Matrices:
    """With each fixed value inside its range, and on nodes that also serve the immigration at the ends."""
    outside = {
        name: (low + high) / 2 for name, (low, high) in ranges.items() if not low <= matrices.values[name] <= high
    }
    values = {**matrices.values, **outside}
    immigration = matrices.equations.immigration
    of_immigration = {name: ends for name, ends in ranges.items() if any(name in term.names for term in immigration)}
    points = [values | point for point in _points_within(of_immigration)]

    sizes_change = any(term.at_target.names & of_immigration.keys() for term in immigration)
    mesh = nodes_for(matrices.discrete, [values, *points]) if sizes_change else matrices.mesh
    if outside or mesh is not matrices.mesh:
        matrices = Matrices(matrices.discrete, mesh, values)

    # Each name is followed with the others all at one end, and at some points between.
    for name, ends in of_immigration.items():
        for point in points:
            _require_steady_immigration(matrices, point, name, ends)
    return matrices


def _points_within(ranges: Mapping[str, Ends]) -> list[dict[str, float]]:
    """All at their low ends; all at their high ends; and, if there are several ranges, some points between."""
    count = len(ranges)
    rows_of_shares = [[0.0] * count, [1.0] * count]
    if count > 1:
        rows_of_shares += np.random.default_rng(0).random((INNER_POINTS, count)).tolist()
    points = []
    for shares in rows_of_shares:
        pairs = zip(ranges.items(), shares, strict=True)
        points.append({name: low + share * (high - low) for (name, (low, high)), share in pairs})
    return points


def _require_steady_immigration(matrices: Matrices, point: dict[str, float], name: str, ends: Ends) -> None:
    """`inflow_over` looks only at the corners, so no cell's immigration may peak or dip within a range."""
    along_range = np.linspace(*ends, STEADINESS_SAMPLES)
    arrivals = [matrices.changed(point | {name: value}).immigrants() for value in along_range]
    changes = np.diff(arrivals, axis=0)
    rises = (changes > 0).any(axis=0)
    falls = (changes < 0).any(axis=0)
    if (rises & falls).any():
        raise InputError(
            f"the immigration must rise or fall steadily with {name} over its range; give it an amount of its own."
        )


def inflow_over(balance: Balance, ranges: Mapping[str, Ends]) -> Inflow:
    """What immigration alone keeps up, if each cell gets the least, or the most, that it gets at any corner."""
    matrices = balance.matrices
    arrivals = np.array([matrices.changed(corner).immigrants() for corner in _corners(ranges)])
    return Inflow(
        least=balance.measure(matrices.accumulated(arrivals.min(axis=0))),
        greatest=balance.measure(matrices.accumulated(arrivals.max(axis=0))),
    )


def _corners(ranges: Mapping[str, Ends]) -> list[dict[str, float]]:
    """Every combination of the ends."""
    distinct_ends = [set(ends) for ends in ranges.values()]
    return [dict(zip(ranges, corner, strict=True)) for corner in itertools.product(*distinct_ends)]
