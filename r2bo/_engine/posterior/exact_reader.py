"""Reading an exact GP: its prior, its transforms and its data."""

import dataclasses
from typing import Any, NamedTuple

import torch
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP
from botorch.models.transforms.input import ChainedInputTransform, InputTransform
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Standardize
from gpytorch import kernels, means
from torch import Tensor, nn

from r2bo._engine.posterior.classes import (
    has_custom_code,
    in_double,
    is_botorch_class,
    known_parents,
    require_exact,
)
from r2bo._engine.posterior.exact import ExactGP
from r2bo._engine.posterior.kernels import SMOOTHNESS, read_kernel, smoothness
from r2bo._engine.posterior.layouts import Layout, WithoutTask, read_layout
from r2bo._engine.posterior.pointwise import NotExact, require_pointwise
from r2bo._engine.posterior.priors import ModulePrior, Prior, StationaryPrior
from r2bo._engine.posterior.untransform import read_untransform
from r2bo._support.modules import replace
from r2bo._support.transforms import with_radius
from r2bo.models import NormalizeWithRadius, RadialKernel

_AFFINE = {"Normalize", "InputStandardize", "AffineInputTransform"}
_POINTWISE = _AFFINE | {
    "Warp",
    "Log10",
    "Round",
    "FilterFeatures",
    "OneHotToNumeric",
    "NumericToCategoricalEncoding",
}


class _Units(NamedTuple):
    """The `G x 1 x T` shift and scale of a last `Standardize`, and the transforms before it."""

    shift: Tensor
    scale: Tensor
    untransform: nn.Module | None


def read_exact_gp(model: Any, members: int, X: Tensor) -> ExactGP:
    """Read a model of points like the `n x D` given, with its data, or raise `NotExact`."""
    require_exact(model)
    layout = read_layout(model.eval(), members, X.shape[-1])
    _require_pointwise(layout, X)
    units = _read_units(model, layout, X)
    layout = _with_plain_kernel(layout)
    among_outputs = layout.tasks[:, layout.outputs][..., layout.outputs]
    tasks = units.scale.mT * among_outputs * units.scale
    prior: Prior
    if _is_stationary(layout):
        prior, points = _stationary_prior(layout, tasks, units)
    else:
        prior = _module_prior(layout, tasks, units, X.dtype)
        points = layout.points
    observed = layout.tasks[:, layout.observed]
    covariance = prior.kernel(points, points) * observed[..., layout.observed] + layout.noise
    coupling = observed[..., layout.outputs] * units.scale
    gp = ExactGP.fitted(prior, points, covariance, coupling, layout.residuals)
    return dataclasses.replace(gp, members=members, untransform=units.untransform)


