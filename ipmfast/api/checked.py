"""A model on its mesh, with the warnings that its user has been given."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.checks.flaws import Flaw, merged
from ipmfast.analysis.checks.inspection import Inspection
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import located, warn


class Checked:
    """What a `System` remembers from one call to the next.

    Attributes
    ----------
    inspection
        Its checks, with the matrices that they share with the analysis.
    """

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete = discrete
        self.inspection = Inspection(discrete)
        self._warned: set[str] = set()

    def matrices(self, role: str = "") -> Matrices:
        """At the fixed values, after warning of any flaw there. `role` tells one system from another."""
        with located(role) if role else nullcontext(), located(self.discrete.definition.label):
            flaws = self.inspection.at_fixed_values
        self.warn_once(flaws, role)
        return self.inspection.matrices

    def warn_once(self, flaws: Sequence[Flaw], role: str = "") -> None:
        """One warning for each kind of flaw, unless this system has given that very warning before."""
        place = f"{role}: {self.discrete.definition.label}" if role else self.discrete.definition.label
        for problem in merged(flaws):
            if problem.message not in self._warned:
                self._warned.add(problem.message)
                warn(f"{place}: {problem.message}")
