"""Which models the tuned path provably handles, and how it reads them.

Types are matched exactly, since a subclass may compute anything.
"""

import math
from typing import Any

import torch
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.transforms import input as input_transforms
from botorch.models.transforms.outcome import Standardize
from gpytorch import kernels, likelihoods, means
from torch import Tensor, nn

from r2bo import _checks
from r2bo._posterior.conditioned import ConditionedGP
from r2bo._posterior.priors import ModulePrior, StationaryPrior

# By name, since some exist only in newer versions of BoTorch and others import JAX.
_EXACT_GPS = {
    "SingleTaskGP",
    "MixedSingleTaskGP",
    "SingleTaskMultiFidelityGP",
    "AdditiveMapSaasSingleTaskGP",
    "EnsembleMapSaasSingleTaskGP",
    "FullyBayesianSingleTaskGP",
    "SaasFullyBayesianSingleTaskGP",
}
_AFFINE = {"Normalize", "InputStandardize", "AffineInputTransform"}
_POINTWISE = _AFFINE | {"Warp", "Log10", "Round", "FilterFeatures", "OneHotToNumeric"}
_APPROXIMATE = (kernels.InducingPointKernel, kernels.GridKernel)


def _is_one_of(module: nn.Module, names: set[str]) -> bool:
    kind = type(module)
    return kind.__name__ in names and kind.__module__.startswith("botorch.")


def is_plain_list(model: Any) -> bool:
    """Whether the model's posterior is that of its independent parts."""
    return type(model) in (ModelList, ModelListGP) and "posterior" not in vars(model)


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


def read_model(model: Any, X: Tensor) -> list[ConditionedGP] | None:
    """Return the model as groups of exact GPs, or `None`. `X` are its `n x D` baseline points."""
    parts = list(model.models) if is_plain_list(model) else [model]
    if not all(_is_exact_gp(part) for part in parts):
        return None
    sizes = [(count_members(p) * p.num_outputs, p.train_targets.shape[-1]) for p in parts]
    entries = sum(G * max(n, len(X)) ** 2 for G, n in sizes)
    _checks.limit("the number of GPs times their points squared", entries, _checks.MAX_FACTOR)
    groups = []
    for part in parts:
        group = _read_gp(part.eval(), X.shape[-1])
        if isinstance(group.prior, ModulePrior) and not _agrees(group, part, X):
            return None
        groups.append(group)
    return groups


def _is_exact_gp(model: Any) -> bool:
    if not _is_one_of(model, _EXACT_GPS) or getattr(model, "covar_module", None) is None:
        return False
    modules = list(model.modules())
    patched = {"forward", "posterior", "transform", "transform_inputs", "untransform_posterior"}
    return (
        type(model.likelihood)
        in (likelihoods.GaussianLikelihood, likelihoods.FixedNoiseGaussianLikelihood)
        and type(model.likelihood.noise_covar).__name__
        in ("HomoskedasticNoise", "FixedGaussianNoise")
        and _is_standardize(getattr(model, "outcome_transform", None))
        and _is_pointwise(getattr(model, "input_transform", None))
        and not any(isinstance(m, _APPROXIMATE) for m in modules)
        and not any(
            m._forward_hooks or m._forward_pre_hooks or patched & vars(m).keys() for m in modules
        )
        and model.train_targets.shape[-1] > 0
        and bool(model.train_targets.isfinite().all())
    )


def _is_standardize(transform: Any) -> bool:
    return transform is None or (type(transform) is Standardize and transform._outputs is None)


def _is_pointwise(transform: Any) -> bool:
    if type(transform) is input_transforms.ChainedInputTransform:
        return all(_is_pointwise(part) for part in transform.values())
    return transform is None or _is_one_of(transform, _POINTWISE)


