"""The data and prior of BoTorch's single-task, multi-task and variational GPs, in one layout."""

import copy
from typing import Any, NamedTuple

import torch
from botorch.models import MultiTaskGP, SingleTaskVariationalGP
from gpytorch import kernels, means, variational
from torch import Tensor, nn

from r2bo._engine.posterior.classes import has_custom_forward
from r2bo._engine.posterior.forward import PriorModules, read_forward
from r2bo._engine.posterior.linalg import cholesky
from r2bo._engine.posterior.pointwise import NotExact
from r2bo._support.modules import replace

_LIKELIHOODS = {
    "GaussianLikelihood",
    "FixedNoiseGaussianLikelihood",
    "HadamardGaussianLikelihood",
    "MultitaskGaussianLikelihood",
    "PooledLikelihood",
}
_NOISES = {"HomoskedasticNoise", "FixedGaussianNoise", "MultitaskHomoskedasticNoise", "NoneType"}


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
        features: A further step after the `transform`, which the model's `forward` takes.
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
    features: nn.Module | None = None


def read_layout(model: Any, members: int, D: int) -> Layout:
    """Read a model in evaluation mode, whose points have D entries."""
    if isinstance(model, SingleTaskVariationalGP):
        return _variational(model)
    likelihood = type(model.likelihood).__name__
    noise = type(getattr(model.likelihood, "noise_covar", None)).__name__
    if likelihood not in _LIKELIHOODS or noise not in _NOISES:
        raise NotExact(f"its likelihood, a {likelihood} with {noise}, is not a plain Gaussian one")
    if isinstance(model, MultiTaskGP):
        return _multi_task(model, D)
    if has_custom_forward(model):
        prior = read_forward(model)
    elif getattr(model, "covar_module", None) is None:
        raise NotExact("it has not been fitted")
    else:
        prior = PriorModules(None, model.mean_module, model.covar_module)
    if type(prior.kernel) is kernels.MultitaskKernel:
        return _kronecker(model, prior)
    return _single_task(model, prior, members)


def training_inputs(model: Any) -> Tensor | None:
    """Return them before any input transform, with the model's present device and dtype."""
    inputs = (getattr(model, "train_inputs", None) or [None])[0]
    if not getattr(model, "_has_transformed_inputs", False):
        return inputs if isinstance(inputs, Tensor) else None
    original = model._original_train_inputs  # which `model.to` leaves where it was
    return original if inputs is None else original.to(inputs)


def without_column(X: Tensor, column: int) -> Tensor:
    return torch.cat([X[..., :column], X[..., column + 1 :]], -1)


def _prior_inputs(model: Any, prior: PriorModules) -> Tensor:
    """Return the training points as the prior's mean and kernel take them."""
    inputs = model.train_inputs[0]
    if prior.features is None:
        return inputs
    return prior.features(inputs.reshape(-1, *inputs.shape[-2:]))


def _single_task(model: Any, prior: PriorModules, members: int) -> Layout:
    if members > 1 and model.num_outputs > 1:
        raise NotExact("it is an ensemble with several outputs")
    inputs = _prior_inputs(model, prior)
    G = members * model.num_outputs
    n = inputs.shape[-2]

    def per_gp(values: Tensor) -> Tensor:
        return values.double().reshape(-1, values.shape[-1]).expand(G, n)

    points = inputs.double().reshape(-1, n, inputs.shape[-1]).expand(G, -1, -1).clone()
    return Layout(
        points=points,
        residuals=per_gp(model.train_targets) - per_gp(prior.mean(inputs)),
        noise=per_gp(_noise_variances(model.likelihood, n)).diag_embed(),
        tasks=points.new_ones(G, 1, 1),
        observed=points.new_zeros(n, dtype=torch.long),
        outputs=[0],
        transform=getattr(model, "input_transform", None),
        mean=prior.mean,
        kernel=prior.kernel,
        features=prior.features,
    )


def _noise_variances(likelihood: Any, n: int) -> Tensor:
    is_pooled = type(likelihood).__name__ == "PooledLikelihood"
    noise = likelihood.noise_covar.noise if is_pooled else likelihood.noise
    # GPyTorch drops a fixed noise of any other length than the data's, even a single value.
    is_fixed = type(getattr(likelihood, "noise_covar", None)).__name__ == "FixedGaussianNoise"
    sizes = (n,) if is_fixed else (1, n)
    if noise.shape[-1] not in sizes:
        raise NotExact("its noise does not match its training data")
    return noise


def _variational(model: Any) -> Layout:
    """Return the observations at the inducing points that would give the same posterior.

    With K = L L^T there, and whitened values N(m, S), those are L (I - S)^-1 m, and their
    covariance, noise included, is L (I - S)^-1 L^T.
    """
    inner = model.model
    strategy = inner.variational_strategy
    strategy = getattr(strategy, "base_variational_strategy", strategy)
    is_whitened = type(strategy) is variational.VariationalStrategy
    if not is_whitened or not hasattr(strategy.variational_distribution, "covariance_matrix"):
        raise NotExact("its variational strategy is not the whitened Gaussian one")
    if not strategy.variational_params_initialized:
        raise NotExact("it has not been fitted")
    whitened = strategy.variational_distribution
    points = strategy.inducing_points.double().expand(model.num_outputs, -1, -1).clone()
    G, n, _ = points.shape
    K = copy.deepcopy(inner.covar_module).double()(points).to_dense()
    root = cholesky(K, torch.full_like(K[:, 0], strategy.jitter_val))
    identity = torch.eye(n, dtype=K.dtype, device=K.device)
    # Where S has not shrunk below the prior, the observations say next to nothing.
    values, vectors = torch.linalg.eigh(identity - whitened.covariance_matrix.double())
    solved = root @ (vectors / values.clamp_min(1e-3).unsqueeze(-2)) @ vectors.mT
    return Layout(
        points=points,
        residuals=(solved @ whitened.mean.double()[..., None])[..., 0],
        noise=solved @ root.mT - K,
        tasks=K.new_ones(G, 1, 1),
        observed=K.new_zeros(n, dtype=torch.long),
        outputs=[0],
        transform=getattr(model, "input_transform", None),
        mean=inner.mean_module,
        kernel=inner.covar_module,
    )


