"""The fused kernel: improvement over the envelope and its gradient, in one pass.

It works on blocks of `LANES` parameters. A cheap screen finds the blocks in which a candidate
improves anything; only those are scored and differentiated. `reference.py` is the same sum in torch.
"""

from typing import Any

import numba
import numpy as np

from r2bo._kernels.layout import CHEBYSHEV, DISTANCE, OFFSET, SHORTFALL, VOLUME, Form
from r2bo._kernels.runtime import kernel
from r2bo._kernels.simd import (
    LANES,
    any_greater,
    load,
    load_one,
    maximum,
    minimum,
    power,
    splat,
    sqrt,
    store,
    total,
    where_greater,
)

Array = np.ndarray
Vector = Any
_SEGMENT = 16  # blocks that all candidates visit before the next ones, to stay in cache
_TINY = 1e-300
_inline = numba.njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, _nrt=False)


@_inline
def _smallest_product(table: Array, at: int, y: Array, first: int, M: int) -> Vector:
    low = load(table, at) * load_one(y, first)
    for m in range(1, M):
        low = minimum(low, load(table, at + m * LANES) * load_one(y, first + m))
    return low


@_inline
def _difference(family: int, target: Vector, value: Vector) -> Vector:
    return maximum(target - value, splat(0.0)) if family == SHORTFALL else target - value


@_inline
def _raw(form: Form, table: Array, at: int, y: Array, first: int, M: int) -> Vector:
    """Return one block's levels, except that a distance is left as its pth power."""
    if form.family <= CHEBYSHEV:
        raw = _smallest_product(table, at, y, first, M)
        if form.gamma > 0:
            for m in range(M):
                raw = raw + load(table, at + m * LANES) * load_one(y, first + M + m)
    elif form.family == OFFSET:
        raw = load_one(y, first) - load(table, at)
        for m in range(1, M):
            raw = minimum(raw, load_one(y, first + m) - load(table, at + m * LANES))
    else:
        raw = splat(0.0)
        for m in range(M):
            d = _difference(form.family, load(table, at + m * LANES), load_one(y, first + m))
            raw = raw - (d * d if form.p == 2 else power(d * d, splat(form.p / 2)))
    return raw


@_inline
def _level(form: Form, raw: Vector) -> Vector:
    if form.family < DISTANCE:
        return raw
    zero = splat(0.0)
    return zero - (sqrt(zero - raw) if form.p == 2 else power(zero - raw, splat(1 / form.p)))


@_inline
def _score(form: Form, level: Vector, M: int) -> tuple[Vector, Vector]:
    """Return the score of a level, and its derivative."""
    if form.family == VOLUME:
        reach = level * splat(form.radius)
        lower = splat(1.0)
        for _ in range(M - 1):
            lower = lower * reach
        return lower * reach, lower * splat(M * form.radius)
    if form.q == 1:
        return level, splat(1.0)
    lower = power(splat(0.0) - level, splat(form.q - 1))
    return lower * level, lower * splat(form.q)


@_inline
def _pull_back(
    form: Form,
    table: Array,
    at: int,
    y: Array,
    i: int,
    M: int,
    level: Vector,
    slope: Vector,
    sums: Array,
) -> None:
    """Add slope * d level / d y to the M vectors of point i in `sums`."""
    zero = splat(0.0)
    first = 2 * M * i
    linear = slope * splat(form.gamma)
    if form.gamma > 0:
        level = _smallest_product(table, at, y, first, M)
    if form.family >= DISTANCE:
        norm = zero - level if form.p == 2 else power(zero - level, splat(form.p - 1))
        slope = where_greater(norm, zero, slope / norm, zero)
    for m in range(M):
        entry, value = load(table, at + m * LANES), load_one(y, first + m)
        if form.family <= OFFSET:  # the first objective that attains the minimum takes the slope
            term = value - entry if form.family == OFFSET else entry * value
            step = where_greater(term, level, zero, slope)
            slope = slope - step
            if form.family != OFFSET:
                step = (step + linear) * entry
        else:
            d = _difference(form.family, entry, value)
            if form.p != 2:
                d = where_greater(d * d, zero, d * power(d * d, splat(form.p / 2 - 1)), zero)
            step = slope * d
        place = ((M + 1) * i + m) * LANES
        store(sums, place, load(sums, place) + step)


@_inline
def _read(form: Form, frame: Array, Y: Array, h: int, c: int, start: int, q: int, y: Array) -> None:
    """Put q rescaled points in `y`, each followed by its multipliers for the linear term."""
    M = Y.shape[3]
    for i in range(q):
        for m in range(M):
            value = (Y[h, c, start + i, m] - frame[0, m]) * frame[1, m]
            y[2 * M * i + m] = value
            y[2 * M * i + M + m] = form.gamma * (value + frame[2, m])


