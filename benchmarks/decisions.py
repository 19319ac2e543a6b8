"""From a front to a decision: the predicted front, and preferences learned from answers."""

import argparse
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import moocore
import numpy as np
import pandas
import torch
from botorch.acquisition import LearnedObjective, qLogNoisyExpectedImprovement
from botorch.acquisition.multioutput_acquisition import MultiOutputPosteriorMean
from botorch.acquisition.preference import AnalyticExpectedUtilityOfBestOption
from botorch.fit import fit_gpytorch_mll
from botorch.models import PairwiseGP, PairwiseLaplaceMarginalLogLikelihood, SingleTaskGP
from botorch.models.deterministic import FixedSingleSampleModel
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions.multi_objective import DTLZ2
from botorch.utils.multi_objective.optimize import optimize_with_nsgaii
from botorch.utils.sampling import draw_sobol_samples

import r2bo
from benchmarks import report
from benchmarks.capped import fastest, run_capped
from benchmarks.cases import fitted
from benchmarks.problems import observations, unit_cube
from benchmarks.runner import Result, Run, add_options, complete
from r2bo.spaces import Real, Space

Array = np.ndarray
CHOOSERS = ["Chebyshev", "one in ten wrong", "linear"]
METHODS = ["twelve answers", "no questions", "PairwiseGP and EUBO"]
# With 45 runs: questions are asked, four at a time, when there are this many results.
_ASKED_AT, _D, _M = (21, 27, 33), 5, 4


class _Problem:
    """DTLZ2 as a campaign."""

    def __init__(self, D: int, M: int, seed: int) -> None:
        self.inputs, self.outputs = [f"x{d}" for d in range(D)], [f"f{m}" for m in range(M)]
        space = Space(dict.fromkeys(self.inputs, Real(0, 1)))
        self.campaign = r2bo.Campaign(space, dict.fromkeys(self.outputs, "min"), seed=seed)

    def truth(self, rows: pandas.DataFrame) -> Array:
        f = DTLZ2(len(self.inputs), len(self.outputs))
        return f(torch.tensor(rows[self.inputs].to_numpy())).numpy()

    def step(self, errors: Any = 0.0) -> None:
        batch = self.campaign.ask()
        batch[self.outputs] = self.truth(batch) + errors
        self.campaign.tell(batch)


def noisy_front(name: str, seed: int, count: int) -> Result:
    problem, rng = _Problem(3, 2, seed), np.random.default_rng(seed)
    for _ in range(count):
        problem.step(0.1 * rng.standard_normal(2))
    predicted = problem.campaign.predicted_front()
    errors = np.abs(problem.truth(predicted) - predicted[problem.outputs].to_numpy())
    fronts = {"measured": problem.campaign.front, "predicted": predicted}
    result = {key: moocore.hypervolume(problem.truth(rows), 1.1) for key, rows in fronts.items()}
    return result | {"within": (errors <= 2 * predicted[["f0_sd", "f1_sd"]].to_numpy()).mean()}


def against_nsga(M: int, seeds: int, generations: int) -> Iterator[Any]:
    """Yield both methods' seconds, and the hypervolumes of the means at 128 points or fewer."""
    for seed in range(-1, seeds):
        torch.manual_seed(seed + 1)
        model = fitted(SingleTaskGP(*observations(M, max(seed, 0))))
        bounds = unit_cube(M + 3)
        start = time.perf_counter()
        ours = r2bo.predicted_front(model, bounds, ref_point=[-1.1] * M)
        our_seconds = time.perf_counter() - start
        evolve = functools.partial(
            optimize_with_nsgaii,
            MultiOutputPosteriorMean(model),
            bounds,
            M,
            ref_point=[-1.1] * M,
            population_size=128,
            max_gen=generations if seed >= 0 else 1,
            seed=seed + 1,
        )
        their_seconds, theirs = yield from fastest(evolve, is_peer=True, seed=seed + 1)
        volumes = [moocore.hypervolume(-Y.numpy(), 1.1) for _, Y in (ours, theirs)]
        yield [our_seconds, their_seconds, *volumes] if seed >= 0 else None


def _chooser(
    kind: str, seed: int
) -> tuple[Callable[[Array], Array], Callable[[Array], int], float]:
    """Return the hidden loss of outcomes, the choice between two, and the least loss."""
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(_M, 2.0))

    def loss(Y: Array) -> Array:
        return Y @ weights if kind == "linear" else (Y * weights).max(-1)

    def choose(pair: Array) -> int:
        return int(loss(pair).argmin()) ^ int(kind == CHOOSERS[1] and rng.random() < 0.1)

    return loss, choose, weights.min() if kind == "linear" else 1 / np.linalg.norm(1 / weights)


def preferences(kind: str, seed: int, count: int, method: str) -> Result:
    (loss, choose, least), problem, seconds = _chooser(kind, seed), _Problem(_D, _M, seed), []
    campaign, asked_at = problem.campaign, _ASKED_AT if count > _ASKED_AT[0] else (count - 1,)
    for n in range(asked_at[0] if method == METHODS[2] else count):
        for _ in range(4 * (n in asked_at and method == METHODS[0])):
            start, pair = time.process_time(), campaign.question()
            first = choose(pair[problem.outputs].to_numpy())
            campaign.prefer(pair.iloc[first], pair.iloc[1 - first])
            seconds.append(time.process_time() - start)
        problem.step()
    Y = problem.truth(campaign.results)
    if method == METHODS[2]:
        X = torch.tensor(campaign.results[problem.inputs].to_numpy())
        with warnings.catch_warnings(record=True):
            Y = _peer_loop(X, count, asked_at, choose, seconds)
    return {"regret": loss(Y).min() - least, "seconds": float(np.mean(seconds or [0]))}


