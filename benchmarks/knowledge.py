"""`qUtilityKnowledgeGradient` beside BoTorch's hypervolume knowledge gradient."""

import argparse
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import moocore
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective import hypervolume_knowledge_gradient as hvkg
from botorch.models import GenericDeterministicModel, ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

import r2bo
from benchmarks import report
from benchmarks.capped import fastest, run_capped
from benchmarks.cases import fitted
from benchmarks.problems import observations, unit_cube
from benchmarks.runner import Result, Run, add_options, complete

METHODS = ["r2bo", "BoTorch", "measuring everything"]
REF = [-1.2, -1.2]
COSTS = (1.0, 10.0)  # of the two objectives, and of the two fidelities
TARGET = {2: 1.0}


def listed(Xs: list[Tensor], Ys: list[Tensor]) -> ModelListGP:
    """BoTorch's default GP for each output, with a small known noise."""
    pairs = zip(Xs, Ys, strict=True)
    return ModelListGP(
        *(fitted(SingleTaskGP(X, y[:, None], 1e-4 + 0 * y[:, None])) for X, y in pairs)
    )


def _project(X: Tensor) -> Tensor:
    return torch.cat([X[..., :2], torch.ones_like(X[..., 2:])], -1)


def peer(
    model: Any, ref: list[float], bounds: Tensor, mask: Any = None, fidelity: bool = False
) -> Any:
    """Build it with its defaults, and with the current value that it needs to compare costs."""
    point = bounds.new_tensor(ref)
    value = hvkg._get_hv_value_function(model, point, use_posterior_mean=True)
    fixed = TARGET if fidelity else None
    current = optimize_acqf(value, bounds, 10, 2, 64, {"maxiter": 60}, fixed_features=fixed)[1]
    if not fidelity:
        return hvkg.qHypervolumeKnowledgeGradient(
            model, point, X_evaluation_mask=mask, current_value=current
        )
    cost = InverseCostWeightedUtility(GenericDeterministicModel(_fidelity_cost))
    return hvkg.qMultiFidelityHypervolumeKnowledgeGradient(
        model, point, TARGET, current_value=current, cost_aware_utility=cost, project=_project
    )


def _suggest(method: str, model: Any, bounds: Tensor, sizes: tuple[Any, ...]) -> None:
    point = bounds.new_full((model.num_outputs,), -1.1)
    if method == "r2bo":
        acqf = r2bo.qUtilityKnowledgeGradient(model, ref_point=point, bounds=bounds)
    else:
        acqf = hvkg.qHypervolumeKnowledgeGradient(model, point)
    optimize_acqf(acqf, bounds, 1, *sizes, retry_on_optimization_warning=False)


def timings(M: int, methods: list[str], seeds: int, n: int) -> Iterator[Any]:
    """Time building plus `optimize_acqf`: 10 restarts, 512 raw samples, at most 200 iterations."""
    bounds = unit_cube(M + 3)
    for seed in range(-1, seeds):
        X, Y = observations(M, max(seed, 0), n)
        model = listed([X] * M, list(Y.T))
        sizes = (10, 512, {"maxiter": 200}) if seed >= 0 and n > 8 else (1, 4, {"maxiter": 2})
        seconds = []
        for method in methods[: None if seed >= 0 else 1]:
            work = functools.partial(_suggest, method, model, bounds, sizes)
            least, _ = yield from fastest(work, is_peer=method != "r2bo", seed=seed + 1)
            seconds.append(least)
        yield seconds if seed >= 0 else None


def truth(X: Tensor) -> Tensor:
    """Two rippled bowls in two inputs. A third input is a fidelity, which is biased below one."""
    x, y = X[..., 0], X[..., 1]
    first = (x - 0.2).square() + (y - 0.3).square() + 0.12 * (9 * x + 3 * y).sin() * (7 * y).cos()
    second = (x - 0.8).square() + (y - 0.7).square() + 0.06 * (5 * x - 4 * y).sin()
    bias = (1 - X[..., 2:]) * 0.15 * X[..., :2] if X.shape[-1] > 2 else 0.0
    return bias - 2 * torch.stack([first, second], -1)


def _fidelity_cost(X: Tensor) -> Tensor:
    return COSTS[0] + (COSTS[1] - COSTS[0]) * X[..., 2:]


@torch.no_grad()
def _regret(model: Any, D: int) -> float:
    """Return that of the true values of the posterior mean's front on a grid."""
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 41).double()] * 2)
    X = torch.cat([grid, torch.ones_like(grid[:, : D - 2])], -1)
    chosen = r2bo.pareto.is_pareto_optimal(model.posterior(X[:, None]).mean[:, 0])
    found, best = (
        moocore.hypervolume(Y.numpy(), REF, maximise=True) for Y in (truth(X[chosen]), truth(X))
    )
    return 1 - found / best


def _search(acqf: Any, D: int, **keywords: Any) -> tuple[Tensor, Tensor]:
    options = {"maxiter": 50, "batch_limit": 4}
    return optimize_acqf(
        acqf, unit_cube(D), 1, 2, 64, options, retry_on_optimization_warning=False, **keywords
    )


