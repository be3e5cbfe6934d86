"""The analysis of a system: its numbers and its verdict."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.checks.at_equilibrium import warn_at_equilibrium
from ipmfast.analysis.demography.life_history import Demography
from ipmfast.analysis.demography.sensitivity import Sensitivities, sensitivities
from ipmfast.analysis.theorems.bounds import Bounds
from ipmfast.analysis.theorems.condition import Condition
from ipmfast.analysis.theorems.equilibria import Equilibrium
from ipmfast.analysis.years.growth import ForcedGrowth
from ipmfast.analysis.years.verdict import ForcedAssessment
from ipmfast.errors import InputError
from ipmfast.results.analysis_text import describe
from ipmfast.results.strict_json import strict_table
from ipmfast.support.lazy import cached_property
from ipmfast.support.slices import cut_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ipmfast.results.run import Run

NUMBERS_PER_READ = 2**20  # of a run's stored states, which need not fit in memory


class Analysis:
    """What the theory says of a system, with nothing simulated. It is given by `System.analyze`.

    Print it for a report in words. Each quantity is computed when first asked for. One that does not apply to the
    model is None.

    The theorems are about models of the form x' = Ax + b f(u, y, z) + v. The matrix A holds the transitions. The
    population x produces y = c.x possible recruits, such as seeds, and exerts the competition z = d.x. Of those y, a
    number f establish, with the sizes b; so g = f/y is the probability of establishing. The environment acts through u,
    and v is the immigration. A linear model is judged by its growth rate instead.

    If the model has a [forcing] of its own, the verdict, its conditions, the bounds and `forced_growth` hold under that
    forcing. The growth rate, the equilibrium and every other number are those of the parameters' fixed values.

    Examples
    --------
    >>> import ipmfast
    >>> system = ipmfast.thistle().discretize()
    >>> analysis = system.analyze()
    >>> analysis.verdict
    'equilibrium'
    >>> round(analysis.equilibrium.total, 1)
    429.1

    With a range, the bounds hold for every sequence of u between 0.5 and 2.

    >>> floor, ceiling = system.analyze(u=(0.5, 2)).bounds.total
    >>> round(floor, 1), round(ceiling, 1)
    (214.6, 858.3)
    """

    def __init__(self, matrices: Matrices, pattern: Pattern, ranges: Mapping[str, object]) -> None:
        self._assessment = ForcedAssessment(matrices, pattern, ranges)

    @cached_property
    def verdict(self) -> str:
        """The fate of the population: "extinction", "equilibrium", "persistence" (it stays bounded and away from 0),
        "divergence" (it grows without bound), or "undecided" if no theorem gives the fate.
        """
        return self._assessment.finding.verdict

    @cached_property
    def reason(self) -> str:
        """The verdict in a sentence or two, with the assumption that fails if there is one."""
        return self._assessment.finding.reason

    @cached_property
    def theorem(self) -> str:
        """The source of the verdict; empty if there is none to cite."""
        return self._assessment.finding.theorem

    @cached_property
    def conditions(self) -> dict[str, Condition]:
        """Each assumption that was tested, under its name in the papers, such as "N1" or "P1"."""
        return self._assessment.finding.conditions

    @cached_property
    def sampled(self) -> bool:
        """Whether the conditions on f were tested at sample points and not proved.

        They are proved for the named laws of establishment, unless u varies within their arguments.
        """
        return self._assessment.sampled

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and greatest value of each parameter for which the analysis was asked to cover a range."""
        return self._assessment.ranges

    @cached_property
    def bounds(self) -> Bounds | None:
        """A floor and a ceiling on the population in the long run, for every sequence of forcing within the ranges."""
        return self._assessment.finding.bounds

    @cached_property
    def equilibrium(self) -> Equilibrium | None:
        """The population that stays the same at the parameters' fixed values, be it stable or not.

        Of several it is the largest. If they differ in who is present, it is one with every species, or else a stable
        one. Where the rates use an observable it comes from a search, of which `reason` tells.
        """
        warn_at_equilibrium(self._assessment.discrete, self._assessment.densities)
        return self._assessment.equilibrium

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        """All that were found but the empty population, from the smallest up. The last is `equilibrium`."""
        return self._assessment.equilibria if self.equilibrium else []

    @cached_property
    def jacobian_radius(self) -> float | None:
        """The factor by which a small disturbance of `equilibrium` changes in a step, in the long run.

        Below 1, the equilibrium is locally stable.
        """
        return self.equilibrium.jacobian_radius if self.equilibrium else None

    @cached_property
    def spectral_radius(self) -> float | None:
        """r(A): the factor by which the population would change in a step, in the long run, with no recruits.

        For a model with no recruitment, it is that of the survival alone; or None, if that is not split from births.
        """
        return self._assessment.spectral_radius

    @cached_property
    def gain(self) -> float | None:
        """G(1): the possible recruits that one recruit ever yields."""
        return self._assessment.gain

    @cached_property
    def stability_radius(self) -> float | None:
        """p = 1 / gain: the probability of establishing that would keep the population level."""
        return self._assessment.stability_radius

    @cached_property
    def competition_radius(self) -> float | None:
        """p_d: 1 over the competition that one recruit ever exerts. It is infinite if there is no competition."""
        return self._assessment.competition_radius

    @cached_property
    def g_zero(self) -> float | None:
        """The probability of establishing as the possible recruits become few. It may be infinite."""
        return self._assessment.g_zero

    @cached_property
    def g_infinity(self) -> float | None:
        """The probability of establishing as they become very many."""
        return self._assessment.g_infinity

    @cached_property
    def tau(self) -> int | None:
        """The least number of steps after which an individual of any size, or its descendants, adds to y."""
        return self._assessment.tau

    @property
    def demography(self) -> Demography | None:
        """The standard demography of the model, taken at low density if it depends on density.

        It is None if the probability of establishing is infinite there, as under a power law.
        """
        return self._assessment.demography

    @property
    def growth_rate(self) -> float | None:
        """Lambda: the factor by which the population grows in a step, in the long run, while its density is low.

        It is that of the fixed values, without the model's own [forcing]. It is None if `demography` is.

        Examples
        --------
        >>> import ipmfast
        >>> round(ipmfast.load("soay").discretize().analyze().growth_rate, 3)
        1.02
        """
        return self.demography.growth_rate if self.demography else None

    @property
    def forced_growth(self) -> ForcedGrowth | None:
        """The long-run growth under the model's own [forcing], while the density is low.

        It is exact if the forcing is a cycle. Otherwise it is estimated, from a fixed seed, in a second or so. It is
        None if no forcing matters, or if there is no such rate, as under a trend or a series that comes to an end.
        """
        return self._assessment.forced_growth

    @property
    def net_reproductive_rate(self) -> float | None:
        """R0: the factor by which the population grows in a generation, at low density. None if `demography` is."""
        return self.demography.net_reproductive_rate if self.demography else None

    @property
    def generation_time(self) -> float | None:
        """log R0 / log lambda: the steps in which the population grows by the factor R0. None if `demography` is."""
        return self.demography.generation_time if self.demography else None

    def transfer(self, s: ArrayLike) -> complex | np.ndarray:
        """The transfer function G(s) = c (sI - A)^-1 b.

        It adds up the possible recruits that one recruit ever yields, with each step of delay discounted by a factor
        s. So G(1) is the gain, and with a fixed probability of establishing of 1 / G(s) the growth rate would be s.

        Parameters
        ----------
        s : float, complex or array_like
            Each must be larger in modulus than `spectral_radius`.

        Returns
        -------
        float, complex or ndarray
            G(s), in the shape of `s`.

        Raises
        ------
        InputError
            If the model has no recruitment, if its rates depend on the population, or if an s is too small.

        Examples
        --------
        >>> import ipmfast
        >>> analysis = ipmfast.thistle().discretize().analyze()
        >>> analysis.transfer([1, 2]).round(2).tolist()
        [46.29, 3.72]
        """
        values = self._assessment.transfer(np.asarray(s))
        return values[()]  # a number for a number, and otherwise the array

    def limit(self, u: float) -> Equilibrium:
        """Where the population tends from any start, if the forcing tends to a value and the immigration to 0.

        Parameters
        ----------
        u : float
            The value that the forcing tends to.

        Returns
        -------
        Equilibrium
            Its total is 0 if the population dies out.

        Raises
        ------
        InputError
            If no theorem gives the limit. The message names the assumptions that fail. Also if the model's own
            [forcing] changes more than u and the immigration.

        Examples
        --------
        >>> import ipmfast
        >>> analysis = ipmfast.thistle().discretize().analyze()
        >>> round(analysis.limit(u=2).total, 1)
        214.6
        """
        return self._assessment.limit(u)

    def distance(self, run: Run) -> np.ndarray:
        """How far each stored state of a run is from the equilibrium, or from 0 if there is none.

        This is the L1 distance: the absolute differences in the numbers of individuals, added up over all sizes and
        states.

        Parameters
        ----------
        run : Run
            A run with the same states, mesh and rule as the system analysed.

        Returns
        -------
        ndarray
            A row for each stored state, and a column for each replicate.

        Raises
        ------
        InputError
            If the run has other states, another mesh or another rule.

        Examples
        --------
        >>> import ipmfast
        >>> system = ipmfast.thistle().discretize()
        >>> run = system.simulate(40, state_every=20)
        >>> system.analyze().distance(run).round(1).tolist()
        [[329.1], [0.1], [0.0]]
        """
        discrete = self._assessment.discrete
        same_states = run.states == [state.name for state in discrete.definition.states]
        if not (same_states and run.settings.mesh == discrete.cells and run.settings.rule == discrete.rule.kind):
            raise InputError("the run has other states, another mesh or another rule than the system analysed.")
        mesh = discrete.mesh
        target = self.equilibrium.counts if self.equilibrium else np.zeros(mesh.size)
        snapshots = len(run.snapshot)
        replicates = run.settings.replicates
        rows_per_read = NUMBERS_PER_READ // (mesh.size * replicates) + 1
        distances = np.zeros((snapshots, replicates))
        for name, axis, cells in zip(run.states, mesh.axes, mesh.slices, strict=True):
            for rows in cut_up(snapshots, rows_per_read):
                counts = run.read(name, rows).reshape(-1, replicates, len(axis)) * axis.weights
                distances[rows] += np.abs(counts - target[cells]).sum(axis=2)
        return distances

    def sensitivity(self) -> Sensitivities:
        """How the stability radius, the equilibrium and the growth rate move with every parameter.

        Returns
        -------
        Sensitivities
            The derivatives and the elasticities, found by central differences. They are NaN for a parameter that
            moves a jump, such as a size at maturity, or a class of a trait.

        Examples
        --------
        >>> import ipmfast
        >>> sensitivities = ipmfast.load("soay").discretize().analyze().sensitivity()
        >>> round(sensitivities.sensitivity["growth_rate"]["survival_intercept"], 3)
        0.142
        """
        if self._assessment.matrices.feedback:
            self._warn_at_equilibrium()
        return sensitivities(self._assessment.matrices, self._assessment.pattern, self.demography)

    def plot(self, kind: str = "distribution", name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the size distribution, the vital rates, the kernel, its elasticities, or more.

        Parameters
        ----------
        kind : str, default "distribution"
            What to draw. A surface is from a state to itself, or between all the stages of a matrix model. It
            takes in all values of any traits.

            - "distribution": the equilibrium, or the stable distribution if there is no equilibrium.
            - "rates": a panel for each vital rate, and for the next size with the range that holds 90%.
            - "K": the whole kernel, at low density. "kernel" is the same without the [recruitment].
            - "elasticity", "sensitivity": of the growth rate to each entry of K.
            - "reproductive_value": by size.
            - "recruitment": f against y, with the line p y and the sector within which f must lie for condition N3.
        name : str, optional
            The state to draw; by default, the first that has a continuous size. For "rates", a rate or a state.
            The distribution and the reproductive value are drawn over the size and one trait: the first, or the one
            that is named here.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Raises
        ------
        InputError
            If the model has nothing of that kind to draw.
        """
        from ipmfast.plots.analyses import plot_analysis

        if kind == "distribution":
            self._warn_at_equilibrium()
        return plot_analysis(self._assessment, kind, name, ax)

    def to_dict(self, sensitivity: bool = False) -> dict[str, Any]:
        """The results as plain data, ready for strict JSON. This is what `ipmfast analyze --json` prints.

        Parameters
        ----------
        sensitivity : bool, default False
            Whether to add the tables "sensitivity" and "elasticity".

        Returns
        -------
        dict
            The numbers, the verdict, the conditions, the equilibrium and the bounds, under the names of their
            attributes. What is None or NaN is left out, and infinity is the text "inf". If the model's own [forcing]
            changes some parameters, "at_fixed_values" gives the values of those to which the numbers belong. A
            model with traits also has the "stable_means" of its `demography`.

        Examples
        --------
        >>> import ipmfast
        >>> report = ipmfast.thistle().discretize().analyze().to_dict()
        >>> report["verdict"], report["competition_radius"]
        ('equilibrium', 'inf')
        """
        report: dict[str, object] = {
            "spectral_radius": self.spectral_radius,
            "gain": self.gain,
            "stability_radius": self.stability_radius,
            "competition_radius": self.competition_radius,
            "g_zero": self.g_zero,
            "g_infinity": self.g_infinity,
            "tau": self.tau,
            "jacobian_radius": self.jacobian_radius,
            "growth_rate": self.growth_rate,
            "net_reproductive_rate": self.net_reproductive_rate,
            "generation_time": self.generation_time,
            "verdict": self.verdict,
            "reason": self.reason,
            "theorem": self.theorem,
            "sampled": self.sampled,
        }
        with suppress(InputError):  # a stable distribution that cannot be computed must not cost the rest
            report["mean_age_of_parents"] = self.demography.mean_age_of_parents if self.demography else None
            if self.demography and self._assessment.discrete.mesh.has_traits:
                report["stable_means"] = self.demography.stable_means
        report["at_fixed_values"] = self._assessment.fixed_values or None
        report["forced_growth"] = asdict(self.forced_growth) if self.forced_growth else None
        if self.equilibrium:
            report["equilibrium"] = self._numbers_of(self.equilibrium)
        if len(self.equilibria) > 1:
            report["equilibria"] = [
                {**self._numbers_of(each), "jacobian_radius": each.jacobian_radius} for each in self.equilibria
            ]
        report["conditions"] = {name: asdict(condition) for name, condition in self.conditions.items()}
        if sensitivity:
            tables = self.sensitivity()
            report["sensitivity"] = tables.sensitivity
            report["elasticity"] = tables.elasticity
        if self.bounds:
            report["bounds"] = asdict(self.bounds)
        return strict_table(report)

    def _warn_at_equilibrium(self) -> None:
        """Of any flaw at its densities. That is done once, when `equilibrium` is first asked for."""
        self.equilibrium  # noqa: B018

    def _numbers_of(self, equilibrium: Equilibrium) -> dict[str, object]:
        has_recruitment = self._assessment.discrete.definition.recruitment is not None
        numbers = {"y": equilibrium.y, "z": equilibrium.z} if has_recruitment else {}
        return {**numbers, "total": equilibrium.total, "observables": equilibrium.observables or None}

    def __repr__(self) -> str:
        self._warn_at_equilibrium()
        return describe(self._assessment)
