"""The LTRE of two sets of parameters: classical (Caswell 1989), and exact with interactions (Hernández et al. 2023)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.demography.life_history import Demography
from ipmfast.analysis.demography.low_density import establishment_at_low_density, spectrum_at_low_density
from ipmfast.analysis.demography.sensitivity import sensitivities
from ipmfast.analysis.demography.smoothness import switches
from ipmfast.analysis.ltre.pair import Change
from ipmfast.analysis.sweeps.models import FEWEST_FAST, SweptModels
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError, quoted, without_place
from ipmfast.support.executors import Execution

MOST_MIXTURES = 2**12  # each is one growth rate, and all but one give an effect

Mixture = tuple[int, ...]  # the changes that are made to the reference, by their places in rising order


def require_finite_births(matrices: Matrices) -> None:
    if establishment_at_low_density(matrices) == np.inf:
        raise InputError("the probability of establishing is infinite at low density, so there is no growth rate.")


def classical(reference: Matrices, changes: Sequence[Change]) -> dict[str, float]:
    """Each change times the growth rate's derivative in it, at the mean of the two sets."""
    cases = switches(reference).intersection(change.parameter for change in changes)
    if cases:
        raise InputError(
            f"{quoted(min(cases))} only picks a case, so it has no mean and no derivative; compare by transition, "
            "or by the exact effects."
        )
    try:
        at_mean = _with_numbers(reference.discrete, {each: (each.reference + each.treatment) / 2 for each in changes})
        pattern = Pattern(at_mean)
        table = sensitivities(at_mean, pattern, Demography(at_mean, pattern), only={each.label for each in changes})
    except InputError as error:
        raise _invalid(reference.discrete, "at the mean of the two sets of parameters", error) from None
    slopes = table.sensitivity["growth_rate"]
    return {each.label: (each.treatment - each.reference) * slopes[each.label] for each in changes}


def exact(reference: Matrices, changes: Sequence[Change], order: int | None) -> dict[tuple[str, ...], float]:
    """The effect of each set of up to `order` changes: what they do together, beyond what the smaller sets in it do."""
    if not changes:
        return {}
    mixtures = _mixtures(len(changes), min(order or len(changes), len(changes)))
    effects = dict(zip(mixtures, _growth_rates(reference, changes, mixtures), strict=True))
    # Taking the difference in each change in turn leaves the alternating sum over all the subsets.
    with_change: list[list[Mixture]] = [[] for _ in changes]
    for mixture in mixtures:
        for change in mixture:
            with_change[change].append(mixture)
    for change, containing in enumerate(with_change):
        for mixture in containing:
            effects[mixture] -= effects[tuple(other for other in mixture if other != change)]
    return {tuple(changes[each].label for each in mixture): effects[mixture] for mixture in mixtures[1:]}


def _mixtures(count: int, order: int) -> list[Mixture]:
    """From the smallest, which is the reference itself."""
    needed = 1
    for size in range(1, order + 1):
        needed += math.comb(count, size)
        if needed > MOST_MIXTURES:
            advice = f"ask for interactions only up to order {size - 1}" if size > 1 else "compare by transition"
            raise InputError(
                f"{count:,} values differ, and exact effects are limited to {MOST_MIXTURES:,} mixtures; {advice}."
            )
    return [mixture for size in range(order + 1) for mixture in itertools.combinations(range(count), size)]


def _growth_rates(reference: Matrices, changes: Sequence[Change], mixtures: Sequence[Mixture]) -> list[float]:
    """Many are taken as a sweep, where one can serve: it varies no list, and needs the model at a density of 0."""
    discrete = reference.discrete
    is_at_zero = not any(reference.values[name] for name in discrete.observed)
    if len(mixtures) >= FEWEST_FAST and is_at_zero and not any(change.place for change in changes):
        columns = {
            change.parameter: [change.treatment if place in mixture else change.reference for mixture in mixtures]
            for place, change in enumerate(changes)
        }
        try:
            growth_rates = SweptModels(discrete, columns, Execution()).column("growth_rate")
            if np.isfinite(growth_rates).all():
                return list(map(float, growth_rates))
        except InputError:
            pass  # taken one by one, the smallest mixture that is to blame says so
    return [_growth_rate(discrete, [changes[place] for place in mixture]) for mixture in mixtures]


def _growth_rate(reference: Discretisation, made: Sequence[Change]) -> float:
    try:
        return spectrum_at_low_density(_with_numbers(reference, {each: each.treatment for each in made})).radius
    except InputError as error:
        place = f"with the treatment's {_listed(made)} and the reference's other values, as exact effects need"
        raise _invalid(reference, place, error) from None


def _with_numbers(discrete: Discretisation, numbers: Mapping[Change, float]) -> Matrices:
    """A checked model, with these numbers in place of its own."""
    definition = discrete.definition
    values = {change.parameter: np.array(definition.parameters[change.parameter]) for change in numbers}
    for change, number in numbers.items():
        values[change.parameter][change.place] = number
    matrices = Matrices.of(discrete.with_parameters({name: value.tolist() for name, value in values.items()}))
    require_finite_births(matrices)
    return matrices


def _listed(changes: Iterable[Change]) -> str:
    return ", ".join(change.label for change in changes)


def _invalid(discrete: Discretisation, place: str, error: InputError) -> InputError:
    return InputError(f"{place}, {without_place(discrete.definition.label, error)}")
