"""A batch's value as a sum over its points, which `PriorGuidedAcquisitionFunction` weights."""

from typing import Any, ClassVar

import torch
from botorch.acquisition.monte_carlo import SampleReducingMCAcquisitionFunction
from botorch.utils.transforms import is_ensemble
from torch import Tensor

_LEAST_SHARE = 1e-12  # of a batch's value, so that the log of a point's gain stays finite


@SampleReducingMCAcquisitionFunction.register
class PerPoint:
    """The three methods that BoTorch calls on a function that reduces samples."""

    _log: ClassVar[bool]
    model: Any
    forward: Any

    def _non_reduced_forward(self, X: Tensor) -> Tensor:
        """Return the `1 x ... x q` gains of `... x q x D` points, each given those after it.

        BoTorch appends the pending points, so their gains do not depend on the candidates.
        """
        tails = [self.forward(X[..., start:, :]) for start in range(X.shape[-2])]
        values = torch.stack(tails, -1)
        with_point = values[..., :-1]
        without = values[..., 1:]
        if self._log:
            shares = -(without - with_point).expm1()
            gains = with_point + shares.clamp_min(_LEAST_SHARE).log()
        else:
            gains = with_point - without
        return torch.cat([gains, values[..., -1:]], -1).unsqueeze(0)

    def _q_reduction(self, gains: Tensor) -> Tensor:
        return gains.logsumexp(-1) if self._log else gains.sum(-1)

    def _sample_reduction(self, values: Tensor) -> Tensor:
        """BoTorch goes on to average over the last dimension if the model is an ensemble."""
        return values[0].unsqueeze(-1) if is_ensemble(self.model) else values[0]
