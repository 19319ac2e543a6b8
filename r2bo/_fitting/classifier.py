"""The chance that a run passes: a GP classifier, fitted by expectation propagation (EP).

A run passes with probability Phi(f(x)), for a latent GP f. EP replaces each label by a Gaussian
observation of f, a *site*, so that the rest is the algebra of an exact GP.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import optimize, special
from scipy.linalg import lapack
from scipy.spatial import KDTree

from r2bo._engine.backends.choice import choose_backend
from r2bo._engine.backends.interface import ArraySampleFunction
from r2bo._engine.posterior import MOST_POINTS, ExactGP, GivenNormals, Posterior, StationaryPrior
from r2bo._fitting.data import chance
from r2bo._fitting.likelihood import FAMILIES, prior_of
from r2bo._fitting.surrogate import Features

Array = np.ndarray
_FAMILY = FAMILIES[0]._replace(nu=2.5)
_AMPLITUDE = 100.0  # the prior's median. A sharp edge takes a large one, and chance a small one.
_DAMPING = 0.7
_LEAST_SKILL = 1.0  # for failures to count as predictable
# Near the edge of a failing region, the gain grows about as the distance into it. Weighted by the
# chance to the power k, about one pick in k + 1 then fails. docs/loop.md says more.
_CAUTION = 14.0
_MOST_FITTED = 192  # runs to which the hyperparameters are fitted


class _Sites(NamedTuple):
    """The means and the variances of the Gaussian observations that stand for the labels."""

    means: Array
    noise: Array


class _Solved(NamedTuple):
    """With S the sites' noise: (K + S)^-1, its product with the residuals, and more.

    Attributes:
        loss: Minus the log of EP's marginal likelihood.
    """

    inverse: Array
    alpha: Array
    sites: _Sites
    loss: float


def _propagate(K: Array, signs: Array, mean: float, sites: _Sites) -> _Solved:
    """Update all sites at once, until they settle. Only the lower triangle of K is read."""
    for sweep in range(40):
        covariance = K.copy()
        covariance.flat[:: len(K) + 1] += sites.noise
        factor = lapack.dpotrf(covariance.T, clean=False, overwrite_a=True)[0]
        log_root = np.log(factor.diagonal()).sum()
        alpha = lapack.dpotrs(factor, sites.means - mean)[0]
        inverse = lapack.dpotri(factor, overwrite_c=True)[0].T
        # What the other sites say of f at each run
        total = 1 / inverse.diagonal()
        centre, variance = sites.means - alpha * total, (total - sites.noise).clip(1e-9)
        z = signs * centre / (scale := np.sqrt(1 + variance))
        logs = special.log_ndtr(z)
        ratio = np.exp(-0.5 * z**2 - logs) / math.sqrt(2 * math.pi)
        bend = (ratio * (z + ratio) / scale**2).clip(1e-6 / scale**2)
        precision = bend / (1 - variance * bend)
        shifted = precision * (centre + signs * ratio / scale / bend)
        old = 1 / sites.noise, sites.means / sites.noise
        if np.abs((precision - old[0]) / (1 / variance + old[0])).max() < 0.01 and sweep:
            break
        precision, shifted = (
            a + _DAMPING * (b - a) for a, b in zip(old, (precision, shifted), strict=True)
        )
        sites, solved = _Sites(shifted / precision, 1 / precision), sites
    else:
        sites = solved
    loss = 0.5 * alpha @ (sites.means - mean) + log_root
    loss -= (logs + 0.5 * np.log(total) + 0.5 * alpha**2 * total).sum()
    return _Solved(inverse, alpha, sites, loss)


@dataclasses.dataclass(frozen=True, eq=False)
class Classifier:
    """It lives on the host.

    Attributes:
        skill: The log of its marginal likelihood, less the prior's penalty, over the likelihood of
            the best chance that is the same everywhere.
    """

    latent: ExactGP
    skill: float

    @classmethod
    def fit(cls, features: Features, passed: Array) -> Self:
        """Take for each run 1 if it passed, 0 if not, or NaN."""
        from r2bo._fitting.compiled_pairs import covariances, loss_gradient

        groups = tuple(group for group in features.groups if group >= 0)
        X, signs = _by_priority(features.X[:, : len(groups)], passed)
        centre, precision, _ = prior_of(_FAMILY, groups)
        centre = np.append(centre[:-3], math.log(_AMPLITUDE))
        precision, sites = precision[:-2, :-2], _Sites(2 * signs, np.full(len(signs), 4.0))

        def solve(theta: Array, count: int) -> tuple[_Solved, Array]:
            """`theta` holds the logs of the lengthscales and the amplitude, and last a z-score."""
            Z = np.array((X[:count] * np.exp(-theta[:-2])).T, order="C")
            amplitude, own = math.exp(theta[-2]), _Sites(*(one[:count] for one in sites))
            K, signal, slopes = covariances(Z, _FAMILY.nu, amplitude, np.zeros(Z.shape[1]))
            found = _propagate(K, signs[:count], theta[-1] * (1 + amplitude) ** 0.5, own)
            sites.means[:count], sites.noise[:count] = found.sites
            gradient = loss_gradient(Z, found.inverse, found.alpha, signal, slopes)[0]
            gradient[-1] = -found.alpha.sum() * (1 + amplitude) ** 0.5
            gradient[-2] += gradient[-1] * theta[-1] * 0.5 * amplitude / (1 + amplitude)
            return found, gradient

        def total(theta: Array) -> tuple[float, Array]:
            found, gradient = solve(theta, _MOST_FITTED)
            pull = np.append(precision @ (theta[:-1] - centre), theta[-1])
            return found.loss + 0.5 * pull @ (theta - np.append(centre, 0)), gradient + pull

        limits = np.log([(0.02, 1e2)] * len(groups) + [(0.01, 1e5)]).tolist() + [(-3, 3)]
        theta, loss, _ = optimize.fmin_l_bfgs_b(
            total, np.append(centre, 0), bounds=limits, factr=1e12, pgtol=0.05, maxfun=25
        )
        counts = np.unique(signs[:_MOST_FITTED], return_counts=True)[1]
        skill = -loss - counts @ np.log(counts / counts.sum())
        return cls(_exact(X, theta, solve(theta, len(signs))[0].sites), skill)

    @functools.cached_property
    def _sampler(self) -> ArraySampleFunction:
        """Gives the latent mean, and that plus one standard deviation."""
        normals = GivenNormals(self.latent.points.new_tensor([[[0.0]], [[1.0]]]))
        backend = choose_backend()
        posterior = Posterior.of([self.latent], self.latent.points[0], backend, normals)
        return backend.array_sample_function(posterior, q=1)

    def log_chances(self, X: Array, differentiate: bool = False) -> tuple[Array, Array]:
        """Return the log chance of `n x D` points to pass and, if asked, its `n x D` slopes."""
        samples, pull_back = self._sampler(X[:, None], differentiate)
        mean, spread = samples[0], samples[1] - samples[0]
        logs = special.log_ndtr(z := mean / (scale := np.sqrt(1 + spread**2)))
        if not differentiate:
            return logs.ravel(), X[:, :0]
        by_z = np.exp(-0.5 * z**2 - logs) / math.sqrt(2 * math.pi)
        by_spread = -by_z * z * spread / scale**2
        return logs.ravel(), pull_back(np.array([by_z / scale - by_spread, by_spread]))[:, 0]

    def log_weights(self, X: Array, differentiate: bool) -> tuple[Array, Array]:
        """As `log_chances`, for the weight of a gain."""
        power = _CAUTION if self.skill > _LEAST_SKILL else 1.0
        logs, slopes = self.log_chances(X, differentiate)
        return power * logs, power * slopes

    def moments(self, X: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of the probability to pass, by Owen's T function."""
        samples = self._sampler(X[:, None], False)[0][:, :, 0, 0]
        variance = (samples[1] - samples[0]) ** 2
        mean = special.ndtr(z := samples[0] / np.sqrt(1 + variance))
        return mean, (mean - mean**2 - 2 * special.owens_t(z, (1 + 2 * variance) ** -0.5)).clip(0)


