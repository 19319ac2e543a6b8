"""How noisy measurements would move the posterior mean of exact GPs."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from r2bo._engine.posterior.exact import ExactGP
from r2bo._engine.posterior.general import unwrapped
from r2bo._engine.posterior.linalg import JITTER, cholesky, solve_lower
from r2bo._engine.posterior.normals import GivenNormals
from r2bo._engine.posterior.posterior import Posterior
from r2bo._support.transforms import quadrature

_BLOCK = 128  # choices that are factored together, so that the cost is linear in their number


class Factor(NamedTuple):
    """A posterior without its mean, in which each of S samples has one unit draw for each GP.

    The samples are then the columns of the Cholesky factor of the joint covariance, so their
    products are covariances, at the speed of the compiled sampler.

    Attributes:
        choices: The `S x k x outputs` samples at its fixed points.
    """

    posterior: Posterior
    choices: Tensor


@dataclasses.dataclass(frozen=True, eq=False)
class Update:
    """A model of exact GPs and deterministic parts, with K fixed choices.

    After measuring at X, the mean at c is mean(c) + cov(c, X) L^-T z, where L L^T is the covariance
    of the measurements and z is standard normal.

    Attributes:
        latent: The posterior before its outcome transforms. Its one sample is the mean.
        transforms: Each part's outcome transform, or `None`.
        coupled: `outputs x outputs`: one where two are tasks of one GP, and else zero.
        measured: The indices of the outputs that are measured and that GPs model.
        noise: Each output's variance of one measurement.
        scale: Each output's prior standard deviation.
    """

    IN_USER_PRECISION = ("choices",)

    latent: Posterior
    transforms: tuple[Any, ...]
    choices: Tensor
    mean: Tensor
    coupled: Tensor
    measured: Tensor
    noise: Tensor
    scale: Tensor

    @classmethod
    def of(cls, prior: Posterior, models: Sequence[Any], choices: Tensor, measured: Tensor) -> Self:
        """Read the `models` of a posterior's parts. `measured` is a mask of the outputs."""
        described = (_describe(*pair, choices) for pair in zip(prior.parts, models, strict=True))
        blocks, noises, variances = zip(*described, strict=True)
        coupled, noise, scale = (
            torch.block_diag(*blocks),
            torch.cat(noises),
            torch.cat(variances).sqrt(),
        )
        latent = _with_gps(prior, lambda gp: dataclasses.replace(gp, untransform=None))
        latent = latent.with_normals(GivenNormals(coupled.new_zeros(1, 0, len(coupled))))
        transforms = tuple(getattr(part, "untransform", None) for part in prior.parts)
        indices = (measured * coupled.diagonal()).nonzero()[:, 0]
        mean = latent.sample(choices[:, None])[0, :, 0]
        return cls(latent, transforms, choices, mean, coupled, indices, noise, scale)

    def factors(self, count: int) -> list[Factor]:
        """Return what `means` needs for up to `count` points in all."""
        centred, result = _with_gps(self.latent, ExactGP.centred), []
        task = (self.coupled.tril().sum(1).long() - 1).clamp_min(0)
        for block in self.choices.split(_BLOCK):
            points, tasks = len(block) + count, int(task.max()) + 1
            table = self.mean.new_ones(points * tasks).diag().view(-1, points, tasks)[..., task]
            result.append(Factor(*centred.with_normals(GivenNormals(table)).conditioned(block)))
        return result

    def reach(self, factors: list[Factor], draws: Tensor) -> Tensor | None:
        """Return how far `H x q x outputs` draws can move the `H x K x outputs` means, if known."""
        if any(self.transforms):
            return None
        squares = draws[..., self.measured].square().sum(1) @ self.coupled[self.measured]
        return (squares[:, None] * _variances(factors)).sqrt()

    def means(
        self, factors: list[Factor], X: Tensor, extra: Tensor, draws: Tensor, pending: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return `H x b x (K + e) x outputs` means after the `pending` measurements, and after all.

        Also return the `b` mean squares of the moves between, as shares of the prior variance.

        Args:
            X: `b x q x D` points to measure at.
            extra: `b x e x D` more choices, which may be `X` itself.
            draws: `H x q x outputs` values of z.
        """
        (b, q, _), e, measured = X.shape, extra.shape[1], self.measured
        points = X if extra is X else torch.cat([X, extra], 1)
        columns = [one.posterior.sample(points).permute(1, 2, 3, 0) for one in factors]
        rows = [one[:, :q, measured].flatten(1, 2) for one in columns]  # b x N x S
        coupled = self.coupled[measured].tile(q, 1)[:, None]
        own = (rows[0] @ columns[0].flatten(1, 2).mT).unflatten(-1, columns[0].shape[1:3])
        fixed = [
            (row @ one.choices.flatten(1)).unflatten(-1, one.choices.shape[1:])
            for row, one in zip(rows, factors, strict=True)
        ]
        covariance = (own[:, :, :q] * coupled)[..., measured].flatten(2)
        covariance = covariance + self.noise[measured].tile(q).diag()
        factor = cholesky(covariance, JITTER * covariance.detach().diagonal(dim1=1, dim2=2))
        cross = torch.cat([*fixed, own[:, :, own.shape[2] - e :]], 2) * coupled
        slopes = solve_lower(factor, cross.flatten(2)).view(cross.shape).transpose(0, 1)

        mean, variance = self.mean.expand(b, -1, -1), None
        mean = torch.cat([mean, self.latent.sample(extra)[0]], 1) if e else mean
        if any(self.transforms):
            more = columns[0][:, points.shape[1] - e :].square().sum(-1)
            variance = torch.cat([_variances(factors).expand(b, -1, -1), more], 1)
        z, known = draws[..., measured].flatten(1), pending * len(measured)
        old, new = (self._moved(mean, variance, part, z) for part in (slopes[:known], slopes))
        return old, new, (slopes[known:] / self.scale).square().mean((0, 2, 3))

    def _moved(self, mean: Tensor, variance: Tensor | None, slopes: Tensor, z: Tensor) -> Tensor:
        """Return the means after the measurements that have these `N x b x K x outputs` slopes."""
        new = mean[None]
        if len(slopes):
            new = torch.addmm(mean.flatten(), z[:, : len(slopes)], slopes.flatten(1))
            new = new.view(-1, *mean.shape)
        if variance is not None:  # the mean is then also one over what remains unknown
            spread = (variance - slopes.square().sum(0)).clamp_min(1e-30).sqrt()
            (nodes, weights), parts = quadrature(5, new), []
            edges = itertools.pairwise(self.latent.columns)
            for transform, (start, end) in zip(self.transforms, edges, strict=True):
                part = new[..., start:end]
                if transform:
                    part = part + nodes.view(-1, 1, 1, 1, 1) * spread[..., start:end]
                    part = torch.tensordot(weights, transform(part), 1)
                parts.append(part)
            new = torch.cat(parts, -1)
        return new.expand(len(z), -1, -1, -1)


def _describe(part: Any, model: Any, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return which of a part's outputs are coupled, their noise and their prior variances."""
    if not isinstance(part, ExactGP):
        zeros = X.new_zeros(model.num_outputs, dtype=torch.double)
        return zeros.diag(), zeros, zeros + 1
    noisy, exact = (
        unwrapped(model.posterior(X[:1], observation_noise=flag))[0].variance.double().flatten()
        for flag in (True, False)
    )
    tasks = part.prior.tasks
    variances = tasks.diagonal(dim1=1, dim2=2).flatten()
    return torch.block_diag(*torch.ones_like(tasks)), (noisy - exact).clamp_min(0), variances


def _with_gps(posterior: Posterior, change: Any) -> Posterior:
    parts = tuple(change(one) if isinstance(one, ExactGP) else one for one in posterior.parts)
    return dataclasses.replace(posterior, parts=parts)


def _variances(factors: list[Factor]) -> Tensor:
    """Return those of the choices, `K x outputs`."""
    return torch.cat([one.choices.square().sum(0) for one in factors])
