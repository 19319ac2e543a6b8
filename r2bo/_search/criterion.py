"""What the search maximizes: the log of an improvement function, over a unit cube."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.backends.interface import DirectEvaluator
from r2bo._engine.improvement import Improvement
from r2bo._engine.outcomes import Outcomes
from r2bo._engine.state import State
from r2bo._search.frame import Frame
from r2bo._search.lazy import upper_bounds
from r2bo._utilities.draw import Draw

Array = np.ndarray
# Maps `n x width` points to the log of a weight for their chance to succeed, and its slopes.
Chance = Callable[[Array, bool], tuple[Array, Array]]
_RESOLUTION = 1e-4  # of the GPs, as a share of an objective's scale: the root of their least noise
_ROUGH_SAMPLES = 16  # that rank the raw samples
_EARLY_SAMPLES = 16  # of the first climb under a user's own scalarization
_SMOOTHING = 0.3, 0.05  # widths of the sigmoids in early climbs, as shares of a constraint's spread
_RIDGE = 0.03  # that spread is at least the constraint's change over a move of this size


class JointSample(NamedTuple):
    """`H x n x M` objectives of n points, which of them are feasible, and their `n` weights."""

    Y: Tensor
    feasible: Tensor | None
    weights: Tensor


@dataclasses.dataclass(frozen=True, eq=False)
class Criterion:
    """An `Objective` of the search. Its points are those of the frame's unit cube.

    Attributes:
        avoided: Points that no pick may lie near.
        chances: The value at a single point is weighted by each.
        samples: How many of the posterior samples its slopes use, or zero for all.
    """

    improvement: Improvement
    frame: Frame
    avoided: Tensor
    chances: tuple[Chance, ...] = ()
    samples: int = 0

    @classmethod
    def of(cls, improvement: Improvement, frame: Frame) -> Self:
        return cls(improvement.as_log(), frame, avoided=frame.box.new_empty(0, len(frame.free)))

    @property
    def state(self) -> State:
        return self.improvement.state

    def with_pending(self, unit: Tensor) -> Self:
        """Return the function with more pending points."""
        if len(unit) == 0:
            return self
        X = self.frame.points(unit).to(self.state.pending)
        return dataclasses.replace(self, improvement=self.improvement.with_pending(X))

    def avoiding(self, unit: Tensor, failed: Tensor, chances: Sequence[Chance]) -> Self:
        """Return it lowered around points that were given up or `failed`, and where runs fail."""
        idle = torch.cat([self.state.idle, self.frame.points(torch.cat([unit, failed]))])
        return dataclasses.replace(
            self,
            improvement=self.improvement.changed(idle=idle),
            avoided=unit,
            chances=tuple(chances),
        )

    def __call__(self, unit: Tensor) -> Tensor:
        """Map `b x q x width` batches to their `b` values."""
        return self._weighted(self.improvement(self.frame.points(unit)), unit)

    def rough(self, unit: Tensor) -> Tensor:
        """As a call, from only a few posterior samples where that is faster."""
        return self._weighted(self.improvement(self.frame.points(unit), _ROUGH_SAMPLES), unit)

    def upper_bounds(self, unit: Tensor) -> Tensor:
        """Return bounds on the values of `n x width` single points."""
        bounds = upper_bounds(self.improvement, self.frame.points(unit))
        return self._weighted(bounds, unit[:, None])

    def slopes(self, unit: Array) -> tuple[Array, Array]:
        """As a call, on arrays and with the gradient."""
        values, slopes = self._unweighted_slopes(unit)
        if not self.chances:
            return values, slopes
        log_weights, weight_slopes = self._log_weights(unit, differentiate=True)
        return values + log_weights, slopes + weight_slopes

    @property
    def _direct(self) -> DirectEvaluator | None:
        """The back end's evaluator, if it takes arrays and gives the whole value."""
        evaluator = self.improvement.evaluator
        if evaluator.is_direct and self.improvement.weight == 0:
            return cast(DirectEvaluator, evaluator)
        return None

    def _unweighted_slopes(self, unit: Array) -> tuple[Array, Array]:
        direct = self._direct
        if direct is not None:
            return self.frame.slopes(lambda X: direct.on_arrays(X, differentiate=True), unit)
        with torch.enable_grad():
            points = self.frame.box.new_tensor(unit).requires_grad_()
            values = self.improvement(self.frame.points(points), self.samples)
            slopes = torch.zeros_like(points)
            if values.requires_grad:  # which a model of labels alone need not
                (slopes,) = torch.autograd.grad(values.sum(), points)
        return values.detach().cpu().numpy(), slopes.cpu().numpy()

    def _log_weights(self, unit: Array, differentiate: bool) -> tuple[Array, Array]:
        """Return the logs of the `chances`' weights at `b x 1 x width` points, and their slopes."""
        logs, slopes = zip(*(one(unit[:, 0], differentiate) for one in self.chances), strict=True)
        return np.sum(logs, 0), np.sum(slopes, 0)[:, None]

    def _weighted(self, values: Tensor, unit: Tensor) -> Tensor:
        if not self.chances:
            return values
        log_weights, _ = self._log_weights(unit.detach().cpu().numpy(), differentiate=False)
        return values + values.new_tensor(log_weights)

    def smoothed(self, unit: Tensor) -> list[Self]:
        """Return easier functions to climb first from `n x width` points.

        A user's own scalarization pays for every sample in full, so those use only some.
        """
        easier = self._with_wider_sigmoids(unit)
        draw = self.state.envelope.draw
        if draw.form is not None or not isinstance(draw, Draw):
            return easier
        return [dataclasses.replace(one, samples=_EARLY_SAMPLES) for one in easier or [self]]

    def _with_wider_sigmoids(self, unit: Tensor) -> list[Self]:
        """Return it with wider sigmoids for its constraints, the widest first, to climb in turn.

        A sigmoid that is sharp beside the posterior's spread makes a step for each sample, and a
        climb stops at the first one. If the spread is small too, it makes a ridge that is hard to
        follow. So the widths follow that spread at the `n x width` points, or else the slopes.
        """
        outcomes = self.state.outcomes
        if not isinstance(outcomes, Outcomes) or not outcomes.constraints:
            return []
        moves = unit.new_tensor(np.random.default_rng(0).standard_normal(unit.shape))
        both = torch.cat([unit, (unit + _RIDGE * moves).clamp(0, 1)])
        values = self.state.values(self.frame.points(both)[:, None])[..., -len(outcomes.eta) :]
        here, nearby = values.flatten(1, 2).chunk(2, 1)
        changes = (here - nearby).mean(0).abs().mean(0)
        spreads = here.std(0, correction=0).median(0).values.fmax(changes)
        result = []
        for share in _SMOOTHING:
            if (share * spreads > 2 * outcomes.eta).any():
                wider = dataclasses.replace(outcomes, eta=outcomes.eta.fmax(share * spreads))
                improvement = self.improvement.changed(outcomes=wider)
                result.append(dataclasses.replace(self, improvement=improvement))
        return result

    def sample(self, unit: Tensor) -> JointSample:
        """Sample `n x width` points jointly."""
        outcomes = self.state.outcomes
        values = self.state.values(self.frame.points(unit)[None])[:, 0]
        return JointSample(
            Y=outcomes.objectives(values),
            feasible=outcomes.feasible(values),
            weights=self._weighted(unit.new_zeros(len(unit)), unit[:, None]).exp(),
        )

    def improves(self, unit: Tensor) -> bool:
        """Whether one point improves in any sample, by more than the GPs can resolve."""
        envelope = self.state.envelope
        Y, feasible, _ = self.sample(unit)
        lowered = Y - _RESOLUTION * (envelope.extremes[1] - envelope.extremes[0])
        return bool(envelope.single_gains(lowered, feasible) > 0)

    def relative_gain(self, unit: Tensor) -> float:
        """Return the expected gain of a batch, as a share of the size of the utility so far."""
        before = self.state.envelope
        after = self.with_pending(unit).state.envelope
        size = abs(before.draw.score(before.levels).mean().item())
        is_empty = size == 0 or torch.equal(before.levels, before.floor)
        return math.inf if is_empty else after.gain_over(before) / size

    def batch_gain(self, unit: Tensor, q: int) -> float:
        """Return the gain of q greedy picks from these points, from a few posterior samples."""
        Y, feasible, weights = self.sample(unit)
        envelope = self.state.envelope
        few = slice(_ROUGH_SAMPLES)
        draw = envelope.draw.for_samples(few)
        gains = draw.score(draw.level(Y[few])) - draw.score(envelope.levels[few])[:, None]
        gains = gains * weights[:, None]
        if feasible is not None:
            gains = gains * feasible[few, :, None]
        table = gains.transpose(0, 1).flatten(1).relu().float().cpu().numpy()  # points x (H J)
        table = table[:, table.any(0)]
        total = 0.0
        for _ in range(q):
            best = table[table.sum(1).argmax()].copy()
            total += float(best.sum())
            np.maximum(table - best, 0, out=table)
        return total / gains[:, 0].numel()
