"""The priors of G Gaussian processes side by side, in the units of their outputs.

`inputs` maps `... x k x D` points to `... x G x k x D'`, which the other methods take.
"""

import copy
import math

import torch
from torch import Tensor, nn

from r2bo._modules import DoubleModule


class StationaryPrior(DoubleModule):
    """A constant mean and an RBF or Matern kernel of affinely mapped inputs, in closed form.

    Args:
        nu: The smoothness: 1.5, 2.5, or infinite for RBF.
        offset: `G x 1 x D`. Inputs are `(x - offset) / coefficient`.
        coefficient: `G x 1 x D`.
        center: `G x 1 x D` typical inputs, subtracted to keep the distances accurate.
        lengthscale: `G x 1 x D`.
        constant: `G x 1` means.
        amplitude: `G x 1` variances.
    """

    offset: Tensor
    coefficient: Tensor
    center: Tensor
    lengthscale: Tensor
    constant: Tensor
    amplitude: Tensor

    def __init__(self, nu: float, **tensors: Tensor) -> None:
        super().__init__()
        self.nu = nu
        for name, value in tensors.items():
            self.register_buffer(name, value)

    def inputs(self, X: Tensor) -> Tensor:
        return (X.unsqueeze(-3) - self.offset) / self.coefficient

    def features(self, T: Tensor) -> Tensor:
        return (T - self.center) / self.lengthscale

    def mean(self, T: Tensor) -> Tensor:
        return self.constant.expand(T.shape[:-1])

    def variance(self, T: Tensor) -> Tensor:
        return self.amplitude.expand(T.shape[:-1])

    def covariance(self, T: Tensor, U: Tensor) -> Tensor:
        a, b = self.features(T), self.features(U)
        squares = a.square().sum(-1, keepdim=True) + b.square().sum(-1).unsqueeze(-2) - 2 * a @ b.mT
        if self.nu == math.inf:
            return self.amplitude.unsqueeze(-1) * (-0.5 * squares.clamp_min(0)).exp()
        t = (2 * self.nu * squares.clamp_min(1e-30)).sqrt()
        polynomial = 1 + t + t * t / 3 if self.nu == 2.5 else 1 + t
        return self.amplitude.unsqueeze(-1) * polynomial * (-t).exp()


class ModulePrior(DoubleModule):
    """Any GPyTorch mean and kernel behind a pointwise input transform, copied in double precision.

    Outputs are `shift + scale * f`, with `G x 1` shifts and scales.
    """

    shift: Tensor
    scale: Tensor

    def __init__(
        self, mean: nn.Module, kernel: nn.Module, transform: nn.Module, shift: Tensor, scale: Tensor
    ) -> None:
        super().__init__()
        self.mean_module, self.kernel, self.transform = (
            copy.deepcopy(module).double().eval().requires_grad_(False)
            for module in (mean, kernel, transform)
        )
        self.register_buffer("shift", shift)
        self.register_buffer("scale", scale)

    def inputs(self, X: Tensor) -> Tensor:
        T = self.transform(X.unsqueeze(-3))
        return T.expand(*T.shape[:-3], len(self.scale), *T.shape[-2:])

    def mean(self, T: Tensor) -> Tensor:
        return self.shift + self.scale * self.mean_module(T)

    def variance(self, T: Tensor) -> Tensor:
        return self.scale.square() * self.kernel(T, diag=True).clamp_min(torch.finfo().eps)

    def covariance(self, T: Tensor, U: Tensor) -> Tensor:
        return self.scale.square().unsqueeze(-1) * self.kernel(T, U).to_dense()


Prior = StationaryPrior | ModulePrior
