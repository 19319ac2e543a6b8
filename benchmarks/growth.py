"""Time and memory at ten times the usual sizes, and on work too large for the exact peer."""

import argparse
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from botorch.models import ModelListGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler

import r2bo
from benchmarks import report
from benchmarks.capped import clock, run_capped
from benchmarks.cases import SEARCH
from benchmarks.problems import observations, unit_cube

USUAL = {"n": 60, "M": 3, "D": 6, "q": 4, "J": 256, "H": 128}
HARD = {
    "joint": "a joint batch of 21, M=2",
    "ten": "ten objectives",
    "discrete": "150 distinct picks from 2,500 choices, M=3",
    "saas": "a sequential batch of 4 on four SAAS ensembles",
    "greedy": "`greedy_select`: 20 of 100,000 points, J=100,000, M=10",
}


def grown(sizes: dict[str, int], repeats: int, device: str) -> Iterator[Any]:
    """Time building the function plus a sequential batch: 20 restarts, 1,024 raw samples."""
    M, D = sizes["M"], max(sizes["D"], sizes["M"] + 3)
    X, Y = (part.to(device) for part in observations(M, 0, sizes["n"], D))
    r2bo.fit_model(X[:5], Y[:5], unit_cube(D))  # loads the kernels
    start = clock(device)
    model = r2bo.fit_model(X, Y, unit_cube(D))
    fit_seconds = clock(device) - start
    for repeat in range(repeats + 1):
        torch.manual_seed(repeat)
        start, points = clock(device), []
        utility = r2bo.HypervolumeUtility([-1.1] * M, num_samples=sizes["J"])
        acqf = r2bo.qLogExpectedUtilityImprovement(
            model, X, utility, sampler=SobolQMCNormalSampler(torch.Size([sizes["H"]]))
        )
        acqf.register_forward_hook(lambda _, __, values, points=points: points.append(len(values)))
        q, options = (sizes["q"], SEARCH) if repeat else (1, {"maxiter": 2})
        optimize_acqf(acqf, unit_cube(D).to(device), q, 20, 1024, options, sequential=True)
        yield (
            {"seconds": clock(device) - start, "points": sum(points), "fit": fit_seconds}
            if repeat
            else None
        )


def hard(case: str, device: str) -> Iterator[float]:
    """Time one case: 40 observations, 4 restarts, 128 raw samples, maxiter 30."""
    torch.manual_seed(0)
    M = {"joint": 2, "ten": 10, "discrete": 3, "saas": 4, "greedy": 10}[case]
    X, Y = (part.to(device) for part in observations(M, 0, 40))
    if case == "saas":
        model = ModelListGP(*(EnsembleMapSaasSingleTaskGP(X, y[:, None]) for y in Y.mT))
    else:
        model = r2bo.fit_model(X, Y, unit_cube(M + 3))
    start = clock(device)
    acqf = r2bo.qLogExpectedUtilityImprovement(model, X, ref_point=[-1.1] * M)
    if case == "greedy":
        front = r2bo.weights.UniformSphere().sample(100_000, M, device=device)
        q, picks = (
            20,
            front[
                r2bo.greedy_select(
                    front, 20, r2bo.StandardR2Utility([1.0] * M, num_samples=100_000)
                )
            ],
        )
    elif case == "discrete":
        q, picks = 150, optimize_acqf_discrete(acqf, 150, torch.rand(2500, M + 3).to(X))[0]
    else:
        q = {"joint": 21, "ten": 1, "saas": 4}[case]
        picks, _ = optimize_acqf(
            acqf, unit_cube(M + 3).to(X), q, 4, 128, {"maxiter": 30}, sequential=case == "saas"
        )
    assert len(picks.unique(dim=0)) == q
    yield clock(device) - start


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--sizes", nargs="*", choices=list(USUAL), default=list(USUAL))
    parser.add_argument("--cases", nargs="*", choices=list(HARD), default=list(HARD))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/growth"))
    options = parser.parse_args(arguments)
    caps, rows, base = {"seconds": 300, "gigabytes": 8}, [], None
    for name in [None, *options.sizes]:
        sizes = USUAL | ({name: 10 * USUAL[name]} if name else {})
        label = f"{name}={sizes[name]}" if name else ", ".join(f"{k}={v}" for k, v in USUAL.items())
        results, peak, failure = run_capped(grown, sizes, options.repeats, options.device, **caps)
        if failure:
            rows.append([label, failure, "", "", "", ""])
            continue
        seconds = statistics.median(r["seconds"] for r in results)
        each = statistics.median(r["seconds"] / r["points"] for r in results)
        base = base or (seconds, each)
        rows.append(
            [
                label,
                f"{seconds:.2f}",
                f"{seconds / base[0]:.1f}x",
                f"{each / base[1]:.1f}x",
                f"{peak:.2f}",
                f"{results[0]['fit']:.2f}",
            ]
        )
    cases = []
    for case in options.cases:
        results, peak, failure = run_capped(hard, case, options.device, **caps)
        cases.append([HARD[case], failure or f"{results[0]:.1f}", f"{peak:.2f}"])
    sections = [
        "## Ten times the usual size",
        "Building the function plus a sequential batch, on DTLZ2: the median of "
        f"{options.repeats}. M=30 needs D=33. Memory is the whole process's. The fit is the "
        "loop's, from cold.",
        report.table(
            [
                "size",
                "seconds",
                "growth",
                "growth per point evaluated",
                "peak GB",
                "fit, seconds",
            ],
            rows,
        ),
        "## Large jobs",
        "With 40 observations, 4 restarts, 128 raw samples and at most 30 iterations. Loading or "
        "compiling the kernels is included.",
        report.table(["work", "seconds", "peak GB"], cases),
    ]
    report.write_page(
        options.out,
        name="growth",
        title="Growth",
        command=f"growth --repeats {options.repeats}",
        device=options.device,
        sections=sections,
    )


if __name__ == "__main__":
    main()