def _options(
    problem: str, method: str, model: Any, X: Tensor
) -> Iterator[tuple[Tensor, Any, list[int], float]]:
    """Yield each way to measure: its best point, its value per cost, its outputs and its cost."""
    D, is_fidelity = X.shape[1], problem == "fidelities"
    if method == METHODS[2]:
        acqf = r2bo.qLogExpectedUtilityImprovement(model, X, ref_point=REF)
        point, value = _search(acqf, D, fixed_features=TARGET if is_fidelity else None)
        yield point, value, [0, 1], COSTS[1] if is_fidelity else sum(COSTS)
        return
    keywords: dict[str, Any] = {"ref_point": REF, "bounds": unit_cube(D)}
    for index, cost in enumerate(COSTS):
        if is_fidelity:
            keywords |= {"cost": _fidelity_cost, "target_fidelities": TARGET}
        else:
            keywords |= {"outputs": [index]}
        mask = None if is_fidelity else torch.arange(2)[None] == index
        acqf = (
            r2bo.qUtilityKnowledgeGradient(model, **keywords)
            if method == "r2bo"
            else peer(model, REF, unit_cube(D), mask, is_fidelity)
        )
        point, value = _search(acqf, D, fixed_features={2: float(index)} if is_fidelity else None)
        yield (
            point,
            value if is_fidelity else value / cost,
            [0, 1] if is_fidelity else [index],
            cost,
        )


def costed_run(problem: str, seed: int, budget: int, method: str) -> Result:
    """Five points measured in full, then the best value per cost until the budget is spent."""
    X = draw_sobol_samples(unit_cube(2), 5, 1, seed=seed)[:, 0]
    if problem == "fidelities":  # the same points at both, so that the model sees how they differ
        X = torch.cat([torch.nn.functional.pad(X, (0, 1), value=level) for level in (0, 1)])
    Xs, left = [X, X], float(budget)
    with warnings.catch_warnings(record=True):
        while True:
            model = listed(Xs, [truth(points)[:, m] for m, points in enumerate(Xs)])
            baseline = Xs[0][Xs[0][:, -1] == 1] if problem == "fidelities" else Xs[0]
            found = (
                [one for one in _options(problem, method, model, baseline) if one[3] <= left]
                if left >= 1
                else []
            )
            if not found:
                return {"regret": _regret(model, X.shape[1])}
            point, _, outputs, cost = max(found, key=lambda one: one[1])
            Xs = [
                torch.cat([points, point]) if m in outputs else points
                for m, points in enumerate(Xs)
            ]
            left -= cost


def _timing_cells(M: int, n: int, seeds: int, with_peer: bool) -> list[str]:
    """Return the times side by side, or r2bo's alone if the peer passes a cap."""
    times, peak, failure = run_capped(
        timings, M, METHODS[: 1 + with_peer], seeds, n, seconds=300, gigabytes=12
    )
    if not (failure and with_peer):
        return report.timing_cells(times, peak, failure)
    ours, _, *rest = _timing_cells(M, n, seeds, with_peer=False)
    return [ours, failure, *rest]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "knowledge")
    parser.add_argument("--peer-seeds", type=int, default=5, help="each takes minutes")
    options = parser.parse_args(arguments)
    budgets = {"objectives": 1 if options.tiny else 33, "fidelities": 1 if options.tiny else 20}
    runs = {
        (problem, method): [
            Run(costed_run, problem, seed, budget, (("method", method),))
            for seed in range(options.seeds)[: options.peer_seeds if method == METHODS[1] else None]
        ]
        for problem, budget in budgets.items()
        for method in METHODS
    }
    results = complete(sum(runs.values(), []), options.runs, options.workers, options.scheduler)
    regrets = {key: [results[run]["regret"] for run in group] for key, group in runs.items()}
    sizes, n, seeds = ((2,), 6, 1) if options.tiny else ((2, 3, 6), 30, 5)
    rows = [[M, *_timing_cells(M, n, seeds, with_peer=M <= 3 and not options.tiny)] for M in sizes]
    sections = [
        "## Speed",
        f"Building plus `optimize_acqf` on {n} points of DTLZ2, with 10 restarts and 512 raw "
        f"samples: medians over {seeds} data sets. The peer is `qHypervolumeKnowledgeGradient` "
        "with its defaults.",
        report.table(["objectives", "r2bo, s", "peer, s", "times faster", "peak GB"], rows),
        "## Regret at equal cost",
        "Two objectives, or two fidelities, cost 1 and 10. Regret is one less the true hypervolume "
        "of the posterior mean's front, as a share of the best: mean ± standard deviation. "
        "Each search has 2 restarts, 64 raw samples and 50 iterations.",
        report.table(
            ["costs differ by", "budget", "method", "seeds", "regret", "r2bo's lead"],
            [
                [
                    p,
                    budgets[p],
                    m,
                    len(r),
                    report.spread(r),
                    "" if m == "r2bo" else report.lead(r, regrets[p, "r2bo"]),
                ]
                for (p, m), r in regrets.items()
            ],
        ),
    ]
    report.write_page(
        options.out,
        name="knowledge",
        title="The knowledge gradient",
        command=f"knowledge --seeds {options.seeds} --peer-seeds {options.peer_seeds}",
        sections=sections,
    )


if __name__ == "__main__":
    main()
