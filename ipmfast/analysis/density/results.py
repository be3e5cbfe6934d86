"""The numbers of a model's equilibrium by name, whether a theorem or a search gives it."""

from __future__ import annotations

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.density.search import Solution, nearby
from ipmfast.analysis.theorems.equilibria import Balance, Equilibrium, reciprocal


def results_at(matrices: Matrices, near: Solution | None = None) -> dict[str, float]:
    """Those that exist of the stability radius, y, z, the total and the observables.

    Where the rates depend on the population, it is the equilibrium `near` one on the same nodes.
    """
    has_recruitment = matrices.discrete.definition.recruitment is not None
    results = {}
    equilibrium: Equilibrium | None = None
    if near:
        equilibrium = nearby(matrices, near.counts)
    elif balance := Balance.of(matrices):
        if has_recruitment:
            results["stability_radius"] = reciprocal(balance.gains.y)
        equilibrium = balance.equilibria[-1] if balance.equilibria else None
    if equilibrium:
        if has_recruitment or not near:
            results |= {"y": equilibrium.y, "z": equilibrium.z}
        results["total"] = equilibrium.total
        for name, value in equilibrium.observables.items():
            results.setdefault(name, value)  # an observable gives way to a result of the same name
    return {name: value for name, value in results.items() if np.isfinite(value)}