def _peer_loop(X: Any, count: int, asked_at: Any, choose: Any, seconds: list[float]) -> Array:
    """Preference exploration as Lin et al. (2022) do it, from the same first runs."""
    f, bounds, search = DTLZ2(_D, _M, negate=True), unit_cube(_D), (8, 128, {"maxiter": 50})
    outcomes, pairs, taste = X.new_empty(0, _M), [], None
    while len(X) < count:
        start, model = time.process_time(), fitted(SingleTaskGP(X, f(X)))
        for _ in range(4 * (len(X) in asked_at)):
            sample = FixedSingleSampleModel(model)
            if taste is None:
                designs = draw_sobol_samples(bounds, 2, 1)[:, 0]
            else:
                designs = optimize_acqf(
                    AnalyticExpectedUtilityOfBestOption(taste, sample), bounds, 2, *search
                )[0]
            pair = sample(designs).detach()
            first = choose(-pair.numpy())
            pairs.append([len(outcomes) + first, len(outcomes) + 1 - first])
            outcomes = torch.cat([outcomes, pair])
            taste = PairwiseGP(outcomes, torch.tensor(pairs), input_transform=Normalize(_M))
            fit_gpytorch_mll(PairwiseLaplaceMarginalLogLikelihood(taste.likelihood, taste))
            seconds.append(time.process_time() - start)
            start = time.process_time()
        sampler, objective = (
            SobolQMCNormalSampler(torch.Size([32])),
            LearnedObjective(taste, torch.Size([4])),
        )
        acqf = qLogNoisyExpectedImprovement(
            model, X, sampler, objective, prune_baseline=True, cache_root=False
        )
        X = torch.cat([X, optimize_acqf(acqf, bounds, 1, 4, 64, {"maxiter": 30})[0]])
    return -f(X).numpy()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "decisions")
    parser.add_argument("--peer-seeds", type=int, default=5, help="for PairwiseGP and EUBO")
    options = parser.parse_args(arguments)
    tiny, seeds = options.tiny, range(options.seeds)
    noisy = [Run(noisy_front, "dtlz2", seed, 9 if tiny else 50) for seed in seeds]
    runs = {
        (kind, method): [
            Run(preferences, kind, seed, 6 if tiny else 45, (("method", method),))
            for seed in seeds[: options.peer_seeds if method == METHODS[2] else None]
        ]
        for kind in CHOOSERS
        for method in METHODS[: None if kind == CHOOSERS[0] else 2]
    }
    results = complete(sum(runs.values(), noisy), options.runs, options.workers, options.scheduler)

    def column(group: list[Run], key: str) -> Array:
        return np.array([results[run][key] for run in group])

    fronts = []
    for M in (2,) if tiny else (2, 6):
        found, _, _ = run_capped(
            against_nsga, M, *((1, 2) if tiny else (4, 200)), seconds=300, gigabytes=8
        )
        mine, other, ours, theirs = np.array(found).T
        cells = (
            f"{np.median(mine):.2f}",
            f"{np.median(other):.2f}",
            f"{np.median(other / mine):.1f}",
        )
        fronts.append([M, *cells, report.spread(ours / theirs), report.lead(ours / theirs, [1.0])])
    rows = []
    for (kind, method), group in runs.items():
        regrets = column(group, "regret")
        our_regrets = column(runs[kind, METHODS[0]], "regret")[: len(group)]
        seconds = np.median(column(group, "seconds"))
        versus = (
            ["", ""]
            if method == METHODS[0]
            else [
                f"{our_regrets.mean() / regrets.mean():.2f}",
                report.lead(regrets - our_regrets, [0.0]),
            ]
        )
        rows.append(
            [
                kind,
                method,
                len(group),
                report.spread(regrets, 4),
                *versus,
                f"{seconds:.3f}" if seconds else "",
            ]
        )
    gain = column(noisy, "predicted") - column(noisy, "measured")
    sections = [
        "## The predicted front under noise",
        f"DTLZ2 with two objectives, three inputs, noise of 0.1 and 50 runs, over {len(noisy)} "
        f"seeds. The true hypervolume is {report.spread(column(noisy, 'predicted'))} for the "
        f"predicted front and {report.spread(column(noisy, 'measured'))} for the measured one: a "
        f"gain of **{report.spread(gain)}**. Of the true values, "
        f"**{column(noisy, 'within').mean():.0%}** lie within two stated standard deviations.",
        "## Beside NSGA-II",
        "Both have 128 members, on the mean of BoTorch's default GP of DTLZ2, over four data sets. "
        "NSGA-II is BoTorch's `optimize_with_nsgaii`, with 200 generations.",
        report.table(
            [
                "objectives",
                "r2bo, s",
                "NSGA-II, s",
                "times faster",
                "hypervolume ratio",
                "lead",
            ],
            fronts,
        ),
        "## Learned preferences",
        "DTLZ2 with four objectives, five inputs and 45 runs. A simulated chooser has hidden "
        "weights, and answers four questions after 21, 27 and 33 runs. Regret is that of the best "
        "design found, in the chooser's loss: mean ± standard deviation. Leads are paired by "
        "seed. A question's seconds include fitting the models.",
        report.table(
            [
                "chooser",
                "method",
                "seeds",
                "regret",
                "ours over it",
                "our lead",
                "seconds a question",
            ],
            rows,
        ),
    ]
    report.write_page(
        options.out,
        name="decisions",
        title="Predicted fronts and learned preferences",
        command=f"decisions --seeds {options.seeds} --peer-seeds {options.peer_seeds}",
        sections=sections,
    )


if __name__ == "__main__":
    main()
