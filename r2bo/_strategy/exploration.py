"""Rules that explore while one evaluation says much about the whole space.

A point is judged by the standard deviation that it removes, as a root mean square over the space
and the objectives, in ranges of each. That is small once the model is accurate, and also where the
space is too large to map, so neither kind of problem loses evaluations.
"""

import torch
from torch import Tensor

from r2bo._posterior import ExactGP, read_exact_gp
from r2bo._strategy.round import Round, Rule, ranges

_EXPLOIT_EVERY = 3  # one pick in this many is never spent on exploring
_LEAST_REDUCTION = 0.022  # that is worth an evaluation
# Whatever the model says, an unvisited region may hide a mode of this width and height.
_MODE_WIDTH, _MODE_HEIGHT = 0.1, 0.5
_FILL_AFTER = 36  # points visited: a short run cannot afford to look for one
_FILL_INPUTS = 2  # with more, no run can
_SMALL_GAP_EVERY = 12  # one pick in this many settles for a tenth of the reduction
_REACH = 0.25  # how far behind the front, in ranges, a place can be and still look promising


class _Exploration(Rule):
    def pick(self, now: Round, turn: int, points: Tensor, pending: Tensor) -> Tensor | None:
        if not now.explores or turn % _EXPLOIT_EVERY == 1 or not self.applies(now, pending):
            return None
        count = len(points)
        for model in now.models[now.M :]:  # only the feasible part needs a map
            points = points[_means(_given(model, pending), points) <= 0] if len(points) else points
        if len(points) == 0:
            return None
        removed, least = self.reductions(now, turn, points, pending)
        return points[removed.argmax()][None] if (removed.max() / count).sqrt() > least else None

    def applies(self, now: Round, pending: Tensor) -> bool:
        return True

    def reductions(
        self, now: Round, turn: int, points: Tensor, pending: Tensor
    ) -> tuple[Tensor, float]:
        """Return the variance that each point removes from all, and the least worth removing."""
        raise NotImplementedError


class VarianceReduction(_Exploration):
    """Take the point that most reduces the integrated posterior variance."""

    def reductions(
        self, now: Round, turn: int, points: Tensor, pending: Tensor
    ) -> tuple[Tensor, float]:
        removed = points.new_zeros(len(points))
        for model, span in zip(now.models, ranges(now.Y[:, : now.M]), strict=False):
            covariance = _given(model, pending).moments(points[None])[1][0, 0] / span**2
            # Observing x lowers the variance at x' by cov(x, x')^2 / (var(x) + noise).
            observed = covariance.diagonal().clamp_min(0) + model.likelihood.noise / span**2 + 1e-9
            removed += covariance.square().sum(0) / observed
        return removed / now.M, _LEAST_REDUCTION


class SpaceFilling(_Exploration):
    """Fill gaps in the design, first where the predicted values are near the front.

    A GP that has seen only wide features is sure that there are no narrow ones.
    """

    def applies(self, now: Round, pending: Tensor) -> bool:
        visited = int((~now.failed).sum()) + len(pending)
        return visited >= _FILL_AFTER and now.space.width <= _FILL_INPUTS

    def reductions(
        self, now: Round, turn: int, points: Tensor, pending: Tensor
    ) -> tuple[Tensor, float]:
        visited = torch.cat([now.X[~now.failed], pending])
        # Each place is known as well as its nearest visit allows.
        known = (-(torch.cdist(points, visited).amin(-1) / _MODE_WIDTH).square()).exp()
        shown = (-(torch.cdist(points, points) / _MODE_WIDTH).square()).exp().fill_diagonal_(0)
        removed = _MODE_HEIGHT**2 * (shown - known).relu().sum(-1)
        both = torch.cat([points, visited])
        means = torch.stack([_means(_given(m, pending), both) for m in now.models[: now.M]], -1)
        there, seen = (means / ranges(now.Y[:, : now.M])).split([len(points), len(visited)])
        behind = (seen - there[:, None]).amin(-1).amax(-1).relu()
        least = _LEAST_REDUCTION if turn % _SMALL_GAP_EVERY else _LEAST_REDUCTION / 10
        return removed * (-behind / _REACH).exp(), least


def _given(model: object, pending: Tensor) -> ExactGP:
    """Return the GP with its values at the pending points known to be at the mean."""
    gp = read_exact_gp(model, pending.shape[1])
    return gp.conditioned(pending, pending.new_zeros(1, len(pending), 1))[0] if len(pending) else gp


def _means(gp: ExactGP, points: Tensor) -> Tensor:
    return gp.moments(points[:, None])[0].flatten()
