"""The three sums over a population in which the theorems are stated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

Numbers = float | np.ndarray  # one value, or one for each of many cases


@dataclass(frozen=True)
class Measures:
    """For counts x: the possible recruits y = c.x, the competition z = d.x, and the total."""

    y: float
    z: float
    total: float


NOBODY = Measures(y=0.0, z=0.0, total=0.0)


@dataclass(frozen=True)
class Inflow:
    """The least and the greatest population that immigration alone would keep up, over the ranges of forcing."""

    least: Measures
    greatest: Measures

    def without_competition(self) -> Inflow:
        return Inflow(least=replace(self.least, z=0.0), greatest=replace(self.greatest, z=0.0))


NO_INFLOW = Inflow(least=NOBODY, greatest=NOBODY)


def kept_up(recruits: float, gains: Measures, immigrants: Measures) -> Measures:
    """The population that so many recruits at each step keep up, on top of what immigration keeps up.

    `gains` is the population that one recruit at each step keeps up.
    """
    return Measures(
        y=recruits * gains.y + immigrants.y,
        z=recruits * gains.z + immigrants.z,
        total=recruits * gains.total + immigrants.total,
    )
