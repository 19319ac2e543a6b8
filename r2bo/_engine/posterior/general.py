"""The general path: any model, through `model.posterior`, with the fixed points' factor cached."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from botorch.models import KroneckerMultiTaskGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.posteriors import GPyTorchPosterior, PosteriorList, TransformedPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.sampling import ForkedRNGSampler
from botorch.sampling.get_sampler import get_sampler
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor

from r2bo._engine.posterior.classes import changed_methods, outcomes_may_read_points
from r2bo._engine.posterior.linalg import JITTER, SINGLE_JITTER, cholesky, solve_lower
from r2bo._engine.posterior.normals import Normals
from r2bo._engine.posterior.parts import Draws, Part
from r2bo._engine.posterior.pointwise import NotExact, require_pointwise

_GAUSSIAN = (GPyTorchPosterior, GaussianMixturePosterior)
_ENSEMBLE_ENTRIES = 4096  # a guess at the members times the width of their largest layer


class _Factor(NamedTuple):
    """The Cholesky factor of one Gaussian posterior at the fixed points."""

    root: Tensor
    jitter: Tensor


@dataclasses.dataclass(frozen=True, eq=False)
class GeneralPart(Part):
    """A model that is sampled through its own `posterior`.

    Attributes:
        reason: Why it is not read as an exact GP.
        factors: Those of its Gaussian posteriors, by their first output.
        has_ensemble: Whether one of its posteriors is a set of members' values.
        has_unknown: Whether one is of an unknown type, whose samples cannot be held still.
        has_transform: Whether one is behind an outcome transform.
        is_pointwise: Whether it is an ensemble that treats each point by itself. It then needs no
            fixed point to sample a candidate.
    """

    model: Any
    reason: str
    num_outputs: int
    factors: dict[int, _Factor] = dataclasses.field(default_factory=dict)
    has_ensemble: bool = False
    has_unknown: bool = False
    has_transform: bool = False
    is_pointwise: bool = False

    @property
    def outputs(self) -> int:
        return self.num_outputs

    @property
    def general_reason(self) -> str:
        return self.reason

    @property
    def pays_for_fixed_points(self) -> bool:
        return not self.is_pointwise

    @property
    def is_gaussian(self) -> bool:
        return not (self.has_ensemble or self.has_unknown)

    @property
    def is_cached(self) -> bool:
        return not self.has_unknown

    def entries(self, q: int, num_fixed: int) -> int:
        if self.is_pointwise:
            return q * _ENSEMBLE_ENTRIES
        # GPyTorch also expands the training points for each batch, and keeps many temporaries.
        targets = (getattr(module, "train_targets", None) for module in self.model.modules())
        num_trained = sum(one.numel() for one in targets if isinstance(one, Tensor))
        sizes = (factor.root.shape[-1] for factor in self.factors.values())
        rows = max([(num_fixed + q) * self.outputs, *sizes])
        return (rows + num_trained) ** 2 // 4

    def conditioned(self, X: Tensor, draws: Draws) -> tuple[Self, Tensor]:
        joined = torch.cat([draws.fixed, X])
        drawing = _Drawing(draws.normals, N=len(joined), skip=0, earlier=self.factors)
        samples = drawing.draw(gaussian_posterior(self.model, joined[None]), draws.column)[:, 0]
        result = dataclasses.replace(
            self,
            factors=drawing.factors,
            has_ensemble=drawing.has_ensemble,
            has_unknown=drawing.has_unknown,
            has_transform=drawing.has_transform,
        )
        rows_per_point = samples.shape[1] // len(joined)
        return result, samples[:, len(draws.fixed) * rows_per_point :]

    def sample(self, X: Tensor, draws: Draws) -> Tensor:
        if self.is_pointwise:
            in_one_batch = X.flatten(0, 1)[None]  # which a network takes much faster
            samples = self._sample(in_one_batch, draws._replace(fixed=draws.fixed[:0]), skip=0)
            return samples[:, 0].unflatten(1, X.shape[:2])
        k = len(draws.fixed)
        if self.has_transform and self._may_read_points:  # it then needs the samples of them all
            samples = self._sample(X, draws, skip=0)
            return samples[:, :, k * samples.shape[2] // (k + X.shape[1]) :]
        return self._sample(X, draws, skip=k)

    @functools.cached_property
    def _may_read_points(self) -> bool:
        return outcomes_may_read_points(self.model)

    def sample_jointly(self, X: Tensor, draws: Draws, known: Tensor) -> Tensor:
        return self._sample(X, draws, skip=0)

    def _sample(self, X: Tensor, draws: Draws, skip: int) -> Tensor:
        fixed = draws.fixed
        joined = torch.cat([fixed.expand(len(X), -1, -1), X.to(fixed.dtype)], 1)
        drawing = _Drawing(draws.normals, N=joined.shape[1], skip=skip, earlier=self.factors)
        return drawing.draw(gaussian_posterior(self.model, joined), draws.column)


@torch.no_grad()
def is_pointwise_ensemble(model: Any, X: Tensor) -> bool:
    """Whether its posterior is a set of members' values, each a function of single points."""
    if isinstance(model, GPyTorchModel):
        return False

    def values(points: Tensor) -> Tensor:
        posterior = model.posterior(points[None])
        if type(posterior) is not EnsemblePosterior:
            raise NotExact("it is no ensemble")
        return posterior.values

    try:
        require_pointwise(values, X, "posterior")
    except NotExact:
        return False
    return True


def gaussian_posterior(model: Any, X: Tensor) -> Any:
    """Return `model.posterior(X)`, or for a Kronecker model the same distribution as a Gaussian.

    Its own posterior draws by Matheron's rule, which cannot hold the fixed points still.
    """
    if not is_kronecker(model):
        return model.posterior(X)
    with settings.debug(False):  # which would warn if `X` are the training points
        return in_user_units(model, model.eval()(model.transform_inputs(X)), X)


