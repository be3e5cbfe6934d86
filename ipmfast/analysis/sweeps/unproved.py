"""The eigenvalues of a stack that its quick method could not prove. Those few are found one at a time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ipmfast.analysis.algebra.spectra import perron
from ipmfast.analysis.algebra.stack import Pairs, Stack

Solver = Callable[[np.ndarray], tuple[float, np.ndarray]]  # gives a matrix's spectral radius, and its eigenvector


def fill_unproved(pairs: Pairs, stack: Stack, wanted: np.ndarray | bool = True, solve: Solver = perron) -> None:
    """Change in place the stack's leading `pairs` whose radius is NaN, among the matrices that are `wanted`."""
    for part, matrices in stack.in_parts(np.isnan(pairs.radii) & wanted):
        for row, matrix in zip(part, matrices, strict=True):
            pairs.radii[row], pairs.shares[row] = solve(matrix)
