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
    """The GP, given settled sites with the noise S.

    Attributes:
        inverse: The lower triangle of (K + S)^-1.
        alpha: Its product with the sites' differences from the prior mean.
        loss: Minus the log of EP's marginal likelihood.
    """

    inverse: Array
    alpha: Array
    sites: _Sites
    loss: float


class _Hyperparameters(NamedTuple):
    """A view of the optimizer's vector.

    Attributes:
        theta: The logs of the lengthscales and of the amplitude, and last the z-score of the prior
            chance to pass.
    """

    theta: Array

    @property
    def log_lengthscales(self) -> Array:
        return self.theta[:-2]

    @property
    def amplitude(self) -> float:
        return math.exp(self.theta[-2])

    @property
    def mean(self) -> float:
        return self.theta[-1] * (1 + self.amplitude) ** 0.5


def _matched(signs: Array, centre: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Match the moments of each label's likelihood times a normal belief about f at its run.

    Return the label's log chance under that belief, the precision of the site that has the same
    effect, and that precision times the site's mean.
    """
    scale = np.sqrt(1 + variance)
    z = signs * centre / scale
    log_chances = special.log_ndtr(z)
    ratio = np.exp(-0.5 * z**2 - log_chances) / math.sqrt(2 * math.pi)
    curvature = (ratio * (z + ratio) / scale**2).clip(1e-6 / scale**2)
    precision = curvature / (1 - variance * curvature)
    return log_chances, precision, precision * (centre + signs * ratio / scale / curvature)


def _propagate(K: Array, signs: Array, mean: float, start: _Sites) -> _Solved:
    """Update all sites at once, until they settle. Only the lower triangle of K is read."""
    updated = start
    for sweep in range(40):
        sites = updated
        covariance = K.copy()
        covariance.flat[:: len(K) + 1] += sites.noise
        factor = lapack.dpotrf(covariance.T, clean=False, overwrite_a=True)[0]
        log_root = np.log(factor.diagonal()).sum()
        alpha = lapack.dpotrs(factor, sites.means - mean)[0]
        inverse = lapack.dpotri(factor, overwrite_c=True)[0].T

        # What the other sites say of f at each run
        noisy_variance = 1 / inverse.diagonal()
        centre = sites.means - alpha * noisy_variance
        variance = (noisy_variance - sites.noise).clip(1e-9)

        log_chances, precision, weighted_means = _matched(signs, centre, variance)
        old_precision = 1 / sites.noise
        old_weighted_means = sites.means / sites.noise
        change = np.abs((precision - old_precision) / (1 / variance + old_precision)).max()
        if change < 0.01 and sweep > 0:
            break
        precision = old_precision + _DAMPING * (precision - old_precision)
        weighted_means = old_weighted_means + _DAMPING * (weighted_means - old_weighted_means)
        updated = _Sites(means=weighted_means / precision, noise=1 / precision)
    loss = 0.5 * alpha @ (sites.means - mean) + log_root
    loss -= (log_chances + 0.5 * np.log(noisy_variance) + 0.5 * alpha**2 * noisy_variance).sum()
    return _Solved(inverse=inverse, alpha=alpha, sites=sites, loss=loss)


def _loss(theta: Array, X: Array, signs: Array, sites: _Sites) -> tuple[float, Array]:
    """Return minus the log marginal likelihood, and its gradient in `theta`.

    The `sites` are updated in place, so that the next call starts from settled ones.
    """
    from r2bo._fitting.compiled_pairs import covariances, loss_gradient

    parameters = _Hyperparameters(theta)
    amplitude = parameters.amplitude
    Z = np.array((X * np.exp(-parameters.log_lengthscales)).T, order="C")
    K, signal, slopes = covariances(Z, _FAMILY.nu, amplitude, np.zeros(len(X)))
    solved = _propagate(K, signs, parameters.mean, sites)
    sites.means[:] = solved.sites.means
    sites.noise[:] = solved.sites.noise
    gradient = loss_gradient(Z, solved.inverse, solved.alpha, signal, slopes)[0]
    # The prior mean depends on the z-score and on the amplitude.
    gradient[-1] = -solved.alpha.sum() * (1 + amplitude) ** 0.5
    gradient[-2] += gradient[-1] * theta[-1] * 0.5 * amplitude / (1 + amplitude)
    return solved.loss, gradient


def _optimize(
    X: Array, signs: Array, sites: _Sites, groups: tuple[int, ...]
) -> tuple[Array, float]:
    """Return the most probable `theta`, and its loss with the prior's penalty."""
    centre, precision, _ = prior_of(_FAMILY, groups)
    # Unlike a regression it has no noise and no warp. The z-score has a standard normal prior.
    centre = np.append(centre[:-3], math.log(_AMPLITUDE))
    precision = precision[:-2, :-2]

    def penalized(theta: Array) -> tuple[float, Array]:
        value, gradient = _loss(theta, X, signs, sites)
        pull = np.append(precision @ (theta[:-1] - centre), theta[-1])
        return value + 0.5 * pull @ (theta - np.append(centre, 0)), gradient + pull

    limits = np.log([(0.02, 1e2)] * len(groups) + [(0.01, 1e5)]).tolist() + [(-3, 3)]
    theta, loss, _ = optimize.fmin_l_bfgs_b(
        penalized, np.append(centre, 0), bounds=limits, factr=1e12, pgtol=0.05, maxfun=25
    )
    return theta, loss


@dataclasses.dataclass(frozen=True, eq=False)
class Classifier:
    """A fitted classifier. Its tensors are on the CPU, whatever the device of the points.

    Attributes:
        skill: The log of its marginal likelihood, less the prior's penalty, over the likelihood of
            the best chance that is the same everywhere.
    """

    latent: ExactGP
    skill: float

    @classmethod
    def fit(cls, features: Features, passed: Array) -> Self:
        """Take for each run 1 if it passed, 0 if not, or NaN."""
        groups = tuple(group for group in features.groups if group >= 0)
        X, signs = _by_priority(features.X[:, : len(groups)], passed)
        sites = _Sites(means=2 * signs, noise=np.full(len(signs), 4.0))

        fitted = slice(_MOST_FITTED)
        fitted_sites = _Sites(means=sites.means[fitted], noise=sites.noise[fitted])  # views
        theta, loss = _optimize(X[fitted], signs[fitted], fitted_sites, groups)
        counts = np.unique(signs[fitted], return_counts=True)[1]
        skill = -loss - counts @ np.log(counts / counts.sum())

        _loss(theta, X, signs, sites)  # settles the sites of all runs
        return cls(latent=_exact(X, _Hyperparameters(theta), sites), skill=skill)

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
        mean = samples[0]
        spread = samples[1] - samples[0]
        scale = np.sqrt(1 + spread**2)
        z = mean / scale
        logs = special.log_ndtr(z)
        if not differentiate:
            return logs.ravel(), X[:, :0]
        by_z = np.exp(-0.5 * z**2 - logs) / math.sqrt(2 * math.pi)
        by_spread = -by_z * z * spread / scale**2
        by_samples = np.array([by_z / scale - by_spread, by_spread])
        return logs.ravel(), pull_back(by_samples)[:, 0]

    def log_weights(self, X: Array, differentiate: bool) -> tuple[Array, Array]:
        """As `log_chances`, for the weight of a gain."""
        power = _CAUTION if self.skill > _LEAST_SKILL else 1.0
        logs, slopes = self.log_chances(X, differentiate)
        return power * logs, power * slopes

    def moments(self, X: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of the probability to pass, by Owen's T function."""
        samples = self._sampler(X[:, None], False)[0][:, :, 0, 0]
        variance = (samples[1] - samples[0]) ** 2
        z = samples[0] / np.sqrt(1 + variance)
        mean = special.ndtr(z)
        owens_t = special.owens_t(z, (1 + 2 * variance) ** -0.5)
        return mean, (mean - mean**2 - 2 * owens_t).clip(0)


def _by_priority(X: Array, passed: Array) -> tuple[Array, Array]:
    """Return up to `MOST_POINTS` runs and their signs, in an order independent of the given one.

    If there are many, two places in three go to the runs nearest to one with the other label.
    """
    is_labelled = ~np.isnan(passed)
    X = X[is_labelled]
    signs = 2 * passed[is_labelled] - 1
    order = np.lexsort([signs, chance(X)])
    X = X[order]
    signs = signs[order]
    if len(X) > _MOST_FITTED and np.ptp(signs):
        gaps = np.zeros(len(X))
        for side in (signs > 0, signs < 0):
            gaps[side] = KDTree(X[~side]).query(X[side])[0]
        ranks = gaps.argsort(kind="stable").argsort()
        turns = np.minimum(ranks / 2, np.arange(len(X)))
        order = turns.argsort(kind="stable")
        X = X[order]
        signs = signs[order]
    return X[:MOST_POINTS], signs[:MOST_POINTS]


def _exact(X: Array, parameters: _Hyperparameters, sites: _Sites) -> ExactGP:
    """Return the latent GP, with the sites as its observations."""

    def tensor(values: object) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.double, device="cpu")

    prior = StationaryPrior(
        tasks=tensor([[[parameters.amplitude]]]),
        constant=tensor([[[parameters.mean]]]),
        nu=_FAMILY.nu,
        center=tensor(X.mean(0)[None, None]),
        lengthscale=tensor(np.exp(parameters.log_lengthscales)[None, None]),
    )
    U = prior.inputs(tensor(X))
    return ExactGP.fitted(
        prior=prior,
        points=U,
        covariance=parameters.amplitude * prior.kernel(U, U) + tensor(sites.noise).diag(),
        coupling=prior.tasks.expand(1, len(X), 1),
        residuals=tensor(sites.means - parameters.mean)[None],
    )


def fit_failures(features: Features, failed: Array) -> Classifier | None:
    """Return the chance of success, if it depends on the inputs.

    Otherwise each run that failed by chance would be taken for a small failing region, and the
    search would leave the front.
    """
    if failed.all() or not failed.any():
        return None
    result = Classifier.fit(features, 1.0 - failed)
    return result if result.skill > _LEAST_SKILL else None
