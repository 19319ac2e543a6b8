"""The work on all pairs of points in the marginal likelihood. Only lower triangles are used."""

import numpy as np

from r2bo._engine.backends.numba.correlation import correlation
from r2bo._support.compiling import Array1, Array2, compiled

Array = np.ndarray


@compiled(fastmath={"contract"})
def covariances(
    Z: Array2, nu: float, amplitude: float, noise: Array1
) -> tuple[Array, Array, Array]:
    """Return the covariance of `D x n` scaled inputs, the same without noise, and its slopes."""
    D, n = Z.shape
    K = np.empty((n, n))
    signal = np.empty((n, n))
    slopes = np.empty((n, n))
    for i in range(n):
        row = K[i]
        signal_row = signal[i]
        slope_row = slopes[i]
        row[:] = 0.0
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
    return K, signal, slopes


@compiled(fastmath={"contract", "reassoc"})
def loss_gradient(
    Z: Array2, inverse: Array2, alpha: Array1, signal: Array2, slopes: Array2
) -> tuple[Array, Array]:
    """Return the gradient in the D log lengthscales and the log amplitude, and that in the noise.

    The first has one more entry, for the caller to fill.
    """
    # d loss = tr(W dK) / 2 with W = K^-1 - alpha alpha^T, and dK / d log l = -slope (z - z')^2
    D, n = Z.shape
    gradient = np.zeros(D + 2)
    weights = np.empty(n)
    by_noise = np.empty(n)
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
    return gradient, by_noise
