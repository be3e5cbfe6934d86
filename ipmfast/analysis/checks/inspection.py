"""All the checks of a model on its mesh, in order. Each topic has a module of its own beside this one."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.checks.context import Context, Year
from ipmfast.analysis.checks.eviction import evictions, improper_distributions
from ipmfast.analysis.checks.flaws import Flaw
from ipmfast.analysis.checks.growth import explosion, immortality
from ipmfast.analysis.checks.life_cycle import gaps_in_life_cycle
from ipmfast.analysis.checks.narrow import narrow_distributions
from ipmfast.analysis.checks.rates import densities_meant_as_draws, impossible_rates
from ipmfast.analysis.demography.forced import own_forcing
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.memory import Memory
from ipmfast.errors import InputError
from ipmfast.support.lazy import cached_property


class Inspection:
    """Looks for the classic mistakes in an IPM, which give a wrong answer without a word. It is quick on any mesh."""

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete = discrete
        self.definition = discrete.definition
        self.memory = Memory()  # of what depends on all the values, unlike that of the discretisation
        self._unforced = Context(discrete, [Year({})])

    @property
    def matrices(self) -> Matrices:
        """At the fixed values, for the model's own mesh. The checks and the analysis share them."""
        return self._unforced.own_matrices

    @cached_property
    def pattern(self) -> Pattern:
        """Of those matrices."""
        if self._unforced.is_small(self.discrete.mesh):
            return self._unforced.pattern
        return Pattern(self.matrices)

    def context(self, years: Sequence[Year], varying: Collection[str] = (), own: Matrices | None = None) -> Context:
        """The model in some years. See `Context`."""
        if own is not None and own.discrete is not self.discrete:
            return Context(own.discrete, years, varying, own)
        if not varying and not years[0].changes:
            return self._unforced
        return Context(self.discrete, years, varying, own)

    @cached_property
    def fixed(self) -> Context:
        """The model at its fixed values, of which its own forcing may change some."""
        forced = sorted(own_forcing(self.discrete).names)
        return self.context([Year({name: self.discrete.values[name] for name in forced})], forced)

    @cached_property
    def at_fixed_values(self) -> list[Flaw]:
        """The serious flaws of an analysis."""
        return self.flaws_in(self.fixed.years, self.fixed.varying)

    def flaws(self, context: Context, notes: bool = False) -> list[Flaw]:
        """The serious flaws. With `notes`, a more thorough list of all."""
        flaws = []
        with np.errstate(all="ignore"):
            for year in context.each_year:
                flaws += [flaw.at(year.first_changes) for flaw in _flaws_of_a_year(year, notes)]
            flaws += _flaws_of_the_long_run(context, notes)
        return [flaw for flaw in flaws if notes or flaw.serious]

    def flaws_in(self, years: Sequence[Year], varying: Collection[str]) -> list[Flaw]:
        """The serious flaws in those of some years that the model can take. A run reports any other itself."""
        cases = [(*year.changes.items(), year.share) for year in years]
        key = ("flaws", *cases, *varying)
        return self.memory.recall(key, lambda: self._flaws_in_valid_years(years, varying))

    def _flaws_in_valid_years(self, years: Sequence[Year], varying: Collection[str]) -> list[Flaw]:
        valid = [year for year in years if self._is_valid(year.changes)]
        if not valid:
            return []
        whole = sum(year.share for year in valid)
        return self.flaws(self.context([Year(year.changes, year.share / whole) for year in valid], varying))

    def _is_valid(self, changes: Mapping[str, float]) -> bool:
        try:
            self.discrete.enforce({**self.discrete.values, **changes}, changes)
        except InputError:
            return False
        return True


def _flaws_of_a_year(context: Context, notes: bool) -> Iterator[Flaw]:
    yield from narrow_distributions(context)
    yield from impossible_rates(context)
    yield from densities_meant_as_draws(context)
    yield from improper_distributions(context, notes)


def _flaws_of_the_long_run(context: Context, notes: bool) -> list[Flaw]:
    """These need the matrices, which cannot always be built. A check that fails does not stop the others."""
    try:
        context.matrices  # noqa: B018
    except InputError as error:
        return [_unchecked("eviction and the life cycle", error)]

    steady = {name: value for name, value in context.first_changes.items() if name not in context.varying}
    checks = {
        "eviction": evictions(context, notes),
        "survival": (flaw.at(steady) for flaw in immortality(context, thorough=notes)),
        "growth": (flaw.at(steady) for flaw in explosion(context)),
        "the life cycle": (flaw.at(steady) for flaw in gaps_in_life_cycle(context)),
    }
    flaws: list[Flaw] = []
    for what, found in checks.items():
        try:
            flaws.extend(found)
        except (InputError, np.linalg.LinAlgError) as error:
            flaws.append(_unchecked(what, error))
    return flaws


def _unchecked(what: str, error: Exception) -> Flaw:
    message = f"{what} could not be checked: {error}"
    return Flaw("unchecked", "life cycle", message, serious=False, subject=what, noun="check")
