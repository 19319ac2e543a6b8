"""Rules about the outputs: failed runs, and hard limits."""

import math

import torch
from torch import Tensor

from r2bo._lab.spaces import distinct
from r2bo._lab.strategy.round import Round, Rule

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
        Y = now.goals.objectives(now.Y)
        low, high = Y.nan_to_num(torch.inf).amin(0), Y.nan_to_num(-torch.inf).amax(0)
        at_top = (high - _TIE_TOLERANCE * (high - low) <= Y) & now.achieved[:, None]
        limited = torch.zeros_like(high, dtype=torch.bool)
        for k in range(now.goals.M):
            limited[k] = bool(high[k] > low[k]) and _is_limit(now, k, at_top[:, k])
        applies = now.is_default and now.number % _UNLIMITED_EVERY and limited.any()
        if applies and not (at_top & limited).all(-1).any():
            now.goals = now.goals._replace(caps=tuple(high.where(limited, torch.inf).tolist()))


def _is_limit(now: Round, objective: int, at_top: Tensor) -> bool:
    """Whether the runs at an objective's best value show a limit. Repeats are no ties."""
    goals = now.goals
    has_top = any(k == objective and high < math.inf for k, _, high in goals.ranges)
    if has_top or objective in dict(goals.formulas) or not math.isnan(goals.targets[objective]):
        return False
    tied = distinct(now.X[at_top])
    attempts = distinct(now.X[at_top & now.model.data.searched])
    return len(tied) >= 2 + _ATTEMPTS and len(attempts) >= _ATTEMPTS
