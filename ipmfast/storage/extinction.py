"""The risk of quasi-extinction over time, from the times at which replicates first fell below a threshold."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from ipmfast.support.optional import optional_library

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class ExtinctionCurve:
    """The risk of quasi-extinction over time, as given by `Summary.extinction_curve`.

    Attributes
    ----------
    time : numpy.ndarray
        The first and last times of the summary, and each time at which the curve rises.
    probability : numpy.ndarray
        The share of replicates whose total, or other series, has been below the threshold by that time.
    standard_error : numpy.ndarray
        The binomial standard error of that share, with any series as given. Copies of a replicate count once.
        Where replicates share rows of `draws`, it is from the spread among the rows, if that gives more.

    Examples
    --------
    >>> import ipmfast
    >>> system = ipmfast.thistle().discretize(50)
    >>> run = system.simulate(200, {"u": "exp(ar1(0, 1, 0.9))"}, replicates=100, burn_in=20, threshold=60, seed=1)
    >>> curve = run.summary.extinction_curve()
    >>> print(f"{curve.probability[-1]:.2f} +- {curve.standard_error[-1]:.2f} by time {curve.time[-1]}")
    0.29 +- 0.05 by time 200
    """

    time: np.ndarray
    probability: np.ndarray
    standard_error: np.ndarray

    def to_pandas(self) -> DataFrame:
        """The curve as a table.

        Returns
        -------
        pandas.DataFrame
            With the columns time, probability and standard_error. A probability holds until the next time.

        Raises
        ------
        InputError
            If pandas is not installed.
        """
        return optional_library("pandas", "to_pandas()").DataFrame(asdict(self))

    def __repr__(self) -> str:
        risk = f"{self.probability[-1]:.3g} +- {self.standard_error[-1]:.2g}"
        return f"<ExtinctionCurve from time {self.time[0]:,} to {self.time[-1]:,}: the risk reaches {risk}>"


def curve_of(falls: np.ndarray, ends: tuple[int, int], effective_count: float, draw_rows: int) -> ExtinctionCurve:
    """From each replicate's first fall, or infinity. `ends` are the first and last times that were watched."""
    times = np.union1d(ends, falls[np.isfinite(falls)]).astype(np.int64)
    share = np.searchsorted(np.sort(falls), times, side="right") / len(falls)
    variance = share * (1 - share) / effective_count
    if 1 < draw_rows < len(falls):
        among_rows = _mean_square_of_shares(falls.reshape(-1, draw_rows), times) - share**2
        variance = np.maximum(variance, among_rows / draw_rows)
    return ExtinctionCurve(times, share, np.sqrt(variance))


def _mean_square_of_shares(falls: np.ndarray, times: np.ndarray) -> np.ndarray:
    """At each time, of the share of each row's replicates that have fallen. From falls[repeat, row]."""
    repeats, rows = falls.shape
    in_turn = np.sort(falls, axis=0).ravel()
    gains = np.repeat(2 * np.arange(repeats) + 1, rows)  # in the square of a row's count, as each of its own falls
    order = np.argsort(in_turn)
    squares = np.append(0, np.cumsum(gains[order]))
    return squares[np.searchsorted(in_turn[order], times, side="right")] / (repeats**2 * rows)
