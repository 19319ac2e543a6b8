"""The data and prior of BoTorch's single-task, multi-task and variational GPs, in one layout."""

import copy
from typing import Any, NamedTuple

import torch
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP, SingleTaskVariationalGP
from gpytorch import kernels, means, variational
from torch import Tensor, nn

from r2bo._engine.posterior.linalg import cholesky
from r2bo._support.modules import replace

_LIKELIHOODS = {
    "GaussianLikelihood",
    "FixedNoiseGaussianLikelihood",
    "HadamardGaussianLikelihood",
    "MultitaskGaussianLikelihood",
    "PooledLikelihood",
}
_NOISES = {"HomoskedasticNoise", "FixedGaussianNoise", "MultitaskHomoskedasticNoise", "NoneType"}


class NotExact(Exception):
    """Says why a model is not read as an exact GP."""


class Layout(NamedTuple):
    """G GPs with N observations each, in the model's own transformed units.

    Attributes:
        points: `G x N x D'` training inputs.
        residuals: `G x N` targets, less the prior mean.
        noise: `G x N x N` covariances.
        tasks: `G x K x K` covariances of all tasks, which multiply the kernel.
        observed: The task of each of the `N` observations.
        outputs: The T tasks that are outputs.
        transform: Maps a user's points to the inputs of `mean` and `kernel`.
        mean: Gives the prior means of the outputs.
    """

    points: Tensor
    residuals: Tensor
    noise: Tensor
    tasks: Tensor
    observed: Tensor
    outputs: list[int]
    transform: Any
    mean: Any
    kernel: Any


def read_layout(model: Any, members: int, D: int) -> Layout:
    """Read a model in evaluation mode, whose points have D entries."""
    if type(model) is SingleTaskVariationalGP:
        return _variational(model)
    likelihood, inputs = model.likelihood, model.train_inputs[0]
    names = type(likelihood).__name__, type(getattr(likelihood, "noise_covar", None)).__name__
    if names[0] not in _LIKELIHOODS or names[1] not in _NOISES:
        raise NotExact(f"its likelihood, a {' with '.join(names)}, is not a plain Gaussian one")
    transform, n = getattr(model, "input_transform", None), inputs.shape[-2]
    if type(model) is MultiTaskGP:
        return _multi_task(model, transform, D)
    if type(model) is KroneckerMultiTaskGP:
        T, kernel = model.num_outputs, model.covar_module
        data = _data(model, inputs.repeat_interleave(T, 0), inputs.shape)
        tasks = kernel.task_covar_module.covar_matrix.to_dense().double()[None]
        observed = torch.arange(T, device=inputs.device).repeat(n)
        prior = transform, model.mean_module, kernel.data_covar_module
        return Layout(*data, tasks, observed, list(range(T)), *prior)
    G = members * model.num_outputs
    noise = (likelihood.noise_covar if names[0] == "PooledLikelihood" else likelihood).noise
    if members > 1 and model.num_outputs > 1:
        raise NotExact("it is an ensemble with several outputs")
    # GPyTorch drops a fixed noise of any other length than the data's, even a single value.
    sizes = (n,) if names[1] == "FixedGaussianNoise" else (1, n)
    if noise.shape[-1] not in sizes:
        raise NotExact("its noise does not match its training data")
    points = inputs.double().reshape(-1, n, inputs.shape[-1]).expand(G, -1, -1).clone()
    targets, mean, noise = (
        one.double().reshape(-1, one.shape[-1]).expand(G, n)
        for one in (model.train_targets, model.mean_module(inputs), noise)
    )
    tasks, observed = points.new_ones(G, 1, 1), points.new_zeros(n, dtype=torch.long)
    prior = transform, model.mean_module, model.covar_module
    return Layout(points, targets - mean, noise.diag_embed(), tasks, observed, [0], *prior)


def _variational(model: Any) -> Layout:
    """Return the observations at the inducing points that would give the same posterior.

    With K = L L^T there, and whitened values N(m, S), those are L (I - S)^-1 m, and their
    covariance, noise included, is L (I - S)^-1 L^T.
    """
    inner, G = model.model, model.num_outputs
    strategy = getattr(own := inner.variational_strategy, "base_variational_strategy", own)
    if type(strategy) is not variational.VariationalStrategy or not hasattr(
        whitened := strategy.variational_distribution, "covariance_matrix"
    ):
        raise NotExact("its variational strategy is not the whitened Gaussian one")
    if not strategy.variational_params_initialized:
        raise NotExact("it has not been fitted")
    points = strategy.inducing_points.double().expand(G, -1, -1).clone()
    K = copy.deepcopy(inner.covar_module).double()(points).to_dense()
    identity = torch.eye(n := points.shape[1], dtype=K.dtype, device=K.device)
    root = cholesky(K, torch.full_like(K[:, 0], strategy.jitter_val))
    # Where S has not shrunk below the prior, the observations say next to nothing.
    values, vectors = torch.linalg.eigh(identity - whitened.covariance_matrix.double())
    solved = root @ (vectors / values.clamp_min(1e-3).unsqueeze(-2)) @ vectors.mT
    data = points, (solved @ whitened.mean.double()[..., None])[..., 0], solved @ root.mT - K
    prior = getattr(model, "input_transform", None), inner.mean_module, inner.covar_module
    return Layout(*data, K.new_ones(G, 1, 1), K.new_zeros(n, dtype=torch.long), [0], *prior)


