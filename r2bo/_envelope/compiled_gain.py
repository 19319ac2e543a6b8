"""The fused back end: improvement over the envelope and its gradient, in one pass.

A point improves on a parameter's level only if it exceeds a corner in every objective. The corners
are kept as 16-bit codes, which rule out most parameters 64 at a time. The rest are packed into full
vectors, and only those are scored and differentiated.
"""

import functools
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from r2bo._compiled.runtime import Array1, Array2, Array3, Array4, Codes3, compiled, inline
from r2bo._compiled.simd import (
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
    where_greater,
)
from r2bo._envelope.compiled_levels import Constants, corner, gain, level, pull_back, score, tail
from r2bo._form import MINIMUM

Array = np.ndarray
SEGMENT = 256  # parameters at a time, whose rows stay in cache for all candidates
_ONE, _TOP = np.uint64(1), 2**15 - 1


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


@functools.cache
def improver(
    reduction: int, shifted: bool, augmented: bool, euclidean: bool, size: int, squarings: int
) -> Any:
    """Return the kernel for one kind of form, and M = `size` if that is not zero.

    These constants cost no branches.
    """

    @compiled(reduction, shifted, augmented, euclidean, size, squarings)
    def improve(
        constants: Array1,
        table: Array3,
        frame: Array2,
        by_parameter: Array3,
        levels: Array2,
        corners: Codes3,
        Y: Array4,
        weights: Array3,
        sums: Array1,
        value: Array1,
        grad_Y: Array4,
        grad_weights: Array3,
    ) -> None:
        """Add the mean gain and the tail to `value`, and their gradients to the other two.

        Args:
            constants: gamma, p, q and J.
            table: `(1 or H) x rows x padded J` parameters.
            frame: `4 x M` offsets and factors that normalize points, then those that encode them.
            by_parameter: The table transposed, where a parameter's entries lie together.
            levels: `H x padded J`. The padding is infinite.
            corners: `H x M x padded J` codes, which a point must exceed to improve.
            Y: `H x b x q x M` objective values.
            weights: `H x b x q` feasibility weights, or empty.
            sums: The fields of `Sums`.
            grad_Y: As `Y`, or empty for no gradients.
        """
        (H, b, q, _), (sets, _, padded), M = Y.shape, table.shape, size or Y.shape[3]
        rows, segments = 2 * M if shifted else M, padded // SEGMENT
        gamma, p = constants[0] if augmented else 0.0, 2.0 if euclidean else constants[1]
        form = Constants(reduction, shifted, gamma, p, constants[2], M, squarings, False)
        J, weighted, differentiate = int(constants[3]), weights.size > 0, grad_Y.size > 0
        y, codes, own = np.empty(M), np.empty(M, np.int16), np.empty(rows * LANES)
        # For each of the q points, the places of its parameters, and their gains and slopes
        places, ends = np.zeros(q * SEGMENT + LANES, np.intp), np.empty(q, np.intp)
        gains, slopes = np.empty(q * SEGMENT), np.empty(q * SEGMENT * M)
        kept, shares = np.empty(q * SEGMENT), np.ones(q)
        best, lanes, zero = np.full(SEGMENT, -1.0), np.arange(0.0, LANES), splat(0.0)
        samples, soft, tail_samples, tail_count = sums[:4].astype(np.intp)
        height, width, negligible_beside = sums[4:7]
        masks, pieces = np.empty(4, np.uint64), -(-tail_count // SEGMENT)
        for part in range(samples * segments + tail_samples * pieces):
            is_tail = part >= samples * segments
            h, piece = divmod(part, segments)
            if is_tail:
                h, piece = divmod(part - samples * segments, pieces)
            factor = height / (tail_samples * tail_count) if is_tail else 1 / (H * J)
            skipped = 0 if is_tail else piece * SEGMENT
            at, row = (h if sets > 1 else 0) * rows * padded + skipped, h * padded + skipped
            first, base = h * M * padded + skipped, at + skipped * (rows - 1)
            for c in range(b):
                if is_tail and value[c] > negligible_beside:
                    continue
                found = is_tail
                for i in range(q):
                    _read(frame, Y, (h * b + c) * q + i, M, y, codes)
                    start = end = ends[i] = i * SEGMENT
                    if is_tail:
                        end += min(SEGMENT, tail_count - piece * SEGMENT)
                        j = (h * tail_count + piece * SEGMENT) % J
                        for k in range(start, end):
                            places[np.uintp(k)], j = j, j + 1 if j + 1 < J else 0
                    else:
                        if not _screen(codes, corners, first, padded, M, masks):
                            continue
                        if q == 1 and not (soft or differentiate):
                            plain = factor * _plain_gain(form, table, at, levels, row, y, masks)
                            value[c] += plain * weights[h, c, 0] if weighted else plain
                            continue
                        for word in range(4):
                            bits, j = masks[word], 64 * word
                            if reduction > MINIMUM or augmented:
                                bits = _refined(form, table, at + j, levels, row + j, y, bits)
                            end, found = _append(bits, j, places, end), True
                    ends[i], shares[i] = end, weights[h, c, i] if weighted else 1.0
                    for k in range(LANES):  # the last vector is filled up with a valid place
                        places[np.uintp(end + k)] = 0
                    for k in range(start, end, LANES):
                        for r in range(rows):
                            store(own, r * LANES, gather(by_parameter, base + r, places, k, rows))
                        bar = gather(levels, row, places, k, 1)
                        if is_tail:
                            term, slope = tail(form, own, y, bar, width, slopes, k * M)
                        else:
                            term, slope = gain(form, own, y, bar, soft > 0, slopes, k * M)
                        store(gains, k, term)
                        live = where_greater(splat(end - k), load(lanes, 0), splat(1), zero)
                        store(kept, k, live)
                        if differentiate:
                            pull_back(form, own, slope, slopes, k * M)
                if not found:
                    continue
                if q > 1 and not is_tail:
                    _keep_best(places, ends, gains, shares, kept, best)
                for i in range(q):
                    if ends[i] == i * SEGMENT:
                        continue
                    term = zero
                    for k in range(i * SEGMENT, ends[i], LANES):
                        term = term + load(gains, k) * load(kept, k)
                    value[c] += factor * shares[i] * total(term)
                    if differentiate and weighted:
                        grad_weights[h, c, i] += factor * total(term)
                    for m in range(M if differentiate else 0):
                        slope = zero
                        for k in range(i * SEGMENT, ends[i], LANES):
                            slope = slope + load(slopes, k * M + m * LANES) * load(kept, k)
                        grad_Y[h, c, i, m] += factor * shares[i] * frame[1, m] * total(slope)

    return improve


@functools.cache
def raiser(reduction: int, shifted: bool, augmented: bool, euclidean: bool) -> Any:
    """Return the kernel that raises an envelope, for one kind of form."""

    @compiled(reduction, shifted, augmented, euclidean)
    def raise_levels(
        constants: Array1,
        table: Array3,
        frame: Array2,
        levels: Array2,
        corners: Codes3,
        Y: Array3,
        feasible: Array2,
    ) -> None:
        """Raise `levels` to the feasible ones of `H x n x M` points, and fill in any `corners`."""
        (H, n, M), (sets, rows, padded) = Y.shape, table.shape
        gamma, p = constants[0] if augmented else 0.0, 2.0 if euclidean else constants[1]
        form = Constants(reduction, shifted, gamma, p, constants[2], M, 0, False)
        y, codes, lanes = np.empty(M), np.empty(M, np.int16), np.empty(padded)
        for h in range(H):
            at = (h if sets > 1 else 0) * rows * padded
            for i in range(n):
                _read(frame, Y, h * n + i, M, y, codes)
                for j in range(0, int(constants[3]) if feasible[h, i] else 0, LANES):
                    reached = level(form, table, at + j, padded, y)
                    store(levels, h * padded + j, maximum(reached, load(levels, h * padded + j)))
            for m in range(M if corners.size else 0):
                for j in range(0, padded, LANES):
                    bar = load(levels, h * padded + j)
                    store(lanes, j, corner(form, table, at + j, padded, m, bar))
                for j in range(padded):
                    corners[h, m, j] = _code(frame, m, lanes[j]) - 1 if j < constants[3] else _TOP

    return raise_levels
