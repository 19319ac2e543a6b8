"""Fitting one output's GP. The marginal likelihood and its gradient are written out in NumPy,
since at these sizes autograd costs far more than the arithmetic. The result is a BoTorch model.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from botorch.models import SingleTaskGP
from gpytorch import constraints, kernels, likelihoods, means
from scipy import optimize
from scipy.linalg import lapack

Array = np.ndarray


class Family(NamedTuple):
    """A kernel, with a normal prior on its log lengthscales."""

    nu: float  # the Matern smoothness, infinite for RBF
    spread: float  # the standard deviation of each log lengthscale about their common value


# A smooth kernel that may all but ignore inputs, and a rough one that keeps them all in play.
FAMILIES = [Family(math.inf, 1.2), Family(2.5, 0.6)]
# Medians, and standard deviations of the log. The common lengthscale grows with the root of D.
_LENGTHSCALE, _AMPLITUDE, _NOISE = (0.3, 1.0), (1.0, 2.0), (math.exp(-10), 4.0)
_LIMITS = {"lengthscale": (0.01, 1e3), "amplitude": (0.01, 1e3), "noise": (1e-8, 2.0)}


class Fit(NamedTuple):
    """Hyperparameters for inputs in the unit cube and standardized outputs."""

    nu: float
    theta: Array  # the logs of D lengthscales, the amplitude and the noise variance
    constant: float
    loss: float  # minus the log of the likelihood times the prior


def likelihood(theta: Array, nu: float, X: Array, y: Array) -> tuple[float, Array, float]:
    """Return minus the log marginal likelihood, its gradient, and the best constant mean.

    The constant has a wide normal prior, of variance 100.
    """
    n, (amplitude, noise) = len(y), np.exp(theta[-2:])
    Z = X * np.exp(-theta[:-2])
    norms = (Z * Z).sum(1)
    squares = np.maximum(norms[:, None] + norms - 2 * (Z @ Z.T), 0.0)
    if nu == math.inf:
        K = slope = amplitude * np.exp(-0.5 * squares)
    else:
        t = np.sqrt(5 * squares)
        decay = amplitude * np.exp(-t)
        slope = (1 + t) * decay
        K, slope = slope + t * t / 3 * decay, 5 / 3 * slope
    factor, failed = lapack.dpotrf(K + noise * np.eye(n), lower=True, overwrite_a=True)
    if failed:
        return 1e10, np.zeros_like(theta), 0.0
    log_root = np.log(factor.diagonal()).sum()
    root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    inverse = root.T @ root
    sums = inverse.sum(0)
    constant = sums @ y / (sums.sum() + 1e-2)
    alpha = inverse @ (y - constant)
    # d loss = tr(W dK) / 2, and dK / d log l_d = slope * (z_d - z_d')^2
    W = inverse - np.outer(alpha, alpha)
    V = W * slope
    by_length = V.sum(1) @ (Z * Z) - (Z * (V @ Z)).sum(0)
    gradient = np.append(by_length, [0.5 * np.vdot(W, K), 0.5 * noise * np.trace(W)])
    return 0.5 * alpha @ (y - constant) + log_root + 0.5e-2 * constant**2, gradient, constant


def _prior(family: Family, D: int) -> tuple[Array, Array, float]:
    """Return the prior's mean, precision and log normalizer."""
    mean = np.log([_LENGTHSCALE[0] * math.sqrt(D)] * D + [_AMPLITUDE[0], _NOISE[0]])
    covariance = np.diag(np.square([family.spread] * D + [_AMPLITUDE[1], _NOISE[1]]))
    covariance[:D, :D] += _LENGTHSCALE[1] ** 2
    return mean, np.linalg.inv(covariance), 0.5 * np.linalg.slogdet(covariance)[1]


def fit(family: Family, X: Array, y: Array, start: Array | None) -> Fit:
    """Maximize the posterior density for `n x D` inputs and `n` standardized outputs."""
    X, D = X - X.mean(0), X.shape[1]
    mean, precision, normalizer = _prior(family, D)

    def loss(theta: Array) -> tuple[float, Array]:
        value, gradient, _ = likelihood(theta, family.nu, X, y)
        pull = precision @ (theta - mean)
        return value + 0.5 * pull @ (theta - mean), gradient + pull

    limits = np.log([_LIMITS["lengthscale"]] * D + [_LIMITS["amplitude"], _LIMITS["noise"]])
    first = np.append(mean[:-1], -5.0) if start is None else start
    options = {"maxiter": 100, "ftol": 1e-5, "gtol": 0.02}
    best = optimize.minimize(
        loss, first, jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    return Fit(family.nu, best.x, likelihood(best.x, family.nu, X, y)[2], best.fun + normalizer)


def to_model(
    best: Fit, X: torch.Tensor, y: torch.Tensor, shift: float, scale: float
) -> SingleTaskGP:
    """Return the GP of `y = shift + scale * standardized`, in the units of `y`."""
    values = X.new_tensor(np.exp(best.theta))
    D, nu = X.shape[-1], best.nu

    def plain() -> constraints.Interval:
        return constraints.Positive(transform=None)

    arguments = {"ard_num_dims": D, "lengthscale_constraint": plain()}
    base = (
        kernels.RBFKernel(**arguments) if nu == math.inf else kernels.MaternKernel(nu, **arguments)
    )
    kernel = kernels.ScaleKernel(base, outputscale_constraint=plain())
    noise, mean = likelihoods.GaussianLikelihood(noise_constraint=plain()), means.ConstantMean()
    base.raw_lengthscale.data = values[None, :D]
    kernel.raw_outputscale.data = scale**2 * values[D]
    noise.noise_covar.raw_noise.data = scale**2 * values[D + 1 :]
    mean.raw_constant.data = X.new_tensor(shift + scale * best.constant)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputDataWarning)
        return SingleTaskGP(X, y[:, None], None, noise, kernel, mean, outcome_transform=None).eval()
