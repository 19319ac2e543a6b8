"""One output's fitted GP, as the exact GP that acquisition functions sample."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.posterior import (
    JITTER,
    Clip,
    ExactGP,
    StationaryPrior,
    Untransform,
    cholesky,
    solve_lower,
)
from r2bo._fitting.data import Data, Pooled
from r2bo._fitting.likelihood import LEAST_NOISE, Fit, Targets, targets
from r2bo._search.points import settings
from r2bo.models import LogWarp

Array = np.ndarray
_BLOCK = 1024  # rows at a time, whose covariances stay in cache


@dataclasses.dataclass(frozen=True, eq=False)
class FittedGP:
    """Hyperparameters, and the data that they are conditioned on.

    Attributes:
        data: Its points end with their radius, if the GP has one.
        like: Has the device of the points to come.
        radial: The frame of that radius, in the unit cube.
        range: The least and the greatest value that a sample may have, if those are known.
    """

    fit: Fit
    data: Data
    like: Tensor
    radial: Tensor | None = None
    range: tuple[float, float] | None = None

    @functools.cached_property
    def _support(self) -> Array:
        return self.data.support()

    @functools.cached_property
    def rows(self) -> Array:
        """The first row of each setting that the GP is built on."""
        return np.flatnonzero(self._support)[settings(self.data.X[self._support])[0]]

    @functools.cached_property
    def targets(self) -> Targets:
        return targets(self.data.y, self.fit.t, self._support)

    @property
    def noise(self) -> Array:
        """The variance of each standardized value: as it was told, or else as learned."""
        known = self.data.noise * self.targets.slopes**2 + LEAST_NOISE
        return np.where(np.isnan(known), self.fit.noise, known)

    @property
    def warp(self) -> LogWarp | None:
        if not self.fit.t:
            return None
        return LogWarp(
            low=float(self.data.y.min()),
            high=float(self.data.y.max()),
            t=float(self.fit.t),
            shift=self.targets.shift,
            scale=self.targets.scale,
        )

    @property
    def unit(self) -> float:
        """What a standardized difference of one is in `exact`, before any warp is undone."""
        return 1.0 if self.fit.t else self.targets.scale

    def _tensor(self, values: object) -> Tensor:
        return torch.tensor(values, dtype=torch.double, device=self.like.device)

    @functools.cached_property
    def _prior(self) -> StationaryPrior:
        sizes = np.exp(self.fit.theta[:-2])  # the lengthscales, and last the amplitude
        shift = 0.0 if self.fit.t else self.targets.shift
        return StationaryPrior(
            tasks=self._tensor([[[sizes[-1] * self.unit**2]]]),
            constant=self._tensor([[[self.unit * self.fit.constant + shift]]]),
            nu=self.fit.nu,
            center=self._tensor(self.data.X.mean(0)[None, None]),
            lengthscale=self._tensor(sizes[None, None, :-1]),
            radial=self.radial,
        )

    def _points(self, rows: Array | slice) -> Tensor:
        return ((self._tensor(self.data.X[rows]) - self._prior.center) / self._prior.lengthscale)[0]

    def _kernel(self, first: Tensor, second: Tensor) -> Tensor:
        return self._prior.kernel(first, second) * self.fit.amplitude

    @functools.cached_property
    def pooled(self) -> Pooled:
        """The standardized values, as one mean for each of the `rows`.

        A value at another setting counts as a repeat of the nearest of those. It is shifted by the
        difference that a sparse GP of all values (FITC) predicts, and has that GP's extra noise.
        """
        z = self.targets.standard
        noise = self.noise
        kept = self._support
        places = np.zeros(len(z), dtype=int)
        places[kept] = settings(self.data.X[kept])[1]
        if kept.all():
            return Pooled.of(z, noise, places)

        root, whitened, nearest = self._whitened(~kept)
        places[~kept] = nearest.cpu().numpy()
        unexplained = (self.fit.amplitude - whitened.square().sum(1)).clamp_min(0)
        noise[~kept] += unexplained.cpu().numpy()
        at_kept = Pooled.of(z[kept], noise[kept], places[kept])
        coefficients = self._regress(
            features=torch.cat([root, whitened]),
            values=np.append(at_kept.means, z[~kept]),
            noise=np.append(at_kept.noise, noise[~kept]),
        )
        shifts = np.zeros(len(z))
        shifts[~kept] = ((root @ coefficients)[nearest] - whitened @ coefficients).cpu().numpy()
        return Pooled.of(z + shifts, noise, places)

    def _whitened(self, others: Array) -> tuple[Tensor, Tensor, Tensor]:
        """Return the Cholesky factor L at the GP's settings U, and k(x, U) L^-T at other rows.

        The last result says which of U is nearest to each of those rows.
        """
        U = self._points(self.rows)
        jitter = U.new_full((len(U),), LEAST_NOISE * self.fit.amplitude)
        root = cholesky(self._kernel(U, U), jitter)
        whitened = []
        nearest = []
        for block in self._points(others).split(_BLOCK):
            covariances = self._kernel(block, U)
            nearest.append(covariances.argmax(1))
            whitened.append(solve_lower(root, covariances.mT).mT)
        return root, torch.cat(whitened), torch.cat(nearest)

    def _regress(self, features: Tensor, values: Array, noise: Array) -> Tensor:
        """Return the posterior mean of standard normal coefficients. `features` is overwritten."""
        weights = self._tensor(noise**-0.5)
        scaled = features.mul_(weights[:, None])
        residuals = weights * self._tensor(values - self.fit.constant)
        factor = cholesky(scaled.mT @ scaled, scaled.new_ones(scaled.shape[1]))
        return torch.cholesky_solve((residuals @ scaled)[:, None], factor)[:, 0]

    def _covariance(self) -> Tensor:
        U = self._points(self.rows)
        return self._kernel(U, U) + self._tensor(self.pooled.noise).diag()

    @functools.cached_property
    def exact(self) -> ExactGP:
        points = self._points(self.rows)[None]
        gp = ExactGP.fitted(
            prior=self._prior,
            points=points,
            covariance=self._covariance()[None],
            coupling=(self._prior.tasks / self.unit).expand(1, points.shape[1], 1),
            residuals=self._tensor(self.pooled.means - self.fit.constant)[None],
        )
        chain: list[torch.nn.Module] = []
        if self.range:
            chain.append(Clip(*self.range))
        warp = self.warp
        if warp is not None:
            chain.append(warp)
        return dataclasses.replace(gp, untransform=Untransform(chain)) if chain else gp

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of each standardized value, given the others."""
        covariance = self._covariance()
        jitter = (JITTER * covariance.diagonal()).diag()
        inverse = torch.linalg.inv(covariance + jitter).cpu().numpy()
        alpha = inverse @ (self.pooled.means - self.fit.constant)
        alpha, diagonal = self.pooled.spread(alpha, inverse.diagonal())
        return self._tensor(self.targets.standard - alpha / diagonal), self._tensor(1 / diagonal)

    def in_own_units(self, standard: Tensor) -> Tensor:
        warp = self.warp
        if warp is None:
            values = self.targets.shift + self.targets.scale * standard
        else:
            values = warp.inverse(standard)[0]
        return values if self.range is None else values.clamp(*self.range)
