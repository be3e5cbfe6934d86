"""A model on a mesh: ready to simulate or analyse."""

from __future__ import annotations

import math
import os
import secrets
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.checks import run_checks
from ipmfast.analysis.checks.convergence import Check, study
from ipmfast.analysis.checks.inspection import Inspection
from ipmfast.analysis.demography.sweep import Sweep, sweep, threshold
from ipmfast.analysis.theorems.equilibria import Balance
from ipmfast.discrete.discretisation import Discretisation, weight_vector
from ipmfast.discrete.operators import Operator, arrival_vector
from ipmfast.errors import InputError, ModelWarning, located, quoted, warn
from ipmfast.forcing.signals import SHORT_SERIES, Forcing, read_sources
from ipmfast.results.analysis import Analysis
from ipmfast.results.bifurcation import Bifurcation
from ipmfast.results.run import Run, StochasticGrowth
from ipmfast.simulation import launch
from ipmfast.simulation.starts import start_counts
from ipmfast.storage.settings import Settings
from ipmfast.support.validation import as_count, as_finite, as_option, as_path, as_table


def _thresholds(given: Any) -> list[float]:
    if given is None or np.asarray(given, dtype=object).size == 0:
        return []
    return np.ravel(as_finite("the threshold", given, (0, 1))).tolist()


