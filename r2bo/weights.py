"""Distributions over weight vectors: the p(theta) of an R2 utility.

Pass one as `StandardR2Utility(weights=...)` to say which trade-offs matter, or call `sample`
to parametrize a scalarization.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from r2bo._support import checks
from r2bo._support.seeds import unit_points
from r2bo._utilities.preferences import posterior_weights

__all__ = [
    "ImportanceWeights",
    "PreferenceWeights",
    "RankedWeights",
    "RegionWeights",
    "UniformSimplex",
    "UniformSphere",
    "WeightDistribution",
]


class WeightDistribution(nn.Module):
    """The base class of distributions over weights. A subclass defines `forward`.

    Examples:
        >>> class Even(WeightDistribution):
        ...     def forward(self, uniform):
        ...         return torch.ones_like(uniform) / uniform.shape[-1]
        >>> Even().sample(1, 2).tolist()
        [[0.5, 0.5]]
    """

    def forward(self, uniform: Tensor) -> Tensor:
        """Turn uniform draws into weights.

        Args:
            uniform: `J x M` points of the open unit cube.

        Returns:
            `J x M` non-negative weights.
        """
        raise NotImplementedError

    def sample(
        self,
        num_samples: int,
        num_objectives: int,
        *,
        seed: int | None = None,
        dtype: torch.dtype = torch.double,
        device: torch.device | str = "cpu",
    ) -> Tensor:
        """Draw weights from a scrambled Sobol stream.

        Args:
            num_samples: J.
            num_objectives: M.
            seed: Fixes all random draws. By default one is drawn from torch's global generator.
            dtype: The precision of the result.
            device: Its device.

        Returns:
            `J x M` weights.

        Examples:
            >>> UniformSimplex().sample(4, 3, seed=0).sum(-1)
            tensor([1.0000, 1.0000, 1.0000, 1.0000], dtype=torch.float64)
        """
        return self(unit_points(num_samples, num_objectives, seed)).to(device, dtype)

    # The rest is for `StandardR2Utility`, and a subclass need not define it.

    def aimed(self, uniform: Tensor, ideal_point: Tensor, scale: Tensor) -> Tensor:
        """As `forward`, for distances from `ideal_point` of objectives divided by `scale`."""
        return self(uniform)

    def outcomes(self) -> dict[str, Tensor]:
        """Return those buffers that hold objective values, in the user's units."""
        return {}

    def check(self, M: int | None) -> int | None:
        """Check what is not a buffer against M objectives. Return M, if known."""
        return M


class UniformSimplex(WeightDistribution):
    """Uniform on the simplex: non-negative weights that sum to one.

    Examples:
        >>> UniformSimplex().sample(256, 2, seed=0).mean(0).round(decimals=2).tolist()
        [0.5, 0.5]
    """

    def forward(self, uniform: Tensor) -> Tensor:
        # Stick breaking takes M - 1 coordinates, so two objectives are perfectly stratified.
        M = uniform.shape[-1]
        weights = torch.empty_like(uniform)
        rest = torch.ones_like(uniform[:, 0])
        for m in range(M - 1):
            kept = rest * (uniform[:, m].log() / (M - 1 - m)).exp()
            weights[:, m] = rest - kept
            rest = kept
        weights[:, -1] = rest
        return weights


class UniformSphere(WeightDistribution):
    """Uniform on the positive part of the unit sphere: the hypervolume's directions.

    Examples:
        >>> round(UniformSphere().sample(1, 3, seed=0).norm().item(), 6)
        1.0
    """

    def forward(self, uniform: Tensor) -> Tensor:
        M = uniform.shape[-1]
        if M not in (2, 3):
            normal = torch.erfinv(uniform.mT)
            return (normal / normal.square().sum(0).sqrt()).mT
        # Area-preserving maps from M - 1 coordinates keep more of the Sobol points' evenness.
        angle = uniform[:, 0] * (math.pi / 2)
        circle = torch.stack([angle.cos(), angle.sin()])
        if M == 2:
            return circle.mT
        height = uniform[:, 1]
        return torch.cat([circle * (1 - height.square()).sqrt(), height[None]]).mT


