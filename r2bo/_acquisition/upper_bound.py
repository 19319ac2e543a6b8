"""The surrogate that turns expected utility improvement into an upper confidence bound."""

from botorch.models.deterministic import DeterministicModel
from botorch.models.model import Model
from torch import Tensor

from r2bo._support import checks


class UpperConfidenceBoundModel(DeterministicModel):
    r"""A deterministic model of each output's upper confidence bound.

    $$g(x) = \mu(x) + \beta \, \sigma(x)$$

    Given to an improvement class in place of the model, it turns EUI into the paper's UCB.

    Args:
        model: A fitted BoTorch model, whose outputs are all maximized.
        beta: The number of posterior standard deviations to add.

    Raises:
        ValueError: If `beta` is negative.

    Examples:
        >>> import torch, r2bo
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), bounds=[[0], [1]])
        >>> bool((UpperConfidenceBoundModel(model)(X) >= model.posterior(X).mean).all())
        True
    """

    def __init__(self, model: Model, beta: float = 2.0) -> None:
        super().__init__()
        self.model = model
        self.beta = checks.number("beta", beta)
        self._num_outputs = model.num_outputs

    def forward(self, X: Tensor) -> Tensor:
        """Compute the bounds.

        Args:
            X: `... x q x D` points.

        Returns:
            The `... x q x outputs` bounds, in the outputs' units.
        """
        posterior = self.model.posterior(X)
        if hasattr(posterior, "mixture_mean"):
            mean = posterior.mixture_mean
            variance = posterior.mixture_variance
        else:
            mean = posterior.mean
            variance = posterior.variance
        return mean + self.beta * variance.clamp_min(1e-30).sqrt()
