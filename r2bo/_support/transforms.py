"""The mathematics of the model's warp and radius, for arrays and tensors alike."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor


def quadrature(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return Gauss-Hermite nodes and weights for the mean over a standard normal draw."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return like.new_tensor(nodes), like.new_tensor(weights / weights.sum())


def warp(y: Any, low: float, high: float, t: float, library: Any = np) -> tuple[Any, Any]:
    """Map [low, high] to [0, 1] by a logarithm, and go on linearly. Also return the slopes.

    The slope at `low` is e^t times that at `high`. So t > 0 shortens a long tail of high values,
    t < 0 one of low values, and t near zero changes nothing.
    """
    inside = y.clip(low, high)
    width = high - low
    argument = ((high - inside) + (inside - low) * math.exp(t)) / width
    slope = math.expm1(t) / (t * width) / argument
    return library.log(argument) / t + slope * (y - inside), slope


def radius(X: Any, frame: Any) -> tuple[Any, Any]:
    """Return the `... x 1` sums of w (x - c)^2 and their slopes, for the `2 x D` [c, w]."""
    pull = (X - frame[0]) * frame[1]
    return (pull * (X - frame[0])).sum(-1)[..., None], 2 * pull


def radius_frame(bounds: Tensor, columns: list[int]) -> Tensor:
    """Return the [c, w] of the distance from the middle of `2 x D` bounds, in some columns."""
    lower, upper = bounds
    weights = torch.zeros_like(lower)
    weights[columns] = 4 / (upper - lower)[columns] ** 2 / len(columns) ** 0.5
    return torch.stack([(lower + upper) / 2, weights])


def with_radius(unit: Tensor) -> Tensor:
    """Append to `... x D` points the `radius` of the unit cube, in all of its columns.

    It does not call `radius`, which weights each term before the sum and so rounds differently.
    Saved models with a `RadialKernel` would then no longer give exactly the same predictions.
    """
    distance = (2 * unit - 1).square().sum(-1, keepdim=True) / math.sqrt(unit.shape[-1])
    return torch.cat([unit, distance], -1)
