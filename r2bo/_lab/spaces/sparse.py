"""A search that changes only a few inputs of a point on the front.

With many inputs and a rugged function, the GP knows little, and its maxima in all inputs at once
are mostly guesses. A few changes keep most of what made a point good.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from r2bo._lab.spaces import search
from r2bo._lab.spaces.domain import RAW_SAMPLES, Domain

_MANY_INPUTS = 20  # continuous ones
_CHANGES = 2, 6  # the range of the mean number of inputs changed, beyond the first


class SparseMoves(NamedTuple):
    domain: Domain
    front: Tensor

    @staticmethod
    def suits(domain: Domain) -> bool:
        return len(domain.continuous) > _MANY_INPUTS and domain.region is None

    def raw_samples(self, seed: int) -> Tensor:
        rng, count, K = np.random.default_rng(seed), 4 * RAW_SAMPLES, len(self.domain.axes)
        values = self.domain.decode(self.front)[rng.integers(len(self.front), size=count)]
        changed = rng.random((count, K)) < np.geomspace(*_CHANGES, count)[:, None] / K
        changed[np.arange(count), rng.choice(self.domain.groups, count)] = True
        values = np.where(changed, self.domain.drawn(0, count, seed), values)
        return self.domain.encode(values, self.front)

    def maximize(
        self,
        acqf: search.Acquisition,
        raw: Tensor,
        taken: Tensor,
        restarts: int,
        steps: int,
        several: bool,
    ) -> Tensor:
        """As `Domain.maximize`. A start climbs in the continuous inputs that were changed."""
        starts = self.domain.starts(raw := search.ranked(acqf, raw), restarts)
        differs = ((starts[:, None] - self.domain.nearest(self.front)).abs() > 1e-9).cpu().numpy()
        moves = differs[np.arange(len(starts)), differs.sum(-1).argmin(1)]
        found = self.domain.climb(acqf, starts, self.domain.continuous, steps, several, moves)
        return torch.cat([found, raw])
