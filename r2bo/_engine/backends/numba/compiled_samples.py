"""Conditional samples of stationary GPs, and their gradient, without autograd.

The optimizer calls this hundreds of times on a few points, where the cost of dispatching torch
operations exceeds the arithmetic. `ExactGP.sample` is the same computation in torch.
"""

import math

import numpy as np

from r2bo._engine.backends.numba.correlation import correlation, decay
from r2bo._engine.backends.numba.matmul import ROWS, multiply
from r2bo._engine.backends.numba.simd import LANES
from r2bo._engine.posterior.linalg import JITTER
from r2bo._support.compiling import (
    Array1,
    Array2,
    Array3,
    Array4,
    compiled,
    fused_multiply_add,
    inline,
    reordering,
)

Array = np.ndarray
_TILE = 24  # points at a time, whose products stay in cache


@inline
def _between(x: Array, other: Array, frame: Array, nu: float) -> tuple[float, float]:
    square = 0.0
    for d in range(len(x)):
        square += ((x[d] - other[d]) * frame[1, d]) ** 2
    return correlation(nu, square)


@inline
def _factor(
    x: Array, rows: Array, r: int, width: int, gp: tuple[Array, Array, float], L: Array
) -> None:
    """Write the Cholesky factor of the conditional covariance of one batch's qT values."""
    frame, tasks, nu = gp
    T = len(tasks)
    for i in range(len(L)):
        point, task = divmod(i, T)
        own, least = rows[point, task * width :], JITTER * tasks[task, task]
        left = tasks[task, task] - _dot(own, own, r)
        for j in range(i):
            other, second = divmod(j, T)
            prior = 1.0 if point == other else _between(x[point], x[other], frame, nu)[0]
            rest = prior * tasks[task, second] - _dot(own, rows[other, second * width :], r)
            # No entry can explain more than the variance that is left. Rounding may say otherwise
            # where a GP is very smooth, and each further point would multiply that error.
            most = math.sqrt(max(left, 0.0) + least)
            L[i, j] = min(max((rest - _dot(L[i], L[j], j)) / L[j, j], -most), most)
            left -= L[i, j] ** 2
        L[i, i] = math.sqrt(max(left, 0.0) + least)


