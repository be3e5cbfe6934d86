"""The evolutionarily stable value of a parameter: that of a resident which no mutant can invade."""

from __future__ import annotations

import itertools
from functools import cache

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import Spectrum, below, radius
from ipmfast.analysis.demography.invasion import Environment, named_species, species_with, warn_of_doubts
from ipmfast.analysis.demography.smoothness import moving_jumps, switches
from ipmfast.analysis.density.community import nodes_of, species_of
from ipmfast.errors import InputError, located, warn, without_place

RESIDENTS = 13  # spread over the range, between which selection is seen to turn
MUTANTS = 41  # spread over the range, which try to invade the answer
# As shares of the range:
STEP = 1e-4  # of the differences, of fourth order, that give the slope of a mutant's growth rate
NEAR = 3e-3  # two more mutants lie this far from the answer
TOLERANCE = 1e-12
NO_SELECTION = 1e-10  # a slope that changes the growth rate by less over the whole range is rounding
TURNS_SMOOTHLY = 1e-4  # at the answer, the slope is below this share of that on either side, unless it jumps


def ess(matrices: Matrices, parameter: str, ends: tuple[float, float], state: str | None) -> float:
    """See `System.ess`."""
    discrete = matrices.discrete
    with located(discrete.definition.label):
        selection = _Selection(matrices, parameter, ends, state)
        attracts = selection.singular_values()
        invaders = {value: selection.best_invader(value) for value in attracts}
        stable = [value for value, invader in invaders.items() if invader is None]
        if len(stable) > 1:
            shown = ", ".join(f"{value:.9g}" for value in stable)
            raise InputError(f"{parameter} has several ESSs in the range, at {shown}; narrow it to one.")
        if not stable:
            value = max(attracts, key=lambda each: attracts[each])  # one that attracts, if there is any
            kind = "and leads there, so the population may branch" if attracts[value] else "and leads away from there"
            raise InputError(
                f"no ESS was found. Selection on {parameter} stops at {value:.9g}, {kind}: a mutant with "
                f"{invaders[value]:.6g} can invade it."
            )
    (value,) = stable
    warn_of_doubts(discrete, selection.environment(value))
    if not attracts[value]:
        label = discrete.definition.label
        warn(f"{label}: no mutant invades {parameter} = {value:.6g}, but from nearby values evolution leads away.")
    return value


class _Selection:
    """On one parameter of one species, within a range."""

    def __init__(self, matrices: Matrices, parameter: str, ends: tuple[float, float], state: str | None) -> None:
        self._discrete = discrete = matrices.discrete
        self._parameter = parameter
        self._low, self._high = sorted(ends)
        self._width = self._high - self._low
        if not self._width:
            raise InputError("give two different values to search between.")
        self._everyone = species_of(discrete, matrices.values, [parameter])
        if state is None:
            self._species = species_with(discrete, self._everyone, [parameter])
        else:
            self._species = named_species(discrete, self._everyone, [state])
        if not (discrete.feedback([parameter]) or discrete.definition.recruitment):
            raise InputError("nothing depends on density, so the residents have no equilibrium for a mutant to invade.")
        if matrices.immigrants()[nodes_of(matrices.mesh, self._species)].any():
            raise InputError("immigrants keep up the residents whatever mutants do, so there is no ESS.")
        middle = matrices.changed({parameter: (self._low + self._high) / 2})
        if parameter in switches(matrices) | moving_jumps(middle):
            raise InputError(
                f"{parameter} picks a case or moves a jump, so selection on it has no slope; make the step smooth, as "
                "with logistic."
            )
        self.environment = cache(self._environment)

    def _environment(self, resident: float) -> Environment:
        own = self._discrete
        with located(f"at {self._parameter} = {resident:g}"):
            try:
                return Environment(Matrices.of(own.with_parameters({self._parameter: resident})), self._everyone)
            except InputError as error:
                raise InputError(without_place(own.definition.label, error)) from None

    def slope(self, resident: float) -> float:
        """Of a mutant's growth rate in its parameter, at the resident's value. NaN if the resident dies out."""
        environment = self.environment(resident)
        if environment.states.isdisjoint(self._species):
            return np.nan
        step = STEP * self._width
        mutants = [{self._parameter: resident + steps * step} for steps in (0, -2, -1, 1, 2)]
        own, *others = environment.kernels(self._species, mutants)
        spectrum = Spectrum(own)
        far_below, just_below, just_above, far_above = (kernel @ spectrum.right for kernel in others)
        change = (8 * (just_above - just_below) - (far_above - far_below)) / (12 * step)
        return float(spectrum.left @ change / (spectrum.left @ spectrum.right))

    def singular_values(self) -> dict[float, bool]:
        """Each value at which selection turns, with whether evolution leads to it. Raises InputError if none does."""
        from scipy.optimize import brentq

        margin = 3 * STEP * self._width  # so that no mutant lies outside the range
        residents = np.linspace(self._low + margin, self._high - margin, RESIDENTS).tolist()
        slopes = {resident: self.slope(resident) for resident in residents}
        # A slope of NaN is kept, so that no pair of neighbours spans a resident that dies out.
        selected = [value for value in residents if not abs(slopes[value]) * self._width <= NO_SELECTION]
        singular = {}
        for left, right in itertools.pairwise(selected):
            if slopes[left] * slopes[right] < 0:
                value = float(brentq(self._slope_within_range, left, right, xtol=TOLERANCE * self._width))
                if abs(self.slope(value)) <= TURNS_SMOOTHLY * max(abs(slopes[left]), abs(slopes[right])):
                    singular[value] = slopes[left] > 0
        if not singular:
            where = f"between {self._parameter} = {self._low:g} and {self._high:g}"
            raise InputError(f"no ESS was found {where}: {_why_none(np.array([slopes[value] for value in selected]))}.")
        return singular

    def _slope_within_range(self, resident: float) -> float:
        slope = self.slope(resident)
        if np.isnan(slope):
            raise InputError(f"at {self._parameter} = {resident:g} the resident dies out; narrow the range.")
        return slope

    def best_invader(self, resident: float) -> float | None:
        """The mutant that grows fastest, of those tried. None if none grows."""
        near = np.clip(resident + NEAR * self._width * np.array([-1, 1]), self._low, self._high)
        mutants = [*np.linspace(self._low, self._high, MUTANTS).tolist(), *near.tolist()]
        environment = self.environment(resident)
        rates = [radius(environment.kernels(self._species, [{self._parameter: each}])[0]) for each in mutants]
        return mutants[int(np.argmax(rates))] if below(1, max(rates)) else None


def _why_none(slopes: np.ndarray) -> str:
    if not len(slopes):
        return "mutants fare just as the residents do"
    living = slopes[~np.isnan(slopes)]
    if not len(living):
        return "the resident dies out at every value tried"
    where = "at every value tried" if len(living) == len(slopes) else "wherever the resident persists"
    if living.min() > 0 or living.max() < 0:
        return f"selection favours {'higher' if living[0] > 0 else 'lower'} values {where}"
    return "selection changes its direction only by a jump, or where the resident dies out"
