"""The fast path of a sweep: many small matrix models with a named law, side by side in compiled code.

The last axis of each array counts the models.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from ipmfast.analysis.algebra.spectra import TIE
from ipmfast.analysis.demography.sweep_point import checked_values
from ipmfast.analysis.theorems.plain_law import PlainLaw
from ipmfast.definition.laws import Law
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.limits import survival_limits
from ipmfast.discrete.terms import SIZES
from ipmfast.kernels import small
from ipmfast.language.functions import evaluate
from ipmfast.language.graph import Expr

MOST_STAGES = 8  # the kernels are compiled for each number of stages, with their loops unrolled
FEWEST_MODELS = 64  # fewer are analysed one by one, which needs no compiling
MODELS_PER_VECTOR = 8  # the kernels take this many at a time
MODELS_PER_BATCH = 8192  # bounds the working memory

Sign = bool | np.ndarray  # something that is true or false: of all the models of a batch, or of each


def compiled_law(discrete: Discretisation, swept: Mapping[str, np.ndarray], count: int) -> Law | None:
    """The model's named law if this sweep of `count` models can take the compiled path, and otherwise None."""
    law = discrete.law(swept)
    if law is None or discrete.cells or discrete.feedback(swept) or discrete.signed:
        return None
    if discrete.immigration(discrete.equations(swept)):
        return None
    if discrete.mesh.size > MOST_STAGES or count < FEWEST_MODELS:
        return None
    return law


def batches(count: int) -> Iterator[slice]:
    """Slices that cover the models. Each is a whole number of vectors, so the last overlaps those before it."""
    in_whole_vectors = count - count % MODELS_PER_VECTOR
    for start in range(0, in_whole_vectors, MODELS_PER_BATCH):
        yield slice(start, min(start + MODELS_PER_BATCH, in_whole_vectors))
    yield slice(count - MODELS_PER_VECTOR, count)


def quantities_of_batch(
    discrete: Discretisation, law: Law, swept: Mapping[str, np.ndarray], with_growth_rate: bool
) -> tuple[dict[str, np.ndarray], list[Sign]]:
    """What `quantities_of` gives, for each model of a batch; and the signs that decide what the checks find."""
    batch = _Batch(discrete, swept)
    batch.require_possible_rates()
    A = batch.flows()
    b = batch.recruits()
    c = batch.weights("y")
    d = batch.weights("z")
    g = PlainLaw.of(law, batch.values)

    # If nobody moves back a stage, the eigenvalues are on the diagonal.
    spectral_radius = _largest_on_diagonal(A) if _is_lower_triangular(A) else _spectral_radii(A)
    per_recruit = _accumulated(A, b)
    lasts = spectral_radius >= 1 - TIE
    per_recruit[:, lasts] = np.nan
    signs = [lasts, *batch.allowed_breaches(), *batch.zeros(A, b, c)]
    gain = np.einsum("ij,ij->j", c, per_recruit)
    competition_gain = np.einsum("ij,ij->j", d, per_recruit)

    with np.errstate(all="ignore"):
        p = 1 / gain
        crowding = g.inverse(p)  # y + z at the equilibrium, where g = p
        crowding_per_recruit = gain + competition_gain
        recruits = np.where(crowding_per_recruit > 0, crowding / crowding_per_recruit, np.nan)
        results = {
            "spectral_radius": spectral_radius,
            "gain": gain,
            "stability_radius": p,
            "competition_radius": 1 / competition_gain,
            "y": recruits * gain,
            "z": recruits * competition_gain,
            "total": recruits * per_recruit.sum(axis=0),
            "g_zero": g.g_zero,
        }
        if with_growth_rate:
            results["growth_rate"] = _spectral_radii(A + b[:, None] * (results["g_zero"] * c))

        slope_by_z = recruits * g.log_slope(crowding)
        slope_by_y = p + slope_by_z
        A += b[:, None] * (slope_by_y * c + slope_by_z * d)  # in place: A is now the Jacobian
        results["jacobian_radius"] = _spectral_radii(A)
    return results, signs


class KindsOfRow:
    """Sorts the rows of a sweep by their signs, so that one row of each kind can be checked for all.

    In a small matrix model the checks ask only which entries are 0, whether r(A) is below 1, and whether a rate that
    the model allows is impossible.
    """

    def __init__(self) -> None:
        self._firsts: dict[bytes, int] = {}
        self._numbers: Counter[bytes] = Counter()
        self._sorted = 0  # how many rows

    def add(self, rows: slice, signs: list[Sign]) -> None:
        """Those of the rows that have been added before are passed over."""
        start = self._sorted
        repeated = start - rows.start
        self._sorted = rows.stop
        if start == rows.stop:
            return
        usual = np.array([sign if isinstance(sign, bool) else sign[-1] for sign in signs])
        mixed = [i for i, sign in enumerate(signs) if not isinstance(sign, bool) and sign.any() and not sign.all()]
        if not mixed:
            self._add_kind(usual, start, rows.stop - start)
            return
        table = np.array([signs[i] for i in mixed])[:, repeated:]
        packed = np.ascontiguousarray(np.packbits(table, axis=0).T)
        _, firsts, numbers = np.unique(packed.view(f"S{packed.shape[1]}"), return_index=True, return_counts=True)
        for first, number in zip(firsts.tolist(), numbers.tolist(), strict=True):
            usual[mixed] = table[:, first]
            self._add_kind(usual, start + first, number)

    def _add_kind(self, signs: np.ndarray, first: int, number: int) -> None:
        kind = signs.tobytes()
        self._firsts.setdefault(kind, first)
        self._numbers[kind] += number

    def found(self) -> list[tuple[int, int]]:
        """For each kind: its first row, and how many it has."""
        return [(first, self._numbers[kind]) for kind, first in self._firsts.items()]


class _Batch:
    """Builds A, b, c and d for many values of the parameters at once."""

    def __init__(self, discrete: Discretisation, swept: Mapping[str, np.ndarray]) -> None:
        self.values = {**discrete.values, **swept}
        self._discrete = discrete
        self._mesh = discrete.mesh
        self._equations = discrete.equations()
        self._swept = swept
        self._count = len(next(iter(swept.values())))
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

    def require_possible_rates(self) -> None:
        """Raise InputError for the first model that breaks a limit, such as a survival above 1."""
        for limit in self._discrete.limits:
            if limit.expr.names.isdisjoint(self._swept):
                continue
            entries = self._entries(limit.expr, limit.source, limit.target)
            if limit.holds(entries.min()) and limit.holds(entries.max()):
                continue
            is_possible = np.reshape(limit.holds(entries), (-1, self._count)).all(axis=0)
            first = np.argmin(is_possible)
            checked_values(self._discrete, {name: float(values[first]) for name, values in self._swept.items()})

    def allowed_breaches(self) -> list[Sign]:
        """For each state whose survival may pass 1: whether it does."""
        if "survival_above_one" not in self._discrete.definition.allow:
            return []
        signs: list[Sign] = []
        for limit in survival_limits(self._discrete.rule):
            if not limit.expr.names.isdisjoint(self._swept):
                holds = limit.holds(self._entries(limit.expr, limit.source, limit.target))
                signs.append(np.asarray(~np.reshape(holds, (-1, self._count)).all(axis=0)))
        return signs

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
    small.spectral_radii(_order(stages), matrices, radii, small.scratch_for(stages))
    return radii


def _accumulated(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(I - A)^-1 b."""
    stages = len(A)
    solution = b.copy()
    small.accumulate(_order(stages), A, solution, small.scratch_for(stages))
    return solution
