"""The lowest levels of a minimum over a point's scenarios, and their gradient."""

import numpy as np

from r2bo._compiled.runtime import Array2, Array3, Array4, compiled, inline
from r2bo._compiled.simd import LANES, load, load_one, maximum, minimum, splat, store

Array = np.ndarray


@inline
def _normalize(Y: Array, frame: Array, out: Array) -> None:
    for w in range(len(Y)):
        for m in range(Y.shape[1]):
            out[w, m] = (Y[w, m] - frame[0, m]) * frame[1, m]


@inline
def _level(y: Array, weights: Array, origin: Array, gamma: float, j: int) -> tuple[float, int]:
    """Return a scenario's level for one parameter, and the objective that sets it."""
    level, linear, active = np.inf, 0.0, 0
    for m in range(len(y)):
        term = weights[m, j] * (y[m] - origin[m, j])
        level, active = min(level, term), m if term < level else active
        linear += weights[m, j] * y[m]
    return level + gamma * linear, active


@compiled()
def forward(
    Y: Array4, frame: Array2, weights: Array3, origin: Array2, gamma: float, k: int
) -> Array:
    """Return the `H x n x k x J` lowest levels of each point's scenarios, the lowest first.

    Args:
        Y: `H x n x scenarios x M` objectives.
        frame: The `2 x M` offsets and factors that normalize them.
        weights: `H x M x J`, with J a multiple of `LANES`.
        origin: `M x J`.
    """
    (H, n, count, M), J = Y.shape, weights.shape[2]
    result, own = np.full((H, n, k, J), np.inf), np.empty((count, M))
    for point in range(H * n):
        h = point // n
        _normalize(Y[h, point % n], frame, own)
        for j in range(0, J, LANES):
            for w in range(count):
                level, linear = splat(np.inf), splat(0.0)
                for m in range(M):
                    y, weight = load_one(own, w * M + m), load(weights, (h * M + m) * J + j)
                    level = minimum(level, weight * (y - load(origin, m * J + j)))
                    linear = linear + weight * y
                level = level + splat(gamma) * linear
                for i in range(k):  # an insertion into a sorted list, in each lane
                    at = (point * k + i) * J + j
                    old = load(result, at)
                    store(result, at, minimum(old, level))
                    level = maximum(old, level)
    return result


@compiled()
def backward(
    Y: Array4,
    frame: Array2,
    weights: Array3,
    origin: Array2,
    gamma: float,
    levels: Array4,
    grad_levels: Array4,
) -> Array:
    """Return the gradient in `Y`, given that in some of `forward`'s levels.

    Most of those are zero, so the scenarios of the others are found again, not kept.
    """
    (H, n, count, M), (k, J) = Y.shape, levels.shape[2:]
    result, own, reached = np.zeros(Y.shape), np.empty((count, M)), np.empty(count)
    for point in range(H * n):
        h, c = divmod(point, n)
        _normalize(Y[h, c], frame, own)
        for j in range(J):
            is_scored = False
            for i in range(k):
                if grad_levels[h, c, i, j] == 0:
                    continue
                for w in range(0 if is_scored else count):
                    reached[w] = _level(own[w], weights[h], origin, gamma, j)[0]
                is_scored, nearest, gap = True, 0, np.inf
                for w in range(count):
                    if abs(reached[w] - levels[h, c, i, j]) < gap:
                        nearest, gap = w, abs(reached[w] - levels[h, c, i, j])
                reached[nearest] = np.inf  # scenarios that tie are taken in turn
                active = _level(own[nearest], weights[h], origin, gamma, j)[1]
                for m in range(M):
                    slope = ((m == active) + gamma) * weights[h, m, j] * frame[1, m]
                    result[h, c, nearest, m] += grad_levels[h, c, i, j] * slope
    return result
