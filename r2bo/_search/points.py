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


def is_near(points: Tensor, others: Tensor, within: float) -> Tensor:
    """Return which points are that close to any of the others, in every column."""
    return (torch.cdist(points, others, p=math.inf) <= within).any(1)
