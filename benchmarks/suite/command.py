"""The default loop on the suite, beside its peers' stored regrets, and with each rule left out."""

import argparse
import json
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import r2bo
from benchmarks import report
from benchmarks.runner import Result, Run, add_options, complete
from benchmarks.suite import peers
from benchmarks.suite.problems import REPORTING, TUNING, get_problem
from benchmarks.suite.regret import observe, regret
from r2bo._lab.strategy import RULES

PEERS = Path(__file__).with_name("peers.json")
Regrets = dict[str, list[float]]  # for each problem, one for each seed


def default_loop(name: str, seed: int, budget: int, without: str = "") -> Result:
    """`r2bo.Optimizer`, told nothing of the problem. `without` is a rule, or "all"."""
    (_, D, M, C), rng, start = get_problem(name), np.random.default_rng(seed), time.process_time()
    options = {"maximize": False, "seed": seed, "num_constraints": C, "rules": without != "all"}
    optimizer = r2bo.Optimizer([[0.0] * D, [1.0] * D], M, **options)
    with mock.patch.dict(RULES, {k: rule for k, rule in RULES.items() if k != without}, clear=True):
        for _ in range(budget):
            X = optimizer.ask()
            optimizer.tell(X, observe(name, X.numpy(), rng))
    return {"regret": regret(name, optimizer.X.numpy()), "seconds": time.process_time() - start}


def _regrets(
    function: Any, names: list[str], seeds: int, options: argparse.Namespace, **settings: str
) -> Regrets:
    runs = {
        name: [
            Run(
                function,
                name,
                seed,
                11 if options.tiny else get_problem(name).budget,
                tuple(settings.items()),
            )
            for seed in range(seeds)
        ]
        for name in names
    }
    every = [run for group in runs.values() for run in group]
    results = complete(every, options.runs, options.workers, options.scheduler)
    return {name: [results[run]["regret"] for run in group] for name, group in runs.items()}


def _comparison(ours: Regrets, stored: dict[str, Regrets]) -> list[str]:
    rows, ratios, leads = [], {}, {}
    for name, mine in ours.items():
        theirs = {peer: stored[peer][name] for peer in stored if name in stored[peer]}
        better = min(theirs.values(), key=np.mean)
        ratios[name], leads[name] = np.mean(mine) / np.mean(better), report.lead(better, mine)
        cells = [report.spread(theirs[peer]) if peer in theirs else "" for peer in stored]
        rows.append(
            [
                name,
                *get_problem(name)[1:],
                report.spread(mine),
                *cells,
                f"{ratios[name]:.2f}",
                leads[name],
            ]
        )
    groups = {
        "all": list(ours),
        "10 inputs or 4 objectives, or more": [n for n in ours if get_problem(n).is_large],
    }
    summary = []
    for label, names in groups.items():
        if values := [ratios[name] for name in names]:
            figures = np.exp(np.mean(np.log(values))), np.median(values), max(values)
            counts = (
                sum(leads[n].startswith(word) for n in names) for word in ("ahead", "tie", "behind")
            )
            lower = f"{sum(value < 1 for value in values)} of {len(values)}"
            summary.append(
                [label, *(f"{one:.2f}" for one in figures), lower, ", ".join(map(str, counts))]
            )
    return [
        "## Regret over the better peer's",
        report.table(
            ["problems", "geometric mean", "median", "worst", "lower on", "ahead, tied, behind"],
            summary,
        ),
        report.table(["problem", "D", "M", "constraints", "r2bo", *stored, "ratio", "lead"], rows),
    ]


def _ablation_row(rule: str, ours: Regrets, others: Regrets) -> list[str]:
    """The runs are paired by problem and seed."""
    logs = np.concatenate([np.log(np.divide(others[n], ours[n][: len(others[n])])) for n in others])
    return [rule, f"{np.exp(logs.mean()):.2f}", report.lead(logs, [0.0])]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.suite", description=__doc__)
    add_options(parser, "suite")
    parser.add_argument("--half", choices=["reporting", "tuning"], default="reporting")
    parser.add_argument("--without", nargs="*", choices=[*RULES, "all"], default=[*RULES, "all"])
    parser.add_argument("--ablation-seeds", type=int, default=2)
    parser.add_argument("--peer-seeds", type=int, default=0, help="run the peers and store them")
    options = parser.parse_args(arguments)
    names = list(REPORTING if options.half == "reporting" else TUNING)[
        : 2 if options.tiny else None
    ]
    stored = json.loads(PEERS.read_text())
    if options.peer_seeds:
        few = [name for name in names if get_problem(name).M <= peers.EXACT_UP_TO]
        stored["BoTorch"] |= _regrets(peers.botorch, names, options.peer_seeds, options)
        stored["GPSampler"] |= _regrets(peers.optuna, few, options.peer_seeds, options)
        if not options.tiny:
            PEERS.write_text(json.dumps(stored, indent=1) + "\n")
    ours = _regrets(default_loop, names, options.seeds, options)
    seeds = min(options.seeds, options.ablation_seeds)
    ablation = [
        _ablation_row(rule, ours, _regrets(default_loop, names, seeds, options, without=rule))
        for rule in options.without
    ]
    known = {name: ours[name] for name in names if name in stored["BoTorch"]}
    counts = sorted({len(one) for peer in stored.values() for one in peer.values()})
    sections = [
        f"Regret is the mean ± standard deviation over {options.seeds} seeds, and for the peers "
        f"over {' or '.join(map(str, counts))}. A lead is in standard errors, and under two it is "
        "a tie.",
        *(_comparison(known, stored) if known else []),
        "## Each rule left out",
        f"The geometric mean over the problems and {seeds} seeds. `all` is `rules=False`.",
        report.table(["without", "regret, over the default's", "the rule's lead"], ablation),
    ]
    report.write_page(
        options.out,
        name="suite",
        title=f"The suite's {options.half} half",
        command=f"suite --seeds {options.seeds} --ablation-seeds {options.ablation_seeds} "
        f"--half {options.half}",
        sections=sections,
    )
