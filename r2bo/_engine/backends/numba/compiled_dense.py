"""The plain gain of a set of points and its gradient, where the set improves most parameters.

Every point is scored for every parameter, and only each parameter's best one is differentiated.
"""

import functools
from typing import Any

import numpy as np

from r2bo._engine.backends.numba.compiled_gain import Layout, Results
from r2bo._engine.backends.numba.compiled_levels import (
    Kind,
    Numbers,
    constants,
    gain,
    level,
    pull_back,
    score,
)
from r2bo._engine.backends.numba.simd import (
    LANES,
    gather,
    load,
    maximum,
    splat,
    store,
    total,
    where_greater,
)
from r2bo._support.compiling import Array3, Array4, compiled


@functools.cache
def dense_pass(kind: Kind) -> Any:
    @compiled(*kind)
    def add_gain(
        numbers: Numbers, layout: Layout, Y: Array4, weights: Array3, out: Results
    ) -> None:
        """As the function of `compiled_gain.gain_pass`, with a plain minimum."""
        (table, _, frame, levels, _), (value, grad_Y, grad_weights) = layout, out
        (H, b, q, _), (sets, rows, padded) = Y.shape, table.shape
        form = constants(kind, numbers, Y.shape[3], False)
        by_lane = constants(kind, numbers, Y.shape[3], True)
        M, J, weighted, differentiate = form.M, numbers.J, weights.size > 0, grad_Y.size > 0
        points, own, y = np.empty((q, M)), np.empty(rows * LANES), np.empty(M * LANES)
        lanes, winners, slopes = np.empty(LANES), np.empty(LANES, np.intp), np.empty(M * LANES)
        factor, zero, sums = 1 / (H * J), splat(0.0), np.empty((q, M + 1))
        for item in range(H * b):
            h, c = divmod(item, b)
            for i in range(q):
                for m in range(M):
                    points[i, m] = (Y[h, c, i, m] - frame[0, m]) * frame[1, m]
            sums[:], result = 0.0, zero
            for j in range(0, J, LANES):
                at, bar = (h if sets > 1 else 0) * rows * padded + j, load(levels, h * padded + j)
                base, best, winner = score(form, bar)[0], zero if weighted else bar, zero
                for i in range(q):  # without weights, levels rank the points as their gains do
                    merit = level(form, table, at, padded, points[i])
                    if weighted:
                        rise = (score(form, merit)[0] - base) * splat(weights[h, c, i])
                        merit = where_greater(merit, bar, rise, zero)
                    winner = where_greater(merit, best, splat(i), winner)
                    best = maximum(merit, best)
                if not weighted:
                    best = where_greater(best, bar, score(form, best)[0] - base, zero)
                result = result + best
                if not (differentiate and total(best) > 0):
                    continue
                store(lanes, 0, winner)
                for k in range(LANES):
                    winners[k] = np.intp(lanes[k])
                for r in range(2 * M if form.shifted else M):
                    store(own, r * LANES, load(table, at + r * padded))
                for m in range(M):
                    store(y, m * LANES, gather(points, m, winners, 0, M))
                rise, slope = gain(by_lane, own, y, bar, False, slopes, 0)
                pull_back(by_lane, own, slope, slopes, 0)
                store(lanes, 0, where_greater(best, zero, rise, zero))
                for k in range(LANES):
                    if lanes[k] > 0:
                        sums[np.uintp(winners[k]), M] += lanes[k]
                        for m in range(M):
                            sums[np.uintp(winners[k]), m] += slopes[m * LANES + k]
            value[c] += factor * total(result)
            for i in range(q if differentiate else 0):
                share = factor * weights[h, c, i] if weighted else factor
                for m in range(M):
                    grad_Y[h, c, i, m] = share * frame[1, m] * sums[i, m]
                if weighted:
                    grad_weights[h, c, i] = factor * sums[i, M]

    return add_gain
