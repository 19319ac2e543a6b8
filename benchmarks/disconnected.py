"""Only the class swapped, on BoTorch's default GP and on fronts that come in pieces."""

import argparse
import warnings

import moocore
import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples

import r2bo
from benchmarks import report
from benchmarks.cases import fitted
from benchmarks.loops import peer
from benchmarks.problems import unit_cube
from benchmarks.runner import Result, Run, add_options, complete
from benchmarks.suite.problems import from_pymoo

PROBLEMS = {"zdt3": ((5,), [1.1, 2.0]), "dtlz7": ((5, 2), [1.1, 6.0])}  # sizes, reference point
METHODS = "r2bo", "qLogNEHVI"
_FIRST_SEED = 500


def in_pieces(name: str, seed: int, iterations: int, method: str) -> Result:
    (sizes, point), bounds = PROBLEMS[name], unit_cube(5)
    f, X = from_pymoo(name, *sizes).f, draw_sobol_samples(bounds, 12, 1, seed=seed)[:, 0]
    with warnings.catch_warnings(record=True):
        for _ in range(iterations):
            model, ref_point = (
                fitted(SingleTaskGP(X, -X.new_tensor(f(X.numpy())))),
                -X.new_tensor(point),
            )
            if method == "r2bo":
                acqf = r2bo.qLogExpectedUtilityImprovement(model, X, ref_point=ref_point)
            else:
                acqf = peer(method, model, X, ref_point)
            options = {"maxiter": 50, "init_batch_limit": 64}
            keywords = {"retry_on_optimization_warning": False}
            X = torch.cat([X, optimize_acqf(acqf, bounds, 1, 8, 256, options, **keywords)[0]])
    return {"hypervolume": moocore.hypervolume(f(X.numpy()), ref=point), "X": X.tolist()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "disconnected")
    options = parser.parse_args(arguments)
    seeds, count = range(_FIRST_SEED, _FIRST_SEED + options.seeds), 1 if options.tiny else 30
    runs = {
        (name, method): [Run(in_pieces, name, s, count, (("method", method),)) for s in seeds]
        for name in PROBLEMS
        for method in METHODS
    }
    every = [run for group in runs.values() for run in group]
    results, rows = complete(every, options.runs, options.workers, options.scheduler), []
    for name in PROBLEMS:
        ours, theirs = (
            np.array([results[r]["hypervolume"] for r in runs[name, m]]) for m in METHODS
        )
        error = report.standard_error(ours - theirs) / theirs.mean()
        ratio = f"{ours.mean() / theirs.mean():.3f} ± {error:.3f}"
        rows.append(
            [name, *map(report.spread, (ours, theirs)), ratio, report.lead(ours - theirs, [0])]
        )
    sections = [
        f"The hypervolume after 12 Sobol points and {count} picks in five inputs: the mean ± "
        f"standard deviation over {options.seeds} seeds. Both use BoTorch's default GP and its "
        "search. Runs are paired by their first points, and the ratio has its standard error.",
        report.table(["problem", *METHODS, "ratio", "lead"], rows),
    ]
    report.write_page(
        options.out,
        name="disconnected",
        title="Only the class swapped, on fronts in pieces",
        command=f"disconnected --seeds {options.seeds}",
        sections=sections,
    )


if __name__ == "__main__":
    main()