def _by_priority(X: Array, passed: Array) -> tuple[Array, Array]:
    """Return up to `MOST_POINTS` runs and their signs, in an order that theirs does not change.

    If not all fit, two places in three go to the runs nearest to one with the other label.
    """
    X, signs = X[~np.isnan(passed)], 2 * passed[~np.isnan(passed)] - 1
    order = np.lexsort([signs, chance(X)])
    X, signs = X[order], signs[order]
    if len(X) > _MOST_FITTED and np.ptp(signs):
        gaps = np.zeros(len(X))
        for side in (signs > 0, signs < 0):
            gaps[side] = KDTree(X[~side]).query(X[side])[0]
        turns = np.minimum(gaps.argsort(kind="stable").argsort() / 2, np.arange(len(X)))
        X, signs = (one[turns.argsort(kind="stable")] for one in (X, signs))
    return X[:MOST_POINTS], signs[:MOST_POINTS]


def _exact(X: Array, theta: Array, sites: _Sites) -> ExactGP:
    def tensor(values: object) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.double, device="cpu")

    amplitude, frame = math.exp(theta[-2]), np.array([X.mean(0), np.exp(theta[:-2])])
    mean, (centre, lengths) = theta[-1] * (1 + amplitude) ** 0.5, tensor(frame[:, None, None])
    prior = StationaryPrior(
        tensor([[[amplitude]]]), tensor([[[mean]]]), _FAMILY.nu, centre, lengths
    )
    U = prior.inputs(tensor(X))
    covariance = amplitude * prior.kernel(U, U) + tensor(sites.noise).diag()
    coupling, residuals = prior.tasks.expand(1, len(X), 1), tensor(sites.means - mean)[None]
    return ExactGP.fitted(prior, U, covariance, coupling, residuals)


def fit_failures(features: Features, failed: Array) -> Classifier | None:
    """Return the chance of success, if it depends on the inputs.

    Otherwise each run that failed by chance would be taken for a small failing region, and the
    search would leave the front.
    """
    if failed.all() or not failed.any():
        return None
    result = Classifier.fit(features, 1.0 - failed)
    return result if result.skill > _LEAST_SKILL else None
