"""How much a result owes to the mesh and to the domain, and the report of `check`."""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.spectra import radius
from ipmfast.analysis.checks.problem import Problem
from ipmfast.analysis.checks.suggestion import relative_change, suggest_mesh
from ipmfast.analysis.demography.forced import own_forcing
from ipmfast.analysis.demography.low_density import births_of, establishment_at_low_density
from ipmfast.analysis.density.results import results_at
from ipmfast.analysis.density.search import find_equilibria
from ipmfast.definition.definition import Definition
from ipmfast.definition.parts import Parts, copied
from ipmfast.definition.structure import Dimension
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError
from ipmfast.language.points import SIZE

REPORT_WIDTH = 100

# The results that are studied in a density-dependent model, in order of preference, with their keys in `results_at`
_RESULTS_OF_DENSITY = {"equilibrium total": "total", "stability radius": "stability_radius"}


@dataclass(frozen=True)
class Convergence:
    """How much the model's main result depends on the mesh and on the domain of sizes. See `Check.convergence`.

    Attributes
    ----------
    quantity : str
        The result that was studied: the first that the model has of "equilibrium total", "stability radius",
        "growth rate" and "spectral radius r(A)".
    value : float
        That result, on the system's own mesh.
    mesh_doubled : float
        Its relative change with twice as many cells, for the size and for each trait with a domain. NaN if
        that mesh is past the limits of the analysis.
    domain_widened : float
        Its relative change when each domain is widened by a quarter at each end, with cells as wide as before. NaN
        if the rates are not valid there.
    tolerance : float
        The relative error that was asked for.
    suggested_mesh : int, dict or None
        The number of cells, for each continuous state, that meets the tolerance. If a trait has a mesh of its own, it
        is a number for each state and trait, by name. Either can be given as ``mesh=``. None if none was found, or if
        eviction is warned of and alone misses the tolerance.

    Examples
    --------
    >>> import ipmfast
    >>> convergence = ipmfast.load("soay").discretize().check().convergence
    >>> convergence.quantity, round(convergence.value, 3)
    ('growth rate', 1.02)
    >>> bool(convergence.mesh_doubled < convergence.tolerance)
    True
    """

    quantity: str
    value: float
    mesh_doubled: float
    domain_widened: float
    tolerance: float
    suggested_mesh: int | dict[str, int] | None


@dataclass(frozen=True)
class Check:
    """The report of `System.check`: the mistakes found in a model or its mesh. Print it to read them.

    Attributes
    ----------
    problems : list of Problem
        The warnings and the notes.
    convergence : Convergence or None
        How much the main result depends on the mesh and the domain. None if no size or trait has a domain.
    ok : bool
        Whether no problem is serious.

    Examples
    --------
    >>> import ipmfast
    >>> ipmfast.load("three-stage").discretize().check()
    No serious problem was found.

    Growth that is much narrower than the cells is caught:

    >>> report = ipmfast.load("soay", growth_sd=0.005).discretize(mesh=50).check(tolerance=0.01)
    >>> report.ok
    False
    >>> report.problems[0].topic
    'mesh'
    """

    problems: list[Problem]
    convergence: Convergence | None
    _is_forced: bool = False

    @property
    def ok(self) -> bool:
        """Whether no problem is serious. There may still be notes, and the mesh may miss the tolerance."""
        return not any(problem.serious for problem in self.problems)

    def __repr__(self) -> str:
        paragraphs = [f"warning: {problem.message}" for problem in self.problems if problem.serious]
        paragraphs += [f"note: {problem.message}" for problem in self.problems if not problem.serious]
        if self.convergence:
            paragraphs.append(_in_words(self.convergence, _warns_of_eviction(self.problems), self._is_forced))
        if self.ok:
            paragraphs.append("No serious problem was found.")
        return "\n".join(textwrap.fill(paragraph, REPORT_WIDTH, subsequent_indent="  ") for paragraph in paragraphs)


