"""Two bowls with penalties, diverged runs and stray readings, through every front end."""

import argparse
import functools
import logging
import warnings
from collections.abc import Callable

import moocore
import numpy as np
import torch
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples

import r2bo
from benchmarks import report
from benchmarks.problems import unit_cube
from benchmarks.runner import Result, Run, add_options, complete

Array = np.ndarray
Function = Callable[[Array], list[float]]
# Which objective is replaced, by what, and where: given the point and the evaluation's number.
CASES = {
    "clean": (0, 0.0, lambda x, n: False),
    "10 where x0 > 0.85": (0, 10.0, lambda x, n: x[0] > 0.85),
    "1e6 where x0 > 0.85": (0, 1e6, lambda x, n: x[0] > 0.85),
    "1e300 where x0 > 0.85": (0, 1e300, lambda x, n: x[0] > 0.85),
    "infinity where x0 > 0.85": (0, np.inf, lambda x, n: x[0] > 0.85),
    "one stray reading of 1000": (1, 1e3, lambda x, n: n == 12),
    "one stray reading of -1000": (1, -1e3, lambda x, n: n == 12),
    "NaN where x0 > 0.55": (1, np.nan, lambda x, n: x[0] > 0.55),
}


def bowls(X: Array, active: int = 3) -> Array:
    return np.square(X[..., None, :active] - np.array([[0.25], [0.7]])).sum(-1)


def share(X: Array, active: int = 3) -> float:
    """Return the true hypervolume over the front's, from 10% beyond the front's nadir."""
    front = bowls(np.linspace(0.25, 0.7, 2001)[:, None].repeat(active, 1), active)
    volume = functools.partial(moocore.hypervolume, ref=1.1 * front.max(0))
    return volume(bowls(X, active)) / volume(front)


def spoiled(case: str, seen: list[Array]) -> Function:
    column, value, applies = CASES[case]

    def f(x: Array) -> list[float]:
        seen.append(x)
        y = bowls(x)
        y[column] = value if applies(x, len(seen)) else y[column]
        return y.tolist()

    return f


def with_optimize(f: Function, seed: int, count: int) -> None:
    options = {"maximize": False, "seed": seed, "progress": False}
    r2bo.optimize(lambda X: [f(X[0].numpy())], unit_cube(3), count - 8, **options)


def with_fit_model(f: Function, seed: int, count: int) -> None:
    X = draw_sobol_samples(unit_cube(3), 8, 1, seed=seed)[:, 0]
    Y = [f(x) for x in X.numpy()]
    while len(X) < count:
        model = r2bo.fit_model(X, -np.array(Y), unit_cube(3))
        acqf = r2bo.qLogExpectedUtilityImprovement(model, X)
        X = torch.cat([X, optimize_acqf(acqf, unit_cube(3), 1, 8, 256, {"maxiter": 50})[0]])
        Y.append(f(X[-1].numpy()))


def with_optuna(f: Function, seed: int, count: int) -> None:
    import optuna

    from r2bo.integrations.optuna import R2Sampler

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(directions=["minimize"] * 2, sampler=R2Sampler(seed=seed))
    study.optimize(lambda t: f(np.array([t.suggest_float(name, 0, 1) for name in "xyz"])), count)


def with_ax(f: Function, seed: int, count: int) -> None:
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig
    from ax.utils.common.logger import set_stderr_log_level

    from r2bo.integrations.ax import generation_strategy

    set_stderr_log_level(logging.ERROR)
    client = Client(random_seed=seed)
    client.configure_experiment([RangeParameterConfig(name, (0.0, 1.0), "float") for name in "xyz"])
    client.configure_optimization("-a, -b")
    client.set_generation_strategy(generation_strategy(num_initial=8, seed=seed))
    for _ in range(count):
        ((index, point),) = client.get_next_trials(1).items()
        values = zip("ab", f(np.array([point[name] for name in "xyz"])), strict=True)
        client.complete_trial(index, {name: y for name, y in values if not np.isnan(y)})


FRONT_ENDS = {
    "optimize": with_optimize,
    "Optuna": with_optuna,
    "Ax": with_ax,
    "fit_model": with_fit_model,
}


def messy(case: str, seed: int, count: int, front_end: str) -> Result:
    seen: list[Array] = []
    with warnings.catch_warnings(record=True):
        FRONT_ENDS[front_end](spoiled(case, seen), seed, count)
    X = np.array(seen)
    return {"value": int((X[8:, 0] > 0.55).sum()) if "NaN" in case else share(X)}


def many_inputs(name: str, seed: int, count: int) -> Result:
    optimizer = r2bo.Optimizer(unit_cube(40), 2, maximize=False, seed=seed)
    for _ in range(count):
        X = optimizer.ask()
        optimizer.tell(X, bowls(X.numpy(), 4))
    return {"value": share(optimizer.X.numpy(), 4)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "messy")
    options = parser.parse_args(arguments)
    cases, counts = (list(CASES)[3:4], (9, 11)) if options.tiny else (list(CASES), (28, 60))
    seeds = {
        end: options.seeds if end == "optimize" else -(-options.seeds // 3) for end in FRONT_ENDS
    }
    runs = {
        (case, end): [
            Run(messy, case, s, counts[0], (("front_end", end),)) for s in range(seeds[end])
        ]
        for case in cases
        for end in FRONT_ENDS
    }
    wide = [Run(many_inputs, "bowls_40", seed, counts[1]) for seed in range(options.seeds)]
    every = [run for group in (*runs.values(), wide) for run in group]
    results = complete(every, options.runs, options.workers, options.scheduler)

    def cell(group: list[Run]) -> str:
        values = [results[run]["value"] for run in group]
        return report.spread(values, 1 if "NaN" in group[0].problem else 3)

    sections = [
        "Two bowls in three inputs, centred at 0.25 and 0.7, are minimized for 28 evaluations. "
        "Cells give the true hypervolume as a share of the whole front's, from 10% beyond its "
        "nadir. The last row counts the picks, of 20, that fall where the second objective is "
        f"missing. Each is the mean ± standard deviation over {options.seeds} seeds for "
        f"`optimize`, and {seeds['Ax']} for the others. `fit_model` is in a plain BoTorch loop.",
        report.table(
            ["results", *FRONT_ENDS],
            [[c, *(cell(runs[c, e]) for e in FRONT_ENDS)] for c in cases],
        ),
        f"With the bowls in 4 of 40 inputs, `Optimizer` reaches {cell(wide)} in 60 evaluations.",
    ]
    report.write_page(
        options.out,
        name="messy",
        title="Messy results and many inputs",
        command=f"messy --seeds {options.seeds}",
        sections=sections,
    )


if __name__ == "__main__":
    main()
