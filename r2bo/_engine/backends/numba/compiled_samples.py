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
    x: Array, products: Array, r: int, width: int, frame: Array, tasks: Array, nu: float, L: Array
) -> None:
    """Write the Cholesky factor of the conditional covariance of one batch's qT values."""
    T = len(tasks)
    for i in range(len(L)):
        point, task = divmod(i, T)
        whitened = products[point, task * width :]
        jitter = JITTER * tasks[task, task]
        left = tasks[task, task] - _dot(whitened, whitened, r)
        for j in range(i):
            other, other_task = divmod(j, T)
            prior = 1.0 if point == other else _between(x[point], x[other], frame, nu)[0]
            prior_covariance = prior * tasks[task, other_task]
            covariance = prior_covariance - _dot(whitened, products[other, other_task * width :], r)
            # No entry can explain more than the variance that is left. Rounding may say otherwise
            # where a GP is very smooth, and each further point would multiply that error.
            most = math.sqrt(max(left, 0.0) + jitter)
            entry = (covariance - _dot(L[i], L[j], j)) / L[j, j]
            L[i, j] = min(max(entry, -most), most)
            left -= L[i, j] ** 2
        L[i, i] = math.sqrt(max(left, 0.0) + jitter)


@inline
def _correlate(x: Array, points: Array, frame: Array, nu: float, row: Array, slopes: Array) -> None:
    """Write a point's correlations with the `D x n` scaled known points, and their slopes."""
    D, n = points.shape
    row[:] = 0.0
    for d in range(D):
        scaled = (x[d] - frame[0, d]) * frame[1, d]
        for i in range(n):
            row[i] += (scaled - points[d, i]) ** 2
    for i in range(n):
        row[i], slopes[i] = correlation(nu, row[i])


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
    G, _, n = points.shape
    b, q, _ = X.shape
    N = normals.shape[1]
    T = tasks.shape[1]
    width = r + normals.shape[2]
    S = len(out) // members  # which may be fewer than there are draws
    outputs = out.shape[3]
    flat_out = out.reshape(-1)
    sample_stride = members * b * q * outputs

    tile = max(1, _TILE // q)
    num_kept = b if keep else min(b, tile)  # unless they are kept, each tile overwrites the last
    rows = np.zeros((min(b, tile) * q + ROWS, n))
    slopes = np.empty((G, num_kept * q, n))
    products = np.empty((G, num_kept * q + ROWS, panels.shape[1] * LANES))
    factors = np.empty((G, num_kept, N, N))

    for start in range(0, b, tile):
        count = min(tile, b - start)
        at = start if keep else 0
        for g in range(G):
            nu = smoothness[g]
            for k in range(count * q):
                x = X[start + k // q, k % q]
                _correlate(x, points[g], frame[g], nu, rows[k], slopes[g, at * q + k])
            tile_products = products[g, at * q :]
            multiply(rows, count * q, panels[g], extents[g], tile_products)
            # An ensemble's GPs give different samples, and other GPs give different outputs.
            first_sample = g if members > 1 else 0
            first_output = column if members > 1 else column + g * T
            for c in range(count):
                L = factors[g, at + c]
                _factor(X[start + c], tile_products[c * q :], r, width, frame[g], tasks[g], nu, L)
                for i in range(N):
                    point = c * q + i // T
                    task = i % T
                    sample = tile_products[point, task * width + r :]  # starts as the mean shifts
                    for j in range(i + 1):
                        _add(sample, L[i, j], normals[g, j], S, 0.0 if j else constant[g, task])
                    out_row = first_sample * b * q + start * q + point
                    place = out_row * outputs + first_output + task
                    for s in range(S):
                        flat_out[np.uintp(place + s * sample_stride)] = sample[s]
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
    G, D, n = points.shape
    b, q, _ = X.shape
    _, N, S = normals.shape
    T = tasks.shape[1]
    width = r + S
    outputs = grad_out.shape[3]
    flat_grad = grad_out.reshape(-1)
    sample_stride = members * b * q * outputs

    grad_products = np.zeros((b * q + ROWS, T * width))
    grad_L = np.empty((N, N))
    grad_rows = np.empty((b * q + ROWS, panels.shape[1] * LANES))

    for g in range(G):
        first_sample = g if members > 1 else 0
        first_output = column if members > 1 else column + g * T
        for c in range(b):
            L = factors[g, c]
            batch = products[g, c * q :]
            grad_batch = grad_products[c * q :]

            # From the samples to their mean shifts and to the Cholesky factor
            for i in range(N):
                point, task = divmod(i, T)
                grad_batch[point, task * width : task * width + r] = 0.0
                grad_sample = grad_batch[point, task * width + r :]
                out_row = (first_sample * b + c) * q + point
                place = out_row * outputs + first_output + task
                for s in range(S):
                    grad_sample[s] = flat_grad[np.uintp(place + s * sample_stride)]
                for j in range(i + 1):
                    grad_L[i, j] = _dot(grad_sample, normals[g, j], S)

            # Through `_factor`, in reverse, to the whitened covariances and the batch's own points
            for i in range(N - 1, -1, -1):
                for j in range(i, -1, -1):
                    point, task = divmod(i, T)
                    other, other_task = divmod(j, T)
                    grad = grad_L[i, j] / L[j, j]  # in the covariance of values i and j
                    if j < i:
                        grad_L[j, j] -= grad * L[i, j]
                    else:
                        grad *= 0.5 if L[i, i] > math.sqrt(JITTER * tasks[g, task, task]) else 0.0
                    _add(grad_L[i], -grad, L[j], j, 0.0)
                    _add(grad_L[j], -grad, L[i], j, 0.0)
                    start = task * width
                    other_start = other_task * width
                    _add(grad_batch[point, start:], -grad, batch[other, other_start:], r, 0.0)
                    _add(grad_batch[other, other_start:], -grad, batch[point, start:], r, 0.0)
                    if point != other:
                        x = X[c, point]
                        y = X[c, other]
                        slope = _between(x, y, frame[g], smoothness[g])[1]
                        grad *= tasks[g, task, other_task] * slope
                        for d in range(D):
                            step = grad * (x[d] - y[d]) * frame[g, 1, d] ** 2
                            grad_X[c, point, d] += step
                            grad_X[c, other, d] -= step

        # From the products to the correlations with the known points, and on to the inputs
        multiply(grad_products, b * q, panels[g], extents[g], grad_rows)
        for k in range(b * q):
            for d in range(D):
                scaled = (X[k // q, k % q, d] - frame[g, 0, d]) * frame[g, 1, d]
                total = 0.0
                for i in range(n):
                    total += grad_rows[k, i] * slopes[g, k, i] * (scaled - points[g, d, i])
                grad_X[k // q, k % q, d] += total * frame[g, 1, d]


@compiled(fastmath={"contract"})
def unwarp(samples: Array2, constants: Array2, slopes: Array2) -> None:
    """Apply `LogWarp.inverse` in place, given each column's constants. A t of 0 leaves it alone.

    The rows of `slopes` are written in turn, so that one row will do where none is needed.
    """
    for i in range(len(samples)):
        row = samples[i]
        row_slopes = slopes[i % len(slopes)]
        for k in range(len(row)):
            low = constants[0, k]
            unit = constants[1, k]
            t = constants[2, k]
            shift = constants[3, k]
            scale = constants[4, k]
            most = constants[5, k]
            sample = row[k]
            z = shift + scale * sample
            inside = min(max(z, 0.0), 1.0)
            grown = most * decay(max(t, 0.0) - t * inside)
            value = (low - unit) + grown + t * grown * (z - inside)
            slope = t * grown * scale
            row[k] = value if t else sample
            row_slopes[k] = slope if t else 1.0
