"""The hypervolume indicator as an R2 utility."""

import math
import warnings
from typing import Self

import torch
from torch import Tensor, nn

from r2bo._checks import ArrayLike
from r2bo._modules import replace
from r2bo._utilities import exact
from r2bo._utilities.base import SampledUtility, in_sets
from r2bo.scalarizations import HypervolumeScalarization
from r2bo.weights import UniformSphere

# An inferred reference point lies this many ranges below the worst value. A tighter one hides the
# parts of the front that a small early sample has not reached.
MARGIN = 0.5


class HypervolumeUtility(SampledUtility):
    """The volume dominated by a set, above a reference point.

    Args:
        ref_point: `M` worst values of interest. If `None`, an acquisition function infers it and
            `bounds`. A NaN entry is inferred alone.
        bounds: `2 x M` lower and upper values, which are mapped to the unit box.
        num_samples: J, the number of directions in the estimate.
        seed: Fixes the directions.

    >>> HypervolumeUtility([0.0, 0.0]).exact(torch.tensor([[1.0, 2.0], [2.0, 1.0]]))
    tensor(3.)
    """

    _anchor_name = "ref_point"
    ref_point: Tensor | None
    _stretch: Tensor | None

    def __init__(
        self,
        ref_point: ArrayLike | None = None,
        *,
        bounds: ArrayLike | None = None,
        num_samples: int = 256,
        seed: int | None = None,
    ) -> None:
        super().__init__(ref_point, bounds, num_samples, seed)
        # Without bounds, directions are spread evenly over objectives divided by these scales.
        # That changes the estimate's variance, and not its mean or its units.
        self.register_buffer("_stretch", None)

    def forward(self, Y: Tensor) -> Tensor:
        value = super().forward(Y) * math.exp(self._log_unit())
        if (
            self.bounds is None
            and self._stretch is None
            and self._is_lopsided(self._checked(Y), 100)
        ):
            warnings.warn(
                "The objectives' scales differ a hundredfold, which makes this estimate of the "
                "hypervolume poor. Give the utility bounds, or call exact.",
                stacklevel=2,
            )
        return value

    def exact(self, Y: Tensor) -> Tensor:
        """Return the exact hypervolume, from moocore. Not differentiable, and limited in size."""
        Y = self._checked(Y)
        excess = Y.double() - self._anchor(Y.double())
        if self.bounds is not None:
            excess = excess / self._frame(excess)[1]
        return exact.for_each_set(exact.hypervolume, excess).to(Y)

    def _is_lopsided(self, Y: Tensor, factor: float) -> bool:
        if Y.numel() == 0:
            return False
        reach = (Y.detach() - self._anchor(Y)).abs().flatten(0, -2).amax(0)
        return bool(reach.max() > factor * reach.min() > 0)

    def _frame(self, like: Tensor) -> tuple[Tensor, Tensor]:
        offset, scale = super()._frame(like)
        return offset, scale if self._stretch is None else self._stretch.to(like)

    def _log_unit(self) -> float:
        return 0.0 if self._stretch is None else self._stretch.double().log().sum().item()

    def _scalarization(self, like: Tensor, num_sets: int = 1) -> nn.Module:
        directions = UniformSphere().sample(
            num_sets * self.num_samples, like.shape[-1], seed=self._seed
        )
        ref_point = self._normalize(self._anchor(like))
        return in_sets(
            HypervolumeScalarization(directions.to(like), ref_point), "directions", num_sets
        )

    def _resolved(self, Y: Tensor, span: Tensor, seed: int) -> Self:
        self._check_widths(Y.shape[-1])
        result = self._completed(Y.amin(0) - MARGIN * span, Y, span, seed)
        if result.bounds is not None:
            return result
        reach = Y.amax(0) - result._anchor(Y)
        return replace(result, _stretch=torch.maximum(reach, span / 4))
