"""How the results move with each parameter."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices, nodes_for
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.demography.life_history import Demography
from ipmfast.analysis.theorems.equilibria import quantities
from ipmfast.discrete.reduction import PASSES, mesh_error
from ipmfast.discrete.terms import SIZES, spread
from ipmfast.errors import InputError
from ipmfast.language.functions import evaluate, evaluate_along
from ipmfast.language.graph import Expr

MOST = 2000  # numbers to vary
_OF_EQUILIBRIUM = ("stability_radius", "y", "z", "total")


@dataclass(frozen=True)
class Sensitivities:
    """`sensitivity[result][parameter]` is a derivative; the elasticity is the same between their logarithms."""

    sensitivity: dict[str, dict[str, float]]
    elasticity: dict[str, dict[str, float]]

    def __repr__(self) -> str:
        names = list(next(iter(self.sensitivity.values()), {}))
        width = max(map(len, names), default=0) + 2
        lines = ["sensitivity (elasticity)", " " * width + "".join(f"{key:>27}" for key in self.sensitivity)]
        for name in names:
            cells = (
                f"{self.sensitivity[key][name]:.5g} ({self.elasticity[key][name] + 0:.4g})" for key in self.sensitivity
            )
            lines.append(f"{name:{width}}" + "".join(f"{cell:>27}" for cell in cells))
        return "\n".join(lines)


def _switches(matrices: Matrices) -> set[str]:
    """The parameters that only pick a case, and so have no derivative."""
    parts = {part for root in matrices.discrete.roots for part in root.order}
    picking = [arg for part in parts for arg in {"index": part.args[1:], "==": part.args}.get(part.op, ())]
    picking += [part.args[0] for part in parts if part.op == "where" and part.args[0].op == "name"]
    return {key for arg in picking if not arg.names & {"x", "x_next"} for key in arg.names}


def _jumps(root: Expr, test: Expr, matrices: Matrices, source: int | None, target: int | None) -> bool:
    """Whether `root` jumps where `test` changes. A clamp such as where(a > 0, a, 0) does not."""
    if test.names & SIZES != {"x"} or source is None:
        return True
    axes, values = matrices.discrete.mesh.axes, matrices.values
    x, x_next = spread(axes[source], 2000).nodes, spread(axes[target or 0], 50).nodes[:, None]
    changes = np.flatnonzero(np.diff(evaluate_along(test, values, "x", x)))
    low, high = x[changes], x[changes + 1]
    for _ in range(60 if len(changes) else 0):
        middle = (low + high) / 2
        same = evaluate_along(test, values, "x", middle) == evaluate_along(test, values, "x", low)
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    left, right, whole = (evaluate(root, {**values, "x": at, "x_next": x_next}) for at in (low, high, x))
    return not (np.abs(left - right) <= 1e-9 * np.abs(whole).max()).all()


def _moving_jumps(matrices: Matrices) -> set[str]:
    """The parameters that move a jump in a rate. A small change of one moves no cell across it, so says nothing."""
    equations = matrices.equations
    roots = [(term.expr, term.transition.source, term.transition.target) for term in equations.terms]
    roots += [(weight, i, i) for weights in equations.weights.values() for i, weight in weights.items()]
    internal = ("pnorm", "gammainc", "betainc", "stdtr")  # in a test, these only pick the more accurate formula
    found: set[str] = set()
    for root, source, target in roots:
        for test in (part for part in root.order if part.op in ("<", "<=", "floor") and part.names & SIZES):
            plain = not any(inner.op in internal for inner in test.order)
            if plain and test.names - SIZES - found and _jumps(root, test, matrices, source, target):
                found |= test.names
    return found


def _on_safe_nodes(matrices: Matrices) -> tuple[Matrices, set[str]]:
    """A parameter near 0 may hide a sharp term from the check of the nodes. Also returns those that no nodes serve."""
    discrete, values, mesh = matrices.discrete, matrices.values, matrices.mesh
    small = [key for key in discrete.definition.parameters if (np.abs(values[key]) < 1e-3).any()]
    hiding = replace(matrices.equations, varying=frozenset(small)).shaping if mesh is not discrete.mesh else []
    cases = {key: {**values, key: values[key] + 1e-4} for key in hiding}
    cases = {key: case for key, case in cases.items() if mesh_error(discrete, mesh, [case], []) > PASSES}
    try:
        mesh = nodes_for(discrete, [values, *cases.values()]) if cases else mesh
    except InputError:
        return matrices, set(cases)
    return Matrices(discrete, mesh, values) if cases else matrices, set()


def _numbers(matrices: Matrices) -> Iterator[tuple[str, str, Any, np.ndarray]]:
    """For each number: its label, its parameter, its value, and an array that is 1 in its place."""
    switches = _switches(matrices)
    for key in matrices.discrete.definition.parameters:
        value = np.asarray(matrices.values[key])
        for index in np.ndindex(value.shape) if key not in switches else ():
            unit = np.zeros(value.shape)
            unit[index] = 1
            yield f"{key}{list(index)}" if index else key, key, float(value[index]), unit


def sensitivities(matrices: Matrices, pattern: Pattern, demography: Demography | None) -> Sensitivities:
    """By central differences on the same nodes, good to about 1e-8."""
    if (count := sum(np.size(value) for value in matrices.discrete.definition.parameters.values())) > MOST:
        raise matrices.discrete.fault(f"has {count:,} parameter values; sensitivities are limited to {MOST:,}.")
    safe, unknown = _on_safe_nodes(matrices)
    if safe is not matrices:
        matrices, demography = safe, demography and Demography(safe, pattern)
    nominal = {
        key: value
        for key, value in quantities(matrices, False).items()
        if key in _OF_EQUILIBRIUM and np.isfinite(value)
    }
    wanted = list(nominal)
    nominal |= {"growth_rate": demography.growth_rate} if demography else {}
    found = Sensitivities({key: {} for key in nominal}, {key: {} for key in nominal})
    unknown |= _moving_jumps(matrices)
    for label, key, value, unit in _numbers(matrices):
        step = 1e-5 * abs(value) or 1e-7
        after, before = (matrices.changed({key: matrices.values[key] + sign * step * unit}) for sign in (1, -1))
        for low, high, span in ((before, after, 2 * step), (matrices, after, step), (before, matrices, step)):
            try:  # one-sided where the model ends at this value
                ends = [quantities(side, False) for side in (low, high)] if wanted else []
                changes = {name: ends[1][name] - ends[0][name] for name in wanted}
                changes |= {"growth_rate": demography.change_in_growth(high, low)} if demography else {}
            except InputError:
                changes = dict.fromkeys(nominal, np.nan)
            slopes = {name: change / span for name, change in changes.items()}
            if np.isfinite(list(slopes.values())).all():
                break
        for name, slope in (dict.fromkeys(slopes, np.nan) if key in unknown else slopes).items():
            found.sensitivity[name][label] = slope
            found.elasticity[name][label] = slope * value / nominal[name] if nominal[name] else 0.0
    return found
