"""The result of analysing a system at many values of its parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ipmfast.analysis.algebra.spectra import TIE
from ipmfast.analysis.demography.forced import names_in_establishment, names_in_flows, own_forcing
from ipmfast.analysis.sweeps.models import SweptModels
from ipmfast.analysis.sweeps.quantities import as_quantity, groups_of, observed_group
from ipmfast.analysis.theorems.plain_law import PlainLaw
from ipmfast.errors import InputError, warn
from ipmfast.support.lazy import cached_property
from ipmfast.support.optional import optional_library
from ipmfast.support.validation import as_finite, as_option

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

USUAL_LEVEL = 0.95


def _computed_when_asked(quantity: str) -> Any:
    """The user gets a copy, and so may change it without spoiling the quantities that build on it."""
    return cached_property(lambda sweep: sweep._models.column(quantity).copy())


@dataclass(init=False, repr=False, eq=False)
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
    growth_rate : ndarray
        Lambda at low density.
    net_reproductive_rate : ndarray
        R0 at low density.
    generation_time : ndarray
        log R0 / log lambda, in steps.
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
    growth_rate: np.ndarray = _computed_when_asked("growth_rate")
    net_reproductive_rate: np.ndarray = _computed_when_asked("net_reproductive_rate")
    generation_time: np.ndarray = _computed_when_asked("generation_time")
    spectral_radius: np.ndarray = _computed_when_asked("spectral_radius")
    gain: np.ndarray = _computed_when_asked("gain")
    stability_radius: np.ndarray = _computed_when_asked("stability_radius")
    competition_radius: np.ndarray = _computed_when_asked("competition_radius")
    y: np.ndarray = _computed_when_asked("y")
    z: np.ndarray = _computed_when_asked("z")
    total: np.ndarray = _computed_when_asked("total")
    jacobian_radius: np.ndarray = _computed_when_asked("jacobian_radius")
    g_zero: np.ndarray = _computed_when_asked("g_zero")

    def __init__(self, models: SweptModels, is_of_draws: bool) -> None:
        self._models = models
        self._is_of_draws = is_of_draws
        self.parameters = models.parameters

    @property
    def observables(self) -> dict[str, np.ndarray]:
        """Each of the model's observables at the equilibrium, such as a yield. A row takes as long as `analyze`.

        Their names serve as those of quantities, in `interval`, `to_pandas` and `plot`. One that has the name of
        another quantity, such as "gain", is left out.
        """
        return {name: self._models.column(name) for name in observed_group(self._models.discrete.definition)}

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

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The interval that holds a share of the rows' values, with equal shares below it and above it.

        For bootstrap draws this is the percentile confidence interval, and for posterior draws a credible interval.

        Parameters
        ----------
        name : str
            A quantity, such as "growth_rate" or "total", or a swept parameter.
        level : float, default 0.95
            The share.

        Returns
        -------
        (float, float)

        Raises
        ------
        InputError
            If the quantity exists in no row.

        Warns
        -----
        ModelWarning
            If it does not exist in some rows, as where there is no equilibrium. The interval is that of the others.

        Examples
        --------
        >>> import ipmfast
        >>> import numpy as np
        >>> draws = {"survival_intercept": np.random.default_rng(1).normal(-9.65, 0.1, 1000)}
        >>> low, high = ipmfast.load("soay").discretize().sweep(draws).interval("growth_rate")
        >>> round(low, 2), round(high, 2)
        (0.99, 1.05)
        """
        level = as_level(level)
        values = self._values_of(name).ravel()
        is_absent = np.isnan(values)
        if is_absent.all():
            raise self._models.discrete.fault(f"{name} does not exist in any row of the sweep.")
        if is_absent.any():
            warn(
                f"{self._models.discrete.definition.label}: {name} does not exist in {is_absent.sum():,} of "
                f"{values.size:,} rows, first {self._models.describe_row(int(is_absent.argmax()))}. "
                "The interval is that of the other rows."
            )
        present = values[~is_absent]
        # There is no interpolating towards infinity.
        method: Literal["linear", "nearest"] = "linear" if np.isfinite(present).all() else "nearest"
        low, high = np.quantile(present, [(1 - level) / 2, (1 + level) / 2], method=method)
        return float(low), float(high)

    def _values_of(self, name: str) -> np.ndarray:
        quantities = groups_of(self._models.discrete.definition)
        as_option("quantity", name, [*quantities, *self.parameters])
        return self._models.column(name) if name in quantities else self.parameters[name]

    def to_pandas(self, *quantities: str) -> DataFrame:
        """The sweep as a table, with a row for each model. A grid is listed with its last axis changing fastest.

        Parameters
        ----------
        *quantities : str
            Those to give beside the parameters. By default: the growth rate, R0 and the generation time; and for a
            model that can have an equilibrium, its total and the Jacobian's radius.

        Returns
        -------
        pandas.DataFrame
        """
        return optional_library("pandas", "to_pandas()").DataFrame(table_of(self, quantities))

    def plot(self, quantity: str | None = None, *, kind: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw a quantity against the first parameter, or its distribution over the draws.

        Parameters
        ----------
        quantity : str, optional
            The name of an array of numbers that the sweep holds. By default it is "total" for a sweep by keywords of
            a model that can have an equilibrium, and otherwise "growth_rate".
        kind : {"draws", "parameter"}, optional
            "draws" is a histogram with the 95% interval, and is the default for a table. "parameter" is a line if there
            is one parameter with rising values, and one for each of up to four values of a second in a grid.
            Otherwise it is points.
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
        from ipmfast.plots.sweeps import plot_draws, plot_sweep

        if quantity is None:
            can_settle = "total" in self._models.main_quantities()
            quantity = "total" if can_settle and not self._is_of_draws else "growth_rate"
        if kind is None:
            kind = "draws" if self._is_of_draws else "parameter"
        values = self._values_of(quantity)
        if as_option("plot of a sweep", kind, ("draws", "parameter")) == "parameter":
            return plot_sweep(self.parameters, quantity, values, ax)
        return plot_draws(quantity, values, self.interval(quantity, USUAL_LEVEL), USUAL_LEVEL, ax)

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


def as_level(level: float) -> float:
    """The share of the values that an interval holds."""
    if not 0 < as_finite("the level", level, [0]) < 1:
        raise InputError(f"the level must be between 0 and 1, such as 0.95; not {level:g}.")
    return float(level)


def table_of(sweep: Sweep, quantities: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """The columns of the parameters, and then those of the quantities. A parameter gives way to a quantity's name."""
    models = sweep._models
    names = [as_quantity(models.discrete.definition, name) for name in quantities] or models.main_quantities()
    parameters = {f"{name}_parameter" if name in names else name: values for name, values in sweep.parameters.items()}
    columns = parameters | models.columns(names)
    return {name: values.ravel() for name, values in columns.items()}
