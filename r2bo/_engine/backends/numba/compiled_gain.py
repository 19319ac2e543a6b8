"""The gain over the envelope and the fat tail, each with its gradient, for the Numba back end.

A point improves on a parameter's level only if it exceeds a corner in every objective. The corners
are kept as 16-bit codes, which rule out most parameters 64 at a time. The rest are packed into full
vectors, and only those are scored and differentiated.

Throughout, h counts the H samples, c the b candidates, i a candidate's q points, m the M
objectives, and j the J parameters. `at` is a flat index into the table.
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
    entry,
    exceeding_bits,
    gather,
    gather_rows,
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
from r2bo._support.compiling import (
    Array1,
    Array2,
    Array3,
    Array4,
    Codes1,
    Codes3,
    Indices1,
    Words1,
    compiled,
    inline,
)
from r2bo._utilities.form import MINIMUM

Array = np.ndarray
SEGMENT = 256  # parameters at a time, whose rows stay in cache for all candidates
_ONE = np.uint64(1)
_FIRST = np.intp(0)  # with `_UNIT`, typed so that a part is compiled once
_UNIT = np.intp(1)
_TOP = 2**15 - 1  # the largest code
_NO_GAINS = np.full(SEGMENT, -1.0)
_LANE_NUMBERS = np.arange(0.0, LANES)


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


class Room(NamedTuple):
    """Working arrays for one call. Allocating them in compiled code would take long to compile.

    Point i of a batch lists its parameters from `i * SEGMENT` to `ends[i]`.

    Attributes:
        y: The current point, normalized, with its `codes`.
        masks: Which of a segment's corners it exceeds.
        parameters: One vector of those.
        places: Where the listed parameters lie in the segment. Their `gains` and `slopes` follow.
        kept: Whether they count towards the value.
        shares: The points' feasibility weights.
        best: For each parameter of the segment, the best gain of the batch so far, or -1.
    """

    y: Array1
    codes: Codes1
    masks: Words1
    parameters: Array1
    ends: Indices1
    places: Indices1
    gains: Array1
    slopes: Array1
    kept: Array1
    shares: Array1
    best: Array1

    @classmethod
    def of(cls, q: int, M: int, listed: int) -> "Room":
        """Make room for batches of q points, and for lists of at least so many parameters."""
        size = max(q * SEGMENT, listed) + LANES
        return cls(
            np.empty(M),
            np.empty(M, np.int16),
            np.empty(4, np.uint64),
            np.empty(2 * M * LANES),
            np.empty(q, np.intp),
            np.empty(size, np.intp),
            np.empty(size),
            np.empty(size * M),
            np.empty(size),
            np.empty(q),
            _NO_GAINS.copy(),
        )


@inline
def _code(frame: Array, m: int, value: float) -> int:
    """Round a normalized value down to a code, so that a larger one never gets a lower code."""
    return int(min(max((value - frame[2, m]) * frame[3, m], 1.0), 2.0 * _TOP)) - _TOP


@inline
def first_entry(table: Array, h: int) -> int:
    """Return where the parameters of sample h start in a table, or in its transpose."""
    sets, rows, columns = table.shape
    return (h if sets > 1 else 0) * rows * columns


@inline
def normalize(frame: Array, Y: Array, point: int, M: int, y: Array) -> None:
    """Write a normalized point to `y`. `point` counts over all dimensions of `Y` but the last."""
    for m in range(M):
        y[m] = (entry(Y, point * M + m) - frame[0, m]) * frame[1, m]


@inline
def _encode(frame: Array, y: Array, M: int, codes: Array) -> None:
    for m in range(M):
        codes[m] = _code(frame, m, y[m])


@inline
def _screen(codes: Array, corners: Array, at: int, stride: int, M: int, masks: Array) -> bool:
    """Return whether a point exceeds any of a segment's corners, and mark which in 4 x 64 bits."""
    first = exceeding_bits(codes, corners, at, stride, M)
    second = exceeding_bits(codes, corners, at + 64, stride, M)
    third = exceeding_bits(codes, corners, at + 128, stride, M)
    fourth = exceeding_bits(codes, corners, at + 192, stride, M)
    masks[0] = first
    masks[1] = second
    masks[2] = third
    masks[3] = fourth
    return (first | second | third | fourth) != 0


