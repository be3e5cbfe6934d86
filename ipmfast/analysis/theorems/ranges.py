"""The ranges of forcing that an analysis is asked to cover."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices, nodes_for
from ipmfast.analysis.theorems.shapes import Range
from ipmfast.errors import InputError, quoted
from ipmfast.support.validation import as_finite


def read_ranges(matrices: Matrices, given: Mapping[str, Any]) -> dict[str, Range]:
    discrete, equations = matrices.discrete, matrices.equations
    discrete.definition.require_parameters(given)
    fixed = {key for term in (*equations.flows, *equations.recruits) for key in term.names}
    fixed |= {key for weights in equations.weights.values() for weight in weights.values() for key in weight.names}
    fixed |= discrete.definition.recruitment.f.names - {"u"} if discrete.definition.recruitment else set()
    ranges = {}
    for key, value in given.items():
        ends = np.ravel(as_finite(key, value, (0, 1)))
        if len(ends) > 2 or ends[0] > ends[-1] or len(given) > 10:
            raise InputError(
                f"{key} must be a number or a range (low, high), for at most 10 names; not {quoted(value)}."
            )
        if key in fixed or np.ndim(matrices.values[key]):
            raise InputError(
                f"the theorems take ranges of u and of immigration, not of {key}; set or sweep it instead."
            )
        for end in ends:
            discrete.enforce({**matrices.values, key: end}, [key])
        ranges[key] = float(ends[0]), float(ends[-1])
    if woken := discrete.feedback(ranges, matrices.values) - matrices.feedback:
        raise InputError(f"within these ranges the model depends on {min(woken)}, which no theorem here covers.")
    return ranges


def corners(ranges: Mapping[str, Range]) -> list[dict[str, float]]:
    return [dict(zip(ranges, corner, strict=True)) for corner in itertools.product(*map(set, ranges.values()))]


def over_ranges(matrices: Matrices, ranges: Mapping[str, Range]) -> Matrices:
    """With each fixed value inside its range, and on nodes that also serve the immigration at the ends."""
    discrete, values = matrices.discrete, dict(matrices.values)
    values |= {key: (low + high) / 2 for key, (low, high) in ranges.items() if not low <= values[key] <= high}
    moving = {key: ends for key, ends in ranges.items() if any(key in t.names for t in matrices.equations.immigration)}
    # Each name is followed with the others all at one end, and at some points between.
    shares = np.vstack([np.zeros(len(moving)), np.ones(len(moving)), np.random.default_rng(0).random((6, len(moving)))])
    points = [
        values
        | {key: low + share * (high - low) for share, (key, (low, high)) in zip(row, moving.items(), strict=True)}
        for row in shares[: None if len(moving) > 1 else 2].tolist()
    ]
    shaping = any(term.at_target.names & moving.keys() for term in matrices.equations.immigration)
    mesh = nodes_for(discrete, [values, *points]) if shaping else matrices.mesh
    if mesh is not matrices.mesh or any(values[key] != matrices.values[key] for key in ranges):
        matrices = Matrices(discrete, mesh, values)
    for (key, (low, high)), point in itertools.product(moving.items(), points):
        steps = np.diff([matrices.changed(point | {key: at}).immigrants() for at in np.linspace(low, high, 33)], axis=0)
        if ((steps > 0).any(axis=0) & (steps < 0).any(axis=0)).any():
            raise InputError(
                f"the immigration must rise or fall steadily with {key} over its range; give it an amount of its own."
            )
    return matrices
