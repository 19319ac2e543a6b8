"""Products of a few rows with a fixed matrix that may be largely triangular.

BLAS repacks the matrix in every call, which costs more than the product at the optimizer's batch
sizes, and multiplies its zeros. It would also start threads that spin against r2bo's.
"""

import numpy as np

from r2bo._engine.backends.numba.simd import LANES, load, load_one, multiply_add, splat, store
from r2bo._support.compiling import inline

Array = np.ndarray
ROWS = 4  # multiplied at a time. Arrays must have room for a multiple of it.


def pack(matrices: Array, transposed: bool) -> tuple[Array, Array]:
    """Return `G x k x n` matrices as panels of `LANES` columns, and each panel's non-zero rows."""
    source = matrices.transpose(0, 2, 1) if transposed else matrices
    G, k, n = source.shape
    whole, rest = divmod(n, LANES)
    panels = np.zeros((G, whole + (rest > 0), k, LANES))
    panels[:, :whole] = source[..., : n - rest].reshape(G, k, whole, LANES).swapaxes(1, 2)
    if rest:
        panels[:, whole, :, :rest] = source[..., n - rest :]
    is_used = (panels != 0).view(f"u{LANES}")[..., 0] > 0  # a row's flags, read as one integer
    first = is_used.argmax(-1)
    end = np.where(is_used.any(-1), k - is_used[..., ::-1].argmax(-1), 0)
    return panels, np.stack([first, end], -1).astype(float)


@inline
def multiply(rows: Array, count: int, panels: Array, extents: Array, out: Array) -> None:
    """Write the product of the first `count` of `rows` with one packed matrix to `out`."""
    k = panels.shape[1]
    step = rows.shape[1]
    width = out.shape[1]
    for panel in range(len(panels)):
        for first in range(0, count, ROWS):
            a = b = c = d = splat(0.0)
            for i in range(int(extents[panel, 0]), int(extents[panel, 1])):
                entries = load(panels, (panel * k + i) * LANES)
                at = first * step + i
                a = multiply_add(load_one(rows, at), entries, a)
                b = multiply_add(load_one(rows, at + step), entries, b)
                c = multiply_add(load_one(rows, at + 2 * step), entries, c)
                d = multiply_add(load_one(rows, at + 3 * step), entries, d)
            at = first * width + panel * LANES
            store(out, at, a)
            store(out, at + width, b)
            store(out, at + 2 * width, c)
            store(out, at + 3 * width, d)