@reordering
def _dot(a: Array, b: Array, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@fused_multiply_add
def _add(target: Array, factor: float, source: Array, count: int, constant: float) -> None:
    for k in range(count):
        target[k] += factor * source[k] + constant


@compiled(fastmath={"contract"})
def forward(
    frame: Array3,
    points: Array3,
    constant: Array2,
    tasks: Array3,
    normals: Array3,
    smoothness: Array1,
    r: int,
    members: int,
    column: int,
    panels: Array4,
    extents: Array3,
    X: Array3,
    out: Array4,
    keep: bool,
) -> tuple[Array, Array, Array]:
    """Write samples of G GPs into `out`. If `keep`, return what `backward` needs.

    Args:
        frame: `G x 2 x D`: scaled inputs are (x - frame[:, 0]) * frame[:, 1].
        points: The `G x D x n` scaled known points.
        constant: `G x T` prior means.
        tasks: `G x T x T` prior covariances.
        normals: `G x qT x S` standard normal draws.
        members: G if the GPs are members of an ensemble, else 1.
        column: The first output of these GPs.
        panels: With `extents`, the packed `G x n x T (r + S)` matrix that gives each task r
            whitened covariances and S mean shifts.
        X: `b x q x D` points.
        out: `H x b x q x outputs`, with H at most S members.
    """
    (G, D, n), (b, q, _), (_, N, S), T = points.shape, X.shape, normals.shape, tasks.shape[1]
    width, tile, outputs, flat = r + S, max(1, _TILE // q), out.shape[3], out.reshape(-1)
    kept, S = b if keep else min(b, tile), len(out) // members
    rows, slopes = np.zeros((min(b, tile) * q + ROWS, n)), np.empty((G, kept * q, n))
    products = np.empty((G, kept * q + ROWS, panels.shape[1] * LANES))
    factors = np.empty((G, kept, N, N))
    for start in range(0, b, tile):
        count, at = min(tile, b - start), start if keep else 0
        for g in range(G):
            nu = smoothness[g]
            for k in range(count * q):
                row, slope = rows[k], slopes[g, at * q + k]
                row[:] = 0.0
                for d in range(D):
                    scaled = (X[start + k // q, k % q, d] - frame[g, 0, d]) * frame[g, 1, d]
                    for i in range(n):
                        row[i] += (scaled - points[g, d, i]) ** 2
                for i in range(n):
                    row[i], slope[i] = correlation(nu, row[i])
            own = products[g, at * q :]
            multiply(rows, count * q, panels[g], extents[g], own)
            first, output = (g, column) if members > 1 else (0, column + g * T)
            for c in range(count):
                L = factors[g, at + c]
                _factor(X[start + c], own[c * q :], r, width, (frame[g], tasks[g], nu), L)
                for i in range(N):
                    point, task = c * q + i // T, i % T
                    sample = own[point, task * width + r :]
                    for j in range(i + 1):
                        _add(sample, L[i, j], normals[g, j], S, 0.0 if j else constant[g, task])
                    place = (first * b * q + start * q + point) * outputs + output + task
                    for s in range(S):
                        flat[np.uintp(place + s * members * b * q * outputs)] = sample[s]
    return slopes, products, factors


@compiled(fastmath={"contract", "reassoc"})
def backward(
    frame: Array3,
    points: Array3,
    constant: Array2,
    tasks: Array3,
    normals: Array3,
    smoothness: Array1,
    r: int,
    members: int,
    column: int,
    panels: Array4,
    extents: Array3,
    X: Array3,
    slopes: Array3,
    products: Array3,
    factors: Array4,
    grad_out: Array4,
    grad_X: Array3,
) -> None:
    """Add the gradient in `X` to `grad_X`, given that in `out`. The matrix comes transposed."""
    (G, D, n), (b, q, _), (_, N, S), T = points.shape, X.shape, normals.shape, tasks.shape[1]
    width, outputs, flat = r + S, grad_out.shape[3], grad_out.reshape(-1)
    grads, grad_L = np.zeros((b * q + ROWS, T * width)), np.empty((N, N))
    grad_rows = np.empty((b * q + ROWS, panels.shape[1] * LANES))
    for g in range(G):
        first, output = (g, column) if members > 1 else (0, column + g * T)
        for c in range(b):
            L, own, white = factors[g, c], grads[c * q :], products[g, c * q :]
            for i in range(N):
                point, task = divmod(i, T)
                own[point, task * width : task * width + r] = 0.0
                grad = own[point, task * width + r :]
                place = ((first * b + c) * q + point) * outputs + output + task
                for s in range(S):
                    grad[s] = flat[np.uintp(place + s * members * b * q * outputs)]
                for j in range(i + 1):
                    grad_L[i, j] = _dot(grad, normals[g, j], S)
            for i in range(N - 1, -1, -1):  # `_factor`, undone step by step
                for j in range(i, -1, -1):
                    (point, task), (other, second) = divmod(i, T), divmod(j, T)
                    rest = grad_L[i, j] / L[j, j]
                    if j < i:
                        grad_L[j, j] -= rest * L[i, j]
                    else:
                        rest *= 0.5 if L[i, i] > math.sqrt(JITTER * tasks[g, task, task]) else 0.0
                    _add(grad_L[i], -rest, L[j], j, 0.0)
                    _add(grad_L[j], -rest, L[i], j, 0.0)
                    _add(own[point, task * width :], -rest, white[other, second * width :], r, 0.0)
                    _add(own[other, second * width :], -rest, white[point, task * width :], r, 0.0)
                    if point != other:
                        x, y = X[c, point], X[c, other]
                        rest *= tasks[g, task, second] * _between(x, y, frame[g], smoothness[g])[1]
                        for d in range(D):
                            step = rest * (x[d] - y[d]) * frame[g, 1, d] ** 2
                            grad_X[c, point, d] += step
                            grad_X[c, other, d] -= step
        multiply(grads, b * q, panels[g], extents[g], grad_rows)
        for k in range(b * q):
            for d in range(D):
                scaled, total = (X[k // q, k % q, d] - frame[g, 0, d]) * frame[g, 1, d], 0.0
                for i in range(n):
                    total += grad_rows[k, i] * slopes[g, k, i] * (scaled - points[g, d, i])
                grad_X[k // q, k % q, d] += total * frame[g, 1, d]


@compiled(fastmath={"contract"})
def unwarp(samples: Array2, constants: Array2, slopes: Array2) -> None:
    """Apply `LogWarp.inverse` in place, given each column's constants. A t of 0 leaves it alone.

    The rows of `slopes` are written in turn, so that one row will do where none is needed.
    """
    for i in range(len(samples)):
        row, out = samples[i], slopes[i % len(slopes)]
        for k in range(len(row)):
            low, unit, t = constants[0, k], constants[1, k], constants[2, k]
            shift, scale, most = constants[3, k], constants[4, k], constants[5, k]
            sample = row[k]
            z = shift + scale * sample
            inside = min(max(z, 0.0), 1.0)
            grown = most * decay(max(t, 0.0) - t * inside)
            value = (low - unit) + grown + t * grown * (z - inside)
            row[k], out[k] = (value, t * grown * scale) if t else (sample, 1.0)