@inline
def _refined(
    form: Constants, table: Array, at: int, levels: Array, row: int, y: Array, bits: Any
) -> Any:
    """Keep the bits of the parameters that `y` does improve.

    For sums, norms and augmented minima, a point may exceed a corner and still fall far short.
    """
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
            bar = load(levels, row + j)
            reached = level(form, table, at + j, table.shape[2], y)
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
    for i in range(len(ends)):
        for k in range(i * SEGMENT, ends[i]):
            j = np.uintp(places[np.uintp(k)])
            best[j] = max(best[j], gains[np.uintp(k)] * weights[i])
    # The winner resets its parameter's entry, which shuts out ties and clears it for the next call.
    for i in range(len(ends)):
        for k in range(i * SEGMENT, ends[i]):
            j = np.uintp(places[np.uintp(k)])
            is_best = gains[np.uintp(k)] * weights[i] == best[j]
            kept[np.uintp(k)] = is_best
            best[j] = -1.0 if is_best else best[j]


@inline
def _sum(values: Array, stride: int, offset: int, kept: Array, start: int, end: int) -> float:
    """Add up the kept lanes of the vectors at `k * stride + offset`, for k from `start`."""
    result = splat(0.0)
    for k in range(start, end, LANES):
        result = result + load(values, k * stride + offset) * load(kept, k)
    return total(result)


