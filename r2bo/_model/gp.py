"""One output's fitted GP, as the exact GP that acquisition functions sample."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from r2bo._model.likelihood import LEAST_NOISE, Data, Fit, Targets, targets
from r2bo._posterior import JITTER, ExactGP, StationaryPrior, Untransform
from r2bo.models import LogWarp


@dataclasses.dataclass(frozen=True, eq=False)
class FittedGP:
    """Hyperparameters, and the data that they are conditioned on.

    Attributes:
        data: Its points end with their radius, if the GP has one.
        like: Has the device of the points to come.
        radial: The frame of that radius, in the unit cube.
    """

    fit: Fit
    data: Data
    like: Tensor
    radial: Tensor | None = None

    @functools.cached_property
    def targets(self) -> Targets:
        return targets(self.data.y, self.fit.theta[-1])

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

    def _covariance(self) -> tuple[StationaryPrior, Tensor, Tensor]:
        """Return the prior, the scaled points, and the covariance of the standardized values."""
        X, sizes, unit = self._tensor(self.data.X)[None], np.exp(self.fit.theta[:-2]), self.unit
        mean = unit * self.fit.constant + (0.0 if self.fit.theta[-1] else self.targets.shift)
        moments = self._tensor([[[sizes[-1] * unit**2]]]), self._tensor([[[mean]]])
        center, lengthscale = X.mean(1, keepdim=True), self._tensor(sizes[None, None, :-1])
        prior = StationaryPrior(*moments, self.fit.nu, center, lengthscale, self.radial)
        points = (X - center) / lengthscale
        covariance = prior.kernel(points, points) * sizes[-1]
        return prior, points, covariance + self._tensor(self.noise).diag()

    @functools.cached_property
    def exact(self) -> ExactGP:
        prior, points, covariance = self._covariance()
        coupling = (prior.tasks / self.unit).expand(1, points.shape[1], 1)
        residuals = self._tensor(self.targets.standard - self.fit.constant)[None]
        gp = ExactGP.fitted(prior, points, covariance, coupling, residuals)
        warp = self.warp
        return gp if warp is None else dataclasses.replace(gp, untransform=Untransform([warp]))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of each standardized value, given the others."""
        covariance, z = self._covariance()[2][0], self._tensor(self.targets.standard)
        inverse = torch.linalg.inv(covariance + (JITTER * covariance.diagonal()).diag())
        return z - inverse @ (z - self.fit.constant) / inverse.diagonal(), 1 / inverse.diagonal()

    def in_own_units(self, standard: Tensor) -> Tensor:
        if (warp := self.warp) is not None:
            return warp.inverse(standard)[0]
        return self.targets.shift + self.targets.scale * standard
