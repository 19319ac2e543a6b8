"""The general path: any model, through `model.posterior`, with the fixed points' factor cached."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from botorch.models import KroneckerMultiTaskGP
from botorch.posteriors import GPyTorchPosterior, PosteriorList, TransformedPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.sampling import ForkedRNGSampler
from botorch.sampling.get_sampler import get_sampler
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor

from r2bo._engine.posterior.linalg import JITTER, cholesky, solve_lower
from r2bo._engine.posterior.normals import Normals

_SINGLE_JITTER = 1e-6
_GAUSSIAN = (GPyTorchPosterior, GaussianMixturePosterior)


class _Factor(NamedTuple):
    """The Cholesky factor of one Gaussian posterior at the fixed points."""

    root: Tensor
    jitter: Tensor


@dataclasses.dataclass(frozen=True, eq=False)
class GeneralPart:
    """A model that is sampled through its own `posterior`.

    Attributes:
        reason: Why it is not read as an exact GP.
        factors: Those of its Gaussian posteriors, by their first output.
        is_gaussian: Whether those are all of its posteriors, up to outcome transforms.
        is_cached: False for a posterior of unknown type, whose samples cannot be held still.
    """

    model: Any
    reason: str
    factors: dict[int, _Factor] = dataclasses.field(default_factory=dict)
    is_gaussian: bool = True
    is_cached: bool = True

    def entries(self, points: int) -> int:
        # GPyTorch also expands the training points for each batch, and keeps many temporaries.
        targets = (getattr(module, "train_targets", None) for module in self.model.modules())
        trained = sum(one.numel() for one in targets if isinstance(one, Tensor))
        sizes = (factor.root.shape[-1] for factor in self.factors.values())
        rows = max([points * self.model.num_outputs, *sizes])
        return (rows + trained) ** 2 // 4

    def conditioned(
        self, fixed: Tensor, X: Tensor, normals: Normals, column: int
    ) -> tuple[Self, Tensor]:
        """Return the part with `X` fixed too, and the samples there."""
        joined = torch.cat([fixed, X])
        drawing = _Drawing(normals, len(joined), 0, self.factors)
        samples = drawing.draw(gaussian_posterior(self.model, joined[None]), column)[:, 0]
        found = {name: getattr(drawing, name) for name in ("factors", "is_gaussian", "is_cached")}
        rows = samples.shape[1] // len(joined)
        return dataclasses.replace(self, **found), samples[:, len(fixed) * rows :]

    def sample(
        self, fixed: Tensor, X: Tensor, normals: Normals, column: int, jointly: bool = False
    ) -> Tensor:
        """Return the samples at `b x q x D` points, after those at `fixed` if `jointly`."""
        joined = torch.cat([fixed.expand(len(X), -1, -1), X.to(fixed.dtype)], 1)
        drawing = _Drawing(normals, joined.shape[1], 0 if jointly else len(fixed), self.factors)
        return drawing.draw(gaussian_posterior(self.model, joined), column)


def gaussian_posterior(model: Any, X: Tensor) -> Any:
    """Return `model.posterior(X)`, or for a Kronecker model the same distribution as a Gaussian.

    Its own posterior draws by Matheron's rule, which cannot hold the fixed points still.
    """
    if type(model) is not KroneckerMultiTaskGP or "posterior" in vars(model):
        return model.posterior(X)
    posterior = GPyTorchPosterior(model.eval()(model.transform_inputs(X)))
    transform = getattr(model, "outcome_transform", None)
    return posterior if transform is None else transform.untransform_posterior(posterior, X=X)


def unwrapped(posterior: Any) -> tuple[Any, Callable[[Tensor], Tensor]]:
    """Return the posterior inside any outcome transforms, and their map of its samples."""
    if type(posterior) is not TransformedPosterior:
        return posterior, lambda samples: samples
    inner, first = unwrapped(posterior._posterior)
    last = getattr(posterior, "sample_transform", None) or posterior._sample_transform
    return inner, lambda samples: last(first(samples))


class _Drawing:
    """Samples posteriors at `b x N x D` points past the first `skip`, and notes what it met."""

    def __init__(self, normals: Normals, N: int, skip: int, earlier: dict[int, _Factor]) -> None:
        self.normals, self.N, self.skip, self.earlier = normals, N, skip, earlier
        self.factors: dict[int, _Factor] = {}
        self.is_gaussian = self.is_cached = True

    def draw(self, posterior: Any, column: int) -> Tensor:
        kind = type(posterior)
        if isinstance(posterior, PosteriorList):
            parts: list[Tensor] = []
            for part in posterior.posteriors:
                parts.append(self.draw(part, column + sum(one.shape[-1] for one in parts)))
            return torch.cat(parts, -1)
        inner, function = unwrapped(posterior)
        if kind is TransformedPosterior and _is_known(inner):
            return _transformed(function, self.draw(inner, column), inner)
        if kind in _GAUSSIAN:
            return self._gaussian(posterior.distribution, column)
        self.is_gaussian = False
        if kind is EnsemblePosterior:
            level = torch.special.ndtr(self.normals.take(0, 1)[:, 0, column])
            edges = posterior.weights.flatten().double().cumsum(0)[:-1].contiguous()
            samples = posterior.values.transpose(0, 1)[torch.searchsorted(edges, level)]
        else:
            self.is_cached = False
            shape, seed = self.normals.table.shape[:1], self.normals.seed + column
            try:
                sampler = get_sampler(posterior, shape, seed=seed)
            except NotImplementedError:
                sampler = ForkedRNGSampler(shape, seed=seed)
            samples = sampler(posterior)
            if samples.ndim < 4:
                raise ValueError(
                    "model must give samples of shape H x b x q x outputs, got "
                    f"{tuple(samples.shape)}"
                )
            samples = samples.flatten(3)  # a `HigherOrderGP` may have a matrix of outputs
        return samples[:, :, self.skip * (samples.shape[2] // self.N) :].double()

    def _gaussian(self, distribution: Any, column: int) -> Tensor:
        mean, covariance, tasks = _blocks(distribution)  # b x members x blocks x (rows tasks)
        _, members, blocks, size = mean.shape
        z = self.normals.take(0, size // tasks)[..., column : column + blocks * tasks]
        z = z.unflatten(0, (-1, members)).unflatten(-1, (blocks, tasks))
        z, k = z.permute(1, 3, 2, 4, 0).flatten(2, 3), self.skip * (size // self.N)
        if column in self.earlier:
            jitter = self.earlier[column].jitter
        else:  # the spread of the data stands in for the prior variance
            spread = mean.unflatten(-1, (-1, tasks)).var(-2, correction=0).tile(size // tasks)
            second = (covariance.diagonal(dim1=-2, dim2=-1) + spread).detach()
            share = JITTER if distribution.mean.dtype == torch.double else _SINGLE_JITTER
            jitter = share * second.unflatten(-1, (-1, tasks)).amax((0, -2)).clamp_min(1e-200)
        shifts, rest = mean[..., k:, None], covariance[..., k:, k:]
        if k:
            white = solve_lower(self.earlier[column].root, covariance[..., :k, k:]).mT
            shifts, rest = shifts + white @ z[..., :k, :], rest - white @ white.mT
        root = cholesky(rest, jitter.tile((size - k) // tasks))
        self.factors[column] = _Factor(root[0], jitter)
        samples = (shifts + root @ z[..., k:, :]).unflatten(3, (-1, tasks))
        return samples.permute(5, 1, 0, 3, 2, 4).flatten(4, 5).flatten(0, 1)


def _is_known(posterior: Any) -> bool:
    """Whether `_Drawing` takes it apart, where a posterior of any other type samples itself."""
    kinds = *_GAUSSIAN, EnsemblePosterior
    return isinstance(posterior, PosteriorList) or type(posterior) in kinds


def _transformed(function: Callable[[Tensor], Tensor], samples: Tensor, inner: Any) -> Tensor:
    """Apply an outcome transform, which expects an ensemble's members in their own dimension."""
    if not isinstance(inner, GPyTorchPosterior) or len(inner.batch_shape) < 2:
        return function(samples).double()
    by_member = samples.unflatten(0, (-1, inner.batch_shape[-1])).transpose(1, 2)
    return function(by_member).transpose(1, 2).flatten(0, 1).double()


def _blocks(distribution: Any) -> tuple[Tensor, Tensor, int]:
    """Split a Gaussian into independent blocks of `tasks` outputs, each ordered by point."""
    mean, lazy, tasks = distribution.mean, distribution.lazy_covariance_matrix, 1
    if not isinstance(distribution, MultitaskMultivariateNormal):
        mean, covariance = mean.unsqueeze(-2), lazy.to_dense().unsqueeze(-3)
    elif (
        isinstance(lazy, BlockDiagLinearOperator)
        and not distribution._interleaved
        and lazy.base_linear_op.shape[-3] == mean.shape[-1]
    ):
        mean, covariance = mean.mT, lazy.base_linear_op.to_dense()
    else:
        rows, tasks = mean.shape[-2:]
        mean, covariance = mean.flatten(-2).unsqueeze(-2), lazy.to_dense().unsqueeze(-3)
        if not distribution._interleaved:
            order = torch.arange(rows * tasks, device=mean.device).view(tasks, rows).mT.flatten()
            covariance = covariance[..., order, :][..., order]
    mean = mean.double().reshape(len(mean), -1, *mean.shape[-2:])
    return mean, covariance.double().reshape(*mean.shape, -1), tasks
