"""A round's acquisition function: what counts as achieved, and what the search keeps away from."""

import torch
from torch import Tensor

from r2bo._acquisition import Criterion
from r2bo._engine.posterior import MOST_POINTS
from r2bo._lab.spaces import SAME_POINT, distinct
from r2bo._lab.strategy.round import Round

_MOST_MISSES = 128  # infeasible runs that repel the search
_LEAST_DESIGNS = 16  # from which a utility's points are inferred, if some runs are not achieved


def criterion_of(now: Round, weight: float, seed: int) -> tuple[Criterion, Tensor]:
    """Return it, without the pending points, and the best designs so far to search near.

    Points that repel the search may be added to the round's pending ones.
    """
    model, goals = now.model, now.goals
    is_here, X = model.in_context(now.domain, now.X)
    measured = [k for k in model.gps if k < goals.M] or range(goals.M)
    is_empty, is_current = now.Y[:, list(measured)].isnan().all(-1), model.data.valid & is_here
    achieved = now.achieved & ~is_empty
    front = goals.best_rows(now.Y.where(achieved[:, None], torch.nan))
    designs = baseline = distinct(X[achieved])
    if not is_current.all() or (len(baseline) <= goals.M and not achieved.all()):
        # The other runs, moved into the space, show what is within reach there.
        front |= goals.best_rows(now.Y.where(~is_current[:, None], torch.nan))
        scope = model.domain.at_context(now.domain.context)
        moved = scope.nearest(X[~achieved & ~is_empty][:MOST_POINTS])
        designs = distinct(torch.cat([baseline, moved]))
        if len(designs) < _LEAST_DESIGNS:
            designs = distinct(torch.cat([designs, scope.spread(0, _LEAST_DESIGNS, seed, X)]))
    anchors = (X[front] if front.any() else X).clamp(0, 1)
    lost = X[is_empty & is_current & ~model.data.unasked.all(-1)]
    lost = lost[
        torch.cdist(lost, anchors).amin(1).argsort(stable=True)[: MOST_POINTS // 2].sort()[0]
    ]
    # A pending point that improves nothing repels the search. So the runs that come closest while
    # none is feasible count as pending. So do those with no result, unless their region is known.
    misses = goals.margins(now.Y)[achieved].nan_to_num(0.0).relu().sum(-1)
    closest = X[achieved][misses.argsort(stable=True)[: _MOST_MISSES * bool(misses.all())]]
    is_known = any(one not in model.tests.values() for one in now.chances)
    was_run = now.domain.is_near(now.closed, torch.cat([now.X, now.pending]), SAME_POINT)
    avoided = now.closed[~was_run]
    now.pending = torch.cat([lost[: 0 if is_known else None], closest, now.pending])
    own = model.parts, designs, len(baseline), now.Y, goals, now.utility, weight, seed
    chances = [one.log_weights for one in now.chances]
    return Criterion.of(*own).avoiding(avoided, lost[: None if is_known else 0], chances), anchors
