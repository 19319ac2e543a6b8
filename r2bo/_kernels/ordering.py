"""Puts similar parameters in the same block, so that more blocks can be skipped whole."""

import numpy as np

from r2bo._kernels.runtime import kernel

Array = np.ndarray
_BINS = 32


@kernel()
def arrange(columns: Array, ratios: bool, blocks: Array) -> Array:
    """Fill `sets x blocks x M x lanes` from `sets x M x J`, and return the flat order.

    Parameters are grouped by their smallest entry, then by how far the next objective lies above
    it.
    """
    (sets, M, J), lanes = columns.shape, blocks.shape[3]
    order = np.empty((sets, J), np.intp)
    keys, gaps = np.empty(J, np.intp), np.empty(J)
    for s in range(sets):
        widest = 1e-300
        for j in range(J):
            low = 0
            for m in range(1, M):
                low = m if columns[s, m, j] < columns[s, low, j] else low
            own, following = columns[s, low, j], columns[s, low + 1 if low + 1 < M else 0, j]
            keys[j], gaps[j] = low, 1 - own / (following + 1e-300) if ratios else following - own
            widest = max(widest, gaps[j])
        starts = np.zeros(M * _BINS + 1, np.intp)
        for j in range(J):  # a counting sort
            keys[j] = keys[j] * _BINS + min(max(int(gaps[j] / widest * _BINS), 0), _BINS - 1)
            starts[keys[j] + 1] += 1
        for key in range(M * _BINS):
            starts[key + 1] += starts[key]
        for j in range(J):
            order[s, starts[keys[j]]] = j
            starts[keys[j]] += 1
        for block in range(blocks.shape[1]):
            for m in range(M):
                for lane in range(lanes):
                    blocks[s, block, m, lane] = columns[
                        s, m, order[s, min(block * lanes + lane, J - 1)]
                    ]
        for j in range(J):
            order[s, j] += s * J
    return order
