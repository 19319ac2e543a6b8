"""A search that changes only a few inputs of a point on the front.

With many inputs and a rugged function, the GP knows little, and its maxima in all inputs at once
are mostly guesses. A few changes keep most of what made a point good.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from r2bo._search.climb import Effort, Objective, ranked
from r2bo._search.domain import RAW_SAMPLES, Domain

_MANY_INPUTS = 20  # continuous ones
_CHANGES = 2, 6  # the range of the mean number of inputs changed, beyond the first


class SparseMoves(NamedTuple):
    domain: Domain
    front: Tensor

    @staticmethod
    def suits(domain: Domain) -> bool:
        return len(domain.continuous) > _MANY_INPUTS and domain.region is None

    def raw_samples(self, seed: int) -> Tensor:
        rng = np.random.default_rng(seed)
        count = 4 * RAW_SAMPLES
        K = len(self.domain.inputs)
        values = self.domain.decode(self.front)[rng.integers(len(self.front), size=count)]
        is_changed = rng.random((count, K)) < np.geomspace(*_CHANGES, count)[:, None] / K
        is_changed[np.arange(count), rng.choice(self.domain.groups, count)] = True
        values = np.where(is_changed, self.domain.drawn(0, count, seed), values)
        return self.domain.encode(values, self.front)

    def maximize(self, objective: Objective, raw: Tensor, taken: Tensor, effort: Effort) -> Tensor:
        """As `Domain.maximize`. A start climbs in the continuous inputs that were changed."""
        domain = self.domain
        raw = ranked(objective, raw)
        starts = domain.starts(raw, effort.restarts)
        differs = ((starts[:, None] - domain.nearest(self.front)).abs() > 1e-9).cpu().numpy()
        moves = differs[np.arange(len(starts)), differs.sum(-1).argmin(1)]
        return torch.cat([domain.climb(objective, starts, domain.continuous, effort, moves), raw])
