"""What the search maximizes: the log of an improvement function, over a unit cube."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from r2bo._acquisition.adjusted import VarianceAdjustment
from r2bo._engine.arguments import NUM_SAMPLES
from r2bo._engine.building import BuildOptions, build_state
from r2bo._engine.constraints import Constraints
from r2bo._engine.outcomes import Outcomes
from r2bo._engine.posterior import ExactGP, Known, Normals, Posterior
from r2bo._engine.state import State
from r2bo._engine.variance import Variance
from r2bo._fitting.goals import Goals
from r2bo._lab.spaces import RESTARTS, SAME_POINT, SAME_RUN, STEPS, Domain, SparseMoves, ranked
from r2bo._support.chunks import in_chunks
from r2bo._support.seeds import child_seed
from r2bo._utilities.base import R2Utility

Array = np.ndarray
# Maps `n x width` points to the log of a weight for their chance to succeed, and its slopes.
Chance = Callable[[Array, bool], tuple[Array, Array]]
_RESOLUTION = 1e-4  # of the GPs, as a share of an objective's scale: the root of their least noise
_ROUGH_SAMPLES = 16  # that rank the raw samples
_SHORTLIST = 6  # raw samples for each start that pass that ranking, and are then ranked exactly
_SMOOTHING = 0.3, 0.05  # widths of the sigmoids in early climbs, as shares of a constraint's spread
_RIDGE = 0.03  # that spread is at least the constraint's change over a move of this size
_MOST_AT_ONCE = 16  # picks from one search
_KEPT_GAIN = 0.5  # the share of its gain that such a pick must keep, given the picks before it


class Frame(NamedTuple):
    """Maps the unit cube to a `2 x D` box, of which only the `free` columns have any width."""

    box: Tensor
    free: list[int]

    @classmethod
    def of(cls, box: Tensor) -> "Frame":
        return cls(box.double(), (box[0] < box[1]).nonzero()[:, 0].tolist())

    def points(self, unit: Tensor) -> Tensor:
        shares = unit.new_zeros(*unit.shape[:-1], self.box.shape[1])
        shares[..., self.free] = unit
        return self.box[0].lerp(self.box[1], shares)

    def unit(self, X: Tensor) -> Tensor:
        return ((X - self.box[0]) / (self.box[1] - self.box[0]))[..., self.free]


@dataclasses.dataclass(frozen=True, eq=False)
class Criterion:
    """The value of `qLogAdjustedExpectedUtilityImprovement`. With no weight it has no variance.

    Attributes:
        avoided: Points that no pick may lie near.
        chances: The value at a single point is weighted by each.
    """

    state: State
    frame: Frame
    avoided: Tensor
    variance: Variance | None
    weight: float
    adjustment: Callable[[Tensor, Tensor], Tensor]
    chances: tuple[Chance, ...] = ()

    @classmethod
    def of(
        cls,
        gps: Sequence[ExactGP | Known],
        X: Tensor,
        count: int,
        Y: Tensor,
        goals: Goals,
        utility: R2Utility,
        weight: float,
        seed: int,
    ) -> Self:
        """Take the loop's model, designs of which the first `count` are achieved, and its results.

        The results set the limits' scales.
        """
        prior = Posterior.of(gps, X, Normals.of(NUM_SAMPLES, len(gps), child_seed(seed, 0), X))
        limits = tuple(limit.__call__ for limit in goals.limits)
        constraints = Constraints(limits, goals.eta(Y), fat=(True,) * len(limits))
        outcomes = Outcomes.of(goals.objective(), constraints, X)
        options = BuildOptions(True, False, False, child_seed(seed, 1))
        state = build_state(prior, X, outcomes, utility, options, count)[0]
        frame = Frame.of(X.new_tensor([[0], [1]]).expand(2, X.shape[1]))
        variance = Variance.of(prior, state, 1) if weight else None
        return cls(state, frame, X[:0], variance, weight, VarianceAdjustment())

    @classmethod
    def read(cls, acqf: Any, frame: Frame) -> Self:
        """Take any of the improvement classes. A plain one has the same maximum as its log."""
        state, weight = acqf._state, getattr(acqf, "weight", 0.0)
        state = state if state.log else dataclasses.replace(state, log=True)
        variance = acqf._variances() if weight else None
        adjustment = getattr(acqf, "adjustment", VarianceAdjustment())
        return cls(state, frame, frame.unit(state.pending[:0]), variance, weight, adjustment)

    def with_pending(self, unit: Tensor) -> Self:
        """Return the function with more pending points."""
        if len(unit) == 0:
            return self
        state = self.state.with_pending(self.frame.points(unit).to(self.state.pending))
        variance = self.variance and self.variance.given(state.pending)
        return dataclasses.replace(self, state=state, variance=variance)

    def avoiding(self, unit: Tensor, failed: Tensor, chances: Sequence[Chance]) -> Self:
        """Return it lowered around points that were given up or `failed`, and where runs fail."""
        idle = torch.cat([self.state.idle, self.frame.points(torch.cat([unit, failed]))])
        state = dataclasses.replace(self.state, idle=idle)
        return dataclasses.replace(self, state=state, avoided=unit, chances=tuple(chances))

    def _caution(self, unit: Array, differentiate: bool) -> tuple[Any, Any]:
        """Return the logs of the `chances`' weights at `b x 1 x width` points, and their slopes."""
        logs, slopes = zip(*(one(unit[:, 0], differentiate) for one in self.chances), strict=True)
        return np.sum(logs, 0), np.sum(slopes, 0)[:, None]

    def _weighted(self, values: Tensor, unit: Tensor) -> Tensor:
        if not self.chances:
            return values
        return values + values.new_tensor(self._caution(unit.detach().cpu().numpy(), False)[0])

    def improves(self, point: Tensor) -> bool:
        """Whether one point improves in any sample, by more than the GPs can resolve."""
        outcomes, envelope = self.state.outcomes, self.state.envelope
        values = self.state.values(self.frame.points(point)[None])
        Y, feasible = outcomes.objectives(values), outcomes.feasible(values)
        Y = Y - _RESOLUTION * (envelope.extremes[1] - envelope.extremes[0])
        return bool(envelope(Y, None if feasible is None else feasible.double()) > 0)

    @property
    def _is_direct(self) -> bool:
        return self.state.is_direct and self.variance is None

    def __call__(self, unit: Tensor) -> Tensor:
        """Map `b x q x width` batches to their `b` values."""
        return self._weighted(self._unweighted(unit), unit)

    def _unweighted(self, unit: Tensor) -> Tensor:
        X, parts = self.frame.points(unit), (self.state, self.variance or self.state)
        return in_chunks(self._value, X, max(part.entries(X.shape[1]) for part in parts))

    def _value(self, X: Tensor) -> Tensor:
        value = self.state.improvement(X)
        if self.variance is None:
            return value
        bonus = self.variance.log_bonus(X.to(self.state.pending), self.state, self.adjustment)
        return torch.logaddexp(value, bonus + math.log(self.weight))

    def smoothed(self, unit: Tensor) -> list[Self]:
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
                state = dataclasses.replace(self.state, outcomes=wider)
                result.append(dataclasses.replace(self, state=state))
        return result

    def rough(self, unit: Tensor) -> Tensor:
        """As a call, from only a few posterior samples."""
        if not self._is_direct:
            return self(unit)
        X = self.frame.points(unit).numpy()
        return self._weighted(
            torch.from_numpy(self.state.on_arrays(X, False, _ROUGH_SAMPLES)[0]), unit
        )

    def slopes(self, unit: Array) -> tuple[Array, Array]:
        """As a call, on arrays and with the gradient."""
        values, slopes = self._unweighted_slopes(unit)
        logs, more = self._caution(unit, True) if self.chances else (0.0, 0.0)
        return values + logs, slopes + more

    def _unweighted_slopes(self, unit: Array) -> tuple[Array, Array]:
        if self._is_direct:
            (low, high), free = self.frame.box.numpy(), self.frame.free
            X, spans = np.tile(low, (*unit.shape[:2], 1)), (high - low)[free]
            X[..., free] += spans * unit
            values, gradient = self.state.on_arrays(X, True)
            return values, gradient[..., free] * spans
        with torch.enable_grad():
            value = self._unweighted(points := self.frame.box.new_tensor(unit).requires_grad_())
            slopes = torch.autograd.grad(value.sum(), points)[0]
        return value.detach().cpu().numpy(), slopes.cpu().numpy()

    def picks(
        self,
        domain: Domain | SparseMoves,
        raw: Tensor,
        taken: Tensor,
        q: int,
        most: int,
        restarts: int = RESTARTS,
        steps: int = STEPS,
    ) -> Tensor:
        """Search from raw samples, and return the next picks of a batch of q: one, or up to `most`.

        The utility is submodular, so a pick only lowers the others' gains. A maximum whose gain it
        leaves about as it was is still a maximum, and a long batch takes several from one search.
        """
        is_plain = self.variance is None and self.state.posterior.plain.is_fused
        most = max(1, min(most, q // 6, _MOST_AT_ONCE) * is_plain)
        restarts = max(restarts, 2 * most)
        shortlist = ranked(self.rough, raw)[: _SHORTLIST * restarts]
        found = domain.maximize(self, shortlist, taken, restarts, steps, most > 1)
        # A pending point that is infeasible in some samples can remain a maximum.
        space = domain.domain if isinstance(domain, SparseMoves) else domain
        is_same = space.is_near(found, self.frame.unit(self.state.pending), SAME_POINT)
        is_avoided = space.is_near(found, self.avoided, SAME_RUN)
        order = (is_same + 2 * is_avoided).argsort(stable=True)[:restarts]
        if most == 1:
            return found[order[:1]]
        return self._greedy(found[order], is_avoided[order], most)

    def _sampled(self, points: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
        """Return one joint sample's objectives and feasibility, and each point's weight."""
        outcomes = self.state.outcomes
        values = self.state.values(self.frame.points(points)[None])[:, 0]
        weights = self._weighted(points.new_zeros(len(points)), points[:, None]).exp()
        return outcomes.objectives(values), outcomes.feasible(values), weights

    def _greedy(self, points: Tensor, is_avoided: Tensor, most: int) -> Tensor:
        """Take the first, and then others by their gains in one joint sample of them all."""
        (Y, feasible, cautions), envelope = self._sampled(points), self.state.envelope
        weights = None if feasible is None else feasible.double()[..., None]
        chosen, alone = [0], envelope(Y[:, :, None], weights) * cautions
        is_open = (alone > _KEPT_GAIN**3 * alone[0]) & ~is_avoided
        while len(chosen) < most and alone[0] > 0:
            last = chosen[-1:]
            envelope = envelope.raised(Y[:, last], None if feasible is None else feasible[:, last])
            gains = envelope(Y[:, :, None], weights) * cautions
            is_open &= gains > _KEPT_GAIN * alone
            if not is_open.any():
                break
            chosen.append(int((gains * is_open).argmax()))
        return points[chosen]

    def relative_gain(self, points: Tensor) -> float:
        """Return the expected gain of a batch, as a share of the size of the utility so far."""
        before, after = self.state.envelope, self.with_pending(points).state.envelope
        size = abs(before.draw.score(before.levels).mean().item())
        is_empty = size == 0 or torch.equal(before.levels, before.floor)
        return math.inf if is_empty else after.gain_over(before) / size

    def batch_gain(self, points: Tensor, q: int) -> float:
        """Return the gain of q greedy picks from these points, from a few posterior samples."""
        (Y, feasible, cautions), envelope = self._sampled(points), self.state.envelope
        draw = envelope.draw.for_samples(few := slice(_ROUGH_SAMPLES))
        gains = draw.score(draw.level(Y[few])) - draw.score(envelope.levels[few])[:, None]
        gains = gains * cautions[:, None] * (1 if feasible is None else feasible[few, :, None])
        table, total = gains.transpose(0, 1).flatten(1).relu().float().cpu().numpy(), 0.0
        table = table[:, table.any(0)]
        for _ in range(q):
            best = table[table.sum(1).argmax()].copy()
            table, total = np.maximum(table - best, 0, out=table), total + float(best.sum())
        return total / gains[:, 0].numel()
