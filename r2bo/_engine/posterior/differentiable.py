"""A model's own posterior, with derivatives that can be trusted.

As BoTorch returns it, autograd gives wrong numbers in two places, and raises in a third:

- The solves with the training data are cached and detached, which cuts off part of the gradient in
  the hyperparameters.
- Products with structured `LinearOperator`s, as in sampling, lose part of their second derivative.
  The solves of a Kronecker model also give a wrong gradient in its hyperparameters.
- `torch.cdist`, which Matern kernels call, has no second derivative.
"""

from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior, PosteriorList
from botorch.settings import propagate_grads
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import (
    BlockDiagLinearOperator,
    DenseLinearOperator,
    RootLinearOperator,
)
from torch import Tensor
from torch.overrides import TorchFunctionMode

from r2bo._engine.posterior.caches import without_caches
from r2bo._engine.posterior.general import in_user_units, is_kronecker, unwrapped
from r2bo._engine.posterior.linalg import JITTER, SINGLE_JITTER, cholesky, solve_lower


class _PlainDistances(TorchFunctionMode):
    """Computes Euclidean distances from differences."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is not torch.cdist or kwargs.get("p", 2) != 2 or len(args) != 2:
            return func(*args, **kwargs)
        first, second = args
        squares = (first.unsqueeze(-2) - second.unsqueeze(-3)).square().sum(-1)
        return squares.clamp_min(1e-30).sqrt()


def differentiable_posterior(model: Any, X: Tensor) -> Any:
    """Return the distribution of `model.posterior(X)`, from the model's data and parameters."""
    with without_caches(model), propagate_grads(True), _PlainDistances():
        posterior = _kronecker(model, X) if is_kronecker(model) else model.posterior(X)
        _use_dense_factors(posterior)
    return posterior


def _kronecker(model: Any, X: Tensor) -> Any:
    """Condition with dense matrices. Values are ordered by point, and then by task."""
    train = model.train_inputs[0]
    new = model.transform_inputs(X)
    batch_shape = torch.broadcast_shapes(train.shape[:-2], new.shape[:-2])
    points = torch.cat([one.expand(*batch_shape, -1, -1) for one in (train, new)], -2)
    by_point = model.covar_module.data_covar_module(points).to_dense()
    by_task = model.covar_module.task_covar_module.covar_matrix.to_dense()
    prior = by_point[..., :, None, :, None] * by_task[..., None, :, None, :]
    prior = prior.flatten(-2).flatten(-3, -2)
    noise = model.likelihood._shaped_noise_covar(train.shape).to_dense()
    N = noise.shape[-1]
    factor = torch.linalg.cholesky(prior[..., :N, :N] + noise)
    residuals = (model.train_targets - model.mean_module(train)).flatten(-2).unsqueeze(-1)
    whitened = solve_lower(factor, prior[..., :N, N:]).mT
    shifts = (whitened @ solve_lower(factor, residuals)).squeeze(-1)
    mean = model.mean_module(new) + shifts.unflatten(-1, (-1, model.num_outputs))
    covariance = DenseLinearOperator(prior[..., N:, N:] - whitened @ whitened.mT)
    return in_user_units(model, MultitaskMultivariateNormal(mean, covariance), X)


def _use_dense_factors(posterior: Any) -> None:
    inner, _ = unwrapped(posterior)
    if isinstance(inner, PosteriorList):
        for part in inner.posteriors:
            _use_dense_factors(part)
    elif isinstance(inner, GPyTorchPosterior):
        normal = inner.distribution
        covariance = RootLinearOperator(_dense_factor(normal.lazy_covariance_matrix))
        if isinstance(normal, MultitaskMultivariateNormal):
            inner.distribution = type(normal)(
                normal.mean, covariance, interleaved=normal._interleaved
            )
        else:
            inner.distribution = MultivariateNormal(normal.mean, covariance)


def _dense_factor(covariance: Any) -> Tensor:
    if isinstance(covariance, BlockDiagLinearOperator):
        blocks = _dense_factor(covariance.base_linear_op)  # ... x outputs x n x n
        spread = blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
        return spread.flatten(-2).flatten(-3, -2)
    dense = covariance.to_dense()
    variances = dense.detach().diagonal(dim1=-2, dim2=-1)
    share = JITTER if dense.dtype == torch.double else SINGLE_JITTER
    largest = variances.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(dense.dtype).tiny)
    return cholesky(dense, share * largest.expand_as(variances))
