"""A risk measure over scenarios, taken after scalarizing."""

import dataclasses
from typing import Any, NamedTuple, Self

import torch
from botorch.acquisition import risk_measures
from torch import Tensor

from r2bo._engine.envelope.envelope import Envelope
from r2bo._utilities.draw import Draw

_MEASURES = ("Expectation", "VaR", "CVaR", "WorstCase")
_LEAST_WEIGHT = 0.01  # a scenario with a lower feasibility weight is infeasible


class Risk(NamedTuple):
    """The mean of the `worst` of `n_w` values, or if not `averaged`, the best of those."""

    n_w: int
    worst: int
    averaged: bool

    @classmethod
    def read(cls, risk: Any) -> Self:
        kind = type(risk).__name__
        if kind not in _MEASURES or type(risk) is not getattr(risk_measures, kind):
            raise TypeError(
                f"risk must be BoTorch's Expectation, VaR, CVaR or WorstCase, got {risk!r}. A "
                "measure that is taken before scalarizing goes in objective=."
            )
        if type(risk.preprocessing_function).__name__ != "IdentityMCObjective":
            raise ValueError(
                "risk must have no preprocessing_function, since it is taken after scalarizing, "
                f"got {risk.preprocessing_function!r}. Pass that as objective=."
            )
        if kind == "Expectation":
            worst = risk.n_w
        elif kind == "WorstCase":
            worst = 1
        else:
            worst = risk.n_w - risk.alpha_idx
        return cls(n_w=risk.n_w, worst=worst, averaged=kind != "VaR")

    def __call__(self, values: Tensor) -> Tensor:
        """Reduce the last dimension."""
        if self.worst == 1:
            return values.min(-1).values
        if not self.averaged:
            return values.kthvalue(self.worst, -1).values
        if self.worst < self.n_w:
            values = values.topk(self.worst, -1, largest=False, sorted=False).values
        return values.mean(-1)


@dataclasses.dataclass(frozen=True, eq=False)
class RiskDraw:
    """A `Scorer` of points that hold each scenario's M objectives, and any log feasibility weight.

    Its level is risk_w s(f(x, w)), where an infeasible scenario scores as the empty set does.
    Where that is no more than the `floor`, the level goes on below it, for the fat tail to follow.

    Attributes:
        floor: The `H x J` scores of the empty set, or `None` if no scenario can fall to them.
        width: That of the fat tail.
    """

    inner: Draw
    risk: Risk
    floor: Tensor | None
    is_weighted: bool
    width: float
    form = None

    @property
    def log_unit(self) -> float:
        return self.inner.log_unit

    @property
    def scale(self) -> Tensor:
        return self.inner.scale

    @property
    def has_floor(self) -> bool:
        return self.floor is not None

    def for_samples(self, samples: slice) -> Self:
        floor = None if self.floor is None else self.floor[samples]
        return dataclasses.replace(self, inner=self.inner.for_samples(samples), floor=floor)

    def score(self, level: Tensor) -> Tensor:
        return level

    def entries(self, J: int) -> int:
        """Return the size of the largest intermediate for one point in one sample."""
        return self.risk.n_w * self.inner.entries(J)

    def scenario_levels(self, rows: Tensor) -> tuple[Tensor, Risk]:
        """Map `H x n x n_w x K` scenarios to `H x n x J x k` levels. Also return their risk."""
        objectives = rows[..., : len(self.scale)].flatten(1, 2)
        return self.inner.level(objectives).unflatten(1, (-1, self.risk.n_w)).mT, self.risk

    def level(self, Y: Tensor) -> Tensor:
        """Map `H x n x (n_w K)` points to `H x n x J` levels. K is M, or M + 1 with a weight."""
        rows = Y.unflatten(-1, (self.risk.n_w, -1))
        levels, risk = self.scenario_levels(rows)
        scores = self.inner.score(levels)
        if self.floor is None:
            return risk(scores)
        floor = self.floor[:, None]
        if self.inner.has_floor:  # a volume, whose score is zero wherever its level is negative
            gains = scores
            shortfalls = levels.clamp_max(0)
        else:
            excess = scores - floor[..., None]
            gains = excess.relu()
            shortfalls = excess.clamp_max(0)
        if self.is_weighted:
            log_weights = rows[..., None, :, -1]
            gains = gains * ((log_weights.exp() - _LEAST_WEIGHT).relu() / (1 - _LEAST_WEIGHT))
            shortfalls = shortfalls + self.width * log_weights
        gain = risk(gains)
        return floor + torch.where(gain > 0, gain, risk(shortfalls))


def risk_envelope(empty: Envelope, risk: Risk, is_weighted: bool) -> Envelope:
    """Return the envelope of no points under a risk measure, given that without one."""
    inner = empty.draw
    assert isinstance(inner, Draw)
    floor = inner.score(empty.floor)
    draw = RiskDraw(
        inner=inner,
        risk=risk,
        floor=floor if is_weighted or inner.has_floor else None,
        is_weighted=is_weighted,
        width=empty.tail_width,
    )
    return dataclasses.replace(empty, draw=empty.backend.risk_draw(draw), levels=floor, floor=floor)
