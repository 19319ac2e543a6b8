"""Robust designs with `risk=`, beside MARS with qLogNEI, and beside ignoring the tolerance."""

import argparse
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import moocore
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.multi_output_risk_measures import MARS, MVaR
from botorch.acquisition.risk_measures import VaR
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_normal_samples, draw_sobol_samples, sample_simplex
from torch import Tensor

import r2bo
from benchmarks import report
from benchmarks.capped import fastest, run_capped
from benchmarks.cases import SEARCH, fitted
from benchmarks.problems import observations, unit_cube
from benchmarks.runner import Result, Run, add_options, complete

ALPHA = 0.9
METHODS = ["r2bo", "MARS", "ignoring the tolerance"]


def shifts(count: int, D: int) -> Tensor:
    return 0.05 * draw_sobol_normal_samples(D, count, dtype=torch.double, seed=0)


def build(method: str, model: Any, X: Tensor, ref_point: list[float], count: int) -> Any:
    if method == "r2bo":
        return r2bo.qLogExpectedUtilityImprovement(
            model, X, ref_point=ref_point, risk=VaR(ALPHA, count)
        )
    mars = MARS(ALPHA, count, sample_simplex(len(ref_point), dtype=X.dtype)[0], ref_point=ref_point)
    mars.set_baseline_Y(model, X)
    sampler = SobolQMCNormalSampler(torch.Size([128]))
    return qLogNoisyExpectedImprovement(model, X, sampler, mars, prune_baseline=True)


def _suggest(method: str, model: Any, X: Tensor, sizes: tuple[Any, ...]) -> None:
    acqf = build(method, model, X, [-1.5] * model.num_outputs, 32)
    optimize_acqf(acqf, unit_cube(X.shape[1]), 1, *sizes)


def timings(M: int, methods: list[str], seeds: int, n: int) -> Iterator[Any]:
    """Time building plus `optimize_acqf`, at 32 scenarios."""
    for seed in range(-1, seeds):
        X, Y = observations(M, max(seed, 0), n)
        model = fitted(SingleTaskGP(X, Y, input_transform=InputPerturbation(shifts(32, M + 3))))
        sizes = (20, 1024, SEARCH) if seed >= 0 and n > 8 else (2, 8, {"maxiter": 2})
        seconds = []
        for method in methods:
            work = functools.partial(_suggest, method, model, X, sizes)
            least, _ = yield from fastest(work, is_peer=method != methods[0], seed=seed + 1)
            seconds.append(least)
        yield seconds if seed >= 0 else None


def peaks(X: Tensor) -> Tensor:
    """The first input trades two objectives off. The second has a sharp peak and a broad one."""
    place, x = X.unbind(-1)
    height = (-((x - 0.25) / 0.07).square()).exp() + 0.75 * (-((x - 0.72) / 0.25).square()).exp()
    return height[..., None] * torch.stack(
        [(0.2 + 1.2 * place).sin(), (0.2 + 1.2 * place).cos()], -1
    )


def robust_volume(X: Tensor) -> float:
    """Return the hypervolume of the designs' true MVaR sets, over 16 scenarios."""
    values = MVaR(16, ALPHA)(peaks(X[:, None] + shifts(16, 2)))
    return moocore.hypervolume(values.flatten(0, -2).numpy(), [0, 0], maximise=True)


def robust_run(method: str, seed: int, count: int) -> Result:
    X = draw_sobol_samples(unit_cube(2), 8, 1, seed=seed)[:, 0]
    with warnings.catch_warnings(record=True):
        while len(X) < count:
            transform = InputPerturbation(shifts(16, 2)) if method != METHODS[2] else None
            model = fitted(SingleTaskGP(X, peaks(X), input_transform=transform))
            if transform is None:
                acqf = r2bo.qLogExpectedUtilityImprovement(model, X, ref_point=[0, 0])
            else:
                acqf = build(method, model, X, [0.0, 0.0], 16)
            X = torch.cat([X, optimize_acqf(acqf, unit_cube(2), 1, 4, 128, {"maxiter": 40})[0]])
    grid = torch.cartesian_prod(torch.linspace(0, 1, 101), torch.linspace(0.66, 0.78, 7)).double()
    return {"regret": 1 - robust_volume(X) / robust_volume(grid)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "robust")
    options = parser.parse_args(arguments)
    count, n, seeds = (9, 6, 1) if options.tiny else (28, 30, 3)
    runs = {m: [Run(robust_run, m, seed, count) for seed in range(options.seeds)] for m in METHODS}
    results = complete(sum(runs.values(), []), options.runs, options.workers, options.scheduler)
    regrets = {method: [results[run]["regret"] for run in group] for method, group in runs.items()}
    rows = []
    for M, methods in ((2, METHODS[:2]), (6, METHODS[:1]))[: 1 if options.tiny else None]:
        times, peak, failure = run_capped(timings, M, methods, seeds, n, seconds=300, gigabytes=12)
        rows.append([M, *report.timing_cells(times, peak, failure)])
    sections = [
        "## Speed",
        f"Building plus `optimize_acqf`, with `VaR({ALPHA})` over 32 scenarios and {n} points of "
        f"DTLZ2: medians over {seeds} data sets. MARS looks along one direction.",
        report.table(["objectives", "r2bo, s", "MARS, s", "times faster", "peak GB"], rows),
        "## A sharp peak and a broad one",
        f"One less the hypervolume of the true MVaR set after {count} evaluations, as a share of "
        f"the best: mean ± standard deviation over {options.seeds} seeds.",
        report.table(
            ["method", "regret", "r2bo's lead"],
            [
                [m, report.spread(r), report.lead(r, regrets["r2bo"]) if m != "r2bo" else ""]
                for m, r in regrets.items()
            ],
        ),
    ]
    report.write_page(
        options.out,
        name="robust",
        title="Robust designs",
        command=f"robust --seeds {options.seeds}",
        sections=sections,
    )


if __name__ == "__main__":
    main()
