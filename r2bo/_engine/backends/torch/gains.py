"""The improvement in plain torch: a few operations on large chunks, differentiated by hand.

This serves any device and any scalarization. It never reads a value back to the host.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from r2bo._engine.envelope.sums import Sums, count_squarings
from r2bo._support.chunks import chunk_size
from r2bo._utilities.draw import Draw, Scorer
from r2bo._utilities.form import VOLUME

# Maps the `slopes` and the `factor` of `_Terms` to the gradient in the `h x n x M` points.
PullBack = Callable[[Tensor, Tensor], Tensor]
MOST_SINGLE = 20  # objectives: the volume of more could underflow in float32


class _Terms(NamedTuple):
    """What each point adds under each parameter, and two factors of its slope in the excesses.

    Attributes:
        values: `h x n x J`.
        factor: `h x n x J`, the same for all K terms of a parameter.
        slopes: `h x n x K x J`.
    """

    values: Tensor
    factor: Tensor
    slopes: Tensor


class _Scores(NamedTuple):
    """The scores of some levels. Their slopes are `constant * slopes`."""

    values: Tensor
    slopes: Tensor
    constant: float


class TorchGains:
    """`Gains` for the `H x J` levels of any scalarization."""

    def __init__(self, draw: Scorer, levels: Tensor) -> None:
        self._draw = draw
        self._levels = levels

    def raised(self, Y: Tensor, feasible: Tensor) -> Tensor:
        H, n, _ = Y.shape
        levels = self._levels.clone()
        for samples, points in _chunks(H, n, self._draw.entries(levels.shape[-1]), Y.device):
            new = self._draw.for_samples(samples).level(Y[samples, points])
            new = new.masked_fill(~feasible[samples, points].unsqueeze(-1), -torch.inf)
            levels[samples] = torch.maximum(levels[samples], new.amax(1))
        return levels

    def improvement(
        self, Y: Tensor, weights: Tensor | None, sums: Sums, differentiate: bool
    ) -> tuple[Tensor, ...]:
        H, b, q, _ = Y.shape
        J = self._levels.shape[-1]
        value = Y.new_full((b,), sums.least)
        grad_Y = torch.zeros_like(Y)
        grad_weights = torch.zeros_like(Y[..., 0])
        for count, is_tail in ((sums.samples, False), (sums.tail_samples, True)):
            for samples, items in _chunks(count, b, q * self._draw.entries(J), Y.device):
                bar = self._levels[samples, None]
                shares = None if weights is None else weights[samples, items]
                totals, gradient = _chunk(
                    draw=self._draw.for_samples(samples),
                    Y=Y[samples, items],
                    weights=shares,
                    bar=bar,
                    sums=sums,
                    used=_used_by_tail(samples, sums.tail_count, bar) if is_tail else None,
                    differentiate=differentiate,
                )
                factor = sums.height / (count * sums.tail_count) if is_tail else 1 / (H * J)
                weighted = totals if shares is None else totals * shares
                value[items] += factor * weighted.sum((0, 2))
                if gradient is not None:
                    grad_Y[samples, items].add_(gradient, alpha=factor)
                    grad_weights[samples, items].add_(totals, alpha=factor)
        return value, grad_Y, grad_weights


def _chunks(H: int, count: int, size: int, device: torch.device) -> Iterator[tuple[slice, slice]]:
    """Cover H samples by `count` items, of `size` entries each."""
    budget = chunk_size(size, device)
    items = max(1, min(count, budget))
    samples = max(1, budget // items)
    for h in range(0, H, samples):
        for c in range(0, count, items):
            yield slice(h, min(h + samples, H)), slice(c, c + items)


def _chunk(
    draw: Scorer,
    Y: Tensor,
    weights: Tensor | None,
    bar: Tensor,
    sums: Sums,
    used: Tensor | None,
    differentiate: bool,
) -> tuple[Tensor, Tensor | None]:
    """Return each point's `h x b x q` sum over the parameters, and the weighted sums' gradient.

    It is that of the gain, or given the indices of the parameters `used` by it, of the tail.
    """
    is_single = sums.single and used is None and Y.shape[-1] <= MOST_SINGLE
    points = Y.flatten(1, 2).contiguous()
    if isinstance(draw, Draw) and draw.form is not None and draw.form.is_minimum:
        dtype = torch.float if is_single else Y.dtype
        excess, pull_back = _excess_of_terms(draw, points, bar, used, dtype)
    else:
        excess, pull_back = _excess_of_level(draw, points, bar, used, differentiate)
    if used is None:
        terms = _gain(draw, excess, bar.to(excess), sums.soft, differentiate)
    else:
        terms = _tail(excess, sums.width)
    values = terms.values.view(*Y.shape[:3], -1)
    factor = terms.factor.view(*Y.shape[:3], -1)
    if used is None and Y.shape[2] > 1:  # only the best of the q points counts
        weighted = values if weights is None else values * weights.unsqueeze(-1)
        kept = torch.zeros_like(values).scatter_(2, weighted.max(2, keepdim=True).indices, 1.0)
        values.mul_(kept)
        factor = factor * kept
    totals = values.sum(-1).to(Y)
    if not differentiate:
        return totals, None
    gradient = pull_back(terms.slopes, factor.flatten(1, 2)).view(Y.shape)
    return totals, gradient if weights is None else gradient * weights.unsqueeze(-1)


def _chosen(table: Tensor, used: Tensor | None, bar: Tensor) -> Tensor:
    """Keep the parameters that are `used` in each sample, or all."""
    if used is None:
        return table
    table = table.expand(torch.broadcast_shapes(table.shape, bar.unsqueeze(-2).shape))
    return table.gather(-1, used.expand(*table.shape[:-1], -1))


def _excess_of_terms(
    draw: Draw, Y: Tensor, bar: Tensor, used: Tensor | None, dtype: torch.dtype
) -> tuple[Tensor, PullBack]:
    """Return how far the terms of a minimum lie above the bar: `h x n x M x J`, in `dtype`."""
    form = draw.form
    assert form is not None
    centre = form.origin.mean(-1)
    weights = _chosen(form.weights, used, bar).to(dtype)
    shifted = (draw.normalize(Y) - centre).to(dtype)  # an offset would cost float32 its digits
    offsets = form.terms(centre) if form.gamma or form.origin.shape[-1] > 1 else 0.0
    start = _below(_chosen(offsets - bar.unsqueeze(-2), used, bar).to(dtype))
    excess = torch.addcmul(start, weights, shifted[..., None])
    if form.gamma:
        excess.add_(shifted.unsqueeze(-2) @ weights, alpha=form.gamma)

    def pull_back(slopes: Tensor, factor: Tensor) -> Tensor:
        if form.gamma:
            slopes.add_(slopes.sum(-2, keepdim=True), alpha=form.gamma)
        gradient = (slopes.mul_(weights) @ factor.unsqueeze(-1))[..., 0]
        return gradient.nan_to_num_() / draw.scale

    return excess, pull_back


def _excess_of_level(
    draw: Scorer, Y: Tensor, bar: Tensor, used: Tensor | None, differentiate: bool
) -> tuple[Tensor, PullBack]:
    """Return how far any scalarization's levels lie above the bar: `h x n x 1 x J`."""
    with torch.set_grad_enabled(differentiate):
        Y = Y.detach().requires_grad_(differentiate)
        level = _chosen(draw.level(Y).unsqueeze(-2), used, bar)

    def pull_back(slopes: Tensor, factor: Tensor) -> Tensor:
        return torch.autograd.grad(level, Y, slopes.mul_(factor.unsqueeze(-2)))[0]

    return level.detach() - _chosen(bar.unsqueeze(-2), used, bar), pull_back


