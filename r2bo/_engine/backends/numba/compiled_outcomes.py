"""`Outcomes` without autograd: an affine map of samples, and the constraints' sigmoids."""

import math

import numpy as np

from r2bo._support.compiling import Array1, Array2, Array3, Array4, compiled, inline

Array = np.ndarray
_BEND = 1 / math.sqrt(3)  # where the Cauchy density of BoTorch's `fatmoid` has its inflection


@inline
def _sigmoid(margin: float, fat: bool) -> tuple[float, float, float]:
    """Return a sigmoid as the two parts of `factor * exp(log)`, and the slope of its log."""
    if fat:
        distance = min(abs(margin), 1e100) + _BEND
        density = 1 / (1 + distance * distance)
        value = 2 / 3 * density if margin < 0 else 1 - 2 / 3 * density
        return value, 0.0, 4 / 3 * distance * density * (density / value)
    small = math.exp(-abs(margin))
    slope = (1.0 if margin < 0 else small) / (1 + small)
    return 1 / (1 + small), min(margin, 0.0), slope


@inline
def _combine(weights: Array, logs: Array, c: int, shift: float) -> float:
    """Multiply batch c of `H x b x q` weights by `exp(logs - shift)`. Return their largest."""
    H, _, q = weights.shape
    largest = 0.0
    for h in range(H):
        for i in range(q):
            if logs[h, c, i] != shift:
                weights[h, c, i] *= math.exp(logs[h, c, i] - shift)
            largest = max(largest, weights[h, c, i])
    return largest


@compiled(fastmath={"contract"})
def forward(
    samples: Array4, affine: Array2, eta: Array1, fat: Array1, relative: bool
) -> tuple[Array, Array, Array, Array]:
    """Return the objectives, the feasibility weights, the slopes of their logs, and `b` logs.

    `fat` is one for each constraint whose sigmoid has a fat tail, and zero for the others.
    If `relative`, each batch's weights are divided by their largest, whose log is that last result.
    """
    H, b, q, outputs = samples.shape
    C = len(eta)
    M = affine.shape[1] - C
    rows = samples.reshape(-1, outputs)
    Y = np.empty((len(rows), M))
    slopes = np.empty((len(rows), C))
    # Each weight is held as `factors * exp(logs)`, so that it cannot underflow.
    factors = np.ones(len(rows))
    logs = np.zeros(len(rows))
    for i in range(len(rows)):
        for k in range(M + C):
            value = affine[outputs, k]
            for o in range(outputs):
                value += rows[i, o] * affine[o, k]
            if k < M:
                Y[i, k] = value
                continue
            factor, log, slope = _sigmoid(-value / eta[k - M], fat[k - M] > 0)
            factors[i] *= factor
            logs[i] += log
            slopes[i, k - M] = slope
            if factors[i] < 1e-100:
                logs[i] += math.log(factors[i])
                factors[i] = 1.0

    weights = factors.reshape(H, b, q)
    logs_by_batch = logs.reshape(H, b, q)
    log_largest = np.zeros(b)
    if C > 0:
        for c in range(b):
            shift = logs_by_batch[:, c].max() if relative else 0.0
            largest = _combine(weights, logs_by_batch, c, shift)
            if relative:
                for h in range(H):
                    for i in range(q):
                        weights[h, c, i] /= largest
                log_largest[c] = shift + math.log(largest)
    return Y.reshape(H, b, q, M), weights, slopes, log_largest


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
    H, b, q, M = grad_Y.shape
    outputs = len(affine) - 1
    rows = grad_Y.reshape(-1, M)
    result = np.zeros((H * b * q, outputs))
    for i in range(len(rows)):
        for k in range(M + len(eta)):
            if k < M:
                grad = rows[i, k]
            else:
                grad = -grad_weights.flat[i] * weights.flat[i] * slopes[i, k - M] / eta[k - M]
            if not grad:
                continue
            for o in range(outputs):
                result[i, o] += grad * affine[o, k]
    return result.reshape(H, b, q, outputs)
