"""Handing torch the gradients that were computed along with their values."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

_FIRST_ORDER = (
    "r2bo's acquisition functions have first derivatives only, in reverse mode. For a Hessian, "
    "use the classes of r2bo.reference, or take finite differences of the gradient."
)


def needs_gradient(*inputs: Tensor) -> bool:
    """Say whether autograd follows any input. Forward mode would be dropped, so it is refused."""
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in inputs):
        raise RuntimeError(_FIRST_ORDER)
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)


class _Final(torch.autograd.Function):
    """Ties a gradient to all that it depends on, and raises if it is differentiated.

    Torch's `once_differentiable` ties it only to the outer gradient, so a Hessian would be zero.
    """

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> NoReturn:
        raise RuntimeError(_FIRST_ORDER)


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, known: tuple[Tensor, Callable[..., Any]], *inputs: Tensor) -> Tensor:
        value, ctx.pull_back = known
        ctx.inputs = inputs
        return value

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            gradients = ctx.pull_back(outer.detach())
        if torch.is_grad_enabled():  # the caller has asked for create_graph
            gradients = [_Final.apply(one, outer, *ctx.inputs) for one in gradients]
        return None, *gradients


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


def on_arrays(
    function: Callable[[Tensor], Tensor],
    X: np.ndarray,
    differentiate: bool,
    device: torch.device | str = "cpu",
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Call a torch function on an array. Also return the map back of a gradient, if asked for."""
    source = torch.tensor(X, requires_grad=differentiate, device=device)
    with torch.set_grad_enabled(differentiate):
        result = function(source)

    def pull_back(outer: np.ndarray) -> np.ndarray:
        return torch.autograd.grad(result, source, result.new_tensor(outer))[0].cpu().numpy()

    return result.detach().cpu().numpy(), pull_back
