"""Rules about the outputs: failed runs, hard limits, and the hypervolume's reference point."""

import numpy as np
import torch
from botorch.models import SingleTaskGP
from torch import Tensor

from r2bo._strategy.fit import Fit, to_model
from r2bo._strategy.round import Round, Rule, extremes
from r2bo._utilities import HypervolumeUtility

# The reference point lies this many ranges below the worst values, by turns. A far one extends the
# front's ends, and a near one fills its middle.
_MARGINS = (0.5, 0.0, 0.25, 0.0)
_LEAST_SKILL = 2.0  # a z-score
_SMOOTH = 0.15  # the least lengthscale of the smoother GP of failures, over the root of D
_TIES = 3  # this many equal best values suggest a hard limit, such as a violation of zero
_TIE_TOLERANCE = 1e-6  # as a share of the range
_UNLIMITED_EVERY = 9  # rounds between attempts to pass such a limit


class FailureConstraint(Rule):
    """Failure is one more constraint, so that a failing region is learned.

    It is dropped unless its GP predicts which runs failed. Otherwise each run that failed by chance
    is fitted as a small failing region, and the search leaves the front to avoid those.
    """

    def before_fit(self, now: Round) -> None:
        if now.failed.any():
            now.Y = torch.column_stack([now.Y, torch.where(now.failed, 1.0, -1.0).to(now.Y)])

    def after_fit(self, now: Round) -> None:
        if not now.failed.any():
            return
        sharp = now.models[-1]
        smooth = _smoothed(sharp)
        if _skill(smooth) > _LEAST_SKILL:
            # Far from the data, success is likelier than not, however many runs failed.
            sharp.mean_module.raw_constant.clamp_(max=-0.5)
            now.Y, now.models = torch.cat([now.Y, now.Y[:, -1:]], -1), [*now.models, smooth]
        else:
            now.Y, now.models = now.Y[:, :-1], now.models[:-1]


def _smoothed(model: SingleTaskGP) -> SingleTaskGP:
    """Return a noisy GP of the same labels, with no short lengthscale.

    One that fits a sharp edge predicts poorly along it, and soon forgets the failures beyond it.
    """
    X, y = model.train_inputs[0], model.train_targets
    lengthscale = model.covar_module.base_kernel.lengthscale.clamp_min(_SMOOTH * X.shape[1] ** 0.5)
    theta = np.log([*lengthscale.flatten().tolist(), 1.0, 1.0])
    return to_model(Fit(torch.inf, theta, 0.0, 0.0), X, y, y.mean().item(), y.std().item())


def _skill(model: SingleTaskGP) -> Tensor:
    """Return the z-score of the correlation between targets and their leave-one-out predictions."""
    X, y = model.train_inputs[0], model.train_targets
    noise = model.likelihood.noise.expand(len(y)).diag()
    inverse = torch.linalg.inv(model.covar_module(X).to_dense() + noise)
    predicted = y - inverse @ (y - y.mean()) / inverse.diagonal()
    return torch.corrcoef(torch.stack([y, predicted]))[0, 1] * len(y) ** 0.5


class UpperLimits(Rule):
    """With no utility given, clamp the objectives that seem unable to pass their best value.

    A GP cannot know of such a limit. It keeps promising a little past it, at any cost in the other
    objectives, and the search would chase that for the rest of the run.
    """

    def before_fit(self, now: Round) -> None:
        low, high = extremes(Y := now.Y[:, : now.M])
        at_top = high - _TIE_TOLERANCE * (high - low) <= Y
        limited = (at_top.sum(0) >= _TIES) & (high > low)
        applies = now.utility is None and now.number % _UNLIMITED_EVERY
        if applies and limited.any() and not (at_top & limited).all(-1).any():
            now.upper_limits = high.where(limited, torch.inf)


class AlternatingReferencePoint(Rule):
    """With no utility given, take the hypervolume from a far and a near point by turns."""

    def before_fit(self, now: Round) -> None:
        if now.utility is None:
            low, high = extremes(now.Y[:, : now.M])
            ref_point = low - _MARGINS[(now.number - 1) % len(_MARGINS)] * (high - low)
            now.utility = HypervolumeUtility(ref_point.where(high > low, torch.nan), seed=now.seed)
