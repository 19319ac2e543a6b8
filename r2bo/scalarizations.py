"""The scalarization functions s_theta(y), each for J parameters at once.

Every one maps `... x M` objective values to `... x J` scores, where larger is better. A parameter
is `J x M`, or `M` to share it among all J. To add one, subclass `Scalarization` with a `forward`.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from r2bo import _checks
from r2bo._checks import ArrayLike
from r2bo._form import MINIMUM, NORM, SHORTFALL, SUM, VOLUME, Form, norm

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

    weights: Tensor
    ideal_point: Tensor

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

    def _form(self) -> Form:
        """Return the scalarization as a `Form`, which defines `forward` and the fused back end."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def forward(self, Y: Tensor) -> Tensor:
        form = self._form()
        _checks.width("Y", Y, len(form.weights))
        form = form._replace(weights=form.weights.to(Y), origin=form.origin.to(Y))
        return form.score(form.level(Y))


def form_of(scalarization: Any) -> Form | None:
    """Return the form, or `None` if a `forward` or a hook of its own may compute anything else."""
    plain = getattr(scalarization.forward, "__func__", None) is Scalarization.forward
    hooked = scalarization._forward_hooks or scalarization._forward_pre_hooks
    return scalarization._form() if plain and not hooked else None


def _order(p: float) -> float:
    return math.inf if p == math.inf else _checks.number("p", p, low=1.0)


class LinearScalarization(Scalarization):
    """s(y) = sum_m w_m y_m.

    Examples:
        >>> LinearScalarization([[0.5, 0.5], [1.0, 0.0]])(torch.tensor([2.0, 4.0]))
        tensor([3., 2.])
    """

    def __init__(self, weights: ArrayLike) -> None:
        super().__init__(weights=weights)

    def _form(self) -> Form:
        return Form(SUM, self.weights.mT, torch.zeros_like(self.weights[:1].mT))


class LpScalarization(Scalarization):
    """s(y) = -|| w (ideal - y) ||_p."""

    def __init__(self, weights: ArrayLike, ideal_point: ArrayLike, p: float = 2.0) -> None:
        super().__init__(weights=weights, ideal_point=ideal_point)
        self.p = _order(p)

    def _form(self) -> Form:
        return Form(NORM, self.weights.mT, self.ideal_point.mT, p=self.p)


class ChebyshevScalarization(Scalarization):
    """s(y) = -max_m w_m (ideal_m - y_m)."""

    def __init__(self, weights: ArrayLike, ideal_point: ArrayLike) -> None:
        super().__init__(weights=weights, ideal_point=ideal_point)

    def _form(self) -> Form:
        return Form(MINIMUM, self.weights.mT, self.ideal_point.mT)


class AugmentedChebyshevScalarization(ChebyshevScalarization):
    """s(y) = -max_m w_m (ideal_m - y_m) + gamma sum_m w_m y_m."""

    def __init__(self, weights: ArrayLike, ideal_point: ArrayLike, gamma: float = 0.05) -> None:
        super().__init__(weights, ideal_point)
        self.gamma = _checks.number("gamma", gamma)

    def _form(self) -> Form:
        return super()._form()._replace(gamma=self.gamma)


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

    def _form(self) -> Form:
        # The Mth root of c_M = pi^(M/2) / (2^M Gamma(M/2 + 1)), which itself may underflow.
        M = self.directions.shape[-1]
        radius = math.sqrt(math.pi) / 2 * math.exp(-math.lgamma(M / 2 + 1) / M)
        return Form(VOLUME, radius / self.directions.mT, self.ref_point.mT)


class IGDScalarization(Scalarization):
    """s(y) = -|| target - y ||_p^q."""

    targets: Tensor

    def __init__(self, targets: ArrayLike, p: float = 2.0, q: float = 1.0) -> None:
        super().__init__(targets=targets)
        self.p = _order(p)
        self.q = _checks.number("q", q, low=1.0)

    def _form(self) -> Form:
        ones = torch.ones_like(self.targets[:1].mT)
        return Form(NORM, ones, self.targets.mT, p=self.p, q=self.q)


class IGDPlusScalarization(IGDScalarization):
    """s(y) = -|| max(target - y, 0) ||_p^q."""

    def _form(self) -> Form:
        return super()._form()._replace(reduction=SHORTFALL)


class PBIScalarization(Scalarization):
    """Penalty boundary intersection (Zhang and Li, 2007): s(y) = -(d1 + penalty d2).

    d1 is the distance from the ideal point along the line through it in direction w, and d2 is
    the distance from that line.
    """

    def __init__(self, weights: ArrayLike, ideal_point: ArrayLike, penalty: float = 5.0) -> None:
        super().__init__(weights=weights, ideal_point=ideal_point)
        self.penalty = _checks.number("penalty", penalty)

    def forward(self, Y: Tensor) -> Tensor:
        _checks.width("Y", Y, self.weights.shape[-1])
        weights = self.weights.to(Y).mT
        line = weights / norm(weights, 2).unsqueeze(-2)
        shortfall = self.ideal_point.to(Y).mT - Y.unsqueeze(-1)
        along = (shortfall * line).sum(-2, keepdim=True)
        return -(along.squeeze(-2).abs() + self.penalty * norm(shortfall - along * line, 2))
