"""`Outcomes` without autograd: an affine map of samples, and the constraints' sigmoids."""

import math

import numpy as np

from r2bo._support.compiling import Array1, Array2, Array3, Array4, compiled, inline

Array = np.ndarray
_BEND = 1 / math.sqrt(3)  # where the Cauchy density of BoTorch's `fatmoid` has its inflection


@inline
def _sigmoid(margin: float, fat: bool) -> tuple[float, float, float]:
    """Return a sigmoid as a factor and the log of another, and the slope of its log."""
    if fat:
        distance = min(abs(margin), 1e100) + _BEND
        density = 1 / (1 + distance * distance)
        value = 2 / 3 * density if margin < 0 else 1 - 2 / 3 * density
        return value, 0.0, 4 / 3 * distance * density * (density / value)
    small = math.exp(-abs(margin))
    return 1 / (1 + small), min(margin, 0.0), (1.0 if margin < 0 else small) / (1 + small)


@compiled(fastmath={"contract"})
def forward(
    samples: Array4, affine: Array2, eta: Array1, fat: Array1, relative: bool
) -> tuple[Array, Array, Array, Array]:
    """Return the objectives, the feasibility weights, the slopes of their logs, and `b` logs.

    `fat` is one for each constraint whose sigmoid has a fat tail, and zero for the others.
    If `relative`, each batch's weights are divided by their largest, whose log is that last result.
    """
    (H, b, q, outputs), C = samples.shape, len(eta)
    M, rows = affine.shape[1] - C, samples.reshape(-1, outputs)
    Y, slopes = np.empty((len(rows), M)), np.empty((len(rows), C))
    weights, logs = np.ones(len(rows)), np.zeros(len(rows))
    for i in range(len(rows)):
        for k in range(M + C):
            value = affine[outputs, k]
            for o in range(outputs):
                value += rows[i, o] * affine[o, k]
            if k < M:
                Y[i, k] = value
                continue
            factor, log, slope = _sigmoid(-value / eta[k - M], fat[k - M] > 0)
            weights[i], logs[i], slopes[i, k - M] = weights[i] * factor, logs[i] + log, slope
            if weights[i] < 1e-100:  # moved to the log before it can underflow
                weights[i], logs[i] = 1.0, logs[i] + math.log(weights[i])
    shares, powers, top = weights.reshape(H, b, q), logs.reshape(H, b, q), np.zeros(b)
    for c in range(b if C else 0):
        shift, most = powers[:, c].max() if relative else 0.0, 0.0
        for h in range(H):
            for i in range(q):
                if powers[h, c, i] != shift:
                    shares[h, c, i] *= math.exp(powers[h, c, i] - shift)
                most = max(most, shares[h, c, i])
        for h in range(H if relative else 0):
            for i in range(q):
                shares[h, c, i] /= most
        top[c] = shift + math.log(most) if relative else 0.0
    return Y.reshape(H, b, q, M), shares, slopes, top


@compiled(fastmath={"contract"})
def backward(
    grad_Y: Array4,
    grad_weights: Array3,
    weights: Array3,
    slopes: Array2,
    affine: Array2,
    eta: Array1,
) -> Array:
    """Return the gradient in the samples."""
    (H, b, q, M), outputs = grad_Y.shape, len(affine) - 1
    rows, result = grad_Y.reshape(-1, M), np.zeros((H * b * q, outputs))
    for i in range(len(rows)):
        for k in range(M + len(eta)):
            if k < M:
                grad = rows[i, k]
            else:
                grad = -grad_weights.flat[i] * weights.flat[i] * slopes[i, k - M] / eta[k - M]
            for o in range(outputs if grad else 0):
                result[i, o] += grad * affine[o, k]
    return result.reshape(H, b, q, outputs)
