"""Means and variances of the size and the traits, over some individuals of one state."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ipmfast.language.points import read_coordinate


class Moments(NamedTuple):
    """By the keys of a point's coordinates. A class counts as its number from 0."""

    means: dict[str, float]
    variances: dict[str, float]


def moments_of(points: np.ndarray, shares: np.ndarray, keys: Collection[str]) -> Moments:
    """The shares must sum to 1."""
    values = {key: read_coordinate(points, key) for key in keys}
    means = {key: float(shares @ own) for key, own in values.items()}
    return Moments(means, {key: float(shares @ (own - means[key]) ** 2) for key, own in values.items()})
