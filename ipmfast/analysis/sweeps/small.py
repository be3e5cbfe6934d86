"""The fastest method of a sweep: small matrix models with a named law, side by side in vector lanes.

The last axis of each array counts the models.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ipmfast.analysis.algebra.spectra import TIE
from ipmfast.analysis.sweeps.kinds import Sign
from ipmfast.analysis.sweeps.quantities import (
    BALANCE,
    GROWTH,
    STABILITY,
    Columns,
    Group,
    Solved,
    balance_of,
    count_of,
    slopes_at,
)
from ipmfast.analysis.theorems.plain_law import PlainLaw
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.terms import SIZES
from ipmfast.kernels import small as compiled
from ipmfast.language.functions import evaluate
from ipmfast.language.graph import Expr

MOST_STAGES = 8  # the kernels are compiled for each number of stages, with their loops unrolled
ROWS_PER_VECTOR = 8  # the kernels take this many at a time
ROWS_PER_BATCH = 8192  # bounds the working memory


def serves(discrete: Discretisation, swept: Collection[str], groups: Collection[Group]) -> bool:
    """Whether this method can give these groups of a sweep."""
    if discrete.law(swept) is None or discrete.cells or discrete.feedback(swept) or discrete.signed:
        return False
    if discrete.immigration(discrete.equations(swept)):
        return False
    return discrete.mesh.size <= MOST_STAGES and set(groups) <= {GROWTH, BALANCE, STABILITY}


class Small:
    """The method for one model. It gives BALANCE and STABILITY together."""

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete = discrete

    def solve(self, swept: Columns, groups: Collection[Group], known: Columns, checked: bool) -> Solved:
        """As `Stacked.solve`. It needs nothing that is `known`, and gives the signs whether `checked` or not."""
        count = count_of(swept)
        spare = -count % ROWS_PER_VECTOR  # lanes of the last vector, which repeat the last row
        if spare:
            swept = {name: np.pad(column, (0, spare), mode="edge") for name, column in swept.items()}
        batch = _Batch(self._discrete, swept)
        law = self._discrete.law(swept)
        assert law is not None
        g = PlainLaw.of(law, batch.values)
        A = batch.flows()
        b = batch.recruits()
        c = batch.weights("y")
        is_sound = batch.has_valid_kernels()

        columns: Columns = {}
        signs = batch.zeros(A, b, c)
        with np.errstate(all="ignore"):
            if GROWTH in groups:
                columns["growth_rate"] = _spectral_radii(A + b[:, None] * (g.g_zero * c))
            if BALANCE in groups:
                columns |= _balance_and_stability(A, b, c, batch.weights("z"), g)
                signs.append(columns["spectral_radius"] >= 1 - TIE)
        for name, column in columns.items():
            columns[name] = column[:count] if column.ndim else np.full(count, column)
        signs = [sign if isinstance(sign, bool) else sign[:count] for sign in signs]
        return Solved(columns, is_sound[:count], signs, ranks=False)


def _balance_and_stability(A: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, g: PlainLaw) -> Columns:
    """A is overwritten."""
    # If nobody moves back a stage, the eigenvalues are on the diagonal.
    spectral_radius = _largest_on_diagonal(A) if _is_lower_triangular(A) else _spectral_radii(A)
    per_recruit = _accumulated(A, b)
    per_recruit[:, spectral_radius >= 1 - TIE] = np.nan
    gain = np.einsum("ij,ij->j", c, per_recruit)
    competition_gain = np.einsum("ij,ij->j", d, per_recruit)
    balance = balance_of(g, gain, competition_gain, per_recruit.sum(axis=0))
    slopes = slopes_at(g, balance)
    A += b[:, None] * (slopes.by_y * c + slopes.by_z * d)  # A is now the Jacobian
    return {**balance, "spectral_radius": spectral_radius, "jacobian_radius": _spectral_radii(A)}


class _Batch:
    """Builds A, b, c and d for many values of the parameters at once."""

    def __init__(self, discrete: Discretisation, swept: Columns) -> None:
        self.values = {**discrete.values, **swept}
        self._discrete = discrete
        self._mesh = discrete.mesh
        self._equations = discrete.equations()
        self._swept = swept
        self._count = count_of(swept)
        self._known: dict[Expr, float | np.ndarray] = {}  # parts without a size, which the entries share

    def _entries(self, expr: Expr, source: int | None, target: int | None) -> np.ndarray:
        """Values that broadcast to [target's stage, source's stage, model]."""
        if not expr.names & SIZES:
            return np.asarray(evaluate(expr, self.values, self._known))
        # Where there is no source or no target, the expression lacks that size, so any state's will do.
        sizes = {
            "x": self._mesh.axes[source or 0].nodes[:, None],
            "x_next": self._mesh.axes[target or 0].nodes[:, None, None],
        }
        return np.asarray(evaluate(expr, {**self.values, **sizes}))

    def has_valid_kernels(self) -> np.ndarray:
        """For each model: whether it keeps the limits that depend on both stages."""
        is_valid = np.ones(self._count, dtype=bool)
        for limit in self._discrete.limits:
            if limit.expr.names >= SIZES and self._varies(limit.expr.names):
                entries = self._entries(limit.expr, limit.source, limit.target)
                is_valid &= limit.holds(entries).all(axis=(0, 1))
        return is_valid

    def zeros(self, A: np.ndarray, b: np.ndarray, c: np.ndarray) -> list[Sign]:
        """For each entry that depends on what is swept: whether it is 0."""
        slices = self._mesh.slices
        equations = self._equations
        blocks = [c[slices[state]] for state, weight in equations.weights["y"].items() if self._varies(weight.names)]
        for term in (*equations.flows, *equations.recruits):
            if self._varies(term.names):
                source = term.transition.source
                rows = slices[term.transition.target]
                blocks.append(b[rows] if source is None else A[rows, slices[source]])
        entries = [entry for block in blocks for entry in block.reshape(-1, self._count)]
        return [False if entry.min() > 0 else entry == 0 for entry in entries]

    def _varies(self, names: frozenset[str]) -> bool:
        return not names.isdisjoint(self._swept)

    def flows(self) -> np.ndarray:
        """A, as [to, from, model]."""
        slices = self._mesh.slices
        A = np.zeros((self._mesh.size, self._mesh.size, self._count))
        for term in self._equations.flows:
            source = term.transition.source
            target = term.transition.target
            assert source is not None
            A[slices[target], slices[source]] += self._entries(term.expr, source, target)
        return A

    def recruits(self) -> np.ndarray:
        """b, as [stage, model]."""
        column = np.zeros((self._mesh.size, 1, self._count))
        for term in self._equations.recruits:
            target = term.transition.target
            column[self._mesh.slices[target]] += self._entries(term.expr, None, target)
        return column[:, 0]

    def weights(self, name: str) -> np.ndarray:
        """c for "y" and d for "z", as [stage, model]."""
        weights = np.zeros((self._mesh.size, self._count))
        for state, weight in self._equations.weights[name].items():
            weights[self._mesh.slices[state]] = self._entries(weight, state, None)
        return weights


def _is_lower_triangular(matrices: np.ndarray) -> bool:
    stages = len(matrices)
    return not any(matrices[row, row + 1 :].any() for row in range(stages))


def _largest_on_diagonal(matrices: np.ndarray) -> np.ndarray:
    stages = np.arange(len(matrices))
    return matrices[stages, stages].max(axis=0)


def _order(stages: int) -> tuple[int, ...]:
    """The kernels take the number of stages as the length of a tuple, so that it is known when they are compiled."""
    return (0,) * stages


def _spectral_radii(matrices: np.ndarray) -> np.ndarray:
    stages, _, count = matrices.shape
    radii = np.empty(count)
    compiled.spectral_radii(_order(stages), matrices, radii, compiled.scratch_for(stages))
    return radii


def _accumulated(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(I - A)^-1 b."""
    stages = len(A)
    solution = b.copy()
    compiled.accumulate(_order(stages), A, solution, compiled.scratch_for(stages))
    return solution
