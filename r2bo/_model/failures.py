"""Learning where runs fail, if that depends on the inputs at all."""

import math

import numpy as np
import torch

from r2bo._model.gp import FittedGP
from r2bo._model.likelihood import FAMILIES, Fit, fit, targets
from r2bo._model.surrogate import Features

_LEAST_SKILL = 2.0  # a z-score
_SMOOTH = 0.15  # the least lengthscale of the smoother GP, over the root of D
# Its amplitude and its noise. Only their ratio sets its mean. At the labels' own variance it would
# leave a chance of success amid failures, which outbids the small gains on a well-filled front.
_VARIANCE = 1 / 16


def fit_failures(features: Features, failed: np.ndarray) -> list[FittedGP]:
    """Return two GPs of labels that are 1 for a failure and -1 for a success, or else none.

    One that fits a sharp edge predicts poorly along it, and soon forgets the failures beyond it. So
    a noisy one with no short lengthscale goes with it. Unless that predicts the failures, each that
    came by chance would be fitted as a small failing region, and the search would leave the front.
    """
    if failed.all() or not failed.any():
        return []
    y, groups = 2.0 * failed - 1, tuple(group for group in features.groups if group >= 0)
    data = features._replace(X=features.X[:, : len(groups)]).data(y, np.nan * y).ordered()
    sharp = min(
        (fit(family, data, None, False, groups) for family in FAMILIES), key=lambda f: f.loss
    )
    lengthscales = sharp.theta[:-3].clip(math.log(_SMOOTH * len(set(groups)) ** 0.5))
    theta = np.append(lengthscales, np.log([_VARIANCE, _VARIANCE, 1.0]))
    smooth = FittedGP(Fit(math.inf, theta, 0.0, 0.0), data, features.like)
    if not _skill(smooth) > _LEAST_SKILL:
        return []
    # Far from the data, success is likelier than not, however many runs failed.
    _, _, shift, scale = targets(data.y, 0.0, data.support())
    constant = min(sharp.constant, (-0.5 - shift) / scale)
    return [FittedGP(sharp._replace(constant=constant), data, features.like), smooth]


def _skill(gp: FittedGP) -> float:
    """Return the z-score of the correlation between targets and their leave-one-out predictions."""
    predicted = gp.leave_one_out()[0]
    both = torch.stack([predicted.new_tensor(gp.data.y), predicted])
    return torch.corrcoef(both)[0, 1].item() * len(predicted) ** 0.5
