"""The improvement in plain torch, in bounded chunks.

This serves CUDA and any scalarization, and is what the fused kernel is tested against. It never
reads a value back to the host.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from r2bo import scalarizations as s
from r2bo._modules import replace

# Entries of the largest intermediate: cache-sized on a CPU, and enough to fill a GPU.
_CHUNK = {"cpu": 2**20}
_DEVICE_CHUNK = 2**25
_LEVELLED = (s.HypervolumeScalarization, s.IGDScalarization, s.IGDPlusScalarization)


def level(scalarization: nn.Module, Y: Tensor) -> Tensor:
    """Map `... x M` to `... x J` levels: distances that rank points as their scores do."""
    return scalarization._level(Y) if type(scalarization) in _LEVELLED else scalarization(Y)  # type: ignore[operator]


def score(scalarization: nn.Module, levels: Tensor) -> Tensor:
    return scalarization._score(levels) if type(scalarization) in _LEVELLED else levels  # type: ignore[operator]


def for_samples(scalarization: nn.Module, samples: slice) -> nn.Module:
    """Return the scalarization for some of the H posterior samples."""
    if not isinstance(scalarization, s.Scalarization):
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
    num_samples: int,
    factor: float,
    width: float,
    value: Tensor,
    gradients: list[Tensor],
) -> None:
    """As `improvement.accumulate`. `gradients` holds those of `Y` and `weights`, or is empty.

    Each chunk is differentiated at once, so that no graph outlives it.
    """
    _, b, q, M = Y.shape
    for samples, items in _chunks(num_samples, b, q * levels.shape[-1] * M, Y.device):
        part = for_samples(scalarization, samples)
        inputs = [
            tensor[samples, items].detach().requires_grad_(bool(gradients))
            for tensor in ([Y] if weights is None else [Y, weights])
        ]
        with torch.set_grad_enabled(bool(gradients)):
            new = level(part, inputs[0].permute(1, 2, 0, 3))  # b x q x H x J
            if width > 0:
                # 1 / (1 + (distance to the envelope / width)^2)
                terms = (1 + ((levels[samples] - new).relu() / width).square()).reciprocal()
            else:
                # max(0, s_j(y) - S_j(baseline))
                terms = (score(part, new) - score(part, levels[samples])).relu()
            if weights is not None:
                terms = terms * inputs[1].permute(1, 2, 0).unsqueeze(-1)
            if width == 0 and q > 1:
                terms = terms.max(1, keepdim=True).values
            sums = factor * terms.sum((1, 2, 3))
            steps = torch.autograd.grad(sums.sum(), inputs) if gradients else ()
        value[items] += sums.detach()
        for gradient, step in zip(gradients, steps, strict=True):
            gradient[samples, items] += step
