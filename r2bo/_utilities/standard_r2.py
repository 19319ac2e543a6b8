"""The standard R2 utility: the mean weighted Chebyshev distance to an ideal point, negated."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo._support.modules import replace
from r2bo._support.seeds import unit_points
from r2bo._support.sources import note_source
from r2bo._utilities import exact
from r2bo._utilities.base import R2Utility, SampledUtility, rescaled
from r2bo.scalarizations import (
    AugmentedChebyshevScalarization,
    ChebyshevScalarization,
    LinearScalarization,
)
from r2bo.weights import UniformSimplex, WeightDistribution

MARGIN = 0.1  # an inferred ideal point lies this many ranges above the best value


class StandardR2Utility(SampledUtility):
    r"""Minus the mean weighted Chebyshev distance from an ideal point to the nearest result.

    $$U(Y) = \mathbb{E}_w \max_{y \in Y}
    \left( -\max_m w_m (z_m - y_m) + \gamma \sum_m w_m y_m \right)$$

    The distribution of the weights $w$ says which trade-offs matter. A call maps `... x n x M` sets
    of results, which are maximized, to their `...` utilities.

    Args:
        ideal_point: The point $z$: `M` values better than can be reached. If it is `None`, an
            acquisition function infers it and `bounds`. A NaN entry is inferred alone.
        weights: A distribution from `r2bo.weights`, or fixed `M` or `J x M` weights. The default is
            uniform on the simplex.
        gamma: The weight of the linear term in the augmented form. ParEGO uses 0.05.
        bounds: `2 x M` lower and upper values of the objectives. Objectives and points are first
            mapped so that this box becomes the unit box. Give it if the objectives have different
            scales.
        num_samples: J, the number of weights in the estimate.
        seed: Fixes the weights. By default they follow the seed of the acquisition function.

    Raises:
        ValueError: If the arguments do not agree on M.

    Examples:
        >>> StandardR2Utility([1.0, 1.0]).exact(torch.zeros(1, 2))
        tensor(-0.7500)
    """

    _anchor_name = "ideal_point"
    ideal_point: Tensor | None

    def __init__(
        self,
        ideal_point: ArrayLike | None = None,
        *,
        weights: WeightDistribution | ArrayLike | None = None,
        gamma: float = 0.0,
        bounds: ArrayLike | None = None,
        num_samples: int = 256,
        seed: int | None = None,
    ) -> None:
        super().__init__(ideal_point, bounds, num_samples, seed)
        self.weights: Any
        if weights is None or isinstance(weights, WeightDistribution):
            self.weights = UniformSimplex() if weights is None else weights
        else:
            self.register_buffer("weights", LinearScalarization(weights).get_buffer("weights"))
            note_source(self, "weights", weights)
            self.num_samples = len(self.weights)
        self.gamma = checks.number("gamma", gamma)
        self.check()

    @property
    def is_sampled(self) -> bool:
        return not isinstance(self.weights, Tensor)

    def exact(self, Y: Tensor) -> Tensor:
        """Compute the utility with no sampling error.

        With uniform weights it is not differentiable, and the size of a set is limited.

        Args:
            Y: `... x n x M` sets of results, in the objectives' own units.

        Returns:
            The `...` utilities.

        Raises:
            NotImplementedError: Unless the weights are fixed, or uniform with `gamma=0`.
        """
        if not self.is_sampled:
            return self(Y)
        if self.gamma > 0 or type(self.weights) is not UniformSimplex:
            raise NotImplementedError(
                "exact needs uniform or fixed weights, and gamma=0 with uniform ones, got "
                f"{type(self.weights).__name__} and gamma={self.gamma}. Raise num_samples instead."
            )
        Y = self._checked(Y)
        values = Y.double()
        shortfall = (self._anchor(values) - values) / self._normalization(values)[1]
        return exact.for_each_set(exact.standard_r2, shortfall).to(Y)

    def rescale(self, factors: Tensor, targets: Tensor | None = None) -> Self:
        result = super().rescale(factors, targets)
        points = {k: rescaled(v, factors, targets) for k, v in self._outcomes().items()}
        return replace(result, weights=replace(self.weights, **points)) if points else result

    def _outcomes(self) -> dict[str, Tensor]:
        return self.weights.outcomes() if self.is_sampled else {}

    def _scalarization(self, like: Tensor, num_sets: int) -> nn.Module:
        ideal_point = self._anchor(like)
        weights = self.weights
        if self.is_sampled:
            points = unit_points(num_sets * self.num_samples, like.shape[-1], self._seed)
            scale = self._normalization(like)[1]
            weights = weights.aimed(points.to(like.device), ideal_point, scale)
        if self.gamma > 0:
            return AugmentedChebyshevScalarization(weights.to(like), ideal_point, self.gamma)
        return ChebyshevScalarization(weights.to(like), ideal_point)

    def _inferred(self, Y: Tensor, span: Tensor, seed: int | None) -> Self:
        best = torch.vstack([Y, *(one.to(Y) for one in self._outcomes().values())]).amax(0)
        result = self._completed(best + MARGIN * span, Y, span, seed)
        return R2Utility._inferred(result, Y, span, seed)
