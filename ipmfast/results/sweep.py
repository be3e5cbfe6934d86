"""The result of analysing a system at many values of its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.analysis.demography.sweep import SweptModels, as_quantity
from ipmfast.discrete.discretisation import Discretisation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Sweep:
    """The numbers of the analysis for many values of the parameters, as given by `System.sweep`.

    Each array has the parameters' common shape, with NaN where the quantity does not exist. `y`, `z`, `total` and
    `jacobian_radius` are those of the equilibrium, or of the largest if there are several. `Analysis` explains the
    quantities more fully.

    Attributes
    ----------
    parameters : dict of str to ndarray
        The values of each swept parameter.
    spectral_radius : ndarray
        The factor by which the population would change in a step, in the long run, with no recruits.
    gain : ndarray
        The possible recruits, such as seeds, that one recruit ever yields.
    stability_radius : ndarray
        1 / gain: the probability of establishing that would keep the population level.
    competition_radius : ndarray
        1 over the competition that one recruit ever exerts.
    y : ndarray
        The possible recruits that are produced in a step at the equilibrium.
    z : ndarray
        The competition at the equilibrium.
    total : ndarray
        The number of individuals at the equilibrium.
    jacobian_radius : ndarray
        The factor by which a small disturbance of the equilibrium changes in a step, in the long run.
    g_zero : ndarray
        The probability of establishing at low density.
    growth_rate : ndarray
        Lambda at low density.
    declines_when_rare : ndarray of bool
        Whether a small population shrinks.
    locally_stable : ndarray of bool
        Whether the population returns to the equilibrium after a small disturbance.

    Examples
    --------
    >>> import ipmfast
    >>> sweep = ipmfast.thistle().discretize().sweep(delta=[0, 5, 50])
    >>> sweep.total.round(1).tolist()
    [429.1, 308.5, 87.4]
    >>> sweep.locally_stable.tolist()
    [True, True, True]
    """

    parameters: dict[str, np.ndarray]
    spectral_radius: np.ndarray
    gain: np.ndarray
    stability_radius: np.ndarray
    competition_radius: np.ndarray
    y: np.ndarray
    z: np.ndarray
    total: np.ndarray
    jacobian_radius: np.ndarray
    g_zero: np.ndarray
    _models: SweptModels = field(repr=False, compare=False)

    @cached_property
    def growth_rate(self) -> np.ndarray:
        """Lambda at low density, for each model. It is computed when first asked for, by sweeping again."""
        return self._models.growth_rates()

    @property
    def declines_when_rare(self) -> np.ndarray:
        """Whether a small population shrinks, for each model.

        For the named laws of establishment, with no immigration, that means extinction from every start.
        """
        if np.isnan(self.gain).all():
            return self.growth_rate < 1
        return self.g_zero < self.stability_radius

    @property
    def locally_stable(self) -> np.ndarray:
        """Whether each model returns to its equilibrium after a small disturbance. False where it has none."""
        return self.jacobian_radius < 1

    def plot(self, quantity: str = "total", *, ax: Axes | None = None) -> Axes:
        """Draw a quantity against the first parameter.

        One parameter with rising values gives a line, and any other sweep gives points.

        Parameters
        ----------
        quantity : str, default "total"
            The name of an array of numbers that the sweep holds, such as "growth_rate" or "jacobian_radius".
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Raises
        ------
        InputError
            If there is no such quantity.
        """
        from ipmfast.plots.analyses import plot_sweep

        values = getattr(self, as_quantity(quantity))
        return plot_sweep(self.parameters, quantity, values, ax)

    def __repr__(self) -> str:
        return (
            f"<Sweep of {self.gain.size:,} models over {', '.join(self.parameters)}: "
            f"{self.declines_when_rare.mean():.1%} decline when rare, "
            f"{self.locally_stable.mean():.1%} have a locally stable equilibrium>"
        )


def sweep(discrete: Discretisation, parameters: Mapping[str, ArrayLike]) -> Sweep:
    """Analyse a model for arrays of parameter values, which broadcast together."""
    models = SweptModels(discrete, parameters)
    return Sweep(models.parameters, **models.quantities(), _models=models)
