"""Proving that a user's objective and constraints are affine, so that they need no autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from r2bo._support.tracing import name_of, tensors_in, values_read

# Operations that move entries, or add, multiply and divide them. None branches on a value.
_RATIONAL = frozenset(
    """add sub rsub mul div truediv neg pos radd rmul matmul rmatmul einsum linear sum mean getitem
    get index_select select narrow stack cat unbind split squeeze unsqueeze view reshape flatten
    transpose permute expand expand_as contiguous clone to double dim size len tensor as_tensor
    new_tensor""".split()  # noqa: SIM905
)


class _Trace(TorchFunctionMode):
    """Notes whether all operations are rational, and which tensors come from the points.

    Probes cannot show the latter: beside large inputs, a change in them is lost to rounding.
    """

    def __init__(self, points: Tensor) -> None:
        super().__init__()
        self.is_rational = True
        self.of_points = {id(points): points}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = name_of(func)
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if any(id(tensor) in self.of_points for tensor in values_read(name, args, kwargs)):
            self.of_points |= {id(tensor): tensor for tensor in tensors_in(result)}
            # An operation in place also changes the tensors that share its memory.
            if name != "to" and args and result is args[0]:
                self.is_rational = False
        truncates = name == "to" and args[0].is_floating_point() and not result.is_floating_point()
        if name not in _RATIONAL or truncates or "rounding_mode" in kwargs:
            self.is_rational = False
        return result


def read_affine(
    function: Callable[[Tensor, Tensor], Tensor], samples: Tensor, X: Tensor
) -> Tensor | None:
    """Return the `(outputs + 1) x K` matrix [A; c] if `function(samples, X)` is `samples @ A + c`.

    Agreement at some points proves nothing of a function with branches, such as a clamp. So it must
    also use only arithmetic: a rational function that is affine at random points is so everywhere.

    Args:
        samples: Typical `H x n x outputs` values.
        X: The `n x D` points that they belong to.
    """
    outputs = samples.shape[-1]
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(3, 2, 5, outputs + X.shape[-1], generator=generator, device="cpu")
    noise = noise.to(samples)
    size = samples.abs().flatten(0, -2).amax(0).clamp_min(1e-100)
    probes = size * noise[..., :outputs]
    points = X[0] + noise[0, ..., outputs:].to(X)
    try:
        with torch.enable_grad():
            zeros = torch.zeros_like(probes, requires_grad=True)
            with _Trace(points) as trace:
                at_zero = function(zeros, points)
            is_plain = trace.is_rational and id(at_zero) not in trace.of_points
            if not is_plain or at_zero.shape[:-1] != probes.shape[:-1]:
                return None
            first = at_zero[0, 0, 0]
            rows = [torch.autograd.grad(one, zeros, retain_graph=True)[0][0, 0, 0] for one in first]
        actual = function(probes, points)
    except Exception:  # a user's function need not take these points
        return None
    A = torch.stack(rows, -1)
    c = first.detach()
    tolerance = 16 * torch.finfo(X.dtype).eps * (probes.abs() @ A.abs() + c.abs())
    agrees = ((probes @ A + c - actual).abs() <= tolerance).all()
    return torch.cat([A, c[None]]) if agrees else None
