"""The variance of each objective at a point, given the pending and earlier points' true values."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.outcomes import Outcomes
from r2bo._engine.posterior import JITTER, GivenNormals, Posterior, Sampler, cholesky
from r2bo._engine.state import State


@dataclasses.dataclass(frozen=True, eq=False)
class Variance:
    """Takes variances from draws with exact moments, so they are exact for Gaussian objectives.

    Attributes:
        prior: The posterior with no point fixed.
        posterior: If Gaussian, that given the pending points, with their values at the mean.
        rows: The number of samples that one point has, for a one-to-many input transform.
        baseline: Gives each point's mean scenario, at which its variance is taken.
    """

    prior: Posterior
    posterior: Posterior | None
    outcomes: Outcomes
    pending: Tensor
    members: int
    rows: int
    baseline: Sampler

    @classmethod
    def of(cls, prior: Posterior, state: State, members: int) -> Self:
        fixed = state.posterior.plain
        prior = prior.with_normals(GivenNormals(prior.normals.table[:members, :0]))
        own = prior if all(part.is_gaussian for part in fixed.general_parts) else None
        rows = fixed.samples.shape[1] // len(fixed.X)
        return cls(prior, own, state.outcomes.plain, prior.X, members, rows, state.posterior)

    def at(self, pending: Tensor) -> Self:
        return dataclasses.replace(self, pending=pending)

    @torch.no_grad()
    def given(self, pending: Tensor) -> Self:
        """Return it for other pending points. If they extend the old, only the new cost time."""
        posterior, points = self.posterior, self.baseline.centres(pending)
        if posterior is not None:
            if not torch.equal(points[: len(posterior.X)], posterior.X):
                posterior = self.prior
            if len(points) > len(posterior.X):
                posterior = posterior.conditioned(points[len(posterior.X) :])[0]
        return dataclasses.replace(self, posterior=posterior, pending=pending)

    def entries(self, q: int) -> int:
        return self._drawn(q).entries(q if self.posterior else q + len(self.pending))

    @functools.cached_property
    def _by_size(self) -> dict[int, Posterior]:
        return {}

    def _drawn(self, q: int) -> Posterior:
        if q not in self._by_size:
            table, p = self.prior.normals.table, len(self.pending)
            if self.posterior is None:
                draws = _white((p + q) * self.rows, table, 32)
            else:  # a block of samples for each point, in which only that point's draws vary
                own = _white(self.rows, table, 16)
                draws = table.new_zeros(q, len(own), p + q, *own.shape[1:])
                for i in range(q):
                    draws[i, :, p + i] = own
                draws = draws.flatten(2, 3).flatten(0, 1)
            normals = GivenNormals(draws.repeat_interleave(self.members, 0))
            self._by_size[q] = (self.posterior or self.prior).with_normals(normals)
        return self._by_size[q]

    def __call__(self, X: Tensor) -> Tensor:
        """Return the `b x q x M` variances at `b x q x D` points."""
        q, posterior = X.shape[1], self._drawn(X.shape[1])
        if self.posterior is None:
            X = torch.cat([self.pending.to(X).expand(len(X), -1, -1), X], 1)
        Y = self.outcomes.objectives(self.outcomes(posterior.sample(self.baseline.centres(X)), X))
        if self.posterior is not None:
            own = Y.unflatten(0, (q, -1, self.members)).diagonal(dim1=0, dim2=4)
            return (own - own.mean(0)).square().mean((0, 1)).mT
        Y = Y.unflatten(0, (-1, self.members))
        centered = (Y - Y.mean(0)).permute(1, 2, 4, 3, 0)
        covariance = centered @ centered.mT / len(Y)  # members x b x M x N x N
        jitter = JITTER * covariance.detach().diagonal(dim1=-2, dim2=-1) + 1e-100
        own = cholesky(covariance, jitter).diagonal(dim1=-2, dim2=-1).square() - jitter
        return own.clamp_min(0).mean(0).mT[:, -q:]

    def log_bonus(
        self, X: Tensor, state: State, adjustment: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        """Return the logs of the `b` adjustments of `b x q x D` points, in the utility's units."""
        draw = state.envelope.draw
        variance, top = self(X) / draw.scale.square(), X.new_zeros(len(X), 1)
        if self.outcomes.constraints:  # in logs, since the probabilities may underflow
            log_weights = state.outcomes.log_chances(state.values(X))
            log_chances = log_weights.logsumexp(0) - math.log(len(log_weights))
            top = log_chances.amax(-1, keepdim=True)
            variance = variance * (2 * (log_chances - top)).exp().unsqueeze(-1)
        bonus = adjustment(X, variance)
        if not isinstance(bonus, Tensor) or bonus.shape != X.shape[:1]:
            got = tuple(bonus.shape) if isinstance(bonus, Tensor) else bonus
            raise ValueError(
                f"adjustment must return one value per batch, shape ({len(X)},), got {got}"
            )
        if bonus.is_cpu and not (bonus >= 0).all():
            raise ValueError(
                f"adjustment must return non-negative values, got {bonus.min().item()}"
            )
        logs = bonus.double().clamp_min(1e-300).log().masked_fill(bonus == 0, -torch.inf)
        return logs + top[:, 0] + draw.log_unit


def _white(count: int, like: Tensor, least: int) -> Tensor:
    """Return draws for `count` points with a sample mean of zero and a unit sample covariance."""
    size = count * like.shape[-1]
    half = max(least, size)
    draws = np.linalg.qr(np.random.default_rng(0).standard_normal((half, size)))[0] * half**0.5
    return like.new_tensor(np.concatenate([draws, -draws])).unflatten(1, (count, -1))
