"""Which models are provably exact GPs, and how they are read as such.

Types are matched exactly, since a subclass may compute anything.
"""

import dataclasses
import inspect
from typing import Any, NamedTuple

import torch
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms.input import ChainedInputTransform
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Standardize
from gpytorch import kernels, means
from torch import Tensor, nn

from r2bo._engine.posterior.exact import ExactGP
from r2bo._engine.posterior.kernels import SMOOTHNESS, read_kernel, smoothness
from r2bo._engine.posterior.layouts import Layout, NotExact, WithoutTask, read_layout
from r2bo._engine.posterior.priors import ModulePrior, Prior, StationaryPrior
from r2bo._engine.posterior.untransform import Untransform
from r2bo._support.modules import frozen_copy
from r2bo._support.transforms import with_radius
from r2bo.models import NormalizeWithRadius, PooledGP, RadialGP, RadialKernel

# By name, since some exist only in newer versions of BoTorch and others import JAX.
_EXACT_GPS = {
    "SingleTaskGP",
    "MixedSingleTaskGP",
    "SingleTaskMultiFidelityGP",
    "AdditiveMapSaasSingleTaskGP",
    "EnsembleMapSaasSingleTaskGP",
    "FullyBayesianSingleTaskGP",
    "SaasFullyBayesianSingleTaskGP",
    "MultiTaskGP",
    "KroneckerMultiTaskGP",
    "SingleTaskVariationalGP",
}
_AFFINE = {"Normalize", "InputStandardize", "AffineInputTransform"}
_POINTWISE = _AFFINE | {"Warp", "Log10", "Round", "FilterFeatures", "OneHotToNumeric"}
_APPROXIMATE = (kernels.InducingPointKernel, kernels.GridKernel)


class _Units(NamedTuple):
    """The `G x 1 x T` shift and scale of a last `Standardize`, and the transforms before it."""

    shift: Tensor
    scale: Tensor
    untransform: nn.Module | None


def read_exact_gp(model: Any, members: int, D: int) -> ExactGP:
    """Read a model of D inputs, conditioned on its training data, or raise `NotExact`."""
    _require_exact(model)
    layout = read_layout(model.eval(), members, D)
    units = _read_units(model, layout.points, len(layout.outputs))
    layout = _with_plain_kernel(layout)
    among_outputs = layout.tasks[:, layout.outputs][..., layout.outputs]
    tasks = units.scale.mT * among_outputs * units.scale
    prior: Prior
    if _is_stationary(layout):
        prior, points = _stationary_prior(layout, tasks, units)
    else:
        prior = _module_prior(layout, tasks, units)
        points = layout.points
    observed = layout.tasks[:, layout.observed]
    covariance = prior.kernel(points, points) * observed[..., layout.observed] + layout.noise
    coupling = observed[..., layout.outputs] * units.scale
    gp = ExactGP.fitted(prior, points, covariance, coupling, layout.residuals)
    return dataclasses.replace(gp, members=members, untransform=units.untransform)


def count_entries(model: Any, members: int, n: int) -> int:
    """Return the size of a model's factors with n baseline points, or zero if it is not read."""
    if not _is_one_of(model, _EXACT_GPS):
        return 0
    if "MultiTask" in type(model).__name__:
        num_gps = 1
        rows = n * model.num_outputs
    else:
        num_gps = members * model.num_outputs
        rows = n
    if type(model) is not SingleTaskVariationalGP:
        rows = max(rows, model.train_targets.numel() // num_gps)
    return num_gps * rows**2


def _is_one_of(module: nn.Module, names: set[str]) -> bool:
    kind = SingleTaskGP if type(module) in (RadialGP, PooledGP) else type(module)
    return kind.__name__ in names and kind.__module__.startswith("botorch.")


def _require_exact(model: Any) -> None:
    inner = model.model if type(model) is SingleTaskVariationalGP else model
    if not _is_one_of(model, _EXACT_GPS) or getattr(inner, "covar_module", None) is None:
        raise NotExact("its class is not one of BoTorch's exact GPs, and a subclass may differ")
    for module in model.modules():
        name = type(module).__name__
        if isinstance(module, _APPROXIMATE):
            raise NotExact(f"its {name} is approximate")
        if module._forward_hooks or module._forward_pre_hooks or _has_replaced_method(module):
            raise NotExact(f"its {name} has a hook or a replaced method")
    _require_pointwise(getattr(model, "input_transform", None))
    targets = getattr(model, "train_targets", None)
    if targets is not None and (targets.numel() == 0 or not targets.isfinite().all()):
        raise NotExact("its training targets are empty or not finite")


def _has_replaced_method(module: nn.Module) -> bool:
    return any(inspect.isfunction(getattr(type(module), name, None)) for name in vars(module))


def _require_pointwise(transform: Any) -> None:
    if type(transform) is ChainedInputTransform:
        for part in transform.values():
            _require_pointwise(part)
    elif not (transform is None or _is_affine(transform) or _is_one_of(transform, _POINTWISE)):
        raise NotExact(f"its input transform {type(transform).__name__} may not be pointwise")


def _is_affine(transform: Any) -> bool:
    if type(transform) is NormalizeWithRadius:  # once its radius has been appended
        return True
    return _is_one_of(transform, _AFFINE) and not transform.reverse and transform.transform_on_eval


def _read_units(model: Any, like: Tensor, T: int) -> _Units:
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
    untransform = Untransform([_copied(one) for one in chain]) if chain else None
    return _Units(shift, scale, untransform)


def _with_plain_kernel(layout: Layout) -> Layout:
    """Move an output scale into the tasks' covariance, and a radius into the input transform."""
    kernel = layout.kernel
    if _is_radial(layout):
        low = layout.transform.offset.double()
        bounds = torch.cat([low, low + layout.transform.coefficient])
        transform = NormalizeWithRadius(bounds, list(range(bounds.shape[1])))
        layout = layout._replace(points=with_radius(layout.points), transform=transform)
    elif type(kernel) is not kernels.ScaleKernel or kernel.active_dims is not None:
        return layout
    tasks = layout.tasks * kernel.outputscale.double().reshape(-1, 1, 1)
    return layout._replace(tasks=tasks, kernel=kernel.base_kernel)


def _is_radial(layout: Layout) -> bool:
    """Whether it has the prior of `fit_model`."""
    transform = layout.transform
    return (
        type(layout.kernel) is RadialKernel
        and layout.kernel.active_dims is None
        and type(layout.mean) is means.ConstantMean
        and _is_one_of(transform, _AFFINE)
        and _is_affine(transform)
        and transform.offset.shape == (1, layout.points.shape[-1])
        and not hasattr(transform, "indices")
    )


def _module_prior(layout: Layout, tasks: Tensor, units: _Units) -> ModulePrior:
    return ModulePrior(
        tasks=tasks,
        shift=units.shift,
        scale=units.scale,
        transform=nn.Identity() if layout.transform is None else _copied(layout.transform),
        mean_module=_copied(layout.mean),
        kernel=read_kernel(layout.kernel, layout.points.mean(1, keepdim=True)),
    )


def _copied(module: nn.Module) -> nn.Module:
    return frozen_copy(module).double()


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
        and layout.kernel.active_dims is None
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
    lengthscale = _per_gp(layout.kernel.lengthscale)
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
