"""The hypervolume indicator as an R2 utility."""

from typing import Self

import moocore
import torch
from torch import Tensor, nn

from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo._support.modules import replace
from r2bo._support.seeds import sobol
from r2bo._utilities import exact
from r2bo._utilities.base import SampledUtility
from r2bo._utilities.draw import Draw
from r2bo._utilities.form import VOLUME, Form
from r2bo.scalarizations import HypervolumeScalarization
from r2bo.weights import UniformSphere


class HypervolumeUtility(SampledUtility):
    r"""The volume that a set of results dominates, above a reference point.

    $$U(Y) = c_M \, \mathbb{E}_\lambda \max_{y \in Y}
    \min_m \left( \frac{\max(0, y_m - r_m)}{\lambda_m} \right)^M$$

    The direction $\lambda$ is uniform on the positive part of the unit sphere, and $c_M$ is the
    volume of that part of the unit ball. A call maps `... x n x M` sets of results, which are
    maximized, to their `...` utilities.

    Args:
        ref_point: The `M` worst values of interest. A result below it in any objective adds
            nothing. If it is `None`, an acquisition function infers it and `bounds`. A NaN entry is
            inferred alone.
        bounds: `2 x M` lower and upper values of the objectives. The volume is then in units of
            that box.
        num_samples: J, the number of directions in the estimate.
        seed: Fixes the directions. By default they follow the seed of the acquisition function.

    Raises:
        ValueError: If the arguments do not agree on M.

    Examples:
        >>> HypervolumeUtility([0.0, 0.0]).exact(torch.tensor([[1.0, 2.0], [2.0, 1.0]]))
        tensor(3.)
    """

    is_zero_when_empty = True
    _anchor_name = "ref_point"
    _margin = 1.0  # an inferred point lies this many of the front's ranges beyond its nadir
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
        # The size of the box from the reference point to the best values, once data have been seen.
        # Directions are spread over it, which changes the estimate's variance but not its mean.
        self.register_buffer("_stretch", None)
        self.check()

    def forward(self, Y: Tensor) -> Tensor:
        value = super().forward(Y)
        if self.bounds is None and self._stretch is None and self._is_lopsided(self._checked(Y)):
            checks.warn(
                "The objectives' scales differ a hundredfold, which makes this estimate of the "
                "hypervolume poor. Give the utility bounds, or call exact."
            )
        return value

    def exact(self, Y: Tensor) -> Tensor:
        """Compute the exact hypervolume with moocore, on the host. It is not differentiable.

        Args:
            Y: `... x n x M` sets of results, in the objectives' own units.

        Returns:
            The `...` volumes.

        Raises:
            ValueError: If a set has too many non-dominated points for its number of objectives.
        """
        Y = self._checked(Y)
        excess = Y.double() - self._anchor(Y.double())
        if self.bounds is not None:
            excess = excess / self._normalization(excess)[1]
        return exact.for_each_set(exact.hypervolume, excess).to(Y)

    def draw(self, like: Tensor, num_sets: int = 1, dtype: torch.dtype | None = None) -> Draw:
        values = like.to(dtype or like.dtype)
        offset, scale = self._normalization(values)
        box = scale if self._stretch is None else self._stretch.to(values)
        log_unit = 0.0 if self.bounds is not None else scale.double().log().sum().item()
        if num_sets == 1:
            return super().draw(values)._replace(log_unit=log_unit)
        # Rays through uniform points of the box give the same integral as those through the sphere,
        # since E[min_m (y_m / u_m)^M] = prod_m y_m for u uniform on the unit cube's outer faces.
        # With many objectives the variance is far lower: the sphere seldom meets a box's corner.
        drawn = sobol(num_sets * self.num_samples, len(scale), self._seed)
        points = values.new_tensor(drawn.reshape(num_sets, 1, -1, len(scale))).mT.contiguous()
        sides = box / scale
        sides = sides / sides.log().mean().exp()
        weights = points.amax(-2, keepdim=True) / points.mul_(sides[:, None])
        origin = (self._anchor(values) - offset) / scale
        return Draw(Form(VOLUME, weights, origin[:, None]), offset, scale, log_unit)

    def resolve_baseline(
        self, Y: Tensor, feasible: Tensor | None, span: Tensor, seed: int
    ) -> tuple[Self, Tensor]:
        """Only feasible values place the reference point, if there are any."""
        low = Y.amin(0)
        extremes = torch.stack([low - 0.1 * span, low + span])
        if feasible is not None and feasible.any():
            Y = Y[feasible]
        result = self.resolve(Y, span, seed)
        # A long tail of values far below the reference point says nothing of the gains' scale.
        best = Y.amax(0)
        reach = result.get_buffer("_stretch")
        return result, extremes.clamp(best - 3 * reach, best + reach)

    def completed(self, Y: Tensor, seed: int | None = None) -> Self:
        return self.spread_over(Y) if self.is_given else self.resolve(Y, seed=seed)

    def spread_over(self, Y: Tensor, factor: float = 10) -> Self:
        """Without bounds, the estimate is poor where the objectives' scales differ by `factor`."""
        self.check(Y.shape[-1])
        return self.resolve(Y) if self.is_given and self._is_lopsided(Y, factor) else self

    def for_reporting(self) -> Self:
        """A far point draws the search to the front's ends, but makes any gain a tiny share."""
        return replace(self, _margin=0.1)

    def with_worst(self, point: Tensor) -> Self:
        if point.isnan().all():
            return self
        given = point if self.ref_point is None else self.ref_point.to(point)
        return replace(self, ref_point=given.where(~given.isnan(), point))

    def _is_lopsided(self, Y: Tensor, factor: float = 100) -> bool:
        """Whether `... x M` values reach `factor` times further in one objective than another."""
        if Y.numel() == 0:
            return False
        reach = (Y.detach() - self._anchor(Y)).abs().flatten(0, -2).amax(0)
        return bool(reach.max() > factor * reach.min() > 0)

    def _normalization(self, like: Tensor) -> tuple[Tensor, Tensor]:
        offset, scale = super()._normalization(like)
        stretched = self.bounds is None and self._stretch is not None
        return offset, self.get_buffer("_stretch").to(like) if stretched else scale

    def _scalarization(self, like: Tensor, num_sets: int) -> nn.Module:
        directions = UniformSphere().sample(self.num_samples, like.shape[-1], seed=self._seed)
        return HypervolumeScalarization(directions.to(like), self._anchor(like))

    def _inferred(self, Y: Tensor, span: Tensor, seed: int | None) -> Self:
        front = Y.amax(0, keepdim=True)
        if Y.shape[1] > 1:
            front = Y[moocore.is_nondominated(Y.detach().double().cpu().numpy(), maximise=True)]
        # The range reaches at least to a typical value, as the worst may be far off. A search that
        # is stuck at one end of the front pulls the median there, and has a front of few points.
        best = Y.amax(0)
        nadir = front.amin(0)
        ordered = Y.sort(0).values
        middle = (len(Y) - 1) // 2
        to_median = best - torch.minimum(nadir, ordered[middle])
        to_third_worst = best - torch.minimum(nadir, ordered[min(2, middle)])
        is_enough = (to_median > 1e-6 * to_third_worst) & (len(front) > Y.shape[1])
        reach = to_median.where(is_enough, to_third_worst)
        reach = reach.where(reach > 1e-14 * best.abs(), span)
        result = self._completed(nadir - self._margin * reach, Y, span, seed)
        return replace(result, _stretch=torch.maximum(best - result._anchor(Y), reach / 4))
