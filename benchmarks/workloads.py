"""The timed work. Each generator warms up, then yields its measurements."""

import functools
import os
import statistics
import tempfile
import timeit
from collections.abc import Iterator
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions.multi_objective import DTLZ2
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

import r2bo
from benchmarks.capped import clock, run_capped
from benchmarks.loops import peer
from benchmarks.problems import unit_cube
from r2bo._threads import one_blas_thread

State = dict[str, list[Any]]


def observations(M: int, seed: int, n: int = 60, D: int | None = None) -> tuple[Tensor, Tensor]:
    """Return DTLZ2 data, the last two thirds of it near the front."""
    generator, D = torch.Generator().manual_seed(seed), D or M + 3
    X = torch.rand(n, D, generator=generator, dtype=torch.double)
    near = X[n // 3 :, M - 1 :]
    near.copy_(0.5 + 0.05 * torch.randn(near.shape, generator=generator, dtype=torch.double))
    return X, DTLZ2(D, M, negate=True)(X)


@functools.cache
def fitted_state(M: int, seed: int) -> State:
    """Fit BoTorch's default model once, for every method to load."""
    torch.manual_seed(seed)
    model = SingleTaskGP(*observations(M, seed))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return {name: value.tolist() for name, value in model.named_parameters()}


def load_model(M: int, seed: int, state: State, device: str) -> tuple[SingleTaskGP, Tensor]:
    X, Y = (part.to(device) for part in observations(M, seed))
    model = SingleTaskGP(X, Y)
    for name, value in model.named_parameters():
        value.data = X.new_tensor(state[name])
    return model.eval(), X


def build(method: str, model: Any, X: Tensor) -> Any:
    M = model.num_outputs
    if method in ("qLogNEHVI", "qLogNParEGO"):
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
    return r2bo.qLogExpectedUtilityImprovement(model, X, utility, fused=method != "torch form")


def suggestions(
    method: str, M: int, states: list[State], repeats: int, device: str
) -> Iterator[Any]:
    """Time building the function plus `optimize_acqf`."""
    bounds = unit_cube(M + 3).to(device)
    # The exact peer's raw samples go in parts: it is faster so, and would need tens of gigabytes.
    options = {"maxiter": 200} | ({"init_batch_limit": 32} if method == "qLogNEHVI" else {})
    model, X = load_model(M, 0, states[0], device)
    optimize_acqf(build(method, model, X[:6]), bounds, 1, 2, 32, {"maxiter": 3})
    yield None
    for seed, state in enumerate(states):
        for repeat in range(repeats):
            model, X = load_model(M, seed, state, device)
            torch.manual_seed(100 * seed + repeat)
            start = clock(device)
            pick, _ = optimize_acqf(build(method, model, X), bounds, 1, 20, 1024, options)
            yield {"seed": seed, "seconds": clock(device) - start, "pick": pick.tolist()}


@torch.no_grad()
def pick_values(M: int, seed: int, state: State, picks: list[Any]) -> list[float]:
    """Return expected hypervolume improvements from 2,048 samples with 1,024 directions each."""
    model, X = load_model(M, seed, state, "cpu")
    utility, sampler = (
        r2bo.HypervolumeUtility([-1.1] * M, num_samples=1024),
        SobolQMCNormalSampler(torch.Size([2048]), seed=1),
    )
    return r2bo.qExpectedUtilityImprovement(model, X, utility, sampler=sampler, seed=1)(
        X.new_tensor(picks)
    ).tolist()


def steps(method: str, M: int, seeds: int, device: str) -> Iterator[Any]:
    """Time ask plus tell: the mean of three steps, after one that sets any warm start."""
    f = DTLZ2(M + 3, M, negate=True)
    for seed in range(seeds):
        X, Y = observations(M, seed, 59)
        step = (
            _optuna_step(f, X, Y, seed)
            if method == "GPSampler"
            else _own_step(f, X, Y, seed, device)
        )
        times = []
        for _ in range(4):
            start = clock(device)
            step()
            times.append(clock(device) - start)
            yield None
        yield {"seconds": statistics.mean(times[1:])}


def _own_step(f: Any, X: Tensor, Y: Tensor, seed: int, device: str) -> Any:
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
    step = _own_step(DTLZ2(6, 3, negate=True), *observations(3, 0), 0, "cpu")
    yield timeit.timeit(step, number=1)


def compile_cost(seconds: float, gigabytes: float) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        return [
            time
            for _ in range(2)
            for time in run_capped(first_call, folder, seconds=seconds, gigabytes=gigabytes).results
        ]


def kernel_profile(M: int, state: State) -> Iterator[Any]:
    """Measure the kernel on one core against a matrix product, and its share of the work."""
    from r2bo._kernels.fused import FusedEnvelope

    torch.set_num_threads(1)
    square = torch.rand(600, 600, dtype=torch.double).numpy()
    with one_blas_thread():
        # A multiply-add counts as one operation, as does a minimum or a comparison in the kernel.
        limit = 600**3 / min(timeit.repeat(lambda: square @ square, number=1, repeat=20))
    model, X = load_model(M, 0, state, "cpu")
    acqf = build("r2bo", model, X)
    # Points beyond the whole front, so that no block is skipped and the operations can be counted.
    envelope, Y = acqf._envelope, torch.rand(128, 64, 1, M, dtype=torch.double).numpy() + 1
    dense = functools.partial(envelope.arrays().evaluate, Y, None, envelope.sums(True, False), True)
    dense()
    terms = Y.size / M * 256 / min(timeit.repeat(dense, number=1, repeat=20))

    spent, evaluate = [0.0], FusedEnvelope.evaluate

    def timed(*arguments: Any) -> Any:
        start = clock("cpu")
        result = evaluate(*arguments)
        spent[0] += clock("cpu") - start
        return result

    FusedEnvelope.evaluate = timed
    step = _own_step(DTLZ2(M + 3, M, negate=True), *observations(M, 0), 0, "cpu")
    shares = []
    for work in (
        step,
        lambda: optimize_acqf(
            build("r2bo", model, X), unit_cube(M + 3), 1, 20, 1024, {"maxiter": 200}
        ),
    ):
        work()
        spent[0] = 0.0
        total = timeit.timeit(work, number=6)
        shares.append(1 - spent[0] / total)
    # For each objective, 4 operations find the level and 7 pull back; 26 or so round and score it.
    yield {
        "terms": terms,
        "of_limit": terms * (11 * M + 26) / limit,
        "outside_step": shares[0],
        "outside_search": shares[1],
    }
