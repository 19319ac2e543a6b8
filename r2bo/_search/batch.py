"""Picking a batch greedily: search, make the pick pending, and search again."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from r2bo._search.climb import Effort, Objective, ranked
from r2bo._search.criterion import Criterion
from r2bo._search.domain import Domain, RawSamples
from r2bo._search.points import SAME_POINT, SAME_RUN
from r2bo._search.pool import PoolDomain, PoolSearch
from r2bo._support.progress import counting

_SHORTLIST = 6  # raw samples for each start that pass a rough ranking, and are then ranked exactly
_MOST_AT_ONCE = 16  # picks from one search
_KEPT_GAIN = 0.5  # the share of its gain that such a pick must keep, given the picks before it


class Maximizer(Protocol):
    """A `Domain`, or another way to search one."""

    def maximize(self, objective: Objective, raw: Tensor, taken: Tensor, effort: Effort) -> Tensor:
        """Return the maxima found from some raw samples, the best first, and then those samples."""


class BatchPlan(NamedTuple):
    """What a batch is picked from. All points are those of the domain's unit cube.

    Attributes:
        anchors: The best points so far, near which half of the raw samples are drawn.
        taken: Points that a small grid or a pool does not offer again.
        seed_of: Gives the seed of a pick's raw samples, from its place in the batch.
    """

    q: int
    domain: Domain
    anchors: Tensor
    taken: Tensor
    seed_of: Callable[[int], int]
    effort: Effort = Effort()


class BatchSearch:
    """One batch. A loop with rules of its own overrides `next_picks`.

    Attributes:
        picks: The points so far.
    """

    def __init__(self, criterion: Criterion, plan: BatchPlan) -> None:
        self.plan = plan
        self.picks = plan.anchors[:0]
        self._criterion = criterion
        self._num_pending = 0  # the picks that the criterion knows
        self._rows: PoolSearch | None = None

    @property
    def taken(self) -> Tensor:
        return torch.cat([self.plan.taken, self.picks])

    @property
    def criterion(self) -> Criterion:
        """The criterion with all picks so far pending. That costs time, so it waits until asked."""
        self._criterion = self._criterion.with_pending(self.picks[self._num_pending :])
        self._num_pending = len(self.picks)
        return self._criterion

    def run(self) -> Tensor:
        """Return the q picks."""
        plan = self.plan
        with counting(plan.q, "point") as done:
            while len(self.picks) < plan.q:
                new = self.next_picks(self.raw_samples())
                self.picks = torch.cat([self.picks, new])
                done(len(new))
        return self.picks

    def raw_samples(self) -> RawSamples:
        """Draw those of the next pick."""
        plan = self.plan
        near = _with_picks(plan.anchors, self.picks)
        seed = plan.seed_of(len(self.picks))
        return plan.domain.raw_samples(near, seed, self.taken, plan.effort.raw_samples)

    def next_picks(self, raw: RawSamples) -> Tensor:
        """Return at least one more pick, and no more than are missing."""
        return self.search(self.plan.domain, raw.all, most=self.plan.q - len(self.picks))

    def search(self, maximizer: Maximizer, raw: Tensor, most: int) -> Tensor:
        """Search from raw samples, and return the best maximum, or up to `most` of them.

        The utility is submodular, so a pick only lowers the others' gains. A maximum whose gain it
        leaves about as it was is still a maximum, and a long batch takes several from one search.
        """
        criterion = self.criterion
        improvement = criterion.improvement
        if improvement.weight == 0 and improvement.evaluator.samples_cheaply:
            most = max(1, min(most, self.plan.q // 6, _MOST_AT_ONCE))
        else:
            most = 1
        restarts = max(self.plan.effort.restarts, 2 * most)
        effort = self.plan.effort._replace(restarts=restarts, several=most > 1)
        found, is_avoided = self.maxima(maximizer, raw, effort)
        if most == 1:
            return found[:1]
        return _greedy(criterion, found[:restarts], is_avoided[:restarts], most)

    def maxima(self, maximizer: Maximizer, raw: Tensor, effort: Effort) -> tuple[Tensor, Tensor]:
        """Return the maxima and the best raw samples in order, and which of them are avoided."""
        criterion = self.criterion
        count = _SHORTLIST * effort.restarts
        if isinstance(maximizer, PoolDomain):
            self._rows = self._rows or PoolSearch(maximizer, criterion, raw)
            found = self._rows.best(criterion, self.taken, count)
        else:
            shortlist = ranked(criterion.rough, raw)[:count]
            found = maximizer.maximize(criterion, shortlist, self.taken, effort)

        # A pending point that is infeasible in some samples can remain a maximum.
        domain = self.plan.domain
        is_same = domain.is_near(found, criterion.frame.unit(criterion.state.pending), SAME_POINT)
        is_avoided = domain.is_near(found, criterion.avoided, SAME_RUN)
        order = (is_same + 2 * is_avoided).argsort(stable=True)
        return found[order], is_avoided[order]


def _with_picks(anchors: Tensor, picks: Tensor) -> Tensor:
    """Return points to draw raw samples near, of which about half are a batch's earlier picks."""
    copies = len(anchors) // max(len(picks), 4) + 1
    return torch.cat([anchors, picks.repeat(copies, 1)])


def _greedy(criterion: Criterion, points: Tensor, is_avoided: Tensor, most: int) -> Tensor:
    """Take the first point, and then others by their gains in one joint sample of them all."""
    Y, feasible, point_weights = criterion.sample(points)
    envelope = criterion.state.envelope
    alone = envelope.single_gains(Y, feasible) * point_weights
    is_open = (alone > _KEPT_GAIN**3 * alone[0]) & ~is_avoided
    chosen = [0]
    while len(chosen) < most and alone[0] > 0:
        last = chosen[-1:]
        envelope = envelope.raised(Y[:, last], None if feasible is None else feasible[:, last])
        gains = envelope.single_gains(Y, feasible) * point_weights
        is_open &= gains > _KEPT_GAIN * alone
        if not is_open.any():
            break
        chosen.append(int((gains * is_open).argmax()))
    return points[chosen]