@functools.cache
def gain_pass(kind: Kind) -> Any:
    refines = kind.reduction > MINIMUM or kind.augmented  # Numba drops a branch on this

    @compiled(*kind, _nrt=False)
    def add_gain(
        numbers: Numbers,
        layout: Layout,
        Y: Array4,
        weights: Array3,
        soft: bool,
        room: Room,
        out: Results,
    ) -> None:
        """Add the mean gain of `H x b x q x M` points, with `H x b x q` weights or none."""
        table, by_parameter, frame, levels, corners = layout
        value, grad_Y, grad_weights = out
        H, b, q, _ = Y.shape
        padded = table.shape[2]
        form = constants(kind, numbers, Y.shape[3], False)
        M = form.M
        rows = 2 * M if form.shifted else M
        factor = 1 / (H * numbers.J)
        weighted = weights.size > 0
        differentiate = grad_Y.size > 0

        y, codes, masks, parameters, ends, places, gains, slopes, kept, shares, best = room

        for segment in range(H * padded // SEGMENT):
            h, skipped = divmod(segment * SEGMENT, padded)
            # Where the segment starts in the table, its transpose, the levels and the corners
            table_start = first_entry(table, h)
            at = table_start + skipped
            at_transposed = table_start + skipped * rows
            row = h * padded + skipped
            first_corner = h * M * padded + skipped
            for c in range(b):
                found = False
                for i in range(q):
                    normalize(frame, Y, (h * b + c) * q + i, M, y)
                    _encode(frame, y, M, codes)
                    start = i * SEGMENT
                    ends[i] = start
                    shares[i] = weights[h, c, i] if weighted else 1.0
                    if not _screen(codes, corners, first_corner, padded, M, masks):
                        continue
                    if q == 1 and not (soft or differentiate):
                        plain = _plain_gain(form, table, at, levels, row, y, masks)
                        value[c] += factor * plain * shares[0]
                        continue

                    # List the parameters that the point may improve.
                    end = start
                    for word in range(4):
                        bits = masks[word]
                        j = 64 * word
                        if refines:
                            bits = _refined(form, table, at + j, levels, row + j, y, bits)
                        end = _append(bits, j, places, end)
                    ends[i] = end
                    found = True
                    for k in range(LANES):  # the last vector is filled up with a valid place
                        places[np.uintp(end + k)] = 0

                    # Score them, one full vector at a time.
                    for k in range(start, end, LANES):
                        gather_rows(by_parameter, at_transposed, places, k, rows, parameters)
                        bar = gather(levels, row, places, k)
                        term, slope = gain(form, parameters, y, bar, soft, slopes, k * M)
                        store(gains, k, term)
                        left = splat(end - k)
                        is_listed = where_greater(left, load(_LANE_NUMBERS, 0), splat(1), splat(0))
                        store(kept, k, is_listed)
                        if differentiate:
                            pull_back(form, parameters, slope, slopes, k * M)
                if not found:
                    continue

                # Add up, for each parameter, what its best point gains.
                if q > 1:
                    _keep_best(places, ends, gains, shares, kept, best)
                for i in range(q):
                    mean = factor * _sum(gains, _UNIT, _FIRST, kept, i * SEGMENT, ends[i])
                    value[c] += shares[i] * mean
                    if not differentiate:
                        continue
                    if weighted:
                        grad_weights[h, c, i] += mean
                    for m in range(M):
                        rise = _sum(slopes, M, m * LANES, kept, i * SEGMENT, ends[i])
                        grad_Y[h, c, i, m] += factor * shares[i] * frame[1, m] * rise

    return add_gain


@functools.cache
def tail_pass(kind: Kind) -> Any:
    @compiled(*kind, _nrt=False)
    def add_tail(
        numbers: Numbers,
        layout: Layout,
        Y: Array4,
        weights: Array3,
        sums: Sums,
        room: Room,
        out: Results,
    ) -> None:
        """Add the fat tail, for the same arguments as the gain's."""
        _, by_parameter, frame, levels, _ = layout
        value, grad_Y, grad_weights = out
        _, b, q, _ = Y.shape
        _, padded, rows = by_parameter.shape
        form = constants(kind, numbers, Y.shape[3], False)
        M = form.M
        count = sums.tail_count
        factor = sums.height / count / sums.tail_samples
        weighted = weights.size > 0
        differentiate = grad_Y.size > 0

        y, _, _, parameters, _, places, terms, slopes, kept, _, _ = room
        # A sample's `count` parameters are filled up to whole vectors, with others that weigh zero.
        size = count + -count % LANES

        for h in range(sums.tail_samples):
            for k in range(size):
                places[k] = (h * count + k) % numbers.J
                kept[k] = k < count
            table_start = first_entry(by_parameter, h)
            for item in range(b * q):
                c, i = divmod(item, q)
                if value[c] > sums.negligible_beside:
                    continue
                normalize(frame, Y, h * b * q + item, M, y)
                for k in range(0, count, LANES):
                    gather_rows(by_parameter, table_start, places, k, rows, parameters)
                    bar = gather(levels, h * padded, places, k)
                    term, slope = tail(form, parameters, y, bar, sums.width, slopes, k * M)
                    store(terms, k, term)
                    pull_back(form, parameters, slope, slopes, k * M)
                share = weights[h, c, i] if weighted else 1.0
                mean = factor * _sum(terms, _UNIT, _FIRST, kept, _FIRST, count)
                value[c] += share * mean
                if not differentiate:
                    continue
                if weighted:
                    grad_weights[h, c, i] += mean
                for m in range(M):
                    rise = _sum(slopes, M, m * LANES, kept, _FIRST, count)
                    grad_Y[h, c, i, m] += factor * share * frame[1, m] * rise

    return add_tail


@functools.cache
def raiser(kind: Kind) -> Any:
    @compiled(*kind, _nrt=False)
    def raise_levels(
        numbers: Numbers, layout: Layout, Y: Array3, feasible: Array2, room: Room
    ) -> None:
        """Raise the levels to the feasible ones of `H x n x M` points, and fill in any corners."""
        table, _, frame, levels, corners = layout
        H, n, M = Y.shape
        padded = table.shape[2]
        form = constants(kind, numbers, M, False)
        y = room.y
        thresholds = room.gains  # one objective's corners, before they are encoded
        for h in range(H):
            at = first_entry(table, h)
            row = h * padded
            for i in range(n):
                if not feasible[h, i]:
                    continue
                normalize(frame, Y, h * n + i, M, y)
                for j in range(0, numbers.J, LANES):
                    reached = level(form, table, at + j, padded, y)
                    store(levels, row + j, maximum(reached, load(levels, row + j)))
            if corners.size == 0:
                continue
            for m in range(M):
                for j in range(0, padded, LANES):
                    bar = load(levels, row + j)
                    store(thresholds, j, corner(form, table, at + j, padded, m, bar))
                for j in range(padded):
                    corners[h, m, j] = _code(frame, m, thresholds[j]) - 1 if j < numbers.J else _TOP

    return raise_levels
