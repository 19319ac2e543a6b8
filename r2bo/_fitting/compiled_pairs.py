"""The work on all pairs of points in the marginal likelihood. Only lower triangles are used."""

import numpy as np

from r2bo._engine.backends.numba.correlation import correlation
from r2bo._support.compiling import Array1, Array2, compiled

Array = np.ndarray


def covariances(Z: Array, nu: float, amplitude: float, noise: Array) -> tuple[Array, Array, Array]:
    """Return the covariance of `D x n` scaled inputs, the same without noise, and its slopes."""
    n = Z.shape[1]
    K, signal, slopes = (np.empty((n, n)) for _ in range(3))
    _covariances(Z, nu, amplitude, noise, K, signal, slopes)
    return K, signal, slopes


@compiled(fastmath={"contract"}, _nrt=False)
def _covariances(
    Z: Array2, nu: float, amplitude: float, noise: Array1, K: Array2, signal: Array2, slopes: Array2
) -> None:
    D, n = Z.shape
    for i in range(n):
        row = K[i]
        signal_row = signal[i]
        slope_row = slopes[i]
        for j in range(n):
            row[j] = 0.0
        for d in range(D):
            z = Z[d, i]
            others = Z[d]
            for j in range(i + 1):
                row[j] += (z - others[j]) ** 2
        for j in range(i + 1):
            value, slope = correlation(nu, row[j])
            row[j] = amplitude * value
            signal_row[j] = amplitude * value
            slope_row[j] = amplitude * slope
        row[i] += noise[i]


def loss_gradient(
    Z: Array, inverse: Array, alpha: Array, signal: Array, slopes: Array
) -> tuple[Array, Array]:
    """Return the gradient in the D log lengthscales and the log amplitude, and that in the noise.

    The first has one more entry, for the caller to fill.
    """
    D, n = Z.shape
    gradient = np.zeros(D + 2)
    by_noise = np.empty(n)
    _loss_gradient(Z, inverse, alpha, signal, slopes, np.empty(n), gradient, by_noise)
    return gradient, by_noise


@compiled(fastmath={"contract", "reassoc"}, _nrt=False)
def _loss_gradient(
    Z: Array2,
    inverse: Array2,
    alpha: Array1,
    signal: Array2,
    slopes: Array2,
    weights: Array1,
    gradient: Array1,
    by_noise: Array1,
) -> None:
    # d loss = tr(W dK) / 2 with W = K^-1 - alpha alpha^T, and dK / d log l = -slope (z - z')^2
    D, n = Z.shape
    for i in range(n):
        by_noise[i] = 0.5 * (inverse[i, i] - alpha[i] ** 2)
        total = by_noise[i] * signal[i, i]
        for j in range(i):
            W = inverse[i, j] - alpha[i] * alpha[j]
            weights[j] = W * slopes[i, j]
            total += W * signal[i, j]
        gradient[D] += total
        for d in range(D):
            total = 0.0
            z = Z[d, i]
            others = Z[d]
            for j in range(i):
                total += weights[j] * (z - others[j]) ** 2
            gradient[d] -= total
