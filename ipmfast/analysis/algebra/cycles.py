"""The long-run size of each start, where the stages take turns and so the size never settles."""

from __future__ import annotations

import numpy as np

from ipmfast.analysis.algebra.kernel import among
from ipmfast.analysis.algebra.resolvent import resolvent
from ipmfast.analysis.algebra.spectra import Spectrum


def long_run_sizes(spectrum: Spectrum) -> np.ndarray:
    """For one individual at each node: its descendants over radius^t, as t grows through multiples of the period.

    With period d, the radius times each d-th root of 1 is an eigenvalue, and each adds its share. Within the leading
    group, their eigenvectors are the radius's own, turned by each node's phase. Outside it they follow by a solve.
    """
    kernel = spectrum.kernel
    period, phases = spectrum.cycle
    inside = spectrum.groups[0].nodes
    outside = np.setdiff1d(np.arange(len(kernel)), inside)
    among_outside = among(kernel, outside)
    overlap = spectrum.left[inside] @ spectrum.right[inside]

    sizes = np.zeros(len(kernel))
    for harmonic in range(period):
        angle = 2 * np.pi * harmonic / period
        right = np.zeros(len(kernel), dtype=complex)
        left = np.zeros(len(kernel), dtype=complex)
        right[inside] = spectrum.right[inside] * np.exp(-1j * angle * phases)
        left[inside] = spectrum.left[inside] * np.exp(1j * angle * phases)
        if len(outside):
            factors = resolvent(among_outside, spectrum.radius * np.exp(1j * angle))
            right[outside] = factors.solve((kernel @ right)[outside])
            left[outside] = factors.solve((left @ kernel)[outside], transposed=True)
        sizes += (right.sum() * left).real / overlap
    return sizes
