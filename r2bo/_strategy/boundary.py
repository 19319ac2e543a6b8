"""Rules against over-exploring the faces of the cube, where the data say that they are poor.

With many inputs the least known places are the faces. A GP with a constant mean expects ordinary
values there, so the search keeps returning, even if every visit has been poor.
"""

import torch
from botorch.models import SingleTaskGP
from torch import Tensor

from r2bo._posterior import JITTER, cholesky, solve_lower
from r2bo._strategy.round import Round, Rule

_FEW_INPUTS = 4  # a space this small is soon mapped, faces included
# The z-scores at which each measure starts. It is in full force at one more.
_LOWER_MEAN, _AVOID_FACES, _AVOID_INPUT = 0.5, 1.0, -0.5
_PENALTY = 0.5  # the most that a coordinate on a face costs, in log acquisition value


def trend_scores(model: SingleTaskGP) -> Tensor:
    """Return how surely the output falls toward each input's faces, and then toward all of them.

    Each of the D + 1 values is the z-score of a quadratic trend, by generalized least squares with
    the GP's covariance. So it is about standard normal where the GP explains the data.
    """
    X, y = model.train_inputs[0], model.train_targets
    bowls = (2 * X - 1).square()
    columns = torch.column_stack([torch.ones_like(y), y - y.mean(), bowls, bowls.sum(-1)])
    K = model.covar_module(X).to_dense()
    noise = model.likelihood.noise + JITTER * K.diagonal()
    white = solve_lower(cholesky(K, noise), columns)
    level = white[:, :1] / white[:, 0].norm()
    rest = white - level * (level.T @ white)  # what a constant mean cannot explain
    sizes, varies = rest[:, 2:].norm(dim=0), columns[:, 2:].std(0) > 1e-9
    return (-rest[:, 1] @ rest[:, 2:] / sizes).where(varies, 0.0)


def _pooled_scores(now: Round) -> Tensor:
    return sum(map(trend_scores, now.models[: now.M]), now.X.new_zeros(())) / now.M**0.5


class PessimisticMean(Rule):
    """Lower the prior means of the objectives' GPs, as far as the data call for."""

    def after_fit(self, now: Round) -> None:
        if now.space.width <= _FEW_INPUTS:
            return
        share = (_pooled_scores(now)[-1] - _LOWER_MEAN).clamp(0, 1)
        for model in now.models[: now.M]:
            y, constant = model.train_targets, model.mean_module.raw_constant
            # A long tail of bad values suggests more of them where nothing has been measured.
            excess = (y.mean() - y.min()) - (y.max() - y.mean())
            constant.copy_(constant.minimum(y.mean() - excess).where(excess > 0, constant))
            constant.lerp_(constant.minimum(y.min()), share)


class BoundaryPenalty(Rule):
    """Penalize points near the faces of the inputs toward which the objectives fall."""

    def after_fit(self, now: Round) -> None:
        if now.space.width <= _FEW_INPUTS:
            return
        scores = _pooled_scores(now)
        weights = (scores[-1] - _AVOID_FACES).clamp(0, 1) * (scores[:-1] - _AVOID_INPUT).clamp(0, 1)
        weights[now.space.discrete] = 0  # a discrete input may have no middle to prefer
        if weights.any():
            now.penalties.append(lambda X: _PENALTY * (2 * X[:, 0] - 1).pow(4) @ weights)
