"""A round's batch: the search's greedy batch, with the rules asked about each pick."""

import functools
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from r2bo._lab.strategy.baseline import baseline_of
from r2bo._lab.strategy.round import Round, Rule
from r2bo._lab.strategy.shared import best_shared
from r2bo._search.batch import BatchPlan, BatchSearch
from r2bo._search.criterion import Criterion
from r2bo._search.domain import RawSamples
from r2bo._search.points import SAME_RUN
from r2bo._search.sparse import SparseMoves
from r2bo._support.seeds import child_seed

_WHOLE_EVERY = 3  # with many inputs, one search in this many moves them all


def pick_batch(
    now: Round,
    q: int,
    *,
    shared: Sequence[str],
    weight: float,
    rules: Sequence[Rule],
    allows_sparse: bool,
    seed: int,
) -> Tensor:
    """Return q points, which also join the round's pending ones.

    Args:
        shared: The inputs that have one value for all of them.
        weight: That of the paper's adjustment.
        allows_sparse: Whether searches in many inputs may change only a few.
    """
    criterion, anchors = baseline_of(now, weight, seed)
    criterion = criterion.with_pending(now.pending)
    if shared:
        now.domain = best_shared(
            criterion,
            now.domain,
            shared,
            near=anchors,
            taken=now.taken,
            q=q,
            seed=child_seed(seed, 4),
        )
    plan = BatchPlan(
        q=q,
        domain=now.domain,
        anchors=anchors,
        taken=now.taken,
        seed_of=functools.partial(child_seed, seed, 2),
    )
    sparse_seed = seed if allows_sparse and SparseMoves.suits(now.domain) else None
    return _RuledSearch(criterion, plan, now, rules, sparse_seed).run()


class _RuledSearch(BatchSearch):
    """`sparse_seed` is `None` unless some searches are to change only a few inputs."""

    def __init__(
        self,
        criterion: Criterion,
        plan: BatchPlan,
        now: Round,
        rules: Sequence[Rule],
        sparse_seed: int | None,
    ) -> None:
        super().__init__(criterion, plan)
        self._now = now
        self._rules = rules
        self._sparse_seed = sparse_seed
        self._avoided = criterion.avoided
        self._searches = itertools.count(now.number)
        self._was_ruled = False  # whether a rule made the last pick

    def next_picks(self, raw: RawSamples) -> Tensor:
        now = self._now
        spread = raw.spread[~now.domain.is_near(raw.spread, self._avoided, SAME_RUN)]
        ruled = self._pick_by_rule(spread)
        new = self._reviewed(self._searched(raw.all), spread) if ruled is None else ruled
        self._was_ruled = ruled is not None
        now.pending = torch.cat([now.pending, new])
        return new

    def _pick_by_rule(self, spread: Tensor) -> Tensor | None:
        turn = self._now.number + len(self.picks)
        for rule in self._rules:
            point = rule.pick(self._now, turn, spread)
            if point is not None:
                return point
        return None

    def _searched(self, raw: Tensor) -> Tensor:
        """After a rule's pick, take only one, so that the rule has its turn again."""
        most = 1 if self._was_ruled else self.plan.q - len(self.picks)
        if self._sparse_seed is None or next(self._searches) % _WHOLE_EVERY == 0:
            return self.search(self.plan.domain, raw, most)
        sparse = SparseMoves(self.plan.domain, self.plan.anchors)
        seed = child_seed(self._sparse_seed, 3, len(self.picks))
        return self.search(sparse, sparse.raw_samples(seed), most)

    def _reviewed(self, found: Tensor, spread: Tensor) -> Tensor:
        """A round that explores by the paper's adjustment is left as it is."""
        if self.criterion.improvement.weight == 0:
            for rule in self._rules:
                found = rule.review(self._now, found, self.criterion, spread)
        return found
