"""How the results move with each parameter."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..discrete.terms import SIZES
from ..errors import InputError
from .demography import Demography
from .equilibria import quantities
from .matrices import Matrices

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
        lines = ["sensitivity (elasticity)", " " * width + "".join(f"{key:>24}" for key in self.sensitivity)]
        for name in names:
            cells = (
                f"{self.sensitivity[key][name]:.5g} ({self.elasticity[key][name] + 0:.4g})" for key in self.sensitivity
            )
            lines.append(f"{name:{width}}" + "".join(f"{cell:>24}" for cell in cells))
        return "\n".join(lines)


def _switches(matrices: Matrices) -> set[str]:
    """The parameters that only pick a case, and so have no derivative."""
    discrete = matrices.discrete
    roots = [limit.expr for limit in discrete.limits] + (
        [discrete.definition.recruitment.f] if discrete.definition.recruitment else []
    )
    parts = {part for root in roots for part in root.order}
    picking = [arg for part in parts for arg in {"index": part.args[1:], "==": part.args}.get(part.op, ())]
    picking += [part.args[0] for part in parts if part.op == "where" and part.args[0].op == "name"]
    return {key for arg in picking if not arg.names & {"x", "x_next"} for key in arg.names}


def _moving_jumps(matrices: Matrices) -> set[str]:
    """The parameters that move a jump in a rate. A small change of one moves no cell across it, so says nothing."""
    roots = [term.expr for term in matrices.equations.terms]
    roots += [weight for weights in matrices.equations.weights.values() for weight in weights.values()]
    tests = {part for root in roots for part in root.order if part.op in ("<", "<=", "floor") and part.names & SIZES}
    internal = ("pnorm", "gammainc", "betainc", "stdtr")  # in a test, these only pick the more accurate formula
    return {key for part in tests if not any(inner.op in internal for inner in part.order) for key in part.names}


def _numbers(matrices: Matrices) -> Iterator[tuple[str, str, Any, np.ndarray]]:
    """For each number: its label, its parameter, its value, and an array that is 1 in its place."""
    switches = _switches(matrices)
    for key in matrices.discrete.definition.parameters:
        value = np.asarray(matrices.values[key])
        for index in np.ndindex(value.shape) if key not in switches else ():
            unit = np.zeros(value.shape)
            unit[index] = 1
            yield f"{key}{list(index)}" if index else key, key, float(value[index]), unit


def sensitivities(matrices: Matrices, demography: Demography | None) -> Sensitivities:
    """By central differences on the same nodes, good to about 1e-8."""
    if (count := sum(np.size(value) for value in matrices.discrete.definition.parameters.values())) > MOST:
        raise matrices.discrete.fault(f"has {count:,} parameter values; sensitivities are limited to {MOST:,}.")
    nominal = {
        key: value
        for key, value in quantities(matrices, False).items()
        if key in _OF_EQUILIBRIUM and np.isfinite(value)
    }
    wanted = list(nominal)
    nominal |= {"growth_rate": demography.growth_rate} if demography else {}
    found = Sensitivities({key: {} for key in nominal}, {key: {} for key in nominal})
    jumps = _moving_jumps(matrices)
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
        for name, slope in (dict.fromkeys(slopes, np.nan) if key in jumps else slopes).items():
            found.sensitivity[name][label] = slope
            found.elasticity[name][label] = slope * value / nominal[name] if nominal[name] else 0.0
    return found
