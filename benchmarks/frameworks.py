"""BoFire, BayBE and Xopt, unchanged, inside and outside `r2bo.accelerate()`.

They need an environment of their own:

    python -m venv frameworks
    frameworks/bin/pip install ".[plot]" "bofire[optimization]" baybe xopt ninja psutil
"""

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any, NamedTuple
from unittest import mock

import moocore
import numpy as np
import pandas as pd
import torch
from botorch.test_functions.multi_objective import DTLZ2

import r2bo
from benchmarks import report, runner
from benchmarks.capped import run_capped, thread_counts

Array = np.ndarray
NAMES = ["x0", "x1", "x2", "x3"]
GOALS = ["a", "b"]  # all minimized
LABELS = ["p", "q", "r"]
LEVELS = np.linspace(0, 1, 8).round(4).tolist()
WORST = 1.6
INITIAL = 20


class Loop(NamedTuple):
    """One framework's step.

    Attributes:
        suggest: Maps all results so far to the next point.
        fitter: The class and the name of the method in which it fits its model.
    """

    suggest: Callable[[pd.DataFrame], pd.DataFrame]
    fitter: tuple[type, str]


def evaluated(points: pd.DataFrame) -> pd.DataFrame:
    """Add DTLZ2's objectives, each lowered under one label, and a constraint."""
    X = torch.tensor(points[NAMES].to_numpy(float)).clamp(0, 1)
    Y = DTLZ2(len(NAMES), len(GOALS))(X).numpy()
    result = points[[name for name in (*NAMES, "label") if name in points]].reset_index(drop=True)
    if "label" in result:
        Y = Y + 0.1 * (result["label"].to_numpy()[:, None] != np.array(LABELS[: len(GOALS)]))
    result[GOALS] = Y
    result["limit"] = (X[:, :2].square().sum(1) - 1.2).numpy()
    return result


