"""Standard demography of a linear model, or of any model while its population is small."""

from __future__ import annotations

import numpy as np

from ipmfast.analysis.algebra.matrices import ByState, Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.perron_root import Eigenpair
from ipmfast.analysis.demography.ages import mean_age_of_stable_parents
from ipmfast.analysis.demography.by_size import kernel_by_size
from ipmfast.analysis.demography.cohort import Cohort, given_cohort, newborns_of
from ipmfast.analysis.demography.lifetimes import Lifetimes
from ipmfast.analysis.demography.low_density import (
    births_of,
    weighed_by_kernel,
)
from ipmfast.analysis.demography.moments import moments_of
from ipmfast.analysis.demography.stable_growth import StableGrowth
from ipmfast.analysis.demography.surface import Surface, SurfaceCells
from ipmfast.analysis.demography.transitions import worth_of_transitions
from ipmfast.support.lazy import cached_property

ZERO_EIGENVALUE = 1e-14  # relative to the leading one; anything smaller is rounding
NEARLY_STATIONARY = 1e-7  # with a growth rate this close to 1, log R0 / log(growth rate) is nearly 0 / 0
NO_BIRTHS = 1e-12  # for each individual; fewer are rounding


class Demography:
    """The growth rate, stable structure and life history of a population. Get it as `Analysis.demography`.

    It describes the kernel K = P + F, where P is survival with growth, and F is reproduction with recruitment. A
    density-dependent model is taken at low density. Whatever varies with size is a dict of arrays by the state's
    name, with a value for each cell of the mesh; with traits, an array has an axis for each trait and then the size.
    All but the growth rate is computed when asked for. What needs P or F apart is None for a model that is not split
    into survival and births.

    Attributes
    ----------
    growth_rate : float
        Lambda: the factor by which the population grows at each step in the long run.
    irreducible, period, damping_ratio
        Whether the population settles on one structure, and how fast.
    stable_distribution, stable_means, reproductive_value
        That structure, its mean size and traits, and the worth of each size to future growth.
    elasticity_by_transition
        How much of the growth each transition gives.
    reactivity, inertia
        How far other starting structures depart from stable growth.
    net_reproductive_rate, generation_time, mean_age_of_parents
        Its generations.
    life_expectancy, life_expectancy_at_birth, lifespan_variance
        How long individuals live. `cohort` gives more: survivorship, fecundity by age, and events such as flowering.

    Examples
    --------
    >>> import ipmfast
    >>> demography = ipmfast.load("soay").discretize().analyze().demography
    >>> demography
    <Demography of 'Soay sheep': growth rate 1.02026, irreducible>
    >>> round(demography.net_reproductive_rate, 2), round(demography.generation_time, 1)
    (1.26, 11.7)
    >>> demography.stable_distribution["sheep"].shape
    (100,)
    """

    def __init__(self, matrices: Matrices, pattern: Pattern) -> None:
        self._matrices = matrices
        self._pattern = pattern
        self._births = births_of(matrices)
        self._stable = StableGrowth(matrices, pattern)
        self.growth_rate = self._stable.growth_rate

    def __repr__(self) -> str:
        if not self.irreducible:
            life_cycle = "reducible"
        elif self.period == 1:
            life_cycle = "irreducible"
        else:
            life_cycle = f"irreducible, period {self.period}"
        name = self._matrices.discrete.definition.name
        return f"<Demography of {name!r}: growth rate {self.growth_rate:.6g}, {life_cycle}>"

    @property
    def irreducible(self) -> bool:
        """Whether every stage and size leads to every other in time, by survival or through descendants."""
        return self._pattern.irreducible

    @property
    def period(self) -> int | None:
        """The number of steps in which the stages take turns, as in a strict biennial.

        It is usually 1. If it is more, the structure cycles and never settles. None if the life cycle is reducible.
        """
        return self._pattern.period if self.irreducible else None

    @cached_property
    def damping_ratio(self) -> float:
        """How fast the structure settles: the growth rate over the modulus of the next eigenvalue.

        It is 1 if the structure never settles, and infinite if every other eigenvalue is 0. It is NaN in the rare
        large model whose next eigenvalue is lost in rounding.
        """
        second = self._stable.spectrum.second_modulus
        return np.inf if second <= ZERO_EIGENVALUE * self.growth_rate else self.growth_rate / second

    @property
    def stable_distribution(self) -> ByState:
        """The structure that the population tends to, as a density for each state.

        Densities times the widths of the cells sum to 1 over all the states. In a periodic life cycle, this is
        the mean over a cycle, with the growth taken out.
        """
        return self._matrices.by_state(self._stable.counts_on_mesh, density=True)

    @property
    def stable_means(self) -> dict[str, dict[str, float]]:
        """For each state, the mean of each trait and of the size "x" in the stable distribution.

        A class counts as its number from 0. A state is left out if it is empty there, or is just a single number.

        Examples
        --------
        >>> import ipmfast
        >>> means = ipmfast.load("soay-age").discretize().analyze().demography.stable_means["sheep"]
        >>> round(means["age"], 2), round(means["x"], 2)
        (3.72, 2.98)
        """
        nodes = self._matrices.mesh
        means = {}
        for state, axis, cells in zip(self._matrices.discrete.definition.states, nodes.axes, nodes.slices, strict=True):
            counts = self._stable.counts_on_nodes[cells]
            if state.differs_in and counts.sum():
                means[state.name] = moments_of(axis.nodes, counts / counts.sum(), state.differs_in).means
        return means

    @property
    def reproductive_value(self) -> ByState:
        """What an individual of each size adds to the population of the far future, for each state.

        It is scaled to a mean of 1 over the stable distribution.

        Raises
        ------
        InputError
            If the growth rate is 0, or is shared by separate groups of stages.
        """
        return self._matrices.by_state(self._stable.value_on_mesh)

    @property
    def elasticity_by_transition(self) -> dict[str, float]:
        """The share of the growth rate that is owed to each transition, by its label, and to any "recruitment".

        The shares sum to 1. Each is the percentage change in the growth rate for each 1% of that transition's rate.

        Raises
        ------
        InputError
            If there is no single `reproductive_value`.
        """
        worths = worth_of_transitions(self._matrices, self._stable.value_on_nodes, self._stable.counts_on_nodes)
        return {worth.label: worth.amount / self.growth_rate for worth in worths}

    @property
    def reactivity(self) -> float:
        """The most that any start can grow in one step, relative to the growth rate. Infinite if that rate is 0."""
        if not self.growth_rate:
            return np.inf
        one_step_growth = weighed_by_kernel(self._matrices, np.ones(self._matrices.mesh.size))
        return float(one_step_growth.max() / self.growth_rate)

    @property
    def inertia(self) -> tuple[float, float]:
        """The least and greatest long-run size of any start, relative to a start of the stable distribution.

        In a periodic life cycle that size goes up and down for ever, and these are its extremes over the cycle.

        Raises
        ------
        InputError
            If there is no single `reproductive_value`.
        """
        return self._stable.inertia()

    @property
    def net_reproductive_rate(self) -> float | None:
        """R0: the factor by which the population grows in a generation.

        It is the spectral radius of F (I - P)^-1, and is infinite if some individuals breed for ever. Every recruit
        counts as a birth.
        """
        return self._generation.value if self._is_split else None

    @property
    def generation_time(self) -> float | None:
        """The number of steps in which the population grows by the factor R0: log R0 / log(growth rate).

        None if R0 is 0 or infinite, or if the growth rate is 0.
        """
        r0 = self.net_reproductive_rate
        if r0 is None or not (0 < r0 < np.inf and self.growth_rate > 0):
            return None
        if abs(self.growth_rate - 1) < NEARLY_STATIONARY:  # the limit of the ratio as the growth rate tends to 1
            return float(1 / (self._stable.value_on_nodes @ self._births @ self._stable.counts_on_nodes))
        return float(np.log(r0) / np.log(self.growth_rate))

    @property
    def mean_age_of_parents(self) -> float | None:
        """The mean age of the parents of one step's newborns, in the stable population. None if it bears none.

        A parent's age is that at the census before the birth; add 1 for the time from one generation to the next.
        """
        if not (self._is_split and self._stable_distribution_breeds):
            return None
        return mean_age_of_stable_parents(self._matrices, self._births, self._stable.counts_on_nodes, self.growth_rate)

    @property
    def life_expectancy(self) -> ByState | None:
        """The expected number of censuses alive, the present one included, by size for each state.

        It is infinite at sizes from which some individuals never die.
        """
        return self._matrices.by_state(self._lifetimes.expectancy_on_full_mesh()) if self._is_split else None

    @property
    def lifespan_variance(self) -> ByState | None:
        """The variance of that number of censuses, by size for each state. It is infinite where the mean is."""
        return self._matrices.by_state(self._lifetimes.variance_on_full_mesh()) if self._is_split else None

    @property
    def life_expectancy_at_birth(self) -> float | None:
        """The mean of `life_expectancy` over the newborns of the stable distribution. None if nobody is born."""
        if not self._is_split or self._parents is None:
            return None
        newborns = self._births @ self._parents
        if newborns[self._lifetimes.endless].any():
            return np.inf
        return float(self._lifetimes.steps_alive @ newborns / newborns.sum())

    def cohort(self, start: object = None) -> Cohort:
        """Follow a group of individuals through their lives.

        Parameters
        ----------
        start : str, path, array_like, callable or dict, optional
            Their sizes at age 0, as the `start` of `System.simulate`. Only the proportions matter. By default they
            are the newborns of the stable distribution.

        Returns
        -------
        Cohort
            Survivorship and fecundity by age, the lifespan, and the age and size at events such as flowering.

        Raises
        ------
        InputError
            If the cohort is empty, or the model is not split into survival and births.

        Examples
        --------
        >>> import ipmfast
        >>> demography = ipmfast.load("soay").discretize().analyze().demography
        >>> demography.cohort().life_expectancy > demography.cohort("normal(2, 0.1)").life_expectancy
        True
        """
        self._matrices.discrete.definition.require_split("cohorts")
        if start is None:
            return Cohort(self._matrices, newborns_of(self._matrices, self._parents))
        return Cohort(self._matrices, given_cohort(self._matrices.discrete, start))

    def kernel_sensitivity(self, most: int = 2000) -> Surface:
        """The sensitivity of the growth rate to each entry of the kernel's matrix.

        Parameters
        ----------
        most : int, default 2000
            About the most rows and columns to return, up to 20,000. Of a mesh with more cells, every k-th is kept.

        Returns
        -------
        Surface
            Entry [i, j] is the derivative of the growth rate in the flow from cell j to cell i. With traits, the cells
            are those of the size, and whoever is added to size i has the traits of the stable population of that size.

        Raises
        ------
        InputError
            If there is no single `reproductive_value`.
        """
        cells = SurfaceCells(self._matrices.discrete, most)
        stable = self._stable.counts_on_mesh[cells.places]
        value = self._stable.value_on_mesh[cells.places]
        return cells.surface(np.outer(cells.averaged(value, stable), cells.summed(stable)))

    def kernel_elasticity(self, most: int = 2000) -> Surface:
        """The share of the growth rate that is owed to each entry of the kernel's matrix.

        Parameters
        ----------
        most : int, default 2000
            As for `kernel_sensitivity`. Where every k-th cell is kept, each entry stands for k x k of them.

        Returns
        -------
        Surface
            Entry [i, j] is the elasticity to the flow from cell j to cell i. The entries sum to 1, or nearly so if
            cells are left out. With traits, it is the sum over all their values at those two sizes.

        Raises
        ------
        InputError
            If there is no single `reproductive_value`.

        Examples
        --------
        >>> import ipmfast
        >>> elasticity = ipmfast.load("soay").discretize().analyze().demography.kernel_elasticity()
        >>> elasticity.shape, round(float(elasticity.sum()), 6)
        ((100, 100), 1.0)
        """
        cells = SurfaceCells(self._matrices.discrete, most)
        value = self._stable.value_on_mesh[cells.places]
        worth = kernel_by_size(self._matrices, cells, value, self._stable.counts_on_mesh[cells.places])
        return cells.surface(worth * cells.stands_for / self.growth_rate)

    def change_in_growth(self, after: Matrices, before: Matrices) -> float:
        """The change in the growth rate between two nearby versions of the model, to first order.

        This is meant for ipmfast's own use. For the effect of each parameter, call `Analysis.sensitivity`.

        Parameters
        ----------
        after, before : Matrices
            The model's internal matrices at two sets of parameter values, on the same nodes as this analysis.

        Returns
        -------
        float
            The growth rate of `after` less that of `before`.
        """
        stable = self._stable.counts_on_nodes
        in_survival = after.survival @ stable - before.survival @ stable
        in_births = births_of(after) @ stable - births_of(before) @ stable
        return float(self._stable.value_on_nodes @ (in_survival + in_births))

    @property
    def _is_split(self) -> bool:
        return self._matrices.discrete.definition.is_split

    @property
    def _anyone_breeds(self) -> bool:
        return bool(self._births.any(axis=0).any())

    @property
    def _stable_distribution_breeds(self) -> bool:
        return bool(self._anyone_breeds and (self._births @ self._stable.counts_on_nodes).sum() > NO_BIRTHS)

    @cached_property
    def _parents(self) -> np.ndarray | None:
        """The counts on the nodes whose offspring are the typical newborns. None if there are no newborns."""
        if self._stable_distribution_breeds:
            return self._stable.counts_on_nodes
        if not self._anyone_breeds or not self.net_reproductive_rate:
            return None
        # The stable distribution is all past reproduction, so the parents are a whole generation.
        is_endless = self.net_reproductive_rate == np.inf
        parents = self._stable.counts_on_nodes if is_endless else self._lifetimes.visits(self._generation.vector)
        return parents if (self._births @ parents).sum() > 0 else None

    @cached_property
    def _lifetimes(self) -> Lifetimes:
        return Lifetimes(self._matrices)

    @cached_property
    def _generation(self) -> Eigenpair:
        """Of the next-generation matrix F (I - P)^-1: R0, and the shares of the newborns on the nodes."""
        if self._lifetimes.is_unbounded(self._births):
            return Eigenpair(np.inf, np.zeros(len(self._births)))
        return self._lifetimes.generation(self._births)
