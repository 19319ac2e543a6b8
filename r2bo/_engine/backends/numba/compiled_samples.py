"""Conditional samples of stationary GPs, and their gradient, without autograd.

The optimizer calls this hundreds of times on a few points, where the cost of dispatching torch
operations exceeds the arithmetic. `ExactGP.sample` is the same computation in torch.
"""

import functools
import math
from typing import Any, NamedTuple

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
    for i in range(n):
        row[i] = 0.0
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


class Arrays(NamedTuple):
    """G GPs with T tasks each, and the draws of a batch's N = qT values.

    Attributes:
        frame: `G x 2 x D`: scaled inputs are (x - frame[:, 0]) * frame[:, 1].
        points: The `G x D x n` scaled known points.
        constant: `G x T` prior means.
        tasks: `G x T x T` prior covariances.
        normals: `G x N x S` standard normal draws.
        members: G if the GPs are members of an ensemble, else 1.
        column: The first output of these GPs.
        panels: With `extents`, the packed `G x n x T (rank + S)` matrix that gives each task its
            whitened covariances and S mean shifts. For the gradient it comes transposed.
    """

    frame: Array3
    points: Array3
    constant: Array2
    tasks: Array3
    normals: Array3
    smoothness: Array1
    rank: int
    members: int
    column: int
    panels: Array4
    extents: Array3


class Kept(NamedTuple):
    """What sampling leaves for the gradient: of all batches, or else of one tile after another."""

    slopes: Array3
    products: Array3
    factors: Array4


