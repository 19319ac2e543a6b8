"""The improvement in plain torch, in bounded chunks.

This serves CUDA and any scalarization, and is what the fused kernel is tested against. It never
reads a value back to the host.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from r2bo import scalarizations as s
from r2bo._modules import replace

# Entries of the largest intermediate: cache-sized on a CPU, and enough to fill a GPU.
_CHUNK = {"cpu": 2**20}
_DEVICE_CHUNK = 2**25
_LEVELLED = (s.HypervolumeScalarization, s.IGDScalarization, s.IGDPlusScalarization)
_CORNERED = (
    s.HypervolumeScalarization,
    s.ChebyshevScalarization,
    s.AugmentedChebyshevScalarization,
)
TINY = 1e-300


class Sum(NamedTuple):
    """One sum over samples and parameters: the improvement of the best point, or the fat tail."""

    num_samples: int
    factor: float
    width: float  # of the tail, or the rounding of the improvement
    is_tail: bool = False
    negligible_beside: float = 0.0


def level(scalarization: nn.Module, Y: Tensor) -> Tensor:
    """Map `... x M` to `... x J` levels: distances that rank points as their scores do."""
    return scalarization._level(Y) if type(scalarization) in _LEVELLED else scalarization(Y)  # type: ignore[operator]


def score(scalarization: nn.Module, levels: Tensor) -> Tensor:
    return scalarization._score(levels) if type(scalarization) in _LEVELLED else levels  # type: ignore[operator]


def _terms(scalarization: Any, Y: Tensor) -> Tensor:
    """Return the `... x M x J` terms whose minimum is the level, apart from a linear part."""
    if type(scalarization) is s.HypervolumeScalarization:
        return -scalarization._shortfall("ref_point", Y) / scalarization._columns("directions", Y)
    return -scalarization._shortfall("ideal_point", Y) * scalarization._columns("weights", Y)


class _TwoLowest(torch.autograd.Function):
    """The two lowest along dimension -2. A chain of `torch.minimum` has a far costlier backward."""

    @staticmethod
    def forward(ctx: Any, terms: Tensor) -> tuple[Tensor, Tensor]:
        first, other, *rest = terms.unbind(-2)
        low, second = torch.minimum(first, other), torch.maximum(first, other)
        for term in rest:
            torch.minimum(second, torch.maximum(low, term), out=second)
            torch.minimum(low, term, out=low)
        ctx.save_for_backward(terms, low, second)
        return low, second

    @staticmethod
    def backward(ctx: Any, to_low: Tensor, to_second: Tensor) -> Tensor:
        terms, low, second = ctx.saved_tensors
        # A term gets to_second if it is one of the two, and the difference too if it is the lowest.
        result = torch.le(terms, second.unsqueeze(-2), out=torch.empty_like(terms))
        lowest = torch.le(terms, low.unsqueeze(-2), out=torch.empty_like(terms))
        return result.mul_(to_second.unsqueeze(-2)).addcmul_(
            lowest, (to_low - to_second).unsqueeze(-2)
        )


def rounded_level(scalarization: Any, Y: Tensor, bar: Tensor, rounding: float) -> Tensor:
    """Return levels with the corner of their minimum rounded, where they exceed `bar`.

    Each sampled parameter has a ridge where two objectives tie, which the exact utility lacks and
    which stalls L-BFGS. Where the two lowest terms differ by less than `rounding` times the excess
    over the bar, a parabola takes off at most `rounding / 4` of that excess.
    """
    if rounding == 0 or Y.shape[-1] == 1 or type(scalarization) not in _CORNERED:
        return level(scalarization, Y)
    low, second = _TwoLowest.apply(_terms(scalarization, Y))
    augmented = type(scalarization) is s.AugmentedChebyshevScalarization
    result = low + scalarization._linear(Y) if augmented else low
    reach = (rounding * (result - bar)).clamp_min(1e-100)
    return result - (reach - (second - low)).relu().square() / (4 * reach)


def for_samples(scalarization: nn.Module, samples: slice) -> nn.Module:
    """Return the scalarization for some of the H posterior samples."""
    if not s._is_built_in(scalarization):
        return scalarization
    own = {name: value[samples] for name, value in scalarization.named_buffers() if value.ndim == 3}
    return replace(scalarization, **own) if own else scalarization


def _chunks(H: int, count: int, size: int, device: torch.device) -> Iterator[tuple[slice, slice]]:
    """Cover H samples by `count` items, of `size` entries each."""
    budget = max(1, _CHUNK.get(device.type, _DEVICE_CHUNK) // size)
    items = min(count, budget)
    samples = max(1, budget // items)
    for h in range(0, H, samples):
        for c in range(0, count, items):
            yield slice(h, min(h + samples, H)), slice(c, c + items)


def raise_levels(scalarization: nn.Module, levels: Tensor, Y: Tensor, feasible: Tensor) -> Tensor:
    """Return `H x J` levels raised to those of the feasible ones of `H x n x M` points."""
    (H, n, M), J = Y.shape, levels.shape[-1]
    levels = levels.clone()
    for samples, points in _chunks(H, n, J * M, Y.device):
        new = level(for_samples(scalarization, samples), Y[samples, points].transpose(0, 1))
        new = new.masked_fill(~feasible[samples, points].mT.unsqueeze(-1), -torch.inf)
        levels[samples] = torch.maximum(levels[samples], new.amax(0))
    return levels


def accumulate(
    scalarization: nn.Module,
    levels: Tensor,
    Y: Tensor,
    weights: Tensor | None,
    one: Sum,
    value: Tensor,
    gradients: list[Tensor],
) -> None:
    """As the kernel. `gradients` holds those of `Y` and `weights`, or is empty.

    Each chunk is differentiated at once, so that no graph outlives it.
    """
    _, b, q, M = Y.shape
    for samples, items in _chunks(one.num_samples, b, q * levels.shape[-1] * M, Y.device):
        part = for_samples(scalarization, samples)
        inputs = [
            tensor[samples, items].detach().requires_grad_(bool(gradients))
            for tensor in ([Y] if weights is None else [Y, weights])
        ]
        with torch.set_grad_enabled(bool(gradients)):
            points, bar = inputs[0].permute(1, 2, 0, 3), levels[samples]  # terms are b x q x H x J
            if one.is_tail:
                # 1 / (1 + (distance to the envelope / width)^2)
                terms = (1 + ((bar - level(part, points)).relu() / one.width).square()).reciprocal()
            else:
                # max(0, s_j(y) - S_j(baseline))
                new = rounded_level(part, points, bar, one.width)
                terms = (score(part, new) - score(part, bar)).relu()
            if weights is not None:
                terms = terms * inputs[1].permute(1, 2, 0).unsqueeze(-1)
            if not one.is_tail and q > 1:
                terms = terms.max(1, keepdim=True).values
            sums = one.factor * terms.sum((1, 2, 3))
            steps = torch.autograd.grad(sums.sum(), inputs) if gradients else ()
        value[items] += sums.detach()
        for gradient, step in zip(gradients, steps, strict=True):
            gradient[samples, items] += step
