"""The priors of G Gaussian processes side by side, each with T correlated tasks.

The covariance of task s at x with task t at x' is kernel(x, x') tasks[s, t]. Usually T = 1, and
`tasks` is the variance. `inputs` maps `... x k x D` points to the `... x G x k x D'` that the other
methods take, and `mean` returns `... x G x k x T`.
"""

import dataclasses
from typing import Self

import torch
from torch import Tensor, nn

from r2bo._engine.posterior.kernels import Kernel, correlation, squared_distances
from r2bo._support.transforms import radius


@dataclasses.dataclass(frozen=True, eq=False)
class StationaryPrior:
    """A constant mean and a stationary kernel of affinely mapped inputs, in closed form.

    Attributes:
        tasks: `G x T x T`.
        constant: `G x 1 x T` means.
        nu: The smoothness.
        center: `G x 1 x D` typical points, subtracted to keep the distances accurate.
        lengthscale: `G x 1 x D`, in the units of the points.
        radial: The frame of a `radius` that is appended to the points first, as their last input.
    """

    tasks: Tensor
    constant: Tensor
    nu: float
    center: Tensor
    lengthscale: Tensor
    radial: Tensor | None = None

    def inputs(self, X: Tensor) -> Tensor:
        if self.radial is not None:
            X = torch.cat([X, radius(X, self.radial)[0]], -1)
        return (X.unsqueeze(-3) - self.center) / self.lengthscale

    def mean(self, U: Tensor) -> Tensor:
        return self.constant.expand(*U.shape[:-1], -1)

    def centred(self) -> Self:
        return dataclasses.replace(self, constant=0 * self.constant)

    def diagonal(self, U: Tensor) -> Tensor:
        return U.new_ones(U.shape[:-1])

    def kernel(self, U: Tensor, V: Tensor) -> Tensor:
        return correlation(self.nu, squared_distances(U, V))


@dataclasses.dataclass(frozen=True, eq=False)
class ModulePrior:
    """Any GPyTorch mean and kernel behind a pointwise input transform, in double precision.

    The mean is `shift + scale * mean_module`, with `G x 1 x T` shifts and scales.
    """

    tasks: Tensor
    shift: Tensor
    scale: Tensor
    transform: nn.Module
    mean_module: nn.Module
    kernel: Kernel

    def inputs(self, X: Tensor) -> Tensor:
        U = self.transform(X.unsqueeze(-3))
        return U.expand(*U.shape[:-3], len(self.tasks), *U.shape[-2:])

    def mean(self, U: Tensor) -> Tensor:
        return self.shift + self.scale * self.mean_module(U).reshape(*U.shape[:-1], -1)

    def centred(self) -> Self:
        return dataclasses.replace(self, shift=0 * self.shift, scale=0 * self.scale)

    def diagonal(self, U: Tensor) -> Tensor:
        return self.kernel.diagonal(U).clamp_min(torch.finfo().eps)


Prior = StationaryPrior | ModulePrior
