"""Checking a model, as it was read, against its own `posterior`."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from r2bo._engine.posterior.exact import ExactGP
from r2bo._engine.posterior.general import gaussian_posterior, unwrapped
from r2bo._engine.posterior.layouts import NotExact

_TRAINING_PROBES = 32  # the last ones, which conditioning appends, and as many spread over the rest
_LOCK = threading.RLock()  # `posterior` sets and restores GPyTorch's process-wide settings


@torch.no_grad()
def verify(gp: ExactGP, model: Any, X: Tensor) -> ExactGP:
    """Return `gp`, or raise `NotExact`. `X` are the `n x D` baseline points.

    A custom module may compute anything, and a conditioned model keeps caches that its parameters
    do not describe. So compare the mean, and one standard deviation above it, in the final units.
    """
    probes = _probes(model, X)
    with _LOCK, _without_new_caches(model):
        inner, theirs = unwrapped(gaussian_posterior(model, probes))
        if not isinstance(inner, GPyTorchPosterior):
            raise NotExact("its posterior is not a Gaussian one behind pointwise transforms")
        mean = inner.mean
        variance = inner.distribution.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
    if not getattr(inner.distribution, "_interleaved", True):
        variance = variance.unflatten(-1, (mean.shape[-1], -1)).mT
    spread = variance.reshape(mean.shape).clamp_min(0).sqrt()
    expected = theirs(torch.stack([mean, mean + spread])).double()

    # One point at a time, where the model saw them together: a prior must not care.
    means, covariance, prior, _ = gp.moments(probes.double().unsqueeze(1))
    mean, spread, prior = (
        part.unflatten(0, (gp.members, -1)).transpose(1, 2).flatten(2)
        for part in (
            means[..., 0],
            covariance.diagonal(0, -2, -1).clamp_min(0).sqrt(),
            prior.sqrt(),
        )
    )
    eps = torch.finfo(X.dtype).eps
    slack = 0.01 * spread + max(1e-3, 100 * eps**0.5) * prior + 100 * eps * mean.abs()
    values = torch.stack([mean, mean + spread])
    try:
        untransform = gp.untransform or torch.clone
        ours, low, high = (untransform(values + sign * slack) for sign in (0, -1, 1))
    except (RuntimeError, TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise NotExact(f"its outcome transform cannot map samples back: {error}") from error
    tolerance = torch.fmax((high - ours).abs(), (low - ours).abs())
    if (
        expected.numel() != ours.numel()
        or ((expected.view(ours.shape) - ours).abs() > tolerance).any()
        or ours.isnan().all()
    ):
        raise NotExact("its posterior differs from the one that its data and parameters give")
    return gp


@contextlib.contextmanager
def _without_new_caches(model: Any) -> Iterator[None]:
    """A cache made without gradients would cut them off in the user's own later calls."""
    cached = getattr(getattr(model, "prediction_strategy", None), "train_labels", None)
    if cached is not None:
        targets = model.train_targets
        if (cached.device, cached.dtype) != (targets.device, targets.dtype):
            model.prediction_strategy = None  # `model.to` has left it behind, and it is of no use
    had_none = getattr(model, "prediction_strategy", False) is None
    try:
        yield
    finally:
        if had_none:
            model.prediction_strategy = None


def _probes(model: Any, X: Tensor) -> Tensor:
    """Return training points, where the noise shows, and points among the baseline."""
    inputs = getattr(model, "train_inputs", [X])[0]  # a variational GP has none
    if getattr(model, "_has_transformed_inputs", False):
        inputs = model._original_train_inputs
    inputs = inputs.reshape(-1, *inputs.shape[-2:])[0].to(X)
    between = torch.stack([X[[0, -1]].mean(0), X.mean(0)])
    if (task := getattr(model, "_task_feature", None)) is not None:
        if inputs.shape[-1] == X.shape[-1]:
            between[:, task] = X[0, task]
        else:
            inputs = torch.cat([inputs[:, :task], inputs[:, task + 1 :]], -1)
    early, late = inputs[:-_TRAINING_PROBES], inputs[-_TRAINING_PROBES:]
    known = [early[:: len(early) // _TRAINING_PROBES + 1], late]
    return torch.cat(
        [X[[0, -1]], between, *(known if inputs.shape[-1] == X.shape[-1] else [])]
    ).unique(dim=0)
