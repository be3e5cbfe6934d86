"""Bifurcation diagrams: one run, with a replicate for each value of a parameter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Bifurcation:
    """The totals that a population visits in the long run, for each value of a parameter.

    It is given by `System.bifurcation`. Where the population settles, the totals for a value are all the same. Where
    it cycles they take a few values in turn, and in chaos they fill a band.

    Attributes
    ----------
    parameter : str
        The name of the parameter that was varied.
    values : ndarray
        Its values.
    total : ndarray
        The number of individuals, with a row for each step that was kept and a column for each value.

    Examples
    --------
    >>> import ipmfast
    >>> system = ipmfast.load("refuge").discretize()
    >>> diagram = system.bifurcation("lambda", [6, 30], keep=4)
    >>> diagram
    <Bifurcation over lambda: 2 values from 6 to 30, with the totals of 4 steps for each>
    >>> diagram.total.round(1).T.tolist()
    [[3.0, 3.0, 3.0, 3.0], [13.6, 4.2, 13.6, 4.2]]
    """

    parameter: str
    values: np.ndarray
    total: np.ndarray

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each total that was kept as a point, against the parameter.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from ipmfast.plots.sweeps import plot_bifurcation

        return plot_bifurcation(self.parameter, self.values, self.total, ax)

    def __repr__(self) -> str:
        return (
            f"<Bifurcation over {self.parameter}: {len(self.values):,} values from {self.values.min():g} to "
            f"{self.values.max():g}, with the totals of {len(self.total):,} steps for each>"
        )
