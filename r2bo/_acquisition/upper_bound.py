"""The surrogate that turns expected utility improvement into an upper confidence bound."""

from botorch.models.deterministic import DeterministicModel
from botorch.models.model import Model
from torch import Tensor

from r2bo import _checks


class UpperConfidenceBoundModel(DeterministicModel):
    """The single estimate mean + beta * standard deviation, for each output of `model`."""

    def __init__(self, model: Model, beta: float = 2.0) -> None:
        super().__init__()
        self.model = model
        self.beta = _checks.number("beta", beta)
        self._num_outputs = model.num_outputs

    def forward(self, X: Tensor) -> Tensor:
        posterior = self.model.posterior(X)
        if hasattr(posterior, "mixture_mean"):
            mean, variance = posterior.mixture_mean, posterior.mixture_variance
        else:
            mean, variance = posterior.mean, posterior.variance
        return mean + self.beta * variance.clamp_min(1e-30).sqrt()
