"""Handing torch the gradients that were computed along with their values."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def needs_gradient(*inputs: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, known: tuple[Tensor, Callable[..., Any]], *inputs: Tensor) -> Tensor:
        ctx.pull_back = known[1]
        return known[0]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.pull_back(outer)


def with_pull_back(
    value: Tensor, inputs: Sequence[Tensor], pull_back: Callable[[Tensor], Sequence[Tensor]]
) -> Tensor:
    """Return `value` as a function of `inputs`, given the map from its gradient to theirs."""
    return _Known.apply((value, pull_back), *inputs)


def with_gradients(value: Tensor, inputs: Sequence[Tensor], gradients: Sequence[Tensor]) -> Tensor:
    """The same for `b` values, each depending on its own part of `... x b x q x k` inputs."""
    return with_pull_back(
        value, inputs, lambda outer: [one * outer.view(-1, 1, 1) for one in gradients]
    )