def _in_words(convergence: Convergence, evicts: bool, is_forced: bool) -> str:
    where = " at the fixed values" if is_forced else ""
    if np.isnan(convergence.mesh_doubled):
        doubled = "cannot be tried"
    else:
        doubled = f"changes it by {convergence.mesh_doubled:.1e} (relative)"
    if np.isnan(convergence.domain_widened):
        widened = "cannot be tried, as the rates are not valid there"
    else:
        widened = f"by {convergence.domain_widened:.1e}"
    mesh = convergence.suggested_mesh
    tolerance = f"{convergence.tolerance:g}"
    if convergence.domain_widened > convergence.tolerance or (evicts and not mesh):
        advice = f"No mesh can bring the result within {tolerance} unless the sizes are meant to end with the domain."
        if mesh:
            advice += f" If they are, {_cells_in_words(mesh)} cells are enough."
    elif mesh:
        advice = f"A mesh of {_cells_in_words(mesh)} meets a tolerance of {tolerance}."
    else:
        advice = f"No mesh tried meets a tolerance of {tolerance}."
    return (
        f"convergence: the {convergence.quantity}{where} is {convergence.value:.9g}. Doubling the mesh {doubled}, "
        f"and widening the domain {widened}. {advice}"
    )


def _cells_in_words(mesh: int | dict[str, int]) -> str:
    return f"{mesh:,}" if isinstance(mesh, int) else json.dumps(mesh, ensure_ascii=False)


def report(discrete: Discretisation, problems: list[Problem], tolerance: float) -> Check:
    """The problems, with a study of the mesh and the domain."""
    convergence = _study(discrete, tolerance, _warns_of_eviction(problems))
    return Check(problems, convergence, _is_forced=bool(own_forcing(discrete).names))


def _warns_of_eviction(problems: list[Problem]) -> bool:
    return any(problem.serious and problem.topic == "eviction" for problem in problems)


def _study(discrete: Discretisation, tolerance: float, evicts: bool) -> Convergence | None:
    """Compute the main result on other meshes and on a wider domain. None if there is no mesh to vary."""
    if not discrete.cells:
        return None
    quantity, value = _main_result(discrete)
    doubled_cells = {state: 2 * count for state, count in discrete.cells.items()}
    on_doubled_mesh = _on_mesh(discrete, doubled_cells, quantity)
    domain_widened = relative_change(value, _on_wider_domain(discrete, quantity))
    domain_fails = evicts and not domain_widened <= tolerance
    result_on = partial(_on_mesh, discrete, quantity=quantity)
    suggested_mesh = None if domain_fails else suggest_mesh(discrete, result_on, tolerance)
    return Convergence(
        quantity=quantity,
        value=value,
        mesh_doubled=relative_change(value, on_doubled_mesh),
        domain_widened=domain_widened,
        tolerance=tolerance,
        suggested_mesh=suggested_mesh,
    )


class _Result(NamedTuple):
    quantity: str
    value: float


def _main_result(discrete: Discretisation, wanted: str | None = None) -> _Result:
    """The first result that the model has; or the one `wanted`, to compare with that on another mesh."""
    matrices = Matrices.of(discrete)
    results = {}
    if matrices.feedback and wanted in (None, "equilibrium total"):
        solution = find_equilibria(matrices).main
        results = {"total": solution.equilibrium.total} if solution else {}
    elif discrete.definition.recruitment:
        results = results_at(matrices)
    for quantity, key in _RESULTS_OF_DENSITY.items():
        if quantity == wanted or (wanted is None and key in results):
            return _Result(quantity, results.get(key, np.nan))
    if establishment_at_low_density(matrices) == np.inf:
        return _Result("spectral radius r(A)", matrices.spectral_radius)
    return _Result("growth rate", radius(matrices.survival + births_of(matrices)))


def _on_mesh(discrete: Discretisation, cells: int | Mapping[str, int], quantity: str) -> float:
    """The quantity on another mesh, or NaN if the model is not valid there."""
    try:
        return _main_result(Discretisation(discrete.definition, cells, discrete.rule.kind), quantity).value
    except InputError:
        return np.nan


def _on_wider_domain(discrete: Discretisation, quantity: str) -> float:
    """The quantity with a quarter more cells at each end of each domain, or NaN if the model is not valid there."""
    parts = discrete.definition.parts
    states = dict(parts["states"])
    own_cells = discrete.cells
    for state in discrete.definition.states:
        entries = states[state.name] = copied(states[state.name])
        for key, dimension in state.dimensions.items():
            if dimension.kind == "continuous":
                own = entries if key == SIZE else entries["traits"][key]
                own.update(_widened(dimension, own_cells[state.mesh_name(key)]))
    try:
        widened = Discretisation(Definition({**parts, "states": states}), None, discrete.rule.kind)
        return _main_result(widened, quantity).value
    except InputError:
        return np.nan


def _widened(dimension: Dimension, cells: int) -> Parts:
    lower, upper = dimension.domain
    extra_cells = math.ceil(cells / 4)
    margin = extra_cells * (upper - lower) / cells
    return {"domain": [lower - margin, upper + margin], "mesh": cells + 2 * extra_cells}
