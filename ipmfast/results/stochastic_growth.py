"""The stochastic growth rate of a linear model, estimated from a run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ipmfast.errors import InputError
from ipmfast.storage.damage import damaged
from ipmfast.storage.evidence import Distinct, distinct_replicates, error_among_rows, forcing_kind, shared_error
from ipmfast.storage.reader import RunReader
from ipmfast.storage.statistics import ENOUGH_REPLICATES

_STRETCHES = 32  # into which each replicate is cut, where their own spread cannot give the error


@dataclass(frozen=True)
class StochasticGrowth:
    """The long-run growth rate of a linear model in a varying environment.

    It comes from `Run.stochastic_growth` or `System.stochastic_growth`.

    Attributes
    ----------
    log_growth_rate : float
        The mean of log(total(t + 1) / total(t)). It is a logarithm, so the population grows where it is above 0. If a
        replicate has died out altogether, it is minus infinity.
    standard_error : float
        Of that mean, allowing for autocorrelation, and for replicates that share a series or a trend.

    Examples
    --------
    >>> import ipmfast
    >>> system = ipmfast.load("soay").discretize(50)
    >>> run = system.simulate(2000, {"survival_intercept": "survival_intercept + normal(0, 0.5)"}, burn_in=100, seed=1)
    >>> growth = run.stochastic_growth()
    >>> print(f"{growth.log_growth_rate:.3f} +- {growth.standard_error:.3f}")
    0.009 +- 0.002
    """

    log_growth_rate: float
    standard_error: float


def estimate_growth(reader: RunReader) -> StochasticGrowth:
    """From the gains in log_total over long stretches after the burn-in, which are taken to be independent."""
    if "log_total" not in reader.names:
        raise InputError(
            "a stochastic growth rate belongs to a linear model: no density dependence, and no immigration. "
            "For the rate at low density, see stochastic_sensitivity(forcing).log_growth_rate."
        )
    rows = _ends_of_stretches(reader)
    log_totals = reader.source.read("log_total", rows)
    if np.isinf(log_totals).any():
        return StochasticGrowth(-np.inf, 0.0)
    gains = np.diff(log_totals, axis=0)  # [stretch, replicate]
    lengths = np.diff(reader.source.read("time", rows))[:, None]
    if (lengths <= 0).any():
        raise damaged(reader.path, "its times are out of order")
    rate = gains.sum() / (lengths.sum() * reader.settings.replicates)
    among_rows = error_among_rows(gains.sum(axis=0) / lengths.sum(), reader.settings.draw_rows)
    kind = forcing_kind(reader.attributes)
    distinct = distinct_replicates(gains, kind)
    gains = gains[:, distinct.replicates]
    shared = shared_error(gains / lengths, distinct, kind)
    error = np.maximum(_error_if_independent(gains, lengths, distinct), shared)
    return StochasticGrowth(float(rate), float(np.fmax(error, among_rows)))


def _error_if_independent(gains: np.ndarray, lengths: np.ndarray, distinct: Distinct) -> float:
    """From gains[stretch, distinct replicate]: by the replicates' spread, or by that of the stretches within few."""
    steps = lengths.sum()
    if len(distinct.replicates) >= ENOUGH_REPLICATES:
        gains = gains.sum(axis=0, keepdims=True)
        lengths = lengths.sum(axis=0, keepdims=True)
    if gains.size == 1:
        return np.nan
    rate = gains.sum() / (steps * len(distinct.replicates))
    variance_per_step = np.sum((gains - rate * lengths) ** 2 / lengths) / (gains.size - 1)
    return float(np.sqrt(variance_per_step / (steps * distinct.effective_count)))


def _ends_of_stretches(reader: RunReader) -> np.ndarray:
    """Evenly spaced rows, from the first recorded time after the burn-in to the last."""
    settings = reader.settings
    first = settings.times.before(settings.burn_in)
    last = reader.valid_length("time") - 1
    if last <= first:
        raise InputError("the run has fewer than two recorded times after its burn-in.")
    return np.unique(np.linspace(first, last, _STRETCHES + 1).round().astype(int))
