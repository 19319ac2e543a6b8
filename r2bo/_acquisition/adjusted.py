"""Adjusted expected utility improvement (AEUI): EUI plus a bonus for uncertainty."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.acquisition.risk_measures import RiskMeasureMCObjective
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor, nn

from r2bo._acquisition.improvement import qExpectedUtilityImprovement
from r2bo._engine.posterior import count_members
from r2bo._engine.variance import Variance
from r2bo._support import checks
from r2bo._support.modules import moved
from r2bo._utilities.base import R2Utility


class VarianceAdjustment(nn.Module):
    r"""The paper's bonus for uncertainty, for Gaussian processes.

    $$A(X) = a + b \sum_{i=1}^{q} \sqrt{\sum_{m=1}^{M} \sigma_m^2(x_i)}$$

    Args:
        a: A non-negative constant, which a batch earns once.
        b: A non-negative factor. The default is 1/M.

    Raises:
        ValueError: If `a` or `b` is negative.

    Examples:
        >>> VarianceAdjustment()(torch.zeros(1, 1, 5), torch.tensor([[[9.0, 16.0]]]))
        tensor([2.5000])
    """

    def __init__(self, a: float = 0.0, b: float | None = None) -> None:
        super().__init__()
        self.a = checks.number("a", a)
        self.b = None if b is None else checks.number("b", b)

    def forward(self, X: Tensor, variance: Tensor) -> Tensor:
        """Compute the bonus.

        Args:
            X: `b x q x D` points, which this adjustment does not use.
            variance: The `b x q x M` variances of their normalized objectives.

        Returns:
            The `b` adjustments.
        """
        factor = 1 / variance.shape[-1] if self.b is None else self.b
        trace = variance.sum(-1).clamp_min(torch.finfo(variance.dtype).tiny ** 0.5)
        return self.a + factor * trace.sqrt().sum(-1)


class qAdjustedExpectedUtilityImprovement(qExpectedUtilityImprovement):
    r"""Expected utility improvement plus a bonus for uncertainty: the paper's AEUI.

    $$\mathrm{AEUI}(X) = \mathrm{EUI}(X) + \lambda \, A(X)$$

    The adjustment $A$ is given the posterior variance of each normalized objective at each point.
    That variance is conditioned on the pending points and on the earlier points of the batch, so a
    copy of one of those earns no second bonus. With constraints, the bonus is weighted by the
    probability of feasibility. A call maps `... x q x D` batches of points to their `...` values.

    Args:
        model: A fitted BoTorch model. It is read now, so build a new function after refitting it.
        X_baseline: The `n x D` points that have been evaluated, in the units that the model takes.
        utility: What to improve, with its points in the units of the objectives. The default is the
            hypervolume.
        adjustment: A callable from `b x q x D` points and their `b x q x M` variances to `b`
            non-negative values. The default is `VarianceAdjustment()`.
        weight: The paper's $\lambda_n$, usually from a schedule. Zero gives plain EUI.
        ref_point: The `M` worst values of interest, after `objective` is applied. A result below it
            in any objective adds nothing. If it is omitted, it is inferred from the baseline, and
            so is any NaN entry. It is short for `utility=HypervolumeUtility(ref_point)`.
        sampler: A BoTorch sampler. r2bo takes from it the number H of posterior samples, their
            seed, and whether they are Sobol or independent draws. The default is 128 Sobol samples.
        objective: A BoTorch objective that maps `... x outputs` samples to the `... x M`
            objectives, which are maximized. By default every output is an objective.
        constraints: Callables from `... x outputs` samples to `...` values, which are negative
            where a point is feasible. A model with constraint outputs also needs an `objective`.
            Where `fat` is `None`, a callable gives the probability of being feasible instead.
        eta: The temperature of the sigmoid that stands for each constraint, in that constraint's
            units. It is one number, or a tensor with one for each.
        X_pending: The `p x D` points whose results are awaited. A candidate earns only what it adds
            to them.
        prune_baseline: Leave out baseline points that are dominated in all samples. That saves time
            only for a model that r2bo cannot cache, and is otherwise ignored.
        cache_root: Ignored, since r2bo caches whatever it can.
        seed: Fixes all random draws. By default one is drawn from torch's global generator.
        shared_parameters: Use the same J scalarization parameters in every posterior sample, as the
            paper does. By default each sample has its own, which lowers the variance.
        fused: Use the compiled CPU code where it applies. `False` computes in plain torch.
        risk: BoTorch's `Expectation`, `VaR`, `CVaR` or `WorstCase`. It is taken after scalarizing,
            over the scenarios of the model's `InputPerturbation` or `AppendFeatures`.
        **keywords: BoTorch's other keywords of qLogNEHVI and qLogNParEGO: `scalarization_weights`,
            `fat`, `incremental_nehvi`, `incremental` and `cache_pending` are used, and `tau_relu`,
            `tau_max`, `alpha`, `max_iep` and `marginalize_dim` are ignored.

    Attributes:
        utility: The utility, with all inferred parts set.
        path: `"tuned"` if the posterior is cached, or `"general"` if a part of the model is sampled
            through its own `posterior`, which is much slower.
        path_reason: Why it is `"general"`, or `None`.

    Raises:
        ValueError: If a shape does not fit the model, if both `utility` and `ref_point` are given,
            or if a size passes r2bo's limits.

    Examples:
        >>> import r2bo
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), bounds=[[0], [1]])
        >>> kind, point = r2bo.qAdjustedExpectedUtilityImprovement, X.new_tensor([[0.6]])
        >>> bool(kind(model, X, seed=0)(point) > kind(model, X, weight=0, seed=0)(point))
        True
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
        ref_point: checks.ArrayLike | None = None,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        constraints: list[Callable[[Tensor], Tensor]] | None = None,
        eta: Tensor | float = 1e-3,
        X_pending: Tensor | None = None,
        prune_baseline: bool = True,
        cache_root: bool | None = None,
        seed: int | None = None,
        shared_parameters: bool = False,
        fused: bool = True,
        risk: RiskMeasureMCObjective | None = None,
        **keywords: Any,
    ) -> None:
        weight = checks.number("weight", weight)
        if adjustment is not None and not callable(adjustment):
            raise TypeError(f"adjustment must be a callable or None, got {adjustment!r}")
        super().__init__(
            model,
            X_baseline,
            utility,
            ref_point=ref_point,
            sampler=sampler,
            objective=objective,
            constraints=constraints,
            eta=eta,
            X_pending=X_pending,
            prune_baseline=prune_baseline,
            cache_root=cache_root,
            seed=seed,
            shared_parameters=shared_parameters,
            fused=fused,
            risk=risk,
            **keywords,
        )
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
    r"""The log of expected utility improvement plus a bonus for uncertainty.

    $$\log \left( \mathrm{EUI}(X) + \lambda \, A(X) \right)$$

    The adjustment $A$ is given the posterior variance of each normalized objective at each point.
    That variance is conditioned on the pending points and on the earlier points of the batch, so a
    copy of one of those earns no second bonus. With constraints, the bonus is weighted by the
    probability of feasibility. A call maps `... x q x D` batches of points to their `...` values.

    Args:
        model: A fitted BoTorch model. It is read now, so build a new function after refitting it.
        X_baseline: The `n x D` points that have been evaluated, in the units that the model takes.
        utility: What to improve, with its points in the units of the objectives. The default is the
            hypervolume.
        adjustment: A callable from `b x q x D` points and their `b x q x M` variances to `b`
            non-negative values. The default is `VarianceAdjustment()`.
        weight: The paper's $\lambda_n$, usually from a schedule. Zero gives plain EUI.
        ref_point: The `M` worst values of interest, after `objective` is applied. A result below it
            in any objective adds nothing. If it is omitted, it is inferred from the baseline, and
            so is any NaN entry. It is short for `utility=HypervolumeUtility(ref_point)`.
        sampler: A BoTorch sampler. r2bo takes from it the number H of posterior samples, their
            seed, and whether they are Sobol or independent draws. The default is 128 Sobol samples.
        objective: A BoTorch objective that maps `... x outputs` samples to the `... x M`
            objectives, which are maximized. By default every output is an objective.
        constraints: Callables from `... x outputs` samples to `...` values, which are negative
            where a point is feasible. A model with constraint outputs also needs an `objective`.
            Where `fat` is `None`, a callable gives the probability of being feasible instead.
        eta: The temperature of the sigmoid that stands for each constraint, in that constraint's
            units. It is one number, or a tensor with one for each.
        X_pending: The `p x D` points whose results are awaited. A candidate earns only what it adds
            to them.
        prune_baseline: Leave out baseline points that are dominated in all samples. That saves time
            only for a model that r2bo cannot cache, and is otherwise ignored.
        cache_root: Ignored, since r2bo caches whatever it can.
        seed: Fixes all random draws. By default one is drawn from torch's global generator.
        shared_parameters: Use the same J scalarization parameters in every posterior sample, as the
            paper does. By default each sample has its own, which lowers the variance.
        fused: Use the compiled CPU code where it applies. `False` computes in plain torch.
        risk: BoTorch's `Expectation`, `VaR`, `CVaR` or `WorstCase`. It is taken after scalarizing,
            over the scenarios of the model's `InputPerturbation` or `AppendFeatures`.
        **keywords: BoTorch's other keywords of qLogNEHVI and qLogNParEGO: `scalarization_weights`,
            `fat`, `incremental_nehvi`, `incremental` and `cache_pending` are used, and `tau_relu`,
            `tau_max`, `alpha`, `max_iep` and `marginalize_dim` are ignored.

    Attributes:
        utility: The utility, with all inferred parts set.
        path: `"tuned"` if the posterior is cached, or `"general"` if a part of the model is sampled
            through its own `posterior`, which is much slower.
        path_reason: Why it is `"general"`, or `None`.

    Raises:
        ValueError: If a shape does not fit the model, if both `utility` and `ref_point` are given,
            or if a size passes r2bo's limits.

    Examples:
        >>> import r2bo
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), bounds=[[0], [1]])
        >>> kind, point = r2bo.qLogAdjustedExpectedUtilityImprovement, X.new_tensor([[0.6]])
        >>> bool(kind(model, X, seed=0)(point) > kind(model, X, weight=0, seed=0)(point))
        True
    """

    _log = True
