"""The lowest levels of a minimum over a point's scenarios, and their gradient."""

import numpy as np

from r2bo._engine.backends.numba.compiled_levels import Constants, Vector, gain, level, pull_back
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


@inline
def _shifted_minimum(gamma: float, M: int) -> Constants:
    return Constants(
        reduction=MINIMUM, shifted=True, gamma=gamma, p=2.0, q=1.0, M=M, squarings=0, by_lane=False
    )


@compiled()
def forward(Y: Array4, frame: Array2, table: Array3, gamma: float, k: int) -> Array:
    """Return the `H x n x k x J` lowest levels of each point's scenarios, the lowest first.

    Args:
        Y: `H x n x scenarios x M` objectives.
        frame: The `2 x M` offsets and factors that normalize them.
        table: `(1 or H) x 2M x J` shifted parameters, with J a multiple of `LANES`.
    """
    H, n, count, M = Y.shape
    sets, rows, J = table.shape
    form = _shifted_minimum(gamma, M)
    result = np.full((H, n, k, J), np.inf)
    y = np.empty((count, M))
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


@inline
def _take_gradient(
    levels: Array, grad_levels: Array, point: int, j: int, reached: Vector
) -> Vector:
    """Remove and return, in each lane, the first nonzero gradient of a level equal to `reached`.

    So scenarios that tie take the equal levels in turn.
    """
    _, _, k, J = levels.shape
    zero = splat(0.0)
    outer = zero
    for i in range(k):
        at = (point * k + i) * J + j
        gap = maximum(load(levels, at) - reached, reached - load(levels, at))
        taken = where_greater(gap + outer * outer, zero, zero, load(grad_levels, at))
        store(grad_levels, at, load(grad_levels, at) - taken)
        outer = outer + taken
    return outer


@compiled()
def backward(
    Y: Array4, frame: Array2, table: Array3, gamma: float, levels: Array4, grad_levels: Array4
) -> Array:
    """Return the gradient in `Y`, given that in some of `forward`'s levels, which is overwritten.

    Most levels have a gradient of zero. So `forward` does not record which scenario gave each
    level, and this finds the few that matter again.
    """
    H, n, count, M = Y.shape
    sets, rows, J = table.shape
    form = _shifted_minimum(gamma, M)
    result = np.zeros(Y.shape)
    y = np.empty((count, M))
    parameters = np.empty(rows * LANES)
    slopes = np.empty(M * LANES)
    for point in range(H * n):
        h, c = divmod(point, n)
        _normalize(Y[h, c], frame, y)
        for j in range(0, J, LANES):
            if not grad_levels[h, c, :, j : j + LANES].any():
                continue
            for r in range(rows):
                store(parameters, r * LANES, load(table, (h % sets * rows + r) * J + j))
            for w in range(count):
                reached = level(form, parameters, 0, LANES, y[w])
                outer = _take_gradient(levels, grad_levels, point, j, reached)
                if total(outer * outer) > 0:
                    bar = reached - splat(1.0)  # a gain over any lower bar has the level's slopes
                    slope = gain(form, parameters, y[w], bar, False, slopes, 0)[1]
                    pull_back(form, parameters, slope * outer, slopes, 0)
                    for m in range(M):
                        result[h, c, w, m] += frame[1, m] * total(load(slopes, m * LANES))
    return result
