"""A model on a mesh: ready to simulate or analyse. This file is its help; the work is done by the modules it calls."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.analysis.algebra.matrices import Matrices, when_rare
from ipmfast.analysis.checks.convergence import Check
from ipmfast.analysis.demography.invasion import Invasion
from ipmfast.analysis.demography.low_density import births_on, establishment_at_low_density, kernel_on, survival_on
from ipmfast.analysis.ltre.pair import require_same_mesh
from ipmfast.analysis.sweeps.threshold import as_ends, threshold
from ipmfast.api import running
from ipmfast.api.checked import Checked
from ipmfast.api.checking import check
from ipmfast.api.invading import checked_ess, checked_invasion
from ipmfast.api.stochastic import recording_interval, stochastic_sensitivity
from ipmfast.api.sweeping import sweep
from ipmfast.definition.parameter_table import Ignore
from ipmfast.definition.states import trait_names
from ipmfast.discrete.discretisation import Discretisation, weight_vector
from ipmfast.discrete.operators import Operator, arrival_vector
from ipmfast.errors import InputError, located, quoted
from ipmfast.language.points import SIZE, read_coordinate
from ipmfast.results.analysis import Analysis
from ipmfast.results.bifurcation import Bifurcation
from ipmfast.results.ltre import LTRE
from ipmfast.results.run import Run
from ipmfast.results.stochastic_growth import StochasticGrowth
from ipmfast.results.stochastic_sensitivity import StochasticSensitivity
from ipmfast.results.sweep import Sweep
from ipmfast.storage.thresholds import GivenThresholds
from ipmfast.support.executors import Execution
from ipmfast.support.validation import as_count


class System:
    """A model on a mesh of sizes, ready to simulate or analyse. `Model.discretize` makes one.

    One step takes the population x to ``A @ x + b * f(u, c @ x, d @ x)``, plus any immigrants, where f is the
    density-dependent recruitment. A model with no such recruitment has all of its births in `A`.

    The arrays run over all the states end to end, as `slices` says. They act on counts: the density in each cell
    times the cell's weight. A state with traits has a cell for each size at each value of its traits, with the size
    changing fastest; `sizes` and `traits` tell which is which.

    Examples
    --------
    >>> import ipmfast
    >>> system = ipmfast.load("soay").discretize(mesh=200)
    >>> system.A.shape
    (200, 200)
    >>> round(system.analyze().growth_rate, 2)
    1.02
    """

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete = discrete
        self._checked = Checked(discrete)

    @property
    def sizes(self) -> np.ndarray:
        """The size that each cell stands for; for a state with classes, their numbers from 0."""
        return self._coordinates(SIZE)

    @property
    def traits(self) -> dict[str, np.ndarray]:
        """Each trait's value in each cell, by name: the number of a class, from 0, and NaN in a state that lacks it.

        Examples
        --------
        >>> import ipmfast
        >>> system = ipmfast.load("soay-age").discretize(mesh=50)
        >>> system.traits["age"][48:52]
        array([0., 0., 1., 1.])
        """
        return {key: self._coordinates(key) for key in trait_names(self._discrete.definition.states)}

    @property
    def weights(self) -> np.ndarray:
        """What turns each cell's density into a count: its width or quadrature weight, or 1 for a class."""
        return self._discrete.mesh.weights.copy()

    @property
    def slices(self) -> dict[str, slice]:
        """Where each state lies in the arrays, by name."""
        names = [state.name for state in self._discrete.definition.states]
        return dict(zip(names, self._discrete.mesh.slices, strict=True))

    @property
    def A(self) -> np.ndarray:
        """The dense matrix of all the transitions, from column to row. It is built anew at each use."""
        discrete = self._discrete
        with located(discrete.definition.label):
            flows = discrete.equations().flows
            return Operator(flows, discrete.mesh, discrete.mesh, discrete.values, discrete.signed).dense()

    @property
    def P(self) -> np.ndarray:
        """The dense matrix of survival and growth, from column to row, at low density. It is built anew at each use.

        Raises
        ------
        InputError
            If the model is not split into survival and births.
        """
        self._discrete.definition.require_split("P")
        with located(self._discrete.definition.label):
            return survival_on(self._when_rare(), self._discrete.mesh)

    @property
    def F(self) -> np.ndarray:
        """The same for reproduction, with the recruits of a population that is too small to be crowded.

        Raises
        ------
        InputError
            If the probability of establishing is then infinite, as under a power law; or if the model is not split
            into survival and births.
        """
        self._discrete.definition.require_split("F")
        with located(self._discrete.definition.label):
            return births_on(self._with_finite_births(), self._discrete.mesh)

    @property
    def K(self) -> np.ndarray:
        """The whole kernel at low density, P + F, whose leading eigenvalue is the growth rate.

        Examples
        --------
        >>> import ipmfast
        >>> import numpy as np
        >>> K = ipmfast.load("soay").discretize().K
        >>> round(float(np.abs(np.linalg.eigvals(K)).max()), 2)
        1.02
        """
        with located(self._discrete.definition.label):
            return kernel_on(self._with_finite_births(), self._discrete.mesh)

    @property
    def b(self) -> np.ndarray:
        """The share of the recruits that lands in each cell; zeros if the model has no recruitment."""
        return arrival_vector(self._discrete.equations().recruits, self._discrete.mesh, self._discrete.values)

    @property
    def c(self) -> np.ndarray:
        """The offspring of one individual in each cell; zeros if the model has no recruitment."""
        return self._recruitment_weights("y")

    @property
    def d(self) -> np.ndarray:
        """How strongly one individual in each cell competes with the offspring; zeros if none does."""
        return self._recruitment_weights("z")

    def simulate(
        self,
        steps: float,
        forcing: Mapping[str, object] | None = None,
        *,
        replicates: float | None = None,
        draws: object = None,
        ignore: Ignore = (),
        seed: int | None = None,
        start: object = None,
        every: float = 1,
        state_every: float | None = None,
        burn_in: float = 0,
        threshold: GivenThresholds = None,
        short_series: str = "refuse",
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        engine: str = "auto",
        threads: int | None = None,
        executor: object = None,
        progress: bool = False,
    ) -> Run:
        """Project the population forward in time.

        Parameters
        ----------
        steps : int
            How many time steps to take. Like any count, it may be written as 1e7.
        forcing : dict, optional
            A signal for each parameter that varies in time: an expression in t such as "normal(1, 0.2)", a
            "file.csv:column", an array or a pandas or xarray object of shape (steps,) or (steps, replicates), or a
            function of the times. None turns off a signal of the model's own. A value such as -999 is refused as a
            code for a missing one, unless it is named as in "file.csv:column:real=-999", or is in a plain array.
        replicates : int, optional
            How many populations to run, each with its own random draws. By default one, or one for each row of `draws`.
        draws : str, path, DataFrame or dict, optional
            A table of parameter values, as for `sweep`. Each replicate keeps one row for the whole run, and signals see
            its values. Fewer replicates than rows take the first rows; a multiple of the rows takes them all in turn.
        ignore : str or list of str, optional
            Columns of that table to pass over, or patterns such as "*__". "*" stands for all that are no parameter.
        seed : int, optional
            The same seed gives the same draws. By default one is drawn, and recorded in the run.
        start : str, path, array_like, callable or dict, optional
            The population at time 0: "equilibrium", a CSV or run file, or densities as an array, an expression or a
            function of size and any traits. For several states, give them by name. By default it is the model's own.
            An array has an axis for each trait and then the size, or is flat; one of xarray is read by its names.
        every : int, default 1
            The steps between records of the totals and the other series.
        state_every : int, optional
            The steps between records of the whole size distribution. By default only the first and last are kept.
        burn_in : int, default 0
            The first step that the summary counts.
        threshold : float, dict or list, optional
            Quasi-extinction thresholds: levels of the total, or of any series by name, as in ``{"adults": [10, 50]}``.
            A list may hold both. The summary says when each replicate first fell below each.
        short_series : {"refuse", "cycle", "resample"}, default "refuse"
            What to do with a series that has fewer values than there are steps.
        output : str or path, optional
            The HDF5 file to write. By default the run is kept in memory.
        overwrite : bool, default False
            Whether to replace a file that exists.
        engine : {"auto", "direct"}, default "auto"
            "auto" takes the cheapest checked route, and "direct" iterates the full operator.
        threads : int, optional
            How many threads share the replicates; all cores by default. With an `executor`, the number of shares.
        executor : concurrent.futures.Executor or Dask client, optional
            Workers that share the replicates, in place of threads.
        progress : bool, default False
            Whether to show a progress bar.

        Returns
        -------
        Run

        Raises
        ------
        InputError
            If a setting or file cannot be used, or the forcing or a row of the draws makes a rate invalid.

        Warns
        -----
        ModelWarning
            If the result is doubtful, as when many individuals grow out of the domain.

        Examples
        --------
        >>> import ipmfast
        >>> system = ipmfast.thistle().discretize()
        >>> run = system.simulate(50, {"u": "uniform(0.5, 1.5)"}, replicates=3, seed=1)
        >>> run.total.shape
        (51, 3)
        """
        request = running.Request(
            steps=steps,
            forcing=forcing,
            replicates=replicates,
            draws=draws,
            ignore=ignore,
            seed=seed,
            start=start,
            every=every,
            state_every=state_every,
            burn_in=burn_in,
            threshold=threshold,
            short_series=short_series,
            output=output,
            overwrite=overwrite,
            engine=engine,
            execution=Execution(threads, executor, progress),
        )
        return running.simulate(self._checked, request)

    def analyze(self, **forcing: ArrayLike) -> Analysis:
        """Find what the population will do, without simulating it.

        Parameters
        ----------
        **forcing : float or (float, float)
            Ranges for the environment ``u`` and the immigration ``v``. With ``u=(0.5, 2)``, the results hold for every
            sequence of u between 0.5 and 2. A range takes the place of that signal in the model's own [forcing].

        Returns
        -------
        Analysis
            The verdict, the growth rate, the equilibrium and more. Print it for a report.

        Examples
        --------
        >>> import ipmfast
        >>> ipmfast.thistle().discretize().analyze().verdict
        'equilibrium'
        """
        return Analysis(self._checked.matrices(), self._checked.inspection.pattern, forcing)

    def check(self, tolerance: float = 1e-4) -> Check:
        """Look for the classic mistakes, and find how fine the mesh needs to be.

        The mistakes include eviction, growth that is too narrow for the mesh, and survival above 1.

        Parameters
        ----------
        tolerance : float, default 1e-4
            The relative error that is acceptable in the main result, such as the growth rate or the equilibrium.

        Returns
        -------
        Check
            The problems, and a suggested mesh. Print it for a report.

        Examples
        --------
        >>> import ipmfast
        >>> ipmfast.load("soay").discretize().check().ok
        True
        """
        return check(self._checked, tolerance)

    def sweep(self, table: object = None, /, **parameters: Any) -> Sweep:
        """Analyse the model for many values of its parameters, such as bootstrap or posterior draws.

        Parameters
        ----------
        table : str, path, DataFrame or dict, optional
            A row for each set of values, and a column for each parameter: a CSV file, or a table in memory.
        **parameters : array_like
            The values of each parameter to vary. The arrays broadcast together, so a row and a column make a grid.
        ignore : str or list of str, optional
            Columns of the table to pass over, or patterns such as "*__". "*" stands for all that are no parameter.
        threads, executor, progress : optional
            Who shares the work, and whether a bar shows it, as for `simulate`. If the model has a parameter with the
            name of one of these four options, the keyword stands for that.

        Returns
        -------
        Sweep
            The growth rate, the equilibrium and its stability, as arrays of the same shape, with their intervals.

        Raises
        ------
        InputError
            If the model has no such parameter, if a cell is missing, or if the model is not valid at one of the rows.

        Warns
        -----
        ModelWarning
            Once, if `analyze` would warn at any of the values. It counts those, and shows the first.

        Examples
        --------
        >>> import ipmfast
        >>> sheep = ipmfast.load("soay").discretize()
        >>> (sheep.sweep(survival_intercept=[-10.65, -9.65]).growth_rate > 1).tolist()
        [False, True]
        """
        return sweep(self._discrete, table, parameters)

    def threshold(self, parameter: str, between: Sequence[float], quantity: str, equals: str | float) -> float:
        """Find the value of a parameter at which a quantity reaches a given level.

        Parameters
        ----------
        parameter : str
            The parameter to vary.
        between : (float, float)
            The range to search. The quantity must be above the level at one end, and below it at the other.
        quantity : str
            One of the numbers that a `Sweep` holds, such as "growth_rate" or "total".
        equals : float or str
            The level: a number, or the name of another such quantity.

        Returns
        -------
        float

        Raises
        ------
        InputError
            If the quantity is on the same side of the level at both ends, or does not exist somewhere in the search.

        Warns
        -----
        ModelWarning
            Once, if `analyze` would warn at the answer or at an end of the range. It counts those, and shows the first.

        Examples
        --------
        The survival intercept at which the sheep just replace themselves:

        >>> import ipmfast
        >>> sheep = ipmfast.load("soay").discretize()
        >>> round(sheep.threshold("survival_intercept", (-11, -9), "growth_rate", 1), 1)
        -9.8
        """
        return threshold(self._discrete, parameter, between, quantity, equals)

    def invasion(self, /, *states: str, residents: Sequence[str] | None = None, **mutant: ArrayLike) -> Invasion:
        """Find how fast a rare species or a rare mutant grows, among residents that are at their equilibrium.

        A species is a set of states between which individuals pass, by survival or by birth.

        Parameters
        ----------
        *states : str
            A state of the species that invades. For a mutant it is needed only if several species use its parameters.
        residents : list of str, optional
            A state of each species that is present. By default, all but the invader; and for a mutant, all.
        **mutant : float or array_like
            The parameters in which a mutant differs.

        Returns
        -------
        Invasion
            Lambda as `growth_rate`, and its logarithm as `log_growth_rate`.

        Raises
        ------
        InputError
            If the residents neither die out nor have an equilibrium that can be found.

        Warns
        -----
        ModelWarning
            If that equilibrium is not stable, or if the model has a [forcing], which is left out.

        Examples
        --------
        >>> import ipmfast
        >>> thistle = ipmfast.thistle().discretize()
        >>> thistle.invasion(survival_intercept=-1).invades
        False
        """
        return checked_invasion(self._checked.matrices(), states, residents, mutant)

    def ess(self, parameter: str, between: Sequence[float], state: str | None = None) -> float:
        """Find the evolutionarily stable value of a parameter: that of a resident which no mutant can invade.

        Parameters
        ----------
        parameter : str
            The parameter that evolves.
        between : (float, float)
            The range to search, from which the mutants come too.
        state : str, optional
            A state of the species that evolves, if several use the parameter. The others have the resident's value.

        Returns
        -------
        float

        Raises
        ------
        InputError
            If no ESS is found within the range, or several are. The message says which way selection leads, or gives
            the value at which it stops and a mutant that can invade there.

        Warns
        -----
        ModelWarning
            If evolution leads away from the ESS; and as for `invasion`.

        Examples
        --------
        >>> import ipmfast
        >>> round(ipmfast.thistle().discretize().ess("flowering_intercept", (-20, -10)), 1)
        -14.6
        """
        return checked_ess(self._checked.matrices(), parameter, as_ends(self._discrete, parameter, between), state)

    def bifurcation(
        self, parameter: str, values: ArrayLike, *, burn_in: float = 500, keep: float = 100, start: object = None
    ) -> Bifurcation:
        """Simulate the long-run totals for each value of a parameter, to show where cycles and chaos begin.

        Parameters
        ----------
        parameter : str
            The parameter to vary.
        values : array_like
            Its values, as a list.
        burn_in : int, default 500
            The steps to discard while the population settles.
        keep : int, default 100
            The steps to keep after those.
        start : optional
            The population at time 0, as for `simulate`.

        Returns
        -------
        Bifurcation
            The totals, by kept step and value. Its ``plot()`` draws the diagram.

        Warns
        -----
        ModelWarning
            Once, if `analyze` would warn at any of the values. It counts those, and shows the first.

        Examples
        --------
        >>> import ipmfast
        >>> stages = ipmfast.load("three-stage").discretize()
        >>> stages.bifurcation("phi", [10, 100, 300], keep=20).total.shape
        (20, 3)
        """
        return running.bifurcation(self._checked, parameter, values, burn_in, keep, start)

    def stochastic_growth(
        self,
        forcing: Mapping[str, object] | None = None,
        *,
        steps: float = 100_000,
        burn_in: float = 500,
        **options: Any,
    ) -> StochasticGrowth:
        """Estimate the long-run growth rate of a density-independent model in a varying environment.

        Parameters
        ----------
        forcing : dict, optional
            A signal for each parameter that varies, as for `simulate`.
        steps : int, default 100_000
            The steps to average over, after the burn-in.
        burn_in : int, default 500
            The steps to discard while the size distribution settles.
        **options
            Passed to `simulate`, such as ``seed`` and ``replicates``.

        Returns
        -------
        StochasticGrowth
            The logarithm of the growth rate, which is above 0 if the population grows, and its standard error.

        Raises
        ------
        InputError
            If the model has density dependence or immigration.

        Examples
        --------
        >>> import ipmfast
        >>> sheep = ipmfast.load("soay").discretize()
        >>> growth = sheep.stochastic_growth({"survival_intercept": "normal(-9.65, 0.1)"}, steps=5000, seed=1)
        >>> round(growth.log_growth_rate, 2)
        0.02
        """
        discarded = as_count("the burn-in", burn_in, least=0)
        counted = as_count("steps", steps)
        options.setdefault("every", recording_interval(discarded, counted))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the total passed")  # only its logarithm is used, and that stays exact
            run = self.simulate(discarded + counted, forcing, burn_in=discarded, **options)
            return run.stochastic_growth()

    def stochastic_sensitivity(
        self,
        forcing: Mapping[str, object] | None = None,
        *,
        steps: float | None = None,
        burn_in: float = 500,
        seed: int | None = None,
        short_series: str = "refuse",
    ) -> StochasticSensitivity:
        """Find how the long-run growth rate in a varying environment responds to each parameter and transition.

        The results are exact if the forcing is a cycle. A density-dependent model is taken at low density, and
        immigration is left out.

        Parameters
        ----------
        forcing : dict, optional
            A signal for each parameter that varies, as for `simulate`. The model's own [forcing] applies too.
        steps : int, optional
            The steps to average over, after the burn-in: from 32 to 1e8. A cycle needs neither. By default 100,000; or
            5,000 in a model with traits or `keeps_size`, where each takes longer.
        burn_in : int, default 500
            The steps to discard while the size distribution settles.
        seed : int, optional
            It gives the same years as in the first replicate of a run. By default one is drawn, and recorded.
        short_series : {"refuse", "cycle", "resample"}, default "refuse"
            What to do with a series that has fewer values than there are steps.

        Returns
        -------
        StochasticSensitivity
            The sensitivities and elasticities, with their standard errors. Print it for a table.

        Raises
        ------
        InputError
            If the forcing has a trend or makes a rate invalid, or if the growth rate is 0.

        Examples
        --------
        >>> import ipmfast
        >>> sheep = ipmfast.load("soay").discretize()
        >>> table = sheep.stochastic_sensitivity({"survival_intercept": "normal(-9.65, 0.3)"}, steps=2000, seed=1)
        >>> round(table.sensitivity["survival_intercept"], 2), round(table.by_kernel["P"].whole, 1)
        (0.14, 0.9)
        """
        return stochastic_sensitivity(self._checked, forcing, steps, burn_in, seed, short_series)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return System, (self._discrete,)

    def __repr__(self) -> str:
        discrete = self._discrete
        shapes = {
            state.name: " x ".join(f"{len(axis.lines[key]):,}" for key in state.stored_dimensions or [SIZE])
            for state, axis in zip(discrete.definition.states, discrete.mesh.axes, strict=True)
        }
        cells = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        return f"<System {discrete.definition.name!r}: {discrete.rule.kind}; cells: {cells}>"

    def _coordinates(self, key: str) -> np.ndarray:
        """The size or a trait, in each cell."""
        axes = self._discrete.mesh.axes
        return np.concatenate(
            [read_coordinate(axis.nodes, key) if key in axis.lines else np.full(len(axis), np.nan) for axis in axes]
        )

    def _with_finite_births(self) -> Matrices:
        matrices = self._when_rare()
        if establishment_at_low_density(matrices) == np.inf:
            raise InputError("the probability of establishing is infinite at low density, so there is no F or K.")
        return matrices

    def _when_rare(self) -> Matrices:
        return Matrices(self._discrete, self._discrete.mesh, when_rare(self._discrete))

    def _recruitment_weights(self, series: str) -> np.ndarray:
        """The weights that sum the counts to the series "y" or "z"."""
        discrete = self._discrete
        weights = discrete.equations().weights[series] if discrete.definition.recruitment else {}
        return weight_vector(weights, discrete.mesh, discrete.values)