def forward(gps: Arrays, X: Array, out: Array, keep: bool) -> Kept:
    """Write samples at `b x q x D` points into the `H x b x q x outputs` array, H <= S members."""
    G, _, n = gps.points.shape
    b, q, _ = X.shape
    N = gps.normals.shape[1]
    tile = max(1, min(b, _TILE // q))
    num_kept = b if keep else tile
    kept = Kept(
        slopes=np.empty((G, num_kept * q, n)),
        products=np.empty((G, num_kept * q + ROWS, gps.panels.shape[1] * LANES)),
        factors=np.empty((G, num_kept, N, N)),
    )
    rows = np.zeros((tile * q + ROWS, n))
    sampling(N > 1)(gps, X, kept, rows, out.reshape(-1), out.shape[0], out.shape[3])
    return kept


def backward(gps: Arrays, X: Array, kept: Kept, grad_out: Array, grad_X: Array) -> None:
    """Add the gradient in `X` to `grad_X`, given that in the samples."""
    _, N, S = gps.normals.shape
    num_rows = X.shape[0] * X.shape[1] + ROWS
    room = _Gradients(
        products=np.zeros((num_rows, gps.tasks.shape[1] * (gps.rank + S))),
        factor=np.empty((N, N)),
        rows=np.empty((num_rows, gps.panels.shape[1] * LANES)),
    )
    pulling_back(N > 1)(gps, X, kept, room, grad_out.reshape(-1), grad_out.shape[3], grad_X)


@functools.cache
def sampling(is_joint: bool) -> Any:
    """Unless it `is_joint`, a batch is one value, which takes far less time to compile."""

    @compiled(is_joint, fastmath={"contract"}, _nrt=False)
    def sample(
        gps: Arrays, X: Array3, kept: Kept, rows: Array2, out: Array1, H: int, outputs: int
    ) -> None:
        frame, points, constant, tasks, normals, smoothness, r, members, column, _, _ = gps
        slopes, products, factors = kept
        b = len(X)
        q = X.shape[1] if is_joint else 1
        T = tasks.shape[1] if is_joint else 1
        width = r + normals.shape[2]
        S = H // members  # which may be fewer than there are draws
        sample_stride = members * b * q * outputs
        tile = (len(rows) - ROWS) // q

        for start in range(0, b, tile):
            count = min(tile, b - start)
            at = start if factors.shape[1] == b else 0
            for g in range(len(points)):
                nu = smoothness[g]
                for k in range(count * q):
                    x = X[start + k // q, k % q]
                    _correlate(x, points[g], frame[g], nu, rows[k], slopes[g, at * q + k])
                results = products[g, at * q :]
                multiply(rows, count * q, gps.panels[g], gps.extents[g], results)
                # An ensemble's GPs give different samples, and other GPs give different outputs.
                first_sample = g if members > 1 else 0
                first_output = column if members > 1 else column + g * T
                for c in range(count):
                    L = factors[g, at + c]
                    if is_joint:
                        _factor(X[start + c], results[c * q :], r, width, frame[g], tasks[g], nu, L)
                    else:
                        left = tasks[g, 0, 0] - _dot(results[c], results[c], r)
                        L[0, 0] = math.sqrt(max(left, 0.0) + JITTER * tasks[g, 0, 0])
                    for i in range(q * T):
                        point = c * q + i // T
                        task = i % T
                        values = results[point, task * width + r :]  # they start as the mean shifts
                        for j in range(i + 1):
                            _add(values, L[i, j], normals[g, j], S, 0.0 if j else constant[g, task])
                        out_row = first_sample * b * q + start * q + point
                        place = out_row * outputs + first_output + task
                        for s in range(S):
                            out[np.uintp(place + s * sample_stride)] = values[s]

    return sample


class _Gradients(NamedTuple):
    """Room for those in one GP's products, one batch's Cholesky factor, and the kernel's rows."""

    products: Array2
    factor: Array2
    rows: Array2


@reordering
def _through_factor(
    gps: Arrays,
    g: int,
    x: Array,
    L: Array,
    batch: Array,
    grad_L: Array,
    grad_batch: Array,
    grad_x: Array,
) -> None:
    """Go through `_factor` in reverse, to one batch's whitened covariances and to its points."""
    tasks = gps.tasks[g]
    frame = gps.frame[g]
    T = len(tasks)
    r = gps.rank
    width = r + gps.normals.shape[2]
    for i in range(len(L) - 1, -1, -1):
        for j in range(i, -1, -1):
            point, task = divmod(i, T)
            other, other_task = divmod(j, T)
            grad = grad_L[i, j] / L[j, j]  # in the covariance of values i and j
            if j < i:
                grad_L[j, j] -= grad * L[i, j]
            else:
                grad *= 0.5 if L[i, i] > math.sqrt(JITTER * tasks[task, task]) else 0.0
            _add(grad_L[i], -grad, L[j], j, 0.0)
            _add(grad_L[j], -grad, L[i], j, 0.0)
            start = task * width
            other_start = other_task * width
            _add(grad_batch[point, start:], -grad, batch[other, other_start:], r, 0.0)
            _add(grad_batch[other, other_start:], -grad, batch[point, start:], r, 0.0)
            if point != other:
                slope = _between(x[point], x[other], frame, gps.smoothness[g])[1]
                grad *= tasks[task, other_task] * slope
                for d in range(x.shape[1]):
                    step = grad * (x[point, d] - x[other, d]) * frame[1, d] ** 2
                    grad_x[point, d] += step
                    grad_x[other, d] -= step


@functools.cache
def pulling_back(is_joint: bool) -> Any:
    @compiled(is_joint, fastmath={"contract", "reassoc"}, _nrt=False)
    def pull_back(
        gps: Arrays,
        X: Array3,
        kept: Kept,
        room: _Gradients,
        grad_out: Array1,
        outputs: int,
        grad_X: Array3,
    ) -> None:
        frame, points, _, tasks, normals, _, r, members, column, panels, extents = gps
        slopes, products, factors = kept
        grad_products, grad_L, grad_rows = room
        G, D, n = points.shape
        b = len(X)
        q = X.shape[1] if is_joint else 1
        T = tasks.shape[1] if is_joint else 1
        S = normals.shape[2]
        sample_stride = members * b * q * outputs

        for g in range(G):
            first_sample = g if members > 1 else 0
            first_output = column if members > 1 else column + g * T
            for c in range(b):
                # From the samples to their mean shifts and to the Cholesky factor
                for i in range(q * T):
                    point = c * q + i // T
                    task = i % T
                    grad_row = grad_products[point, task * (r + S) :]
                    for k in range(r):
                        grad_row[k] = 0.0
                    grad_values = grad_row[r:]
                    place = (first_sample * b * q + point) * outputs + first_output + task
                    for s in range(S):
                        grad_values[s] = grad_out[np.uintp(place + s * sample_stride)]
                    for j in range(i + 1):
                        grad_L[i, j] = _dot(grad_values, normals[g, j], S)

                # From that factor to the whitened covariances
                L = factors[g, c]
                if is_joint:
                    batch = products[g, c * q :]
                    _through_factor(
                        gps, g, X[c], L, batch, grad_L, grad_products[c * q :], grad_X[c]
                    )
                elif L[0, 0] > math.sqrt(JITTER * tasks[g, 0, 0]):
                    _add(grad_products[c], -grad_L[0, 0] / L[0, 0], products[g, c], r, 0.0)

            # From the products to the correlations with the known points, and on to the inputs
            multiply(grad_products, b * q, panels[g], extents[g], grad_rows)
            for k in range(b * q):
                for d in range(D):
                    scaled = (X[k // q, k % q, d] - frame[g, 0, d]) * frame[g, 1, d]
                    total = 0.0
                    for i in range(n):
                        total += grad_rows[k, i] * slopes[g, k, i] * (scaled - points[g, d, i])
                    grad_X[k // q, k % q, d] += total * frame[g, 1, d]

    return pull_back


@compiled(fastmath={"contract"}, _nrt=False)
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
