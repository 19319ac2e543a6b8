"""Which models the tuned path provably handles, and how it reads them.

Types are matched exactly, since a subclass may compute anything.
"""

import copy
import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.models import ModelList, ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms.input import ChainedInputTransform
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Standardize
from gpytorch import kernels, means
from torch import Tensor, nn

from r2bo._engine.posterior.exact import ExactGP
from r2bo._engine.posterior.layouts import Layout, NotExact, WithoutTask, read_layout
from r2bo._engine.posterior.priors import SMOOTHNESS, ModulePrior, Prior, StationaryPrior
from r2bo._support import checks
from r2bo._support.transforms import with_radius
from r2bo.models import NormalizeWithRadius, PooledGP, RadialGP, RadialKernel, WarpedModelList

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


def _is_one_of(module: nn.Module, names: set[str]) -> bool:
    kind = SingleTaskGP if type(module) in (RadialGP, PooledGP) else type(module)
    return kind.__name__ in names and kind.__module__.startswith("botorch.")


def _inner(model: Any) -> Any:
    """Return the module with a model's kernel."""
    return model.model if type(model) is SingleTaskVariationalGP else model


def independent_parts(model: Any, n: int) -> list[Any]:
    """Return the models in nested lists, after checking their size with n baseline points."""

    def flattened(one: Any) -> list[Any]:
        if type(one) in (ModelList, ModelListGP, WarpedModelList) and "posterior" not in vars(one):
            return [part for inner in one.models for part in flattened(inner)]
        return [one]

    parts, entries = flattened(model), 0
    for part in (part for part in parts if _is_one_of(part, _EXACT_GPS)):
        G, tasks = count_members(part) * part.num_outputs, 1
        if "MultiTask" in type(part).__name__:
            G, tasks = 1, part.num_outputs
        rows = 0 if _inner(part) is not part else part.train_targets.numel() // G
        entries += G * max(rows, n * tasks) ** 2
    checks.limit("the number of GPs times their points squared", entries, checks.MAX_FACTOR)
    return parts


def count_members(model: Any) -> int:
    """Return the number of members of a batched ensemble such as SAAS, or 1."""
    if isinstance(model, ModelList):
        return math.lcm(*(count_members(part) for part in model.models))
    try:
        shape = model.batch_shape or ()
    except (NotImplementedError, AttributeError):
        return 1
    members = shape[-1] if shape and getattr(model, "_is_ensemble", False) else 1
    if math.prod(shape) != members:
        raise ValueError(
            "model must have no batch dimensions, other than an ensemble's, got batch shape "
            f"{tuple(shape)}"
        )
    return members


@torch.no_grad()
def read_exact_gp(model: Any, D: int) -> ExactGP:
    """Read a model of D inputs, conditioned on its training data, or raise `NotExact`."""
    _require_exact(model)
    members = count_members(model)
    layout = read_layout(model.eval(), members, D)
    shift, scale, untransform = _read_outcomes(model, layout.points, len(layout.outputs))
    is_radial = _is_radial(layout)
    if is_radial:
        layout = _with_radius(layout)
    tasks, points, kernel = layout.tasks, layout.points, layout.kernel
    if is_radial or (type(kernel) is kernels.ScaleKernel and kernel.active_dims is None):
        tasks, kernel = tasks * kernel.outputscale.double().reshape(-1, 1, 1), kernel.base_kernel
    own = scale.mT * tasks[:, layout.outputs][..., layout.outputs] * scale
    if stationary := _read_stationary(layout, kernel, own, shift, scale):
        prior, points = stationary
    else:
        transform = nn.Identity() if layout.transform is None else layout.transform
        prior = ModulePrior(own, shift, scale, *map(_copied, (transform, layout.mean, kernel)))
    observed = tasks[:, layout.observed]
    covariance = prior.kernel(points, points) * observed[..., layout.observed] + layout.noise
    coupling = observed[..., layout.outputs] * scale
    gp = ExactGP.fitted(prior, points, covariance, coupling, layout.residuals)
    return dataclasses.replace(gp, members=members, untransform=untransform)


def _is_radial(layout: Layout) -> bool:
    """Whether it has the prior of `fit_model`, whose radius can move into the input transform."""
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


