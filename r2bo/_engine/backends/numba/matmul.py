"""Products of a few rows with a fixed matrix that may be largely triangular.

BLAS repacks the matrix in every call, which costs more than the product at the optimizer's batch
sizes, and multiplies its zeros. It would also start threads that spin against r2bo's.
"""

import numpy as np

from r2bo._engine.backends.numba.simd import LANES, load, load_one, multiply_add, splat, store
from r2bo._support.compiling import Array3, Array4, compiled, inline

Array = np.ndarray
ROWS = 4  # multiplied at a time. Arrays must have room for a multiple of it.


@compiled()
def _pack(matrices: Array3, transposed: bool, panels: Array4, extents: Array3) -> None:
    for g in range(len(matrices)):
        for i in range(matrices.shape[1]):
            for j in range(matrices.shape[2]):
                if matrices[g, i, j] != 0:
                    row = j if transposed else i
                    column = i if transposed else j
                    panel = column // LANES
                    panels[g, panel, row, column % LANES] = matrices[g, i, j]
                    extents[g, panel, 0] = min(extents[g, panel, 0], row)
                    extents[g, panel, 1] = max(extents[g, panel, 1], row + 1)


def pack(matrices: Array, transposed: bool) -> tuple[Array, Array]:
    """Return `G x k x n` matrices as panels of `LANES` columns, and each panel's non-zero rows."""
    G, k, n = (matrices.transpose(0, 2, 1) if transposed else matrices).shape
    num_panels = (n + LANES - 1) // LANES
    panels = np.zeros((G, num_panels, k, LANES))
    extents = np.zeros((G, num_panels, 2))
    extents[..., 0] = k
    _pack(np.ascontiguousarray(matrices), transposed, panels, extents)
    return panels, extents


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
