"""The gain and the fat tail of single points under a minimum, with their gradients, in Triton.

A program takes one candidate in one posterior sample, and goes through the parameters `LANES` at a
time. `_gain` and `_tail` in `torch/gains.py` are the same sums. Triton's interpreter has no
`libdevice` or `**`, and a Python float becomes float32 on a GPU, so numbers come in tensors.
"""

import triton
import triton.language as tl

WARP = 32  # the `LANES` of a program, which is one warp


@triton.jit
def _excess(point, weights, bar, j, is_used, m: tl.constexpr, J: tl.constexpr):
    """Return how far term m lies above the bar, and its weight."""
    weight = tl.load(weights + m * J + j, is_used, other=0.0)
    return tl.load(point + m) * weight - bar, weight


@triton.jit
def _squared(x, times: tl.constexpr):
    for _ in tl.static_range(times):
        x = x * x
    return x


@triton.jit
def _tail(point, weights, bar, j, is_used, width, columns, J: tl.constexpr, M: tl.constexpr):
    """Return the tail for each parameter, and its sum's gradient in the point."""
    total = tl.full(bar.shape, 1, bar.dtype)
    for m in tl.static_range(M):
        gap = tl.maximum(-_excess(point, weights, bar, j, is_used, m, J)[0] / width, 0)
        total += gap * gap
    term = tl.where(is_used, 1 / total, 0)
    gradient = tl.zeros(columns.shape, bar.dtype)
    for m in tl.static_range(M):
        excess, weight = _excess(point, weights, bar, j, is_used, m, J)
        slope = 2 * term * tl.maximum(-excess / width, 0) * term * weight / width
        gradient += tl.where(columns == m, tl.sum(slope, 0), 0)
    return term, gradient


@triton.jit
def _gain(
    point,
    weights,
    bar,
    j,
    is_used,
    columns,
    J: tl.constexpr,
    M: tl.constexpr,
    POWER: tl.constexpr,
    SQUARINGS: tl.constexpr,
):
    """As `_tail`, for the rise of the level's `POWER`. With no `SQUARINGS` the minimum is hard."""
    lowest = tl.full(bar.shape, float("inf"), bar.dtype)
    for m in tl.static_range(M):
        lowest = tl.minimum(lowest, _excess(point, weights, bar, j, is_used, m, J)[0])
    rises = is_used & (lowest > 0)
    term = tl.zeros(bar.shape, bar.dtype)
    gradient = tl.zeros(columns.shape, bar.dtype)
    if tl.max(rises.to(tl.int32), 0) > 0:
        total = tl.zeros(bar.shape, bar.dtype)
        for m in tl.static_range(M):
            total += _share(point, weights, bar, j, is_used, rises, lowest, m, J, SQUARINGS)[0]
        root = tl.full(bar.shape, 1, bar.dtype)
        if SQUARINGS > 0:
            root = tl.exp(-tl.log(total) / (1 << SQUARINGS))
        step = tl.where(rises, lowest * root, 0)

        # (bar + step)^POWER - bar^POWER is step times this series, which has no cancellation.
        lower = tl.full(bar.shape, 1, bar.dtype)
        series = tl.full(bar.shape, 1, bar.dtype)
        for _ in tl.static_range(POWER - 1):
            lower *= bar + step
            series = series * bar + lower
        term = step * series
        factor = tl.where(rises, POWER * lower * root / total, 0)
        for m in tl.static_range(M):
            slope = _share(point, weights, bar, j, is_used, rises, lowest, m, J, SQUARINGS)[1]
            gradient += tl.where(columns == m, tl.sum(factor * slope, 0), 0)
    return term, gradient


@triton.jit
def _share(
    point,
    weights,
    bar,
    j,
    is_used,
    rises,
    lowest,
    m: tl.constexpr,
    J: tl.constexpr,
    SQUARINGS: tl.constexpr,
):
    """Return term m's share of the soft minimum, and the factor of its slope."""
    excess, weight = _excess(point, weights, bar, j, is_used, m, J)
    ratio = tl.where(rises & (excess > lowest), lowest / tl.where(rises, excess, 1), 1)
    if SQUARINGS > 0:
        share = _squared(ratio, SQUARINGS)
    else:
        share = (ratio >= 1).to(bar.dtype)
    return share, share * ratio * weight


@triton.jit
def sum_over_parameters(
    points,
    table,
    levels,
    widths,
    values,
    gradients,
    b,
    table_stride,
    J: tl.constexpr,
    COUNT: tl.constexpr,
    M: tl.constexpr,
    PADDED_M: tl.constexpr,
    POWER: tl.constexpr,
    SQUARINGS: tl.constexpr,
    IS_TAIL: tl.constexpr,
    LANES: tl.constexpr,
):
    """Write the `H x b` sums over `COUNT` parameters, and their `H x b x M` gradients.

    `points` is `H x b x M`, less the origin. `table` has the `(1 or H) x M x J` weights, and
    `levels` is `H x J`. `widths` holds the tail's.
    """
    h = tl.program_id(1).to(tl.int64)
    item = h * b + tl.program_id(0)
    point = points + item * M
    weights = table + h * table_stride
    columns = tl.arange(0, PADDED_M)
    terms = tl.zeros((LANES,), points.dtype.element_ty)
    gradient = tl.zeros((PADDED_M,), points.dtype.element_ty)
    for start in range(0, COUNT, LANES):
        j = start + tl.arange(0, LANES)
        is_used = j < COUNT
        if IS_TAIL:  # each sample goes on where the last one stopped
            j = (tl.program_id(1) * COUNT + j) % J
        bar = tl.load(levels + h * J + j, is_used, other=0.0)
        if IS_TAIL:
            term, slope = _tail(point, weights, bar, j, is_used, tl.load(widths), columns, J, M)
        else:
            term, slope = _gain(point, weights, bar, j, is_used, columns, J, M, POWER, SQUARINGS)
        terms += term
        gradient += slope
    tl.store(values + item, tl.sum(terms, 0))
    tl.store(gradients + item * M + columns, gradient, columns < M)