@kernel()
def accumulate(
    form: Form,
    table: Array,
    frame: Array,
    envelope: Array,
    Y: Array,
    weights: Array,
    num_samples: int,
    factor: float,
    width: float,
    candidates: Array,
    value: Array,
    grad_Y: Array,
    grad_weights: Array,
) -> None:
    """Add `factor` times a sum over samples and parameters to `value`, and likewise its gradients.

    With `width == 0` the term is the weighted improvement of the best of the q points. Otherwise it
    is the fat tail, summed over the points.

    Args:
        table: `(1 or H) x blocks x M x LANES` parameters.
        envelope: `3 x H x blocks LANES`: raw levels, levels and scores. Padding is infinite.
        Y: `H x b x q x M` objective values.
        weights: `H x b x q` feasibility weights, or empty.
        candidates: Which of the b candidates to evaluate.
        grad_Y: As `Y`, or empty for no gradients.
    """
    H, _, q, M = Y.shape
    blocks = table.shape[1]
    tail, weighted, differentiate = width > 0, weights.size > 0, grad_Y.size > 0
    group = 1 if tail else q  # the points that compete for a parameter
    plane = H * blocks * LANES
    y = np.empty(2 * M * group)
    sums = np.zeros((M + 1) * group * LANES)
    active = np.empty(_SEGMENT + 1, np.intp)
    zero, one = splat(0.0), splat(1.0)
    for h in range(num_samples):
        row = h * blocks * LANES
        base = row * M if table.shape[0] > 1 else 0
        for segment in range(0, blocks, _SEGMENT):
            stop = min(segment + _SEGMENT, blocks)
            for c in candidates:
                for start in range(0, q, group):
                    _read(form, frame, Y, h, c, start, group, y)
                    count = 0
                    for block in range(segment, stop):
                        at = base + block * M * LANES
                        raw = _raw(form, table, at, y, 0, M)
                        for i in range(1, group):
                            raw = maximum(raw, _raw(form, table, at, y, 2 * M * i, M))
                        active[count] = block
                        count += tail | any_greater(raw, load(envelope, row + block * LANES))
                    if count == 0:
                        continue

                    gained = zero
                    for k in range(count):
                        at = base + active[k] * M * LANES
                        place = row + active[k] * LANES
                        bar = load(envelope, plane + place)
                        best = best_term = best_level = best_slope = owner = zero
                        for i in range(group):
                            level = _level(form, _raw(form, table, at, y, 2 * M * i, M))
                            if tail:
                                gap = minimum(
                                    maximum(bar - level, zero) * splat(1 / width), splat(1 / _TINY)
                                )
                                term = one / (one + gap * gap)
                                slope = term * gap * term * splat(2 / width)
                            else:
                                score, slope = _score(form, level, M)
                                term = score - load(envelope, 2 * plane + place)
                                term = where_greater(level, bar, term, zero)
                            weight = splat(weights[h, c, start + i] if weighted else 1.0)
                            gain = term * weight
                            best_term = where_greater(gain, best, term, best_term)
                            best_level = where_greater(gain, best, level, best_level)
                            best_slope = where_greater(gain, best, slope * weight, best_slope)
                            owner = where_greater(gain, best, splat(i + 1.0), owner)
                            best = maximum(gain, best)
                        gained = gained + best
                        for i in range(group if differentiate else 0):
                            miss = owner - splat(i + 1.0)
                            mine = where_greater(miss * miss, zero, zero, one)
                            if any_greater(mine, zero):
                                _pull_back(
                                    form, table, at, y, i, M, best_level, mine * best_slope, sums
                                )
                                last = ((M + 1) * i + M) * LANES
                                store(sums, last, load(sums, last) + mine * best_term)

                    value[c] += factor * total(gained)
                    for i in range(group if differentiate else 0):
                        for m in range(M + 1):
                            place = ((M + 1) * i + m) * LANES
                            step = factor * total(load(sums, place))
                            store(sums, place, zero)
                            if m < M:
                                grad_Y[h, c, start + i, m] += step * frame[1, m]
                            elif weighted:
                                grad_weights[h, c, start + i] += step


@kernel()
def raise_levels(
    form: Form, table: Array, frame: Array, Y: Array, feasible: Array, levels: Array
) -> None:
    """Raise `H x blocks LANES` levels to those of the feasible ones of `H x 1 x n x M` points."""
    H, _, n, M = Y.shape
    blocks = table.shape[1]
    y = np.empty(2 * M)
    for h in range(H):
        row = h * blocks * LANES
        base = row * M if table.shape[0] > 1 else 0
        for i in range(n):
            if feasible[h, i]:
                _read(form, frame, Y, h, 0, i, 1, y)
                for block in range(blocks):
                    level = _level(form, _raw(form, table, base + block * M * LANES, y, 0, M))
                    place = row + block * LANES
                    store(levels, place, maximum(level, load(levels, place)))
