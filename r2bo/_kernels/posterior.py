"""Conditional samples of stationary GPs at single points, and their gradient, without autograd.

The optimizer calls this hundreds of times on a few points, where the cost of dispatching torch
operations exceeds the arithmetic. `ConditionedGP.sample` is the same computation in torch.
"""

import math

import numpy as np

from r2bo._kernels.runtime import kernel

Array = np.ndarray


@kernel(fastmath={"contract", "reassoc"})
def forward(
    X: Array,
    nu: float,
    frame: Array,
    points: Array,
    moments: Array,
    matrix: Array,
    normals: Array,
    column: int,
    members: int,
    out: Array,
) -> tuple[Array, Array, Array]:
    """Write samples of G GPs into `out`, and return what `backward` needs.

    Args:
        X: `b x D` inputs.
        nu: The Matern smoothness, infinite for RBF.
        frame: `2 x G x D`: features are (x - frame[0]) * frame[1].
        points: `G x D x n` features of the known points.
        moments: `3 x G`: prior mean, prior variance and jitter.
        matrix: `G x n x (r + S)`: maps correlations to r whitened covariances and S mean shifts.
        normals: `G x S` standard normal draws.
        column: The first output of these GPs.
        members: G if the GPs are members of an ensemble for one output, else 1.
        out: `H x b x 1 x outputs`, with H = S members.
    """
    (G, D, n), b, S = points.shape, len(X), normals.shape[1]
    r = matrix.shape[2] - S
    rows, slopes = np.empty((b, n)), np.empty((G, b, n))
    products, deviations = np.empty((G, b, r + S)), np.empty((G, b))
    for g in range(G):
        for c in range(b):
            row = rows[c]
            for i in range(n):
                row[i] = 0.0
            for d in range(D):
                x = (X[c, d] - frame[0, g, d]) * frame[1, g, d]
                for i in range(n):
                    row[i] += (x - points[g, d, i]) ** 2
            for i in range(n):  # the slope is twice the derivative in the squared distance
                if nu == math.inf:
                    row[i] = math.exp(-0.5 * row[i])
                    slopes[g, c, i] = -row[i]
                else:
                    t = math.sqrt(2 * nu * row[i])
                    decay = math.exp(-t)
                    row[i] = (1 + t + t * t / 3) * decay if nu == 2.5 else (1 + t) * decay
                    slopes[g, c, i] = -5 / 3 * (1 + t) * decay if nu == 2.5 else -3 * decay
        np.dot(rows, matrix[g], products[g])
        first, output = (g, column) if members > 1 else (0, column + g)
        for c in range(b):
            explained = 0.0
            for i in range(r):
                explained += products[g, c, i] ** 2
            deviation = math.sqrt(max(moments[1, g] - explained, 0.0) + moments[2, g])
            deviations[g, c] = deviation if explained < moments[1, g] else math.inf
            for k in range(S):
                shift = products[g, c, r + k] + deviation * normals[g, k]
                out[first + k * members, c, 0, output] = moments[0, g] + shift
    return slopes, products, deviations


@kernel(fastmath={"contract", "reassoc"})
def backward(
    X: Array,
    frame: Array,
    points: Array,
    matrix: Array,
    normals: Array,
    column: int,
    members: int,
    slopes: Array,
    products: Array,
    deviations: Array,
    grad_out: Array,
    grad_X: Array,
) -> None:
    """Add the gradient in `X` to `grad_X`, given that in `out`."""
    (G, D, n), b, S = points.shape, len(X), normals.shape[1]
    r = matrix.shape[2] - S
    grad_products, grad_rows = np.empty((b, r + S)), np.empty((b, n))
    for g in range(G):
        first, output = (g, column) if members > 1 else (0, column + g)
        for c in range(b):
            grad_deviation = 0.0
            for k in range(S):
                grad = grad_out[first + k * members, c, 0, output]
                grad_products[c, r + k] = grad
                grad_deviation += grad * normals[g, k]
            factor = -grad_deviation / deviations[g, c]
            for i in range(r):
                grad_products[c, i] = factor * products[g, c, i]
        np.dot(grad_products, matrix[g].T, grad_rows)
        for c in range(b):
            for d in range(D):
                x = (X[c, d] - frame[0, g, d]) * frame[1, g, d]
                grad = 0.0
                for i in range(n):
                    grad += grad_rows[c, i] * slopes[g, c, i] * (x - points[g, d, i])
                grad_X[c, d] += grad * frame[1, g, d]
