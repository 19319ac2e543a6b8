"""The twin of `repulsion`, with its gradient."""

import math

import numpy as np

from r2bo._engine.backends.torch.repulsion import RADIUS
from r2bo._support.compiling import Array1, Array2, Array3, compiled


@compiled()
def repel(
    X: Array3, idle: Array2, ranges: Array1, stuck: Array1, value: Array1, gradient: Array3
) -> None:
    """Lower the `b` values near `idle` points, and where the points of a `stuck` batch meet."""
    (b, q, D), units = X.shape, (RADIUS * ranges) ** -2.0
    for c, i in np.ndindex(b, q):
        for j in range(-len(idle), i if stuck[c] else 0):
            other, square = idle[j] if j < 0 else X[c, j], 0.0
            for d in range(D):
                square += (X[c, i, d] - other[d]) ** 2 * units[d]
            factor = 1e-12 - math.expm1(-square)
            value[c] += math.log(factor)
            for d in range(D if square < 40 else 0):
                slope = 2 * math.exp(-square) / factor * (X[c, i, d] - other[d]) * units[d]
                gradient[c, i, d] += slope
                if j >= 0:
                    gradient[c, j, d] -= slope
