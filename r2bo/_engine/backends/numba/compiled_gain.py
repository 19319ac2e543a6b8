"""The fused back end: the gain over the envelope and the fat tail, each with its gradient.

A point improves on a parameter's level only if it exceeds a corner in every objective. The corners
are kept as 16-bit codes, which rule out most parameters 64 at a time. The rest are packed into full
vectors, and only those are scored and differentiated.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from r2bo._engine.backends.numba.compiled_levels import (
    Constants,
    Kind,
    Numbers,
    constants,
    corner,
    gain,
    level,
    pull_back,
    score,
    tail,
)
from r2bo._engine.backends.numba.simd import (
    LANES,
    count_bits,
    exceeding_bits,
    gather,
    greater_bits,
    load,
    maximum,
    splat,
    store,
    total,
    trailing_zeros,
    where_greater,
)
from r2bo._engine.envelope.sums import Sums
from r2bo._support.compiling import Array1, Array2, Array3, Array4, Codes3, compiled, inline
from r2bo._utilities.form import MINIMUM

Array = np.ndarray
SEGMENT = 256  # parameters at a time, whose rows stay in cache for all candidates
_ONE, _TOP = np.uint64(1), 2**15 - 1


class Layout(NamedTuple):
    """An envelope's arrays. J is padded to whole segments, and no point reaches the padding.

    Attributes:
        table: `(1 or H) x rows x J` parameters, as `compiled_levels` reads them.
        by_parameter: The table transposed, where a parameter's entries lie together.
        frame: `4 x M` offsets and factors that normalize points, then those that encode them.
        levels: `H x J`.
        corners: `H x M x J` codes, which a point must exceed to improve.
    """

    table: Array3
    by_parameter: Array3
    frame: Array2
    levels: Array2
    corners: Codes3


class Results(NamedTuple):
    """The `b` values, and their gradients in the points and in the weights, or empty arrays."""

    value: Array1
    grad_Y: Array4
    grad_weights: Array3


@inline
def _code(frame: Array, m: int, value: float) -> int:
    """Round a normalized value down to a code, so that a larger one never gets a lower code."""
    return int(min(max((value - frame[2, m]) * frame[3, m], 1.0), 2.0 * _TOP)) - _TOP


@inline
def _read(frame: Array, Y: Array, point: int, M: int, y: Array, codes: Array) -> None:
    """Normalize and encode a point of `Y`, counted flat."""
    for m in range(M):
        y[m] = (Y.flat[np.uintp(point * M + m)] - frame[0, m]) * frame[1, m]
        codes[m] = _code(frame, m, y[m])


@inline
def _screen(codes: Array, corners: Array, at: int, stride: int, M: int, masks: Array) -> bool:
    """Return whether a point exceeds any of a segment's corners, and mark which in 4 x 64 bits."""
    a = exceeding_bits(codes, corners, at, stride, M)
    b = exceeding_bits(codes, corners, at + 64, stride, M)
    c = exceeding_bits(codes, corners, at + 128, stride, M)
    d = exceeding_bits(codes, corners, at + 192, stride, M)
    masks[0], masks[1], masks[2], masks[3] = a, b, c, d
    return (a | b | c | d) != 0


@inline
def _refined(
    form: Constants, table: Array, at: int, levels: Array, row: int, y: Array, bits: Any
) -> Any:
    """Keep the bits of the parameters that `y` does improve, if corners tell too little."""
    result = np.uint64(0)
    while bits:
        j = np.intp(trailing_zeros(bits)) // LANES * LANES
        bits &= ~(np.uint64(2**LANES - 1) << np.uint64(j))
        reached = level(form, table, at + j, table.shape[2], y)
        result |= np.uint64(greater_bits(reached, load(levels, row + j))) << np.uint64(j)
    return result


