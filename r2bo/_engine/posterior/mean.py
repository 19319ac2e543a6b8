"""The posterior mean of any model, as a fast and differentiable function."""

from typing import Any, Self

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
        mapped = any(getattr(part, "untransform", None) for part in posterior.parts)
        nodes, weights = quadrature(7 if mapped else 1, posterior.X.double())
        draws = nodes.repeat_interleave(members).view(-1, 1, 1).expand(-1, 1, posterior.columns[-1])
        self._model, self._posterior = model, posterior.with_normals(GivenNormals(draws))
        self._weights = weights.repeat_interleave(members) / members

    @classmethod
    def read(cls, model: Any, X: Tensor) -> Self:
        normals = GivenNormals(X.double().new_zeros(1, 0, model.num_outputs))
        return cls(Posterior.read(model, X, normals), model)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means and variances, for a list of single-task GPs."""
        nodes, weights = quadrature(48, X)
        draws = GivenNormals(nodes.view(-1, 1, 1).expand(-1, 1, self._posterior.columns[-1]))
        samples = self._posterior.with_normals(draws).sample(X[:, None])[:, :, 0]
        mean = self(X)
        return mean, torch.tensordot(weights, (samples - mean).square(), 1)

    def __call__(self, X: Tensor) -> Tensor:
        if not self._posterior.general_parts:
            return torch.tensordot(self._weights, self._posterior.sample(X[:, None])[:, :, 0], 1)
        posterior = self._model.posterior(X[:, None].to(self._posterior.X.dtype))
        mean = posterior.mean.double()
        if mean.shape[-2] != 1:
            raise ValueError(
                f"model must give one row for each point, got {mean.shape[-2]} from its input "
                "transform. Take the one-to-many transform off it."
            )
        return mean.reshape(len(X), -1, mean.shape[-1]).mean(1)
