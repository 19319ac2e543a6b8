"""The paper's acquisition functions, in plain torch.

These are ordinary BoTorch Monte Carlo functions that cache nothing. So they are slow, but autograd
reaches all that they are made of: the points, to second order, and a reference point, weights and
the model's hyperparameters. They take fantasy models. Subclass them to try out an idea.

The classes of the same names in `r2bo` estimate the same numbers fast, and are tested against
these.
"""

import math
from collections.abc import Callable

import torch
from botorch.acquisition import MCAcquisitionFunction
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.utils.transforms import (
    average_over_ensemble_models,
    is_ensemble,
    t_batch_mode_transform,
)
from torch import Tensor

from r2bo._acquisition.adjusted import read_adjustment
from r2bo._engine.arguments import NUM_SAMPLES, check_model, read_points
from r2bo._engine.improvement import check_bonus
from r2bo._engine.posterior.differentiable import differentiable_posterior
from r2bo._support import checks
from r2bo._support.sources import attached
from r2bo._utilities.base import R2Utility, check_utility

__all__ = ["qExpectedUtilityImprovement", "qAdjustedExpectedUtilityImprovement"]


class qExpectedUtilityImprovement(MCAcquisitionFunction):
    r"""The paper's approximate EUI: the mean gain in utility over H posterior samples.

    $$\mathrm{EUI}(X) = \frac{1}{H} \sum_{h=1}^{H} U_J(f_h(B \cup X)) - U_J(f_h(B)), \qquad
    U_J(Y) = \frac{1}{J} \sum_{j=1}^{J} \max_{y \in Y} s_j(y)$$

    Here $B$ holds the baseline and the pending points. All samples share the J scalarizations
    $s_j$. A call maps `... x q x D` batches of points to their `...` values.

    Args:
        model: Any BoTorch model. Its batch shape broadcasts against that of the points. Each call
            computes its posterior anew, from its data and its present parameters.
        X_baseline: The `n x D` points that have been evaluated.
        utility: What to improve. Its missing points are inferred now, from samples at the baseline.
            Gradients reach any tensor that it was given as a point, as bounds or as fixed weights,
            and the parameters of a scalarization module.
        sampler: A BoTorch sampler. The default is 128 Sobol samples.
        objective: A BoTorch objective that maps `... x outputs` samples to the `... x M`
            objectives, which are maximized. By default every output is an objective.
        X_pending: The `p x D` points whose results are awaited.

    Attributes:
        utility: The utility, with all inferred parts set.

    Raises:
        TypeError: If `model`, `utility` or `objective` is of another kind.
        ValueError: If `X_baseline` does not fit the model.

    Examples:
        >>> import r2bo
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), bounds=[[0], [1]])
        >>> ref_point = X.new_tensor([0.55, 0.0]).requires_grad_()
        >>> acqf = qExpectedUtilityImprovement(model, X, r2bo.HypervolumeUtility(ref_point))
        >>> acqf(X.new_tensor([[0.6]])).backward()  # the rectangle (0.6 - 0.55) x (0.64 - 0.44)
        >>> round(ref_point.grad[0].item(), 1)
        -0.2
    """

    _default_sample_shape = torch.Size([NUM_SAMPLES])
    X_baseline: Tensor

    def __init__(
        self,
        model: Model,
        X_baseline: Tensor,
        utility: R2Utility,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        check_model(model, objective, constraints=None)
        check_utility(utility)
        if objective is None:
            objective = IdentityMCMultiOutputObjective()
        super().__init__(model, sampler=sampler, objective=objective, X_pending=X_pending)
        self.register_buffer("X_baseline", read_points("X_baseline", X_baseline, model))
        means = self.sample_objectives(self.X_baseline[:0]).detach().mean(0)
        self.utility = utility.resolve(means.flatten(0, -2))

    def sample_objectives(self, X: Tensor) -> Tensor:
        """Sample the objectives jointly at the baseline, the pending points and some more.

        Args:
            X: `... x q x D` points.

        Returns:
            The `H x ... x (n + p + q) x M` samples.
        """
        fixed = self.X_baseline
        if self.X_pending is not None:
            fixed = torch.cat([fixed, self.X_pending.to(fixed)])
        points = torch.cat([fixed.to(X).expand(*X.shape[:-2], -1, -1), X], -2)
        posterior = differentiable_posterior(self.model, points)  # `model.posterior`, uncached
        Y = self.objective(self.get_posterior_samples(posterior), X=points)
        return Y if self.objective._is_mo else Y.unsqueeze(-1)

    def scalarize(self, Y: Tensor) -> Tensor:
        """Compute the scalarizations $s_j(y)$, in the utility's units.

        Args:
            Y: `... x M` objective values.

        Returns:
            The `... x J` scores.
        """
        scalarization = attached(self.utility, Y).draw(Y)
        return scalarization(Y) * math.exp(scalarization.log_unit)

    def sample_improvements(self, Y: Tensor, q: int) -> Tensor:
        """Compute what the last q points add to the utility, in each sample.

        Args:
            Y: `H x ... x (n + p + q) x M` samples of the objectives.
            q: The number of candidates.

        Returns:
            The `H x ...` improvements.
        """
        scores = self.scalarize(Y)
        # U_J(Y) = mean_j max_y s_j(y), with the candidates and without them
        after = scores.amax(-2).mean(-1)
        before = scores[..., :-q, :].amax(-2).mean(-1)
        return after - before

    @t_batch_mode_transform()
    @average_over_ensemble_models
    def forward(self, X: Tensor) -> Tensor:
        """Score batches of points.

        Args:
            X: `... x q x D` points, in the units that the model takes.

        Returns:
            The `...` values, one for each batch of q.
        """
        Y = self.sample_objectives(X)
        return self.sample_improvements(Y, q=X.shape[-2]).mean(0)


class qAdjustedExpectedUtilityImprovement(qExpectedUtilityImprovement):
    r"""The paper's AEUI: EUI plus a bonus for uncertainty.

    $$\mathrm{AEUI}(X) = \mathrm{EUI}(X) + \lambda \, A(X)$$

    The adjustment $A$ is given the variance of each normalized objective at each point, as the H
    samples show it. That variance is conditioned on the pending points and on the earlier points of
    the batch, so a copy of one of those earns no second bonus.

    Args:
        model: Any BoTorch model. Its batch shape broadcasts against that of the points. Each call
            computes its posterior anew, from its data and its present parameters.
        X_baseline: The `n x D` points that have been evaluated.
        utility: What to improve, as for `qExpectedUtilityImprovement`.
        sampler: A BoTorch sampler, of many more samples than p + q. The default is 128 Sobol ones.
        objective: A BoTorch objective. By default every output is an objective.
        X_pending: The `p x D` points whose results are awaited.
        adjustment: A callable from `b x q x D` points and their `b x q x M` variances to `b`
            non-negative values. The default is `r2bo.VarianceAdjustment()`.
        weight: The paper's $\lambda_n$, usually from a schedule. Zero gives plain EUI.

    Raises:
        TypeError: If `adjustment` cannot be called.
        ValueError: If `weight` is negative.

    Examples:
        >>> import r2bo
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), bounds=[[0], [1]])
        >>> acqf = qAdjustedExpectedUtilityImprovement(model, X, r2bo.StandardR2Utility())
        >>> acqf(torch.rand(7, 2, 1, dtype=torch.double)).shape
        torch.Size([7])
    """

    def __init__(
        self,
        model: Model,
        X_baseline: Tensor,
        utility: R2Utility,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        X_pending: Tensor | None = None,
        *,
        adjustment: Callable[[Tensor, Tensor], Tensor] | None = None,
        weight: float = 1.0,
    ) -> None:
        super().__init__(model, X_baseline, utility, sampler, objective, X_pending)
        self.adjustment = read_adjustment(adjustment)
        self.weight = checks.number("weight", weight)

    @t_batch_mode_transform()
    @average_over_ensemble_models
    def forward(self, X: Tensor) -> Tensor:
        """Score batches of points.

        Args:
            X: `... x q x D` points, in the units that the model takes.

        Returns:
            The `...` values, one for each batch of q.
        """
        Y = self.sample_objectives(X)
        improvement = self.sample_improvements(Y, q=X.shape[-2]).mean(0)
        return improvement + self.weight * self._adjust(X, Y)

    def _adjust(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return A(X), in the utility's units."""
        q = X.shape[-2]
        scalarization = attached(self.utility, Y).draw(Y)
        unknown = scalarization.normalize(Y[..., len(self.X_baseline) :, :])
        variance = _conditional_variances(unknown)[..., -q:, :]
        batch_shape = variance.shape[:-2]
        points = X.unsqueeze(-3) if is_ensemble(self.model) else X
        points = points.expand(*batch_shape, -1, -1).reshape(-1, *X.shape[-2:])
        bonus = self.adjustment(points, variance.reshape(len(points), q, -1))
        check_bonus(bonus, points)
        return bonus.view(batch_shape) * math.exp(scalarization.log_unit)


def _conditional_variances(Y: Tensor) -> Tensor:
    """Map `H x ... x k x M` samples to the variance at each point, given the points before it."""
    deviations = (Y - Y.mean(0)).movedim(0, -1).transpose(-2, -3)  # ... x M x k x H
    covariance = deviations @ deviations.mT / len(Y)
    precision = torch.finfo(Y.dtype)
    jitter = precision.eps**0.5 * covariance.diagonal(dim1=-2, dim2=-1) + precision.tiny**0.5
    factor = torch.linalg.cholesky(covariance + jitter.diag_embed())
    return (factor.diagonal(dim1=-2, dim2=-1).square() - jitter).clamp_min(0).mT
