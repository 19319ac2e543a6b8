"""Adjusted expected utility improvement (AEUI): EUI plus a bonus for uncertainty."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor, nn

from r2bo import _checks
from r2bo._acquisition.improvement import qExpectedUtilityImprovement
from r2bo._acquisition.variance import Variance
from r2bo._modules import moved
from r2bo._posterior import count_members
from r2bo._utilities import R2Utility


class VarianceAdjustment(nn.Module):
    """The paper's adjustment for Gaussian processes: a + b sqrt(trace of the covariance).

    A batch earns `a` once, and the root of each point's trace given the points before it.

    Args:
        a: A non-negative constant.
        b: A non-negative factor. The default is 1/M.

    Examples:
        >>> VarianceAdjustment()(torch.zeros(1, 1, 5), torch.tensor([[[9.0, 16.0]]]))
        tensor([2.5000])
    """

    def __init__(self, a: float = 0.0, b: float | None = None) -> None:
        super().__init__()
        self.a = _checks.number("a", a)
        self.b = None if b is None else _checks.number("b", b)

    def forward(self, X: Tensor, variance: Tensor) -> Tensor:
        """Map `b x q x D` points and their `b x q x M` variances to `b` adjustments."""
        factor = 1 / variance.shape[-1] if self.b is None else self.b
        trace = variance.sum(-1).clamp_min(torch.finfo(variance.dtype).tiny ** 0.5)
        return self.a + factor * trace.sqrt().sum(-1)


class qAdjustedExpectedUtilityImprovement(qExpectedUtilityImprovement):
    """EUI(X) + weight * adjustment(X, variance).

    `variance` is `b x q x M`: the posterior variance of each normalized objective at each point,
    given the true values at the pending points and at the earlier points of its batch. So a copy
    of either has none, and earns no second bonus. With constraints, the adjustment is
    multiplied by the largest probability of feasibility in the batch, and each point's variance by
    the square of its share of that.

    Args:
        adjustment: A callable from `X` and `variance` to `b` non-negative values. The default is
            `VarianceAdjustment()`.
        weight: The paper's lambda_n, usually from a schedule.

    The other arguments are those of `qExpectedUtilityImprovement`.
    """

    _variance: Variance | None = None  # made on first use

    def __init__(
        self,
        model: Model,
        X_baseline: Tensor,
        utility: R2Utility | None = None,
        *,
        adjustment: Callable[[Tensor, Tensor], Tensor] | None = None,
        weight: float = 1.0,
        **keywords: Any,
    ) -> None:
        weight = _checks.number("weight", weight)
        if adjustment is not None and not callable(adjustment):
            raise TypeError(f"adjustment must be a callable or None, got {adjustment!r}")
        super().__init__(model, X_baseline, utility, **keywords)
        self.adjustment = VarianceAdjustment() if adjustment is None else adjustment
        self.weight = weight

    def _variances(self) -> Variance:
        """Condition on the pending points alone: the baseline's true values are unknown."""
        state, known = self._state, self._variance
        if known is None or known.pending is not state.pending:
            known = known or Variance.of(self._prior, state, count_members(self.model))
            self._variance = known = known.given(state.pending)
        return known

    def _entries(self, q: int) -> int:
        if self.weight == 0:
            return super()._entries(q)
        return max(self._state.posterior.entries(q), self._variances().entries(q))

    def _value(self, X: Tensor) -> Tensor:
        value, state = super()._value(X), self._state
        if self.weight == 0:
            return value
        # The paper's mixed acquisition function, EUI + lambda_n A, which is AEUI at lambda_n = 1
        log_bonus = self._variances().log_bonus(X, state, self.adjustment)
        return self._plus(value, log_bonus + math.log(self.weight))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        known = self._variances() if self.weight else None
        super()._apply(fn, recurse)
        self._variance = known and moved(known, fn).at(self._state.pending)
        return self


class qLogAdjustedExpectedUtilityImprovement(qAdjustedExpectedUtilityImprovement):
    """The log of `qAdjustedExpectedUtilityImprovement`, with the same arguments. Recommended."""

    _log = True
