"""The fused kernel: improvement over the envelope and its gradient, in one pass.

It works on blocks of `LANES` parameters, and on segments of `LANES` blocks. One comparison with
the blocks' lowest corners rules most of them out; only the rest are scored and differentiated.
`reference.py` is the same sum in torch.
"""

import functools
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from r2bo._kernels import levels
from r2bo._kernels.layout import Form
from r2bo._kernels.runtime import inline, kernel
from r2bo._kernels.simd import (
    LANES,
    greater_bits,
    load,
    load_one,
    maximum,
    minimum,
    splat,
    store,
    total,
    where_greater,
)

Array = np.ndarray
SINGLE, BATCH, TAIL = range(3)  # the improvement of one point, of the best of q, and the fat tail
_ALL = 2**LANES - 1


@inline
def _screen(corners: Array, at: int, y: Array, first: int, M: int) -> int:
    """Return a bit for each block of a segment in which the point may improve."""
    bits = _ALL
    for m in range(M):
        bits &= greater_bits(load_one(y, first + m), load(corners, at + m * LANES))
    return bits


@functools.cache
def accumulator(family: int, euclidean: bool, mode: int) -> Any:
    """Return the kernel for one family and mode. They are constants in it, and cost no branches."""

    @kernel()
    def accumulate(
        form: Form,
        table: Array,
        frame: Array,
        envelope: Array,
        corners: Array,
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
        """Add `factor` times a sum over samples and parameters to `value`, and so its gradients.

        Args:
            table: `(1 or H) x blocks x M x LANES` parameters.
            envelope: `2 x H x blocks LANES` levels and scores. Padding is infinite.
            corners: `H x segments x M x LANES`: what a point must exceed to improve in a block.
            Y: `H x b x q x M` objective values.
            weights: `H x b x q` feasibility weights, or empty.
            width: That of the tail, or the rounding of the improvement.
            candidates: Which of the b candidates to evaluate.
            grad_Y: As `Y`, or empty for no gradients.
        """
        form = Form(family, form.gamma, 2.0 if euclidean else form.p, form.q, form.radius)
        H, _, q, M = Y.shape
        blocks, segments = table.shape[1], corners.shape[1]
        weighted, differentiate = weights.size > 0, grad_Y.size > 0
        group = q if mode == BATCH else 1  # the points that compete for a parameter
        y, masks = np.empty(2 * M * group), np.empty(group, np.intp)
        sums = np.zeros((M + 1) * group * LANES)
        zero, one = splat(0.0), splat(1.0)
        for part in range(num_samples * segments):
            h, segment = divmod(part, segments)
            row = (h * blocks + segment * LANES) * LANES
            base = (row if table.shape[0] > 1 else segment * LANES * LANES) * M
            present = (1 << min(LANES, blocks - segment * LANES)) - 1
            for c in candidates:
                for start in range(q if mode == TAIL else 1):
                    todo = 0
                    for i in range(group):
                        levels.read(form, frame, Y, ((h * Y.shape[1] + c) * q + start + i), y, i)
                        masks[i] = (
                            present
                            if mode == TAIL
                            else present & _screen(corners, part * M * LANES, y, 2 * M * i, M)
                        )
                        todo |= masks[i]
                    gained, touched = zero, False
                    while todo:
                        block = trailing_zeros(todo)
                        todo &= todo - 1
                        at, place = base + block * M * LANES, row + block * LANES
                        bar = load(envelope, place)
                        best = best_term = best_slope = best_share = owner = low = second = zero
                        for i in range(group):
                            if mode == BATCH and not masks[i] >> block & 1:
                                continue
                            level, low, second = levels.level(form, table, at, y, 2 * M * i, M)
                            if mode == TAIL:
                                gap = minimum(
                                    maximum(bar - level, zero) * splat(1 / width), splat(1e100)
                                )
                                term = one / (one + gap * gap)
                                slope, share = term * gap * term * splat(2 / width), zero
                            elif greater_bits(level, bar):
                                rounded, lead, share = levels.rounded(
                                    form, level, low, second, bar, width
                                )
                                score, slope = levels.score(form, rounded, M)
                                term = where_greater(
                                    level,
                                    bar,
                                    score - load(envelope, H * blocks * LANES + place),
                                    zero,
                                )
                                slope, share = slope * lead, slope * share
                            else:
                                continue
                            if mode == SINGLE and not weighted:
                                best, best_term = term, term
                                best_slope = where_greater(level, bar, slope, zero)
                                best_share = where_greater(level, bar, share, zero)
                                continue
                            weight = splat(weights[h, c, start + i] if weighted else 1.0)
                            gain = term * weight
                            best_term = where_greater(gain, best, term, best_term)
                            best_slope = where_greater(gain, best, slope * weight, best_slope)
                            best_share = where_greater(gain, best, share * weight, best_share)
                            owner = where_greater(gain, best, splat(i + 1.0), owner)
                            best = maximum(gain, best)
                        if not greater_bits(best, zero):
                            continue
                        gained, touched = gained + best, True
                        for i in range(group if differentiate else 0):
                            mine = one
                            if mode == BATCH:
                                miss = owner - splat(i + 1.0)
                                mine = where_greater(miss * miss, zero, zero, one)
                                if not greater_bits(mine, zero):
                                    continue
                                _, low, second = levels.level(form, table, at, y, 2 * M * i, M)
                            levels.pull_back(
                                form,
                                table,
                                at,
                                y,
                                i,
                                M,
                                low,
                                second,
                                mine * best_slope,
                                mine * best_share,
                                sums,
                            )
                            last = ((M + 1) * i + M) * LANES
                            store(sums, last, load(sums, last) + mine * best_term)
                    if not touched:
                        continue
                    value[c] += factor * total(gained)
                    for i in range(group if differentiate else 0):
                        for m in range(M + 1 if masks[i] else 0):
                            place = ((M + 1) * i + m) * LANES
                            if m < M:
                                grad_Y[h, c, start + i, m] += (
                                    factor * frame[1, m] * total(load(sums, place))
                                )
                            elif weighted:
                                grad_weights[h, c, start + i] += factor * total(load(sums, place))
                            store(sums, place, zero)

    return accumulate


@functools.cache
def raiser(family: int, euclidean: bool) -> Any:
    """Return the kernel that raises an envelope, for one family."""

    @kernel()
    def raise_levels(
        form: Form,
        table: Array,
        frame: Array,
        Y: Array,
        feasible: Array,
        envelope: Array,
        corners: Array,
    ) -> None:
        """Raise `envelope[0]` to the feasible ones of `H x 1 x n x M` points; fill in the rest."""
        form = Form(family, form.gamma, 2.0 if euclidean else form.p, form.q, form.radius)
        (H, _, n, M), blocks = Y.shape, table.shape[1]
        y, lanes = np.empty(2 * M * n), np.empty(LANES)
        for h in range(H):
            count = 0
            for i in range(n):
                if feasible[h, i]:
                    levels.read(form, frame, Y, h * n + i, y, count)
                    count += 1
            for block in range(blocks):
                place = (h * blocks + block) * LANES
                at = (place if table.shape[0] > 1 else block * LANES) * M
                bar = load(envelope, place)
                for i in range(count):
                    bar = maximum(bar, levels.level(form, table, at, y, 2 * M * i, M)[0])
                store(envelope, place, bar)
                store(envelope, H * blocks * LANES + place, levels.score(form, bar, M)[0])
                for m in range(M):
                    store(lanes, 0, levels.corner(form, load(table, at + m * LANES), bar))
                    lowest = lanes[0]
                    for lane in range(1, LANES):
                        lowest = min(lowest, lanes[lane])
                    corners[h, block // LANES, m, block % LANES] = lowest

    return raise_levels
