"""The prior of an exact GP whose `forward` a user wrote.

GPyTorch's kernels are lazy, so the result of `forward` shows which kernel it applied to what. If
that is the points themselves, with a constant mean, `forward` is never called again. Otherwise it
becomes an input transform, whose columns are the kernels' inputs followed by the prior means.
"""

import functools
from typing import Any, NamedTuple

import torch
from gpytorch import kernels, means, settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import SumLinearOperator
from torch import Tensor, nn

from r2bo._engine.posterior.pointwise import (
    NotExact,
    PointTrace,
    require_pointwise,
    require_same,
    trace_pointwise,
)
from r2bo._support.modules import frozen_copy, replace

_ROWS = 128  # at a time, through a `forward` that computes all pairs of its points


class PriorModules(NamedTuple):
    """A prior as a mean and a kernel of the same inputs.

    Attributes:
        features: Maps the points that `forward` takes to those inputs, unless they are the same.
    """

    features: nn.Module | None
    mean: Any
    kernel: Any


def read_forward(model: Any) -> PriorModules:
    """Read a model in evaluation mode, or raise `NotExact`."""
    if len(model.train_inputs) != 1:
        raise NotExact("its forward takes several tensors")
    inputs = model.train_inputs[0]
    rows = inputs.reshape(-1, *inputs.shape[-2:])[0]
    batch_shape = inputs.shape[:-2]
    with settings.lazily_evaluate_kernels(True):
        expanded = functools.partial(_expanded_prior, model, batch_shape)
        (given, normal), points, trace = trace_pointwise(expanded, rows, "forward")
        terms = _kernel_terms(normal)
        if len(terms) == 1 and _is_plain(normal, terms[0], given, trace):
            return PriorModules(None, _constant_mean(normal), terms[0].kernel)
    prior = _Prior(frozen_copy(model), batch_shape, inputs.dtype)
    features = _Features(prior, has_terms=bool(terms))
    require_pointwise(lambda X: features(X[None]), rows, "forward")
    kernel = _side_by_side(terms) if terms else _through_forward(prior, normal, points)
    return PriorModules(features, _LastColumns(_means(normal).shape[-1]), kernel)


def _expanded_prior(model: Any, batch_shape: torch.Size, X: Tensor) -> tuple[Tensor, Any]:
    """Return `k x D` points with the batch shape of the training data, and the prior there."""
    given = X.expand(*batch_shape, -1, -1) if batch_shape else X
    normal = model.forward(given)
    if type(normal) not in (MultivariateNormal, MultitaskMultivariateNormal):
        raise NotExact(f"its forward returns a {type(normal).__name__}")
    if normal.batch_shape != batch_shape:
        raise NotExact("its forward adds a batch dimension")
    return given, normal


def _kernel_terms(normal: Any) -> list[Any]:
    """Return the lazy kernel matrices whose sum is the covariance, or none if it is no such sum."""
    covariance = normal.lazy_covariance_matrix
    terms = list(covariance.linear_ops) if type(covariance) is SumLinearOperator else [covariance]
    is_multitask = isinstance(normal, MultitaskMultivariateNormal)
    for term in terms:
        if type(term) is not LazyEvaluatedKernelTensor or term.params or term.last_dim_is_batch:
            return []
        if is_multitask != (type(term.kernel) is kernels.MultitaskKernel):
            return []
        if term.x1 is not term.x2:
            return []
    return terms


def _is_plain(normal: Any, term: Any, given: Tensor, trace: PointTrace) -> bool:
    """Whether the kernel is of the very points that were given, and the mean is a constant."""
    values = _means(normal)
    is_constant = not trace.depends_on_points(normal.loc) and (values == values[..., :1, :]).all()
    return bool(is_constant) and trace.is_selection(term.x1, given)


