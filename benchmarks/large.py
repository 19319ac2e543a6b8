"""The default loop with many inputs or objectives, beside NSGA-II and an earlier release."""

import argparse

import numpy as np

from benchmarks import release, report
from benchmarks.runner import Result, Run, add_options, complete
from benchmarks.suite import large


def large_run(name: str, seed: int, budget: int, method: str) -> Result:
    if method == "release":
        return release.call(release.RELEASE, large.own, name, seed, budget)
    if method == "NSGA-II":
        return large.nsga2(name, seed, budget)
    return large.own(name, seed, budget, told=method == "told")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "large")
    parser.add_argument("--half", choices=["reporting", "tuning"], default="reporting")
    parser.add_argument("--peers", nargs="+", default=["NSGA-II", "release"])
    options = parser.parse_args(arguments)
    entries = large.REPORTING if options.half == "reporting" else large.TUNING
    names = ["dtlz2_13_10"] if options.tiny else list(entries)
    runs = {
        (name, method): [
            Run(
                large_run,
                name,
                seed,
                12 if options.tiny else entries[name].budget,
                (("method", method),),
            )
            for seed in range(options.seeds)
        ]
        for name in names
        for method in ["r2bo", *options.peers, *["told"] * (entries[name].M >= 5)]
    }
    every = [run for group in runs.values() for run in group]
    results = complete(every, options.runs, options.workers, options.scheduler)
    regrets = {key: [results[run]["regret"] for run in group] for key, group in runs.items()}
    rows, ratios, points = [], [], []
    for name in names:
        ours = regrets[name, "r2bo"]
        better = min((regrets[name, peer] for peer in options.peers), key=np.mean)
        ratios.append(np.mean(ours) / np.mean(better))
        cells = [report.spread(regrets[name, method]) for method in ("r2bo", *options.peers)]
        rows.append(
            [name, *entries[name][1:5], *cells, f"{ratios[-1]:.2f}", report.lead(better, ours)]
        )
        if (name, "told") in runs:
            inferred, told = (1 - np.array(regrets[name, method]) for method in ("r2bo", "told"))
            share = f"{inferred.mean() / told.mean():.2f}" if told.any() else ""
            points.append(
                [name, *map(report.spread, (inferred, told)), share, report.lead(inferred, told)]
            )
    header = ["problem", "D", "M", "q", "evaluations", "r2bo", *options.peers, "ratio", "lead"]
    report.write_page(
        options.out,
        "large",
        f"Many inputs and many objectives: the {options.half} half",
        "cpu",
        f"Regret is the mean ± standard deviation over {options.seeds} seeds. The release is "
        f"{release.RELEASE}. Over the better peer's, the geometric mean is "
        f"**{np.exp(np.mean(np.log(ratios))):.2f}**, and the worst {max(ratios):.2f}.",
        report.table(header, rows),
        "## With and without the reference point",
        "The hypervolume, as a share of that of as many greedy picks from the front.",
        report.table(["problem", "inferred", "told", "ratio", "lead"], points),
    )


if __name__ == "__main__":
    main()
