"""Holding the search back from the faces of the cube, where the data say that they disappoint.

With many inputs the least known places are the faces. A GP with a constant mean expects ordinary
values there, so the search keeps returning, even if every visit has been poor.
"""

from collections.abc import Callable, Sequence

import torch
from botorch.models import SingleTaskGP
from torch import Tensor

from r2bo._posterior.linalg import JITTER, cholesky, solve_lower

_FEW_INPUTS = 4  # a space this small is soon mapped, faces included
# The z-scores at which each measure starts. It is in full force at one more.
_LOWER_MEAN, _AVOID_FACES, _AVOID_INPUT = 0.5, 1.0, -0.5
_PRICE = 0.5  # what a coordinate on a face costs at full caution, in log acquisition value


def _falloff(model: SingleTaskGP) -> Tensor:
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


@torch.no_grad()
def temper(models: Sequence[SingleTaskGP]) -> Tensor:
    """Lower the prior means of the objectives' GPs, in place, as far as the data call for.

    Return the `D` weights, from 0 to 1, with which to avoid each input's faces.
    """
    X = models[0].train_inputs[0]
    if X.shape[-1] <= _FEW_INPUTS:
        return X.new_zeros(X.shape[-1])
    scores = torch.stack([_falloff(model) for model in models]).sum(0) / len(models) ** 0.5
    for model in models:
        y, constant = model.train_targets, model.mean_module.raw_constant
        # A long tail of bad values suggests more of them where nothing has been measured.
        excess = (y.mean() - y.min()) - (y.max() - y.mean())
        constant.copy_(constant.minimum(y.mean() - excess).where(excess > 0, constant))
        constant.lerp_(constant.minimum(y.min()), (scores[-1] - _LOWER_MEAN).clamp(0, 1))
    return (scores[-1] - _AVOID_FACES).clamp(0, 1) * (scores[:-1] - _AVOID_INPUT).clamp(0, 1)


def away_from_faces(
    log_acqf: Callable[[Tensor], Tensor], weights: Tensor
) -> Callable[[Tensor], Tensor]:
    """Charge `b x 1 x D` points for nearing the faces. The middle of each range is almost free."""
    if not weights.any():
        return log_acqf
    return lambda X: log_acqf(X) - _PRICE * (2 * X[:, 0] - 1).pow(4) @ weights
