"""Normal growth whose mean a trait only shifts, as age and quality usually do, needs one matrix for all its values.

Shifting the mean m(x) by δ multiplies the kernel by exp(δ x_next / sd²) and by exp(-δ (m(x) + δ/2) / sd²). So the
matrix of each value is a shared one between two vectors, and all are applied in one product of matrices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ipmfast.discrete.chains import Spread, SpreadShape
from ipmfast.discrete.entries import SMALLEST_NORMAL
from ipmfast.discrete.terms import SIZES
from ipmfast.language.functions import Values, evaluate, evaluate_along
from ipmfast.language.points import coordinate_read_by

MOST_SHARED = 4_000_000  # entries of the shared matrix. So fine a mesh is mostly needed for a narrow band
MOST_SDS = 15  # of a shift, so that what has underflowed in the shared matrix is below 1e-110 in the true one
LARGEST_EXPONENT = 150  # of either vector, which then costs two digits, and 65 orders of magnitude near underflow
ROUNDING = 1e-13  # in standard deviations, by which a mean may differ from the usual one plus a shift


class Shifts(NamedTuple):
    """The mean of a matrix and a source is usual[source] + shifts[matrix]. All are in standard deviations."""

    targets: np.ndarray
    usual: np.ndarray
    shifts: np.ndarray


def shifts_of(spread: Spread, values: Values) -> Shifts | None:
    """None unless the spread is of this kind, and its shifts are small enough to be safe."""
    shape = spread.shape
    if spread.expr.op != "bell" or shape.matrices == 1 or shape.sources * shape.targets > MOST_SHARED:
        return None
    at, mean, inverse_sd = spread.expr.args
    if coordinate_read_by(at) not in spread.new or "x_next" in mean.names or inverse_sd.names & SIZES:
        return None
    per_sd = float(evaluate(inverse_sd, values))
    means = evaluate_along(mean, values, "x", spread.source.nodes).reshape(shape.matrices, shape.sources) * per_sd
    targets = evaluate_along(at, values, "x_next", spread.target.nodes) * per_sd
    if not np.isfinite(means).all():
        return None

    shifts = means[:, 0] - (means[:, 0].max() + means[:, 0].min()) / 2
    usual = means[0] - shifts[0]
    # Sizes are measured from the middle of all that occur, which keeps both exponents small.
    least = min(targets.min(), usual.min())
    reach = (max(targets.max(), usual.max()) - least) / 2
    is_safe = shifts.max() <= MOST_SDS and shifts.max() * reach <= LARGEST_EXPONENT
    if not (is_safe and np.abs(means - usual - shifts[:, None]).max() <= ROUNDING):
        return None
    return Shifts(targets - (least + reach), usual - (least + reach), shifts)


class ShiftedSpread(NamedTuple):
    """Its entries are before[matrix, 0, source] x numbers[source, target] x after[matrix, 0, target]."""

    shape: SpreadShape
    before: np.ndarray
    numbers: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, shape: SpreadShape, means: Shifts) -> ShiftedSpread:
        shifts = means.shifts[:, None, None]
        shared = np.exp(-0.5 * (means.targets - means.usual[:, None]) ** 2)
        shared[shared < SMALLEST_NORMAL] = 0  # such numbers are slow
        return cls(shape, np.exp(-shifts * (means.usual + shifts / 2)), shared, np.exp(shifts * means.targets))

    @property
    def links(self) -> int:
        return self.shape.products

    def absolute(self) -> ShiftedSpread:
        return self

    def times(self, counts: np.ndarray) -> np.ndarray:
        return self._through(counts, self.before, self.numbers, self.after)

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        return self._through(weights, self.after, self.numbers.T, self.before)

    def _through(self, vector: np.ndarray, first: np.ndarray, shared: np.ndarray, last: np.ndarray) -> np.ndarray:
        by_matrix = (self.shape.matrices, self.shape.rows, -1)
        product = (vector.reshape(by_matrix) * first).reshape(-1, len(shared)) @ shared
        return (product.reshape(by_matrix) * last).ravel()

    def nonzero(self) -> tuple[np.ndarray, ...]:
        """The matrix, source, target and value of each entry that is not 0."""
        entries = self.numbers * self.after * self.before.mT
        places = np.nonzero(entries)
        return *places, entries[places]
