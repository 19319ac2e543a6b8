"""The variance of each objective at a point, given the pending and earlier points' true values."""

import dataclasses
import functools
from typing import Self

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.outcomes import Outcomes
from r2bo._engine.posterior import JITTER, GivenNormals, Posterior, Sampler, cholesky


@dataclasses.dataclass(frozen=True, eq=False)
class Variance:
    """Takes variances from draws with exact moments, so they are exact for Gaussian objectives.

    Attributes:
        prior: The posterior with no point fixed.
        posterior: If Gaussian, that given the pending points, with their values at the mean.
        rows: The number of samples that one point has, for a one-to-many input transform.
        baseline: Gives each point's mean scenario, at which its variance is taken.
    """

    IN_USER_PRECISION = ("pending",)

    prior: Posterior
    posterior: Posterior | None
    outcomes: Outcomes
    pending: Tensor
    members: int
    rows: int
    baseline: Sampler

    @classmethod
    def of(cls, prior: Posterior, baseline: Sampler, outcomes: Outcomes, members: int) -> Self:
        """Return it with no point pending. The `baseline`'s true values stay unknown."""
        fixed = baseline.plain
        prior = prior.with_normals(GivenNormals(prior.normals.table[:members, :0]))
        return cls(
            prior=prior,
            posterior=prior if all(part.is_gaussian for part in fixed.parts) else None,
            outcomes=outcomes,
            pending=prior.X,
            members=members,
            rows=fixed.samples.shape[1] // len(fixed.X),
            baseline=baseline,
        )

    @torch.no_grad()
    def given(self, pending: Tensor) -> Self:
        """Return it for other pending points. If they extend the old, only the new cost time."""
        posterior = self.posterior
        if posterior is not None:
            points = self.baseline.centres(pending)
            if not torch.equal(points[: len(posterior.X)], posterior.X):
                posterior = self.prior
            if len(points) > len(posterior.X):
                posterior, _ = posterior.conditioned(points[len(posterior.X) :])
        return dataclasses.replace(self, posterior=posterior, pending=pending)

    def entries(self, q: int) -> int:
        return self._drawn(q).entries(q if self.posterior else q + len(self.pending))

    def __call__(self, X: Tensor) -> Tensor:
        """Return the `b x q x M` variances at `b x q x D` points."""
        q = X.shape[1]
        if self.posterior is not None:
            Y = self._objectives(X, q).unflatten(0, (q, -1, self.members))
            in_own_block = Y.diagonal(dim1=0, dim2=4)
            return (in_own_block - in_own_block.mean(0)).square().mean((0, 1)).mT
        # Other posteriors cannot be conditioned, so take the factor of the sample covariance.
        joined = torch.cat([self.pending.to(X).expand(len(X), -1, -1), X], 1)
        Y = self._objectives(joined, q).unflatten(0, (-1, self.members))
        centred = (Y - Y.mean(0)).permute(1, 2, 4, 3, 0)
        covariance = centred @ centred.mT / len(Y)  # members x b x M x N x N
        jitter = JITTER * covariance.detach().diagonal(dim1=-2, dim2=-1) + 1e-100
        variances = cholesky(covariance, jitter).diagonal(dim1=-2, dim2=-1).square() - jitter
        return variances.clamp_min(0).mean(0).mT[:, -q:]

    def _objectives(self, X: Tensor, q: int) -> Tensor:
        samples = self._drawn(q).sample(self.baseline.centres(X))
        return self.outcomes.objectives(self.outcomes(samples, X))

    @functools.cached_property
    def _by_size(self) -> dict[int, Posterior]:
        return {}

    def _drawn(self, q: int) -> Posterior:
        """Return the posterior with the draws for a batch of q."""
        if q not in self._by_size:
            normals = GivenNormals(self._draws(q).repeat_interleave(self.members, 0))
            self._by_size[q] = (self.posterior or self.prior).with_normals(normals)
        return self._by_size[q]

    def _draws(self, q: int) -> Tensor:
        like = self.prior.normals.table
        p = len(self.pending)
        if self.posterior is None:
            return _white((p + q) * self.rows, like, least=32)
        # Each point has a block of samples, in which only that point's draws vary.
        block = _white(self.rows, like, least=16)
        draws = like.new_zeros(q, len(block), p + q, *block.shape[1:])
        for i in range(q):
            draws[i, :, p + i] = block
        return draws.flatten(2, 3).flatten(0, 1)


def _white(count: int, like: Tensor, least: int) -> Tensor:
    """Return draws for `count` points with a sample mean of zero and a unit sample covariance."""
    size = count * like.shape[-1]
    half = max(least, size)
    orthonormal, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((half, size)))
    draws = orthonormal * half**0.5
    return like.new_tensor(np.concatenate([draws, -draws])).unflatten(1, (count, -1))
