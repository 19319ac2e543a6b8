"""One output's fitted GP, as the exact GP that acquisition functions sample."""

import dataclasses
import functools
import math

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
    def _support(self) -> np.ndarray:
        return self.data.support()

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The first row of each setting that the GP is built on."""
        return np.flatnonzero(self._support)[settings(self.data.X[self._support])[0]]

    @functools.cached_property
    def targets(self) -> Targets:
        return targets(self.data.y, self.fit.theta[-1], self._support)

    @property
    def noise(self) -> np.ndarray:
        """The variance of each standardized value: as it was told, or else as learned."""
        known = self.data.noise * self.targets.slopes**2 + LEAST_NOISE
        return np.where(np.isnan(known), np.exp(self.fit.theta[-2]), known)

    @property
    def warp(self) -> LogWarp | None:
        y, t = self.data.y, float(self.fit.theta[-1])
        return LogWarp(float(y.min()), float(y.max()), t, *self.targets[2:]) if t else None

    @property
    def unit(self) -> float:
        """What a standardized difference of one is in `exact`, before any warp is undone."""
        return 1.0 if self.fit.theta[-1] else self.targets.scale

    def _tensor(self, values: object) -> Tensor:
        return torch.tensor(values, dtype=torch.double, device=self.like.device)

    @functools.cached_property
    def _prior(self) -> StationaryPrior:
        sizes, unit = np.exp(self.fit.theta[:-2]), self.unit
        mean = unit * self.fit.constant + (0.0 if self.fit.theta[-1] else self.targets.shift)
        moments = self._tensor([[[sizes[-1] * unit**2]]]), self._tensor([[[mean]]])
        frame = (self._tensor(one[None, None]) for one in (self.data.X.mean(0), sizes[:-1]))
        return StationaryPrior(*moments, self.fit.nu, next(frame), next(frame), self.radial)

    def _points(self, rows: np.ndarray | slice) -> Tensor:
        return ((self._tensor(self.data.X[rows]) - self._prior.center) / self._prior.lengthscale)[0]

    def _kernel(self, first: Tensor, second: Tensor) -> Tensor:
        return self._prior.kernel(first, second) * math.exp(self.fit.theta[-3])

    @functools.cached_property
    def pooled(self) -> Pooled:
        """The standardized values, as one mean for each of the `rows`.

        A value at another setting counts as a repeat of the nearest of those. It is shifted by the
        difference that a sparse GP of all values (FITC) predicts, and has that GP's extra noise.
        """
        z, noise, own = self.targets.standard, self.noise, self._support
        places = np.zeros(len(z), dtype=int)
        places[own] = settings(self.data.X[own])[1]
        if own.all():
            return Pooled.of(z, noise, places)
        U, amplitude = self._points(self.rows), math.exp(self.fit.theta[-3])
        root = cholesky(self._kernel(U, U), U.new_full((len(U),), LEAST_NOISE * amplitude))
        blocks = (self._kernel(block, U) for block in self._points(~own).split(_BLOCK))
        parts = [(k.argmax(1), solve_lower(root, k.mT).mT) for k in blocks]
        nearest, white = map(torch.cat, zip(*parts, strict=True))
        places[~own], near = nearest.cpu().numpy(), Pooled.of(z[own], noise[own], places[own])
        noise[~own] += (amplitude - white.square().sum(1)).clamp_min(0).cpu().numpy()
        weights = self._tensor(np.append(near.noise, noise[~own]) ** -0.5)
        scaled = torch.cat([root, white]).mul_(weights[:, None])
        residuals = weights * self._tensor(np.append(near.means, z[~own]) - self.fit.constant)
        factor = cholesky(scaled.mT @ scaled, U.new_ones(len(U)))
        solved = torch.cholesky_solve((residuals @ scaled)[:, None], factor)[:, 0]
        shifts = np.zeros(len(z))
        shifts[~own] = ((root @ solved)[nearest] - white @ solved).cpu().numpy()
        return Pooled.of(z + shifts, noise, places)

    def _covariance(self) -> Tensor:
        U = self._points(self.rows)
        return self._kernel(U, U) + self._tensor(self.pooled.noise).diag()

    @functools.cached_property
    def exact(self) -> ExactGP:
        prior, points, warp = self._prior, self._points(self.rows)[None], self.warp
        coupling = (prior.tasks / self.unit).expand(1, points.shape[1], 1)
        residuals = self._tensor(self.pooled.means - self.fit.constant)[None]
        gp = ExactGP.fitted(prior, points, self._covariance()[None], coupling, residuals)
        chain: list[torch.nn.Module] = [
            one for one in (self.range and Clip(*self.range), warp) if one
        ]
        return dataclasses.replace(gp, untransform=Untransform(chain)) if chain else gp

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of each standardized value, given the others."""
        covariance = self._covariance()
        inverse = (
            torch.linalg.inv(covariance + (JITTER * covariance.diagonal()).diag()).cpu().numpy()
        )
        alpha = inverse @ (self.pooled.means - self.fit.constant)
        alpha, diagonal = self.pooled.spread(alpha, inverse.diagonal())
        return self._tensor(self.targets.standard - alpha / diagonal), self._tensor(1 / diagonal)

    def in_own_units(self, standard: Tensor) -> Tensor:
        values = self.targets.shift + self.targets.scale * standard
        values = values if (warp := self.warp) is None else warp.inverse(standard)[0]
        return values if self.range is None else values.clamp(*self.range)
