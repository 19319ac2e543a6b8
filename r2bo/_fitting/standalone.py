"""The loop's model as a BoTorch model, for a loop of the user's own."""

import functools
import math
from typing import Any

import numpy as np
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch import constraints, kernels, likelihoods, means
from torch import Tensor

from r2bo._engine.posterior import MOST_POINTS
from r2bo._fitting.goals import Goals
from r2bo._fitting.gp import FittedGP
from r2bo._fitting.screening import tamed, usable
from r2bo._fitting.surrogate import Features, fit_outputs
from r2bo._support import checks, labels
from r2bo._support.checks import ArrayLike
from r2bo._support.progress import showing
from r2bo._support.threads import one_blas_thread
from r2bo.models import (
    PooledGP,
    PooledLikelihood,
    RadialGP,
    RadialKernel,
    WarpedModelList,
    keep_fit,
)


def fit_model(
    X: ArrayLike,
    Y: ArrayLike,
    bounds: ArrayLike,
    Yvar: ArrayLike | None = None,
    *,
    maximize: bool | list[bool] = True,
    num_constraints: int = 0,
    warp: bool = True,
    progress: bool = False,
) -> ModelListGP | SingleTaskGP:
    """Return the default loop's model, in place of `SingleTaskGP` and `fit_gpytorch_mll`.

    Each output gets the kernel and the warp that its marginal likelihood prefers. The model takes
    points and gives samples in the units of `X` and `Y`. Penalties, diverged runs and infinitely
    bad values are fitted as the nearest ordinary value, so that the model keeps away from them.
    For one output it is a `SingleTaskGP`, and otherwise a list of those. Beyond 512 results, each
    is trained on pooled values at up to 512 settings.

    Args:
        X: `n x D` points. The model takes their device and dtype.
        Y: `n x outputs` values. NaN is missing.
        bounds: `2 x D` lower and upper inputs.
        Yvar: `n x outputs` noise variances. They are learned where NaN, and by default.
        maximize: Whether high values are good: one bool, or one for each objective. It decides
            which far values could be a real peak. The model's outputs keep their signs, so an
            acquisition function still needs an `objective`, and warns if it has none.
        num_constraints: The number of last outputs that are constraints, met at zero and below.
        warp: `False` leaves out the warps, so that the posterior is Gaussian.
        progress: Show a progress bar, if the fit takes more than two seconds.

    Returns:
        A fitted model in evaluation mode, with one output for each column of `Y`.

    Raises:
        ValueError: If the shapes do not agree, or a column of `Y` has no finite value.

    Examples:
        >>> X = torch.linspace(0, 2, 9, dtype=torch.double)[:, None]
        >>> model = fit_model(X, torch.cat([X.sin(), (5 * X).exp()], -1), [[0], [2]])
        >>> model.posterior(X.new_tensor([[1.1]])).mean.round(decimals=1)[0, 0].item()
        0.9
    """
    points = checks.tensor("X", X, "n x D", 2)
    checks.has_double("X", points)
    checks.limit("the number of points in X", len(points), checks.MAX_POINTS)
    box = checks.box("bounds", bounds, "D").to(points)
    checks.width("bounds", box, points.shape[1], "input")
    box = labels.in_known_order("bounds", bounds, box, labels.labels_of(X), strict=False)[0]
    values = checks.results("Y", Y, "n x outputs", 2).double().cpu().numpy()
    C = checks.integer("num_constraints", num_constraints, 0, values.shape[1])
    goals = Goals.plain(checks.directions(maximize, values.shape[1] - C), C)
    counts = np.isfinite(usable(values, goals)).sum(0)
    if len(values) != len(points) or not counts.all():
        raise ValueError(
            f"Y must have one row for each of the {len(points)} points, and a finite value in each "
            f"column, got {len(values)} rows and {counts.tolist()} such values"
        )
    labels.check_rows_align({"X": X, "Y": Y, "Yvar": Yvar})
    noise = None if Yvar is None else _read_noise(Yvar, values.shape, labels.labels_of(Y))
    D, (lower, upper) = points.shape[1], box.double()
    features = Features.of((points.double() - lower) / (upper - lower), None, range(D))
    with one_blas_thread(), showing(progress):
        values, noise = tamed(features, values, noise, goals)
        features = features.toward_front(values, goals)
        gps = fit_outputs(features, values, noise, checks.flag("warp", warp))[0]
    transform = Normalize(D, bounds=box)
    models = []
    for gp, y, known in zip(gps, values.T, noise.T, strict=True):
        in_order = FittedGP(gp.fit, features.data(y, known), points)  # the rows as they were given
        models.append(to_model(in_order, points[np.flatnonzero(~np.isnan(y)).tolist()], transform))
    for part in models:
        part.custom_fit = functools.partial(keep_fit, part.train_targets.clone())
    model = models[0] if len(models) == 1 else WarpedModelList(*models).eval()
    model._r2bo_goals = [sign > 0 for sign in goals.signs], C
    return model