class ImportanceWeights(WeightDistribution):
    """Some objectives matter more: a Dirichlet distribution around given importances.

    Args:
        importances: `M` positive numbers. The mean weight is proportional to them.
        concentration: The sum of the Dirichlet's parameters. Larger is narrower.

    Raises:
        ValueError: If an importance or the concentration is not positive.

    Examples:
        >>> ImportanceWeights([3, 1]).sample(256, 2, seed=0).mean(0).round(decimals=2).tolist()
        [0.75, 0.25]
    """

    importances: Tensor

    def __init__(self, importances: checks.ArrayLike, concentration: float = 20.0) -> None:
        super().__init__()
        self.register_buffer("importances", checks.tensor("importances", importances, "M", 1))
        if not (self.importances > 0).all():
            raise ValueError(f"importances must be positive, got {self.importances.tolist()}")
        self.concentration = checks.number("concentration", concentration, strict=True)

    def forward(self, uniform: Tensor) -> Tensor:
        checks.width("importances", self.importances, uniform.shape[-1])
        shares = self.importances.double() / self.importances.double().sum()
        gammas = [
            _gamma_quantile(self.concentration * share, column)
            for share, column in zip(shares.tolist(), uniform.mT.cpu().numpy(), strict=True)
        ]
        return torch.from_numpy(np.stack(gammas)).softmax(0).mT.to(uniform)


def _gamma_quantile(shape: float, levels: np.ndarray) -> np.ndarray:
    """Return log quantiles of a gamma distribution, from a table: SciPy's inverse is slow."""
    scores = np.linspace(-6.5, 6.5, 1025)
    grid = special.ndtr(scores)
    quantiles = special.gammaincinv(shape, grid)
    # Where the quantile underflows, P(x) = x^shape / Gamma(shape + 1) is exact.
    small = (np.log(grid) + special.gammaln(shape + 1)) / shape
    table = np.where(quantiles > 1e-200, np.log(np.maximum(quantiles, 1e-200)), small)
    return np.interp(special.ndtri(levels), scores, table)


class RankedWeights(WeightDistribution):
    """A ranking: uniform on the part of the simplex where the weights are in that order.

    Args:
        order: The indices of all objectives, the most important first.

    Raises:
        ValueError: If `order` does not hold each of 0 to M - 1 once.

    Examples:
        >>> weights = RankedWeights([1, 0]).sample(8, 2, seed=0)
        >>> bool((weights[:, 1] > weights[:, 0]).all())
        True
    """

    def __init__(self, order: Sequence[int]) -> None:
        super().__init__()
        items = order.tolist() if isinstance(order, Tensor) else order
        self.order = [checks.integer("order", index, low=0) for index in items]
        if not self.order or sorted(self.order) != list(range(len(self.order))):
            raise ValueError(f"order must hold each of 0 to M - 1 once, got {self.order}")

    def check(self, M: int | None) -> int:
        if M not in (None, len(self.order)):
            raise ValueError(f"order must rank {M} objectives, got {self.order}")
        return len(self.order)

    def forward(self, uniform: Tensor) -> Tensor:
        self.check(uniform.shape[-1])
        descending = UniformSimplex()(uniform).sort(-1, descending=True).values
        return descending[:, np.argsort(self.order).tolist()]


