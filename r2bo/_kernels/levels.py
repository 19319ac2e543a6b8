"""Each family of scalarizations on one block of parameters, for the fused kernel.

A block starts at `at` in the table. Point i is at `first = 2 M i` in `y`.
"""

import math
from typing import Any

import numpy as np

from r2bo._kernels.layout import AUGMENTED, DISTANCE, OFFSET, SHORTFALL, VOLUME, Form
from r2bo._kernels.runtime import inline
from r2bo._kernels.simd import (
    LANES,
    load,
    load_one,
    maximum,
    minimum,
    power,
    splat,
    sqrt,
    store,
    where_greater,
)

Array = np.ndarray
Vector = Any


@inline
def read(form: Form, frame: Array, Y: Array, point: int, y: Array, i: int) -> None:
    """Make a point of `Y`, counted flat, point i of `y`: rescaled, then its linear multipliers."""
    M = np.uintp(Y.shape[3])  # unsigned indices need no check for wraparound
    source, first = np.uintp(point) * M, np.uintp(2 * i) * M
    for m in range(M):
        value = (Y.flat[source + m] - frame[0, m]) * frame[1, m]
        y[first + m] = value
        if form.family == AUGMENTED:
            y[first + M + m] = form.gamma * (value + frame[2, m])


@inline
def _term(form: Form, table: Array, at: int, y: Array, first: int, m: int) -> Vector:
    """Return one objective's part: a term of the minimum, or a distance from the target."""
    entry, value = load(table, at + m * LANES), load_one(y, first + m)
    if form.family < OFFSET:
        return entry * value
    if form.family == OFFSET:
        return value - entry
    return maximum(entry - value, splat(0.0)) if form.family == SHORTFALL else entry - value


@inline
def level(
    form: Form, table: Array, at: int, y: Array, first: int, M: int
) -> tuple[Vector, Vector, Vector]:
    """Return the level, and the two lowest terms if it is a minimum."""
    zero = splat(0.0)
    if form.family >= DISTANCE:
        powers = zero
        for m in range(M):
            d = _term(form, table, at, y, first, m)
            powers = powers + (d * d if form.p == 2 else power(d * d, splat(form.p / 2)))
        norm = sqrt(powers) if form.p == 2 else power(powers, splat(1 / form.p))
        return zero - norm, norm, norm
    low, second = _term(form, table, at, y, first, 0), splat(math.inf)
    for m in range(1, M):
        term = _term(form, table, at, y, first, m)
        low, second = minimum(low, term), minimum(second, maximum(low, term))
    result = low
    for m in range(M if form.family == AUGMENTED else 0):
        result = result + load(table, at + m * LANES) * load_one(y, first + M + m)
    return result, low, second


@inline
def rounded(
    form: Form, level: Vector, low: Vector, second: Vector, bar: Vector, rounding: float
) -> tuple[Vector, Vector, Vector]:
    """Return `reference.rounded_level`, and its slopes in the lowest and second lowest term."""
    one = splat(1.0)
    if form.family >= DISTANCE:
        return level, one, splat(0.0)
    reach = (level - bar) * splat(max(rounding, 1e-100))  # so that an exact tie shares the slope
    apart = minimum((second - low) / reach, one)
    share = (one - apart) * splat(0.5)
    lead = one - share - share * (share + apart) * splat(rounding)
    return level - reach * share * share, lead, share


@inline
def score(form: Form, level: Vector, M: int) -> tuple[Vector, Vector]:
    """Return the score of a level, and its derivative."""
    if form.family == VOLUME:
        reach = level * splat(form.radius)
        lower, square, exponent = splat(1.0), reach, M - 1
        while exponent:
            lower = lower * square if exponent & 1 else lower
            square, exponent = square * square, exponent >> 1
        return lower * reach, lower * splat(M * form.radius)
    if form.family < DISTANCE or form.q == 1:
        return level, splat(1.0)
    lower = power(splat(0.0) - level, splat(form.q - 1))
    return lower * level, lower * splat(form.q)


@inline
def corner(form: Form, entry: Vector, bar: Vector) -> Vector:
    """Return what one objective must exceed for the level to exceed `bar`."""
    if form.family >= OFFSET:
        return entry + bar
    none = splat(-math.inf)
    return none if form.family == AUGMENTED else where_greater(entry, splat(0.0), bar / entry, none)


@inline
def pull_back(
    form: Form,
    table: Array,
    at: int,
    y: Array,
    i: int,
    M: int,
    low: Vector,
    second: Vector,
    slope: Vector,
    share: Vector,
    sums: Array,
) -> None:
    """Add to the M gradient vectors of point i, given what `level` and `rounded` return."""
    zero, linear = splat(0.0), (slope + share) * splat(form.gamma)
    if form.family >= DISTANCE:
        norm = low if form.p == 2 else power(low, splat(form.p - 1))
        slope = where_greater(norm, zero, slope / norm, zero)
    for m in range(M):
        term = _term(form, table, at, y, 2 * M * i, m)
        if form.family >= DISTANCE:
            if form.p != 2:
                term = where_greater(
                    term * term, zero, term * power(term * term, splat(form.p / 2 - 1)), zero
                )
            step = slope * term
        else:
            step = where_greater(term, second, zero, where_greater(term, low, share, slope))
            if form.family == AUGMENTED:
                step = step + linear
            if form.family != OFFSET:
                step = step * load(table, at + m * LANES)
        place = ((M + 1) * i + m) * LANES
        store(sums, place, load(sums, place) + step)
