"""A `Form` on one vector of parameters, for the fused back end: its level, score and slopes.

The vector starts at `at` in a table whose rows are `stride` apart. The first M rows hold weights.
If the form is `shifted`, M more hold the weights times the origin. Otherwise all parameters share
the origin, and it has been subtracted from the point `y`. If `by_lane`, `y` holds M vectors, so
that each parameter has a point of its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from r2bo._engine.backends.numba.simd import (
    LANES,
    load,
    load_one,
    maximum,
    minimum,
    power,
    rough_root,
    splat,
    sqrt,
    store,
    where_greater,
)
from r2bo._support.compiling import inline
from r2bo._utilities.form import MINIMUM, SHORTFALL, SUM, VOLUME

Array = np.ndarray
Vector = Any


class Kind(NamedTuple):
    """What a function is compiled for, so that these cost no branches.

    Attributes:
        augmented: Whether gamma is above zero.
        euclidean: Whether p is two.
        size: M, which unrolls the loops, or zero for any M.
        squarings: The log2 of the soft minimum's order.
    """

    reduction: int
    shifted: bool
    augmented: bool
    euclidean: bool
    size: int = 0
    squarings: int = 0


class Numbers(NamedTuple):
    """The rest of a `Form`, and the number of its parameters."""

    gamma: float
    p: float
    q: float
    J: int


class Constants(NamedTuple):
    reduction: int
    shifted: bool
    gamma: float
    p: float
    q: float
    M: int
    squarings: int
    by_lane: bool


@inline
def constants(kind: Kind, numbers: Numbers, M: int, by_lane: bool) -> Constants:
    gamma, p = numbers.gamma if kind.augmented else 0.0, 2.0 if kind.euclidean else numbers.p
    return Constants(
        kind.reduction, kind.shifted, gamma, p, numbers.q, kind.size or M, kind.squarings, by_lane
    )


@inline
def _objective(form: Constants, y: Array, m: int) -> Vector:
    return load(y, m * LANES) if form.by_lane else load_one(y, m)


@inline
def _term(form: Constants, table: Array, at: int, stride: int, y: Array, m: int) -> Vector:
    term = load(table, at + m * stride) * _objective(form, y, m)
    if form.shifted:
        term = term - load(table, at + (form.M + m) * stride)
    return minimum(term, splat(0.0)) if form.reduction == SHORTFALL else term


@inline
def _add_linear(
    form: Constants, value: Vector, table: Array, at: int, stride: int, y: Array
) -> Vector:
    for m in range(form.M if form.gamma else 0):
        value = value + load(table, at + m * stride) * (splat(form.gamma) * _objective(form, y, m))
    return value


@inline
def level(form: Constants, table: Array, at: int, stride: int, y: Array) -> Vector:
    result = splat(math.inf if form.reduction <= MINIMUM else 0.0)
    for m in range(form.M):
        term = _term(form, table, at, stride, y, m)
        if form.reduction <= MINIMUM:
            result = minimum(result, term)
        elif form.reduction == SUM:
            result = result + term
        else:
            result = result + (
                term * term if form.p == 2 else power(term * term, splat(form.p / 2))
            )
    if form.reduction <= SUM:
        return _add_linear(form, result, table, at, stride, y)
    return splat(0.0) - (sqrt(result) if form.p == 2 else power(result, splat(1 / form.p)))


@inline
def score(form: Constants, level: Vector) -> tuple[Vector, Vector]:
    """Return the score of a level, and its derivative."""
    if form.reduction == VOLUME:
        lower, square, exponent = splat(1.0), level, form.M - 1
        while exponent:
            lower = lower * square if exponent & 1 else lower
            square, exponent = square * square, exponent >> 1
        return lower * level, lower * splat(form.M)
    if form.reduction <= SUM or form.q == 1:
        return level, splat(1.0)
    lower = power(splat(0.0) - level, splat(form.q - 1))
    return lower * level, lower * splat(form.q)


@inline
def corner(form: Constants, table: Array, at: int, stride: int, m: int, bar: Vector) -> Vector:
    """Return what objective m must exceed for the level to exceed `bar`."""
    weight, none = load(table, at + m * stride), splat(-math.inf)
    if form.gamma or form.reduction == SUM:
        return none
    if form.shifted:
        bar = bar + load(table, at + (form.M + m) * stride)
    return where_greater(weight, splat(0.0), bar / weight, none)


@inline
def gain(
    form: Constants, table: Array, y: Array, bar: Vector, soft: bool, out: Array, at: int
) -> tuple[Vector, Vector]:
    """Return the gain of a level above `bar`, as `torch_backend._gain` does, for one vector.

    Its slope in each term is the second result times one of M vectors, written to `out` from `at`.
    """
    one, reached = splat(1.0), level(form, table, 0, LANES, y)
    if form.reduction > MINIMUM:
        _level_slopes(form, table, y, reached, out, at)
        value, slope = score(form, reached)
        return value - score(form, bar)[0], slope
    lowest, shares = maximum(reached - bar, splat(0.0)), splat(0.0)
    for m in range(form.M):
        term = _add_linear(form, _term(form, table, 0, LANES, y, m), table, 0, LANES, y)
        share = ratio = lowest / maximum(term - bar, splat(1e-300))
        if soft:  # a share below 1e-30 is dropped, since numbers near underflow are slow
            share = where_greater(
                ratio, splat(1e-30 ** (1 / (1 << form.squarings))), ratio, splat(0)
            )
            for _ in range(form.squarings):
                share = share * share
        else:
            share = where_greater(one, ratio, splat(0.0), one)
        store(out, at + m * LANES, share * ratio)
        shares = shares + share
    inverse = one / maximum(shares, one)
    root = one
    if soft:  # a root in single precision, which is fast, then corrected to second order
        root = share = rough_root(inverse, form.squarings)
        for _ in range(form.squarings):
            share = share * share
        error, step = share * maximum(shares, one) - one, 1 / (1 << form.squarings)
        root = root - root * error * (splat(step) - error * splat(step * (step + 1) / 2))
    value, slope = score(form, bar + lowest * root)
    return value - score(form, bar)[0], slope * root * inverse


@inline
def tail(
    form: Constants, table: Array, y: Array, bar: Vector, width: float, out: Array, at: int
) -> tuple[Vector, Vector]:
    """As `gain`, for the fat tail of `torch_backend._tail`."""
    zero, one, far, inverse = splat(0.0), splat(1.0), splat(1e100), splat(1 / width)
    if form.reduction > MINIMUM:
        reached = level(form, table, 0, LANES, y)
        _level_slopes(form, table, y, reached, out, at)
        factor = minimum(maximum(bar - reached, zero) * inverse, far)
        squares = factor * factor
    else:
        factor, squares = one, zero
        for m in range(form.M):
            term = _add_linear(form, _term(form, table, 0, LANES, y, m), table, 0, LANES, y)
            gap = minimum(maximum(bar - term, zero) * inverse, far)
            store(out, at + m * LANES, gap)
            squares = squares + gap * gap
    value = one / (one + squares)
    return value, value * factor * value * splat(2 / width)


@inline
def _level_slopes(
    form: Constants, table: Array, y: Array, level: Vector, out: Array, at: int
) -> None:
    """Write the slopes of a sum's or a norm's level in its M terms."""
    zero = splat(0.0)
    for m in range(form.M):
        slope = splat(1.0)
        if form.reduction != SUM:
            slope = _term(form, table, 0, LANES, y, m) / level
            square = slope * slope
            slope = slope if form.p == 2 else slope * power(square, splat(form.p / 2 - 1))
            slope = where_greater(square, zero, slope, zero)
        store(out, at + m * LANES, slope)


@inline
def pull_back(form: Constants, table: Array, factor: Vector, out: Array, at: int) -> None:
    """Turn the slopes in the terms, as `gain` and `tail` give them, into slopes in `y`."""
    linear = splat(0.0)
    for m in range(form.M if form.gamma else 0):
        linear = linear + load(out, at + m * LANES) * splat(form.gamma)
    for m in range(form.M):
        slope = load(out, at + m * LANES)
        slope = slope + linear if form.gamma else slope
        store(out, at + m * LANES, slope * factor * load(table, m * LANES))