def count_entries(model: Any, members: int, n: int) -> int:
    """Return the size of a model's factors with n baseline points, or zero if it is not read."""
    if not known_parents(model):
        return 0
    if isinstance(model, MultiTaskGP | KroneckerMultiTaskGP):
        num_gps = 1
        rows = n * model.num_outputs
    else:
        num_gps = members * model.num_outputs
        rows = n
    if getattr(model, "train_targets", None) is not None:
        rows = max(rows, model.train_targets.numel() // num_gps)
    return num_gps * rows**2


def _require_pointwise(layout: Layout, X: Tensor) -> None:
    transform = _user_transform(layout)
    parts = [] if transform is None else list(transform.modules())
    for part in parts:
        if getattr(part, "is_one_to_many", False):
            raise NotExact(f"its input transform {type(part).__name__} is not pointwise")
    if has_custom_code(transform) or not all(_is_known_pointwise(part) for part in parts):
        require_pointwise(layout.transform, X, "input transform")
    if has_custom_code(layout.mean):
        rows = layout.points[0].to(X)
        mean = layout.mean
        require_pointwise(lambda U: _as_columns(mean(U), U), rows, "mean")


def _is_known_pointwise(module: nn.Module) -> bool:
    is_step = isinstance(module, InputTransform) and type(module) is not ChainedInputTransform
    return not is_step or _is_affine(module) or is_botorch_class(type(module), _POINTWISE)


def _as_columns(means: Tensor, U: Tensor) -> Tensor:
    return means.unsqueeze(-1) if means.shape[-1] == len(U) else means


def _is_affine(transform: Any) -> bool:
    if type(transform) is NormalizeWithRadius:  # once its radius has been appended
        return True
    return (
        is_botorch_class(type(transform), _AFFINE)
        and not transform.reverse
        and transform.transform_on_eval
    )


def _read_units(model: Any, layout: Layout, X: Tensor) -> _Units:
    like = layout.points
    T = len(layout.outputs)
    chain = [model.outcome_transform] if hasattr(model, "outcome_transform") else []
    while chain and type(chain[-1]) is ChainedOutcomeTransform:
        chain[-1:] = chain[-1].values()
    shift = like.new_zeros(len(like), 1, T)
    scale = like.new_ones(len(like), 1, T)
    if chain and type(chain[-1]) is Standardize and chain[-1]._outputs is None:
        last = chain.pop()
        shape = (-1, 1, 1) if T == 1 else (1, 1, -1)
        shift = shift + last.means.reshape(shape)
        scale = scale * last.stdvs.reshape(shape)
    untransform = read_untransform(model, chain, X) if chain else None
    return _Units(shift, scale, untransform)


def _with_plain_kernel(layout: Layout) -> Layout:
    """Move an output scale into the tasks' covariance, and a radius into the input transform."""
    kernel = layout.kernel
    if _is_radial(layout):
        low = layout.transform.offset.double()
        bounds = torch.cat([low, low + layout.transform.coefficient])
        transform = NormalizeWithRadius(bounds, list(range(bounds.shape[1])))
        layout = layout._replace(points=with_radius(layout.points), transform=transform)
    elif type(kernel) is not kernels.ScaleKernel:
        return layout
    tasks = layout.tasks * kernel.outputscale.double().reshape(-1, 1, 1)
    inner = replace(kernel.base_kernel, active_dims=kernel.active_dims)  # as GPyTorch calls it
    return layout._replace(tasks=tasks, kernel=inner)


def _is_radial(layout: Layout) -> bool:
    """Whether it has the prior of `fit_model`."""
    transform = layout.transform
    return (
        type(layout.kernel) is RadialKernel
        and layout.features is None
        and layout.kernel.active_dims is None
        and type(layout.mean) is means.ConstantMean
        and is_botorch_class(type(transform), _AFFINE)
        and _is_affine(transform)
        and transform.offset.shape == (1, layout.points.shape[-1])
        and not hasattr(transform, "indices")
    )


def _module_prior(layout: Layout, tasks: Tensor, units: _Units, dtype: torch.dtype) -> ModulePrior:
    steps = [] if layout.transform is None else [in_double(layout.transform, dtype)]
    if layout.features is not None:
        steps.append(layout.features)
    return ModulePrior(
        tasks=tasks,
        shift=units.shift,
        scale=units.scale,
        transform=nn.Sequential(*steps),
        mean_module=in_double(layout.mean, dtype),
        kernel=read_kernel(layout.kernel, layout.points.mean(1, keepdim=True)),
    )


def _task_means(layout: Layout) -> list[Any]:
    is_multitask = type(layout.mean) is means.MultitaskMean
    return list(layout.mean.base_means) if is_multitask else [layout.mean]


def _user_transform(layout: Layout) -> Any:
    """Return the model's own input transform, which may take a task column too."""
    transform = layout.transform
    return transform.transform if isinstance(transform, WithoutTask) else transform


def _is_stationary(layout: Layout) -> bool:
    transform = _user_transform(layout)
    return (
        smoothness(layout.kernel) in SMOOTHNESS
        and layout.features is None
        and all(type(mean) in (means.ConstantMean, means.ZeroMean) for mean in _task_means(layout))
        and (transform is None or _is_affine(transform))
    )


def _stationary_prior(layout: Layout, tasks: Tensor, units: _Units) -> tuple[Prior, Tensor]:
    """Return the prior in closed form, and the training points as its inputs."""
    zero = units.shift.new_zeros(())
    constants = [getattr(mean, "constant", zero)[..., None] for mean in _task_means(layout)]
    constant = torch.cat([_per_gp(one) for one in constants], -1)
    offset, coefficient = _affine_map(layout)
    center = layout.points.mean(1, keepdim=True)
    lengthscale = _lengthscales(layout)
    transform = _user_transform(layout)
    has_radius = type(transform) is NormalizeWithRadius
    prior = StationaryPrior(
        tasks=tasks,
        constant=units.shift + units.scale * constant,
        nu=smoothness(layout.kernel),
        center=offset + coefficient * center,
        lengthscale=coefficient * lengthscale,
        radial=transform.frame.double().clone() if has_radius else None,
    )
    return prior, (layout.points - center) / lengthscale


def _lengthscales(layout: Layout) -> Tensor:
    """Return them as `G x 1 x D'`. That of an input which the kernel leaves out is infinite."""
    given = _per_gp(layout.kernel.lengthscale)
    columns = layout.kernel.active_dims
    if columns is None:
        return given
    inverse_squares = torch.zeros_like(layout.points[:, :1])
    terms = given.pow(-2).expand(len(inverse_squares), 1, len(columns))
    return inverse_squares.index_add(-1, columns.to(given.device), terms).rsqrt()


def _affine_map(layout: Layout) -> tuple[Tensor, Tensor]:
    """Return the `G x 1 x D'` offsets and coefficients of the input transform."""
    G, _, width = layout.points.shape
    has_task_column = isinstance(layout.transform, WithoutTask)
    offset = layout.points.new_zeros(G, 1, width + has_task_column)
    coefficient = torch.ones_like(offset)
    transform = _user_transform(layout)
    if transform is not None:
        indices = getattr(transform, "indices", slice(None))
        offset[..., indices] = _per_gp(transform.offset)
        coefficient[..., indices] = _per_gp(transform.coefficient)
    if has_task_column:
        return layout.transform.narrowed(offset), layout.transform.narrowed(coefficient)
    return offset, coefficient


def _per_gp(value: Tensor) -> Tensor:
    return value.double().reshape(-1, 1, value.shape[-1])
