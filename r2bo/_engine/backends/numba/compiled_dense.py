"""The plain gain of a set of points and its gradient, where the set improves most parameters.

Every point is scored for every parameter, and only each parameter's best one is differentiated.
"""

import functools
from typing import Any

import numpy as np

from r2bo._engine.backends.numba.compiled_gain import Layout, Results, first_entry, normalize
from r2bo._engine.backends.numba.compiled_levels import (
    Constants,
    Kind,
    Numbers,
    Vector,
    constants,
    gain,
    level,
    pull_back,
    score,
)
from r2bo._engine.backends.numba.simd import (
    LANES,
    gather_rows,
    load,
    load_one,
    maximum,
    splat,
    store,
    total,
    where_greater,
)
from r2bo._support.compiling import Array3, Array4, compiled, inline

Array = np.ndarray


@inline
def _best_point(
    form: Constants, table: Array, at: int, bar: Vector, points: Array, weights: Array, item: int
) -> tuple[Vector, Vector]:
    """For one vector of parameters, return the largest weighted gain, and the point that has it.

    `weights` is empty if there are none. Otherwise these points' are its `item`th set of q.
    """
    q = len(points)
    weighted = weights.size > 0
    zero = splat(0.0)
    base = score(form, bar)[0]
    best = zero if weighted else bar
    winner = zero
    for i in range(q):  # without weights, levels rank the points as their gains do
        merit = level(form, table, at, table.shape[2], points[i])
        if weighted:
            rise = (score(form, merit)[0] - base) * load_one(weights, item * q + i)
            merit = where_greater(merit, bar, rise, zero)
        winner = where_greater(merit, best, splat(i), winner)
        best = maximum(merit, best)
    if not weighted:
        best = where_greater(best, bar, score(form, best)[0] - base, zero)
    return best, winner


@inline
def _credit_winners(winners: Array, gains: Array, slopes: Array, M: int, sums: Array) -> None:
    """Add each lane's M slopes, and then its gain, to its winner's row of `q x (M + 1)` sums."""
    for k in range(LANES):
        if gains[k] > 0:
            winner = np.uintp(winners[k])
            sums[winner, M] += gains[k]
            for m in range(M):
                sums[winner, m] += slopes[m * LANES + k]


@functools.cache
def dense_pass(kind: Kind) -> Any:
    @compiled(*kind)
    def add_gain(
        numbers: Numbers, layout: Layout, Y: Array4, weights: Array3, out: Results
    ) -> None:
        """As the function of `compiled_gain.gain_pass`, with a plain minimum."""
        table, _, frame, levels, _ = layout
        value, grad_Y, grad_weights = out
        H, b, q, _ = Y.shape
        padded = table.shape[2]
        form = constants(kind, numbers, Y.shape[3], False)
        by_lane = constants(kind, numbers, Y.shape[3], True)
        M = form.M
        rows = 2 * M if form.shifted else M
        weighted = weights.size > 0
        differentiate = grad_Y.size > 0
        factor = 1 / (H * numbers.J)
        zero = splat(0.0)

        points = np.empty((q, M))
        sums = np.empty((q, M + 1))
        # One vector of parameters, and for each of its lanes the best point and the slopes there
        parameters = np.empty(rows * LANES)
        winners = np.empty(LANES, np.intp)
        winning_points = np.empty(M * LANES)
        slopes = np.empty(M * LANES)
        lanes = np.empty(LANES)

        for item in range(H * b):
            h, c = divmod(item, b)
            for i in range(q):
                normalize(frame, Y, item * q + i, M, points[i])
            sums[:] = 0.0
            result = zero
            table_start = first_entry(table, h)
            for j in range(0, numbers.J, LANES):
                at = table_start + j
                bar = load(levels, h * padded + j)
                best, winner = _best_point(form, table, at, bar, points, weights, item)
                result = result + best
                if not (differentiate and total(best) > 0):
                    continue
                store(lanes, 0, winner)
                for k in range(LANES):
                    winners[k] = np.intp(lanes[k])
                for r in range(rows):
                    store(parameters, r * LANES, load(table, at + r * padded))
                gather_rows(points, 0, winners, 0, M, winning_points)
                rise, slope = gain(by_lane, parameters, winning_points, bar, False, slopes, 0)
                pull_back(by_lane, parameters, slope, slopes, 0)
                store(lanes, 0, where_greater(best, zero, rise, zero))
                _credit_winners(winners, lanes, slopes, M, sums)
            value[c] += factor * total(result)
            if not differentiate:
                continue
            for i in range(q):
                share = factor * weights[h, c, i] if weighted else factor
                for m in range(M):
                    grad_Y[h, c, i, m] = share * frame[1, m] * sums[i, m]
                if weighted:
                    grad_weights[h, c, i] = factor * sums[i, M]

    return add_gain
