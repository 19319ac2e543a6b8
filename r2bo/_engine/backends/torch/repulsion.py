"""Keeping points apart where they improve in no sample.

Such a point is far below the reference point, or infeasible. It leaves the envelope as it was, so
the log form's tail would lead every other point to the very same place.
"""

import torch
from torch import Tensor

RADIUS = 0.05  # as a share of the baseline's range in each input


def _log_factors(X: Tensor, others: Tensor, ranges: Tensor) -> Tensor:
    steps = (X.unsqueeze(-2) - others.unsqueeze(-3)) / (RADIUS * ranges)
    return (1e-12 - (-steps.double().square().sum(-1)).expm1()).log()


def from_points(X: Tensor, others: Tensor, ranges: Tensor) -> Tensor:
    """Return `b` logs of factors that vanish where one of `b x q x D` points meets another."""
    return _log_factors(X, others, ranges).sum((1, 2))


def within_batch(X: Tensor, ranges: Tensor) -> Tensor:
    """The same, where two points of a batch meet."""
    return torch.triu(_log_factors(X, X, ranges), 1).sum((1, 2))
