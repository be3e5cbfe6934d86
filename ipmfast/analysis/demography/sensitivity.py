"""How the results move with each parameter."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices, nodes_for
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.demography.life_history import Demography
from ipmfast.analysis.demography.smoothness import may_jump_in, moving_jumps, switches
from ipmfast.analysis.density.results import results_at
from ipmfast.analysis.density.search import Solution, find_equilibria, find_on_these_nodes
from ipmfast.discrete.mesh import Mesh
from ipmfast.errors import InputError
from ipmfast.support.optional import optional_library

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_NUMBERS = 2000  # to vary; the matrices are built twice for each
RELATIVE_STEP = 1e-5  # near the cube root of the rounding error, where a central difference is most accurate
STEP_FROM_ZERO = 1e-7  # for a parameter of 0, which has no scale
NEAR_ZERO = 1e-3  # a parameter this small may hide a sharp term from the check of the nodes
REVEALING_STEP = 1e-4  # the nodes are checked again with such a parameter raised by this much
SAME_SLOPE = 0.1  # relative, over a step and over twice that step; across a jump, one is half the other
LEAST_CHANGE = 1e-9  # in a result over one step, relatively; a smaller one may be rounding
COLUMN_WIDTH = 27


@dataclass(frozen=True)
class Sensitivities:
    """How the model's results respond to each parameter. Made by `Analysis.sensitivity`; print it for a table.

    The results are those that the model has of "stability_radius", the equilibrium's "y", "z", "total" and
    observables, and "growth_rate". Each entry of a list is a parameter of its own, such as "survival[0]". A parameter
    that only picks a case, such as a year type, is left out. One that moves a jump, such as a size at maturity, or a
    class of a trait, has NaN; so has one that is itself at a jump, such as a clutch of 3 in floor(clutch), and a list
    within a sum over the mesh, such as integral().

    Attributes
    ----------
    sensitivity : dict of dict
        `sensitivity[result][parameter]` is the derivative: the change in the result for each unit of the parameter.
    elasticity : dict of dict
        `elasticity[result][parameter]` is the same in proportions: the percentage change in the result for each 1%
        of the parameter.

    Examples
    --------
    >>> import ipmfast
    >>> table = ipmfast.load("soay").discretize().analyze().sensitivity()
    >>> list(table.sensitivity)
    ['growth_rate']
    >>> round(table.sensitivity["growth_rate"]["survival_intercept"], 2)
    0.14
    >>> round(table.elasticity["growth_rate"]["survival_slope"], 1)
    1.5
    """

    sensitivity: dict[str, dict[str, float]]
    elasticity: dict[str, dict[str, float]]

    def to_pandas(self) -> DataFrame:
        """The numbers as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each "result" and "parameter", with its "sensitivity" and "elasticity".
        """
        rows = [
            (result, parameter, slope, self.elasticity[result][parameter])
            for result, slopes in self.sensitivity.items()
            for parameter, slope in slopes.items()
        ]
        columns = ["result", "parameter", "sensitivity", "elasticity"]
        return optional_library("pandas", "to_pandas()").DataFrame(rows, columns=columns)

    def __repr__(self) -> str:
        results = list(self.sensitivity)
        parameters = list(self.sensitivity[results[0]]) if results else []
        label_width = max(map(len, parameters), default=0) + 2

        def row(label: str, cells: list[str]) -> str:
            return label.ljust(label_width) + "".join(cell.rjust(COLUMN_WIDTH) for cell in cells)

        lines = ["sensitivity (elasticity)", row("", results)]
        for parameter in parameters:
            lines.append(row(parameter, [self._cell(result, parameter) for result in results]))
        return "\n".join(lines)

    def _cell(self, result: str, parameter: str) -> str:
        elasticity = self.elasticity[result][parameter] + 0  # adding 0 turns -0 into 0
        return f"{self.sensitivity[result][parameter]:.5g} ({elasticity:.4g})"


class _Number(NamedTuple):
    """One number to vary: a parameter, or an entry of one that is a list."""

    label: str
    parameter: str
    value: float
    unit: np.ndarray  # of the parameter's shape: 1 in this number's place, and 0 elsewhere

    @property
    def step(self) -> float:
        return RELATIVE_STEP * abs(self.value) or STEP_FROM_ZERO


def sensitivities(
    matrices: Matrices, pattern: Pattern, demography: Demography | None, only: Collection[str] | None = None
) -> Sensitivities:
    """By central differences on the same nodes, good to about 1e-8.

    Given the labels of `only` some numbers, it finds just the growth rate's sensitivity to those.
    """
    parameters = matrices.discrete.definition.parameters
    count = sum(np.size(value) for value in parameters.values()) if only is None else len(only)
    if count > MOST_NUMBERS:
        raise matrices.discrete.fault(f"has {count:,} parameter values; sensitivities are limited to {MOST_NUMBERS:,}.")

    on_safe_nodes, unserved = _on_safe_nodes(matrices)
    if on_safe_nodes is not matrices:
        matrices = on_safe_nodes
        if demography:
            demography = Demography(matrices, pattern)

    without_derivative = unserved | moving_jumps(matrices) | matrices.discrete.rule.fixed_lists
    solution = find_equilibria(matrices).main if matrices.feedback and only is None else None
    if solution:
        solution, at_its_densities = _safe_solution(solution)
        without_derivative |= at_its_densities
    results = _Results(matrices, demography, growth_only=only is not None, solution=solution)
    doubtful = may_jump_in(matrices) - without_derivative
    sensitivity: dict[str, dict[str, float]] = {result: {} for result in results.values}
    elasticity: dict[str, dict[str, float]] = {result: {} for result in results.values}
    for number in _numbers(matrices, only):
        slopes = results.slopes(number)
        is_at_jump = number.parameter in doubtful and results.is_at_jump(number, slopes)
        for result, value in results.values.items():
            slope = np.nan if is_at_jump or number.parameter in without_derivative else slopes[result]
            sensitivity[result][number.label] = slope
            elasticity[result][number.label] = slope * number.value / value if value else 0.0
    return Sensitivities(sensitivity, elasticity)


class _Results:
    """The results that a model has, with their `values` by name, and how they move."""

    def __init__(
        self, matrices: Matrices, demography: Demography | None, growth_only: bool, solution: Solution | None
    ) -> None:
        """`solution` is the equilibrium of a model whose rates depend on the population."""
        self._matrices = matrices
        self._demography = demography
        self._solution = solution
        self.values = {} if growth_only else self._of_equilibrium_at(matrices)
        self._equilibrium_names = list(self.values)
        if demography:
            self.values["growth_rate"] = demography.growth_rate

    def _of_equilibrium_at(self, matrices: Matrices) -> dict[str, float]:
        if self._solution:  # it has nodes of its own
            matrices = self._solution.matrices.changed(matrices.values)
        return results_at(matrices, self._solution)

    def is_at_jump(self, number: _Number, slopes: dict[str, float]) -> bool:
        """Whether the slopes depend on the step that they were taken over."""
        wider = self.slopes(number, steps=2)
        for result, value in self.values.items():
            difference = abs(wider[result] - slopes[result])
            if difference > SAME_SLOPE * abs(slopes[result]) and difference * number.step > LEAST_CHANGE * abs(value):
                return True
        return False

    def slopes(self, number: _Number, steps: int = 1) -> dict[str, float]:
        """The derivative of each result in one number: central, or one-sided where the model ends at its value."""
        here = self._matrices
        step = steps * number.step
        value = here.values[number.parameter]
        above = here.changed({number.parameter: value + step * number.unit})
        below = here.changed({number.parameter: value - step * number.unit})
        for low, high, span in ((below, above, 2 * step), (here, above, step), (below, here, step)):
            slopes = {result: change / span for result, change in self._changes(low, high).items()}
            if np.isfinite(list(slopes.values())).all():
                break
        return slopes

    def _changes(self, low: Matrices, high: Matrices) -> dict[str, float]:
        """Each result at `high` less that at `low`; all NaN if the model is not valid at one of them."""
        changes = {}
        try:
            if self._equilibrium_names:
                before = self._of_equilibrium_at(low)
                after = self._of_equilibrium_at(high)
                changes = {key: after.get(key, np.nan) - before.get(key, np.nan) for key in self._equilibrium_names}
            if self._demography:
                changes["growth_rate"] = self._demography.change_in_growth(high, low)
        except InputError:
            return dict.fromkeys(self.values, np.nan)
        return changes


def _safe_solution(solution: Solution) -> tuple[Solution | None, set[str]]:
    """An equilibrium on safe nodes, and the parameters that have no derivative at its densities."""
    matrices, unserved = _on_safe_nodes(solution.matrices)
    moving = moving_jumps(matrices)
    if moving & matrices.feedback:  # the density moves a jump, and every parameter moves the density
        return None, set()
    on_safe_nodes = solution if matrices is solution.matrices else find_on_these_nodes(matrices).main
    return on_safe_nodes, unserved | moving


def _on_safe_nodes(matrices: Matrices) -> tuple[Matrices, set[str]]:
    """The matrices on nodes that also serve when a parameter moves off 0, and the parameters that no nodes serve.

    A parameter near 0 may hide a sharp term from the check of the nodes.
    """
    discrete = matrices.discrete
    values = matrices.values
    if matrices.mesh is discrete.mesh:
        return matrices, set()

    small = [name for name in discrete.definition.parameters if (np.abs(values[name]) < NEAR_ZERO).any()]
    hiding = replace(matrices.equations, varying=frozenset(small)).shaping
    if not hiding:
        return matrices, set()
    cases = {name: {**values, name: values[name] + REVEALING_STEP} for name in hiding}

    def nodes_serving(names: Iterable[str]) -> Mesh | None:
        try:
            return nodes_for(discrete, [values, *(cases[name] for name in names)])
        except InputError:
            return None

    served = hiding
    nodes = nodes_serving(served)
    if nodes is None:
        served = [name for name in hiding if nodes_serving([name])]
        nodes = nodes_serving(served)
    if nodes is None:
        return matrices, set(hiding)
    return Matrices(discrete, nodes, values), set(hiding).difference(served)


def label_of(parameter: str, index: tuple[int, ...]) -> str:
    """What results call a parameter, or an entry of one that is a list, such as "survival[0]"."""
    return f"{parameter}{list(index)}" if index else parameter


def _numbers(matrices: Matrices, only: Collection[str] | None) -> Iterator[_Number]:
    """Every number among the parameters, or `only` some; but not those that just pick a case."""
    left_out = switches(matrices)
    for parameter in matrices.discrete.definition.parameters:
        if parameter in left_out:
            continue
        entries = np.asarray(matrices.values[parameter])
        for index in np.ndindex(entries.shape):
            label = label_of(parameter, index)
            if only is None or label in only:
                unit = np.zeros(entries.shape)
                unit[index] = 1
                yield _Number(label, parameter, float(entries[index]), unit)