def design(case: str, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    X = rng.random((INITIAL, len(NAMES)))
    if case == "mixture":
        X = rng.dirichlet(np.ones(len(NAMES)), INITIAL)
    elif case == "discrete":
        X = rng.choice(LEVELS, X.shape)
    points = pd.DataFrame(X, columns=NAMES)
    if case == "category":
        points["label"] = np.resize(LABELS, INITIAL)
    return evaluated(points)


def bofire_loop(case: str, seed: int) -> Loop:
    from bofire.data_models.constraints.api import LinearEqualityConstraint
    from bofire.data_models.domain.api import Domain
    from bofire.data_models.features.api import CategoricalInput, ContinuousInput, ContinuousOutput
    from bofire.data_models.objectives.api import MinimizeObjective
    from bofire.data_models.strategies.api import MoboStrategy
    from bofire.strategies import api

    inputs = [ContinuousInput(key=name, bounds=[0, 1]) for name in NAMES]
    constraints = []
    if case == "mixture":
        constraints.append(LinearEqualityConstraint(features=NAMES, coefficients=[1] * 4, rhs=1))
    else:
        inputs.append(CategoricalInput(key="label", categories=LABELS))
    outputs = [ContinuousOutput(key=name, objective=MinimizeObjective()) for name in GOALS]
    domain = Domain.from_lists(inputs, outputs, constraints)

    def suggest(results: pd.DataFrame) -> pd.DataFrame:
        options = {"seed": 1000 * seed + len(results), "ref_point": dict.fromkeys(GOALS, WORST)}
        strategy = api.map(MoboStrategy(domain=domain, **options))
        strategy.tell(results.drop(columns="limit"))
        return strategy.ask(1)

    return Loop(suggest, (api.MoboStrategy, "tell"))


def baybe_loop(case: str, seed: int) -> Loop:
    from baybe import Campaign
    from baybe.objectives import ParetoObjective
    from baybe.parameters import NumericalDiscreteParameter
    from baybe.searchspace import SearchSpace
    from baybe.surrogates import CompositeSurrogate
    from baybe.targets import NumericalTarget

    space = SearchSpace.from_product([NumericalDiscreteParameter(name, LEVELS) for name in NAMES])
    objective = ParetoObjective([NumericalTarget(name, minimize=True) for name in GOALS])

    def suggest(results: pd.DataFrame) -> pd.DataFrame:
        campaign = Campaign(space, objective)
        campaign.add_measurements(results.drop(columns="limit"))
        return campaign.recommend(1)

    return Loop(suggest, (CompositeSurrogate, "fit"))


def xopt_loop(case: str, seed: int) -> Loop:
    from xopt.generators.bayesian import MOBOGenerator
    from xopt.vocs import VOCS

    vocs = VOCS(
        variables={name: [0, 1] for name in NAMES},
        objectives=dict.fromkeys(GOALS, "MINIMIZE"),
        constraints={"limit": ["LESS_THAN", 0]},
    )

    def suggest(results: pd.DataFrame) -> pd.DataFrame:
        generator = MOBOGenerator(vocs=vocs, reference_point=dict.fromkeys(GOALS, WORST))
        generator.add_data(results)
        return pd.DataFrame(generator.generate(1))

    return Loop(suggest, (MOBOGenerator, "train_model"))


CASES = {
    "mixture": ("BoFire, a mixture", bofire_loop),
    "category": ("BoFire, a categorical input", bofire_loop),
    "discrete": ("BayBE, 4,096 points", baybe_loop),
    "constraint": ("Xopt, a constraint", xopt_loop),
}


def step(loop: Loop, results: pd.DataFrame, is_ours: bool) -> tuple[pd.DataFrame, float, float]:
    """Return a suggestion, the seconds of the fit, and those of the suggestion."""
    method = getattr(*loop.fitter)
    fits = []

    def timed_fit(*arguments: Any, **keywords: Any) -> Any:
        start = time.perf_counter()
        result = method(*arguments, **keywords)
        fits.append(time.perf_counter() - start)
        return result

    block = r2bo.accelerate() if is_ours else contextlib.nullcontext()
    with mock.patch.object(*loop.fitter, timed_fit), block as accelerated:
        start = time.perf_counter()
        point = loop.suggest(results)
        total = time.perf_counter() - start
    if is_ours and (accelerated.kept or not accelerated.replaced):
        raise RuntimeError(str(accelerated))
    return point, sum(fits), total - sum(fits)


def hypervolume(case: str, results: pd.DataFrame) -> float:
    counted = results[results["limit"] <= 0] if case == "constraint" else results
    return moocore.hypervolume(counted[GOALS].to_numpy(), ref=[WORST] * len(GOALS))


def run(case: str, seed: int, iterations: int, is_ours: bool) -> runner.Result:
    loop = CASES[case][1](case, seed)
    results = design(case, seed)
    first = hypervolume(case, results)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(iterations):
            point = evaluated(step(loop, results, is_ours)[0])
            results = pd.concat([results, point], ignore_index=True)
    return {"first": first, "last": hypervolume(case, results), "results": results.to_dict("list")}


def timings(case: str, tables: list[dict[str, Any]]) -> Iterator[Any]:
    """For each table of results, yield the seconds of `step`: ours, and then the framework's."""
    loop = CASES[case][1](case, 0)
    for is_ours in (True, False):  # to warm up
        step(loop, design(case, 0), is_ours)
        yield None
    for table in tables:
        seconds = []
        for is_ours in (True, False):
            tries = []
            for _ in thread_counts(is_peer=not is_ours):
                torch.manual_seed(0)
                tries.append(step(loop, pd.DataFrame(table), is_ours)[1:])
                yield None
            seconds.append(np.min(tries, 0))
        yield seconds


def row(case: str, ours: list[runner.Result], theirs: list[runner.Result], timed: int) -> list[str]:
    tables = [one["results"] for one in theirs[:timed]]
    measured, _, failure = run_capped(timings, case, tables, seconds=300, gigabytes=12)
    if failure:
        return [CASES[case][0], failure, *[""] * 6]
    our_seconds, their_seconds = np.array(measured).transpose(1, 0, 2)
    volumes = [[one["last"] for one in runs] for runs in (ours, theirs)]
    return [
        CASES[case][0],
        f"{np.median(their_seconds[:, 1]):.1f}",
        report.ratio(their_seconds[:, 1] / our_seconds[:, 1]),
        report.ratio(their_seconds.sum(1) / our_seconds.sum(1)),
        f"{np.mean([one['first'] for one in ours]):.3f}",
        *map(report.spread, volumes),
        report.lead(*volumes),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    runner.add_options(parser, "frameworks")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--steps", type=int, default=6)
    parser.add_argument("--timed", type=int, default=3, help="data sets")
    options = parser.parse_args(arguments)
    steps = 1 if options.tiny else options.steps
    runs = {
        (case, is_ours): [
            runner.Run(run, case, seed, steps, (("is_ours", is_ours),))
            for seed in range(options.seeds)
        ]
        for case in options.cases
        for is_ours in (True, False)
    }
    done = runner.complete(sum(runs.values(), []), options.runs, options.workers, options.scheduler)
    rows = []
    for case in options.cases:
        ours, theirs = ([done[one] for one in runs[case, is_ours]] for is_ours in (True, False))
        rows.append(row(case, ours, theirs, options.timed))
    versions = ", ".join(f"{name} {version(name)}" for name in ("bofire", "baybe", "xopt"))
    header = ["case", "its suggestion, s", "times faster", "with the fit", "hypervolume: start"]
    sections = [
        f"Each framework runs with its defaults ({versions}), on DTLZ2 with four inputs and two "
        f"objectives. A run has {INITIAL} random points and {steps} suggestions. Hypervolumes are "
        f"means and standard deviations over {options.seeds} seeds. Times are taken on the final "
        f"data of {options.timed} of the framework's own runs: the median and the range.",
        report.table([*header, "with r2bo", "without", "r2bo is"], rows),
    ]
    report.write_page(
        options.out,
        name="frameworks",
        title="BoFire, BayBE and Xopt inside `accelerate`",
        command=f"frameworks --seeds {options.seeds}",
        sections=sections,
    )


if __name__ == "__main__":
    main()
