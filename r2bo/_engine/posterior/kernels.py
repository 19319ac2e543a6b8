"""A GPyTorch kernel as plain tensor operations.

GPyTorch's lazy matrices and constrained parameters cost far more than the arithmetic of a search's
small calls. So sums, products, scales and stationary kernels are computed here, from fixed numbers.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import torch
from gpytorch import kernels
from linear_operator import to_dense
from torch import Tensor

from r2bo._support.modules import frozen_copy

SMOOTHNESS = (1.5, 2.5, math.inf)  # that `correlation` knows: Matern 3/2 and 5/2, and RBF


def correlation(nu: float, squares: Tensor) -> Tensor:
    """Map squared scaled distances to correlations. The Numba back end has its twin."""
    if nu == math.inf:
        return (-0.5 * squares.clamp_min(0)).exp()
    t = (2 * nu * squares.clamp_min(1e-30)).sqrt()
    polynomial = 1 + t + t * t / 3 if nu == 2.5 else 1 + t
    return polynomial * (-t).exp()


def squared_distances(U: Tensor, V: Tensor) -> Tensor:
    norms = U.square().sum(-1, keepdim=True) + V.square().sum(-1).unsqueeze(-2)
    return norms - 2 * U @ V.mT


def smoothness(kernel: Any) -> float:
    """Return the nu of a Matern kernel, infinity for an RBF kernel, and NaN for any other."""
    if type(kernel) is kernels.MaternKernel:
        return float(kernel.nu)
    return math.inf if type(kernel) is kernels.RBFKernel else math.nan


class Kernel(Protocol):
    """The kernels of G GPs."""

    def __call__(self, U: Tensor, V: Tensor, /) -> Tensor:
        """Map `... x G x k x D` and `... x G x n x D` inputs to `... x G x k x n` covariances."""

    def diagonal(self, U: Tensor) -> Tensor:
        """Return the `... x G x k` variances."""
        each = U.movedim(-2, 0).unsqueeze(-2)
        return self(each, each)[..., 0, 0].movedim(0, -1)


def read_kernel(module: Any, center: Tensor) -> Kernel:
    """Read a kernel whose inputs lie around a `G x 1 x D` center."""
    if type(module).__call__ is not kernels.Kernel.__call__:
        return _Module(frozen_copy(module).double(), "__call__")
    if module.active_dims is None:
        return _read_forward(module, center)
    columns = module.active_dims.to(center.device)
    return Selected(columns, _read_forward(module, center[..., columns]))


def _read_forward(module: Any, center: Tensor) -> Kernel:
    """Read its `forward`, which knows nothing of its `active_dims`."""
    kind = type(module)
    if kind is kernels.ScaleKernel:
        scale = module.outputscale.double().reshape(-1, 1, 1).clone()
        return _Scaled(scale, _read_forward(module.base_kernel, center))
    if kind in (kernels.AdditiveKernel, kernels.ProductKernel):
        parts = tuple(read_kernel(part, center) for part in module.kernels)
        return Combined(torch.add if kind is kernels.AdditiveKernel else torch.mul, parts)
    if smoothness(module) in SMOOTHNESS:
        return Stationary(smoothness(module), center, module.lengthscale.double().clone())
    return _Module(frozen_copy(module).double(), "forward")


@dataclasses.dataclass(frozen=True, eq=False)
class Stationary(Kernel):
    nu: float
    center: Tensor
    lengthscale: Tensor

    def __call__(self, U: Tensor, V: Tensor) -> Tensor:
        scaled = ((one - self.center) / self.lengthscale for one in (U, V))
        return correlation(self.nu, squared_distances(*scaled))

    def diagonal(self, U: Tensor) -> Tensor:
        return U.new_ones(U.shape[:-1])


@dataclasses.dataclass(frozen=True, eq=False)
class _Scaled(Kernel):
    scale: Tensor
    inner: Kernel

    def __call__(self, U: Tensor, V: Tensor) -> Tensor:
        return self.scale * self.inner(U, V)

    def diagonal(self, U: Tensor) -> Tensor:
        return self.scale[..., 0] * self.inner.diagonal(U)


@dataclasses.dataclass(frozen=True, eq=False)
class Selected(Kernel):
    """A kernel of some of the inputs."""

    columns: Tensor
    inner: Kernel

    def __call__(self, U: Tensor, V: Tensor) -> Tensor:
        return self.inner(U[..., self.columns], V[..., self.columns])

    def diagonal(self, U: Tensor) -> Tensor:
        return self.inner.diagonal(U[..., self.columns])


@dataclasses.dataclass(frozen=True, eq=False)
class Combined(Kernel):
    """A sum or a product."""

    operation: Callable[[Tensor, Tensor], Tensor]
    parts: tuple[Kernel, ...]

    def __call__(self, U: Tensor, V: Tensor) -> Tensor:
        return functools.reduce(self.operation, (part(U, V) for part in self.parts))

    def diagonal(self, U: Tensor) -> Tensor:
        return functools.reduce(self.operation, (part.diagonal(U) for part in self.parts))


@dataclasses.dataclass(frozen=True, eq=False)
class _Module(Kernel):
    """Any other kernel. Its `diag=True` is never asked for, since a posterior does not use that."""

    module: Any
    method: str

    def __call__(self, U: Tensor, V: Tensor) -> Tensor:
        compute = getattr(self.module, self.method)
        if self.module.batch_shape or not (_is_shared(U) and _is_shared(V)):
            return to_dense(compute(U, V))
        one = to_dense(compute(U[..., :1, :, :], V[..., :1, :, :]))
        return one.expand(*one.shape[:-3], U.shape[-3], -1, -1)


def _is_shared(U: Tensor) -> bool:
    """Whether several GPs are known to have the same inputs. Asking a device would wait for it."""
    if U.shape[-3] == 1 or U.stride(-3) == 0:
        return U.shape[-3] > 1
    return U.is_cpu and not U.requires_grad and torch.equal(U[..., 1:, :, :], U[..., :-1, :, :])
