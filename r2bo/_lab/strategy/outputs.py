"""Rules about the outputs: failed runs, and hard limits."""

import math

import torch
from torch import Tensor

from r2bo._lab.strategy.round import Round, Rule
from r2bo._search.points import distinct

_TIE_TOLERANCE = 1e-6  # as a share of the range
_ATTEMPTS = 2  # further runs, from searches, that must have come to a tie and no further
_UNLIMITED_EVERY = 8  # rounds between attempts to pass a tied best value


class FailureConstraint(Rule):
    """Where failures can be predicted from the inputs, keep to where runs succeed."""

    def prepare(self, now: Round) -> None:
        if now.model.failures is not None:
            now.chances.append(now.model.failures)
            now.achieved = now.achieved & ~now.achieved.new_tensor(now.model.screened.failed)


class UpperLimits(Rule):
    """With no utility given, cap each objective whose best value the search keeps reaching.

    That suggests a hard limit, such as a violation of zero. A GP keeps promising a little past it,
    at any cost in the other objectives, and the search would chase that for the rest of the run.
    """

    def prepare(self, now: Round) -> None:
        if not now.is_default or now.number % _UNLIMITED_EVERY == 0:
            return
        Y = now.goals.objectives(now.Y)
        low = Y.nan_to_num(torch.inf).amin(0)
        high = Y.nan_to_num(-torch.inf).amax(0)
        at_top = (high - _TIE_TOLERANCE * (high - low) <= Y) & now.achieved[:, None]
        is_limited = torch.zeros_like(high, dtype=torch.bool)
        for k in range(now.goals.M):
            is_limited[k] = bool(high[k] > low[k]) and _is_limit(now, k, at_top[:, k])
        would_leave_no_gain = (at_top & is_limited).all(-1).any()
        if is_limited.any() and not would_leave_no_gain:
            caps = high.where(is_limited, torch.inf)
            now.goals = now.goals._replace(caps=tuple(caps.tolist()))


def _is_limit(now: Round, objective: int, at_top: Tensor) -> bool:
    """Whether the runs at an objective's best value show a limit. Repeats are no ties."""
    goals = now.goals
    has_top = any(k == objective and high < math.inf for k, _, high in goals.ranges)
    if has_top or objective in dict(goals.formulas) or not math.isnan(goals.targets[objective]):
        return False
    tied = distinct(now.X[at_top])
    attempts = distinct(now.X[at_top & now.model.data.searched])
    return len(tied) >= 2 + _ATTEMPTS and len(attempts) >= _ATTEMPTS
