"""Fitting one output's GP and warp, by a marginal likelihood whose gradient is written out.

At these sizes autograd costs far more than the arithmetic.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from r2bo._fitting.data import Data, Pooled
from r2bo._search.points import settings
from r2bo._support.transforms import warp

Array = np.ndarray


class Family(NamedTuple):
    """A kernel, with a normal prior on its log lengthscales."""

    nu: float  # the Matern smoothness, infinite for RBF
    spread: float  # the standard deviation of each log lengthscale about their common value


class _LogNormal(NamedTuple):
    median: float
    spread: float  # the standard deviation of the log


# A smooth kernel that may all but ignore inputs, and a rough one that keeps them all in play.
FAMILIES = [Family(nu=math.inf, spread=1.2), Family(nu=2.5, spread=0.6)]
_LENGTHSCALE = _LogNormal(median=0.3, spread=1.0)  # the common one, which grows with the root of D
_AMPLITUDE = _LogNormal(median=1.0, spread=2.0)
_NOISE = _LogNormal(median=math.exp(-10), spread=4.0)
_WARP = _LogNormal(median=1.0, spread=3.0)  # of e^t
LEAST_NOISE = 1e-8
_SIZE_LIMITS = 0.01, 1e3  # on the lengthscales and the amplitude
_NOISE_LIMITS = LEAST_NOISE, 2.0
_NEAREST_POLE = 0.1  # of the warp's logarithm, in median distances from the end of the data
_MANY_POINTS = 200


class Fit(NamedTuple):
    """Hyperparameters for inputs in the unit cube and warped, standardized outputs."""

    nu: float
    theta: Array  # the logs of D lengthscales, the amplitude and the noise variance, then the warp
    constant: float
    loss: float  # minus the log of the likelihood times the prior

    @property
    def amplitude(self) -> float:
        return math.exp(self.theta[-3])

    @property
    def noise(self) -> float:
        """The noise variance of the values that were told without one."""
        return np.exp(self.theta[-2])

    @property
    def t(self) -> float:
        """The strength of the warp, which is zero if there is none."""
        return self.theta[-1]


class Targets(NamedTuple):
    """Warped values z = shift + scale * `standard`, and the slopes of `standard` in the values."""

    standard: Array
    slopes: Array
    shift: float
    scale: float


def targets(y: Array, t: float, rows: Array | slice = slice(None)) -> Targets:
    """Warp values and standardize them. The shift and the scale are taken from the `rows`."""
    if t:
        z, slopes = warp(y, y.min(), y.max(), t)
    else:
        z = y
        slopes = np.ones_like(y)
    chosen = z[rows]
    shift = chosen.sum() / len(chosen)
    scale = math.sqrt((chosen - shift) @ (chosen - shift) / len(chosen))
    if scale <= 1e-14 * abs(shift):  # constant so far
        scale = abs(shift) or 1.0
    return Targets(standard=(z - shift) / scale, slopes=slopes / scale, shift=shift, scale=scale)


def gaussian_loss(
    theta: Array, nu: float, X: Array, y: Array, known: Array, places: Array | None = None
) -> tuple[float, Array, float, Array, Array]:
    """Return minus the log marginal likelihood, its gradient, and the best constant mean.

    The constant has a wide normal prior, of variance 100. The gradients in `y` and in the `known`
    noise variances follow. Where those are NaN, the noise is the last of the D + 2 `theta`.
    If settings repeat, `places` gives the row of `X` for each value.
    """
    from r2bo._fitting.compiled_pairs import covariances, loss_gradient

    amplitude, noise = np.exp(theta[-2:])
    Z = np.array((X * np.exp(-theta[:-2])).T, order="C")
    learned = np.isnan(known)
    variances = np.where(learned, noise, known + LEAST_NOISE)
    pooled = None
    if places is not None:
        pooled = Pooled.of(y, variances, places)
        y = pooled.means
        variances = pooled.noise
    K, signal, slopes = covariances(Z, nu, amplitude, variances)
    # The lower triangle of a C array is the upper one of its Fortran transpose.
    factor, failed = lapack.dpotrf(K.T, clean=False, overwrite_a=True)
    if failed:
        return 1e10, 0 * theta, 0.0, np.zeros(len(known)), np.zeros(len(known))
    log_root = np.log(factor.diagonal()).sum()
    sums, solved = lapack.dpotrs(factor, np.array([np.ones_like(y), y]).T)[0].T
    constant = sums @ y / (sums.sum() + 1e-2)
    alpha = solved - constant * sums
    inverse = lapack.dpotri(factor, overwrite_c=True)[0].T
    gradient, by_noise = loss_gradient(Z, inverse, alpha, signal, slopes)
    value = 0.5 * alpha @ (y - constant) + log_root + 0.5e-2 * constant**2
    if pooled is not None:
        alpha, diagonal = pooled.spread(alpha, inverse.diagonal())
        value += pooled.loss()
        by_noise = 0.5 * (diagonal - alpha**2)
    gradient[-1] = noise * (by_noise @ learned)
    return value, gradient, constant, alpha, by_noise


def loss(
    theta: Array, nu: float, data: Data, counts: Array, warped: bool, places: Array | None = None
) -> tuple[float, Array, float]:
    """As `gaussian_loss`, for the density of the values as told, with the warp last in `theta`.

    Each value's term in the Jacobian has the weight in `counts`.
    """
    n = len(data.y)
    # The warp's formulas divide by t, so it is kept away from zero.
    t = math.copysign(max(abs(theta[-1]), 1e-4), theta[-1]) if warped else 0.0
    z, slopes, _, scale = targets(data.y, t)
    known = data.noise * slopes**2
    value, gradient, constant, by_z, by_noise = gaussian_loss(
        theta=theta[:-1], nu=nu, X=data.X, y=z, known=known, places=places
    )
    by_t = 0.0
    if warped:
        # The warp is log(1 + v (e^t - 1)) / t, with v the value's place in the range. Standardizing
        # undoes the factor 1 / t. What follows are derivatives in t, first of that logarithm.
        by_log = (data.y - data.y.min()) * slopes * (scale * t / -math.expm1(-t))
        change = (by_log - by_log.sum() / n) / (t * scale)
        log_scale = change @ z / n
        log_slopes = 1 / -math.expm1(-t) - by_log - log_scale
        by_t = by_z @ (change - z * log_scale)
        by_t += (2 * by_noise * np.fmax(known, 0) - counts) @ log_slopes
    value += 0.5 * n * math.log(2 * math.pi) - np.log(slopes) @ counts
    return value, np.append(gradient, by_t), constant


@functools.cache
def prior_of(family: Family, groups: tuple[int, ...]) -> tuple[Array, Array, float]:
    """Return the prior's mean, precision and log normalizer."""
    D = len(groups)
    others = _AMPLITUDE, _NOISE, _WARP
    same_input = np.equal.outer(groups, groups)
    # Two labels lie about twice as far apart as two values of a number, for their lengthscales.
    scales = np.where(same_input.sum(1) > 1, 2.0, 1.0)
    lengthscales = _LENGTHSCALE.median * math.sqrt(len(set(groups))) * scales
    mean = np.log(np.append(lengthscales, [prior.median for prior in others]))
    covariance = np.diag(np.square([0.0] * D + [prior.spread for prior in others]))
    # The columns of one input share half of their spread.
    covariance[:D, :D] = _LENGTHSCALE.spread**2 + family.spread**2 * (same_input + np.eye(D)) / 2
    return mean, np.linalg.inv(covariance), 0.5 * np.linalg.slogdet(covariance)[1]


