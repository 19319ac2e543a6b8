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
        gps = [part.as_gp() for part in prior.parts]
        described = [_describe(gp, model, choices) for gp, model in zip(gps, models, strict=True)]
        blocks, noises, variances = zip(*described, strict=True)
        coupled = torch.block_diag(*blocks)
        at_mean = GivenNormals(coupled.new_zeros(1, 0, len(coupled)))
        latent = prior.with_gps(ExactGP.latent).with_normals(at_mean)
        return cls(
            latent=latent,
            transforms=tuple(None if gp is None else gp.untransform for gp in gps),
            choices=choices,
            mean=latent.sample(choices[:, None])[0, :, 0],
            coupled=coupled,
            measured=(measured * coupled.diagonal()).nonzero()[:, 0],
            noise=torch.cat(noises),
            scale=torch.cat(variances).sqrt(),
        )

    def factors(self, count: int) -> list[Factor]:
        """Return what `means` needs for up to `count` points in all."""
        centred = self.latent.with_gps(ExactGP.centred)
        task = (self.coupled.tril().sum(1).long() - 1).clamp_min(0)  # of each output, in its GP
        num_tasks = int(task.max()) + 1
        result = []
        for block in self.choices.split(_BLOCK):
            num_points = len(block) + count
            identity = self.mean.new_ones(num_points * num_tasks).diag()
            table = identity.view(-1, num_points, num_tasks)[..., task]
            posterior, samples = centred.with_normals(GivenNormals(table)).conditioned(block)
            result.append(Factor(posterior, samples))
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
        points = X if extra is X else torch.cat([X, extra], 1)
        columns = [one.posterior.sample(points).permute(1, 2, 3, 0) for one in factors]
        slopes = self._slopes(factors, columns, q=X.shape[1], num_extra=extra.shape[1])

        mean = self.mean.expand(len(X), -1, -1)
        if extra.shape[1]:
            mean = torch.cat([mean, self.latent.sample(extra)[0]], 1)
        variance = None
        if any(self.transforms):
            of_extra = columns[0][:, points.shape[1] - extra.shape[1] :].square().sum(-1)
            variance = torch.cat([_variances(factors).expand(len(X), -1, -1), of_extra], 1)
        z = draws[..., self.measured].flatten(1)
        num_known = pending * len(self.measured)
        old = self._moved(mean, variance, slopes[:num_known], z)
        new = self._moved(mean, variance, slopes, z)
        return old, new, (slopes[num_known:] / self.scale).square().mean((0, 2, 3))

    def _slopes(
        self, factors: list[Factor], columns: list[Tensor], q: int, num_extra: int
    ) -> Tensor:
        """Return the `N x b x (K + e) x outputs` slopes of the means in the N draws z.

        Args:
            columns: Each factor's `b x points x outputs x S` samples. The first q points are
                measured, and the last `num_extra` are choices.
        """
        measured = self.measured
        rows = [one[:, :q, measured].flatten(1, 2) for one in columns]  # b x N x S
        coupled = self.coupled[measured].tile(q, 1)[:, None]
        with_points = (rows[0] @ columns[0].flatten(1, 2).mT).unflatten(-1, columns[0].shape[1:3])
        with_choices = [
            (row @ one.choices.flatten(1)).unflatten(-1, one.choices.shape[1:])
            for row, one in zip(rows, factors, strict=True)
        ]
        covariance = (with_points[:, :, :q] * coupled)[..., measured].flatten(2)
        covariance = covariance + self.noise[measured].tile(q).diag()
        factor = cholesky(covariance, JITTER * covariance.detach().diagonal(dim1=1, dim2=2))
        with_extra = with_points[:, :, with_points.shape[2] - num_extra :]
        cross = torch.cat([*with_choices, with_extra], 2) * coupled
        return solve_lower(factor, cross.flatten(2)).view(cross.shape).transpose(0, 1)

    def _moved(self, mean: Tensor, variance: Tensor | None, slopes: Tensor, z: Tensor) -> Tensor:
        """Return the means after the measurements that have these `N x b x K x outputs` slopes."""
        new = mean[None]
        if len(slopes):
            new = torch.addmm(mean.flatten(), z[:, : len(slopes)], slopes.flatten(1))
            new = new.view(-1, *mean.shape)
        if variance is not None:
            spread = (variance - slopes.square().sum(0)).clamp_min(1e-30).sqrt()
            new = self._untransformed(new, spread)
        return new.expand(len(z), -1, -1, -1)

    def _untransformed(self, mean: Tensor, spread: Tensor) -> Tensor:
        """Return the means in the final units, which are also means over what remains unknown."""
        nodes, weights = quadrature(5, mean)
        pieces = []
        edges = itertools.pairwise(self.latent.columns)
        for transform, (start, end) in zip(self.transforms, edges, strict=True):
            piece = mean[..., start:end]
            if transform:
                at_nodes = piece + nodes.view(-1, 1, 1, 1, 1) * spread[..., start:end]
                piece = torch.tensordot(weights, transform(at_nodes), 1)
            pieces.append(piece)
        return torch.cat(pieces, -1)


def _describe(gp: ExactGP | None, model: Any, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return which of a part's outputs are coupled, their noise and their prior variances."""
    if gp is None:
        zeros = X.new_zeros(model.num_outputs, dtype=torch.double)
        return zeros.diag(), zeros, zeros + 1

    def variance(observation_noise: bool) -> Tensor:
        posterior, _ = unwrapped(model.posterior(X[:1], observation_noise=observation_noise))
        return posterior.variance.double().flatten()

    noise = (variance(True) - variance(False)).clamp_min(0)
    tasks = gp.prior.tasks
    coupled = torch.block_diag(*torch.ones_like(tasks))
    return coupled, noise, tasks.diagonal(dim1=1, dim2=2).flatten()


def _variances(factors: list[Factor]) -> Tensor:
    """Return those of the choices, `K x outputs`."""
    return torch.cat([one.choices.square().sum(0) for one in factors])
