"""The records in which a `Definition` holds a model's structure."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ipmfast.errors import quoted
from ipmfast.language.callables import TRIAL_SHARES
from ipmfast.language.graph import Expr

StateKind = Literal["continuous", "classes", "number"]
Weights = dict[int, Expr]  # a function of x for each of some states, by the state's index


@dataclass(frozen=True)
class State:
    """A part of the population: a density over size, a set of classes, or a single number such as a seed bank."""

    name: str
    kind: StateKind
    cells: int  # the model's own mesh, or the number of classes
    domain: tuple[float, float]  # classes count as cells of width 1 around 0, 1, ...
    initial: Expr  # the starting density, as a function of x_next
    stage_names: tuple[str, ...] = ()  # of its classes, if they have any

    def describe(self, size: float, variable: str = "x") -> str:
        """A size or a class, as messages give it."""
        if self.stage_names:
            return f"{variable} = {size:.0f} ({quoted(self.stage_names[int(size)])})"
        return f"{variable} = {size:.3g}"

    def trial_sizes(self, size: str) -> dict[str, np.ndarray]:
        """Values of x or of x_next at which a Python function may be tried. A single number has none."""
        if self.kind == "number":
            return {}
        if self.kind == "classes":
            return {size: np.floor(TRIAL_SHARES * self.cells)}
        lower, upper = self.domain
        return {size: lower + TRIAL_SHARES * (upper - lower)}


@dataclass(frozen=True)
class Transition:
    """A flow of rate(x) times density(x, x_next), from one state into another."""

    label: str  # what messages call it
    kind: str  # survival, reproduction, recruits or immigration
    source: int | None  # the index of a state; recruits and immigrants have none
    target: int
    rate: Expr
    density: Expr
    eviction: str = "lost"  # one of `definition.EVICTIONS`
    is_distribution: bool = True  # the density was given as a `size`, so it should integrate to 1
    is_default_immigration: bool = False  # it is v times the recruits' sizes, and the user never wrote it
    is_split: bool = True  # False for the kind "both". It is held as reproduction, which has no limit of 1


@dataclass(frozen=True)
class Recruitment:
    """Density-dependent recruitment. Where the recruits land is among the model's transitions."""

    offspring: Weights  # c, which sums the population to y
    competition: Weights  # d, which sums it to z
    establishment: Expr | None  # g in `laws.CROWDING`, with the named laws still in it; None if the model gives f
    placement: str  # how u enters: a key of `laws.PLACEMENTS`
    f: Expr  # the number of recruits, in `laws.Y` and `laws.Z`
