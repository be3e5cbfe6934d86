"""Following a population through the years, which gives its long-run growth rate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.assembly import ALWAYS_DENSE
from ipmfast.analysis.algebra.matrices import when_rare
from ipmfast.analysis.algebra.spectra import Spectrum
from ipmfast.analysis.years.kernels import (
    MOST_NODES,
    Kernels,
    Nodes,
    as_matrix,
    kernels_on,
    nodes_to_try,
    products_in_a_step,
    too_large,
)
from ipmfast.analysis.years.periods import period_of, require_no_trend, signals_behind
from ipmfast.analysis.years.rare import terms_when_rare
from ipmfast.analysis.years.sequence import MOST_TYPES, Years
from ipmfast.analysis.years.walking import RepeatedCycle, blocks_in, walk
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError
from ipmfast.forcing.signals import Forcing, read_sources
from ipmfast.support.memory import require_memory

STRETCHES = 32  # into which the years are cut. They are taken to be independent, so their spread gives the errors

# The estimate in an analysis. Its length is set by the nodes and not by the clock, so that a report repeats.
REPORT_SEED = 0
REPORT_BURN_IN = 500
TRIAL_STEPS = 2000  # which show how many nodes are needed
MOST_REPORT_STEPS = 100_000
REPORT_ENTRIES = 2 * 10**9  # of all its steps' kernels together, which take a second or so
COST_OF_BUILDING = 15  # an entry, against that of using one that is kept
COST_OF_A_CHAIN = 10**5  # in entries: of the calls to NumPy that it takes, however small it is


@dataclass(frozen=True)
class ForcedGrowth:
    """The long-run growth under a model's own [forcing], at low density. Get it as `Analysis.forced_growth`.

    Attributes
    ----------
    log_rate : float
        The logarithm of the growth rate for one step, so the population grows if it is above 0. It is minus infinity
        if some run of years leaves nobody.
    standard_error : float
        Of `log_rate`. It is 0 for a cycle, whose rate is exact.
    period : int or None
        The steps after which the forcing repeats, or None if it does not.

    Examples
    --------
    >>> import ipmfast
    >>> parts = ipmfast.load("soay").parts | {"forcing": {"survival_intercept": "[-9, -9, -11][t % 3]"}}
    >>> growth = ipmfast.Model(**parts).discretize().analyze().forced_growth
    >>> round(growth.log_rate, 2), growth.standard_error, growth.period
    (-0.03, 0.0, 3)
    """

    log_rate: float
    standard_error: float
    period: int | None


def standard_error(by_stretch: np.ndarray) -> np.ndarray:
    """Of the mean along the first axis."""
    return by_stretch.std(axis=0, ddof=1) / math.sqrt(len(by_stretch))


@dataclass(frozen=True)
class Path:
    """A population's way through the years: once round a cycle from its stable state, or along a random sequence.

    Attributes
    ----------
    stretches
        Of the steps after the burn-in. A cycle is a single one.
    starts
        The shares with which each block of a stretch begins, by its first step.
    cycle
        The leading eigenvalue and eigenvectors of the product of a cycle's kernels; None for a random sequence.
    """

    years: Years
    kernels: Kernels
    stretches: list[slice]
    starts: dict[int, np.ndarray]
    growth: ForcedGrowth
    cycle: Spectrum | RepeatedCycle | None


def follow(years: Years, candidates: Iterable[Nodes], burn_in: int | None) -> Path:
    """On the first nodes that serve at every step. If the burn-in is None, the years are one cycle."""
    for nodes in candidates:
        kernels = kernels_on(years, nodes)
        path = _round_a_cycle(years, kernels) if burn_in is None else _along_a_sequence(years, kernels, burn_in)
        if path:
            return path
    raise too_large(years, f"runs of more than {MOST_TYPES} different years")


class _Followed(NamedTuple):
    starts: dict[int, np.ndarray]  # of each block, by its first step
    log_rates: np.ndarray  # the mean in each part of the years


def _forward(kernels: Kernels, start: np.ndarray, parts: list[slice]) -> _Followed | None:
    """Follow a population through some consecutive parts of the years. None if the nodes fail."""
    blocks = parts[-1].stop // kernels.steps_at_once + len(parts)
    require_memory(start.nbytes * blocks, "following the years", "take fewer steps, or a coarser mesh.")
    starts = {}
    means = np.zeros(len(parts))
    for number, part in enumerate(parts):
        for steps in blocks_in(part, kernels):
            starts[steps.start] = start
            block = kernels.block(steps)
            shares, growth = walk(block.kernels, start)
            if steps.start == 0:
                shares[0] = 0  # an even start is no test of the nodes, and is soon forgotten
            if not kernels.serve(block, shares[:-1]):
                return None
            with np.errstate(divide="ignore"):
                means[number] += np.log(growth).sum() / (part.stop - part.start)
            start = shares[-1].copy()
    return _Followed(starts, means)


def _along_a_sequence(years: Years, kernels: Kernels, burn_in: int) -> Path | None:
    edges = np.linspace(burn_in, years.steps, STRETCHES + 1).round().astype(int)
    stretches = list(itertools.starmap(slice, itertools.pairwise(edges.tolist())))
    followed = _forward(kernels, kernels.mesh.weights, [slice(0, burn_in), *stretches])
    if followed is None:
        return None
    by_stretch = followed.log_rates[1:]  # after the burn-in
    log_rate = float(np.average(by_stretch, weights=np.diff(edges)))
    error = float(standard_error(by_stretch)) if log_rate > -math.inf else 0.0
    return Path(years, kernels, stretches, followed.starts, ForcedGrowth(log_rate, error, None), cycle=None)


def _round_a_cycle(years: Years, kernels: Kernels) -> Path | None:
    steps = slice(0, years.steps)
    cycle: Spectrum | RepeatedCycle
    if kernels.mesh.size <= (ALWAYS_DENSE if years.discrete.has_chains else MOST_NODES):
        product, log_factor = _product(kernels, steps)
        cycle = Spectrum(product)
    else:
        cycle = RepeatedCycle(kernels, steps)
        log_factor = cycle.log_factor
    followed = _forward(kernels, cycle.right if cycle.radius else np.zeros(kernels.mesh.size), [steps])
    if followed is None:
        return None
    log_rate = (math.log(cycle.radius) + log_factor) / years.steps if cycle.radius else -math.inf
    return Path(years, kernels, [steps], followed.starts, ForcedGrowth(log_rate, 0.0, years.steps), cycle)


def _product(kernels: Kernels, cycle: slice) -> tuple[np.ndarray, float]:
    """Of a cycle's kernels, and the logarithm of the factor that has been taken out to keep it within range."""
    product = np.eye(kernels.mesh.size)
    log_factor = 0.0
    for steps in blocks_in(cycle, kernels):
        for kernel in kernels.block(steps).kernels:
            product = as_matrix(kernel, len(product)) @ product
            largest = np.abs(product).max() or 1.0
            product /= largest
            log_factor += math.log(largest)
    return product, log_factor


