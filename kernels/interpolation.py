"""Polynomial interpolation at very many points."""

import numpy as np

from .jit import kernel
from .simd import fma, if_equal, if_less, load, magnitude, pointer, splat, store


@kernel
def barycentric(nodes: np.ndarray, weights: np.ndarray, values: np.ndarray, snap: float, points: np.ndarray) -> None:
    """Replace `points`, a multiple of eight, by the polynomial's values. One within `snap` of a node gets the
    node's."""
    for i in range(0, len(points), 8):
        x = load(pointer(points), i)
        above = below = splat(0.0)
        snapped = splat(np.nan)
        for j in range(len(nodes)):
            distance = x - splat(nodes[j])
            term = splat(weights[j]) / distance
            above = fma(term, splat(values[j]), above)
            below = below + term
            snapped = if_less(magnitude(distance), splat(snap), splat(values[j]), snapped)
        store(pointer(points), i, if_equal(snapped, snapped, snapped, above / below))
