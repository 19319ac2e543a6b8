"""The default loop with many inputs or objectives, beside NSGA-II."""

import argparse
import statistics

import numpy as np

from benchmarks import report
from benchmarks.runner import Result, Run, add_options, complete
from benchmarks.suite import large


def large_run(name: str, seed: int, budget: int, method: str) -> Result:
    if method == "NSGA-II":
        return large.nsga2(name, seed, budget)
    return large.default_loop(name, seed, budget, told=method == "told")


def _regrets(names: list[str], options: argparse.Namespace) -> dict[tuple[str, str], list[float]]:
    """Return one regret for each seed, by problem and method."""
    runs = {}
    for name in names:
        entry = large.ENTRIES[name]
        budget = 12 if options.tiny else entry.budget
        methods = ["r2bo", "NSGA-II", "told"] if entry.M >= 5 else ["r2bo", "NSGA-II"]
        for method in methods:
            runs[name, method] = [
                Run(large_run, name, seed, budget, settings=(("method", method),))
                for seed in range(options.seeds)
            ]
    every = [run for group in runs.values() for run in group]
    results = complete(every, options.runs, options.workers, options.scheduler)
    return {key: [results[run]["regret"] for run in group] for key, group in runs.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "large")
    parser.add_argument("--half", choices=["reporting", "tuning"], default="reporting")
    options = parser.parse_args(arguments)
    entries = large.REPORTING if options.half == "reporting" else large.TUNING
    names = ["dtlz2_13_10"] if options.tiny else list(entries)
    regrets = _regrets(names, options)
    rows = []
    ratios = []
    reference_rows = []
    for name in names:
        ours = regrets[name, "r2bo"]
        theirs = regrets[name, "NSGA-II"]
        ratios.append(np.mean(ours) / np.mean(theirs))
        entry = large.ENTRIES[name]
        sizes = [entry.D, entry.M, entry.q, entry.budget]
        cells = [report.spread(ours), report.spread(theirs), f"{ratios[-1]:.2f}"]
        rows.append([name, *sizes, *cells, report.lead(theirs, ours)])
        if (name, "told") in regrets:
            inferred = 1 - np.array(ours)
            told = 1 - np.array(regrets[name, "told"])
            share = f"{inferred.mean() / told.mean():.2f}" if told.any() else ""
            cells = [report.spread(inferred), report.spread(told), share]
            reference_rows.append([name, *cells, report.lead(inferred, told)])
    header = ["problem", "D", "M", "q", "evaluations", "r2bo", "NSGA-II", "ratio", "lead"]
    sections = [
        f"Regret is the mean ± standard deviation over {options.seeds} seeds. The ratios' "
        f"geometric mean is **{statistics.geometric_mean(ratios):.2f}**, and the worst "
        f"{max(ratios):.2f}.",
        report.table(header, rows),
        "## With and without the reference point",
        "The hypervolume, as a share of that of as many greedy picks from the front.",
        report.table(["problem", "inferred", "told", "ratio", "lead"], reference_rows),
    ]
    report.write_page(
        options.out,
        name="large",
        title=f"Many inputs and many objectives: the {options.half} half",
        command=f"large --seeds {options.seeds} --half {options.half}",
        sections=sections,
    )


if __name__ == "__main__":
    main()
