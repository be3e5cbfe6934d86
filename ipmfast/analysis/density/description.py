"""What a search for equilibria has found, in a few sentences."""

from __future__ import annotations

import math

from ipmfast.analysis.algebra.spectra import below
from ipmfast.analysis.density.search import Findings, Solution

MOST_TOLD = 5  # of the other equilibria


def in_words(findings: Findings) -> str:
    """It never says that there are no others, which a search cannot show."""
    if not findings.solutions:
        if findings.obstacle:
            return f"No equilibrium can be given: {findings.obstacle}"
        return "A search found no equilibrium with anyone present, which does not prove that there is none."
    *others, main = findings.solutions
    if not others:
        return f"A search found one equilibrium, with {_described(main)}. There may be others."
    told = [_described(solution) for solution in reversed(others[-MOST_TOLD:])]
    if len(others) > MOST_TOLD:
        told.append(f"and {len(others) - MOST_TOLD} more")
    return (
        f"A search found {len(findings.solutions)} equilibria, and there may be others. The one given has "
        f"{_described(main)}. The rest: {'; '.join(told)}."
    )


def _described(solution: Solution) -> str:
    states = solution.matrices.discrete.definition.states
    absent = [state.name for index, state in enumerate(states) if index not in solution.states]
    without = f" and no {' or '.join(absent)}" if absent else ""
    stability = stability_in_words(solution.equilibrium.jacobian_radius)
    return f"a total of {solution.equilibrium.total:.6g}{without} ({stability})"


def stability_in_words(jacobian_radius: float) -> str:
    if below(jacobian_radius, 1):
        return "locally stable"
    if below(1, jacobian_radius):
        return "unstable"
    return "of unknown stability" if math.isnan(jacobian_radius) else "on the edge of stability"