def _with_radius(layout: Layout) -> Layout:
    low = layout.transform.offset.double()
    bounds = torch.cat([low, low + layout.transform.coefficient])
    transform = NormalizeWithRadius(bounds, list(range(bounds.shape[1])))
    return layout._replace(points=with_radius(layout.points), transform=transform)


def _copied(module: nn.Module) -> nn.Module:
    return copy.deepcopy(module).double().eval().requires_grad_(False)


def _require_exact(model: Any) -> None:
    if not _is_one_of(model, _EXACT_GPS) or getattr(_inner(model), "covar_module", None) is None:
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


class Untransform(nn.Module):
    """Maps samples back through a chain of outcome transforms."""

    def __init__(self, transforms: list[nn.Module]) -> None:
        super().__init__()
        self.transforms: Any = nn.ModuleList(transforms)

    def forward(self, samples: Tensor) -> Tensor:
        for transform in reversed(self.transforms):
            samples = transform.untransform(samples)[0]
        return samples

    def on_arrays(
        self, samples: np.ndarray, keep: bool
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Return the same in NumPy, and a map back of gradients, for use if `keep` is set."""
        source = torch.tensor(samples, requires_grad=keep)
        with torch.set_grad_enabled(keep):
            result = self(source)
        return result.detach().numpy(), lambda out: torch.autograd.grad(
            result, source, torch.from_numpy(out)
        )[0].numpy()


def _read_outcomes(model: Any, like: Tensor, T: int) -> tuple[Tensor, Tensor, nn.Module | None]:
    """Return the `G x 1 x T` shift and scale of a last `Standardize`, and what comes before it."""
    chain = [model.outcome_transform] if hasattr(model, "outcome_transform") else []
    while chain and type(chain[-1]) is ChainedOutcomeTransform:
        chain[-1:] = chain[-1].values()
    shift = like.new_zeros(len(like), 1, T)
    scale = shift + 1
    if chain and type(chain[-1]) is Standardize and chain[-1]._outputs is None:
        last = chain.pop()
        shape = (-1, 1, 1) if T == 1 else (1, 1, -1)
        shift, scale = shift + last.means.reshape(shape), scale * last.stdvs.reshape(shape)
    return shift, scale, Untransform(list(map(_copied, chain))) if chain else None


def _read_stationary(
    layout: Layout, kernel: Any, tasks: Tensor, shift: Tensor, scale: Tensor
) -> tuple[Prior, Tensor] | None:
    """Return the prior in closed form, and the training points as its inputs."""
    outer = layout.transform if isinstance(layout.transform, WithoutTask) else None
    transform: Any = layout.transform if outer is None else outer.transform
    nu = {kernels.RBFKernel: math.inf, kernels.MaternKernel: getattr(kernel, "nu", None)}
    own = layout.mean.base_means if type(layout.mean) is means.MultitaskMean else [layout.mean]
    if (
        nu.get(type(kernel)) not in SMOOTHNESS
        or kernel.active_dims is not None
        or any(type(mean) not in (means.ConstantMean, means.ZeroMean) for mean in own)
        or not (transform is None or _is_affine(transform))
    ):
        return None

    def per_gp(value: Tensor) -> Tensor:
        return value.double().reshape(-1, 1, value.shape[-1])

    constants = [getattr(mean, "constant", shift.new_zeros(()))[..., None] for mean in own]
    constant = shift + scale * torch.cat([per_gp(one) for one in constants], -1)
    offset = shift.new_zeros(len(shift), 1, layout.points.shape[-1] + (outer is not None))
    coefficient = offset + 1
    if transform is not None:
        indices = getattr(transform, "indices", slice(None))
        offset[..., indices] = per_gp(transform.offset)
        coefficient[..., indices] = per_gp(transform.coefficient)
    if outer is not None:
        offset, coefficient = outer.narrowed(offset), outer.narrowed(coefficient)
    center, lengthscale = layout.points.mean(1, keepdim=True), per_gp(kernel.lengthscale)
    frame = offset + coefficient * center, coefficient * lengthscale
    radial = transform.frame.double().clone() if type(transform) is NormalizeWithRadius else None
    prior = StationaryPrior(tasks, constant, float(nu[type(kernel)] or 0), *frame, radial)
    return prior, (layout.points - center) / lengthscale


def _is_affine(transform: Any) -> bool:
    if type(transform) is NormalizeWithRadius:  # once its radius has been appended
        return True
    return _is_one_of(transform, _AFFINE) and not transform.reverse and transform.transform_on_eval
