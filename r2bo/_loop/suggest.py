"""One round of the loop: fit, build the acquisition function, and search."""

import torch
from torch import Tensor

from r2bo._acquisition import qLogAdjustedExpectedUtilityImprovement
from r2bo._loop import aims
from r2bo._loop.caution import away_from_faces, temper
from r2bo._loop.search import SPREAD, Grid, maximize, raw_samples
from r2bo._loop.surrogate import Starts, fit_surrogate
from r2bo._loop.survey import survey_point
from r2bo._posterior import TunedPosterior
from r2bo._random import child_seed
from r2bo._threads import one_blas_thread, one_torch_thread
from r2bo._utilities import R2Utility
from r2bo.pareto import is_pareto_optimal

_EXPLOIT_EVERY = 3  # one pick in this many is never spent on exploring


def can_model(Y: Tensor) -> bool:
    return len(Y) > 0 and bool(((~Y.isnan()).sum(0) >= 2).all())


def best_rows(Y: Tensor, M: int) -> Tensor:
    """Return which rows are complete, feasible and not dominated by another such row."""
    valid = ~Y.isnan().any(-1) & (Y[:, M:] <= 0).all(-1)
    result = valid.clone()
    result[valid] = is_pareto_optimal(Y[valid, :M])
    return result


def suggest(
    X: Tensor,
    Y: Tensor,
    M: int,
    pending: Tensor,
    q: int,
    *,
    utility: R2Utility | None,
    weight: float | None,
    starts: Starts,
    round_: int,
    seed: int,
    grid: Grid | None = None,
) -> tuple[Tensor, Starts]:
    """Return `q x D` points of the unit cube, and the hyperparameters to start from next time.

    Args:
        X: `n x D` evaluated points of the unit cube.
        Y: `n x outputs`: M maximized objectives, then constraints. NaN is missing.
        weight: That of the variance adjustment, or `None` for the default exploration.
    """
    seed = child_seed(seed, round_)
    front = best_rows(Y, M)
    anchors = (X[front] if front.any() else X).clamp(0, 1)
    failed = Y.isnan().all(-1)
    if failed.any():  # failure is one more constraint, so that a failing region is learned
        Y = torch.cat([Y, torch.where(failed, 1.0, -1.0).to(Y)[:, None]], -1)
    ceiling = None
    if utility is None:
        utility = aims.default_utility(Y[:, :M], round_, seed)
        ceiling = aims.ceilings(Y[:, :M], round_)
    with one_blas_thread(), torch.no_grad():
        model, starts = fit_surrogate(X, Y, starts, round_)
        avoided = temper(model.models[:M])
        if grid is not None:  # a discrete input may have no middle to prefer
            avoided[grid.columns] = 0
        if failed.any():
            # Far from the data, success is likelier than not, however many runs failed.
            model.models[-1].mean_module.raw_constant.clamp_(max=-0.5)
        keywords = aims.outcome_keywords(Y, M, ceiling)
        acqf = qLogAdjustedExpectedUtilityImprovement(
            model, X[~failed], utility, weight=weight or 0.0, seed=seed, **keywords
        )
        # A failed point counts as pending, so that it is not tried again even if it looks feasible.
        fixed = torch.cat([X[failed], pending])
        surveying = weight is None
        for index in range(q):
            acqf.set_X_pending(fixed)
            raw = raw_samples(anchors, child_seed(seed, 2, index), grid)
            point = None
            if surveying and (round_ + index) % _EXPLOIT_EVERY != 1:
                with one_torch_thread(X.is_cpu):
                    point = _survey(acqf, raw[:SPREAD], aims.ranges(Y[:, :M]), round_ + index)
                surveying = point is not None
            if point is None:
                point = maximize(away_from_faces(acqf, avoided), raw, grid)
            fixed = torch.cat([fixed, point])
    return fixed[-q:], starts


def _survey(
    acqf: qLogAdjustedExpectedUtilityImprovement, points: Tensor, spans: Tensor, turn: int
) -> Tensor | None:
    posterior, pending = acqf._prior, acqf.X_pending
    if not isinstance(posterior, TunedPosterior) or pending is None:
        return None
    if len(pending):
        posterior = posterior.conditioned(pending)[0]
    noise = torch.cat([part.likelihood.noise for part in acqf.model.models])
    visited = torch.cat([acqf.X_baseline, pending])
    return survey_point(posterior, points, visited, spans, noise, turn)
