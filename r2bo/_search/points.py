"""Which encoded points are the same, or nearly so."""

import math

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray
NEAR = 0.05  # a measured value this close to an allowed one, as a share of the range, stands for it
SAME_POINT = 1e-3  # runs this close in every input, as a share of its range, repeat each other
SAME_RUN = 0.02  # a run this close to a suggestion, as a share of each range, is that suggestion


def settings(X: Array) -> tuple[Array, Array]:
    """Return the first row of each distinct setting, in their order, and each row's setting."""
    rows = np.ascontiguousarray(X + 0.0).view(f"V{X.itemsize * X.shape[1]}")[:, 0]
    _, first, places = np.unique(rows, return_index=True, return_inverse=True)
    return np.sort(first), first.argsort().argsort()[places]


def distinct(points: Tensor) -> Tensor:
    """Return the first of each set of equal rows, in their order."""
    first, _ = settings(points.cpu().numpy())
    return points[torch.from_numpy(first).to(points.device)]


class RowSet:
    """A set of points, which are the same if they are equal once rounded to some `dtype`."""

    def __init__(self, points: Tensor, dtype: torch.dtype) -> None:
        self._dtype = dtype
        self._keys: set[bytes] = set()
        self.add(points)

    def add(self, points: Tensor) -> None:
        self._keys.update(self._keys_of(points))

    def contains(self, points: Tensor) -> Array:
        """Return which of `n x D` points are in it."""
        if not self._keys:
            return np.zeros(len(points), bool)
        return np.array([key in self._keys for key in self._keys_of(points)], bool)

    def _keys_of(self, points: Tensor) -> list[bytes]:
        rounded = points.cpu().to(self._dtype).double() + 0.0  # which turns -0.0 into 0.0
        return [row.tobytes() for row in rounded.numpy()]


def is_near(points: Tensor, others: Tensor, within: float) -> Tensor:
    """Return which points are that close to any of the others, in every column."""
    return (torch.cdist(points, others, p=math.inf) <= within).any(1)
