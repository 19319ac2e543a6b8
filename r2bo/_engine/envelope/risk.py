"""A risk measure over scenarios, taken after scalarizing: a draw for the torch back end."""

import dataclasses
from typing import Any, NamedTuple, Self

import torch
from botorch.acquisition import risk_measures
from torch import Tensor

from r2bo._engine.envelope.envelope import Envelope
from r2bo._support.autograd import with_pull_back
from r2bo._utilities.draw import Draw

_LEAST_WEIGHT = 0.01  # a scenario with a lower feasibility weight is infeasible


class Risk(NamedTuple):
    """The mean of the `worst` of `n_w` values, or if not `averaged`, the best of those."""

    n_w: int
    worst: int
    averaged: bool

    @classmethod
    def read(cls, risk: Any) -> Self:
        kind = type(risk).__name__
        if kind not in ("Expectation", "VaR", "CVaR", "WorstCase") or type(risk) is not getattr(
            risk_measures, kind
        ):
            raise TypeError(
                f"risk must be BoTorch's Expectation, VaR, CVaR or WorstCase, got {risk!r}. A "
                "measure that is taken before scalarizing goes in objective=."
            )
        if type(risk.preprocessing_function).__name__ != "IdentityMCObjective":
            raise ValueError(
                "risk must have no preprocessing_function, since it is taken after scalarizing, "
                f"got {risk.preprocessing_function!r}. Pass that as objective=."
            )
        spared = {"Expectation": 0, "WorstCase": risk.n_w - 1}.get(kind)
        return cls(
            risk.n_w, risk.n_w - (risk.alpha_idx if spared is None else spared), kind != "VaR"
        )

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
    """

    inner: Draw
    risk: Risk
    floor: Tensor | None
    is_weighted: bool
    width: float
    fused: bool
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

    @property
    def _is_compiled(self) -> bool:
        form, risk = self.inner.form, self.risk
        suits = form is not None and form.is_minimum and risk.worst < risk.n_w
        return suits and self.fused and self.scale.is_cpu and not self.is_weighted

    def entries(self, J: int) -> int:
        """Return the size of the largest intermediate for one point in one sample."""
        if self._is_compiled:
            return max(self.risk.n_w * len(self.scale), self.risk.worst * J)
        return self.risk.n_w * self.inner.entries(J)

    def level(self, Y: Tensor) -> Tensor:
        """Map `H x n x (n_w K)` points to `H x n x J` levels. K is M, or M + 1 with a weight."""
        rows, inner, risk = Y.unflatten(-1, (self.risk.n_w, -1)), self.inner, self.risk
        if self._is_compiled:
            levels = _worst_levels(inner, rows, risk)
            risk = Risk(levels.shape[-1], levels.shape[-1], True)  # scores rank as levels do
        else:
            objectives = rows[..., : len(self.scale)].flatten(1, 2)
            levels = inner.level(objectives).unflatten(1, (-1, risk.n_w)).mT
        scores = inner.score(levels)
        if self.floor is None:
            return risk(scores)
        floor = self.floor[:, None]
        is_volume = inner.has_floor
        excess = levels if is_volume else scores - floor[..., None]
        gains, shortfalls = scores if is_volume else excess.relu(), excess.clamp_max(0)
        if self.is_weighted:
            log_weights = rows[..., None, :, -1]
            gains = gains * ((log_weights.exp() - _LEAST_WEIGHT).relu() / (1 - _LEAST_WEIGHT))
            shortfalls = shortfalls + self.width * log_weights
        gain = risk(gains)
        return floor + torch.where(gain > 0, gain, risk(shortfalls))


def _worst_levels(draw: Draw, Y: Tensor, risk: Risk) -> Tensor:
    """Return the `H x n x J x k` levels of those of `H x n x n_w x M` scenarios that count."""
    from r2bo._engine.backends.numba.compiled_risk import LANES, backward, forward
    from r2bo._engine.backends.numba.gains import table_of

    assert (form := draw.form) is not None
    J, frame = max(form.weights.shape[-1], form.origin.shape[-1]), [draw.offset, 1 / draw.scale]
    arrays = (one.detach().contiguous().numpy() for one in (Y, torch.stack(frame)))
    given = *arrays, table_of(form, J, True, LANES), float(form.gamma)
    levels = forward(*given, risk.worst)[:, :, 0 if risk.averaged else -1 :].copy()

    def pull_back(out: Tensor) -> list[Tensor]:
        return [torch.from_numpy(backward(*given, levels, out.numpy().copy()))]

    return with_pull_back(torch.from_numpy(levels), [Y], pull_back)[..., :J].mT


def risk_envelope(empty: Envelope, risk: Risk, is_weighted: bool) -> Envelope:
    """Return the envelope of no points under a risk measure, given that without one."""
    assert isinstance(inner := empty.draw, Draw)
    floor = inner.score(empty.floor)
    own = floor if is_weighted or inner.has_floor else None
    draw = RiskDraw(inner, risk, own, is_weighted, empty.tail_width, empty.fusable)
    return dataclasses.replace(empty, draw=draw, levels=floor, floor=floor, fusable=False)