def _read_gp(model: SingleTaskGP, D: int) -> ConditionedGP:
    n, members = model.train_targets.shape[-1], count_members(model)
    G = members * model.num_outputs
    targets, noise = (v.detach().double() for v in (model.train_targets, model.likelihood.noise))
    targets, noise = (v.reshape(-1, v.shape[-1]).expand(G, n) for v in (targets, noise))
    points = model.train_inputs[0].detach().double()
    points = points.reshape(-1, n, points.shape[-1]).expand(G, -1, -1).clone()
    shift, scale = targets.new_zeros(G, 1), targets.new_ones(G, 1)
    if (outcome := getattr(model, "outcome_transform", None)) is not None:
        shift, scale = (_column(value, G) for value in (outcome.means, outcome.stdvs))
    transform = getattr(model, "input_transform", None)
    prior = (
        _read_stationary(model, transform, points, shift, scale) if points.shape[-1] == D else None
    )
    return ConditionedGP(
        prior
        or ModulePrior(
            model.mean_module, model.covar_module, transform or nn.Identity(), shift, scale
        ),
        points,
        shift + scale * targets,
        scale.square() * noise,
        members,
    )


def _column(value: Tensor, G: int) -> Tensor:
    return value.detach().double().reshape(-1, 1).expand(G, 1).clone()


def _read_stationary(
    model: Any, transform: Any, points: Tensor, shift: Tensor, scale: Tensor
) -> StationaryPrior | None:
    (G, _, D), kernel, mean = points.shape, model.covar_module, model.mean_module
    amplitude = scale.square()
    if type(kernel) is kernels.ScaleKernel and kernel.active_dims is None:
        amplitude, kernel = amplitude * _column(kernel.outputscale, G), kernel.base_kernel
    nu = kernel.nu if type(kernel) is kernels.MaternKernel else math.inf
    if (
        type(kernel) not in (kernels.RBFKernel, kernels.MaternKernel)
        or nu == 0.5
        or kernel.active_dims is not None
        or type(mean) not in (means.ConstantMean, means.ZeroMean)
    ):
        return None

    def per_input(value: Tensor) -> Tensor:
        return value.detach().double().reshape(-1, 1, value.shape[-1])

    offset, coefficient = points.new_zeros(G, 1, D), points.new_ones(G, 1, D)
    if transform is not None:
        if (
            not _is_one_of(transform, _AFFINE)
            or transform.reverse
            or not transform.transform_on_eval
        ):
            return None
        indices = getattr(transform, "indices", slice(None))
        offset[..., indices] = per_input(transform.offset)
        coefficient[..., indices] = per_input(transform.coefficient)
    return StationaryPrior(
        nu,
        offset=offset,
        coefficient=coefficient,
        center=points.mean(1, keepdim=True),
        lengthscale=per_input(kernel.lengthscale).expand(G, 1, D).clone(),
        constant=shift + scale * _column(mean.constant, G) if hasattr(mean, "constant") else shift,
        amplitude=amplitude,
    )


def _agrees(group: ConditionedGP, model: Any, X: Tensor) -> bool:
    """Compare with `model.posterior` at a few points, as a custom module may compute anything."""
    ends = X[[0, -1]]
    probes = torch.cat([ends, ends.mean(0, keepdim=True), X.mean(0, keepdim=True)])
    posterior = model.posterior(probes)
    expected = (
        v.double().reshape(-1, *v.shape[-2:]).mT.flatten(0, 1)
        for v in (posterior.mean, posterior.variance)
    )
    mean, variance = expected
    # One point at a time, where the model saw them together: a prior must not care.
    means, covariance, _, _ = group.moments(probes.double().unsqueeze(1))
    prior = group.prior.variance(group.prior.inputs(probes.double()))
    tolerance = 1e-6 if X.dtype == torch.double else 1e-2
    return bool(
        ((means[..., 0, 0] - mean).abs() <= tolerance * (prior.sqrt() + 1e-4 * mean.abs())).all()
        and ((covariance[..., 0, 0] - variance).abs() <= tolerance * prior).all()
    )
