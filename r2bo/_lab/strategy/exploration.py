"""Rules that spend a run on what it teaches, and not on what it is expected to gain."""

import math

import numpy as np
import torch
from torch import Tensor

from r2bo._lab.strategy.round import Round, Rule
from r2bo._search.criterion import Criterion
from r2bo._search.points import SAME_POINT, is_near

_POINTS_PER_INPUT = 20  # a shorter run cannot afford to look for other modes
_EXPLOIT_EVERY = 3  # one pick in this many is never spent on exploring
_LEAST_REDUCTION = 0.007  # that is worth an evaluation
_LITTLE = 0.1  # of the most variance that a run can remove
_SAFE = 0.9  # the least chance to succeed of a run that is spent on exploring


class VarianceReduction(Rule):
    """In a long run, take the point that most reduces the integrated posterior variance.

    It is judged by the standard deviation that it removes, as a root mean square over the space and
    the objectives, in ranges of each. That is small once the model is accurate, and also where the
    space is too large to map, so neither kind of problem loses evaluations.
    """

    def pick(self, now: Round, turn: int, points: Tensor) -> Tensor | None:
        is_current = now.model.data.valid & now.model.in_context(now.domain, now.X)[0]
        is_long = is_current.sum() >= _POINTS_PER_INPUT * now.domain.num_inputs
        if not (now.explores and is_long) or turn % _EXPLOIT_EVERY == 1:
            return None
        feasible = _feasible(now, points)
        if len(feasible) == 0:
            return None
        removed = _removed(now, feasible)
        if (removed.max() / (len(points) * now.goals.M)).sqrt() > _LEAST_REDUCTION:
            return feasible[removed.argmax()][None]
        now.explores = False  # further picks only lower the variance
        return None


class NoRepeats(Rule):
    """Where nothing is left to gain, take the point that most reduces the integrated variance.

    The acquisition function is then highest at or beside the best run, for no more reason than
    rounding. A point that improves in no sample is kept if it teaches much, as it may lead to the
    front or into the feasible region.
    """

    def review(self, now: Round, best: Tensor, criterion: Criterion, points: Tensor) -> Tensor:
        if len(points) == 0:
            return best
        repeats = now.domain.is_near(best, now.taken, SAME_POINT) & bool(now.domain.continuous)
        is_repeat = bool(repeats[0])
        if not is_repeat and criterion.improves(best[:1]):
            return best[~repeats]
        feasible = _feasible(now, points)
        if not is_repeat and len(feasible) == 0:
            return best[:1]
        others = feasible if len(feasible) else points
        removed = _removed(now, torch.cat([best[:1], others]))
        if not is_repeat and removed[0] > _LITTLE * removed.max():
            return best[:1]
        return others[removed[1:].argmax()][None]


class RepeatFarValues(Rule):
    """Repeat a run whose value lies far off on the good side: it is a real peak or a misreading."""

    def pick(self, now: Round, turn: int, points: Tensor) -> Tensor | None:
        asked = torch.cat([now.pending, now.closed])
        for row in now.model.screened.unconfirmed.nonzero()[0].tolist():
            point = now.X[row : row + 1]
            if now.domain.can_repeat(point) and not is_near(point, asked, 1e-9):
                return point
        return None


def _feasible(now: Round, points: Tensor) -> Tensor:
    """Keep the points whose medians meet the constraints, as only those need a map."""
    for chance in now.chances:
        if len(points) == 0:
            break
        log_chances, _ = chance.log_chances(points.cpu().numpy())
        points = points[np.flatnonzero(log_chances > math.log(_SAFE)).tolist()]
    for limit in now.goals.limits:
        is_measured_objective = limit.column < now.goals.M and limit.column in now.model.gps
        if len(points) and not is_measured_objective:
            medians = _medians(now, limit.column, points)
            points = points[limit.side * (medians - limit.bound) <= 0]
    return points


def _medians(now: Round, column: int, points: Tensor) -> Tensor:
    if column not in now.model.gps:
        values, _ = now.model.formula(column).on_arrays(points.cpu().numpy(), differentiate=False)
        return points.new_tensor(values)
    gp = now.given_pending(column)
    return gp.untransformed(gp.moments(points[:, None]).means.flatten())


def _removed(now: Round, points: Tensor) -> Tensor:
    """Return the variance that a run at each point removes at all of them, in squared ranges."""
    removed = points.new_zeros(len(points))
    objectives = {k: gp for k, gp in now.model.gps.items() if k < now.goals.M}
    for column, gp in (objectives or now.model.gps).items():
        covariance = now.given_pending(column).moments(points[None]).covariance[0, 0] / gp.unit**2
        # Observing x lowers the variance at x' by cov(x, x')^2 / (var(x) + noise).
        observed = covariance.diagonal().clamp_min(0) + gp.noise.mean() + 1e-8
        span = max(1.0, gp.targets.standard.max() - gp.targets.standard.min())
        removed += covariance.square().sum(0) / observed / span**2
    return removed
