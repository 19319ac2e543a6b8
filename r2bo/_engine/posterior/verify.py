"""Checking a model, as it was read, against its own `posterior`."""

import warnings
from typing import Any

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from gpytorch.kernels import Kernel
from torch import Tensor

from r2bo._engine.posterior.caches import without_new_caches
from r2bo._engine.posterior.classes import has_custom_code
from r2bo._engine.posterior.exact import ExactGP
from r2bo._engine.posterior.general import gaussian_posterior, unwrapped
from r2bo._engine.posterior.layouts import training_inputs, without_column
from r2bo._engine.posterior.pointwise import NotExact, far_points, has_fractions

_TRAINING_PROBES = 32  # the last ones, which conditioning appends, and as many spread over the rest


def verify(gp: ExactGP, model: Any, X: Tensor) -> None:
    """Raise `NotExact` unless `gp` has the model's posterior. `X` are the `n x D` baseline points.

    A custom module may compute anything, and a conditioned model keeps caches that its parameters
    do not describe. So compare the mean, and one standard deviation above it, in the final units.
    """
    probes = _probes(model, X)
    expected = _of_model(model, probes)
    if expected.isnan().all() or not _agrees(gp, [probes], expected):
        raise NotExact("its posterior differs from the one that its data and parameters give")
    # Other code has been traced. A kernel's cannot be, nor can `untransform_posterior`.
    untraced = (one for one in model.modules() if isinstance(one, Kernel | OutcomeTransform))
    if any(map(has_custom_code, untraced)):
        _verify_far_off(gp, model, probes)


def _verify_far_off(gp: ExactGP, model: Any, probes: Tensor) -> None:
    """The model sees near and far points together, and `gp` sees them apart."""
    groups = [probes[:3], far_points(probes)]
    try:
        with warnings.catch_warnings(action="ignore"):
            expected = _of_model(model, torch.cat(groups))
    except Exception:  # a user's code need not take these points
        return
    if not _agrees(gp, groups, expected):
        raise NotExact("far from its data, its posterior differs from the one that r2bo read")


def _agrees(gp: ExactGP, groups: list[Tensor], expected: Tensor) -> bool:
    by_group = zip(*(_of_gp(gp, probes) for probes in groups), strict=True)
    found, tolerance = (torch.cat(pieces, -2) for pieces in by_group)
    if expected.numel() != found.numel():
        return False
    expected = expected.view(found.shape)
    is_lost = found.isnan() & ~expected.isnan()
    return not (((expected - found).abs() > tolerance) | is_lost).any()


def _of_model(model: Any, probes: Tensor) -> Tensor:
    with without_new_caches(model):
        inner, untransform = unwrapped(gaussian_posterior(model, probes))
        if not isinstance(inner, GPyTorchPosterior):
            raise NotExact("its posterior is not a Gaussian one behind pointwise transforms")
        mean = inner.mean
        variance = inner.distribution.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
    if not getattr(inner.distribution, "_interleaved", True):
        variance = variance.unflatten(-1, (mean.shape[-1], -1)).mT
    spread = variance.reshape(mean.shape).clamp_min(0).sqrt()
    return untransform(torch.stack([mean, mean + spread])).double()


def _of_gp(gp: ExactGP, probes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the same values, and how far the model's may lie from them."""

    def by_member(values: Tensor) -> Tensor:
        return values.unflatten(0, (gp.members, -1)).transpose(1, 2).flatten(2)

    # One point at a time, where the model saw them together: a prior must not care.
    moments = gp.moments(probes.double().unsqueeze(1))
    mean = by_member(moments.means[..., 0])
    spread = by_member(moments.covariance.diagonal(0, -2, -1).clamp_min(0).sqrt())
    prior_spread = by_member(moments.prior_variance.sqrt())
    eps = torch.finfo(probes.dtype).eps
    slack = 0.01 * spread + max(1e-3, 100 * eps**0.5) * prior_spread + 100 * eps * mean.abs()
    values = torch.stack([mean, mean + spread])
    try:
        found, low, high = (gp.untransformed(values + sign * slack, probes) for sign in (0, -1, 1))
    except (RuntimeError, TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise NotExact(f"its outcome transform cannot map samples back: {error}") from error
    return found, torch.fmax((high - found).abs(), (low - found).abs())


def _probes(model: Any, X: Tensor) -> Tensor:
    """Return training points, where the noise shows, and points among the baseline."""
    inputs = training_inputs(model)
    if inputs is None:  # a variational GP has none
        inputs = X
    inputs = inputs.reshape(-1, *inputs.shape[-2:])[0].to(X)
    ends = X[[0, -1]]
    between = torch.stack([ends.mean(0), X.mean(0)]).where(has_fractions(X), ends)
    task = getattr(model, "_task_feature", None)
    if task is not None and inputs.shape[-1] != X.shape[-1]:
        inputs = without_column(inputs, task)
    probes = [ends, between]
    if inputs.shape[-1] == X.shape[-1]:
        early = inputs[:-_TRAINING_PROBES]
        probes.append(early[:: len(early) // _TRAINING_PROBES + 1])
        probes.append(inputs[-_TRAINING_PROBES:])
    return torch.cat(probes).unique(dim=0)
