"""Formulations beside BayBE, the time of a plate, failing regions, and an earlier product."""

import argparse
import functools
import json
import statistics
import time
from pathlib import Path
from typing import Any

import moocore
import numpy as np

import r2bo
from benchmarks import report
from benchmarks.capped import run_capped
from benchmarks.changes import edges, plate, transfer
from benchmarks.changes.problems import BATCH, BATCHES, FIRST, PROBLEMS
from benchmarks.runner import Result, Run, add_options, complete

PEER = Path(__file__).with_name("baybe.json")


def formulation(name: str, seed: int, batches: int) -> Result:
    problem, seconds = PROBLEMS[name], []
    for count in (1, batches):  # the first loads the compiled code
        campaign = r2bo.Campaign(
            plate.space_of(problem),
            dict.fromkeys(problem.objectives, "min"),
            seed=seed,
            formulas={"cost": problem.cost} if problem.is_priced else None,
        )
        campaign.tell(problem.measure(problem.random(FIRST, seed)))
        for _ in range(count):
            start, batch = time.process_time(), campaign.ask(BATCH, shared=["heat"])
            seconds.append(time.process_time() - start)
            campaign.tell(problem.measure(batch))
    rows = campaign.results[problem.is_valid(campaign.results)]
    return {"values": rows[list(problem.objectives)].to_numpy().tolist(), "seconds": seconds[1:]}


@functools.cache
def _reference(name: str) -> tuple[np.ndarray, float]:
    """Return a point 10% beyond the front of a million random designs, and its hypervolume."""
    problem = PROBLEMS[name]
    Y = problem.measure(problem.random(10**6, 0, 1))[list(problem.objectives)].to_numpy()
    front = Y[moocore.is_nondominated(Y)]
    point = front.max(0) + 0.1 * np.ptp(front, axis=0)
    return point, moocore.hypervolume(front, point)


def regret(name: str, result: Result) -> float:
    point, best = _reference(name)
    return max(1e-3, 1 - moocore.hypervolume(result["values"], point) / best)


def _done(groups: dict[Any, list[Run]], options: argparse.Namespace) -> dict[Any, list[Result]]:
    results = complete(sum(groups.values(), []), options.runs, options.workers, options.scheduler)
    return {key: [results[run] for run in group] for key, group in groups.items()}


def formulation_section(options: argparse.Namespace) -> list[str]:
    stored, rows, ratios = json.loads(PEER.read_text()), [], []
    names, batches = (["catalyst"], 1) if options.tiny else (list(PROBLEMS), BATCHES)
    seeds = {n: [int(key.split()[1]) for key in stored if key.startswith(n)] for n in names}
    groups = {
        n: [Run(formulation, n, s, batches) for s in seeds[n][: options.seeds]] for n in names
    }
    for name, ours in _done(groups, options).items():
        theirs = [stored[f"{name} {run.seed}"] for run in groups[name]]
        our_regrets = [regret(name, one) for one in ours]
        their_regrets = [regret(name, one) for one in theirs]
        our_seconds = np.median([one["seconds"] for one in ours])
        their_seconds = np.median([one["seconds"] for one in theirs])
        ratios.append(np.mean(our_regrets) / np.mean(their_regrets))
        rows.append(
            [
                name,
                len(ours),
                report.spread(our_regrets),
                report.spread(their_regrets),
                f"{ratios[-1]:.2f}",
                report.lead(their_regrets, our_regrets),
                f"{our_seconds:.2f}",
                f"{their_seconds:.0f}",
                f"{their_seconds / our_seconds:.0f}",
            ]
        )
    header = ["problem", "seeds", "r2bo", "BayBE", "ratio", "lead", "r2bo, s", "BayBE, s"]
    return [
        "## Formulations",
        f"Regret after {FIRST} random runs and {batches} batches of {BATCH}, as the mean ± "
        "standard deviation, and the median time of a batch on one core. The ratios' geometric "
        f"mean is **{statistics.geometric_mean(ratios):.2f}**.",
        report.table([*header, "times faster"], rows),
    ]


def plate_section(options: argparse.Namespace) -> list[str]:
    work = (plate.plates, 1, 2) if options.tiny else (plate.plates, 10)
    times = np.array(run_capped(*work, seconds=300, gigabytes=8)[0])
    coating, box = np.median(times, 0)
    ratios = times[:, 0] / times[:, 1]
    return [
        "## A plate of 24 at 100 results",
        f"The coating, with a test to pass and a humidity, takes {coating:.2f} s, and a plain box "
        f"of 13 inputs {box:.2f} s. The median ratio over {len(times)} data sets is "
        f"**{np.median(ratios):.1f}** ({ratios.min():.1f} to {ratios.max():.1f}).",
    ]


def edge_section(options: argparse.Namespace) -> list[str]:
    names, budget = (["hyperbola"], 9) if options.tiny else (list(edges.REPORTING), 60)
    groups = {
        (name, way, size): [
            Run(edges.at_edge, name, seed, size, (("declared", way == "a `Condition`"),))
            for seed in range(count)
        ]
        for name in names
        for way, size, count in [
            ("a `Condition`", budget, min(2, options.seeds)),
            ("an error", budget, min(5, options.seeds)),
            *[("an error", 5 * budget, 1)] * (not options.tiny),
        ]
    }
    rows = []
    for (name, way, size), results in _done(groups, options).items():
        failed, share = (np.array([one[key] for one in results]) for key in ("failed", "share"))
        counts = (f"{part.sum()} of {part.size}" for part in (failed, failed[:, -size // 3 :]))
        rows.append([name, way, f"{len(results)} x {size}", *counts, f"{share.mean():.3f}"])
    header = [
        "problem",
        "the edge is",
        "seeds x runs",
        "failed",
        "in the last third",
        "hypervolume",
    ]
    return [
        "## A front that ends at a curved edge",
        "The hypervolume is a share of that of a million random runs.",
        report.table(header, rows),
    ]


def transfer_section(options: argparse.Namespace) -> list[str]:
    sizes, count = (["2"], 2) if options.tiny else (["4", "6"], transfer.NEW)
    groups = {
        (D, kind): [
            Run(transfer.new_product, D, seed, count, (("earlier", kind),))
            for seed in range(options.seeds)
        ]
        for D in sizes
        for kind in transfer.KINDS
    }
    results = _done(groups, options)
    regrets = {key: [one["regret"] for one in group] for key, group in results.items()}
    rows = []
    for (D, kind), values in regrets.items():
        ratios = [np.mean(values) / np.mean(regrets[D, base]) for base in transfer.KINDS[:2]]
        rows.append([D, kind, report.spread(values), *(f"{ratio:.2f}" for ratio in ratios)])
    return [
        f"## {transfer.EARLIER} results of an earlier product",
        f"Regret after {count} runs of the new product: the mean ± standard deviation over "
        f"{options.seeds} seeds. With no earlier results, those are by default all first points.",
        report.table(
            ["inputs", "earlier results", "regret", "over none", "over 3 first points"], rows
        ),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.changes", description=__doc__)
    add_options(parser, "changes")
    options = parser.parse_args(arguments)
    parts = formulation_section, plate_section, edge_section, transfer_section
    sections = [text for part in parts for text in part(options)]
    report.write_page(
        options.out,
        name="changes",
        title="Formulations, edges and earlier products",
        command=f"changes --seeds {options.seeds}",
        sections=sections,
    )
