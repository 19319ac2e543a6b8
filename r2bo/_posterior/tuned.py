"""The tuned path: samples from cached matrices, with no call to `model.posterior`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from r2bo._modules import DoubleModule, replace
from r2bo._posterior.conditioned import ConditionedGP
from r2bo._posterior.normals import Normals
from r2bo._posterior.priors import StationaryPrior

if TYPE_CHECKING:
    from r2bo._kernels.posterior import FusedSampler


class TunedPosterior(DoubleModule):
    """Independent groups of exact GPs, whose outputs lie side by side. Never changed in place."""

    is_cached = True

    def __init__(self, groups: list[ConditionedGP], normals: Normals, fused: bool = True) -> None:
        super().__init__()
        self.groups: Any = nn.ModuleList(groups)
        self.normals = normals
        self.num_fixed = 0
        self._fusable = fused and all(isinstance(g.prior, StationaryPrior) for g in groups)

    def _with_draws(self, count: int) -> Iterator[tuple[ConditionedGP, Tensor]]:
        draws = self.normals.take(self.num_fixed, count)
        return zip(self.groups, draws.split([g.outputs for g in self.groups], -1), strict=True)

    def entries(self, q: int) -> int:
        """Return the size of the largest intermediate for one batch of q points."""
        return q * max(len(g.points) * (g.points.shape[1] + q) for g in self.groups)

    def conditioned(self, X: Tensor) -> tuple[Self, Tensor]:
        """Fix `p x D` more points. Return the new posterior and their `H x p x outputs` samples."""
        groups, samples = zip(
            *(g.conditioned(X.double(), z) for g, z in self._with_draws(len(X))), strict=True
        )
        fields = {"groups": nn.ModuleList(groups), "num_fixed": self.num_fixed + len(X)}
        return replace(self, **fields, _arrays=None), torch.cat(samples, -1)

    @property
    def fused(self) -> bool:
        return self._fusable and self.normals.table.is_cpu

    def sample(self, X: Tensor) -> Tensor:
        """Return `H x b x q x outputs` samples at `b x q x D` points, given the fixed ones."""
        X = X.double()
        if not (self.fused and X.shape[1] == 1):
            return torch.cat([g.sample(X, z) for g, z in self._with_draws(X.shape[1])], -1)
        return _Samples.apply(X, self.arrays(), X.requires_grad)

    def variances(self, X: Tensor) -> Tensor:
        """Return `b x q x outputs` variances, each given the fixed points and those before it."""
        return torch.cat([group.variances(X.double()) for group in self.groups], -1)

    def arrays(self) -> "FusedSampler":
        if self._arrays is None:
            from r2bo._kernels.posterior import FusedSampler

            arguments, column = [], 0
            for group, z in self._with_draws(1):
                arguments.append((*group.kernel_arguments(z), column, group.members))
                column += group.outputs
            self._arrays = FusedSampler(arguments, self.normals.num_samples, column)
        return self._arrays


class _Samples(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, sampler: "FusedSampler", keep: bool) -> Tensor:
        samples, ctx.pull_back = sampler.sample(X.detach().numpy()[:, 0], keep)
        return torch.from_numpy(samples)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        return torch.from_numpy(ctx.pull_back(outer.numpy())[:, None]), None, None
