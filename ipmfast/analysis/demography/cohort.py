"""A group of individuals of one age, followed through their lives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.masses import immortal_nodes
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.demography import events
from ipmfast.analysis.demography.ages import AgeSums, moved, sums_over_ages
from ipmfast.analysis.demography.events import Event
from ipmfast.analysis.demography.low_density import births_of, establishment_at_low_density, recruits_on
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError, located
from ipmfast.simulation.starts import start_counts
from ipmfast.support.lazy import cached_property
from ipmfast.support.validation import as_count

OLDEST_AGE = 10**5  # of a table by age, which takes a step for each


class _Age(NamedTuple):
    survivorship: float
    shares: np.ndarray  # of the survivors, on the nodes; NaN if there are none


def newborns_of(matrices: Matrices, parents: np.ndarray | None) -> np.ndarray:
    """The counts on the full mesh that are born to some counts on the nodes."""
    if parents is None:
        raise matrices.discrete.fault("nobody is born in the long run, so give the cohort's sizes as its start.")
    full_mesh = matrices.discrete.mesh
    born = moved(matrices, "reproduction", parents, matrices.mesh, full_mesh)
    return born + recruits_on(matrices, full_mesh, parents)


def given_cohort(discrete: Discretisation, start: object) -> np.ndarray:
    """The counts on the full mesh, from any form that the start of a run can have."""
    if isinstance(start, str) and start == "equilibrium":
        raise InputError("a cohort is followed at low density; for the equilibrium's sizes, give its .density.")
    counts = start_counts(discrete, start)
    if not counts.sum() > 0:
        raise InputError("the start of the cohort is empty; is it within the domain?")
    return counts


class Cohort:
    """Individuals of one age, followed until they die, with the rates of low density. `Demography.cohort` makes one.

    They have age 0 at their first census. Their offspring, among which any recruits count, belong to the parent's age
    at the census before. Those who grow out of the domain are dead. A variance includes the part that is due to the
    size at age 0. Everything is computed when asked for.

    Examples
    --------
    >>> import ipmfast
    >>> lambs = ipmfast.load("soay").discretize().analyze().demography.cohort()
    >>> lambs.survivorship(3).round(2).tolist()
    [1.0, 0.5, 0.38, 0.32]
    >>> round(lambs.life_expectancy, 1), round(lambs.mean_age_of_parents, 1)
    (5.2, 10.4)
    """

    def __init__(self, matrices: Matrices, counts: np.ndarray) -> None:
        self._matrices = matrices
        self._at_birth = counts / counts.sum()  # on the full mesh

    def __repr__(self) -> str:
        name = self._matrices.discrete.definition.name
        lifespan = f"life expectancy {self.life_expectancy:.6g} (variance {self.lifespan_variance:.6g})"
        return f"<Cohort of {name!r}: {lifespan}, lifetime offspring {self.lifetime_offspring:.6g}>"

    def survivorship(self, oldest: int) -> np.ndarray:
        """The share that is alive at each age.

        Parameters
        ----------
        oldest : int
            The last age, up to 100,000.

        Returns
        -------
        ndarray
            For the ages from 0 to `oldest`. It starts with 1.
        """
        return np.array([1.0, *(age.survivorship for age in self._later_ages(oldest))])

    def fecundity(self, oldest: int) -> np.ndarray:
        """The mean number of offspring at the next census, for an individual that is alive at each age.

        Parameters
        ----------
        oldest : int
            The last age, up to 100,000.

        Returns
        -------
        ndarray
            For the ages from 0 to `oldest`. It is NaN at an age that nobody reaches.
        """
        later = [self._offspring_by_node @ age.shares for age in self._later_ages(oldest)]
        return np.array([self._offspring_at_age_zero, *later])

    @property
    def life_expectancy(self) -> float:
        """The mean number of censuses alive, which is at least 1. Infinite if some never die."""
        return np.inf if self._censuses is None else 1 + self._censuses.plain

    @property
    def lifespan_variance(self) -> float:
        """The variance of that number. Infinite if some never die."""
        later = self._censuses
        if later is None:
            return np.inf
        mean_square = 2 * later.by_age - later.plain  # the square of n is the sum of 2k - 1 up to k = n
        return max(mean_square - later.plain**2, 0.0)

    @property
    def lifetime_offspring(self) -> float:
        """The mean number of offspring in a life. It differs from R0 if size is inherited, and may be infinite."""
        return np.inf if self._offspring is None else self._offspring_at_age_zero + self._offspring.plain

    @property
    def mean_age_of_parents(self) -> float | None:
        """The mean age at which the cohort has all those offspring. None if it has none; infinite if it never stops."""
        if self._offspring is None:
            return np.inf
        return self._offspring.by_age / self.lifetime_offspring if self.lifetime_offspring else None

    def first_reaching(self, goal: float | str | Callable[..., object], state: str | None = None) -> Event:
        """The chance of ever reaching a size or a stage, and the age and size at the first census there.

        Parameters
        ----------
        goal : float, str or callable
            A size or the number of a class, which is reached at that value or above; the name of a state, of a
            stage, of a trait's class, or of an observable that counts some of them; or a condition on x and the
            traits, such as "x == 2" or "(x > 3) & (age >= 1)". A cell is in the goal if its centre is.
        state : str, optional
            The state to which the size belongs. It is needed only if several have sizes or classes.

        Returns
        -------
        Event
            Those who start in the goal reach it at age 0.

        Raises
        ------
        InputError
            If no cell is in the goal, or if some wait for it almost for ever.

        Examples
        --------
        >>> import ipmfast
        >>> lambs = ipmfast.load("soay").discretize().analyze().demography.cohort()
        >>> grown = lambs.first_reaching(3.0)
        >>> round(grown.chance, 2), round(grown.mean_age, 1)
        (0.34, 2.2)
        """
        with located(self._matrices.discrete.definition.label):
            return events.first_reaching(self._matrices, self._at_birth, goal, state)

    def fatal_event(self, chance: object, state: str | None = None) -> Event:
        """The chance of dying in one way, such as by flowering, and the age and size at the census just before.

        Parameters
        ----------
        chance : str, float, callable, list or dict
            The chance that it happens between one census and the next, as the name of a rate or an expression in x
            and the traits. If a plant must first survive, that is "survival * flowering". Stages may have a number
            each, in a list or by their names.
        state : str, optional
            The state in which it happens. It is needed only if several have sizes or classes.

        Returns
        -------
        Event

        Raises
        ------
        InputError
            If the chance is not from 0 to 1, or if it and the model's survival together pass 1.

        Warns
        -----
        ModelWarning
            If the model's rates show that the event comes after a survival that `chance` leaves out.

        Examples
        --------
        >>> import ipmfast
        >>> seedlings = ipmfast.thistle().discretize().analyze().demography.cohort()
        >>> flowering = seedlings.fatal_event("survival * flowering")
        >>> round(flowering.chance, 2), round(flowering.mean_size, 1)
        (0.15, 2.5)
        """
        with located(self._matrices.discrete.definition.label):
            return events.fatal_event(self._matrices, self._at_birth, chance, state)

    @cached_property
    def _at_age_one(self) -> np.ndarray:
        """On the nodes."""
        matrices = self._matrices
        return moved(matrices, "survival", self._at_birth, matrices.discrete.mesh, matrices.mesh)

    def _later_ages(self, oldest: int) -> Iterator[_Age]:
        """From age 1. The shares are kept apart from their sum, which may become too small for a float."""
        survivorship = 1.0
        counts = self._at_age_one
        for _ in range(as_count("the oldest age", oldest, least=0, most=OLDEST_AGE)):
            surviving = float(counts.sum())
            survivorship *= surviving
            if surviving:
                shares = counts / surviving
                counts = self._matrices.survival @ shares
            else:
                shares = np.full(len(counts), np.nan)
            yield _Age(survivorship, shares)

    @cached_property
    def _offspring_by_node(self) -> np.ndarray:
        return births_of(self._matrices).sum(axis=0)

    @cached_property
    def _offspring_at_age_zero(self) -> float:
        matrices = self._matrices
        full_mesh = matrices.discrete.mesh
        born = moved(matrices, "reproduction", self._at_birth, full_mesh, matrices.mesh).sum()
        possible_recruits = matrices.weights("y", full_mesh) @ self._at_birth
        return float(born + establishment_at_low_density(matrices) * possible_recruits * matrices.b().sum())

    @cached_property
    def _censuses(self) -> AgeSums | None:
        return self._sums_of(np.ones(self._matrices.mesh.size))

    @cached_property
    def _offspring(self) -> AgeSums | None:
        return self._sums_of(self._offspring_by_node)

    @cached_property
    def _immortal(self) -> np.ndarray:
        return immortal_nodes(self._matrices)

    def _sums_of(self, weights: np.ndarray) -> AgeSums | None:
        return sums_over_ages(self._matrices.survival, self._at_age_one, weights, self._immortal)
