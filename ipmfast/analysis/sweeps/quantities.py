"""What a sweep can give, in the groups that are computed together; and the formulas that its fast methods share."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ipmfast.analysis.sweeps.kinds import Sign
from ipmfast.analysis.theorems.plain_law import PlainLaw
from ipmfast.definition.definition import Definition
from ipmfast.support.validation import as_option

Columns = dict[str, np.ndarray]  # by name, a number for each row
Group = tuple[str, ...]  # the names of some quantities that are computed together

GROWTH: Group = ("growth_rate",)
BALANCE: Group = ("spectral_radius", "gain", "stability_radius", "competition_radius", "y", "z", "total", "g_zero")
STABILITY: Group = ("jacobian_radius",)
GENERATIONS: Group = ("net_reproductive_rate", "generation_time")

GROUP_OF = {name: group for group in (GROWTH, GENERATIONS, BALANCE, STABILITY) for name in group}
BUILDS_ON = {STABILITY: BALANCE}


class Solved(NamedTuple):
    """What a fast method makes of some rows. A row's entries mean nothing unless it `is_sound`."""

    columns: Columns
    is_sound: np.ndarray
    signs: list[Sign]
    ranks: Sign
    densities: Columns | None = None  # the observables that affect a rate, at the equilibrium


def needs_equilibrium(groups: Collection[Group]) -> bool:
    return not set(groups) <= {GROWTH, GENERATIONS}


def count_of(columns: Mapping[str, np.ndarray]) -> int:
    """The number of rows."""
    return len(next(iter(columns.values())))


def observed_group(definition: Definition) -> Group:
    """The model's own observables, at the equilibrium. One that has the name of another quantity gives way to it."""
    return tuple(name for name in definition.observables if name not in GROUP_OF)


def groups_of(definition: Definition) -> dict[str, Group]:
    """For each quantity that a sweep of this model holds."""
    observed = observed_group(definition)
    return GROUP_OF | dict.fromkeys(observed, observed)


def as_quantity(definition: Definition, name: object) -> str:
    """The name of a quantity that a sweep of this model holds. Raises InputError for anything else."""
    return as_option("quantity", name, groups_of(definition))


def balance_of(law: PlainLaw, gain: np.ndarray, competition_gain: np.ndarray, total_gain: np.ndarray) -> Columns:
    """All of BALANCE but the spectral radius, from the y, z and total that one recruit at each step keeps up."""
    with np.errstate(all="ignore"):
        p = 1 / gain
        crowding = law.inverse(p)  # y + z at the equilibrium, where g = p
        crowding_per_recruit = gain + competition_gain
        recruits = np.where(crowding_per_recruit > 0, crowding / crowding_per_recruit, np.nan)
        return {
            "gain": gain,
            "stability_radius": p,
            "competition_radius": 1 / competition_gain,
            "y": recruits * gain,
            "z": recruits * competition_gain,
            "total": recruits * total_gain,
            "g_zero": law.g_zero,
        }


class SlopesByRow(NamedTuple):
    """Of the recruitment f at each row's equilibrium. They are NaN where there is none."""

    by_y: np.ndarray
    by_z: np.ndarray


def slopes_at(law: PlainLaw, balance: Columns) -> SlopesByRow:
    with np.errstate(all="ignore"):
        by_z = balance["y"] * balance["stability_radius"] * law.log_slope(balance["y"] + balance["z"])
        return SlopesByRow(by_y=balance["stability_radius"] + by_z, by_z=by_z)
