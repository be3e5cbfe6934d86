"""The records in which a `Definition` holds a model's structure."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ipmfast.errors import quoted
from ipmfast.language.callables import TRIAL_SHARES
from ipmfast.language.graph import Expr
from ipmfast.language.points import SIZE, noun_for, read_coordinate

StateKind = Literal["continuous", "classes", "number"]
Weights = dict[int, Expr]  # a function of x for each of some states, by the state's index


@dataclass(frozen=True)
class Dimension:
    """One thing in which individuals differ: their size, or a trait."""

    name: str
    kind: StateKind  # a "number" is the size of a state that has none
    cells: int  # the model's own mesh, or the number of classes
    domain: tuple[float, float]  # classes count as cells of width 1 around 0, 1, ...
    stage_names: tuple[str, ...] = ()  # of its classes, if they have any

    def describe_value(self, value: float, variable: str) -> str:
        """A value or a class, as messages give it."""
        if self.stage_names:
            return f"{variable} = {value:.0f} ({quoted(self.stage_names[int(value)])})"
        return f"{variable} = {value:.3g}"

    def trial_values(self) -> np.ndarray:
        """At which a Python function may be tried."""
        if self.kind == "classes":
            return np.floor(TRIAL_SHARES * self.cells)
        lower, upper = self.domain
        return lower + TRIAL_SHARES * (upper - lower)


@dataclass(frozen=True, kw_only=True)
class State(Dimension):
    """A part of the population: a density over size, a set of classes, or a single number such as a seed bank.

    As a `Dimension` it is its size. With traits, it has that density, those classes or that number at each of their
    values.
    """

    initial: Expr  # the starting density, as a function of x_next
    traits: tuple[Dimension, ...] = ()

    @property
    def dimensions(self) -> dict[str, Dimension]:
        """By the keys of a point's coordinates, in the order of an array's axes: the traits, and then the size."""
        return {**{trait.name: trait for trait in self.traits}, SIZE: self}

    @property
    def differs_in(self) -> list[str]:
        """The keys of its traits, and that of its size unless it is a single number."""
        return [key for key, dimension in self.dimensions.items() if dimension.kind != "number"]

    @property
    def has_domain(self) -> bool:
        """Whether its size or any trait has one, from which individuals could be evicted."""
        return any(each.kind == "continuous" for each in self.dimensions.values())

    def mesh_name(self, key: str) -> str:
        """By which a dimension's count of cells is set: "sheep" for the size, and "sheep_age" for a trait."""
        return self.name if key == SIZE else f"{self.name}_{key}"

    @property
    def stored_dimensions(self) -> dict[str, str]:
        """The name that each dimension has in a run file, by its key. A single number has no size there."""
        return {key: f"{self.name}_{noun_for(key)}" for key in self.differs_in}

    def name_of(self, key: str) -> str:
        """What messages call a dimension."""
        return f"the {noun_for(key)} of {self.name}"

    def label_of(self, key: str) -> str:
        """What a plot calls a dimension."""
        return "stage" if key == SIZE and self.kind != "continuous" else noun_for(key)

    def describe(self, point: Any, side: str = "x") -> str:
        """A point, as messages give it: "x = 2.5, age = 3"."""
        suffix = side.removeprefix("x")
        shown = [] if self.kind == "number" and self.traits else [SIZE]
        shown += [trait.name for trait in self.traits]
        dimensions = self.dimensions
        return ", ".join(dimensions[key].describe_value(read_coordinate(point, key), key + suffix) for key in shown)

    def trial_sizes(self, size: str) -> dict[str, np.ndarray]:
        """Values of x or of x_next at which a Python function may be tried. A single number has none."""
        return {} if self.kind == "number" else {size: self.trial_values()}


class Outcome(NamedTuple):
    """What a transition makes of one of its target's traits, or of a size that it keeps.

    Attributes
    ----------
    key
        The trait's name, or `points.SIZE`.
    kind, expr
        A "class" is a function of the point x. A "copy" is the coordinate of x whose value is kept, on the same mesh.
        A "distribution" is written as a `size` is, with x_next for the trait's next value.
    """

    key: str
    kind: Literal["class", "copy", "distribution"]
    expr: Expr


@dataclass(frozen=True)
class Transition:
    """A flow of rate(x) times density(x, x_next) times its outcomes, from one state into another."""

    label: str  # what messages call it
    kind: str  # survival, reproduction, recruits or immigration
    source: int | None  # the index of a state; recruits and immigrants have none, nor use x, so `source or 0` will do
    target: int
    rate: Expr
    density: Expr  # of the next size; for recruits and immigrants, of their traits too. ONE if the size is kept
    eviction: str = "lost"  # one of `flows.EVICTIONS`
    is_distribution: bool = True  # the density was given as a `size`, so it should integrate to 1
    is_default_immigration: bool = False  # it is v times the recruits' sizes, and the user never wrote it
    is_split: bool = True  # False for the kind "both". It is held as reproduction, which has no limit of 1
    outcomes: tuple[Outcome, ...] = ()

    @property
    def names(self) -> frozenset[str]:
        """All those that its rate, its density and its outcomes use."""
        return self.rate.names.union(self.density.names, *(outcome.expr.names for outcome in self.outcomes))

    @property
    def landings(self) -> list[Landing]:
        """Its size, unless that is kept, and each trait that is drawn from a distribution."""
        of_size = [] if self.keeps_size else [Landing(self, SIZE, self.density)]
        return of_size + [Landing(self, key, expr) for key, kind, expr in self.outcomes if kind == "distribution"]

    @property
    def keeps_size(self) -> bool:
        return any(outcome.key == SIZE for outcome in self.outcomes)


class Landing(NamedTuple):
    """How a transition shares individuals out along one dimension of its target. The density is in x_next."""

    transition: Transition
    key: str  # of a trait, or `points.SIZE`
    density: Expr

    @property
    def label(self) -> str:
        """What messages call it."""
        return self.transition.label if self.key == SIZE else f"the {self.key} of {self.transition.label}"


@dataclass(frozen=True)
class Recruitment:
    """Density-dependent recruitment. Where the recruits land is among the model's transitions."""

    offspring: Weights  # c, which sums the population to y
    competition: Weights  # d, which sums it to z
    establishment: Expr | None  # g in `laws.CROWDING`, with the named laws still in it; None if the model gives f
    placement: str  # how u enters: a key of `laws.PLACEMENTS`
    f: Expr  # the number of recruits, in `laws.Y` and `laws.Z`
