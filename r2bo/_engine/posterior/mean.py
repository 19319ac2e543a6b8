"""The posterior mean of any model, as a fast and differentiable function."""

from typing import Any

import torch
from torch import Tensor

from r2bo._engine.posterior.normals import GivenNormals
from r2bo._engine.posterior.posterior import Posterior
from r2bo._engine.posterior.reading import count_members
from r2bo._support.transforms import quadrature


class PosteriorMean:
    """Maps `n x D` points, like those given, to their `n x outputs` means in double precision."""

    def __init__(self, posterior: Posterior, model: Any = None) -> None:
        """The `model` that the posterior was read from is needed if that has general parts."""
        members = 1 if model is None else count_members(model)
        is_transformed = any(gp.untransform for gp in posterior.gps)
        nodes, weights = quadrature(7 if is_transformed else 1, posterior.X.double())
        self._model = model
        self._posterior = _at_nodes(posterior, nodes.repeat_interleave(members))
        self._weights = weights.repeat_interleave(members) / members

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means and variances, for a list of single-task GPs."""
        nodes, weights = quadrature(48, X)
        samples = _at_nodes(self._posterior, nodes).sample(X[:, None])[:, :, 0]
        mean = self(X)
        return mean, torch.tensordot(weights, (samples - mean).square(), 1)

    def __call__(self, X: Tensor) -> Tensor:
        if not self._posterior.general_reason:
            samples = self._posterior.sample(X[:, None])[:, :, 0]
            return torch.tensordot(self._weights, samples, 1)
        posterior = self._model.posterior(X[:, None].to(self._posterior.X.dtype))
        mean = posterior.mean.double()
        if mean.shape[-2] != 1:
            raise ValueError(
                f"model must give one row for each point, got {mean.shape[-2]} from its input "
                "transform. Take the one-to-many transform off it."
            )
        return mean.reshape(len(X), -1, mean.shape[-1]).mean(1)


def _at_nodes(posterior: Posterior, nodes: Tensor) -> Posterior:
    """Return it with one sample for each node, in which all outputs have that draw."""
    draws = nodes.view(-1, 1, 1).expand(-1, 1, posterior.columns[-1])
    return posterior.with_normals(GivenNormals(draws))
