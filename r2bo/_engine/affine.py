"""Proving that a user's objective and constraints are affine, so that they need no autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Operations that move entries, or add, multiply and divide them. None branches on a value.
_RATIONAL = frozenset(
    """add sub rsub mul div truediv neg pos radd rmul matmul rmatmul einsum linear sum mean getitem
    get index_select select narrow stack cat unbind split squeeze unsqueeze view reshape flatten
    transpose permute expand expand_as contiguous clone to double dim size len tensor as_tensor
    new_tensor""".split()  # noqa: SIM905
)


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, Tensor) else []


class _Trace(TorchFunctionMode):
    """Notes whether all operations are rational, and which tensors come from the points.

    Probes cannot show the latter: beside large inputs, a change in them is lost to rounding.
    """

    def __init__(self, points: Tensor) -> None:
        super().__init__()
        self.is_rational, self.of_points = True, {id(points): points}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        result = func(*args, **(kwargs or {}))
        # These take only the precision and the device of one of their arguments.
        read = {"to": args[:1], "new_tensor": args[1:]}.get(name, [args, *(kwargs or {}).values()])
        if any(id(tensor) in self.of_points for tensor in _tensors(read)):
            self.of_points |= {id(tensor): tensor for tensor in _tensors(result)}
            # An operation in place also changes the tensors that share its memory.
            self.is_rational &= name == "to" or not (args and result is args[0])
        converted = name == "to" and args[0].is_floating_point() and not result.is_floating_point()
        if name not in _RATIONAL or converted or "rounding_mode" in (kwargs or {}):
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
    generator, outputs = torch.Generator().manual_seed(0), samples.shape[-1]
    noise = torch.randn(3, 2, 5, outputs + X.shape[-1], generator=generator, device="cpu").to(
        samples
    )
    size = samples.abs().flatten(0, -2).amax(0).clamp_min(1e-100)
    probes, points = size * noise[..., :outputs], X[0] + noise[0, ..., outputs:].to(X)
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
    A, c = torch.stack(rows, -1), first.detach()
    tolerance = 16 * torch.finfo(X.dtype).eps * (probes.abs() @ A.abs() + c.abs())
    return torch.cat([A, c[None]]) if ((probes @ A + c - actual).abs() <= tolerance).all() else None
