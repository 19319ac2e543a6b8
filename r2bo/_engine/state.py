"""The one immutable state of an acquisition function."""

import dataclasses
from typing import Self

import torch
from torch import Tensor

from r2bo._engine.envelope import Envelope
from r2bo._engine.outcomes import OutcomeMap
from r2bo._engine.posterior import Sampler


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """The posterior and the envelope, given the baseline and the pending points.

    Attributes:
        baseline: The envelope without the pending points.
        empty: The envelope without the fixed points, if their samples cannot be held still.
        log: Whether values are smoothed logs.
        ranges: The baseline's `D` ranges.
        front: The baseline's points whose means are not dominated.
        pending: The `p x D` pending points.
        idle: Those of them that improve on the baseline in no sample. A log form avoids them.
    """

    IN_USER_PRECISION = ("pending",)

    posterior: Sampler
    outcomes: OutcomeMap
    envelope: Envelope
    baseline: Envelope
    empty: Envelope | None
    log: bool
    ranges: Tensor
    front: Tensor
    pending: Tensor
    idle: Tensor

    def with_pending(self, X: Tensor) -> Self:
        """Return the state with `p x D` more pending points."""
        posterior, samples = self.posterior.conditioned(X)
        values = self.outcomes(samples, X)
        Y = self.outcomes.objectives(values)
        feasible = self.outcomes.feasible(values)
        idle = self.idle
        if Y.shape[1] == len(X):
            gains = self.baseline.single_gains(Y, feasible)
            idle = torch.cat([idle, X[gains == 0]])
        return dataclasses.replace(
            self,
            posterior=posterior,
            envelope=self.envelope.raised(Y, feasible),
            pending=torch.cat([self.pending, X]),
            idle=idle,
        )

    def values(self, X: Tensor) -> Tensor:
        """Return `H x b x q x (M + C)` objectives and constraints at `b x q x D` points."""
        return self.outcomes(self.posterior.sample(X), X)

    def joint_values(self, X: Tensor) -> Tensor:
        """As `values`, preceded by those at the fixed points."""
        posterior = self.posterior.plain
        joined = torch.cat([posterior.X.to(X).expand(len(X), -1, -1), X], 1)
        return self.outcomes(posterior.sample_jointly(X), joined)
