"""Mapping samples back through a model's outcome transforms."""

from typing import Any

from torch import Tensor, nn


class Untransform(nn.Module):
    """Undoes a chain of outcome transforms, the last one first."""

    def __init__(self, transforms: list[nn.Module]) -> None:
        super().__init__()
        self.transforms: Any = nn.ModuleList(transforms)

    def forward(self, samples: Tensor) -> Tensor:
        for transform in reversed(self.transforms):
            samples = transform.untransform(samples)[0]
        return samples


class Clip(nn.Module):
    """An outcome transform whose samples stay in a range."""

    def __init__(self, low: float, high: float) -> None:
        super().__init__()
        self.range: tuple[float, float] = low, high

    def untransform(self, Y: Tensor) -> tuple[Tensor, Any]:
        return Y.clamp(*self.range), None
