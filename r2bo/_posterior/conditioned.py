"""Exact GPs, conditioned once on data and on S sampled sets of function values."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from r2bo._modules import DoubleModule, replace
from r2bo._posterior.linalg import JITTER, cholesky, solve_lower
from r2bo._posterior.priors import Prior, StationaryPrior


class ConditionedGP(DoubleModule):
    """G GPs that are known at the points U. Never changed in place.

    With `matrix = [R, A]`, the mean of sample s is m(x) + k(x, U) A_s, and every sample has the
    covariance k(x, x') - k(x, U) R R^T k(U, x').

    Args:
        prior: The prior of the G GPs.
        points: `G x n x D'` training inputs, already transformed.
        targets: `G x n` observations.
        noise: `G x n` noise variances.
        members: G for the members of an ensemble for one output, or 1 for G outputs.
    """

    points: Tensor
    matrix: Tensor

    def __init__(
        self, prior: Prior, points: Tensor, targets: Tensor, noise: Tensor, members: int
    ) -> None:
        super().__init__()
        self.prior, self.members, self.outputs = prior, members, len(points) // members
        covariance = prior.covariance(points, points) + noise.diag_embed()
        root = _inverse_root(cholesky(covariance, 1e-4 * JITTER * prior.variance(points)))
        weights = root @ (root.mT @ (targets - prior.mean(points)).unsqueeze(-1))
        self.rank = points.shape[1]
        self.register_buffer("points", points)
        self.register_buffer("matrix", torch.cat([root, weights], -1))

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Condition at `b x q x D` points.

        Returns:
            `G x b x q x S` means, `G x b x q x q` covariances, `G x b x q` jitter, and the
            `G x b x q x r` products k(x, U) R.
        """
        T = self.prior.inputs(X)  # b x G x q x D'
        rows = self.prior.covariance(T.transpose(0, 1).flatten(1, 2), self.points)
        products = (rows @ self.matrix).unflatten(1, X.shape[:2])
        white, shifts = products[..., : self.rank], products[..., self.rank :]
        variance = self.prior.variance(T).transpose(0, 1)
        if X.shape[1] == 1:
            covariance = (variance - white.square().sum(-1)).unsqueeze(-1)
        else:
            covariance = self.prior.covariance(T, T).transpose(0, 1) - white @ white.mT
        means = self.prior.mean(T).transpose(0, 1).unsqueeze(-1) + shifts
        return means, covariance, JITTER * variance.detach(), white

    def sample(self, X: Tensor, normals: Tensor) -> Tensor:
        """Return `H x b x q x outputs` samples at `b x q x D` points, for `H x q x outputs` z."""
        means, covariance, jitter, _ = self.moments(X)
        factor = cholesky(covariance, jitter).flatten(1, 2)
        return self._by_sample(means + (factor @ self.by_gp(normals)).unflatten(1, X.shape[:2]))

    def variances(self, X: Tensor) -> Tensor:
        """Return the `b x q x outputs` variance of each point given those before it."""
        _, covariance, jitter, _ = self.moments(X)
        own = cholesky(covariance, jitter).diagonal(dim1=-2, dim2=-1).square() - jitter
        return self._by_sample(own.clamp_min(0).unsqueeze(-1)).mean(0)

    def conditioned(self, X: Tensor, normals: Tensor) -> tuple[Self, Tensor]:
        """Sample at `p x D` points.

        Return the GPs given the `H x p x outputs` values, and those.
        """
        means, covariance, jitter, white = (part[:, 0] for part in self.moments(X[None]))
        factor, z = cholesky(covariance, jitter), self.by_gp(normals)
        # The new whitened coordinates are L^-1 (k(X, x) - k(X, U) R R^T k(U, x)).
        R, A = self.matrix[..., : self.rank], self.matrix[..., self.rank :]
        root = _inverse_root(factor)
        columns = torch.cat([-(R @ white.mT) @ root, root], -2)
        R, A = (torch.nn.functional.pad(part, (0, 0, 0, len(X))) for part in (R, A))
        R, A = torch.cat([R, columns], -1), A + columns @ z
        points, R, A = self._merged(self.prior.inputs(X), R, A)
        fields = {"points": points, "matrix": torch.cat([R, A], -1), "rank": R.shape[-1]}
        samples = self._by_sample((means + factor @ z).unsqueeze(1))[:, 0]
        return replace(self, **fields, _arrays=None), samples

    def _merged(self, T: Tensor, R: Tensor, A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Append points. One that is known already, as the baseline usually is, adds no row."""
        n = self.points.shape[1]
        nearest = torch.cdist(T[0], self.points[0], p=1).argmin(-1)
        known = (self.points[:, nearest] == T).all(-1).all(0)
        if not known.any():
            return torch.cat([self.points, T], 1), R, A
        R, A = (
            torch.cat(
                [
                    part[:, :n].index_add(1, nearest[known], part[:, n:][:, known]),
                    part[:, n:][:, ~known],
                ],
                1,
            )
            for part in (R, A)
        )
        return torch.cat([self.points, T[:, ~known]], 1), torch.linalg.qr(R.mT, mode="r")[1].mT, A

    # Sample h belongs to member h mod members.
    def by_gp(self, values: Tensor) -> Tensor:
        """Rearrange `H x q x outputs` as `G x q x S`."""
        return values.unflatten(0, (-1, self.members)).permute(1, 3, 2, 0).flatten(0, 1)

    def _by_sample(self, values: Tensor) -> Tensor:
        """Rearrange `G x b x q x S` as `H x b x q x outputs`."""
        return values.unflatten(0, (self.members, -1)).permute(4, 0, 2, 3, 1).flatten(0, 1)

    def kernel_arguments(self, normals: Tensor) -> tuple[np.ndarray | float, ...]:
        """Return what `_kernels.posterior` needs, for `H x 1 x outputs` draws."""
        prior = self.prior
        assert isinstance(prior, StationaryPrior)
        z = self.by_gp(normals)[:, 0]
        shifts = self.matrix[..., self.rank :].expand(-1, -1, z.shape[-1])
        frame = [
            prior.offset + prior.coefficient * prior.center,
            1 / (prior.coefficient * prior.lengthscale),
        ]
        tensors = (
            torch.stack(frame).squeeze(2),
            prior.features(self.points).mT,
            torch.stack([prior.constant, prior.amplitude, JITTER * prior.amplitude]).squeeze(2),
            prior.amplitude.unsqueeze(-1) * torch.cat([self.matrix[..., : self.rank], shifts], -1),
            z,
        )
        return (prior.nu, *(np.ascontiguousarray(tensor.numpy()) for tensor in tensors))


def _inverse_root(factor: Tensor) -> Tensor:
    """Return L^-T."""
    return solve_lower(
        factor, torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    ).mT
