"""How much a result owes to the mesh and to the domain, and the report of `check`."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import radius
from ipmfast.analysis.checks.inspection import Problem
from ipmfast.analysis.demography.life_history import births_of, establishment_at_low_density
from ipmfast.analysis.theorems.equilibria import quantities
from ipmfast.definition.definition import Definition
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError

_MESHES = (25, 50, 100, 200, 400, 800, 1600, 3200)


@dataclass(frozen=True)
class Convergence:
    quantity: str
    value: float
    mesh_doubled: float  # relative change
    domain_widened: float  # by a quarter at each end, with cells as wide; NaN if the rates are not defined there
    tolerance: float
    suggested_mesh: int | None  # for each continuous state


@dataclass(frozen=True)
class Check:
    problems: list[Problem]
    convergence: Convergence | None

    @property
    def ok(self) -> bool:
        return not any(problem.serious for problem in self.problems)

    def __repr__(self) -> str:
        ordered = sorted(self.problems, key=lambda problem: not problem.serious)
        lines = [f"{'warning' if problem.serious else 'note'}: {problem.message}" for problem in ordered]
        if study := self.convergence:
            widened = "cannot be tried, as the rates are not valid there"
            widened = widened if np.isnan(study.domain_widened) else f"by {study.domain_widened:.1e}"
            mesh = f"A mesh of {study.suggested_mesh:,} meets" if study.suggested_mesh else "No mesh tried meets"
            lines.append(
                f"convergence: the {study.quantity} is {study.value:.9g}. Doubling the mesh changes it by "
                f"{study.mesh_doubled:.1e} (relative), and widening the domain {widened}. {mesh} a tolerance of "
                f"{study.tolerance:g}."
            )
        lines += ["No serious problem was found."] * self.ok
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)


def _measure(discrete: Discretisation, quantity: str | None = None) -> tuple[str, float]:
    matrices = Matrices.of(discrete)
    found = quantities(matrices, False) if discrete.definition.recruitment else {}
    named = {"equilibrium total": found.get("total", np.nan), "stability radius": found.get("stability_radius", np.nan)}
    for key, value in named.items():
        if quantity == key or (quantity is None and np.isfinite(value)):
            return key, value
    if establishment_at_low_density(matrices) == np.inf:
        return "spectral radius r(A)", matrices.spectral_radius
    return "growth rate", radius(matrices.survival + births_of(matrices))


def _widened(discrete: Discretisation) -> Discretisation:
    definition, states = discrete.definition, dict(discrete.definition.parts["states"])
    for state, cells in zip(definition.states, discrete.mesh.counts, strict=True):
        if state.kind == "continuous":
            extra = -(-cells // 4)
            margin = extra * (state.domain[1] - state.domain[0]) / cells
            states[state.name] = {
                **states[state.name],
                "domain": [state.domain[0] - margin, state.domain[1] + margin],
                "mesh": cells + 2 * extra,
            }
    return Discretisation(Definition({**definition.parts, "states": states}), None, discrete.rule.kind)


def study(discrete: Discretisation, tolerance: float) -> Convergence | None:
    if not discrete.cells:
        return None
    quantity, value = _measure(discrete)

    def measured(build: Callable[[], Discretisation]) -> float:
        try:
            return _measure(build(), quantity)[1]
        except InputError:
            return np.nan

    @cache
    def on(cells: int) -> float:
        return measured(lambda: Discretisation(discrete.definition, cells, discrete.rule.kind))

    def change(a: float, b: float) -> float:
        return 0.0 if a == b else abs(a - b) / max(abs(a), abs(b))

    doubled = {key: 2 * count for key, count in discrete.cells.items()}
    finer = measured(lambda: Discretisation(discrete.definition, doubled, discrete.rule.kind))
    suggested = None
    slow = discrete.rule.kind == "galerkin" and discrete.definition.scope.has_functions  # hundreds of calls an entry
    for cells in _MESHES[: 2 if slow else -2]:
        # Two doublings, since one may agree by chance; the factor covers the rest of a first-order error.
        first, second = change(on(cells), on(2 * cells)), change(on(2 * cells), on(4 * cells))
        if first + 2 * second <= tolerance:
            suggested = cells
            break
    else:
        if 0 < second < first / 1.8:  # converging steadily, so the rest can be foreseen
            order = min(2.0, math.log2(first / second))
            needed = 2 * cells * (second / (1 - 2**-order) / tolerance) ** (1 / order)
            suggested = math.ceil(1.1 * max(needed, 2 * cells) / 100) * 100
    return Convergence(
        quantity, value, change(value, finer), change(value, measured(lambda: _widened(discrete))), tolerance, suggested
    )
