"""The scalarization functions s_theta(y), each for J parameters at once.

Every one maps `... x M` objective values to `... x J` scores, where larger is better. A parameter
is `J x M`, or `M` to share it among all J. To add one, subclass `Scalarization` with a `forward`.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo._support.modules import replace
from r2bo._support.seeds import unit_points
from r2bo._support.sources import note_source
from r2bo._utilities.form import MINIMUM, NORM, SHORTFALL, SUM, VOLUME, Form, norm
from r2bo.weights import WeightDistribution

Weights = ArrayLike | WeightDistribution

__all__ = [
    "AugmentedChebyshevScalarization",
    "ChebyshevScalarization",
    "HypervolumeScalarization",
    "IGDPlusScalarization",
    "IGDScalarization",
    "LinearScalarization",
    "LpScalarization",
    "PBIScalarization",
    "Scalarization",
]


class Scalarization(nn.Module):
    """The base class of scalarizations. A subclass defines `forward`.

    The parameters are checked, and kept as `J x M` buffers under their names. Those named
    `ref_point`, `ideal_point` or `targets` are points in the objectives' own units. They follow the
    objectives when a utility normalizes those, or a loop flips their signs.

    Args:
        **parameters: By name, each `J x M` values, `M` values for all J, or a distribution from
            `r2bo.weights`. In `forward`, a distribution's name holds its `J x M` draws. Beside a
            distribution, `num_samples` sets J (256 by default) and `seed` the draws (0).

    Raises:
        ValueError: If a weight is negative, or the parameters do not agree on J and M.

    Examples:
        >>> from r2bo.weights import UniformSimplex
        >>> class SoftWorst(Scalarization):
        ...     def forward(self, Y):
        ...         return -((-Y).exp() @ self.weights.mT).log()
        >>> SoftWorst(weights=UniformSimplex(), num_samples=8)(torch.rand(5, 3)).shape
        torch.Size([5, 8])
    """

    weights: Tensor
    ideal_point: Tensor

    _sampling: tuple[int | None, int] = None, 0  # J and the seed, for a distribution

    def __init__(self, **parameters: Any) -> None:
        super().__init__()
        if any(isinstance(value, WeightDistribution) for value in parameters.values()):
            count = parameters.pop("num_samples", None)
            seed = checks.integer("seed", parameters.pop("seed", 0), low=0)
            self._sampling = checks.integer("num_samples", count) if count else None, seed
        shapes = {}
        for name, value in parameters.items():
            if isinstance(value, WeightDistribution):
                self.add_module(name, value)
                continue
            rows = torch.atleast_2d(checks.tensor(name, value, "M or J x M", (1, 2)))
            if name == "weights" and (rows.amin() < 0 or rows.amax(-1).amin() == 0):
                raise ValueError(
                    f"weights must be non-negative with no row all zero, got {rows[:4].tolist()}"
                )
            self.register_buffer(name, rows)
            note_source(self, name, value)
            shapes[name] = tuple(rows.shape)
        counts = {J for J, _ in shapes.values()} - {1}
        if len(counts) > 1 or len({M for _, M in shapes.values()}) > 1:
            raise ValueError(f"parameters must agree on J and M, got shapes {shapes}")

    def __call__(self, Y: Tensor, *others: Any, **named: Any) -> Tensor:
        module = drawn(self, Y, Y.new_ones(())) if distributions_of(self) else self
        return nn.Module.__call__(module, Y, *others, **named)

    def _form(self) -> Form:
        """Return the scalarization as a `Form`, which defines `forward` and all back ends."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def forward(self, Y: Tensor) -> Tensor:
        """Score results under all J parameters.

        Args:
            Y: `... x M` objective values, which are maximized.

        Returns:
            The `... x J` scores, where larger is better.
        """
        form = self._form()
        checks.width("Y", Y, len(form.weights))
        form = form._replace(weights=form.weights.to(Y), origin=form.origin.to(Y))
        return form.score(form.level(Y))


def distributions_of(scalarization: nn.Module) -> dict[str, WeightDistribution]:
    if not isinstance(scalarization, Scalarization):
        return {}
    children = scalarization.named_children()
    return {name: child for name, child in children if isinstance(child, WeightDistribution)}


def drawn(scalarization: Any, like: Tensor, scale: Tensor) -> Any:
    """Return it with J draws in place of each distribution, for `... x M` values like those given.

    The objectives will be divided by the `scale`.
    """
    distributions = distributions_of(scalarization)
    if not distributions:
        return scalarization
    result = replace(scalarization)
    count, seed = scalarization._sampling
    J = max([1, *(len(buffer) for buffer in result.buffers(recurse=False))])
    ideal = getattr(result, "ideal_point", None)
    for index, (name, distribution) in enumerate(distributions.items()):
        points = unit_points(J if J > 1 else count or 256, like.shape[-1], seed + index)
        points = points.to(like.device)
        if isinstance(ideal, Tensor) and len(ideal) == 1:
            rows = distribution.aimed(points, ideal[0].to(points), scale.to(points))
        else:
            rows = distribution(points)
        del result._modules[name]
        result.register_buffer(name, rows.to(like))
    return result


