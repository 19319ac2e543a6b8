"""The timed work. Each generator warms up, then yields its measurements."""

import copy
import functools
import os
import statistics
import tempfile
import timeit
from collections.abc import Iterator
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_objective import DTLZ2
from torch import Tensor

import r2bo
from benchmarks import cases
from benchmarks.capped import clock, fastest, run_capped, thread_counts
from benchmarks.cases import SEARCH, fitted
from benchmarks.loops import peer
from benchmarks.problems import get_problem, observations, unit_cube

State = dict[str, list[Any]]
_PEERS = "qLogNEHVI", "qLogNParEGO"
_SMALL = 2, 32, {"maxiter": 3}  # a search to warm up with


def _options(method: str) -> dict[str, int]:
    """The exact peer takes raw samples in smaller parts: it is faster so, and needs less memory."""
    return SEARCH | ({"init_batch_limit": 32} if method == "qLogNEHVI" else {})


@functools.cache
def fitted_state(M: int, seed: int) -> State:
    """Fit BoTorch's default model once, for every method to load."""
    torch.manual_seed(seed)
    model = fitted(SingleTaskGP(*observations(M, seed)))
    return {name: value.tolist() for name, value in model.named_parameters()}


def load_model(M: int, seed: int, state: State, device: str) -> tuple[SingleTaskGP, Tensor]:
    X, Y = (part.to(device) for part in observations(M, seed))
    model = SingleTaskGP(X, Y)
    for name, value in model.named_parameters():
        value.data = X.new_tensor(state[name])
    return model.eval(), X


def build(method: str, model: Any, X: Tensor) -> Any:
    M = model.num_outputs
    if method in _PEERS:
        return peer(method, model, X, X.new_full((M,), -1.1))
    targets = (
        -r2bo.weights.UniformSphere().sample(256, M, seed=0, device=X.device)
        if method in ("IGD+", "D1")
        else None
    )
    utility = {
        "standard R2": lambda: r2bo.StandardR2Utility([0.1] * M),
        "IGD+": lambda: r2bo.IGDPlusUtility(targets),
        "D1": lambda: r2bo.D1Utility(targets),
    }.get(method, lambda: r2bo.HypervolumeUtility([-1.1] * M))()
    return r2bo.qLogExpectedUtilityImprovement(model, X, utility, fused=method != "torch back end")


def suggestions(
    method: str, M: int, states: list[State], repeats: int, device: str
) -> Iterator[Any]:
    """Time building the function plus `optimize_acqf`."""
    bounds = unit_cube(M + 3).to(device)
    model, X = load_model(M, 0, states[0], device)
    optimize_acqf(build(method, model, X[:6]), bounds, 1, *_SMALL)
    yield None

    def suggest(model: Any, X: Tensor) -> Tensor:
        return optimize_acqf(build(method, model, X), bounds, 1, 20, 1024, _options(method))[0]

    for seed, state in enumerate(states):
        for repeat in range(repeats):
            seconds, pick = yield from fastest(
                suggest,
                is_peer=method in _PEERS,
                seed=100 * seed + repeat,
                prepare=functools.partial(load_model, M, seed, state, device),
                device=device,
            )
            yield {"seed": seed, "seconds": seconds, "pick": pick.tolist()}


def pick_values(M: int, seed: int, state: State, picks: list[Any]) -> list[float]:
    model, X = load_model(M, seed, state, "cpu")
    return cases.pick_values(cases.Setup(model, X, [-1.1] * M, {}), list(X.new_tensor(picks)))


def steps(method: str, M: int, seeds: int, device: str) -> Iterator[Any]:
    """Time ask plus tell: the mean of three steps, after one that sets any warm start."""
    f = DTLZ2(M + 3, M, negate=True)
    for seed in range(seeds):
        X, Y = observations(M, seed, 59)
        tries = []
        for _ in thread_counts(method == "GPSampler"):
            if method == "GPSampler":
                step = _optuna_step(f, X, Y, seed)
            else:
                step = _optimizer_step(f, X, Y, seed, device)
            times = []
            for _ in range(4):
                start = clock(device)
                step()
                times.append(clock(device) - start)
                yield None
            tries.append(statistics.mean(times[1:]))
        yield {"seconds": min(tries)}


