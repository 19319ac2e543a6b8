"""A stationary kernel of a user's features: those run in torch, and the rest in compiled code."""

import dataclasses

import torch
from torch import Tensor

from r2bo._engine.backends.numba.sampler import NumbaSampler
from r2bo._engine.posterior import Draws, ExactGP, StationaryPrior
from r2bo._engine.posterior.kernels import Selected, Stationary
from r2bo._engine.posterior.priors import ModulePrior


def has_stationary_features(gp: ExactGP) -> bool:
    """Several GPs side by side could each have features of their own, so it must be one."""
    kernel = gp.prior.kernel
    inner = kernel.inner if isinstance(kernel, Selected) else kernel
    return len(gp.points) == 1 and isinstance(inner, Stationary)


class FeatureSampler:
    """A `SampleFunction` for batches of q, of a GP that `has_stationary_features`."""

    def __init__(self, gp: ExactGP, draws: Draws, q: int) -> None:
        assert isinstance(gp.prior, ModulePrior)
        kernel = gp.prior.kernel
        self._columns: Tensor | slice = slice(None)
        if isinstance(kernel, Selected):
            self._columns = kernel.columns
            kernel = kernel.inner
        assert isinstance(kernel, Stationary)
        prior = StationaryPrior(
            tasks=gp.prior.tasks,
            constant=torch.zeros_like(gp.prior.shift),
            nu=kernel.nu,
            center=kernel.center,
            lengthscale=kernel.lengthscale.reshape(1, 1, -1).expand_as(kernel.center),
        )
        points = prior.inputs(gp.points[0, :, self._columns])
        centred = dataclasses.replace(gp, prior=prior, points=points, untransform=None)
        self._gp = gp
        self._centred = NumbaSampler([centred], [draws.take(q, gp.outputs)])

    def __call__(self, X: Tensor) -> Tensor:
        prior = self._gp.prior
        inputs = prior.inputs(X.double().flatten(0, 1))
        features = inputs[0, :, self._columns].unflatten(0, X.shape[:2])
        means = prior.mean(inputs)[0].unflatten(0, X.shape[:2])
        return self._gp.untransformed(self._centred(features) + means, X)
