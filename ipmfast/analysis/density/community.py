"""A model's species, and what some of them do at given densities."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.graphs import reached
from ipmfast.analysis.algebra.kernel import Kernel, among, is_signed, plus_outer
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import perron
from ipmfast.analysis.density.newton import Response
from ipmfast.analysis.theorems.jacobian import recruits_at, weights_of
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.terms import SIZES, Term
from ipmfast.errors import InputError
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import factors

HOPELESS = 1e-6  # if no individual leaves as many as this after a step, the exact growth rate is of no interest

Species = tuple[int, ...]  # the indices of its states


def species_of(discrete: Discretisation, values: Values, varying: Collection[str] = ()) -> list[Species]:
    """The sets of states between which nobody passes. A flow with a factor that is fixed at 0 is no link."""
    unknown = SIZES.union(discrete.observed, varying)

    def is_live(term: Term) -> bool:
        return all(evaluate(factor, values) != 0 for factor in factors(term.expr) if factor.names.isdisjoint(unknown))

    equations = discrete.equations()
    count = len(discrete.definition.states)
    links = np.zeros((count, count), dtype=bool)
    for term in filter(is_live, equations.flows):
        links[term.transition.target, term.transition.source] = True
    for term in equations.recruits:
        links[term.transition.target, list(equations.weights["y"])] = True
    links |= links.T
    species: list[Species] = []
    for state in range(count):
        if not any(state in each for each in species):
            species.append(tuple(np.flatnonzero(reached(links, np.arange(count) == state)).tolist()))
    return species


def nodes_of(mesh: Mesh, states: Sequence[int]) -> np.ndarray:
    return np.concatenate([np.arange(mesh.size)[mesh.slices[state]] for state in states])


def at_densities(matrices: Matrices, values: Values) -> Matrices:
    """The same model on the same nodes, at other values of its observables."""
    discrete = matrices.discrete
    changed = Matrices(discrete, matrices.mesh, {**matrices.values, **values}, closed=matrices.closed)
    if discrete.rule.kind == "galerkin":  # its quadrature must suit any density, as that of a run does
        changed.equations = discrete.equations(discrete.observed)
    return changed


class Density(NamedTuple):
    """An observable, or the y or z of a recruitment. One with weights of both signs is the difference of two."""

    series: str
    sign: int = 1


class Community:
    """Some of the species of one model, with the others absent. It is a `Responder`.

    Attributes
    ----------
    nodes
        Those of each species.
    """

    def __init__(self, matrices: Matrices, species: Sequence[Species]) -> None:
        self.matrices = matrices
        self.species = species
        self.nodes = [nodes_of(matrices.mesh, states) for states in species]
        self._observed = sorted(matrices.feedback)
        recruitment = matrices.discrete.definition.recruitment
        self._series = [*self._observed, "y", "z"] if recruitment else self._observed
        # At a density of 0, offspring or immigrants may be hidden that there are at any other.
        self._typical = matrices.changed({name: matrices.discrete.values[name] or 1.0 for name in self._observed})
        own = np.concatenate(self.nodes)
        self._densities = [
            Density(series, sign)
            for series in self._series
            for sign in (1, -1)
            if any((sign * weights_of(each, series)[own] > 0).any() for each in (matrices, self._typical))
        ]
        self.densities = len(self._densities)
        has_immigrants = any(each.immigrants()[own].any() for each in (matrices, self._typical))
        self.uses_totals = has_immigrants or (recruitment is not None and recruitment.establishment is None)

    def weights(self, matrices: Matrices | None = None) -> np.ndarray:
        """[density, node]: what an individual adds."""
        rows = [sign * weights_of(matrices or self._typical, series) for series, sign in self._densities]
        return np.maximum(np.reshape(rows, (self.densities, self.matrices.mesh.size)), 0)

    def point_of(self, counts: np.ndarray) -> np.ndarray:
        """Of a population on the nodes."""
        return np.concatenate([self.weights() @ counts, [counts[nodes].sum() for nodes in self.nodes]])

    def counts_at(self, point: np.ndarray) -> np.ndarray:
        """The stable distributions at a point, with its totals."""
        counts = self(np.zeros(1, dtype=int), point[None]).shares[0]
        for nodes, total in zip(self.nodes, point[self.densities :], strict=True):
            counts[nodes] *= total
        return counts

    def observables_at(self, point: np.ndarray) -> dict[str, float]:
        """Those that the rates use."""
        series = self._series_at(point)
        return {name: series[name] for name in self._observed}

    def _series_at(self, point: np.ndarray) -> dict[str, float]:
        series = dict.fromkeys(self._series, 0.0)
        for (name, sign), value in zip(self._densities, point.tolist(), strict=False):
            series[name] += sign * value
        return series

    def __call__(self, models: np.ndarray, points: np.ndarray) -> Response:
        count = len(points)
        response = Response(
            growth=np.full((count, len(self.species)), np.nan),
            measures=np.full((count, self.densities, len(self.species)), np.nan),
            shares=np.zeros((count, self.matrices.mesh.size)),
        )
        for point, growth, measures, shares in zip(points, *response, strict=True):
            with suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                matrices = at_densities(self.matrices, self.observables_at(point))
                kernel = self._kernel(matrices, point)
                weights = self.weights(matrices)
                for index, nodes in enumerate(self.nodes):
                    growth[index], shares[nodes] = leading_pair(among(kernel, nodes))
                    measures[:, index] = weights[:, nodes] @ shares[nodes]
        return response

    def _kernel(self, matrices: Matrices, point: np.ndarray) -> Kernel:
        """Those who come from nobody, as immigrants do, are shared among the species as if they were its offspring."""
        kernel = matrices.flows
        arrivals = matrices.immigrants()
        if matrices.discrete.definition.recruitment:
            series = self._series_at(point)
            recruits = recruits_at(matrices, series["y"], series["z"])
            if series["y"]:
                kernel = plus_outer(kernel, matrices.b(), recruits / series["y"] * matrices.weights("y"))
            else:
                arrivals = arrivals + recruits * matrices.b()
        if arrivals.any():
            per_individual = np.zeros(len(arrivals))
            for nodes, total in zip(self.nodes, point[self.densities :], strict=True):
                per_individual[nodes] = 1 / total
            kernel = plus_outer(kernel, arrivals, per_individual)
        if is_signed(kernel) and not matrices.discrete.signed:
            raise InputError("a rate is negative.")
        return kernel


def leading_pair(kernel: Kernel) -> tuple[float, np.ndarray]:
    """The growth rate and the stable distribution. Raises InputError if there are none."""
    most_left = float(np.abs(kernel.sum(axis=0)).max())
    if not np.isfinite(most_left):
        raise InputError("a rate is not finite.")
    if most_left < HOPELESS:
        return most_left, np.full(len(kernel), 1 / len(kernel))
    return perron(kernel)
