"""The commonest call, one point with no objective or constraints, from kernel to kernel.

At this size torch's dispatch and autograd would cost more than the arithmetic.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from r2bo._kernels.reference import Sum

if TYPE_CHECKING:
    from r2bo._kernels.fused import FusedEnvelope
    from r2bo._kernels.posterior import FusedSampler


class Direct(NamedTuple):
    sampler: "FusedSampler"
    envelope: "FusedEnvelope"
    sums: list[Sum]
    log_unit: float

    def evaluate(self, X: np.ndarray, differentiate: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the `b` values at `b x D` points, and if asked their `b x D` gradients."""
        samples, pull_back = self.sampler.sample(X, differentiate)
        value, gradient, _ = self.envelope.evaluate(samples, None, self.sums, differentiate)
        if self.sums[-1].is_tail:
            value, slope = np.log(value) + self.log_unit, 1 / value[:, None]
        else:
            value, slope = value * math.exp(self.log_unit), math.exp(self.log_unit)
        return value, pull_back(gradient) * slope if differentiate else gradient

    def tensor(self, X: Tensor) -> Tensor:
        """Return the values at `b x 1 x D` points."""
        if X.requires_grad and torch.is_grad_enabled():
            return _Values.apply(X, self)
        return torch.from_numpy(self.evaluate(X.detach().numpy()[:, 0], False)[0])


class _Values(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, direct: Direct) -> Tensor:
        value, gradient = direct.evaluate(X.detach().numpy()[:, 0], True)
        ctx.gradient = torch.from_numpy(gradient[:, None])
        return torch.from_numpy(value)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None]:
        return ctx.gradient * outer.view(-1, 1, 1), None
