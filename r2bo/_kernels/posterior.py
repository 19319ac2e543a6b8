"""Conditional samples of stationary GPs at single points, and their gradient, without autograd.

The optimizer calls this hundreds of times on a few points, where the cost of dispatching torch
operations exceeds the arithmetic. `ConditionedGP.sample` is the same computation in torch.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from r2bo._kernels.runtime import inline, kernel

Array = np.ndarray
_TILE = 20  # points at a time: their products stay in cache, and BLAS starts no threads for small n


@inline
def _correlate(x: Array, nu: float, frame: Array, points: Array, row: Array, slopes: Array) -> None:
    """Write a point's n correlations, and twice their derivatives in the squared distance."""
    D, n = points.shape
    for i in range(n):
        row[i] = 0.0
    for d in range(D):
        feature = (x[d] - frame[0, d]) * frame[1, d]
        for i in range(n):
            row[i] += (feature - points[d, i]) ** 2
    for i in range(n):
        if nu == math.inf:
            row[i] = math.exp(-0.5 * row[i])
            slopes[i] = -row[i]
        else:
            t = math.sqrt(2 * nu * row[i])
            decay = math.exp(-t)
            row[i] = (1 + t + t * t / 3) * decay if nu == 2.5 else (1 + t) * decay
            slopes[i] = -5 / 3 * (1 + t) * decay if nu == 2.5 else -3 * decay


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
    keep: bool,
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
        keep: Whether `backward` will be called.
    """
    (G, _, n), b, S = points.shape, len(X), normals.shape[1]
    r = matrix.shape[2] - S
    kept = b if keep else min(b, _TILE)
    rows, slopes = np.empty((min(b, _TILE), n)), np.empty((G, kept, n))
    products, deviations = np.empty((G, kept, r + S)), np.empty((G, kept))
    for start in range(0, b, _TILE):
        count, at = min(_TILE, b - start), start if keep else 0
        for g in range(G):
            for c in range(count):
                _correlate(X[start + c], nu, frame[:, g], points[g], rows[c], slopes[g, at + c])
            product = products[g, at : at + count]
            np.dot(rows[:count], matrix[g], product)
            first, output = (g, column) if members > 1 else (0, column + g)
            for c in range(count):
                explained, row = 0.0, product[c]
                for i in range(r):
                    explained += row[i] ** 2
                deviation = math.sqrt(max(moments[1, g] - explained, 0.0) + moments[2, g])
                deviations[g, at + c] = deviation if explained < moments[1, g] else math.inf
                shifts = row[r:]
                for k in range(S):
                    shifts[k] += moments[0, g] + deviation * normals[g, k]
            for k in range(S):
                target, source = out[first + k * members, start:, 0, output], product[:, r + k]
                for c in range(count):
                    target[c] = source[c]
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


class FusedSampler(NamedTuple):
    """The arguments of `forward` for each group of GPs."""

    groups: list[tuple[Any, ...]]
    num_samples: int
    outputs: int

    def sample(self, X: Array, keep: bool) -> tuple[Array, Callable[[Array], Array]]:
        """Return `H x b x 1 x outputs` samples at `b x D` points, and the map back of gradients."""
        X = np.array(X, dtype=np.float64, order="C")
        out = np.empty((self.num_samples, len(X), 1, self.outputs))
        saved = [forward(X, *group, out, keep) for group in self.groups]

        def pull_back(grad_out: Array) -> Array:
            grad_out, grad_X = np.ascontiguousarray(grad_out), np.zeros(X.shape)
            for (_, frame, points, _, *rest), kept in zip(self.groups, saved, strict=True):
                backward(X, frame, points, *rest, *kept, grad_out, grad_X)
            return grad_X

        return out, pull_back
