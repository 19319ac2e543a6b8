"""The tuned path: samples from cached matrices, with no call to `model.posterior`."""

import functools
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from r2bo._modules import DoubleModule, replace
from r2bo._posterior.conditioned import ConditionedGP
from r2bo._posterior.normals import Normals
from r2bo._posterior.priors import StationaryPrior


@functools.cache
def _compiled() -> Any:
    from r2bo._kernels import posterior

    return posterior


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

    def sample(self, X: Tensor) -> Tensor:
        """Return `H x b x q x outputs` samples at `b x q x D` points, given the fixed ones."""
        X = X.double()
        if not (self._fusable and X.shape[1] == 1 and X.is_cpu):
            return torch.cat([g.sample(X, z) for g, z in self._with_draws(X.shape[1])], -1)
        if self._arrays is None:
            arguments, column = [], 0
            for group, z in self._with_draws(1):
                arguments.append((*group.kernel_arguments(z), column, group.members))
                column += group.outputs
            self._arrays = arguments, self.normals.num_samples, column
        return _Samples.apply(X, *self._arrays)

    def variances(self, X: Tensor) -> Tensor:
        """Return `b x q x outputs` variances, each given the fixed points and those before it."""
        return torch.cat([group.variances(X.double()) for group in self.groups], -1)


class _Samples(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, X: Tensor, arguments: list[tuple[Any, ...]], H: int, outputs: int
    ) -> Tensor:
        points = np.array(X.detach().numpy()[:, 0], order="C")
        out = np.empty((H, len(points), 1, outputs))
        saved = [_compiled().forward(points, *group, out) for group in arguments]
        ctx.state = points, arguments, saved
        return torch.from_numpy(out)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        points, arguments, saved = ctx.state
        grad_out, grad_X = np.ascontiguousarray(outer.numpy()), np.zeros(points.shape)
        for (_, frame, features, _, *rest), kept in zip(arguments, saved, strict=True):
            _compiled().backward(points, frame, features, *rest, *kept, grad_out, grad_X)
        return torch.from_numpy(grad_X[:, None]), None, None, None
