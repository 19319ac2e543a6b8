"""The scalarization functions s_theta(y), each for J parameters at once.

Every one maps `... x M` objective values to `... x J` scores, where larger is better. A parameter
is `J x M`, or `M` to share it among all J. To add one, subclass `Scalarization` with a `forward`.
"""

import math

import torch
from torch import Tensor, nn

from r2bo import _checks
from r2bo._checks import ArrayLike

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
    """Base class: checks the named parameters and keeps them as `J x M` buffers.

    Parameters named `ref_point`, `ideal_point` or `targets` are points in the user's units. They
    follow the objectives when a utility normalizes them or a loop flips their signs.
    """

    def __init__(self, **parameters: ArrayLike) -> None:
        super().__init__()
        shapes = {}
        for name, value in parameters.items():
            rows = torch.atleast_2d(_checks.tensor(name, value, "M or J x M", (1, 2)))
            if name == "weights" and (rows.amin() < 0 or rows.amax(-1).amin() == 0):
                raise ValueError(
                    f"weights must be non-negative with no row all zero, got {rows[:4].tolist()}"
                )
            self.register_buffer(name, rows)
            shapes[name] = tuple(rows.shape)
        counts = {J for J, _ in shapes.values()} - {1}
        if len(counts) > 1 or len({M for _, M in shapes.values()}) > 1:
            raise ValueError(f"parameters must agree on J and M, got shapes {shapes}")

    def _columns(self, name: str, Y: Tensor) -> Tensor:
        """Return a parameter as `M x J`. With J last, reductions over M are vector operations."""
        value = getattr(self, name)
        _checks.width("Y", Y, value.shape[-1])
        return value.to(Y).mT

    def _shortfall(self, name: str, Y: Tensor) -> Tensor:
        """Return point - y as `... x M x J`."""
        return self._columns(name, Y) - Y.unsqueeze(-1)


def _is_built_in(scalarization: nn.Module) -> bool:
    return type(scalarization).__module__ == __name__


def _norm(values: Tensor, p: float) -> Tensor:
    """Return the Lp norm over dimension -2, with a zero gradient at zero."""
    if p == math.inf:
        return values.abs().amax(-2)
    total = (values.square() if p == 2 else values.abs().pow(p)).sum(-2)
    positive = total > 0
    return torch.where(positive, total, 1.0).pow(1 / p) * positive


def _order(p: float) -> float:
    return math.inf if p == math.inf else _checks.number("p", p, low=1.0)


class LinearScalarization(Scalarization):
    """s(y) = sum_m w_m y_m.

    >>> LinearScalarization([[0.5, 0.5], [1.0, 0.0]])(torch.tensor([2.0, 4.0]))
    tensor([3., 2.])
    """

    def __init__(self, weights: ArrayLike) -> None:
        super().__init__(weights=weights)

    def forward(self, Y: Tensor) -> Tensor:
        return Y @ self._columns("weights", Y)


class LpScalarization(Scalarization):
    """s(y) = -|| w (ideal - y) ||_p."""

    def __init__(self, weights: ArrayLike, ideal_point: ArrayLike, p: float = 2.0) -> None:
        super().__init__(weights=weights, ideal_point=ideal_point)
        self.p = _order(p)

    def forward(self, Y: Tensor) -> Tensor:
        return -_norm(self._columns("weights", Y) * self._shortfall("ideal_point", Y), self.p)


class ChebyshevScalarization(Scalarization):
    """s(y) = -max_m w_m (ideal_m - y_m)."""

    weights: Tensor
    ideal_point: Tensor

    def __init__(self, weights: ArrayLike, ideal_point: ArrayLike) -> None:
        super().__init__(weights=weights, ideal_point=ideal_point)

    def forward(self, Y: Tensor) -> Tensor:
        return -(self._columns("weights", Y) * self._shortfall("ideal_point", Y)).amax(-2)


class AugmentedChebyshevScalarization(ChebyshevScalarization):
    """s(y) = -max_m w_m (ideal_m - y_m) + gamma sum_m w_m y_m."""

    def __init__(self, weights: ArrayLike, ideal_point: ArrayLike, gamma: float = 0.05) -> None:
        super().__init__(weights, ideal_point)
        self.gamma = _checks.number("gamma", gamma)

    def forward(self, Y: Tensor) -> Tensor:
        return super().forward(Y) + self._linear(Y)

    def _linear(self, Y: Tensor) -> Tensor:
        return self.gamma * (self._columns("weights", Y) * Y.unsqueeze(-1)).sum(-2)


class HypervolumeScalarization(Scalarization):
    """s(y) = c_M min_m (max(0, y_m - ref_m) / lambda_m)^M, with c_M the volume of the positive
    part of the unit ball. The `directions` lambda are positive unit vectors.
    """

    directions: Tensor
    ref_point: Tensor

    def __init__(self, directions: ArrayLike, ref_point: ArrayLike) -> None:
        super().__init__(directions=directions, ref_point=ref_point)
        if (smallest := self.directions.amin().item()) <= 0:
            raise ValueError(f"directions must be positive, got an entry of {smallest}")

    def forward(self, Y: Tensor) -> Tensor:
        return self._score(self._level(Y))

    def _level(self, Y: Tensor) -> Tensor:
        """Return how far y reaches along each direction: negative below the reference point."""
        return (-self._shortfall("ref_point", Y) / self._columns("directions", Y)).amin(-2)

    def _score(self, level: Tensor) -> Tensor:
        return (self._radius * level.clamp_min(0)).pow(self.directions.shape[-1])

    @property
    def _radius(self) -> float:
        """The Mth root of c_M = pi^(M/2) / (2^M Gamma(M/2 + 1)), which itself may underflow."""
        M = self.directions.shape[-1]
        return math.sqrt(math.pi) / 2 * math.exp(-math.lgamma(M / 2 + 1) / M)


class IGDScalarization(Scalarization):
    """s(y) = -|| target - y ||_p^q."""

    targets: Tensor

    def __init__(self, targets: ArrayLike, p: float = 2.0, q: float = 1.0) -> None:
        super().__init__(targets=targets)
        self.p = _order(p)
        self.q = _checks.number("q", q, low=1.0)

    def forward(self, Y: Tensor) -> Tensor:
        return self._score(self._level(Y))

    def _level(self, Y: Tensor) -> Tensor:
        return -_norm(self._shortfall("targets", Y), self.p)

    def _score(self, level: Tensor) -> Tensor:
        return level if self.q == 1 else -(-level).pow(self.q)


class IGDPlusScalarization(IGDScalarization):
    """s(y) = -|| max(target - y, 0) ||_p^q."""

    def _level(self, Y: Tensor) -> Tensor:
        return -_norm(self._shortfall("targets", Y).clamp_min(0), self.p)


class PBIScalarization(Scalarization):
    """Penalty boundary intersection (Zhang and Li, 2007): s(y) = -(d1 + penalty d2).

    d1 is the distance from the ideal point along the line through it in direction w, and d2 is
    the distance from that line.
    """

    def __init__(self, weights: ArrayLike, ideal_point: ArrayLike, penalty: float = 5.0) -> None:
        super().__init__(weights=weights, ideal_point=ideal_point)
        self.penalty = _checks.number("penalty", penalty)

    def forward(self, Y: Tensor) -> Tensor:
        weights = self._columns("weights", Y)
        line = weights / _norm(weights, 2).unsqueeze(-2)
        shortfall = self._shortfall("ideal_point", Y)
        along = (shortfall * line).sum(-2, keepdim=True)
        return -(along.squeeze(-2).abs() + self.penalty * _norm(shortfall - along * line, 2))
