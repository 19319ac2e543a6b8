"""The paper's method, with the settings of the authors' runs (github.com/benmltu/scalarize)."""

import math
from typing import Any

import numpy as np
import torch
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from scipy import optimize
from torch import Tensor

import r2bo
from benchmarks.loops import peer, run_loop
from benchmarks.problems import get_problem, unit_cube, utility_of
from benchmarks.runner import Result
from r2bo._fitting import FittedGP
from r2bo._fitting.data import Data
from r2bo._fitting.likelihood import Fit, gaussian_loss, targets
from r2bo._fitting.standalone import to_model


def paper_model(X: Tensor, Y: Tensor) -> ModelListGP:
    """BoTorch's default GP at the time of the paper: Matern 5/2, with gamma priors.

    It is fitted with the loop's fast likelihood.
    """
    D, models = X.shape[1], []
    shape, rate = np.array([(3.0, 6.0)] * D + [(2.0, 0.15), (1.1, 0.05)]).T
    limits = [(-6.0, 6.0)] * (D + 1) + [(math.log(1e-4), 6.0)]
    for y in Y.unbind(-1):
        data = Data(X.numpy(), y.numpy(), np.full(len(y), np.nan))
        arguments = 2.5, data.X, targets(data.y, 0.0).standard, data.noise

        def loss(theta: np.ndarray, *arguments: Any) -> tuple[float, np.ndarray]:
            value, gradient, *_ = gaussian_loss(theta, *arguments)
            return value + rate @ np.exp(theta) - (shape - 1) @ theta, gradient + rate * np.exp(
                theta
            ) - (shape - 1)

        first = np.log([0.69] * (D + 1) + [0.1])
        theta = optimize.minimize(
            loss, first, arguments, "L-BFGS-B", True, bounds=limits, tol=1e-5
        ).x
        best = Fit(2.5, np.append(theta, 0.0), gaussian_loss(theta, *arguments)[2], 0.0)
        models.append(to_model(FittedGP(best, data, X), X))
    return ModelListGP(*models)


def _widened(Y: Tensor, share: float, deviations: float) -> Tensor:
    """Return the `2 x M` quantiles that hold `share` of Y, moved out by median deviations."""
    low, middle, high = Y.quantile(Y.new_tensor([0.5 - share / 2, 0.5, 0.5 + share / 2]), 0)
    margin = deviations * (Y - middle).abs().quantile(0.5, 0)
    return torch.stack([low - margin, (high + margin).maximum(low + 1e-9)])


@torch.no_grad()
def paper_utility(
    name: str, metric: str, J: int, model: ModelListGP, X: Tensor, Y: Tensor
) -> r2bo.R2Utility:
    """The anchor is the most extreme value seen, plus three posterior standard deviations.

    Only on DTLZ2 are the bounds told.
    """
    bounds = get_problem(name).box if name.startswith("dtlz2") else _widened(Y, 0.8, 0.4)
    posterior = model.posterior(X)
    mean, reach = posterior.mean, 3 * posterior.variance.sqrt()
    if metric == "hypervolume":
        return r2bo.HypervolumeUtility((mean - reach).amin(0), bounds=bounds, num_samples=J)
    return r2bo.StandardR2Utility((mean + reach).amax(0), bounds=bounds, num_samples=J)


def paper(
    name: str,
    seed: int,
    iterations: int,
    utility: str = "hypervolume",
    J: int | str = 256,
    H: int = 128,
    noise: float = 0.0,
    schedule: str | None = None,
    p: float = 1.0,
    restarts: int = 20,
) -> Result:
    """One run. `J="exact"` is BoTorch's exact hypervolume improvement."""
    weights = {
        None: lambda n: 0.0,
        "threshold": r2bo.ThresholdSchedule(p, iterations),
        "randomized": r2bo.RandomizedGreedySchedule(p, seed),
    }[schedule]

    def pick(X: Tensor, Y: Tensor, n: int) -> Tensor:
        model = paper_model(X, Y)
        if J == "exact":
            acqf = peer("qLogNEHVI", model, X, _widened(Y, 1.0, 0.1)[0])
        else:
            anchored = utility in ("hypervolume", "standard_r2")
            acqf = r2bo.qAdjustedExpectedUtilityImprovement(
                model,
                X,
                paper_utility(name, utility, J, model, X, Y)
                if anchored
                else utility_of(name, utility),
                sampler=SobolQMCNormalSampler(torch.Size([H])),
                shared_parameters=True,
                adjustment=r2bo.VarianceAdjustment(b=Y.shape[1] ** -0.5),  # as in the authors' runs
                weight=weights(n),
            )
        options = {"maxiter": 10 * restarts, "init_batch_limit": 64 if J == "exact" else 1024}
        raw_samples = 1024 if restarts == 20 else 8 * restarts
        return optimize_acqf(
            acqf,
            unit_cube(X.shape[1]),
            1,
            restarts,
            raw_samples,
            options,
            retry_on_optimization_warning=False,
        )[0]

    return run_loop(name, seed, iterations, noise, pick)
