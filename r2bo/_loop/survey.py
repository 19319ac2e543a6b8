"""The default exploration: map the space while one evaluation teaches much about all of it.

A pick's lesson is the standard deviation that it removes, as a root mean square over the space and
the objectives, in ranges of each. It is small once the model is accurate, and also where the space
is too large to map, so neither kind of problem loses evaluations.
"""

import torch
from torch import Tensor

from r2bo._posterior import TunedPosterior

_WORTHWHILE = 0.022  # the smallest lesson that is worth an evaluation
# Whatever the model says, an unvisited region may hide a feature of this width and height.
_HIDDEN_WIDTH, _HIDDEN_HEIGHT = 0.1, 0.5
_HIDDEN_AFTER = 36  # points visited: a short run cannot afford to look for one
_HIDDEN_INPUTS = 2  # with more, no run can
_INSIST_EVERY = 12  # one pick in this many settles for a tenth of the lesson in looking for one
_REACH = 0.25  # how far behind the front, in ranges, a place can be and still look promising


def survey_point(
    posterior: TunedPosterior,
    points: Tensor,
    visited: Tensor,
    spans: Tensor,
    noise: Tensor,
    turn: int,
) -> Tensor | None:
    """Return the `1 x D` one of `points` with the largest lesson, if that is worth an evaluation.

    Args:
        posterior: One GP for each of M objectives, then for each constraint.
        points: `k x D` points spread over the unit cube.
        visited: `n x D` evaluated and pending points.
        spans: The `M` ranges of the objectives.
        noise: Their `M` noise variances.
        turn: The round, plus the pick's place in its batch.
    """
    count = len(points)
    for group in posterior.groups[len(spans) :]:  # only the feasible part needs a map
        points = points[group.moments(points[:, None])[0].mean((0, 2, 3)) <= 0]
        if len(points) == 0:
            return None
    lessons = [(_modeled(posterior, points, spans, noise), _WORTHWHILE)]
    if len(visited) >= _HIDDEN_AFTER and points.shape[1] <= _HIDDEN_INPUTS:
        hidden = _hidden(points, visited) * _promise(posterior, points, visited, spans)
        lessons.append((hidden, _WORTHWHILE if turn % _INSIST_EVERY else _WORTHWHILE / 10))
    for removed, least in lessons:
        if (removed.max() / count).sqrt() > least:
            return points[removed.argmax()][None]
    return None


def _modeled(posterior: TunedPosterior, points: Tensor, spans: Tensor, noise: Tensor) -> Tensor:
    """Return the variance that each point removes from all of them, by the model."""
    removed = points.new_zeros(len(points))
    for group, span, added in zip(posterior.groups, spans, noise, strict=False):
        covariance = group.moments(points[None])[1][0, 0] / span**2
        # Observing x lowers the variance at x' by cov(x, x')^2 / (var(x) + noise).
        observed = covariance.diagonal().clamp_min(0) + added / span**2 + 1e-9
        removed += covariance.square().sum(0) / observed
    return removed / len(spans)


def _hidden(points: Tensor, visited: Tensor) -> Tensor:
    """The same for hidden features, each place being known as well as its nearest visit allows."""
    known = (-(torch.cdist(points, visited).amin(-1) / _HIDDEN_WIDTH).square()).exp()
    shown = (-(torch.cdist(points, points) / _HIDDEN_WIDTH).square()).exp().fill_diagonal_(0)
    return _HIDDEN_HEIGHT**2 * (shown - known).relu().sum(-1)


def _promise(posterior: TunedPosterior, points: Tensor, visited: Tensor, spans: Tensor) -> Tensor:
    """Return weights that fall from one as a place's predicted values lie behind the front."""
    both = torch.cat([points, visited])[:, None]
    means = [group.moments(both)[0].mean((0, 2, 3)) for group in posterior.groups[: len(spans)]]
    there, known = (torch.stack(means, -1) / spans).split([len(points), len(visited)])
    behind = (known - there[:, None]).amin(-1).amax(-1).relu()
    return (-behind / _REACH).exp()
