"""The default exploration: map the space while one evaluation teaches much about all of it.

A pick's lesson is the standard deviation that it removes, as a root mean square over the space and
the objectives, in ranges of each. It is small once the model is accurate, and also where the space
is too large to map, so neither kind of problem loses evaluations.
"""

from torch import Tensor

from r2bo._posterior import TunedPosterior

_WORTHWHILE = 0.022  # the smallest lesson that is worth an evaluation


def survey_point(
    posterior: TunedPosterior, points: Tensor, spans: Tensor, noise: Tensor
) -> Tensor | None:
    """Return the `1 x D` one of `points` with the largest lesson, if that is worth an evaluation.

    Args:
        posterior: One GP for each of M objectives, then for each constraint.
        points: `k x D` points spread over the space.
        spans: The `M` ranges of the objectives.
        noise: Their `M` noise variances.
    """
    M, count = len(spans), len(points)
    for group in posterior.groups[M:]:  # only the feasible part needs a map
        points = points[group.moments(points[:, None])[0].mean((0, 2, 3)) <= 0]
        if len(points) == 0:
            return None
    removed = points.new_zeros(len(points))
    for group, span, added in zip(posterior.groups, spans, noise, strict=False):
        covariance = group.moments(points[None])[1][0, 0] / span**2
        variance = covariance.diagonal().clamp_min(0)
        # Observing x lowers the variance at x' by cov(x, x')^2 / (var(x) + noise).
        removed += covariance.square().sum(0) / (variance + added / span**2 + 1e-9)
    lesson = (removed.max() / (M * count)).sqrt()
    return points[removed.argmax()][None] if lesson > _WORTHWHILE else None
