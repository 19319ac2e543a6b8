"""The general path: any model, through `model.posterior`, with the fixed points' factor cached."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from botorch.models import KroneckerMultiTaskGP
from botorch.models.deterministic import DeterministicModel
from botorch.posteriors import GPyTorchPosterior, PosteriorList, TransformedPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.sampling import ForkedRNGSampler
from botorch.sampling.get_sampler import get_sampler
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor, nn

from r2bo._modules import DoubleModule, replace
from r2bo._posterior.linalg import JITTER, cholesky, solve_lower
from r2bo._posterior.normals import Normals
from r2bo._posterior.reading import is_plain_list

_SINGLE_JITTER = 1e-6


class _Factor(DoubleModule):
    """The Cholesky factor of one Gaussian posterior at the fixed points."""

    root: Tensor
    jitter: Tensor

    def __init__(self, root: Tensor, jitter: Tensor) -> None:
        super().__init__()
        self.register_buffer("root", root)
        self.register_buffer("jitter", jitter)


class GeneralPosterior(DoubleModule):
    """Has the methods of `TunedPosterior`.

    A one-to-many input transform gives several rows of samples for each point.

    Attributes:
        is_cached: False once a posterior of unknown type is met. Its samples at the fixed points
            cannot be repeated, so use `sample_jointly`.
    """

    fixed: Tensor

    def __init__(self, model: Any, normals: Normals, like: Tensor) -> None:
        super().__init__()
        self._models = (model,)  # not a submodule: the acquisition function owns it
        self.normals = normals
        self.factors: Any = nn.ModuleDict()
        self.register_buffer("fixed", like[:0])
        self.is_cached = True
        self.rows = 1

    def entries(self, q: int) -> int:
        # GPyTorch also expands the training points for each batch, and keeps many temporaries.
        model = self._models[0]
        trained = [
            m.train_targets.numel()
            for m in model.modules()
            if isinstance(getattr(m, "train_targets", None), Tensor)
        ]
        size = (len(self.fixed) + q) * self.rows * self.normals.outputs + sum(trained)
        return size * size // 4

    def conditioned(self, X: Tensor) -> tuple[Self, Tensor]:
        result = replace(self, factors=nn.ModuleDict())
        fixed = torch.cat([self.fixed.to(X), X])
        samples = result._samples(fixed[None], 0, self.factors)[:, 0]
        result.fixed, result.rows = fixed, samples.shape[1] // len(fixed)
        return result, samples[:, len(self.fixed) * result.rows :]

    def sample(self, X: Tensor) -> Tensor:
        return self._samples(self.joined(X), len(self.fixed), None)

    def sample_jointly(self, X: Tensor) -> Tensor:
        """Return samples at the fixed points followed by `X`."""
        return self._samples(self.joined(X), 0, None)

    def joined(self, X: Tensor) -> Tensor:
        return torch.cat([self.fixed.to(X).expand(len(X), -1, -1), X], 1)

    def _samples(self, X: Tensor, skip: int, earlier: Any) -> Tensor:
        """Sample `b x N x D` points past the first `skip`. Given `earlier` factors, cache new."""
        parts: list[Tensor] = []
        for posterior, start in _posteriors(self._models[0], X, skip):
            column = sum(part.shape[-1] for part in parts)
            parts.append(self._draw(posterior, X.shape[1] - start, skip - start, column, earlier))
        return torch.cat(parts, -1)

    def _draw(self, posterior: Any, N: int, skip: int, column: int, earlier: Any) -> Tensor:
        kind, H = type(posterior), self.normals.num_samples
        if isinstance(posterior, PosteriorList):
            parts: list[Tensor] = []
            for part in posterior.posteriors:
                parts.append(
                    self._draw(part, N, skip, column + sum(p.shape[-1] for p in parts), earlier)
                )
            return torch.cat(parts, -1)
        if kind is TransformedPosterior:
            inner = self._draw(posterior._posterior, N, skip, column, earlier)
            function = getattr(posterior, "sample_transform", None) or posterior._sample_transform
            return _transformed(function, inner, posterior._posterior)
        if kind in (GPyTorchPosterior, GaussianMixturePosterior):
            return self._gaussian(posterior.distribution, N, skip, column, earlier)
        if kind is EnsemblePosterior:
            level = torch.special.ndtr(self.normals.take(0, 1)[:, 0, column])
            member = torch.searchsorted(
                posterior.weights.flatten().double().cumsum(0)[:-1].contiguous(), level
            )
            samples = posterior.values.transpose(0, 1)[member]
        else:
            self.is_cached = False
            shape, seed = torch.Size([H]), self.normals.seed + column
            try:
                sampler = get_sampler(posterior, shape, seed=seed)
            except NotImplementedError:
                sampler = ForkedRNGSampler(shape, seed=seed)
            samples = sampler(posterior)
            if samples.ndim != 4:
                raise ValueError(
                    "model must give samples of shape H x b x q x outputs, got "
                    f"{tuple(samples.shape)}"
                )
        return samples[:, :, skip * (samples.shape[2] // N) :].double()

    def _gaussian(self, distribution: Any, N: int, skip: int, column: int, earlier: Any) -> Tensor:
        mean, covariance, tasks = _blocks(distribution)  # b x members x blocks x (rows tasks)
        _, members, blocks, size = mean.shape
        draws = self.normals.take(0, size // tasks)[..., column : column + blocks * tasks]
        z = (
            draws.unflatten(0, (-1, members))
            .unflatten(-1, (blocks, tasks))
            .permute(1, 3, 2, 4, 0)
            .flatten(2, 3)
        )
        k, key = skip * (size // N), str(column)
        known = self.factors if earlier is None else earlier
        if key in known:
            jitter = known[key].jitter
        else:  # the spread of the data stands in for the prior variance
            second = covariance.diagonal(dim1=-2, dim2=-1) + mean.unflatten(-1, (-1, tasks)).var(
                -2, correction=0
            ).tile(size // tasks)
            share = JITTER if distribution.mean.dtype == torch.double else _SINGLE_JITTER
            jitter = share * second.detach().unflatten(-1, (-1, tasks)).amax((0, -2)).clamp_min(
                1e-200
            )
        shifts, rest = mean[..., k:, None], covariance[..., k:, k:]
        if k:
            white = solve_lower(self.factors[key].root, covariance[..., :k, k:]).mT
            shifts, rest = shifts + white @ z[..., :k, :], rest - white @ white.mT
        root = cholesky(rest, jitter.tile((size - k) // tasks))
        if earlier is not None:
            self.factors[key] = _Factor(root[0], jitter)
        samples = (shifts + root @ z[..., k:, :]).unflatten(3, (-1, tasks))
        return samples.permute(5, 1, 0, 3, 2, 4).flatten(4, 5).flatten(0, 1)


def _posteriors(model: Any, X: Tensor, skip: int) -> Iterator[tuple[Any, int]]:
    """Yield the posterior of each independent part, and how many leading points it left out."""
    if is_plain_list(model):
        for part in model.models:
            yield from _posteriors(part, X, skip)
    elif isinstance(model, DeterministicModel):
        yield model.posterior(X[:, skip:]), skip
    elif type(model) is KroneckerMultiTaskGP:
        # Its own posterior draws by Matheron's rule, which cannot hold the fixed points still.
        posterior = GPyTorchPosterior(model.eval()(model.transform_inputs(X)))
        transform = getattr(model, "outcome_transform", None)
        yield posterior if transform is None else transform.untransform_posterior(posterior, X=X), 0
    else:
        yield model.posterior(X), 0


def _transformed(function: Callable[[Tensor], Tensor], samples: Tensor, inner: Any) -> Tensor:
    """Apply an outcome transform, which expects an ensemble's members in their own dimension."""
    while type(inner) is TransformedPosterior:
        inner = inner._posterior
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