def ltre(reference: System, treatment: System, *, order: int | None = None) -> LTRE:
    """Share out the difference between two growth rates: a life table response experiment.

    Parameters
    ----------
    reference, treatment : System
        Two sites, years or treatments, with the same states, mesh and rule. They can be compared by parameter if they
        differ only in the values of parameters, and by transition in any case.
    order : int, optional
        The most parameters in one interaction among the exact effects. By default there is no such limit, and up to
        12 parameters may differ. With 2, up to 90 may.

    Returns
    -------
    LTRE
        The classical `contributions`, also `by_transition` and `by_entry`, and the exact `effects`.

    Raises
    ------
    InputError
        If the two have other states, meshes or rules, or one has no growth rate.

    Warns
    -----
    ModelWarning
        If `System.analyze` would warn of either.

    Examples
    --------
    >>> import ipmfast
    >>> good_years = ipmfast.load("soay").discretize()
    >>> bad_years = ipmfast.load("soay", survival_intercept=-10, breeding_intercept=-7.5).discretize()
    >>> ltre = ipmfast.ltre(good_years, bad_years)
    >>> round(ltre.difference, 3), round(ltre.contributions["survival_intercept"], 3)
    (-0.059, -0.053)
    >>> round(ltre.effects["survival_intercept", "breeding_intercept"], 4)
    0.0015
    """
    systems = {"the reference": reference, "the treatment": treatment}
    for role, system in systems.items():
        if not isinstance(system, System):
            raise InputError(f"{role} must be a System, as model.discretize() gives, not {quoted(system)}.")
    highest_order = None if order is None else as_count("the order", order)
    require_same_mesh(reference._discrete, treatment._discrete)
    of_reference, of_treatment = (system._checked.matrices(role) for role, system in systems.items())
    return LTRE(of_reference, of_treatment, highest_order)


def discretisation_of(system: System) -> Discretisation:
    """What lies behind a system, for the package's own use."""
    return system._discrete