def own_growth(discrete: Discretisation, forced: Collection[str], ranged: Collection[str]) -> ForcedGrowth:
    """Under the model's own signals for the `forced` names. Raises InputError, with the reason, if there is no rate."""
    terms = terms_when_rare(discrete, {*forced, *ranged}, [when_rare(discrete)])
    in_kernel = frozenset().union(*(term.names for term in terms))
    if not in_kernel.isdisjoint(ranged):
        raise InputError(f"the growth depends on {min(in_kernel.intersection(ranged))}, which is given as a range.")
    names = in_kernel.intersection(forced)
    signals = Forcing(discrete.definition, read_sources(discrete.definition.forcing).sources, REPORT_SEED, "refuse")
    require_no_trend(signals, names)
    period = period_of(signals, names)
    if period:
        years = Years(discrete, signals, names, period)
        return follow(years, nodes_to_try(years), burn_in=None).growth
    series = sorted(signals_behind(signals, names).intersection(signals.series))
    if series:
        raise InputError(f"the series of {', '.join(series)} comes to an end, so it gives no long-run rate.")

    trial = _sampled_path(discrete, signals, names, TRIAL_STEPS)
    cost_of_step = products_in_a_step(trial.years, trial.kernels.mesh)
    if trial.years.firsts is None:
        cost_of_step *= COST_OF_BUILDING
    if trial.years.discrete.has_chains:
        cost_of_step += COST_OF_A_CHAIN * len(trial.years.terms)
    steps = min(REPORT_ENTRIES // cost_of_step, MOST_REPORT_STEPS)
    if steps < 2 * TRIAL_STEPS:
        return trial.growth
    return _sampled_path(discrete, signals, names, steps).growth


def _sampled_path(discrete: Discretisation, signals: Forcing, names: Collection[str], steps: int) -> Path:
    years = Years(discrete, signals, names, REPORT_BURN_IN + steps)
    return follow(years, nodes_to_try(years), REPORT_BURN_IN)
