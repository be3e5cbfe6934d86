"""Newton's method on the counts themselves, for a population that is near an equilibrium already.

It serves where the stable distribution swings with the slightest change of density, as between patches that are hardly
linked, so that the equations in the densities alone are hard to solve.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.resolvent import resolvent
from ipmfast.analysis.density.community import at_densities
from ipmfast.analysis.theorems.jacobian import jacobian_of, observables_of, step
from ipmfast.errors import InputError

MOST_ITERATIONS = 12
ROUNDING = 1e-14  # of the total; a state that holds less is empty


def with_densities_of(matrices: Matrices, counts: np.ndarray) -> Matrices:
    """At the observables of these counts on the nodes."""
    observables = observables_of(matrices, counts)
    return at_densities(matrices, {name: observables[name] for name in matrices.discrete.observed})


def polished(matrices: Matrices, counts: np.ndarray) -> np.ndarray:
    """The counts that a step changes least, of those that the method reaches. They need not be an equilibrium."""
    best = counts
    least_change = np.inf
    with suppress(InputError), np.errstate(all="ignore"):
        for _ in range(MOST_ITERATIONS):
            here = with_densities_of(matrices, counts)
            change = step(here, counts) - counts
            relative_change = np.abs(change).sum() / counts.sum()
            if not relative_change < least_change:
                break
            best = counts
            least_change = relative_change
            jacobian = jacobian_of(here, counts)
            if jacobian is None:
                break
            counts = np.maximum(counts + resolvent(jacobian, 1.0).solve(change), 0)
            for nodes in matrices.mesh.slices:
                if counts[nodes].sum() < ROUNDING * counts.sum():
                    counts[nodes] = 0
    return best
