"""Bifurcation diagrams: one run, with a replicate for each value of a parameter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Bifurcation:
    parameter: str
    values: np.ndarray
    total: np.ndarray  # [kept step, value]

    def plot(self, *, ax: Axes | None = None) -> Axes:
        from ipmfast.plots.analyses import plot_bifurcation

        return plot_bifurcation(self, ax)
