"""Exact GPs, conditioned once on data and on S sampled sets of function values."""

import dataclasses
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from r2bo._engine.posterior.linalg import JITTER, cholesky, solve_lower
from r2bo._engine.posterior.parts import Draws, Part
from r2bo._engine.posterior.priors import Prior

MOST_POINTS = 512  # that the loop builds a GP on, and that are fixed of a baseline larger than a GP
_ROUNDING = 100 * torch.finfo(torch.double).eps


class Moments(NamedTuple):
    """The distribution at `b` batches of q points, whose N = qT values are ordered by point.

    Attributes:
        means: `G x b x N x S`.
        covariance: `G x b x N x N`.
        prior_variance: `G x b x N`.
        whitened: The `G x b x N x rank` products k(x, U) R.
    """

    means: Tensor
    covariance: Tensor
    prior_variance: Tensor
    whitened: Tensor


@dataclasses.dataclass(frozen=True, eq=False)
class ExactGP(Part):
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
        weights = root @ (root.mT @ residuals.unsqueeze(-1))
        matrix = coupling.unsqueeze(-1) * torch.cat([root, weights], -1).unsqueeze(-2)
        distinct, places = _merged(points[:, :0], points)
        if distinct.shape[1] < len(places):  # repeated points share a row
            empty = torch.zeros_like(matrix[:, : distinct.shape[1]])
            matrix = _add_rows(empty, places, matrix)
        return cls(prior=prior, points=distinct, matrix=matrix, rank=len(places))

    @property
    def num_tasks(self) -> int:
        return self.matrix.shape[2]

    @property
    def outputs(self) -> int:
        return len(self.points) // self.members * self.num_tasks

    def as_gp(self) -> Self:
        return self

    def entries(self, q: int, num_fixed: int) -> int:
        G, n, T, width = self.matrix.shape
        return G * q * max(n, T * max(width, q * T))

    def knows(self, X: Tensor) -> Tensor:
        """Return which of `p x D` points are among U, up to rounding."""
        return torch.cdist(self.prior.inputs(X)[0], self.points[0]).amin(1) < 1e-4

    def moments(self, X: Tensor) -> Moments:
        """Condition at `b x q x D` points. The outcome transform is not undone."""
        b, q, _ = X.shape
        G, _, T, width = self.matrix.shape
        prior = self.prior
        inputs = prior.inputs(X)  # b x G x q x D'
        rows = prior.kernel(inputs.transpose(0, 1).flatten(1, 2), self.points)
        products = (rows @ self.matrix.flatten(2)).view(G, b, q * T, width)
        whitened, shifts = products.split([self.rank, width - self.rank], -1)

        diagonal = prior.diagonal(inputs).transpose(0, 1).unsqueeze(-1)
        by_point = diagonal if q == 1 else prior.kernel(inputs, inputs).transpose(0, 1)
        covariance = by_point[..., None, :, None] * prior.tasks.view(G, 1, 1, T, 1, T)
        task_variances = prior.tasks.diagonal(dim1=1, dim2=2).reshape(G, 1, 1, T)
        return Moments(
            means=prior.mean(inputs).transpose(0, 1).reshape(G, b, -1, 1) + shifts,
            covariance=covariance.view(G, b, q * T, -1) - whitened @ whitened.mT,
            prior_variance=(diagonal.detach() * task_variances).flatten(2),
            whitened=whitened,
        )

    def latent(self) -> Self:
        """Return the GPs before their outcome transform."""
        return dataclasses.replace(self, untransform=None)

    def centred(self) -> Self:
        """Return the GPs with a mean of zero, if no sampled values are fixed."""
        matrix = pad(self.matrix[..., : self.rank], (0, 1))
        return dataclasses.replace(self, prior=self.prior.centred(), matrix=matrix)

    @property
    def untransform_reads_points(self) -> bool:
        return self.untransform is not None and self.untransform.inputs is not None

    def untransformed(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        """The points are needed only if `untransform_reads_points`."""
        if self.untransform is None:
            return samples
        return self.untransform(samples, None if X is None else X.double())

    def sample(self, X: Tensor, draws: Draws) -> Tensor:
        b, q, _ = X.shape
        if q == 1 and self.num_tasks == 1:
            return self.untransformed(self._sample_singles(X[:, 0].double(), draws), X)
        moments = self.moments(X.double())
        factor = cholesky(moments.covariance, JITTER * moments.prior_variance)
        z = self.by_gp(draws.take(q, self.outputs))
        deviations = (factor.flatten(1, 2) @ z).unflatten(1, (b, -1))
        return self.untransformed(self._by_sample(moments.means + deviations), X)

    def _sample_singles(self, X: Tensor, draws: Draws) -> Tensor:
        """As `sample`, for `b x D` points of one task, in the few operations that those need."""
        prior = self.prior
        inputs = prior.inputs(X)
        products = prior.kernel(inputs, self.points) @ self.matrix[:, :, 0]
        whitened, shifts = products.split([self.rank, products.shape[-1] - self.rank], -1)
        prior_variance = prior.diagonal(inputs) * prior.tasks[:, 0]
        variance = prior_variance - torch.linalg.vecdot(whitened, whitened)
        spread = variance.clamp_min(0).add(prior_variance.detach(), alpha=JITTER).sqrt()
        z = self.by_gp(draws.take(1, self.outputs))
        samples = torch.addcmul(shifts + prior.mean(inputs), spread.unsqueeze(-1), z)
        return self._by_sample(samples.unsqueeze(2))

    def conditioned(self, X: Tensor, draws: Draws) -> tuple[Self, Tensor]:
        result, samples = self._conditioned(X.double(), draws.take(len(X), self.outputs))
        return result, self.untransformed(samples, X)

    def known_at_mean(self, X: Tensor) -> Self:
        """Return the GPs with their values at `p x D` points known to be at the mean."""
        return self._conditioned(X, X.new_zeros(self.members, len(X), self.outputs))[0]

    def _conditioned(self, X: Tensor, normals: Tensor) -> tuple[Self, Tensor]:
        """Sample at `p x D` points. Return the GPs given those `H x p x outputs`, and them."""
        moments = Moments(*(part[:, 0] for part in self.moments(X[None])))
        G, n, T, _ = self.matrix.shape
        points, places = _merged(self.points, self.prior.inputs(X))
        known = pad(self.matrix, (0, 0, 0, 0, 0, points.shape[1] - n))
        R, A = known.flatten(1, 2).tensor_split([self.rank], -1)
        weights = R @ moments.whitened.mT
        factor = cholesky(moments.covariance, _jitter(moments, weights))

        z = self.by_gp(normals)
        shape = *moments.means.shape[:2], z.shape[-1]
        if moments.means.shape[-1] == 1 and not z.any():  # at the mean, all samples stay alike
            z = z[..., :1]
        samples = (moments.means + factor @ z).expand(shape)

        # The new whitened coordinates are L^-1 (k(X, x) - k(X, U) R R^T k(U, x)).
        root = _inverse_root(factor)
        direct = self.prior.tasks[:, None] @ root.reshape(G, len(X), T, -1)
        explained = (weights @ root).neg_().unflatten(1, (-1, T))
        columns = _add_rows(explained, places, direct).flatten(1, 2)
        R = torch.cat([R, columns], -1)
        if R.shape[2] > R.shape[1]:  # only R R^T matters, so an upper triangle will do
            R = torch.linalg.qr(R.flip(1).mT, mode="r")[1].mT.flip(1, 2)
        matrix = torch.cat([R, A + columns @ z], -1).unflatten(1, (-1, T))
        result = dataclasses.replace(self, points=points, matrix=matrix, rank=R.shape[2])
        return result, self._by_sample(samples.unsqueeze(1))[:, 0]

    def by_gp(self, values: Tensor) -> Tensor:
        """Rearrange `H x q x outputs` as `G x qT x S`."""
        values = values.unflatten(2, (-1, self.num_tasks)).unflatten(0, (-1, self.members))
        return values.permute(1, 3, 2, 4, 0).flatten(2, 3).flatten(0, 1)

    def _by_sample(self, values: Tensor) -> Tensor:
        """Rearrange `G x b x qT x S` as `H x b x q x outputs`."""
        values = values.unflatten(2, (-1, self.num_tasks)).unflatten(0, (self.members, -1))
        return values.permute(5, 0, 2, 3, 1, 4).flatten(4, 5).flatten(0, 1)


def _jitter(moments: Moments, weights: Tensor) -> Tensor:
    """Return a jitter that covers the rounding error of a conditional covariance.

    That error grows with the squared `weights` of the known values. Unless it is covered, each
    pending point of a very smooth GP multiplies it.
    """
    rounding = _ROUNDING * (weights.abs().sum(1) / moments.prior_variance.sqrt()).square()
    # A variance below zero shows how large the error has become by now.
    shown = -30 * moments.covariance.diagonal(dim1=-2, dim2=-1)
    return torch.maximum(JITTER * moments.prior_variance, torch.maximum(rounding, shown))


def _inverse_root(factor: Tensor) -> Tensor:
    """Return L^-T."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return solve_lower(factor, identity).mT


def _merged(known: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """Append those `G x p x D'` points that are new, as the baseline's seldom are.

    Also return where each of the p is found in the result.
    """
    n = known.shape[1]
    points = torch.cat([known, new], 1)
    slack = 1e-13 * (1 + points.abs().amax(1, keepdim=True))  # the rounding of an input transform
    is_close = torch.cdist(new[0] / slack[0], points[0] / slack[0], p=torch.inf) <= 1
    rows = torch.arange(points.shape[1], device=points.device)
    nearest = is_close.byte().argmax(1)
    first = torch.cat([rows[:n], nearest])
    is_same_in_all = ((points[:, nearest] - new).abs() <= slack).all(-1).all(0)
    first[n:] = torch.where((first[nearest] == nearest) & is_same_in_all, nearest, rows[n:])
    is_kept = first == rows
    kept = points if is_kept.all() else points[:, is_kept]
    return kept, (is_kept.cumsum(0) - 1)[first[n:]]


def _add_rows(target: Tensor, places: Tensor, rows: Tensor) -> Tensor:
    """Add each GP's rows to its `target` in place. That is far faster than all GPs at once."""
    for gp_target, gp_rows in zip(target, rows, strict=True):
        gp_target.index_add_(0, places, gp_rows)
    return target