def _data(model: Any, points: Tensor, *noise_arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Return the points, residuals and noise of one GP over all its tasks."""
    residuals = model.train_targets - model.forward(model.train_inputs[0]).mean
    noise = model.likelihood._shaped_noise_covar(*noise_arguments).to_dense()
    return points.double()[None], residuals.double().reshape(1, -1), noise.double()[None]


def _multi_task(model: Any, transform: Any, D: int) -> Layout:
    """Its tasks are the outputs, or with a task column among the D inputs, one more input."""
    inputs, column, mean = model.train_inputs[0], model._task_feature, model.mean_module
    numbered = _TaskColumn(transform, column, model._task_mapper)
    points, residuals, noise = _data(model, numbered.renumbered(inputs), inputs.shape[:-1], inputs)
    observed = points[0, :, column].long()
    if model.num_non_task_features != D:
        mean = _MeanOfTask(mean, column) if type(mean) is means.MultitaskMean else mean
        single = points.new_ones(1, 1, 1), torch.zeros_like(observed), [0]
        return Layout(points, residuals, noise, *single, numbered, mean, model.covar_module)
    others = [d for d in range(D + 1) if d != column]
    parts = getattr(model.covar_module, "kernels", [])
    if (
        type(model.covar_module) is not kernels.ProductKernel
        or [getattr(part.active_dims, "tolist", list)() for part in parts] != [others, [column]]
        or type(mean) is not means.MultitaskMean
    ):
        raise NotExact("its mean and kernel do not split into a part for inputs and one for tasks")
    every = inputs.new_tensor(range(model.num_tasks))[:, None].expand(-1, D + 1)
    wanted = inputs.new_tensor(model._output_tasks)[:, None].expand(-1, D + 1)
    outputs = numbered.renumbered(wanted)[:, column].long().tolist()
    base_means = nn.ModuleList(mean.base_means[task] for task in outputs)
    prior = (
        None if transform is None else WithoutTask(transform, column),
        replace(mean, base_means=base_means, num_tasks=len(outputs)),
        replace(parts[0], active_dims=None),
    )
    tasks = parts[1](every).to_dense().double()[None]
    return Layout(points[..., others], residuals, noise, tasks, observed, outputs, *prior)


class WithoutTask(nn.Module):
    """A transform of inputs with a task column, for inputs that have none."""

    def __init__(self, transform: nn.Module, column: int) -> None:
        super().__init__()
        self.transform, self.column = transform, column

    def narrowed(self, X: Tensor) -> Tensor:
        return torch.cat([X[..., : self.column], X[..., self.column + 1 :]], -1)

    def forward(self, X: Tensor) -> Tensor:
        before, after = X.tensor_split([self.column], -1)
        whole = torch.cat([before, torch.zeros_like(X[..., :1]), after], -1)
        return self.narrowed(self.transform(whole))


class _TaskColumn(nn.Module):
    """An input transform, followed by the model's numbering of the tasks."""

    numbers: Tensor | None

    def __init__(self, transform: nn.Module | None, column: int, numbers: Tensor | None) -> None:
        super().__init__()
        self.transform, self.column = nn.Identity() if transform is None else transform, column
        self.register_buffer("numbers", numbers)

    def forward(self, X: Tensor) -> Tensor:
        return self.renumbered(self.transform(X))

    def renumbered(self, X: Tensor) -> Tensor:
        tasks = X[..., self.column].long()
        result = X.clone()
        result[..., self.column] = (tasks if self.numbers is None else self.numbers[tasks]).to(X)
        return result


class _MeanOfTask(nn.Module):
    def __init__(self, mean: nn.Module, column: int) -> None:
        super().__init__()
        self.mean, self.column = mean, column

    def forward(self, X: Tensor) -> Tensor:
        before, task, after = X.tensor_split([self.column, self.column + 1], -1)
        return self.mean(torch.cat([before, after], -1)).gather(-1, task.long())
