"""The optimization loops that the experiments run.

Each returns the true objective values in order, and the processor seconds used up to each.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

import r2bo
from benchmarks.problems import get_problem, unit_cube, utility_of
from benchmarks.runner import Result
from r2bo._support.threads import one_blas_thread


def run_loop(
    name: str,
    seed: int,
    iterations: int,
    noise: float,
    pick: Callable[[Tensor, Tensor, int], Tensor] | None,
) -> Result:
    """Run `pick(X, Y, n)` in the unit cube after the Sobol design, or go on with Sobol points."""
    problem = get_problem(name)
    D = problem.bounds.shape[1]
    design = draw_sobol_samples(unit_cube(D), 2 * D + 2 + iterations, 1, seed=seed)[:, 0]
    generator = torch.Generator().manual_seed(seed)
    errors = (
        noise
        * (problem.box[1] - problem.box[0])
        * torch.randn(len(design), problem.M, generator=generator)
    )
    X, seconds, start = design[: 2 * D + 2], [0.0] * (2 * D + 2), time.process_time()
    with warnings.catch_warnings(record=True), one_blas_thread():
        for n in range(1, iterations + 1):
            Y = problem.function(torch.lerp(*problem.bounds, X)) + errors[: len(X)]
            X = torch.cat([X, design[len(X)][None] if pick is None else pick(X, Y, n)])
            seconds.append(time.process_time() - start)
    return {"Y": problem.function(torch.lerp(*problem.bounds, X)).tolist(), "seconds": seconds}


def sobol(name: str, seed: int, iterations: int) -> Result:
    return run_loop(name, seed, iterations, 0.0, None)


def default(name: str, seed: int, iterations: int, utility: str | None = None) -> Result:
    """`r2bo.optimize`, told nothing about the problem unless a utility is named."""
    problem, seconds = get_problem(name), []

    def f(X: Tensor) -> Tensor:
        seconds.append(time.process_time())
        return problem.function(X)

    given = None if utility is None else utility_of(name, utility)
    result = r2bo.optimize(f, problem.bounds, iterations, utility=given, seed=seed, progress=False)
    return {"Y": result.Y.tolist(), "seconds": [moment - seconds[0] for moment in seconds]}


def peer(method: str, model: Any, X: Tensor, ref_point: Tensor) -> AcquisitionFunction:
    sampler = SobolQMCNormalSampler(torch.Size([128]))
    if method == "qLogNEHVI":
        return qLogNoisyExpectedHypervolumeImprovement(
            model, ref_point, X, sampler, prune_baseline=True
        )
    return qLogNParEGO(model, X, sampler=sampler, prune_baseline=True)


def swapped(name: str, seed: int, iterations: int, method: str, noise: float = 0.0) -> Result:
    """One loop, model, reference point and optimizer for all.

    Only the acquisition class differs.
    """
    ref_point = get_problem(name).point(-0.1)

    def pick(X: Tensor, Y: Tensor, n: int) -> Tensor:
        model = r2bo.fit_model(X, Y, unit_cube(X.shape[1]), warp=False)  # a warp slows the peers
        if method in ("qLogNEHVI", "qLogNParEGO"):
            acqf = peer(method, model, X, ref_point)
        elif method == "hypervolume":
            acqf = r2bo.qLogExpectedUtilityImprovement(model, X, ref_point=ref_point)
        else:
            acqf = r2bo.qLogExpectedUtilityImprovement(model, X, utility_of(name, method))
        options = {"maxiter": 50, "init_batch_limit": 64}
        return optimize_acqf(
            acqf, unit_cube(X.shape[1]), 1, 8, 256, options, retry_on_optimization_warning=False
        )[0]

    return run_loop(name, seed, iterations, noise, pick)