@inline
def _plain_gain(
    form: Constants, table: Array, at: int, levels: Array, row: int, y: Array, masks: Array
) -> float:
    """Return the sum of the gains alone, which needs no packing."""
    result = splat(0.0)
    for j in range(0, SEGMENT, LANES):
        if masks[j // 64] >> np.uint64(j % 64) & np.uint64(2**LANES - 1):
            bar, reached = load(levels, row + j), level(form, table, at + j, table.shape[2], y)
            rise = score(form, reached)[0] - score(form, bar)[0]
            result = result + where_greater(reached, bar, rise, splat(0.0))
    return total(result)


@inline
def _append(bits: Any, first: int, places: Array, end: int) -> int:
    """Write the places of the set bits from `end` on, and return the new end."""
    last = end + count_bits(bits)
    while True:  # four at a time, since a branch for each would be mispredicted
        for k in range(4):
            places[np.uintp(end + k)] = first + np.intp(trailing_zeros(bits))
            bits &= bits - _ONE
        end += 4
        if end >= last:
            return last


@inline
def _keep_best(
    places: Array, ends: Array, gains: Array, weights: Array, kept: Array, best: Array
) -> None:
    """For each parameter, keep only the first of the q points whose weighted gain is largest."""
    for last_pass in (False, True):
        for i in range(len(ends)):
            for k in range(i * SEGMENT, ends[i]):
                at = np.uintp(k)
                j, value = np.uintp(places[at]), gains[at] * weights[i]
                if last_pass:
                    kept[at] = value == best[j]
                    best[j] = -1.0 if value == best[j] else best[j]
                else:
                    best[j] = max(best[j], value)


@inline
def _gather(by_parameter: Array, first: int, places: Array, k: int, rows: int, own: Array) -> None:
    """Copy the parameters at `places[k : k + LANES]` to a table of one vector."""
    for r in range(rows):
        store(own, r * LANES, gather(by_parameter, first + r, places, k, rows))


@inline
def _sum(values: Array, stride: int, offset: int, kept: Array, start: int, end: int) -> float:
    """Add up the kept lanes of the vectors at `k * stride + offset`, for k from `start`."""
    result = splat(0.0)
    for k in range(start, end, LANES):
        result = result + load(values, k * stride + offset) * load(kept, k)
    return total(result)


@functools.cache
def gain_pass(kind: Kind) -> Any:
    @compiled(*kind)
    def add_gain(
        numbers: Numbers, layout: Layout, Y: Array4, weights: Array3, soft: bool, out: Results
    ) -> None:
        """Add the mean gain of `H x b x q x M` points, with `H x b x q` weights or none."""
        (table, by_parameter, frame, levels, corners), (value, grad_Y, grad_weights) = layout, out
        (H, b, q, _), (sets, _, padded) = Y.shape, table.shape
        form, factor = constants(kind, numbers, Y.shape[3], False), 1 / (H * numbers.J)
        M, weighted, differentiate = form.M, weights.size > 0, grad_Y.size > 0
        rows, masks = 2 * M if form.shifted else M, np.empty(4, np.uint64)
        y, codes, own = np.empty(M), np.empty(M, np.int16), np.empty(rows * LANES)
        # For each of the q points, the places of its parameters, and their gains and slopes
        places, ends = np.zeros(q * SEGMENT + LANES, np.intp), np.empty(q, np.intp)
        gains, slopes = np.empty(q * SEGMENT), np.empty(q * SEGMENT * M)
        kept, shares = np.empty(q * SEGMENT), np.ones(q)
        best, lanes = np.full(SEGMENT, -1.0), np.arange(0.0, LANES)
        for part in range(H * padded // SEGMENT):
            h, skipped = divmod(part * SEGMENT, padded)
            own_set, row = (h if sets > 1 else 0) * rows * padded, h * padded + skipped
            at = own_set + skipped
            for c in range(b):
                found = False
                for i in range(q):
                    _read(frame, Y, (h * b + c) * q + i, M, y, codes)
                    start = end = ends[i] = i * SEGMENT
                    if not _screen(codes, corners, h * M * padded + skipped, padded, M, masks):
                        continue
                    shares[i] = weights[h, c, i] if weighted else 1.0
                    if q == 1 and not (soft or differentiate):
                        plain = _plain_gain(form, table, at, levels, row, y, masks)
                        value[c] += factor * plain * shares[0]
                        continue
                    for word in range(4):
                        bits, j = masks[word], 64 * word
                        if form.reduction > MINIMUM or kind.augmented:
                            bits = _refined(form, table, at + j, levels, row + j, y, bits)
                        end = _append(bits, j, places, end)
                    ends[i], found = end, True
                    for k in range(LANES):  # the last vector is filled up with a valid place
                        places[np.uintp(end + k)] = 0
                    for k in range(start, end, LANES):
                        _gather(by_parameter, own_set + skipped * rows, places, k, rows, own)
                        bar = gather(levels, row, places, k, 1)
                        term, slope = gain(form, own, y, bar, soft, slopes, k * M)
                        store(gains, k, term)
                        live = where_greater(splat(end - k), load(lanes, 0), splat(1), splat(0))
                        store(kept, k, live)
                        if differentiate:
                            pull_back(form, own, slope, slopes, k * M)
                if found and q > 1:
                    _keep_best(places, ends, gains, shares, kept, best)
                for i in range(q if found else 0):
                    mean = factor * _sum(gains, 1, 0, kept, i * SEGMENT, ends[i])
                    value[c] += shares[i] * mean
                    if differentiate and weighted:
                        grad_weights[h, c, i] += mean
                    for m in range(M if differentiate else 0):
                        rise = _sum(slopes, M, m * LANES, kept, i * SEGMENT, ends[i])
                        grad_Y[h, c, i, m] += factor * shares[i] * frame[1, m] * rise

    return add_gain


@functools.cache
def tail_pass(kind: Kind) -> Any:
    @compiled(*kind)
    def add_tail(
        numbers: Numbers, layout: Layout, Y: Array4, weights: Array3, sums: Sums, out: Results
    ) -> None:
        """Add the fat tail, for the same arguments as the gain's."""
        (_, by_parameter, frame, levels, _), (value, grad_Y, grad_weights) = layout, out
        (_, b, q, _), (sets, padded, rows), count = Y.shape, by_parameter.shape, sums.tail_count
        form, factor = constants(kind, numbers, Y.shape[3], False), sums.height / count
        M, weighted, differentiate = form.M, weights.size > 0, grad_Y.size > 0
        y, codes, own = np.empty(M), np.empty(M, np.int16), np.empty(rows * LANES)
        order = np.arange(count + -count % LANES)
        kept, terms, slopes = 1.0 * (order < count), np.empty(len(order)), np.empty(len(order) * M)
        for h in range(sums.tail_samples):
            places = (h * count + order) % numbers.J
            for item in range(b * q):
                c, i = divmod(item, q)
                if value[c] > sums.negligible_beside:
                    continue
                _read(frame, Y, h * b * q + item, M, y, codes)
                for k in range(0, count, LANES):
                    _gather(by_parameter, h % sets * rows * padded, places, k, rows, own)
                    bar = gather(levels, h * padded, places, k, 1)
                    term, slope = tail(form, own, y, bar, sums.width, slopes, k * M)
                    store(terms, k, term)
                    pull_back(form, own, slope, slopes, k * M)
                unit, share = factor / sums.tail_samples, weights[h, c, i] if weighted else 1.0
                mean = unit * _sum(terms, 1, 0, kept, 0, count)
                value[c] += share * mean
                if differentiate and weighted:
                    grad_weights[h, c, i] += mean
                for m in range(M if differentiate else 0):
                    rise = _sum(slopes, M, m * LANES, kept, 0, count)
                    grad_Y[h, c, i, m] += unit * share * frame[1, m] * rise

    return add_tail


@functools.cache
def raiser(kind: Kind) -> Any:
    @compiled(*kind)
    def raise_levels(numbers: Numbers, layout: Layout, Y: Array3, feasible: Array2) -> None:
        """Raise the levels to the feasible ones of `H x n x M` points, and fill in any corners."""
        (table, _, frame, levels, corners), (H, n, M) = layout, Y.shape
        (sets, rows, padded), form = table.shape, constants(kind, numbers, M, False)
        y, codes, lanes = np.empty(M), np.empty(M, np.int16), np.empty(padded)
        for h in range(H):
            at = (h if sets > 1 else 0) * rows * padded
            for i in range(n):
                _read(frame, Y, h * n + i, M, y, codes)
                for j in range(0, numbers.J if feasible[h, i] else 0, LANES):
                    reached = level(form, table, at + j, padded, y)
                    store(levels, h * padded + j, maximum(reached, load(levels, h * padded + j)))
            for m in range(M if corners.size else 0):
                for j in range(0, padded, LANES):
                    bar = load(levels, h * padded + j)
                    store(lanes, j, corner(form, table, at + j, padded, m, bar))
                for j in range(padded):
                    corners[h, m, j] = _code(frame, m, lanes[j]) - 1 if j < numbers.J else _TOP

    return raise_levels
