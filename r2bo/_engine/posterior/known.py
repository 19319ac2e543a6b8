"""An output that a formula gives, so that it needs no model."""

import dataclasses
from collections.abc import Callable

import numpy as np
from torch import Tensor

from r2bo._engine.posterior.parts import Draws, Part
from r2bo._support.autograd import needs_gradient, with_pull_back

Array = np.ndarray
_PROBE = 1e-7  # the step of a finite difference, in the unit cube
_JUMP = 1e4  # a slope of so many times the output's size is taken for a jump, which has none


@dataclasses.dataclass(frozen=True, eq=False)
class Known(Part):
    """An output that is a known function of `n x D` points on the host.

    Attributes:
        columns: Those in which it has slopes.
    """

    function: Callable[[Array], Array]
    columns: list[int]

    @property
    def outputs(self) -> int:
        return 1

    def sample(self, X: Tensor, draws: Draws) -> Tensor:
        X = X.double()
        differentiate = needs_gradient(X)
        values, slopes = map(X.new_tensor, self.on_arrays(X.detach().cpu().numpy(), differentiate))
        if differentiate:
            values = with_pull_back(values, [X], lambda outer: [outer[..., None] * slopes])
        return values[..., None].expand(draws.num_samples, -1, -1, -1)

    def on_arrays(self, X: Array, differentiate: bool) -> tuple[Array, Array]:
        """Return the `...` values of `... x D` points and, if asked, their `... x D` slopes."""
        columns = self.columns if differentiate else []
        probes = np.repeat(X[..., None, :], 1 + len(columns), -2)
        steps = np.where(X[..., columns] < 0.5, _PROBE, -_PROBE)
        probes[..., range(1, 1 + len(columns)), columns] += steps
        values = self.function(probes.reshape(-1, X.shape[-1])).reshape(probes.shape[:-1])
        values = np.where(np.isfinite(values), values, 0.0)
        differences = (values[..., 1:] - values[..., :1]) / steps
        is_jump = np.abs(differences) > _JUMP * np.abs(values).max(initial=0.0)
        slopes = np.zeros(X.shape)
        slopes[..., columns] = np.where(is_jump, 0.0, differences)
        return values[..., 0], slopes