def form_of(scalarization: Any) -> Form | None:
    """Return the form, or `None` if a `forward` or a hook of its own may compute anything else."""
    plain = getattr(scalarization.forward, "__func__", None) is Scalarization.forward
    hooked = scalarization._forward_hooks or scalarization._forward_pre_hooks
    return scalarization._form() if plain and not hooked else None


def _order(p: float) -> float:
    return math.inf if p == math.inf else checks.number("p", p, low=1.0)


class LinearScalarization(Scalarization):
    r"""A weighted sum. It can reach only the convex parts of a front.

    $$s(y) = \sum_m w_m y_m$$

    Args:
        weights: `J x M` non-negative weights, `M` of them for all J, or a distribution from
            `r2bo.weights`, from which 256 are drawn.

    Raises:
        ValueError: If a weight is negative, or the parameters do not agree on J and M.

    Examples:
        >>> LinearScalarization([[0.5, 0.5], [1.0, 0.0]])(torch.tensor([2.0, 4.0]))
        tensor([3., 2.])
    """

    def __init__(self, weights: Weights) -> None:
        super().__init__(weights=weights)

    def _form(self) -> Form:
        return Form(SUM, self.weights.mT, torch.zeros_like(self.weights[:1].mT))


class LpScalarization(Scalarization):
    r"""Minus a weighted distance from the ideal point.

    $$s(y) = -\lVert w \odot (z - y) \rVert_p$$

    Args:
        weights: `J x M` non-negative weights, `M` of them for all J, or a distribution from
            `r2bo.weights`, from which 256 are drawn.
        ideal_point: The `M` or `J x M` values $z$, which are better than can be reached.
        p: The order of the norm, from 1 to infinity.

    Raises:
        ValueError: If a weight is negative, or the parameters do not agree on J and M.

    Examples:
        >>> LpScalarization([1, 1], [4, 4])(torch.tensor([1.0, 0.0]))
        tensor([-5.])
    """

    def __init__(self, weights: Weights, ideal_point: ArrayLike, p: float = 2.0) -> None:
        super().__init__(weights=weights, ideal_point=ideal_point)
        self.p = _order(p)

    def _form(self) -> Form:
        return Form(NORM, self.weights.mT, self.ideal_point.mT, p=self.p)


class ChebyshevScalarization(Scalarization):
    r"""Minus the largest weighted shortfall from the ideal point.

    $$s(y) = -\max_m w_m (z_m - y_m)$$

    Args:
        weights: `J x M` non-negative weights, `M` of them for all J, or a distribution from
            `r2bo.weights`, from which 256 are drawn.
        ideal_point: The `M` or `J x M` values $z$, which are better than can be reached.

    Raises:
        ValueError: If a weight is negative, or the parameters do not agree on J and M.

    Examples:
        >>> ChebyshevScalarization([1, 1], [4, 4])(torch.tensor([1.0, 0.0]))
        tensor([-4.])
    """

    def __init__(self, weights: Weights, ideal_point: ArrayLike) -> None:
        super().__init__(weights=weights, ideal_point=ideal_point)

    def _form(self) -> Form:
        return Form(MINIMUM, self.weights.mT, self.ideal_point.mT)


class AugmentedChebyshevScalarization(ChebyshevScalarization):
    r"""The Chebyshev score plus a small weighted sum, which breaks its ties.

    $$s(y) = -\max_m w_m (z_m - y_m) + \gamma \sum_m w_m y_m$$

    Args:
        weights: `J x M` non-negative weights, `M` of them for all J, or a distribution from
            `r2bo.weights`, from which 256 are drawn.
        ideal_point: The `M` or `J x M` values $z$, which are better than can be reached.
        gamma: The non-negative factor of the sum.

    Raises:
        ValueError: If a weight is negative, or the parameters do not agree on J and M.

    Examples:
        >>> AugmentedChebyshevScalarization([1, 1], [4, 4], 1.0)(torch.tensor([1.0, 0.0]))
        tensor([-3.])
    """

    def __init__(self, weights: Weights, ideal_point: ArrayLike, gamma: float = 0.05) -> None:
        super().__init__(weights, ideal_point)
        self.gamma = checks.number("gamma", gamma)

    def _form(self) -> Form:
        return super()._form()._replace(gamma=self.gamma)


