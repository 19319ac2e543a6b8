"""Outputs about which something is known beforehand: a formula, or a range."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, nn

Array = np.ndarray
_PROBE = 1e-7  # the step of a finite difference, in the unit cube
_JUMP = 1e4  # a slope of so many times the output's size is taken for a jump, which has none


@dataclasses.dataclass(frozen=True, eq=False)
class Known:
    """An output that is a known function of `n x D` points on the host.

    Attributes:
        columns: Those in which it has slopes.
    """

    function: Callable[[Array], Array]
    columns: list[int]
    outputs = 1

    def on_arrays(self, X: Array, differentiate: bool) -> tuple[Array, Array]:
        """Return the `...` values of `... x D` points and, if asked, their `... x D` slopes."""
        columns, slopes = self.columns if differentiate else [], np.zeros(X.shape)
        probes = np.repeat(X[..., None, :], 1 + len(columns), -2)
        steps = np.where(X[..., columns] < 0.5, _PROBE, -_PROBE)
        probes[..., range(1, 1 + len(columns)), columns] += steps
        values = self.function(probes.reshape(-1, X.shape[-1])).reshape(probes.shape[:-1])
        values = np.where(np.isfinite(values), values, 0.0)
        found = (values[..., 1:] - values[..., :1]) / steps
        is_jump = np.abs(found) > _JUMP * np.abs(values).max(initial=0.0)
        slopes[..., columns] = np.where(is_jump, 0.0, found)
        return values[..., 0], slopes


class Clip(nn.Module):
    """An outcome transform whose samples stay in a range."""

    def __init__(self, low: float, high: float) -> None:
        super().__init__()
        self.range = low, high

    def untransform(self, Y: Tensor) -> tuple[Tensor, Any]:
        return Y.clamp(*self.range), None