def _joint_residuals(model: Any) -> Tensor:
    """Return the `1 x N` residuals of one GP over all its tasks."""
    residuals = model.train_targets - model.forward(model.train_inputs[0]).mean
    return residuals.double().reshape(1, -1)


def _joint_noise(model: Any, *arguments: Any) -> Tensor:
    return model.likelihood._shaped_noise_covar(*arguments).to_dense().double()[None]


def _kronecker(model: Any, prior: PriorModules) -> Layout:
    inputs = _prior_inputs(model, prior).flatten(0, -2)
    T = model.num_outputs
    return Layout(
        points=inputs.repeat_interleave(T, 0).double()[None],
        residuals=_joint_residuals(model),
        noise=_joint_noise(model, inputs.shape),
        tasks=prior.kernel.task_covar_module.covar_matrix.to_dense().double()[None],
        observed=torch.arange(T, device=inputs.device).repeat(inputs.shape[-2]),
        outputs=list(range(T)),
        transform=getattr(model, "input_transform", None),
        mean=prior.mean,
        kernel=replace(prior.kernel.data_covar_module, active_dims=prior.kernel.active_dims),
        features=prior.features,
    )


def _multi_task(model: Any, D: int) -> Layout:
    """Its tasks are the outputs, or with a task column among the D inputs, one more input."""
    inputs = model.train_inputs[0]
    column = model._task_feature
    numbered = _TaskColumn(getattr(model, "input_transform", None), column, model._task_mapper)
    points = numbered.renumbered(inputs).double()[None]
    mean = model.mean_module
    layout = Layout(
        points=points,
        residuals=_joint_residuals(model),
        noise=_joint_noise(model, inputs.shape[:-1], inputs),
        tasks=points.new_ones(1, 1, 1),
        observed=points.new_zeros(len(inputs), dtype=torch.long),
        outputs=[0],
        transform=numbered,
        mean=_MeanOfTask(mean, column) if type(mean) is means.MultitaskMean else mean,
        kernel=model.covar_module,
    )
    return _with_tasks_as_outputs(layout, model) if model.num_non_task_features == D else layout


def _with_tasks_as_outputs(layout: Layout, model: Any) -> Layout:
    column = model._task_feature
    width = layout.points.shape[-1]
    others = [d for d in range(width) if d != column]
    factors = getattr(model.covar_module, "kernels", [])
    active_dims: list[Any] = [getattr(factor.active_dims, "tolist", list)() for factor in factors]
    if (
        type(model.covar_module) is not kernels.ProductKernel
        or active_dims != [others, [column]]
        or type(model.mean_module) is not means.MultitaskMean
    ):
        raise NotExact("its mean and kernel do not split into a part for inputs and one for tasks")
    input_kernel, task_kernel = factors

    def points_of(tasks: Any) -> Tensor:
        return model.train_inputs[0].new_tensor(tasks)[:, None].expand(-1, width)

    wanted = layout.transform.renumbered(points_of(model._output_tasks))
    outputs = wanted[:, column].long().tolist()
    base_means = nn.ModuleList(model.mean_module.base_means[task] for task in outputs)
    transform = getattr(model, "input_transform", None)
    return layout._replace(
        points=layout.points[..., others],
        tasks=task_kernel(points_of(range(model.num_tasks))).to_dense().double()[None],
        observed=layout.points[0, :, column].long(),
        outputs=outputs,
        transform=None if transform is None else WithoutTask(transform, column),
        mean=replace(model.mean_module, base_means=base_means, num_tasks=len(outputs)),
        kernel=replace(input_kernel, active_dims=None),
    )


class WithoutTask(nn.Module):
    """A transform of inputs with a task column, for inputs that have none."""

    def __init__(self, transform: nn.Module, column: int) -> None:
        super().__init__()
        self.transform = transform
        self.column = column

    def narrowed(self, X: Tensor) -> Tensor:
        return without_column(X, self.column)

    def forward(self, X: Tensor) -> Tensor:
        before, after = X.tensor_split([self.column], -1)
        whole = torch.cat([before, torch.zeros_like(X[..., :1]), after], -1)
        return self.narrowed(self.transform(whole))


class _TaskColumn(nn.Module):
    """An input transform, followed by the model's numbering of the tasks."""

    numbers: Tensor | None

    def __init__(self, transform: nn.Module | None, column: int, numbers: Tensor | None) -> None:
        super().__init__()
        self.transform = nn.Identity() if transform is None else transform
        self.column = column
        self.register_buffer("numbers", numbers)

    def forward(self, X: Tensor) -> Tensor:
        return self.renumbered(self.transform(X))

    def renumbered(self, X: Tensor) -> Tensor:
        tasks = X[..., self.column].long()
        if self.numbers is not None:
            tasks = self.numbers[tasks]
        result = X.clone()
        result[..., self.column] = tasks.to(X)
        return result


class _MeanOfTask(nn.Module):
    def __init__(self, mean: nn.Module, column: int) -> None:
        super().__init__()
        self.mean = mean
        self.column = column

    def forward(self, X: Tensor) -> Tensor:
        before, task, after = X.tensor_split([self.column, self.column + 1], -1)
        return self.mean(torch.cat([before, after], -1)).gather(-1, task.long())
