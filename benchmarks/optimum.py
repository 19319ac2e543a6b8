"""How much of the value that BoTorch's search finds r2bo's finds, on the same function."""

import argparse
import functools
from typing import Any

import botorch.optim
import numpy as np
import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import SingleTaskGP
from botorch.test_functions import multi_objective, synthetic

import r2bo
from benchmarks import report
from benchmarks.cases import fitted, output_at
from benchmarks.problems import unit_cube
from benchmarks.runner import Result, Run, add_options, complete

RAW_SAMPLES = 20, 1024
# The function, and a constraint to add: on its last output, or a linear one on its inputs.
TUNED: dict[str, tuple[Any, str]] = {
    "OSY": (multi_objective.OSY, ""),
    "welded beam": (multi_objective.WeldedBeam, ""),
    "disc brake": (multi_objective.DiscBrake, ""),
    "SRN": (multi_objective.SRN, ""),
    "Branin-Currin in a disc": (multi_objective.ConstrainedBraninCurrin, ""),
    "DTLZ2, as a mixture": (functools.partial(multi_objective.DTLZ2, 5), "equality"),
}
OTHERS: dict[str, tuple[Any, str]] = {
    "car, with a limit": (multi_objective.CarSideImpact, "output"),
    "penicillin, with a limit": (multi_objective.Penicillin, "output"),
    "DTLZ5, with a limit": (functools.partial(multi_objective.DTLZ5, 6, 3), "output"),
    "speed reducer": (synthetic.SpeedReducer, ""),
    "spring": (synthetic.TensionCompressionString, ""),
    "car, as a mixture": (multi_objective.CarSideImpact, "equality"),
    "ZDT3, with a budget": (functools.partial(multi_objective.ZDT3, 5), "inequality"),
    "GMM": (multi_objective.GMM, ""),
}


_FIRST = GenericMCObjective(lambda samples, X=None: samples[..., 0])


def set_up(name: str, count: int) -> tuple[Any, dict[str, Any]]:
    """Return the function on a model of random points of the cube, and any linear constraint."""
    kind, extra = (TUNED | OTHERS)[name]
    f = kind(negate=True)
    X = torch.rand(count, f.dim, dtype=torch.double)
    points = f.bounds[0].lerp(f.bounds[1], X)
    if getattr(f, "discrete_inds", None):
        points[:, f.discrete_inds] = points[:, f.discrete_inds].round()
    Y = f(points).view(count, -1).double()
    M, rules = Y.shape[1], {}
    if hasattr(f, "evaluate_slack"):
        Y = torch.cat([Y, -f.evaluate_slack(points)], 1)
    elif extra == "output":
        M -= 1
        Y[:, M] = Y[:, M].median() - Y[:, M]
    elif extra:
        rules = {f"{extra}_constraints": [(torch.arange(f.dim), X.new_ones(f.dim), 0.4 * f.dim)]}
    acqf = r2bo.qLogExpectedUtilityImprovement(
        fitted(SingleTaskGP(X, Y)),
        X,
        objective=IdentityMCMultiOutputObjective(list(range(M))) if M > 1 else _FIRST,
        constraints=[functools.partial(output_at, k) for k in range(M, Y.shape[1])],
    )
    return acqf, rules


def shares(name: str, seed: int, count: int) -> Result:
    """Both searches get 20 restarts and up to 1,000 iterations, or two if there are few points."""
    acqf, rules = set_up(name, count)
    restarts, steps = (20, 1000) if count > 8 else (2, 2)
    sizes = unit_cube(acqf.X_baseline.shape[1]), 1, restarts
    result = []
    for raw_samples in RAW_SAMPLES:
        options = {"maxiter": steps, "seed": seed}
        ours = r2bo.optimize_acqf(acqf, *sizes, raw_samples, options, **rules)[1]
        theirs = botorch.optim.optimize_acqf(acqf, *sizes, raw_samples, options, **rules)[1]
        result.append(min(1.0, (ours - theirs).exp().item()))
    return {"shares": result}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "optimum")
    options = parser.parse_args(arguments)
    groups = {"Problems that the search was not tuned on": OTHERS, "Tuning problems": TUNED}
    runs = {
        name: [Run(shares, name, seed, 6 if options.tiny else 40) for seed in range(options.seeds)]
        for problems in groups.values()
        for name in list(problems)[: 1 if options.tiny else None]
    }
    results = complete(sum(runs.values(), []), options.runs, options.workers, options.scheduler)
    found = {name: [results[run]["shares"] for run in group] for name, group in runs.items()}
    sections = [
        "The value of r2bo's pick as a share of that of BoTorch's, counted as at most one: the "
        f"mean over {options.seeds} data sets of 40 random points, and the least. Both searches "
        "maximize the same `qLogExpectedUtilityImprovement`, with 20 restarts and up to 1,000 "
        "iterations. r2bo draws at least 512 raw samples, however few are asked for."
    ]
    header = ["problem", *(f"{count:,} raw samples" for count in RAW_SAMPLES)]
    for title, problems in groups.items():
        rows = {name: np.array(found[name]) for name in problems if name in found}
        rows["all"] = np.vstack(list(rows.values()))
        cells = [
            [name, *(f"{column.mean():.1%} ({column.min():.0%})" for column in values.T)]
            for name, values in rows.items()
        ]
        sections += f"## {title}", report.table(header, cells)
    report.write_page(
        options.out,
        name="optimum",
        title="How high the search gets",
        command=f"optimum --seeds {options.seeds}",
        sections=sections,
    )


if __name__ == "__main__":
    main()
