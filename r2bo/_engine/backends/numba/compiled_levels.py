"""A `Form` on one vector of parameters, for the Numba back end: its level, score and slopes.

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
# Of a table of one vector. Numba would compile a part anew for each plain integer it is given.
_START = np.intp(0)
_STRIDE = np.intp(LANES)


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

    def with_hard_minimum(self) -> "Kind":
        return self._replace(squarings=0)

    def for_any_size(self) -> "Kind":
        """Return one that serves every M, for a function that takes no soft minimum."""
        return self._replace(size=0, squarings=0)


class Numbers(NamedTuple):
    """The rest of a `Form`, and the number of its parameters."""

    gamma: float
    p: float
    q: float
    J: int


class Constants(NamedTuple):
    """A `Kind` with its `Numbers`. The compiler folds in the fields that the `Kind` fixes."""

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
    gamma = numbers.gamma if kind.augmented else 0.0
    p = 2.0 if kind.euclidean else numbers.p
    size = kind.size or M
    return Constants(
        kind.reduction, kind.shifted, gamma, p, numbers.q, size, kind.squarings, by_lane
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
    """Add gamma sum_m w_m y_m."""
    if form.gamma:
        for m in range(form.M):
            weight = load(table, at + m * stride)
            value = value + weight * (splat(form.gamma) * _objective(form, y, m))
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
        elif form.p == 2:
            result = result + term * term
        else:
            result = result + power(term * term, splat(form.p / 2))
    if form.reduction <= SUM:
        return _add_linear(form, result, table, at, stride, y)
    norm = sqrt(result) if form.p == 2 else power(result, splat(1 / form.p))
    return splat(0.0) - norm


@inline
def score(form: Constants, level: Vector) -> tuple[Vector, Vector]:
    """Return the score of a level, and its derivative."""
    if form.reduction == VOLUME:
        lower = splat(1.0)  # becomes level^(M - 1), by repeated squaring
        square = level
        exponent = form.M - 1
        while exponent:
            lower = lower * square if exponent & 1 else lower
            square = square * square
            exponent >>= 1
        return lower * level, lower * splat(form.M)
    if form.reduction <= SUM or form.q == 1:
        return level, splat(1.0)
    lower = power(splat(0.0) - level, splat(form.q - 1))
    return lower * level, lower * splat(form.q)


@inline
def corner(form: Constants, table: Array, at: int, stride: int, m: int, bar: Vector) -> Vector:
    """Return what objective m must exceed for the level to exceed `bar`."""
    weight = load(table, at + m * stride)
    no_limit = splat(-math.inf)
    if form.gamma or form.reduction == SUM:
        return no_limit
    if form.shifted:
        bar = bar + load(table, at + (form.M + m) * stride)
    return where_greater(weight, splat(0.0), bar / weight, no_limit)


@inline
def _soft_power(form: Constants, value: Vector) -> Vector:
    """Raise a value to the order of the soft minimum."""
    for _ in range(form.squarings):
        value = value * value
    return value


@inline
def _soft_root(form: Constants, inverse: Vector, total: Vector) -> Vector:
    """Return the root of `inverse` = 1 / `total` that has the order of the soft minimum.

    It is taken in single precision, which is fast, and then corrected to second order.
    """
    root = rough_root(inverse, form.squarings)
    error = _soft_power(form, root) * total - splat(1.0)
    exponent = 1 / (1 << form.squarings)
    return root - root * error * (splat(exponent) - error * splat(exponent * (exponent + 1) / 2))


@inline
def gain(
    form: Constants, table: Array, y: Array, bar: Vector, soft: bool, out: Array, at: int
) -> tuple[Vector, Vector]:
    """Return the gain of a level above `bar`, as `_gain` in `torch/gains.py` does, for one vector.

    Its slope in each term is the second result times one of M vectors, written to `out` from `at`.
    """
    zero = splat(0.0)
    one = splat(1.0)
    reached = level(form, table, _START, _STRIDE, y)
    if form.reduction > MINIMUM:
        _level_slopes(form, table, y, reached, out, at)
        value, slope = score(form, reached)
        return value - score(form, bar)[0], slope

    lowest = maximum(reached - bar, zero)  # the least of the terms' excesses over the bar
    shares = zero
    for m in range(form.M):
        term = _add_linear(
            form, _term(form, table, _START, _STRIDE, y, m), table, _START, _STRIDE, y
        )
        ratio = lowest / maximum(term - bar, splat(1e-300))
        if soft:  # a share below 1e-30 is dropped, since numbers near underflow are slow
            least_ratio = splat(1e-30 ** (1 / (1 << form.squarings)))
            share = _soft_power(form, where_greater(ratio, least_ratio, ratio, zero))
        else:  # one for each term that is the least, and else zero
            share = where_greater(one, ratio, zero, one)
        store(out, at + m * LANES, share * ratio)
        shares = shares + share
    shares = maximum(shares, one)
    inverse = one / shares
    root = _soft_root(form, inverse, shares) if soft else one
    value, slope = score(form, bar + lowest * root)
    return value - score(form, bar)[0], slope * root * inverse


@inline
def tail(
    form: Constants, table: Array, y: Array, bar: Vector, width: float, out: Array, at: int
) -> tuple[Vector, Vector]:
    """As `gain`, for the fat tail of `_tail` in `torch/gains.py`."""
    zero = splat(0.0)
    one = splat(1.0)
    far = splat(1e100)  # a cap on gaps, so that their squares stay finite
    inverse = splat(1 / width)
    if form.reduction > MINIMUM:
        reached = level(form, table, _START, _STRIDE, y)
        _level_slopes(form, table, y, reached, out, at)
        factor = minimum(maximum(bar - reached, zero) * inverse, far)
        squares = factor * factor
    else:
        factor = one
        squares = zero
        for m in range(form.M):
            term = _add_linear(
                form, _term(form, table, _START, _STRIDE, y, m), table, _START, _STRIDE, y
            )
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
            slope = _term(form, table, _START, _STRIDE, y, m) / level
            square = slope * slope
            if form.p != 2:
                slope = slope * power(square, splat(form.p / 2 - 1))
            slope = where_greater(square, zero, slope, zero)
        store(out, at + m * LANES, slope)


@inline
def pull_back(form: Constants, table: Array, factor: Vector, out: Array, at: int) -> None:
    """Turn the slopes in the terms, as `gain` and `tail` give them, into slopes in `y`."""
    linear = splat(0.0)
    if form.gamma:
        for m in range(form.M):
            linear = linear + load(out, at + m * LANES) * splat(form.gamma)
    for m in range(form.M):
        slope = load(out, at + m * LANES)
        if form.gamma:
            slope = slope + linear
        store(out, at + m * LANES, slope * factor * load(table, m * LANES))
