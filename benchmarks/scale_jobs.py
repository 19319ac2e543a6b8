"""The jobs that `benchmarks.scale` times. As a command, it runs one from JSON keywords."""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas
import torch
from botorch.test_functions.multi_objective import DTLZ2

import r2bo
from r2bo.spaces import Real, Space

D, M = 10, 3
INPUTS, OUTPUTS = [f"x{d}" for d in range(D)], [f"y{m}" for m in range(M)]
BOUNDS = torch.tensor([[0.0] * D, [1.0] * D], dtype=torch.double)
Array = np.ndarray


def truth(X: Array) -> Array:
    return -DTLZ2(D, M).evaluate_true(torch.tensor(X)).numpy()


def _utility() -> Any:
    return r2bo.HypervolumeUtility([-1.1] * M)


def _campaign(X: Array, Y: Array, seed: int) -> Any:
    space, objectives = Space(dict.fromkeys(INPUTS, Real(0, 1))), dict.fromkeys(OUTPUTS, "max")
    campaign = r2bo.Campaign(space, objectives, utility=_utility(), seed=seed)
    campaign.tell(pandas.DataFrame(np.hstack([X, Y]), columns=INPUTS + OUTPUTS))
    return campaign


def _optuna(X: Array, Y: Array, q: int, seed: int) -> Callable[[], Any]:
    import optuna

    from r2bo.integrations.optuna import R2Sampler

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        directions=["maximize"] * M, sampler=R2Sampler(_utility(), seed=seed)
    )
    space: Any = dict.fromkeys(INPUTS, optuna.distributions.FloatDistribution(0, 1))
    study.add_trials(
        optuna.trial.create_trial(
            params=dict(zip(INPUTS, x, strict=True)), distributions=space, values=y
        )
        for x, y in zip(X.tolist(), Y.tolist(), strict=True)
    )
    return lambda: [list(study.ask(space).params.values()) for _ in range(q)]


def _botorch_loop(X: Array, Y: Array, q: int, seed: int) -> Any:
    model = r2bo.fit_model(X, Y, BOUNDS)
    acqf = r2bo.qLogExpectedUtilityImprovement(model, torch.tensor(X), _utility(), seed=seed)
    return r2bo.optimize_acqf(acqf, BOUNDS, q, num_restarts=12, raw_samples=1024, sequential=True)[
        0
    ]


def _prepared(job: str, X: Array, Y: Array, q: int, seed: int) -> Callable[[], Any]:
    """Return the call that is timed."""
    if job == "Optimizer":
        optimizer = r2bo.Optimizer(BOUNDS, M, utility=_utility(), seed=seed)
        optimizer.tell(torch.tensor(X), torch.tensor(Y))
        return lambda: optimizer.ask(q)
    if job == "Optuna":
        return _optuna(X, Y, q, seed)
    if job == "fit_model":
        return lambda: _botorch_loop(X, Y, q, seed)
    campaign = _campaign(X, Y, seed)
    return {
        "Campaign": lambda: campaign.ask(q),
        "predict": lambda: campaign.predict(pandas.DataFrame(X[:q], columns=INPUTS)),
        "shortlist": lambda: campaign.shortlist(q),
        "predicted front": lambda: campaign.predicted_front(size=q),
    }[job]


def run(job: str, settings: int, repeats: int, noise: float, q: int, seed: int) -> dict[str, float]:
    """Return the seconds, and the peak memory in MB."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    X = np.tile(rng.random((settings, D)), (repeats, 1))
    Y = truth(X) + noise * rng.standard_normal((len(X), M))
    _prepared(job, X[:30], Y[:30], 12, seed)()  # loads the compiled code
    call = _prepared(job, X, Y, q, seed)
    start = time.perf_counter()
    call()
    seconds = time.perf_counter() - start
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"seconds": seconds, "memory": memory}


if __name__ == "__main__":
    print(json.dumps(run(**json.loads(sys.argv[1]))))
