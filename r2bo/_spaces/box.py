"""Continuous inputs between bounds."""

import torch
from torch import Tensor

from r2bo._spaces.cube import Cube


class Box(Cube):
    """Decoded points take the device and dtype of the `2 x D` bounds."""

    def __init__(self, bounds: Tensor) -> None:
        super().__init__(bounds.shape[1])
        self.bounds = bounds

    def encode(self, X: Tensor) -> Tensor:
        lower, upper = self.bounds.double()
        return (X.double() - lower) / (upper - lower)

    def decode(self, unit: Tensor) -> Tensor:
        lower, upper = self.bounds
        return torch.lerp(lower.double(), upper.double(), unit).to(lower).clamp(lower, upper)
