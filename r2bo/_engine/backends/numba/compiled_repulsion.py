"""The compiled twin of `backends/torch/repulsion.py`, with its gradient."""

import math

import numpy as np

from r2bo._engine.backends.torch.repulsion import RADIUS
from r2bo._support.compiling import Array1, Array2, Array3, compiled


@compiled()
def repel(
    X: Array3, idle: Array2, ranges: Array1, stuck: Array1, value: Array1, gradient: Array3
) -> None:
    """Lower the `b` values near `idle` points, and where the points of a `stuck` batch meet."""
    b, q, D = X.shape
    units = (RADIUS * ranges) ** -2.0
    for c, i in np.ndindex(b, q):
        num_earlier = i if stuck[c] else 0
        # A negative j counts through the idle points, and the others through the batch.
        for j in range(-len(idle), num_earlier):
            other = idle[j] if j < 0 else X[c, j]
            square = 0.0
            for d in range(D):
                square += (X[c, i, d] - other[d]) ** 2 * units[d]
            factor = 1e-12 - math.expm1(-square)
            value[c] += math.log(factor)
            if square < 40:  # further away, the slope is lost in rounding
                for d in range(D):
                    slope = 2 * math.exp(-square) / factor * (X[c, i, d] - other[d]) * units[d]
                    gradient[c, i, d] += slope
                    if j >= 0:
                        gradient[c, j, d] -= slope