def _below(values: Tensor) -> Tensor:
    """Lower values by a few rounding errors, so that a point on the envelope has no excess of zero.

    That would make a slope 0 / 0, and to guard every division costs a pass over the largest table.
    """
    precision = torch.finfo(values.dtype)
    return values.sub(values.abs(), alpha=8 * precision.eps).sub_(precision.tiny)


def _gain(draw: Scorer, excess: Tensor, bar: Tensor, soft: bool, differentiate: bool) -> _Terms:
    """Return max(0, s_j(y) - S_j(baseline)). `excess` is overwritten.

    Each sampled parameter has ridges where objectives tie, which the exact utility lacks and which
    stall L-BFGS. So the least excess may be replaced by (sum_m excess_m^-p)^(-1/p).
    """
    if draw.form is None:  # a score is its own level, and its only term
        rise = excess.clamp_min_(0)
        is_rising = rise.sign() if differentiate else rise
        return _Terms(rise[..., 0, :], rise.new_ones(()).expand_as(rise[..., 0, :]), is_rising)
    lowest = excess.amin(-2).clamp_min_(0)
    before = _scores(draw, bar).values
    if excess.shape[-2] == 1:
        after = _scores(draw, lowest + bar)
        factor = after.constant * after.slopes * lowest.sign()
        return _Terms(after.values.sub_(before), factor, excess.fill_(1))
    ratios = torch.div(lowest.unsqueeze(-2), excess, out=excess if excess.is_cpu else None)
    if soft:
        norm, total, shares = _powers(ratios, count_squarings(excess.shape[-2]), differentiate)
        reached = torch.addcdiv(bar, lowest, norm)
    else:
        shares = ratios.floor_()  # one for each term that is the least, and else zero
        total = _at_least_one(shares.sum(-2))
        reached = lowest.add_(bar)
    after = _scores(draw, reached)
    factor = total
    if differentiate:
        factor = torch.addcdiv(total.new_zeros(()), after.slopes, total, value=after.constant)
    return _Terms(after.values.sub_(before), factor, shares)