class System:
    """Made by `Model.discretize`. Its arrays run over all states end to end, and act on counts: density x weight."""

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete, self._warned = discrete, False

    @property
    def sizes(self) -> np.ndarray:
        return np.concatenate([axis.nodes for axis in self._discrete.mesh.axes])

    @property
    def weights(self) -> np.ndarray:
        return self._discrete.mesh.weights.copy()

    @property
    def slices(self) -> dict[str, slice]:
        """Where each state lies in the arrays."""
        return {
            state.name: cut
            for state, cut in zip(self._discrete.definition.states, self._discrete.mesh.slices, strict=True)
        }

    @property
    def A(self) -> np.ndarray:
        """The dense matrix of all the transitions, built anew at each use."""
        discrete = self._discrete
        with located(discrete.definition.label):
            return Operator(
                discrete.equations().flows, discrete.mesh, discrete.mesh, discrete.values, discrete.signed
            ).dense()

    @property
    def b(self) -> np.ndarray:
        return arrival_vector(self._discrete.equations().recruits, self._discrete.mesh, self._discrete.values)

    @property
    def c(self) -> np.ndarray:
        return self._recruitment_weights("y")

    @property
    def d(self) -> np.ndarray:
        return self._recruitment_weights("z")

    def _recruitment_weights(self, key: str) -> np.ndarray:
        discrete = self._discrete
        return weight_vector(
            discrete.equations().weights[key] if discrete.definition.recruitment else {}, discrete.mesh, discrete.values
        )

    def simulate(
        self,
        steps: float,
        forcing: Mapping[str, Any] | None = None,
        *,
        replicates: float = 1,
        seed: int | None = None,
        start: Any = None,
        every: float = 1,
        state_every: float | None = None,
        burn_in: float = 0,
        threshold: float | Sequence[float] | None = None,
        short_series: str = "refuse",
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        engine: str = "auto",
        threads: int | None = None,
        executor: Any = None,
        progress: bool = False,
    ) -> Run:
        """Iterate the model, into the HDF5 file `output` or into memory.

        forcing: a signal for each forced parameter: an expression in t, "file.csv:column", an array or a function.
        start: "equilibrium", a file, or densities as arrays, expressions or functions; for several states, by name.
        every, state_every: how often the series and the whole state are recorded.
        burn_in, threshold: the first step that the summary counts, and the totals whose first undershoot it times.
        short_series: "cycle" or "resample" a series instead of refusing one that is too short.
        engine: "auto" takes the cheapest checked route, and "direct" iterates the full operator.
        threads, executor: who shares the replicates: threads (all cores by default), or an Executor or Dask client.
        """
        discrete = self._discrete
        given = {**discrete.definition.forcing, **as_table("the forcing", {} if forcing is None else forcing)}
        sources, notes = read_sources({key: signal for key, signal in given.items() if signal is not None})
        settings = Settings(
            steps=as_count("steps", steps),
            replicates=as_count("replicates", replicates, most=10**9),
            seed=secrets.randbits(63) if seed is None else as_count("the seed", seed, 0, 10**40),
            every=as_count("every", every),
            state_every=0 if state_every is None else as_count("state_every", state_every),
            burn_in=as_count("the burn-in", burn_in, 0),
            thresholds=_thresholds(threshold),
            engine=as_option("engine", engine, ("auto", "direct")),
            rule=discrete.rule.kind,
            mesh=discrete.cells,
            forcing=notes,
            short_series=as_option("short_series", short_series, SHORT_SERIES),
            start="model"
            if start is None
            else quoted(start)[1:-1]
            if isinstance(start, str | os.PathLike)
            else "given",
        )
        signals = Forcing(discrete.definition, sources, settings.seed, short_series)
        execution = launch.Execution(threads, executor, progress)
        path = None if output is None else as_path(output)
        if path and (
            path.suffix.lower() in (".csv", ".txt", ".toml") or str(output).endswith(("/", os.sep)) or output == "-"
        ):
            raise InputError(f"{output}: a run is written as one HDF5 file, such as run.h5; export makes a CSV of it.")
        counts = self._start(start)
        self._warn_once()
        for doubt in run_checks.before_a_run(self._inspection, signals, settings, start is None and not counts.any()):
            warn(doubt)
        run = launch.simulate(discrete, counts, signals, settings, path, overwrite, execution)
        for problem in run_checks.at_the_densities_of(self._inspection, run):
            warn(f"{discrete.definition.label}: {problem.message}")
        return run

    def _start(self, start: Any) -> np.ndarray:
        if not (isinstance(start, str) and start == "equilibrium"):
            return start_counts(self._discrete, start)
        balance = Balance.of(self._matrices)
        if not (balance and balance.equilibria):
            raise self._discrete.fault(
                "has no positive equilibrium that can be computed, to start from; see its analysis."
            )
        return balance.equilibria[-1].counts

    @cached_property
    def _matrices(self) -> Matrices:
        return Matrices.of(self._discrete)

    @cached_property
    def _inspection(self) -> Inspection:
        return Inspection(self._discrete)

    def _warn_once(self) -> None:
        if not self._warned:
            self._warned = True
            with located(self._discrete.definition.label):
                problems = self._inspection.problems(notes=False)
            for problem in problems:
                warn(f"{self._discrete.definition.label}: {problem.message}")

    def analyze(self, **forcing: Any) -> Analysis:
        """What the theory says. `u=(low, high)` and `v=(low, high)` ask about all forcing within those ranges."""
        self._warn_once()
        return Analysis(self._matrices, Pattern(self._matrices), forcing)

    def check(self, tolerance: float = 1e-4) -> Check:
        """Look for the classic mistakes, and find the mesh that gives the main result to a relative `tolerance`."""
        if not 1e-12 <= as_finite("the tolerance", tolerance, [0]) < 1:
            raise InputError(f"the tolerance must be from 1e-12 to 1, not {tolerance:g}.")
        definition, inspection = self._discrete.definition, self._inspection
        signals = Forcing(definition, read_sources(definition.forcing)[0], 0, "cycle")
        problems = inspection.problems(notes=True) + run_checks.under_forcing(inspection, signals, 1000)
        if run_checks.shaping(inspection, self._discrete.observed):
            with warnings.catch_warnings(), suppress(InputError):
                warnings.simplefilter("ignore", ModelWarning)
                run = System(self._discrete).simulate(300, every=300, burn_in=200, short_series="cycle", seed=0)
                problems += run_checks.at_the_densities_of(inspection, run)
        return Check(problems, study(self._discrete, tolerance))

    def sweep(self, /, **parameters: Any) -> Sweep:
        """The radii and the equilibrium for arrays of parameter values, which broadcast together."""
        self._warn_once()
        return sweep(self._discrete, parameters)

    def threshold(self, parameter: str, between: Sequence[float], quantity: str, equals: str | float) -> float:
        """The value of a parameter at which a quantity of the sweep equals another, or a number."""
        self._warn_once()
        return threshold(self._discrete, parameter, between, quantity, equals)

    def bifurcation(
        self, parameter: str, values: Any, *, burn_in: float = 500, keep: float = 100, start: Any = None
    ) -> Bifurcation:
        """The totals of `keep` steps after the burn-in, for each value of a parameter."""
        values, first = as_finite(parameter, values, [1]), as_count("the burn-in", burn_in, 0)
        run = self.simulate(
            first + as_count("keep", keep),
            {parameter: values[None]},
            replicates=len(values),
            start=start,
            short_series="cycle",
            seed=0,
        )
        return Bifurcation(parameter, values, run.read("total", slice(first + 1, None)))

    def stochastic_growth(
        self, forcing: Mapping[str, Any] | None = None, *, steps: float = 100_000, burn_in: float = 500, **options: Any
    ) -> StochasticGrowth:
        """The log of a linear model's long-run growth rate, with its standard error. `options` go to `simulate`."""
        first, steps = as_count("the burn-in", burn_in, 0), as_count("steps", steps)
        every = math.gcd(first, steps) if 100 * math.gcd(first, steps) <= steps <= 10**6 else max(1, steps // 10**4)
        self._warn_once()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the total passed")
            return self.simulate(
                first + steps, forcing, burn_in=first, **{"every": every, **options}
            ).stochastic_growth()

    def __repr__(self) -> str:
        discrete = self._discrete
        cells = ", ".join(
            f"{state.name} {count:,}"
            for state, count in zip(discrete.definition.states, discrete.mesh.counts, strict=True)
        )
        return f"<System {discrete.definition.name!r}: {discrete.rule.kind}; cells: {cells}>"
