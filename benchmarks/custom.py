"""Models and a scalarization of the kinds that users write themselves."""

from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.ensemble import EnsembleModel
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import Standardize
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from torch import Tensor, nn

from r2bo.scalarizations import Scalarization


class SubclassGP(SingleTaskGP):
    """A subclass that spells out its `forward`, as GAUCHE's models do."""

    def forward(self, X: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(X), self.covar_module(X))


class CustomGP(ExactGP, GPyTorchModel):
    """An `ExactGP` of one output, with an ordinary `forward`."""

    _num_outputs = 1

    def __init__(self, X: Tensor, Y: Tensor, width: int | None = None) -> None:
        transform = Standardize(1)
        super().__init__(X, transform(Y)[0][:, 0], GaussianLikelihood())
        self.outcome_transform = transform
        self.level = ConstantMean()
        self.kernel = kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=width or X.shape[1]))
        self.to(X)

    def forward(self, X: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.level(X), self.kernel(X))


class FeatureGP(CustomGP):
    """Its `forward` adds features to the points before the kernel."""

    def __init__(self, X: Tensor, Y: Tensor) -> None:
        super().__init__(X, Y, width=2 * X.shape[1])

    def forward(self, X: Tensor) -> MultivariateNormal:
        return super().forward(torch.cat([X, (X - 0.5).square()], -1))


class TanimotoKernel(kernels.Kernel):
    """The share of set bits that two fingerprints have in common."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        if diag:
            return x1.new_ones(x1.shape[:-1])
        common = x1 @ x2.mT
        sizes = x1.square().sum(-1, keepdim=True) + x2.square().sum(-1).unsqueeze(-2)
        return (common + 1e-6) / (sizes - common + 1e-6)


class Sine(InputTransform):
    """A pointwise input transform."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def transform(self, X: Tensor) -> Tensor:
        return (1.5 * X).sin()


class NeuralEnsemble(EnsembleModel):
    """Small networks side by side, which differ in their initial weights."""

    def __init__(self, D: int, M: int, members: int = 16, width: int = 32) -> None:
        super().__init__()
        self._num_outputs = M
        sizes = [(D, width), (width, width), (width, M)]
        self.matrices = nn.ParameterList(torch.randn(members, a, b) / a**0.5 for a, b in sizes)
        self.biases = nn.ParameterList(0.3 * torch.randn(members, 1, b) for _, b in sizes)

    def forward(self, X: Tensor) -> Tensor:
        values = 2 * X.unsqueeze(-3) - 1
        for layer, (matrix, bias) in enumerate(zip(self.matrices, self.biases, strict=True)):
            values = (values.tanh() if layer else values) @ matrix + bias
        return values

    def fitted(self, X: Tensor, Y: Tensor, steps: int = 300) -> "NeuralEnsemble":
        optimizer = torch.optim.Adam(self.to(X).parameters(), 0.01)
        for _ in range(steps):
            optimizer.zero_grad()
            (self(X) - Y).square().mean().backward()
            optimizer.step()
        return self.eval()


class WorstShortfall(Scalarization):
    """Chebyshev's, as a user would write it."""

    def forward(self, Y: Tensor) -> Tensor:
        return -(self.weights * (self.ideal_point - Y.unsqueeze(-2))).amax(-1)