class HypervolumeScalarization(Scalarization):
    r"""The score whose mean over uniform directions gives the hypervolume.

    $$s(y) = c_M \min_m \left( \frac{\max(0, y_m - r_m)}{\lambda_m} \right)^M$$

    Here $c_M$ is the volume of the positive part of the unit ball.

    Args:
        directions: `J x M` positive unit vectors $\lambda$, or `UniformSphere()` from
            `r2bo.weights`.
        ref_point: The `M` worst values of interest, $r$.

    Raises:
        ValueError: If an entry of a direction is not positive.

    Examples:
        >>> HypervolumeScalarization([0.6, 0.8], [1, 0])(torch.tensor([1.0, 0.0]))
        tensor([0.])
    """

    directions: Tensor
    ref_point: Tensor

    def __init__(self, directions: Weights, ref_point: ArrayLike) -> None:
        super().__init__(directions=directions, ref_point=ref_point)
        if isinstance(self.directions, Tensor) and self.directions.amin() <= 0:
            smallest = self.directions.amin().item()
            raise ValueError(f"directions must be positive, got an entry of {smallest}")

    def _form(self) -> Form:
        # The Mth root of c_M = pi^(M/2) / (2^M Gamma(M/2 + 1)), which itself may underflow.
        M = self.directions.shape[-1]
        radius = math.sqrt(math.pi) / 2 * math.exp(-math.lgamma(M / 2 + 1) / M)
        return Form(VOLUME, radius / self.directions.mT, self.ref_point.mT)


class IGDScalarization(Scalarization):
    r"""Minus a power of the distance from a target.

    $$s(y) = -\lVert t - y \rVert_p^q$$

    Args:
        targets: The `J x M` points $t$.
        p: The order of the norm, from 1 to infinity.
        q: The power of each distance, at least 1.

    Raises:
        ValueError: If `p` or `q` is below 1.

    Examples:
        >>> IGDScalarization([4, 4])(torch.tensor([1.0, 0.0]))
        tensor([-5.])
    """

    targets: Tensor

    def __init__(self, targets: ArrayLike, p: float = 2.0, q: float = 1.0) -> None:
        super().__init__(targets=targets)
        self.p = _order(p)
        self.q = checks.number("q", q, low=1.0)

    def _form(self) -> Form:
        ones = torch.ones_like(self.targets[:1].mT)
        return Form(NORM, ones, self.targets.mT, p=self.p, q=self.q)


class IGDPlusScalarization(IGDScalarization):
    r"""Minus a power of the shortfall from a target.

    $$s(y) = -\lVert \max(t - y, 0) \rVert_p^q$$

    Args:
        targets: The `J x M` points $t$.
        p: The order of the norm, from 1 to infinity.
        q: The power of each distance, at least 1.

    Raises:
        ValueError: If `p` or `q` is below 1.

    Examples:
        >>> IGDPlusScalarization([0, 4])(torch.tensor([1.0, 0.0]))
        tensor([-4.])
    """

    def _form(self) -> Form:
        return super()._form()._replace(reduction=SHORTFALL)


class PBIScalarization(Scalarization):
    r"""Penalty boundary intersection (Zhang and Li, 2007).

    $$s(y) = -(d_1 + \text{penalty} \cdot d_2)$$

    Take the line through the ideal point in the direction $w$. Then $d_1$ is the distance from the
    ideal point along that line, and $d_2$ the distance from the line.

    Args:
        weights: `J x M` non-negative weights, `M` of them for all J, or a distribution from
            `r2bo.weights`, from which 256 are drawn.
        ideal_point: The `M` or `J x M` values $z$, which are better than can be reached.
        penalty: The non-negative cost of leaving the line.

    Raises:
        ValueError: If a weight is negative, or the parameters do not agree on J and M.

    Examples:
        >>> PBIScalarization([1, 0], [4, 4])(torch.tensor([1.0, 0.0]))
        tensor([-23.])
    """

    def __init__(self, weights: Weights, ideal_point: ArrayLike, penalty: float = 5.0) -> None:
        super().__init__(weights=weights, ideal_point=ideal_point)
        self.penalty = checks.number("penalty", penalty)

    def forward(self, Y: Tensor) -> Tensor:
        checks.width("Y", Y, self.weights.shape[-1])
        weights = self.weights.to(Y).mT
        line = weights / norm(weights, 2).unsqueeze(-2)
        shortfall = self.ideal_point.to(Y).mT - Y.unsqueeze(-1)
        along = (shortfall * line).sum(-2, keepdim=True)
        return -(along.squeeze(-2).abs() + self.penalty * norm(shortfall - along * line, 2))
