"""Exact GPs, conditioned once on data and on S sampled sets of function values."""

import dataclasses
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from r2bo._engine.posterior.linalg import JITTER, cholesky, solve_lower
from r2bo._engine.posterior.priors import Prior

MOST_POINTS = 512  # that the loop builds a GP on, and that are fixed of a baseline larger than a GP
_ROUNDING = 100 * torch.finfo(torch.double).eps


@dataclasses.dataclass(frozen=True, eq=False)
class ExactGP:
    """G GPs with T tasks each, which are known at the points U.

    With `matrix[:, :, t] = [R_t, A_t]`, the mean of task t in sample s is m_t(x) + k(x, U) A_ts.
    Every sample has the covariance k(x, x') tasks[t, t'] - k(x, U) R_t R_t'^T k(U, x').

    Attributes:
        points: U, as the prior's `G x n x D'` inputs.
        matrix: `G x n x T x (rank + S)`. S is one until sampled values are fixed.
        members: G for the members of an ensemble, where sample h belongs to member h mod G, or 1.
        untransform: Maps samples back through an outcome transform.
    """

    prior: Prior
    points: Tensor
    matrix: Tensor
    rank: int
    members: int = 1
    untransform: Any = None

    @classmethod
    def fitted(
        cls, prior: Prior, points: Tensor, covariance: Tensor, coupling: Tensor, residuals: Tensor
    ) -> Self:
        """Condition on N observations at `G x N x D'` inputs.

        Args:
            covariance: `G x N x N`, noise included.
            coupling: The `G x N x T` factors of the kernel in their covariances with the tasks.
            residuals: Their `G x N` differences from the prior mean.
        """
        jitter = 1e-4 * JITTER * covariance.diagonal(dim1=-2, dim2=-1)
        root = _inverse_root(cholesky(covariance, jitter))
        matrix = torch.cat([root, root @ (root.mT @ residuals.unsqueeze(-1))], -1)
        matrix = coupling.unsqueeze(-1) * matrix.unsqueeze(-2)
        distinct, places = _merged(points[:, :0], points)
        if distinct.shape[1] < len(places):
            matrix = _added(torch.zeros_like(matrix[:, : distinct.shape[1]]), places, matrix)
        return cls(prior, distinct, matrix, len(places))

    @property
    def outputs(self) -> int:
        return len(self.points) // self.members * self.matrix.shape[2]

    def entries(self, q: int) -> int:
        """Return the size of the largest intermediate for one batch of q points."""
        G, n, T, width = self.matrix.shape
        return G * q * max(n, T * max(width, q * T))

    def knows(self, X: Tensor) -> Tensor:
        """Return which of `p x D` points are among U, up to rounding."""
        return torch.cdist(self.prior.inputs(X)[0], self.points[0]).amin(1) < 1e-4

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Condition at `b x q x D` points. Their N = qT values are ordered by point.

        Returns:
            `G x b x N x S` means, `G x b x N x N` covariances, `G x b x N` prior variances, and the
            `G x b x N x rank` products k(x, U) R.
        """
        (b, q, _), (G, _, T, width), prior = X.shape, self.matrix.shape, self.prior
        U = prior.inputs(X)  # b x G x q x D'
        rows = prior.kernel(U.transpose(0, 1).flatten(1, 2), self.points)
        products = (rows @ self.matrix.flatten(2)).view(G, b, q * T, width)
        white, shifts = products.split([self.rank, width - self.rank], -1)
        diagonal = prior.diagonal(U).transpose(0, 1).unsqueeze(-1)
        own = diagonal if q == 1 else prior.kernel(U, U).transpose(0, 1)
        own = (own[..., None, :, None] * prior.tasks.view(G, 1, 1, T, 1, T)).view(G, b, q * T, -1)
        variance = diagonal.detach() * prior.tasks.diagonal(dim1=1, dim2=2).reshape(G, 1, 1, T)
        means = prior.mean(U).transpose(0, 1).reshape(G, b, -1, 1) + shifts
        return means, own - white @ white.mT, variance.flatten(2), white

    def centred(self) -> Self:
        """Return the GPs with a mean of zero, if no sampled values are fixed."""
        matrix = pad(self.matrix[..., : self.rank], (0, 1))
        return dataclasses.replace(self, prior=self.prior.centred(), matrix=matrix)

    def sample(self, X: Tensor, normals: Tensor) -> Tensor:
        """Return `H x b x q x outputs` samples at `b x q x D` points, for `H x q x outputs` z."""
        means, covariance, variance, _ = self.moments(X)
        factor = cholesky(covariance, JITTER * variance).flatten(1, 2)
        return self._by_sample(means + (factor @ self.by_gp(normals)).unflatten(1, (len(X), -1)))

    def conditioned(self, X: Tensor, normals: Tensor) -> tuple[Self, Tensor]:
        """Sample at `p x D` points. Return the GPs given those `H x p x outputs`, and them."""
        means, covariance, variance, white = (part[:, 0] for part in self.moments(X[None]))
        (G, _, T, _), z = self.matrix.shape, self.by_gp(normals)
        points, places = _merged(self.points, self.prior.inputs(X))
        known = pad(self.matrix, (0, 0, 0, 0, 0, points.shape[1] - self.points.shape[1]))
        R, A = known.flatten(1, 2).tensor_split([self.rank], -1)
        # The covariance's rounding error grows with the squared weights of the known values. Unless
        # the jitter covers it, each pending point of a very smooth GP multiplies that error.
        weights = R @ white.mT
        rounding = _ROUNDING * (weights.abs().sum(1) / variance.sqrt()).square()
        # A variance below zero shows how large the error has become by now.
        rounding = torch.maximum(rounding, -30 * covariance.diagonal(dim1=-2, dim2=-1))
        factor = cholesky(covariance, torch.maximum(JITTER * variance, rounding))
        shape = *means.shape[:2], z.shape[-1]
        if means.shape[-1] == 1 and not z.any():  # values at the mean: all samples stay alike
            z = z[..., :1]
        # The new whitened coordinates are L^-1 (k(X, x) - k(X, U) R R^T k(U, x)).
        root = _inverse_root(factor)
        own = self.prior.tasks[:, None] @ root.reshape(G, len(X), T, -1)
        columns = _added((weights @ root).neg_().unflatten(1, (-1, T)), places, own).flatten(1, 2)
        R = torch.cat([R, columns], -1)
        if R.shape[2] > R.shape[1]:  # only R R^T matters, so an upper triangle will do
            R = torch.linalg.qr(R.flip(1).mT, mode="r")[1].mT.flip(1, 2)
        matrix, rank = torch.cat([R, A + columns @ z], -1).unflatten(1, (-1, T)), R.shape[2]
        result = dataclasses.replace(self, points=points, matrix=matrix, rank=rank)
        return result, self._by_sample((means + factor @ z).expand(shape).unsqueeze(1))[:, 0]

    def by_gp(self, values: Tensor) -> Tensor:
        """Rearrange `H x q x outputs` as `G x qT x S`."""
        values = values.unflatten(2, (-1, self.matrix.shape[2])).unflatten(0, (-1, self.members))
        return values.permute(1, 3, 2, 4, 0).flatten(2, 3).flatten(0, 1)

    def _by_sample(self, values: Tensor) -> Tensor:
        """Rearrange `G x b x qT x S` as `H x b x q x outputs`."""
        values = values.unflatten(2, (-1, self.matrix.shape[2])).unflatten(0, (self.members, -1))
        return values.permute(5, 0, 2, 3, 1, 4).flatten(4, 5).flatten(0, 1)


def _inverse_root(factor: Tensor) -> Tensor:
    """Return L^-T."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return solve_lower(factor, identity).mT


def _merged(known: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """Append those `G x p x D'` points that are new, as the baseline's seldom are.

    Also return where each of the p is found in the result.
    """
    points, n = torch.cat([known, new], 1), known.shape[1]
    slack = 1e-13 * (1 + points.abs().amax(1, keepdim=True))  # the rounding of an input transform
    close = torch.cdist(new[0] / slack[0], points[0] / slack[0], p=torch.inf) <= 1
    own = torch.arange(points.shape[1], device=points.device)
    first = torch.cat([own[:n], close.byte().argmax(1)])
    repeats = (first[first] == first) & ((points[:, first] - points).abs() <= slack).all(-1).all(0)
    first = torch.where(repeats, first, own)
    kept = first == own
    return points[:, kept], (kept.cumsum(0) - 1)[first[n:]]


def _added(target: Tensor, places: Tensor, rows: Tensor) -> Tensor:
    for one, own in zip(target, rows, strict=True):  # far faster than along dimension 1 at once
        one.index_add_(0, places, own)
    return target
