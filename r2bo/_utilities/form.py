"""The one form that the paper's scalarizations share, which is what the Numba back end computes.

Each reduces the M terms t_m = w_m (y_m - origin_m) to a level, and scores the level by an
increasing function. So points can be ranked by their levels alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# The reductions, and the score of each one's level.
VOLUME = 0  # min_m t_m, scored by max(0, level)^M
MINIMUM = 1  # min_m t_m + gamma sum_m w_m y_m
SUM = 2  # sum_m t_m
NORM = 3  # -||t||_p, scored by -(-level)^q
SHORTFALL = 4  # -||min(t, 0)||_p, scored likewise
REDUCTIONS = VOLUME, MINIMUM, SUM, NORM, SHORTFALL


class Form(NamedTuple):
    """`weights` and `origin` are `M x J`, or `M x 1` where all J parameters share them.

    With J last, reductions over M are vector operations. Weights may also be `H x 1 x M x J`: one
    set for each of H posterior samples, which then scores `H x n x M` points.
    """

    reduction: int
    weights: Tensor
    origin: Tensor
    gamma: float = 0.0
    p: float = 2.0
    q: float = 1.0

    @property
    def is_minimum(self) -> bool:
        return self.reduction in (VOLUME, MINIMUM)

    def terms(self, Y: Tensor) -> Tensor:
        """Map `... x M` points to `... x M x J` terms, each with the linear part added."""
        terms = self.weights * (Y.unsqueeze(-1) - self.origin)
        if self.gamma:
            terms = terms + self.gamma * (self.weights * Y.unsqueeze(-1)).sum(-2, keepdim=True)
        return terms

    def level(self, Y: Tensor) -> Tensor:
        """Map `... x M` points to `... x J` levels."""
        terms = self.terms(Y)
        if self.is_minimum:
            return terms.amin(-2)
        if self.reduction == SUM:
            return terms.sum(-2)
        return -norm(terms if self.reduction == NORM else terms.clamp_max(0), self.p)

    def score(self, level: Tensor) -> Tensor:
        if self.reduction == VOLUME:
            return level.clamp_min(0).pow(self.weights.shape[-2])
        return level if self.q == 1 else -(-level).pow(self.q)


def norm(values: Tensor, p: float) -> Tensor:
    """Return the Lp norm over dimension -2, with a zero gradient at zero."""
    if p == torch.inf:
        return values.abs().amax(-2)
    total = (values.square() if p == 2 else values.abs().pow(p)).sum(-2)
    positive = total > 0
    return torch.where(positive, total, 1.0).pow(1 / p) * positive
