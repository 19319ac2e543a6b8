import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.optimize import approx_fprime

from r2bo._strategy import fit
from r2bo._strategy.model import fit_surrogate
from tests.helpers import rand, tensor


@pytest.mark.parametrize("family", fit.FAMILIES)
def test_the_likelihood_and_its_gradient_match_gpytorch(family):
    X, y, theta = rand(15, 3), rand(15), np.log([0.5, 0.8, 2.0, 1.5, 0.01])
    arguments = family.nu, X.numpy(), y.numpy()
    loss, gradient, constant = fit.likelihood(theta, *arguments)
    model = fit.to_model(fit.Fit(family.nu, theta, constant, loss), X, y, 0.0, 1.0).train()
    expected = -15 * ExactMarginalLogLikelihood(model.likelihood, model)(model(X), y).item()
    assert loss - constant**2 / 200 + 7.5 * np.log(2 * np.pi) == pytest.approx(expected)
    assert gradient == pytest.approx(
        approx_fprime(theta, lambda t: fit.likelihood(t, *arguments)[0]), rel=1e-3
    )


def test_each_output_gets_its_own_kernel_and_noise():
    X, test = rand(70, 2), rand(200, 2)

    def f(X):
        return torch.stack([1e6 * X.prod(-1), (X - 0.5).abs().sum(-1), (4 * X[:, 0]).sin()], -1)

    model, _ = fit_surrogate(X, f(X) + tensor([0, 0, 0.1]) * torch.randn(70, 3), {}, 1)
    assert all(type(part) is SingleTaskGP for part in model.models)
    assert [type(part.covar_module.base_kernel) for part in model.models[:2]] == [
        RBFKernel,
        MaternKernel,
    ]
    assert model.models[2].likelihood.noise.sqrt().item() == pytest.approx(0.1, rel=0.3)
    assert ((model.posterior(test).mean - f(test)).std(0) < tensor([1e3, 0.03, 0.06])).all()