def _optimizer_step(f: Any, X: Tensor, Y: Tensor, seed: int, device: str) -> Any:
    optimizer = r2bo.Optimizer(unit_cube(X.shape[1]).to(device), Y.shape[1], seed=seed)
    optimizer.tell(X, Y)

    def step() -> None:
        point = optimizer.ask()
        optimizer.tell(point, f(point.cpu()))

    return step


def _optuna_step(f: Any, X: Tensor, Y: Tensor, seed: int) -> Any:
    import greenlet  # noqa: F401 - without it, Optuna runs far below its real speed
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = {f"x{d}": optuna.distributions.FloatDistribution(0, 1) for d in range(X.shape[1])}
    study = optuna.create_study(
        directions=["maximize"] * Y.shape[1], sampler=optuna.samplers.GPSampler(seed=seed)
    )
    for x, y in zip(X.tolist(), Y.tolist(), strict=True):
        study.add_trial(
            optuna.trial.create_trial(
                params=dict(zip(space, x, strict=True)), distributions=space, values=y
            )
        )

    def step() -> None:
        trial = study.ask(space)
        study.tell(trial, f(X.new_tensor([[trial.params[name] for name in space]]))[0].tolist())

    return step


def first_call(folder: str) -> Iterator[float]:
    """Time the first suggestion of a process, whose kernels are cached in `folder`."""
    import numba

    os.environ["NUMBA_CACHE_DIR"] = folder
    numba.core.config.reload_config()
    step = _optimizer_step(DTLZ2(6, 3, negate=True), *observations(3, 0), 0, "cpu")
    yield timeit.timeit(step, number=1)


def compile_cost(seconds: float, gigabytes: float) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        return [
            time
            for _ in range(2)
            for time in run_capped(first_call, folder, seconds=seconds, gigabytes=gigabytes).results
        ]


def _suggest(method: str, sizes: tuple[Any, ...], model: Any, X: Tensor, point: Tensor) -> None:
    if method == "r2bo":
        acqf = r2bo.qLogExpectedUtilityImprovement(model, X, ref_point=point)
    else:
        acqf = peer(method, model, X, point)
    optimize_acqf(acqf, unit_cube(X.shape[1]).to(X), 1, *sizes)


def _copied(parts: tuple[Any, ...], device: str) -> tuple[Any, ...]:
    return tuple(copy.deepcopy(part).to(device) for part in parts)


def stages(name: str, peer_name: str, counts: list[int], seeds: int, device: str) -> Iterator[Any]:
    """Time r2bo beside a peer, on the first points of runs of `r2bo.optimize`. Yield the ratios."""
    problem = get_problem(name)
    ref_point = problem.point(-0.1)
    for seed in range(seeds):
        rounds = max(0, max(counts) - 2 * (problem.bounds.shape[1] + 1))
        run = r2bo.optimize(problem.function, problem.bounds, rounds, seed=seed, progress=False)
        unit = (run.X - problem.bounds[0]) / (problem.bounds[1] - problem.bounds[0])
        for index, count in enumerate([counts[0], *counts]):  # the first warms up
            torch.manual_seed(seed)
            X = unit[:count]
            model = fitted(SingleTaskGP(X, run.Y[:count]))
            seconds = []
            for method in ("r2bo", peer_name):
                sizes = (20, 1024, _options(method)) if index else _SMALL
                least, _ = yield from fastest(
                    functools.partial(_suggest, method, sizes),
                    is_peer=method != "r2bo",
                    seed=seed,
                    prepare=functools.partial(_copied, (model, X, ref_point), device),
                    device=device,
                )
                seconds.append(least)
            yield seconds[1] / seconds[0] if index else None
