"""Adjusted expected utility improvement (AEUI): EUI plus a bonus for uncertainty."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.multi_objective import (
    IdentityMCMultiOutputObjective,
    WeightedMCMultiOutputObjective,
)
from botorch.models.model import Model
from torch import Tensor, nn

from r2bo import _checks
from r2bo._acquisition.improvement import qExpectedUtilityImprovement
from r2bo._modules import replace
from r2bo._posterior import TunedPosterior, WhitenedNormals, count_members
from r2bo._posterior.linalg import JITTER, cholesky
from r2bo._utilities import R2Utility


class VarianceAdjustment(nn.Module):
    """The paper's adjustment for Gaussian processes: a + b sqrt(trace of the covariance).

    A batch earns `a` once, and the root of each point's trace given the points before it.

    Args:
        a: A non-negative constant.
        b: A non-negative factor. The default is 1/M.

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
    of either has none, and earns no second bonus. With constraints it is multiplied by the square
    of the point's probability of being feasible.

    Args:
        adjustment: A callable from `X` and `variance` to `b` non-negative values. The default is
            `VarianceAdjustment()`.
        weight: The paper's lambda_n, usually from a schedule.

    The other arguments are those of `qExpectedUtilityImprovement`.
    """

    _spread: TunedPosterior | None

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

    @property
    def _is_adjusted(self) -> bool:  # type: ignore[override]
        return self.weight > 0

    @torch.no_grad()
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        old = self.X_pending
        super().set_X_pending(X_pending)
        spread: Any = self._prior
        new = self.X_pending
        separable = (IdentityMCMultiOutputObjective, WeightedMCMultiOutputObjective)
        if not isinstance(spread, TunedPosterior) or type(self.objective) not in separable:
            self._spread, self._whitened = None, nn.ModuleDict()
            return
        if old is not None and new is not None and torch.equal(new[: len(old)], old):
            spread, new = self._spread, new[len(old) :]
        # The model given the pending points alone: the baseline's true values are not known.
        self._spread = spread if new is None or not len(new) else spread.conditioned(new)[0]

    def _bonus(self, X: Tensor, log_weights: Tensor | None) -> Tensor | None:
        if not self._is_adjusted:
            return None
        if self._spread is None:
            variance = self._sampled_variance(X)
        else:  # selecting and weighting outputs multiplies their variances by the squared weights
            unit = self._objectives(torch.ones_like(own := self._spread.variances(X)), X)
            variance = unit * self._objectives(own.double(), X.double())
        variance = variance / self._envelope.scale.square()
        if log_weights is not None:
            variance = variance * log_weights.exp().mean(0).square().unsqueeze(-1)
        bonus = self.adjustment(X, variance)
        if not isinstance(bonus, Tensor) or bonus.shape != X.shape[:1]:
            got = tuple(bonus.shape) if isinstance(bonus, Tensor) else bonus
            raise ValueError(
                f"adjustment must return one value per batch, shape ({len(X)},), got {got}"
            )
        if bonus.is_cpu and not (bonus >= 0).all():
            raise ValueError(
                f"adjustment must return non-negative values, got {bonus.min().item()}"
            )
        return self.weight * bonus

    def _sampled_variance(self, X: Tensor) -> Tensor:
        """Return the variances from samples. They are exact where the objectives are Gaussian."""
        q, members = X.shape[1], count_members(self.model)
        if self.X_pending is not None:
            X = torch.cat([self.X_pending.to(X).expand(len(X), -1, -1), X], 1)
        key = str(count := X.shape[1] * getattr(self._posterior, "rows", 1))
        if key not in self._whitened:
            self._whitened[key] = WhitenedNormals(count, self.model.num_outputs, members, X)
        posterior = replace(self._prior, normals=self._whitened[key], _arrays=None)
        Y = self._objectives(posterior.sample(X), X).unflatten(0, (-1, members))
        centered = ((Y - Y.mean(0)) / self._envelope.scale).permute(1, 2, 4, 3, 0)
        covariance = centered @ centered.mT / len(Y)  # members x b x M x N x N
        jitter = JITTER * covariance.detach().diagonal(dim1=-2, dim2=-1) + 1e-30
        own = cholesky(covariance, jitter).diagonal(dim1=-2, dim2=-1).square() - jitter
        return own.clamp_min(0).mean(0).mT[:, -q:] * self._envelope.scale.square()


class qLogAdjustedExpectedUtilityImprovement(qAdjustedExpectedUtilityImprovement):
    """The log of `qAdjustedExpectedUtilityImprovement`, with the same arguments. Recommended."""

    _log = True
