"""Adjusted expected utility improvement (AEUI): EUI plus a bonus for uncertainty."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.acquisition.risk_measures import RiskMeasureMCObjective
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.utils.multi_objective.box_decompositions.box_decomposition import BoxDecomposition
from torch import Tensor, nn

from r2bo._acquisition.docstrings import with_shared_docstring
from r2bo._acquisition.improvement import qExpectedUtilityImprovement
from r2bo._engine.improvement import Adjustment, Improvement
from r2bo._support import checks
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

    _falls_with_pending = True  # which lets a search keep old values as bounds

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


def read_adjustment(adjustment: Any) -> Adjustment:
    if adjustment is None:
        return VarianceAdjustment()
    if not callable(adjustment):
        raise TypeError(f"adjustment must be a callable or None, got {adjustment!r}")
    return adjustment


@with_shared_docstring
class qAdjustedExpectedUtilityImprovement(qExpectedUtilityImprovement):
    r"""Expected utility improvement plus a bonus for uncertainty: the paper's AEUI.

    $$\mathrm{AEUI}(X) = \mathrm{EUI}(X) + \lambda \, A(X)$$

    {adjustment}

    {gradients}

    Args:
        {first_arguments}
        {adjustment_arguments}
        {other_arguments}

    Examples:
        >>> import r2bo
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), bounds=[[0], [1]])
        >>> kind, point = r2bo.qAdjustedExpectedUtilityImprovement, X.new_tensor([[0.6]])
        >>> bool(kind(model, X, seed=0)(point) > kind(model, X, weight=0, seed=0)(point))
        True
    """

    def __init__(
        self,
        model: Model,
        X_baseline: Tensor | None = None,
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
        Y_baseline: checks.ArrayLike | None = None,
        partitioning: BoxDecomposition | None = None,
        backend: str = "auto",
        **keywords: Any,
    ) -> None:
        weight = checks.number("weight", weight)
        adjustment = read_adjustment(adjustment)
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
            Y_baseline=Y_baseline,
            partitioning=partitioning,
            backend=backend,
            **keywords,
        )
        self.adjustment = adjustment
        self.weight = weight

    def _current(self) -> Improvement:
        known = self._improvement
        if known.weight != self.weight or known.adjustment is not self.adjustment:
            with torch.inference_mode(False):  # autograd cannot use what was cached in that mode
                self._improvement = known.adjusted(self.adjustment, self.weight)
        return self._improvement


@with_shared_docstring
class qLogAdjustedExpectedUtilityImprovement(qAdjustedExpectedUtilityImprovement):
    r"""The log of expected utility improvement plus a bonus for uncertainty.

    $$\log \left( \mathrm{EUI}(X) + \lambda \, A(X) \right)$$

    {adjustment}

    {gradients}

    Args:
        {first_arguments}
        {adjustment_arguments}
        {other_arguments}

    Examples:
        >>> import r2bo
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), bounds=[[0], [1]])
        >>> kind, point = r2bo.qLogAdjustedExpectedUtilityImprovement, X.new_tensor([[0.6]])
        >>> bool(kind(model, X, seed=0)(point) > kind(model, X, weight=0, seed=0)(point))
        True
    """

    _log = True
