"""The peers' loops. Both start from ten points, and take an infinite result as the worst seen."""

import time
import warnings
from typing import Any

import numpy as np
import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective import infer_reference_point, is_non_dominated
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.problems import unit_cube
from benchmarks.runner import Result
from benchmarks.suite.problems import get_problem
from benchmarks.suite.regret import observe, regret
from r2bo._support.threads import one_blas_thread

EXACT_UP_TO = 3  # objectives. Past it, qLogNEHVI takes minutes a step, and GPSampler over 12 GB.


@torch.no_grad()
def ax_reference_point(model: Any, X: Tensor, M: int) -> Tensor:
    """Return the point 10% beyond the nadir of the feasible front of the posterior mean."""
    mean = model.posterior(X).mean
    feasible = (mean[:, M:] <= 0).all(-1)
    Y = mean[feasible, :M] if feasible.any() else mean[:, :M]
    return infer_reference_point(Y[is_non_dominated(Y)])


def default_gp(X: Tensor, Y: Tensor) -> SingleTaskGP:
    model = SingleTaskGP(X, Y.clamp_max(Y.nan_to_num(posinf=-torch.inf).amax(0)))
    try:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    except ModelFittingError:
        model.eval()
    return model


def constraint_keywords(Y: Tensor, M: int) -> dict[str, Any]:
    if Y.shape[1] == M:
        return {}
    return {
        "objective": IdentityMCMultiOutputObjective(list(range(M))),
        "constraints": [lambda y, c=c: y[..., c] for c in range(M, Y.shape[1])],
    }


def botorch(name: str, seed: int, budget: int) -> Result:
    """BoTorch's default GP and Ax's reference point, with qLogNEHVI or else qLogNParEGO."""
    (_, D, M, C), rng, start = get_problem(name), np.random.default_rng(seed), time.process_time()
    X, signs = draw_sobol_samples(unit_cube(D), 10, 1, seed=seed)[:, 0], [-1] * M + [1] * C
    Y = torch.from_numpy(observe(name, X.numpy(), rng) * signs)
    with warnings.catch_warnings(record=True), one_blas_thread():
        while len(X) < budget:
            Y[:, :M] = Y[:, :M].clamp_min(Y[:, :M].nan_to_num(neginf=torch.inf).amin(0))
            model, sampler = default_gp(X, Y), SobolQMCNormalSampler(torch.Size([128]))
            keywords = {"sampler": sampler, "prune_baseline": True, **constraint_keywords(Y, M)}
            if M <= EXACT_UP_TO:
                point = ax_reference_point(model, X, M)
                acqf = qLogNoisyExpectedHypervolumeImprovement(model, point, X, **keywords)
            else:
                acqf = qLogNParEGO(model, X, **keywords)
            options = {"maxiter": 60, "init_batch_limit": 64}
            new, _ = optimize_acqf(
                acqf, unit_cube(D), 1, 8, 512, options, retry_on_optimization_warning=False
            )
            X = torch.cat([X, new])
            Y = torch.cat([Y, torch.from_numpy(observe(name, new.numpy(), rng) * signs)])
    return {"regret": regret(name, X.numpy()), "seconds": time.process_time() - start}


def optuna(name: str, seed: int, budget: int) -> Result:
    """Optuna's `GPSampler`, with its defaults."""
    import optuna

    (_, D, M, _), rng, start = get_problem(name), np.random.default_rng(seed), time.process_time()

    def objective(trial: Any) -> list[float]:
        x = np.array([[trial.suggest_float(f"x{d}", 0, 1) for d in range(D)]])
        y = observe(name, x, rng)[0].tolist()
        for index, value in enumerate(y[M:]):
            trial.set_constraint(f"c{index}", value)
        return y[:M]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings(record=True), one_blas_thread():
        sampler = optuna.samplers.GPSampler(seed=seed)
        study = optuna.create_study(directions=["minimize"] * M, sampler=sampler)
        study.optimize(objective, budget)
    X = np.array([list(trial.params.values()) for trial in study.trials])
    return {"regret": regret(name, X), "seconds": time.process_time() - start}
