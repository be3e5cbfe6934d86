"""What is at stake when individuals are lost: how much a model's main results owe to one more of each size."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ipmfast.analysis.algebra.kernel import Kernel
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.resolvent import resolvent
from ipmfast.analysis.algebra.spectra import Spectrum
from ipmfast.analysis.demography.low_density import births_of, establishment_at_low_density, spectrum_at_low_density
from ipmfast.analysis.theorems.equilibria import Balance, Equilibrium
from ipmfast.analysis.theorems.measures import NOBODY, Measures

DENSITY_STEP = 1e-2  # relative change in the densities, from which the strength of their feedback is found
SETTLED = 0.1  # a population that is within about this share of its equilibrium is judged as being there


@dataclass(frozen=True)
class Stake:
    """One result, and its first-order change if individuals were added at every step.

    The worth of an individual obeys: discount x worth = what it adds by itself + the worth of what it becomes.

    Attributes
    ----------
    name, value
        Of the result.
    counts, recruits, immigration
        The population on the nodes, its recruits at each step, and the factor on its immigrants, which is 0 or 1.
    worth
        The change in the result for each individual who is added at a node.
    direct
        What an individual adds by itself, for each unit that it gives to y, to z and to the total.
    discount
        The growth rate, or 1 for a population that stays level.
    """

    name: str
    value: float
    counts: np.ndarray
    recruits: float
    immigration: float
    worth: np.ndarray
    direct: Measures
    discount: float = 1.0


def stakes_in(matrices: Matrices) -> list[Stake]:
    """The equilibrium and the gain of a model that has them; and otherwise its growth rate."""
    establishment = establishment_at_low_density(matrices)
    may_settle = matrices.discrete.definition.recruitment or matrices.immigrants().any()
    balance = Balance.of(matrices) if may_settle else None
    stakes = []
    if balance and balance.equilibria:
        stakes.append(_equilibrium_total(balance, balance.equilibria[-1]))
    elif establishment < np.inf:
        stakes.append(_growth_rate(matrices, spectrum_at_low_density(matrices), establishment))
    elif balance is None:
        stakes.append(replace(_growth_rate(matrices, matrices.spectrum, 0.0), name="spectral radius r(A)"))
    if balance and balance.has_recruitment:
        stakes.append(_gain(balance))
    return stakes


def _summed_onward(matrix: Kernel, weights: np.ndarray) -> np.ndarray:
    """The row `weights` times (I - matrix)^-1."""
    return resolvent(matrix, 1.0).solve(weights, transposed=True)


def _growth_rate(matrices: Matrices, spectrum: Spectrum, establishment: float) -> Stake:
    rate = spectrum.radius
    counts = spectrum.right
    worth = spectrum.rough_left / (spectrum.rough_left @ counts)
    recruits = establishment * float(matrices.weights("y") @ counts)
    direct = replace(NOBODY, y=establishment * float(worth @ matrices.b()))
    stake = Stake("growth rate", rate, counts, recruits, immigration=0.0, worth=worth, direct=direct, discount=rate)
    return _at_equilibrium_density(matrices, stake) or stake


def _at_equilibrium_density(matrices: Matrices, growth: Stake) -> Stake | None:
    """Where feedback holds the growth rate at 1, a loss moves the density instead. None if it is not held there."""
    denser = {name: matrices.values[name] * (1 + DENSITY_STEP) for name in matrices.feedback}
    if not any(denser.values()):
        return None
    crowded = matrices.changed(denser)
    crowded.equations = matrices.equations  # they may be those of an average year
    crowded_rate = growth.worth @ ((crowded.survival + births_of(crowded)) @ growth.counts)
    feedback = (growth.value - crowded_rate) / DENSITY_STEP  # the fall in growth rate for each relative rise in density
    if not abs(growth.value - 1) < SETTLED * feedback:
        return None
    return replace(growth, name="equilibrium density", value=float(feedback))


def _gain(balance: Balance) -> Stake:
    matrices = balance.matrices
    worth = _summed_onward(matrices.flows, matrices.weights("y"))
    return Stake(
        name="lifetime offspring of a recruit",
        value=balance.gains.y,
        counts=balance.per_recruit,
        recruits=1.0,
        immigration=0.0,
        worth=worth,
        direct=replace(NOBODY, y=1.0),
    )


def _equilibrium_total(balance: Balance, equilibrium: Equilibrium) -> Stake:
    matrices = balance.matrices
    gains = balance.gains
    direct = replace(NOBODY, total=1.0)
    if equilibrium.recruits:
        slopes = balance.shape.slopes(equilibrium.y, equilibrium.z)
        # One more recruit leads to others, and they to others, in a geometric series.
        per_recruit = np.divide(gains.total, 1 - slopes.by_y * gains.y - slopes.by_z * gains.z)
        direct = Measures(y=slopes.by_y * per_recruit, z=slopes.by_z * per_recruit, total=1.0)
    weights = direct.y * matrices.weights("y") + direct.z * matrices.weights("z") + direct.total
    counts = balance.per_recruit * equilibrium.recruits + matrices.accumulated(matrices.immigrants())
    return Stake(
        name="equilibrium total",
        value=equilibrium.total,
        counts=counts,
        recruits=equilibrium.recruits,
        immigration=1.0,
        worth=_summed_onward(matrices.flows, weights),
        direct=direct,
    )