def _read_noise(Yvar: Any, shape: tuple[int, ...], names: labels.Names) -> np.ndarray:
    noise = checks.tensor("Yvar", Yvar, "n x outputs", 2, allow_nan=True)
    if noise.shape != shape or (noise < 0).any():
        raise ValueError(
            f"Yvar must be non-negative with the shape of Y, {shape}, got shape "
            f"{tuple(noise.shape)} and a least value of {noise.nan_to_num(torch.inf).min().item()}"
        )
    return labels.in_known_order("Yvar", Yvar, noise, names, strict=False)[0].double().cpu().numpy()


def to_model(gp: FittedGP, X: Tensor, transform: Any = None) -> SingleTaskGP:
    """Return the GP in the units of the values, at the points that `transform` maps to its own."""
    D, sizes, nu = gp.data.X.shape[1], X.new_tensor(np.exp(gp.fit.theta)), gp.fit.nu

    def plain() -> constraints.Interval:
        return constraints.Positive(transform=None)

    arguments = {"ard_num_dims": D, "lengthscale_constraint": plain()}
    base = (
        kernels.MaternKernel(nu, **arguments) if nu < math.inf else kernels.RBFKernel(**arguments)
    )
    has_radius = X.shape[1] < D
    scaled = RadialKernel if has_radius else kernels.ScaleKernel
    kernel = scaled(base, outputscale_constraint=plain())
    mean = means.ConstantMean()
    base.raw_lengthscale.data = sizes[None, :D]
    kernel.raw_outputscale.data = sizes[D]
    mean.raw_constant.data = X.new_tensor(gp.fit.constant)
    least = 0.0 if X.dtype == torch.double else 1e-4 * sizes[D]
    y, variances = gp.targets.standard, X.new_tensor(gp.noise).clamp_min(least)
    if len(y) > MOST_POINTS:
        X, y = X[gp.rows.tolist()], gp.pooled.means
        noise = PooledLikelihood(X.new_tensor(gp.pooled.noise).clamp_min(least), variances.mean())
    elif np.isnan(gp.data.noise).all():
        noise = likelihoods.GaussianLikelihood(noise_constraint=plain())
        noise.noise_covar.raw_noise.data = variances[:1].clone()
    else:
        noise = likelihoods.FixedNoiseGaussianLikelihood(torch.ones_like(variances))
        noise.noise = variances
    # BoTorch warns of data that are not standardized, and silencing it would be process-wide.
    standard = X.new_zeros(2, D), X.new_tensor([[-1.0], [1.0]]) / math.sqrt(2)
    kind = RadialGP if has_radius else SingleTaskGP
    kind = PooledGP if isinstance(noise, PooledLikelihood) else kind
    model = kind(*standard, None, noise, kernel, mean, outcome_transform=None)
    model.set_train_data(X, X.new_tensor(y), strict=False)
    if transform is not None:
        model.input_transform = transform
    model.outcome_transform = gp.warp or _standardizer(X.new_tensor(gp.targets[2:]))
    return model.eval()


def _standardizer(moments: Tensor) -> Standardize:
    """Return a trained one, with a given mean and standard deviation."""
    result = Standardize(1).to(moments.device)
    result(moments.new_tensor([[-1.0], [1.0]]))
    result.means, result.stdvs = moments.view(2, 1, 1).clone()
    result._stdvs_sq = result.stdvs**2
    return result