class RegionWeights(WeightDistribution):
    """The part of the front between two points, as seen from the ideal point.

    Each weight aims the Chebyshev scalarization at a uniform point of the box that the two span. So
    the weights can only be drawn by a utility or a scalarization that has an ideal point.

    Args:
        start: The `M` objective values at one end of the region, in their own units.
        end: Those at its other end.

    Raises:
        ValueError: If the two differ in length.

    Examples:
        >>> from r2bo import StandardR2Utility
        >>> utility = StandardR2Utility([1, 1], weights=RegionWeights([0.9, 0.1], [0.7, 0.5]))
        >>> bool(utility([[0.8, 0.3]]) > utility([[0.3, 0.8]]))
        True
    """

    start: Tensor
    end: Tensor

    def __init__(self, start: checks.ArrayLike, end: checks.ArrayLike) -> None:
        super().__init__()
        self.register_buffer("start", checks.tensor("start", start, "M", 1))
        self.register_buffer("end", checks.tensor("end", end, "M", 1))
        checks.width("end", self.end, len(self.start))

    def forward(self, uniform: Tensor) -> Tensor:
        raise ValueError("RegionWeights needs an ideal point: pass it to StandardR2Utility")

    def aimed(self, uniform: Tensor, ideal_point: Tensor, scale: Tensor) -> Tensor:
        start = self.start.to(ideal_point)
        end = self.end.to(ideal_point)
        if not (ideal_point > torch.maximum(start, end)).all():
            raise ValueError(
                f"ideal_point must be better than both ends of the region in every objective, "
                f"got {ideal_point.tolist()} for {start.tolist()} and {end.tolist()} (maximized)"
            )
        # The Chebyshev contour has its corner at y where w_m (ideal_m - y_m) is equal for all m.
        weights = scale / (ideal_point - start - uniform.to(start) * (end - start))
        return weights / weights.sum(-1, keepdim=True)

    def outcomes(self) -> dict[str, Tensor]:
        return dict(self.named_buffers())


class PreferenceWeights(WeightDistribution):
    """The Chebyshev weights that are likely, given which of two outcomes a person preferred.

    The prior is uniform on the simplex, and the likelihood allows for mistakes. Under it,
    `StandardR2Utility` is the person's expected utility (Astudillo and Frazier, 2020). That utility
    gives its ideal point and bounds to the weights. `sample` alone takes both from the outcomes.

    Args:
        better: `k x M` objective values, in the user's units.
        worse: The `k x M` values that each was preferred to.

    Raises:
        ValueError: If the two differ in shape.

    Examples:
        >>> weights = PreferenceWeights([[0.9, 0.2], [0.8, 0.4]], [[0.2, 0.9], [0.4, 0.8]])
        >>> bool(weights.sample(256, 2, seed=0)[:, 0].mean() > 0.7)
        True
    """

    better: Tensor
    worse: Tensor

    def __init__(self, better: checks.ArrayLike, worse: checks.ArrayLike) -> None:
        super().__init__()
        for name, given in (("better", better), ("worse", worse)):
            outcomes = checks.tensor(name, given, "k x M", (1, 2))
            self.register_buffer(name, torch.atleast_2d(outcomes))
        if self.better.shape != self.worse.shape:
            raise ValueError(
                f"worse must have the shape of better, {tuple(self.better.shape)}, got "
                f"{tuple(self.worse.shape)}"
            )
        checks.limit("the number of answers", len(self.better), checks.MAX_BATCH)

    def forward(
        self, uniform: Tensor, ideal_point: Tensor | None = None, scale: Tensor | None = None
    ) -> Tensor:
        """Turn uniform draws into weights from the posterior.

        Args:
            uniform: `J x M` points of the open unit cube.
            ideal_point: The `M` values that distances are taken from. By default they lie a tenth
                of the range above the best outcomes.
            scale: The `M` numbers that objectives are divided by. By default they are the outcomes'
                ranges.

        Returns:
            `J x M` weights.
        """
        checks.width("better", self.better, uniform.shape[-1])
        outcomes = torch.stack([self.better.to(uniform), self.worse.to(uniform)])
        if ideal_point is None or scale is None:
            best = outcomes.amax((0, 1))
            worst = outcomes.amin((0, 1))
            scale = (best - worst).where(best > worst, 1.0)
            ideal_point = best + 0.1 * scale
        better, worse = ((ideal_point - outcomes) / scale).double().cpu().numpy()
        particles = uniform.new_tensor(posterior_weights(better, worse, seed=0))
        rows = (uniform[:, 0] * len(particles)).long().clamp_max(len(particles) - 1)
        return particles[rows]

    def aimed(self, uniform: Tensor, ideal_point: Tensor, scale: Tensor) -> Tensor:
        return self(uniform.to(ideal_point), ideal_point, scale)

    def outcomes(self) -> dict[str, Tensor]:
        return dict(self.named_buffers())