def _at_least_one(values: Tensor) -> Tensor:
    """NaN becomes one too. It arises where an excess is exactly zero by chance."""
    return values.fmax(values.new_ones(()))


def _powers(ratios: Tensor, squarings: int, differentiate: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return the p-norm over dimension -2, at least 1. Then, if asked, it and the ratios ^(p + 1).

    p is 2^squarings. A GPU is bound by its memory, but a CPU by `pow`, so it squares in its cache.
    """
    p = 2**squarings
    if not ratios.is_cpu:
        norm = _at_least_one(torch.linalg.vector_norm(ratios, p, -2))
        if not differentiate:
            return norm, norm, ratios
        return norm, norm.pow(p + 1), ratios.pow_(p + 1)
    if squarings > 5 or ratios.dtype == torch.float:  # numbers near underflow are slow
        torch.threshold_(ratios, 1e-30 ** (1 / p), 0.0)
    shares = ratios.square() if differentiate else ratios.mul_(ratios)
    for _ in range(squarings - 1):
        shares.mul_(shares)
    total = _at_least_one(shares.sum(-2))
    norm = total.log().div_(p).exp_()
    if not differentiate:
        return norm, norm, ratios
    return norm, total.mul_(norm), shares.mul_(ratios)


def _scores(draw: Scorer, level: Tensor) -> _Scores:
    """Score levels at or above the envelope."""
    form = draw.form
    M = len(draw.scale)
    if form is not None and form.reduction == VOLUME and M > 1:
        if not level.is_cpu:
            return _Scores(level.pow(M), level.pow(M - 1), M)
        lower = level  # on a CPU, repeated squaring is far faster than `pow`
        for bit in bin(M - 1)[3:]:
            lower = lower.square().mul_(level) if bit == "1" else lower.square()
        return _Scores(lower * level, lower, M)
    if form is None or form.q == 1:
        return _Scores(level, level.new_ones(()), 1.0)
    lower = (-level).clamp_min(0).pow(form.q - 1)
    return _Scores(lower * level, lower, form.q)


def _tail(excess: Tensor, width: float) -> _Terms:
    """As `_gain`, for 1 / (1 + (distance to the envelope / width)^2)."""
    gaps = excess.div_(-width).clamp_(0, 1e100)
    values = gaps.square().sum(-2).add_(1).reciprocal_()
    return _Terms(values, values.square().mul_(2 / width), gaps)


def _used_by_tail(samples: slice, count: int, bar: Tensor) -> Tensor:
    """Return the `h x 1 x 1 x count` parameters that `Sums` gives to these samples."""
    places = torch.arange(count * samples.start, count * samples.stop, device=bar.device)
    return places.view(-1, 1, 1, count) % bar.shape[-1]
