"""Fitting one output's GP, by a marginal likelihood whose gradient is written out.

At these sizes autograd costs far more than the arithmetic. The result is a BoTorch model.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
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
_LENGTHSCALES, _AMPLITUDES, _NOISES = (0.01, 1e3), (0.01, 1e3), (1e-8, 2.0)
_MANY_POINTS = 200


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
    from r2bo._strategy.kernel import covariances, loss_gradient

    (amplitude, noise), Z = np.exp(theta[-2:]), np.array((X * np.exp(-theta[:-2])).T, order="C")
    K, signal, slopes = covariances(Z, nu, amplitude, noise)
    # The lower triangle of a C array is the upper one of its Fortran transpose.
    factor, failed = lapack.dpotrf(K.T, clean=False, overwrite_a=True)
    if failed:
        return 1e10, np.zeros_like(theta), 0.0
    log_root = np.log(factor.diagonal()).sum()
    sums, solved = lapack.dpotrs(factor, np.array([np.ones_like(y), y]).T)[0].T
    constant = sums @ y / (sums.sum() + 1e-2)
    alpha, inverse = solved - constant * sums, lapack.dpotri(factor, overwrite_c=True)[0].T
    gradient = loss_gradient(Z, inverse, alpha, signal, slopes, noise)
    return 0.5 * alpha @ (y - constant) + log_root + 0.5e-2 * constant**2, gradient, constant


def _prior(family: Family, D: int) -> tuple[Array, Array, float]:
    """Return the prior's mean, precision and log normalizer."""
    mean = np.log([_LENGTHSCALE[0] * math.sqrt(D)] * D + [_AMPLITUDE[0], _NOISE[0]])
    covariance = np.diag(np.square([family.spread] * D + [_AMPLITUDE[1], _NOISE[1]]))
    covariance[:D, :D] += _LENGTHSCALE[1] ** 2
    return mean, np.linalg.inv(covariance), 0.5 * np.linalg.slogdet(covariance)[1]


def fit(family: Family, X: Array, y: Array, start: Array | None) -> Fit:
    """Maximize the posterior density for `n x D` inputs and `n` standardized outputs."""
    if start is None and len(y) > _MANY_POINTS:  # a third of them costs little, and gets close
        start = fit(family, X[::3], y[::3], None).theta
    X, D = X - X.mean(0), X.shape[1]
    mean, precision, normalizer = _prior(family, D)

    def loss(theta: Array) -> tuple[float, Array]:
        value, gradient, _ = likelihood(theta, family.nu, X, y)
        pull = precision @ (theta - mean)
        return value + 0.5 * pull @ (theta - mean), gradient + pull

    limits = np.log([_LENGTHSCALES] * D + [_AMPLITUDES, _NOISES])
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
    # BoTorch warns of data that are not standardized, and silencing it would be process-wide.
    standard = X.new_zeros(2, D), X.new_tensor([[-1.0], [1.0]]) / math.sqrt(2)
    model = SingleTaskGP(*standard, None, noise, kernel, mean, outcome_transform=None)
    model.set_train_data(X, y, strict=False)
    return model.eval()
