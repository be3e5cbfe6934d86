"""The result of analysing a system at many values of its parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ipmfast.analysis.algebra.spectra import TIE
from ipmfast.analysis.demography.forced import names_in_establishment, names_in_flows, own_forcing
from ipmfast.analysis.sweeps.models import SweptModels
from ipmfast.analysis.sweeps.quantities import as_quantity
from ipmfast.analysis.theorems.plain_law import PlainLaw
from ipmfast.errors import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Sweep:
    """The numbers of the analysis for many values of the parameters, as given by `System.sweep`.

    Each array has the parameters' common shape, with NaN where the quantity does not exist. `y`, `z`, `total` and
    `jacobian_radius` are those of the equilibrium, or of the largest if there are several. `Analysis` explains the
    quantities more fully. The numbers leave out the model's own [forcing].

    A quantity is computed when it is first asked for, and is then kept.

    Attributes
    ----------
    parameters : dict of str to ndarray
        The values of each swept parameter.

    Examples
    --------
    >>> import ipmfast
    >>> sweep = ipmfast.thistle().discretize().sweep(delta=[0, 5, 50])
    >>> sweep.total.round(1).tolist()
    [429.1, 308.5, 87.4]
    >>> sweep.locally_stable.tolist()
    [True, True, True]
    """

    def __init__(self, models: SweptModels) -> None:
        self._models = models
        self.parameters = models.parameters

    @property
    def growth_rate(self) -> np.ndarray:
        """Lambda at low density."""
        return self._models.column("growth_rate")

    @property
    def net_reproductive_rate(self) -> np.ndarray:
        """R0 at low density."""
        return self._models.column("net_reproductive_rate")

    @property
    def generation_time(self) -> np.ndarray:
        """log R0 / log lambda, in steps."""
        return self._models.column("generation_time")

    @property
    def spectral_radius(self) -> np.ndarray:
        """The factor by which the population would change in a step, in the long run, with no recruits."""
        return self._models.column("spectral_radius")

    @property
    def gain(self) -> np.ndarray:
        """The possible recruits, such as seeds, that one recruit ever yields."""
        return self._models.column("gain")

    @property
    def stability_radius(self) -> np.ndarray:
        """1 / gain: the probability of establishing that would keep the population level."""
        return self._models.column("stability_radius")

    @property
    def competition_radius(self) -> np.ndarray:
        """1 over the competition that one recruit ever exerts."""
        return self._models.column("competition_radius")

    @property
    def y(self) -> np.ndarray:
        """The possible recruits that are produced in a step at the equilibrium."""
        return self._models.column("y")

    @property
    def z(self) -> np.ndarray:
        """The competition at the equilibrium."""
        return self._models.column("z")

    @property
    def total(self) -> np.ndarray:
        """The number of individuals at the equilibrium."""
        return self._models.column("total")

    @property
    def jacobian_radius(self) -> np.ndarray:
        """The factor by which a small disturbance of the equilibrium changes in a step, in the long run."""
        return self._models.column("jacobian_radius")

    @property
    def g_zero(self) -> np.ndarray:
        """The probability of establishing at low density."""
        return self._models.column("g_zero")

    @property
    def declines_when_rare(self) -> np.ndarray:
        """Whether a small population shrinks, for each model. A tie is no decline.

        For the named laws of establishment, with no immigration, that means extinction from every start.

        Where the answer depends on the model's own [forcing], the fixed values do not give it. Those entries are
        masked, as in `numpy.ma`, and there is a warning.
        """
        declines = self._declines_under_forcing()
        unknown = np.ma.count_masked(declines)
        if unknown:
            warn(
                f"{self._models.discrete.definition.label}: in {unknown:,} of {declines.size:,} models the [forcing] "
                "decides whether a small population shrinks, so declines_when_rare is masked there. A run shows it; "
                "growth_rate is that of the fixed values."
            )
        return declines

    def _declines_under_forcing(self) -> np.ndarray:
        discrete = self._models.discrete
        forcing = own_forcing(discrete, self.parameters)
        changing = forcing.names.union(self.parameters)
        in_flows = names_in_flows(discrete, changing) & forcing.names
        in_establishment = names_in_establishment(discrete, changing) & forcing.names
        if not in_flows and not in_establishment:
            return self._declines_at_fixed_values()

        law = discrete.law(changing)
        if in_flows or law is None or (law.a.names | law.k.names) & forcing.names:
            return np.ma.masked_array(np.zeros(self._models.shape, dtype=bool), mask=True)
        if not law.scales:  # u only crowds, and a small population feels no crowding
            return self._declines_at_fixed_values()
        # Otherwise g at 0 is in proportion to u, so the ends of u decide, if they agree.
        ends = forcing.ranges.get("u") or (forcing.held["u"],) * 2
        with np.errstate(all="ignore"):
            laws = [PlainLaw.of(law, {**discrete.values, **self.parameters, "u": max(u, 0)}) for u in ends]
        at_least_u, at_most_u = (_below(each.g_zero, self.stability_radius) for each in laws)
        is_known = (at_least_u == at_most_u) & ~np.isnan(self.gain)
        return at_most_u if is_known.all() else np.ma.masked_array(at_most_u & is_known, mask=~is_known)

    def _declines_at_fixed_values(self) -> np.ndarray:
        declines = _below(self.g_zero, self.stability_radius)
        may_decline = np.isnan(self.spectral_radius) | _below(self.spectral_radius, 1.0)
        needs_growth_rate = np.isnan(self.gain) & may_decline
        if needs_growth_rate.any():
            return np.where(needs_growth_rate, _below(self.growth_rate, 1.0), declines)
        return declines

    @property
    def locally_stable(self) -> np.ndarray:
        """Whether each model returns to its equilibrium after a small disturbance, at the fixed values.

        False where it has none, and where the Jacobian's radius ties with 1.
        """
        return _below(self.jacobian_radius, 1.0)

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
        declines = self._declines_under_forcing()
        if np.ma.is_masked(declines):
            when_rare = "the [forcing] decides which decline when rare"
        else:
            when_rare = f"{declines.mean():.1%} decline when rare"
        shares = [when_rare]
        if self._models.is_known("jacobian_radius") and not np.isnan(self.jacobian_radius).all():
            is_forced = own_forcing(self._models.discrete, self.parameters).names
            where = " at the fixed values" if is_forced else ""
            shares.append(f"{self.locally_stable.mean():.1%} have a locally stable equilibrium{where}")
        return f"<Sweep of {declines.size:,} models over {', '.join(self.parameters)}: {', '.join(shares)}>"


def _below(values: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """Less by more than a tie, as in an analysis."""
    return values < level * (1 - TIE * np.sign(level))
