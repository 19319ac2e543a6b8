"""Keeping candidates away from idle pending points: those that improve in no sample.

Such a point is far below the reference point, or infeasible. It leaves the envelope as it was, so
the log form's tail would lead to the very same place again.
"""

from torch import Tensor

from r2bo._utilities.base import spans

_RADIUS = 0.05  # as a share of the baseline's range in each input


def log_repulsion(X: Tensor, idle: Tensor, X_baseline: Tensor) -> Tensor:
    """Return `b` logs of factors that vanish where one of `b x q x D` points meets an idle one."""
    steps = (X.unsqueeze(-2) - idle) / (_RADIUS * spans(X_baseline))
    return (1e-12 - (-steps.double().square().sum(-1)).expm1()).log().sum((1, 2))
