"""The lowest levels of a minimum over a point's scenarios, and their gradient."""

import numpy as np

from r2bo._engine.backends.numba.compiled_levels import Constants, gain, level, pull_back
from r2bo._engine.backends.numba.simd import (
    LANES,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
    where_greater,
)
from r2bo._support.compiling import Array2, Array3, Array4, compiled, inline
from r2bo._utilities.form import MINIMUM

Array = np.ndarray


@inline
def _normalize(Y: Array, frame: Array, out: Array) -> None:
    for w in range(len(Y)):
        for m in range(Y.shape[1]):
            out[w, m] = (Y[w, m] - frame[0, m]) * frame[1, m]


@compiled()
def forward(Y: Array4, frame: Array2, table: Array3, gamma: float, k: int) -> Array:
    """Return the `H x n x k x J` lowest levels of each point's scenarios, the lowest first.

    Args:
        Y: `H x n x scenarios x M` objectives.
        frame: The `2 x M` offsets and factors that normalize them.
        table: `(1 or H) x 2M x J` shifted parameters, with J a multiple of `LANES`.
    """
    (H, n, count, M), (sets, rows, J) = Y.shape, table.shape
    form = Constants(MINIMUM, True, gamma, 2.0, 1.0, M, 0, False)
    result, y = np.full((H, n, k, J), np.inf), np.empty((count, M))
    for point in range(H * n):
        h = point // n
        _normalize(Y[h, point % n], frame, y)
        for w in range(count):
            scenario = y[w]
            for j in range(0, J, LANES):
                reached = level(form, table, h % sets * rows * J + j, J, scenario)
                for i in range(k):  # an insertion into a sorted list, in each lane
                    at = (point * k + i) * J + j
                    old = load(result, at)
                    store(result, at, minimum(old, reached))
                    reached = maximum(old, reached)
    return result


@compiled()
def backward(
    Y: Array4, frame: Array2, table: Array3, gamma: float, levels: Array4, grad_levels: Array4
) -> Array:
    """Return the gradient in `Y`, given that in some of `forward`'s levels, which this uses up.

    Most of those are zero, so the scenarios of the others are found again, not kept.
    """
    (H, n, count, M), (sets, rows, J), k = Y.shape, table.shape, levels.shape[2]
    form, zero = Constants(MINIMUM, True, gamma, 2.0, 1.0, M, 0, False), splat(0.0)
    result, y = np.zeros(Y.shape), np.empty((count, M))
    own, slopes = np.empty(rows * LANES), np.empty(M * LANES)
    for point in range(H * n):
        h, c = divmod(point, n)
        _normalize(Y[h, c], frame, y)
        for j in range(0, J, LANES):
            if not grad_levels[h, c, :, j : j + LANES].any():
                continue
            for r in range(rows):
                store(own, r * LANES, load(table, (h % sets * rows + r) * J + j))
            for w in range(count):
                reached, outer = level(form, own, 0, LANES, y[w]), zero
                for i in range(k):  # scenarios that tie take the equal levels in turn
                    at = (point * k + i) * J + j
                    gap = maximum(load(levels, at) - reached, reached - load(levels, at))
                    taken = where_greater(gap + outer * outer, zero, zero, load(grad_levels, at))
                    store(grad_levels, at, load(grad_levels, at) - taken)
                    outer = outer + taken
                if total(outer * outer) > 0:
                    slope = gain(form, own, y[w], reached - splat(1.0), False, slopes, 0)[1]
                    pull_back(form, own, slope * outer, slopes, 0)
                    for m in range(M):
                        result[h, c, w, m] += frame[1, m] * total(load(slopes, m * LANES))
    return result
