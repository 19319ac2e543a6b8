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
    D = points.shape[1]
    lower, upper = box.double()
    features = Features.of((points.double() - lower) / (upper - lower), continuous=range(D))
    with one_blas_thread(), showing(progress):
        values, noise = tamed(features, values, noise, goals)
        features = features.toward_front(values, goals)
        gps = fit_outputs(features, values, noise, warped=checks.flag("warp", warp))[0]
    transform = Normalize(D, bounds=box)
    models = []
    for gp, y, known in zip(gps, values.T, noise.T, strict=True):
        # The fit sorts the rows, and the model has them as they were given.
        in_order = FittedGP(fit=gp.fit, data=features.data(y, known), like=points)
        measured = np.flatnonzero(~np.isnan(y)).tolist()
        part = to_model(in_order, points[measured], transform)
        part.custom_fit = functools.partial(keep_fit, part.train_targets.clone())
        models.append(part)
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
    D = gp.data.X.shape[1]
    has_radius = X.shape[1] < D
    sizes = X.new_tensor(np.exp(gp.fit.theta))
    amplitude = sizes[D]
    kernel = _kernel(gp.fit.nu, lengthscales=sizes[:D], amplitude=amplitude, has_radius=has_radius)
    mean = means.ConstantMean()
    mean.raw_constant.data = X.new_tensor(gp.fit.constant)
    least_noise = 0.0 if X.dtype == torch.double else 1e-4 * amplitude
    variances = X.new_tensor(gp.noise).clamp_min(least_noise)

    y = gp.targets.standard
    kind = RadialGP if has_radius else SingleTaskGP
    if len(y) > MOST_POINTS:
        kind = PooledGP
        X = X[gp.rows.tolist()]
        y = gp.pooled.means
        pooled_variances = X.new_tensor(gp.pooled.noise).clamp_min(least_noise)
        likelihood = PooledLikelihood(pooled=pooled_variances, single=variances.mean())
    elif np.isnan(gp.data.noise).all():
        likelihood = likelihoods.GaussianLikelihood(noise_constraint=_untransformed())
        likelihood.noise_covar.raw_noise.data = variances[:1].clone()
    else:
        likelihood = likelihoods.FixedNoiseGaussianLikelihood(torch.ones_like(variances))
        likelihood.noise = variances

    # BoTorch warns of data that are not standardized, and silencing it would be process-wide. So
    # the model is built on two points that are, and gets its data afterwards.
    model = kind(
        train_X=X.new_zeros(2, D),
        train_Y=X.new_tensor([[-1.0], [1.0]]) / math.sqrt(2),
        likelihood=likelihood,
        covar_module=kernel,
        mean_module=mean,
        outcome_transform=None,
    )
    model.set_train_data(X, X.new_tensor(y), strict=False)
    if transform is not None:
        model.input_transform = transform
    moments = X.new_tensor([gp.targets.shift, gp.targets.scale])
    model.outcome_transform = gp.warp or _standardizer(moments)
    return model.eval()


def _untransformed() -> constraints.Interval:
    """Return a constraint under which a raw parameter is the value itself."""
    return constraints.Positive(transform=None)


def _kernel(
    nu: float, lengthscales: Tensor, amplitude: Tensor, has_radius: bool
) -> kernels.ScaleKernel:
    arguments = {"ard_num_dims": len(lengthscales), "lengthscale_constraint": _untransformed()}
    if nu < math.inf:
        base = kernels.MaternKernel(nu, **arguments)
    else:
        base = kernels.RBFKernel(**arguments)
    kind = RadialKernel if has_radius else kernels.ScaleKernel
    kernel = kind(base, outputscale_constraint=_untransformed())
    base.raw_lengthscale.data = lengthscales[None]
    kernel.raw_outputscale.data = amplitude
    return kernel


def _standardizer(moments: Tensor) -> Standardize:
    """Return a trained `Standardize`, with a given mean and standard deviation."""
    result = Standardize(1).to(moments.device)
    result(moments.new_tensor([[-1.0], [1.0]]))
    result.means, result.stdvs = moments.view(2, 1, 1).clone()
    result._stdvs_sq = result.stdvs**2
    return result
