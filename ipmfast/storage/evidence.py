"""How much a run's replicates are worth as evidence.

A standard error from their spread takes them to be independent. Those that are given the same series are copies, and
those that share a series or a trend beside their own random draws move together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ipmfast.storage.layout import Attributes

ENOUGH_BATCHES = 4  # for a standard error to come from their spread
BEYOND_CHANCE = 3  # standard deviations of a ratio of variances; independent replicates pass it about once in 100 runs

# The attribute that says how the forcing varies, and its values
ATTRIBUTE = "forcing_kind"
RANDOM = "random"  # only by each replicate's own draws
GIVEN = "given"  # by no draws: only by series and functions of time, if at all
MIXED = "mixed"


def forcing_kind(attributes: Attributes) -> str:
    """A file of format 1 does not say, so nothing is assumed of it."""
    return str(attributes.get(ATTRIBUTE, MIXED))


class Distinct(NamedTuple):
    """One replicate from each set of copies, and the share of all the replicates for which it stands."""

    replicates: np.ndarray
    shares: np.ndarray

    @property
    def effective_count(self) -> float:
        """The number of independent replicates whose mean would be as precise."""
        is_even = (self.shares == self.shares[0]).all()
        return len(self.shares) if is_even else float(1 / np.sum(self.shares**2))


def distinct_replicates(outcomes: np.ndarray, kind: str) -> Distinct:
    """From outcomes[any, replicate].

    Under random forcing some may agree by chance, as when a rare event spares most of them. Those are no copies.
    """
    count = outcomes.shape[1]
    if (outcomes == outcomes[:, :1]).all():
        return Distinct(np.zeros(1, dtype=int), np.ones(1))
    if kind != GIVEN:
        return Distinct(np.arange(count), np.full(count, 1 / count))
    _, firsts, copies = np.unique(outcomes, axis=1, return_index=True, return_counts=True)
    order = np.argsort(firsts)
    return Distinct(firsts[order], copies[order] / count)


def error_among_rows(outcomes: np.ndarray, draw_rows: int) -> np.ndarray:
    """The standard error of the mean of outcomes[..., replicate], with each row of the draws as one observation.

    No length of run tells what other rows would have given. It is NaN for a run with fewer than two rows.
    """
    if draw_rows < 2:
        return np.full(outcomes.shape[:-1], np.nan)
    by_row = outcomes.reshape(*outcomes.shape[:-1], -1, draw_rows).mean(axis=-2)
    return by_row.std(axis=-1, ddof=1) / np.sqrt(draw_rows)


def shared_error(batch_means: np.ndarray, distinct: Distinct, kind: str) -> float:
    """The standard error of the mean of batch_means[batch, distinct replicate] if the replicates move together; else 0.

    It is then that of their average, taken as a single series.
    """
    batches, replicates = batch_means.shape
    if kind == RANDOM or replicates == 1 or batches < ENOUGH_BATCHES:
        return 0.0
    variance_of_average = (batch_means @ distinct.shares).var(ddof=1)
    departures = batch_means - batch_means.mean(axis=0)
    own_variance = departures.var(axis=1, ddof=1).sum() / (batches - 1)
    if_independent = own_variance / distinct.effective_count
    if not variance_of_average > if_independent * (1 + BEYOND_CHANCE * np.sqrt(2 / (batches - 1))):
        return 0.0
    return float(np.sqrt(variance_of_average / batches))
