"""The equilibria of many rows of a sweep, for one species whose rates depend on its population.

The search is that of an analysis, for all the rows at once. Its densities are taken as more columns of the sweep.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.stack import Stack, outer
from ipmfast.analysis.density.community import leading_pair, species_of
from ipmfast.analysis.density.newton import Points, Response
from ipmfast.analysis.density.scan import equilibria_of_one, is_exhaustive
from ipmfast.analysis.sweeps.flows import Blueprint, Rows
from ipmfast.analysis.sweeps.limits import doubtful_limits, rows_within
from ipmfast.analysis.sweeps.nodes import RowTests
from ipmfast.analysis.sweeps.quantities import Columns, Solved, count_of
from ipmfast.analysis.sweeps.unproved import fill_unproved
from ipmfast.analysis.theorems.equilibria import equilibrium_of
from ipmfast.definition.laws import Y, Z
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Mesh
from ipmfast.errors import InputError
from ipmfast.language.functions import evaluate
from ipmfast.language.intervals import Range
from ipmfast.support.slices import cut_up

PRECISION = 1e-12  # relative, to which a growth rate is proved; Newton's method takes differences of them
POINTS_AT_ONCE = 256  # whose numbers then stay in the processor's cache


class Crowded:
    """The method on one set of nodes."""

    def __init__(self, discrete: Discretisation, swept: Collection[str], mesh: Mesh) -> None:
        self._discrete = discrete
        self._observed = sorted(discrete.feedback(swept))
        self._blueprint = Blueprint(discrete, [*swept, *self._observed], mesh)
        self._tests = RowTests(self._blueprint)

    def solve(self, swept: Columns, stability: bool) -> Solved:
        """The y, z and total of each row's equilibrium; and the Jacobian's radius if its `stability` is wanted."""
        count = count_of(swept)
        respond = _Responder(self._blueprint, swept, self._observed)
        per_individual = respond.evenly_spread()
        solutions, guesses = equilibria_of_one(respond, per_individual)

        # A row is left to an analysis if a guess has failed, or if that would search further or have to choose.
        expected = np.bincount(guesses.models, minlength=count) if is_exhaustive(respond) else 1
        is_sound = np.bincount(solutions.models, minlength=count) == expected
        is_sound &= np.isfinite(per_individual).all(axis=1) & self._is_like_the_others(swept)
        names = ["y", "z", "total", "jacobian_radius"] if stability else ["y", "z", "total"]
        columns = {name: np.full(count, np.nan) for name in names}
        densities = {name: np.full(count, np.nan) for name in self._observed}
        if not len(solutions.models):
            return Solved(columns, is_sound, signs=[], ranks=False, densities=densities)

        at_solutions = respond.columns_at(solutions)
        totals = solutions.points[:, -1:]
        counts = respond(*solutions).shares * totals
        is_final = self._is_valid(at_solutions, counts)
        if not is_exhaustive(respond):
            is_final &= self._lacks_nobody(solutions, counts, per_individual)
        is_sound[solutions.models[~is_final]] = False
        # A row's solutions are in rising order, so the last of them, which stays in the dict, is the largest.
        largest = {row: place for place, row in enumerate(solutions.models.tolist()) if is_sound[row]}
        for row, place in largest.items():
            matrices = Matrices(self._discrete, self._blueprint.mesh, self._values_in(at_solutions, place))
            equilibrium = equilibrium_of(matrices, counts[place])
            for name in names:
                columns[name][row] = getattr(equilibrium, name)
            for name in densities:
                densities[name][row] = at_solutions[name][place]
        return Solved(columns, is_sound, signs=[], ranks=False, densities=densities)

    def _lacks_nobody(self, solutions: Points, counts: np.ndarray, per_individual: np.ndarray) -> np.ndarray:
        """For each solution. An analysis would search on if a state were empty, or a density were held at 0."""
        fills_states = np.all([counts[:, nodes].any(axis=1) for nodes in self._blueprint.mesh.slices], axis=0)
        is_positive = solutions.points[:, :-1] > 0
        can_be_positive = per_individual[solutions.models] > 0
        return fills_states & (is_positive == can_be_positive).all(axis=1)

    def _values_in(self, columns: Columns, row: int) -> dict[str, float]:
        return {**self._blueprint.values, **{name: float(column[row]) for name, column in columns.items()}}

    def _is_like_the_others(self, swept: Columns) -> np.ndarray:
        """For each row. A value such as 0 may end the feedback, or part the species in two."""
        discrete = self._discrete
        is_alike = np.ones(count_of(swept), dtype=bool)
        if discrete.definition.recruitment or len(discrete.definition.states) > 1:
            for row in range(len(is_alike)):
                values = self._values_in(swept, row)
                is_alike[row] = bool(discrete.feedback(values=values)) and len(species_of(discrete, values)) == 1
        return is_alike

    def _is_valid(self, columns: Columns, counts: np.ndarray) -> np.ndarray:
        """For each solution: whether the nodes serve at its densities, and the rates keep within their limits."""
        mesh = self._discrete.mesh
        values = self._blueprint.values
        is_valid = self._tests.passed(Rows(self._blueprint, columns), counts)
        limits = [limit for limit in self._discrete.limits if not limit.expr.names.isdisjoint(self._observed)]
        box = {name: Range(column.min(), column.max()) for name, column in columns.items()}
        for limit in doubtful_limits(limits, mesh, values, box):
            is_valid &= rows_within(limit, mesh, values, columns)
        return is_valid


class _Responder:
    """The `Responder` whose models are the rows."""

    uses_totals = False

    def __init__(self, blueprint: Blueprint, swept: Columns, observed: list[str]) -> None:
        self._blueprint = blueprint
        self._swept = swept
        self._observed = observed
        self._recruitment = blueprint.discrete.definition.recruitment
        self._series = [*observed, "y", "z"] if self._recruitment else observed
        self.densities = len(self._series)

    def columns_at(self, at: Points) -> Columns:
        """The parameters and the observables."""
        parameters = {name: column[at.models] for name, column in self._swept.items()}
        return parameters | dict(zip(self._observed, at.points.T, strict=False))

    def evenly_spread(self) -> np.ndarray:
        """[row, density]: what an individual adds if all sizes are as common. NaN if a weight is negative."""
        count = count_of(self._swept)
        rows = Rows(self._blueprint, self.columns_at(Points(np.arange(count), np.ones((count, self.densities)))))
        weights = self._weights(rows)
        mesh = rows.mesh
        shares = np.concatenate([axis.weights / axis.weights.sum() for axis in mesh.axes]) / len(mesh.axes)
        return np.where((weights >= 0).all(axis=2), weights @ shares, np.nan)

    def _weights(self, rows: Rows) -> np.ndarray:
        return np.stack([rows.weights(series) for series in self._series], axis=1)

    def __call__(self, models: np.ndarray, points: np.ndarray) -> Response:
        parts = cut_up(len(models), POINTS_AT_ONCE)
        responses = [self._response(Points(models[part], points[part])) for part in parts]
        return Response(*map(np.concatenate, zip(*responses, strict=True)))

    def _response(self, at: Points) -> Response:
        rows = Rows(self._blueprint, self.columns_at(at))
        flows = [rows.flow_of(term) for term in self._blueprint.equations.flows]
        if self._recruitment:
            y, z, _ = at.points[:, len(self._observed) :].T
            recruits = evaluate(self._recruitment.f, {**self._blueprint.values, **rows.swept, Y.value: y, Z.value: z})
            establishing = np.where(y > 0, recruits / y, 0)[:, None] * rows.weights("y")
            rows.require_valid(establishing)
            flows.append(outer(rows.recruits()[0], establishing))
        stack = Stack(flows, rows.count, rows.mesh.size)
        (pairs,) = stack.leading_pairs(PRECISION)
        rows.require_valid_passages(stack)
        fill_unproved(pairs, stack, rows.is_valid, solve=_leading_pair_or_nan)
        growth, shares = pairs
        measures = np.vecdot(self._weights(rows), shares[:, None, :])
        return Response(np.where(rows.is_valid, growth, np.nan)[:, None], measures[:, :, None], shares)


def _leading_pair_or_nan(kernel: np.ndarray) -> tuple[float, np.ndarray]:
    """The search tries densities at which the rates need not be valid, and takes NaN to mean that."""
    try:
        return leading_pair(kernel)
    except InputError:
        return np.nan, np.full(len(kernel), np.nan)