def _means(normal: Any) -> Tensor:
    """Return them as `... x k x T`, for T tasks."""
    is_multitask = isinstance(normal, MultitaskMultivariateNormal)
    return normal.mean if is_multitask else normal.mean.unsqueeze(-1)


def _constant_mean(normal: Any) -> means.Mean:
    modules = []
    for constant in _means(normal)[..., 0, :].unbind(-1):
        module = means.ConstantMean(batch_shape=constant.shape)
        module.raw_constant = nn.Parameter(constant.clone())
        modules.append(module)
    return modules[0] if len(modules) == 1 else means.MultitaskMean(modules, len(modules))


def _side_by_side(terms: list[Any]) -> Any:
    """Return the sum of the terms' kernels, each of its own columns of the features."""
    parts = []
    start = 0
    for term in terms:
        end = start + term.x1.shape[-1]
        columns = torch.arange(start, end, device=term.x1.device)
        parts.append(replace(term.kernel, active_dims=columns))
        start = end
    return parts[0] if len(parts) == 1 else kernels.AdditiveKernel(*parts)


def _through_forward(prior: "_Prior", normal: Any, points: Tensor) -> "_ForwardKernel":
    if isinstance(normal, MultitaskMultivariateNormal) or points.dtype != torch.double:
        raise NotExact("its forward builds a covariance of several tasks, or in single precision")
    for rows in (slice(1, 4), slice(-4, -1)):
        alone = prior(points[None, rows]).covariance_matrix
        require_same(alone, normal.covariance_matrix[..., rows, rows], "forward")
    return _ForwardKernel(prior, active_dims=range(points.shape[-1]))


class _Prior(nn.Module):
    """Calls `forward` on `... x (1 or G) x k x D` points, in the shape and dtype of its data."""

    def __init__(self, model: nn.Module, batch_shape: torch.Size, dtype: torch.dtype) -> None:
        super().__init__()
        self.model = model
        self.batch_shape = batch_shape
        self.dtype = dtype

    def forward(self, X: Tensor) -> Any:
        X = X.expand(*X.shape[:-3], self.batch_shape.numel(), -1, -1)
        given = X.to(self.dtype, copy=True)
        return self.model.forward(given if self.batch_shape else given.squeeze(-3))


class _Features(nn.Module):
    """Maps `... x (1 or G) x k x D` points to the `... x G x k x D'` inputs of mean and kernel."""

    def __init__(self, prior: _Prior, has_terms: bool) -> None:
        super().__init__()
        self.prior = prior
        self.has_terms = has_terms

    def forward(self, X: Tensor) -> Tensor:
        with settings.lazily_evaluate_kernels(True):
            normal = self.prior(X)
        blocks = [_means(normal)]
        if self.has_terms:
            blocks = [*(term.x1 for term in _kernel_terms(normal)), *blocks]
        if not self.prior.batch_shape:
            blocks = [block.unsqueeze(-3) for block in blocks]
        if not self.has_terms:
            blocks = [X, *blocks]
        shape = blocks[-1].shape[:-1]
        return torch.cat([block.expand(*shape, -1) for block in blocks], -1).double()


class _LastColumns(nn.Module):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def forward(self, U: Tensor) -> Tensor:
        return U[..., -self.count :].squeeze(-1)


class _ForwardKernel(kernels.Kernel):
    """The covariance that `forward` builds in any other way, cut from that of all the points."""

    def __init__(self, prior: _Prior, active_dims: range) -> None:
        super().__init__(active_dims=active_dims)
        self.prior = prior

    def forward(self, U: Tensor, V: Tensor, **_: Any) -> Tensor:
        blocks = []
        for rows in U.split(_ROWS, -2):
            covariance = self.prior(torch.cat([rows, V], -2)).lazy_covariance_matrix
            count = rows.shape[-2]
            blocks.append(covariance.to_dense()[..., :count, count:])
        result = torch.cat(blocks, -2)
        return result if self.prior.batch_shape else result.unsqueeze(-3)