def is_kronecker(model: Any) -> bool:
    if not isinstance(model, KroneckerMultiTaskGP) or "posterior" in vars(model):
        return False
    return not changed_methods(model, KroneckerMultiTaskGP)


def in_user_units(model: Any, normal: MultitaskMultivariateNormal, X: Tensor) -> Any:
    """Return a model's distribution at `X` as a posterior, with its outcome transform undone."""
    posterior = GPyTorchPosterior(normal)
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
        self.normals = normals
        self.N = N
        self.skip = skip
        self.earlier = earlier
        self.factors: dict[int, _Factor] = {}
        self.has_ensemble = False
        self.has_unknown = False
        self.has_transform = False

    def draw(self, posterior: Any, column: int) -> Tensor:
        """Return the samples of a posterior whose first output is that `column` of the model."""
        kind = type(posterior)
        if isinstance(posterior, PosteriorList):
            pieces = []
            for part in posterior.posteriors:
                pieces.append(self.draw(part, column))
                column += pieces[-1].shape[-1]
            return torch.cat(pieces, -1)
        inner, function = unwrapped(posterior)
        if kind is TransformedPosterior and _is_known(inner):
            self.has_transform = True
            return _transformed(function, self.draw(inner, column), inner)
        if kind in _GAUSSIAN:
            return self._gaussian(posterior.distribution, column)
        if kind is EnsemblePosterior:
            samples = self._ensemble(posterior, column)
        else:
            samples = self._unknown(posterior, column)
        rows_per_point = samples.shape[2] // self.N
        return samples[:, :, self.skip * rows_per_point :].double()

    def _ensemble(self, posterior: Any, column: int) -> Tensor:
        """Each sample takes one member, by the draw of the first point."""
        self.has_ensemble = True
        level = torch.special.ndtr(self.normals.take(0, 1)[:, 0, column])
        edges = posterior.weights.flatten().double().cumsum(0)[:-1].contiguous()
        return posterior.values.transpose(0, 1)[torch.searchsorted(edges, level)]

    def _unknown(self, posterior: Any, column: int) -> Tensor:
        self.has_unknown = True
        shape = self.normals.table.shape[:1]
        seed = self.normals.seed + column
        try:
            sampler = get_sampler(posterior, shape, seed=seed)
        except NotImplementedError:
            sampler = ForkedRNGSampler(shape, seed=seed)
        samples = sampler(posterior)
        if samples.ndim < 4:
            raise ValueError(
                f"model must give samples of shape H x b x q x outputs, got {tuple(samples.shape)}"
            )
        return samples.flatten(3)  # a `HigherOrderGP` may have a matrix of outputs

    def _gaussian(self, distribution: Any, column: int) -> Tensor:
        mean, covariance, tasks = _blocks(distribution)  # b x members x blocks x (rows tasks)
        _, members, blocks, size = mean.shape
        z = self.normals.take(0, size // tasks)[..., column : column + blocks * tasks]
        z = z.unflatten(0, (-1, members)).unflatten(-1, (blocks, tasks))
        z = z.permute(1, 3, 2, 4, 0).flatten(2, 3)
        if column in self.earlier:
            jitter = self.earlier[column].jitter
        else:
            share = JITTER if distribution.mean.dtype == torch.double else SINGLE_JITTER
            jitter = share * _prior_variances(mean, covariance, tasks)

        k = self.skip * (size // self.N)  # the values that are given
        new_mean = mean[..., k:, None]
        new_covariance = covariance[..., k:, k:]
        if k:
            whitened = solve_lower(self.earlier[column].root, covariance[..., :k, k:]).mT
            new_mean = new_mean + whitened @ z[..., :k, :]
            new_covariance = new_covariance - whitened @ whitened.mT
        root = cholesky(new_covariance, jitter.tile((size - k) // tasks))
        self.factors[column] = _Factor(root[0], jitter)
        samples = (new_mean + root @ z[..., k:, :]).unflatten(3, (-1, tasks))
        return samples.permute(5, 1, 0, 3, 2, 4).flatten(4, 5).flatten(0, 1)


def _prior_variances(mean: Tensor, covariance: Tensor, tasks: int) -> Tensor:
    """Return a stand-in for each task's: the largest variance, plus the spread of the means."""
    spread = mean.unflatten(-1, (-1, tasks)).var(-2, correction=0).tile(mean.shape[-1] // tasks)
    total = (covariance.diagonal(dim1=-2, dim2=-1) + spread).detach()
    return total.unflatten(-1, (-1, tasks)).amax((0, -2)).clamp_min(1e-200)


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
    mean = distribution.mean
    lazy = distribution.lazy_covariance_matrix
    tasks = 1
    if not isinstance(distribution, MultitaskMultivariateNormal):
        mean = mean.unsqueeze(-2)
        covariance = lazy.to_dense().unsqueeze(-3)
    elif (
        isinstance(lazy, BlockDiagLinearOperator)
        and not distribution._interleaved
        and lazy.base_linear_op.shape[-3] == mean.shape[-1]
    ):
        mean = mean.mT
        covariance = lazy.base_linear_op.to_dense()
    else:
        rows, tasks = mean.shape[-2:]
        mean = mean.flatten(-2).unsqueeze(-2)
        covariance = lazy.to_dense().unsqueeze(-3)
        if not distribution._interleaved:
            order = torch.arange(rows * tasks, device=mean.device).view(tasks, rows).mT.flatten()
            covariance = covariance[..., order, :][..., order]
    mean = mean.double().reshape(len(mean), -1, *mean.shape[-2:])
    return mean, covariance.double().reshape(*mean.shape, -1), tasks