def _counts(y: Array) -> Array:
    """Return each value's weight in the warp's Jacobian, such that equal values count as one.

    Otherwise the warp would raise the likelihood by stretching the place where values tie.
    """
    cells = ((y - y.min()) / (1e-12 * np.ptp(y) or 1.0)).round()
    _, places, sizes = np.unique(cells, return_inverse=True, return_counts=True)
    return len(y) / len(sizes) / sizes[places]


def _warp_limit(distances: Array) -> float:
    """Return the greatest `t`, given the values' distances from the end on the pole's side.

    The likelihood is unbounded as the logarithm's pole nears that end. If values tie there, it is a
    bound that the output reaches. A search crowds there, and would draw the pole after it.
    """
    apart = distances[distances > 1e-12 * distances.max()]
    is_tied = len(distances) - len(apart) > 1
    pole = np.quantile(apart, 0.75) if is_tied else _NEAREST_POLE * np.median(apart)
    return min(np.log1p(distances.max() / pole), 20.0)


def _limits(data: Data, warped: bool) -> list[list[float]]:
    """Return the least and the greatest value of each entry of `theta`."""
    limits = np.log([_SIZE_LIMITS] * (data.X.shape[1] + 1) + [_NOISE_LIMITS]).tolist()
    if not warped:
        return [*limits, [0.0, 0.0]]
    least_t = -_warp_limit(data.y.max() - data.y)
    greatest_t = _warp_limit(data.y - data.y.min())
    return [*limits, [least_t, greatest_t]]


def fit(
    family: Family, data: Data, start: Array | None, warped: bool, groups: tuple[int, ...]
) -> Fit:
    """Maximize the posterior density. A warp that gains less than one in its log is dropped."""
    data = data.rows(data.support())
    distinct, places = settings(data.X)
    mean, precision, normalizer = prior_of(family, groups)
    if start is None and len(distinct) > _MANY_POINTS:  # a third costs little, and gets close
        third = data.rows(places % 3 == 0)
        start = fit(family, third, start=None, warped=warped, groups=groups).theta
    if start is None:
        start = np.append(mean[:-2], [-5.0, 0.0])
    data = data._replace(X=data.X[distinct] - data.X.mean(0))
    counts = _counts(data.y)
    repeats = places if len(distinct) < len(places) else None
    warped = warped and bool(np.ptp(data.y) > 1e-12 * abs(data.y[0]))

    def penalized(theta: Array, warped: bool) -> tuple[float, Array, float]:
        value, gradient, constant = loss(
            theta=theta, nu=family.nu, data=data, counts=counts, warped=warped, places=repeats
        )
        pull = precision @ (theta - mean)
        return value + 0.5 * pull @ (theta - mean) + normalizer, gradient + pull, constant

    theta = optimize.fmin_l_bfgs_b(
        lambda theta: penalized(theta, warped)[:2],
        start,
        bounds=_limits(data, warped),
        factr=5e10,
        pgtol=0.02,
        maxiter=100,
    )[0]
    without_warp = np.append(theta[:-1], 0.0)
    value, _, constant = penalized(without_warp, warped=False)
    plain = Fit(nu=family.nu, theta=without_warp, constant=constant, loss=value)
    if not theta[-1]:
        return plain
    value, _, constant = penalized(theta, warped=True)
    with_warp = Fit(nu=family.nu, theta=theta, constant=constant, loss=value + 1)
    return with_warp if with_warp.loss < plain.loss else plain
