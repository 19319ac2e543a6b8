"""The loop's acquisition function, on GPs that were never a BoTorch model."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from r2bo._acquisition.adjusted import VarianceAdjustment
from r2bo._acquisition.arguments import NUM_SAMPLES
from r2bo._acquisition.building import BuildOptions, build_state
from r2bo._acquisition.outcomes import Outcomes
from r2bo._acquisition.state import State
from r2bo._acquisition.variance import Variance
from r2bo._chunks import in_chunks
from r2bo._goals import Goals
from r2bo._posterior import ExactGP, Normals, Posterior
from r2bo._random import child_seed
from r2bo._utilities import R2Utility

_RESOLUTION = 1e-4  # of the GPs, as a share of an objective's scale: the root of their least noise


@dataclasses.dataclass(frozen=True, eq=False)
class LogImprovement:
    """The value of `qLogAdjustedExpectedUtilityImprovement`. With no weight it has no variance."""

    state: State
    variance: Variance | None
    weight: float

    @classmethod
    def of(
        cls,
        gps: Sequence[ExactGP],
        X: Tensor,
        Y: Tensor,
        goals: Goals,
        utility: R2Utility,
        weight: float,
        seed: int,
    ) -> Self:
        """Take an `n x D` baseline, and all the results so far, which set the limits' scales."""
        prior = Posterior.of(gps, X, Normals.of(NUM_SAMPLES, len(gps), child_seed(seed, 0), X))
        limits = tuple(limit.__call__ for limit in goals.limits)
        outcomes = Outcomes(goals.objective(), limits, goals.eta(Y), True, None, X[:0])
        options = BuildOptions(True, False, False, child_seed(seed, 1))
        state = build_state(prior, X, outcomes, utility, options)[0]
        return cls(state, Variance.of(prior, state, 1) if weight else None, weight)

    def with_pending(self, X: Tensor) -> Self:
        """Return the function with `p x D` more pending points."""
        state = self.state.with_pending(X) if len(X) else self.state
        variance = self.variance and self.variance.given(state.pending)
        return dataclasses.replace(self, state=state, variance=variance)

    def avoiding(self, X: Tensor) -> Self:
        """Return it lowered around `p x D` points, whose results are not awaited."""
        state = dataclasses.replace(self.state, idle=torch.cat([self.state.idle, X]))
        return dataclasses.replace(self, state=state)

    def thinned(self) -> Self:
        return dataclasses.replace(self, state=self.state.thinned())

    def improves(self, point: Tensor) -> bool:
        """Whether a `1 x D` point improves in any sample, by more than the GPs can resolve."""
        outcomes, envelope = self.state.outcomes, self.state.envelope
        values = self.state.values(point[None])
        Y, feasible = outcomes.objectives(values), outcomes.feasible(values)
        Y = Y - _RESOLUTION * (envelope.extremes[1] - envelope.extremes[0])
        return bool(envelope(Y, None if feasible is None else feasible.double()) > 0)

    def __call__(self, X: Tensor) -> Tensor:
        """Map `b x q x D` batches to their `b` values."""
        parts = self.state, self.variance or self.state
        return in_chunks(self._value, X, max(part.entries(X.shape[1]) for part in parts))

    def _value(self, X: Tensor) -> Tensor:
        value = self.state.improvement(X)
        if self.variance is None:
            return value
        bonus = self.variance.log_bonus(X, self.state, VarianceAdjustment())
        return torch.logaddexp(value, bonus + math.log(self.weight))
