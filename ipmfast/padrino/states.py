"""The states of one PADRINO model, with their domains and meshes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ipmfast.errors import InputError, quoted
from ipmfast.padrino.r_syntax import read_number
from ipmfast.padrino.tables import Row
from ipmfast.support.validation import as_count

_MOST_CELLS = 10**5
_INITIAL_TOTAL = 100  # individuals in each continuous state, spread evenly over its domain


@dataclass(frozen=True)
class State:
    """Sizes from `lower` to `upper` on a mesh or, with the defaults, a single number such as a seed bank."""

    cells: int = 1
    lower: float = 0
    upper: float = 0

    @property
    def is_continuous(self) -> bool:
        return self.cells > 1

    @property
    def cell_width(self) -> float:
        return (self.upper - self.lower) / self.cells

    def as_part(self) -> dict[str, object]:
        """Its table in a model file."""
        if not self.is_continuous:
            return {}
        return {
            "domain": [self.lower, self.upper],
            "mesh": self.cells,
            "initial": f"{_INITIAL_TOTAL} / {self.upper - self.lower:.6g}",
        }


def read_states(vectors: Sequence[Row], domains: Sequence[Row]) -> dict[str, State]:
    """The states by name, from a model's rows of the tables StateVectors and ContinuousDomains."""
    domain_of = {row["state_variable"]: row for row in domains}
    states = {}
    for row in vectors:
        name = row["expression"].removeprefix("n_")
        cells = as_count("n_bins", row["n_bins"], most=_MOST_CELLS)
        if cells == 1:
            states[name] = State()
        elif name in domain_of:
            domain = domain_of[name]
            states[name] = State(cells, read_number(domain["lower"]), read_number(domain["upper"]))
        else:
            raise InputError(f"the state {quoted(name)} has {cells} cells and no domain.")
    return states
