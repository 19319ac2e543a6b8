"""A round's acquisition function: what counts as achieved, and what the search keeps away from."""

from typing import NamedTuple

import torch
from torch import Tensor

from r2bo._acquisition.adjusted import VarianceAdjustment
from r2bo._engine.arguments import NUM_SAMPLES
from r2bo._engine.backends.choice import choose_backend
from r2bo._engine.building import BuildOptions, build_improvement
from r2bo._engine.constraints import Constraints
from r2bo._engine.improvement import Improvement
from r2bo._engine.outcomes import Outcomes
from r2bo._engine.posterior import MOST_POINTS, Normals, Posterior
from r2bo._lab.strategy.round import Round
from r2bo._search.criterion import Criterion
from r2bo._search.frame import Frame
from r2bo._search.points import SAME_POINT, distinct
from r2bo._support.seeds import child_seed

_MOST_MISSES = 128  # infeasible runs that repel the search
_LEAST_DESIGNS = 16  # from which a utility's points are inferred, if some runs are not achieved


class Baseline(NamedTuple):
    """The criterion without the pending points, and the best designs so far to search near."""

    criterion: Criterion
    anchors: Tensor


def baseline_of(now: Round, weight: float, seed: int) -> Baseline:
    """Build the round's criterion. Points that repel the search may join its pending ones."""
    model = now.model
    goals = now.goals
    is_here, X = model.in_context(now.domain, now.X)
    is_current = model.data.valid & is_here
    measured = [k for k in model.gps if k < goals.M] or list(range(goals.M))
    is_empty = now.Y[:, measured].isnan().all(-1)
    achieved = now.achieved & ~is_empty

    baseline = distinct(X[achieved])
    designs = baseline
    is_best = _best_among(now, achieved)
    if not is_current.all() or (len(baseline) <= goals.M and not achieved.all()):
        is_best |= _best_among(now, ~is_current)
        designs = _with_reachable(now, baseline, X[~achieved & ~is_empty], seed)
    anchors = (X[is_best] if is_best.any() else X).clamp(0, 1)

    # A pending point that improves nothing repels the search. So the runs that come closest while
    # none is feasible count as pending. So do those with no result, unless their region is known.
    lost = _nearest(X[is_empty & is_current & ~model.data.unasked.all(-1)], anchors)
    was_run = now.domain.is_near(now.closed, torch.cat([now.X, now.pending]), SAME_POINT)
    now.pending = torch.cat([_closest_misses(now, X, achieved), now.pending])
    if any(one not in model.tests.values() for one in now.chances):
        failed = lost
    else:
        failed = lost[:0]
        now.pending = torch.cat([lost, now.pending])

    improvement = _improvement(now, designs, len(baseline), seed)
    cube = X.new_tensor([[0], [1]]).expand(2, X.shape[1])
    criterion = Criterion.of(improvement.adjusted(VarianceAdjustment(), weight), Frame.of(cube))
    chances = [one.log_weights for one in now.chances]
    return Baseline(criterion.avoiding(now.closed[~was_run], failed, chances), anchors)


def _best_among(now: Round, rows: Tensor) -> Tensor:
    return now.goals.best_rows(now.Y.where(rows[:, None], torch.nan))


def _with_reachable(now: Round, baseline: Tensor, others: Tensor, seed: int) -> Tensor:
    """Append the other runs, moved into the space. They show what is within reach there."""
    scope = now.model.domain.at_context(now.domain.context)
    designs = distinct(torch.cat([baseline, scope.nearest(others[:MOST_POINTS])]))
    if len(designs) >= _LEAST_DESIGNS:
        return designs
    return distinct(torch.cat([designs, scope.spread(0, _LEAST_DESIGNS, seed, baseline)]))


def _nearest(points: Tensor, anchors: Tensor) -> Tensor:
    """If there are too many points, keep those nearest to an anchor, in their order."""
    order = torch.cdist(points, anchors).amin(1).argsort(stable=True)
    return points[order[: MOST_POINTS // 2].sort().values]


def _closest_misses(now: Round, X: Tensor, achieved: Tensor) -> Tensor:
    """Return the runs that miss the limits by least, or none if some run meets them."""
    misses = now.goals.margins(now.Y)[achieved].nan_to_num(0.0).relu().sum(-1)
    if not misses.all():
        return X[:0]
    return X[achieved][misses.argsort(stable=True)[:_MOST_MISSES]]


def _improvement(now: Round, designs: Tensor, num_achieved: int, seed: int) -> Improvement:
    goals = now.goals
    parts = now.model.parts
    normals = Normals.of(NUM_SAMPLES, len(parts), child_seed(seed, 0), designs)
    prior = Posterior.of(parts, designs, choose_backend(), normals)
    functions = tuple(limit.__call__ for limit in goals.limits)
    limits = Constraints(functions, goals.eta(now.Y), fat=(True,) * len(functions))
    outcomes = Outcomes.of(goals.objective(), limits, designs)
    options = BuildOptions(log=True, seed=child_seed(seed, 1), num_achieved=num_achieved)
    improvement, _ = build_improvement(prior, designs, outcomes, now.utility, options)
    return improvement
