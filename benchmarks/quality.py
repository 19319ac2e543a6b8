"""How good the points are: the default against the paper's results, and r2bo against its peers."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import loops, report
from benchmarks.runner import Result, Run, add_options, complete
from r2bo.plots import plot_progress

# Mean hypervolume at 100 evaluations of the paper's EUI, and the mean and the standard deviation of
# its best variant. The default loop was held to these while it was tuned.
PUBLISHED = {
    "rocket": (0.908, 0.91876, 0.00814),
    "vehicle": (0.869, 0.87420, 0.00231),
    "bulk": (1.105, 1.14688, 0.02267),
    "car": (0.962, 0.97881, 0.01909),
    "gmm_2": (0.922, 1.09348, 0.00535),
    "gmm_3": (0.799, 1.13115, 0.04727),
    "gmm_4": (0.711, 1.20285, 0.00572),
    "dtlz2_8_2": (0.981, 1.01026, 0.00058),
}
# The problem, the noise as a share of each range, the evaluations, and the peer.
MATCHES = [
    ("dtlz2_5_2", 0.0, 40, "qLogNEHVI"),
    ("branincurrin", 0.0, 30, "qLogNEHVI"),
    ("branincurrin", 0.05, 30, "qLogNEHVI"),
    ("rocket", 0.0, 20, "qLogNEHVI"),
    ("rocket", 0.05, 20, "qLogNEHVI"),
    ("car", 0.0, 30, "qLogNParEGO"),
    ("dtlz2_9_6", 0.0, 80, "qLogNParEGO"),
    ("dtlz2_13_10", 0.0, 80, "qLogNParEGO"),
]
PAGES = {
    "quality": ("The default on the paper's problems", ["default"]),
    "peers": ("The same loop with only the class swapped", ["peers", "preferences"]),
}
Groups = dict[Any, dict[str, list[Run]]]


def plan(options: argparse.Namespace) -> dict[str, Groups]:
    def runs(
        function: Callable[..., Result], problem: str, iterations: int, **settings: Any
    ) -> list[Run]:
        pairs = tuple(sorted(settings.items()))
        # Runs that vary more get more seeds. None is a seed that the default was tuned on.
        first, factor = (100, 6) if "gmm" in problem else (0, 2 if settings.get("noise") else 1)
        seeds = range(first, first + factor * options.seeds)
        return [Run(function, problem, s, 1 if options.tiny else iterations, pairs) for s in seeds]

    peers: Groups = {}
    for problem, noise, count, peer in MATCHES:
        group = {
            label: runs(loops.swapped, problem, count, method=method, noise=noise)
            for label, method in (("r2bo", "hypervolume"), (peer, peer))
        }
        peers[problem, "hypervolume", noise] = group | (
            {} if noise else {"r2bo.optimize": runs(loops.default, problem, count)}
        )
    problem, _, count, peer = MATCHES[0]
    return {
        "default": {
            (name, "hypervolume", 0.0): {
                "r2bo.optimize": runs(loops.default, name, 100),
                "Sobol": runs(loops.sobol, name, 100),
            }
            for name in PUBLISHED
        },
        "peers": peers,
        "preferences": {
            (problem, metric, 0.0): {
                "r2bo": runs(loops.swapped, problem, count, method=metric, noise=0.0),
                peer: runs(loops.swapped, problem, count, method=peer, noise=0.0),
                "r2bo.optimize": runs(loops.default, problem, count, utility=metric),
            }
            for metric in ("igd_plus", "d1")
        },
    }


def draw(part: str, groups: Groups, results: dict[Run, Result], folder: Path) -> list[list[Any]]:
    """Plot quality against evaluations and against time. Return the table's rows."""
    columns = min(4, len(groups))
    axes, rows = report.panels(2 * -(-len(groups) // columns), columns), []
    for index, ((problem, metric, noise), methods) in enumerate(groups.items()):
        block, column = divmod(index, columns)
        by_count, by_time = axes[2 * block : 2 * block + 2, column]
        finals, totals = {}, {}
        best = (
            report.best_known(problem, metric, [results[next(iter(methods.values()))[0]]["Y"]])
            if part == "preferences"
            else None
        )
        for label, runs in methods.items():
            values = np.array([report.trace(problem, metric, results[run]["Y"]) for run in runs])
            seconds = np.median([results[run]["seconds"] for run in runs], axis=0)
            count, color = (
                runs[0].iterations,
                {"r2bo": "C0", "r2bo.optimize": "C2", "Sobol": "k"}.get(label, "C3"),
            )
            plot_progress(values, best=best, label=label, ax=by_count, color=color)
            if label != "Sobol":
                plot_progress(
                    values[:, -count:], best=best, x=seconds[-count:], ax=by_time, color=color
                )
            finals[label], totals[label] = (
                values[:, -1] if best is None else best - values[:, -1],
                seconds[-1],
            )
        by_count.set_title(f"{problem}: {metric}" + (f", {noise:.0%} noise" if noise else ""))
        by_time.set(xlabel="seconds on one core", xscale="log")
        (ours, mine), (other, theirs) = list(finals.items())[:2]
        if part == "default":
            plain, mean, deviation = PUBLISHED[problem]
            fronts = [results[run]["Y"] for run in methods[ours]]
            metric_error = np.mean([report.estimate_error(problem, Y, 2048) for Y in fronts])
            spread = max(deviation, mine.std(ddof=min(1, len(mine) - 1)))
            error = report.wider_error(spread, len(mine), metric_error)
            verdict = report.verdict((mine.mean() - mean) / error)
            rows.append(
                [
                    problem,
                    f"{plain:.3f}",
                    f"{mean:.3f} ± {deviation:.3f}",
                    f"{metric_error:.3f}",
                    report.spread(mine, 4),
                    verdict,
                    f"{totals[ours]:.0f}",
                ]
            )
        else:
            digits = 3 if best is None else 4
            loop = (
                report.spread(finals["r2bo.optimize"], digits) if "r2bo.optimize" in finals else ""
            )
            ratio = f"{mine.mean() / theirs.mean():.3f}" if theirs.mean() else ""
            case = f"{noise:.0%}" if best is None else metric
            rows.append(
                [
                    problem,
                    case,
                    count,
                    report.spread(mine, digits),
                    other,
                    report.spread(theirs, digits),
                    ratio,
                    report.lead(*((mine, theirs) if best is None else (theirs, mine))),
                    f"{totals[ours]:.0f} / {totals[other]:.0f}",
                    loop,
                ]
            )
    report.save(axes, folder / f"quality_{part}.png")
    return rows


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "quality")
    parser.add_argument("--pages", nargs="+", choices=list(PAGES), default=list(PAGES))
    options = parser.parse_args(arguments)
    parts = {part: plan(options)[part] for page in options.pages for part in PAGES[page][1]}
    runs = [
        run
        for groups in parts.values()
        for methods in groups.values()
        for group in methods.values()
        for run in group
    ]
    results = complete(runs, options.runs, options.workers, options.scheduler)
    versus = [
        "evaluations",
        "r2bo",
        "peer",
        "peer's value",
        "ratio",
        "lead",
        "seconds, r2bo / peer",
        "r2bo.optimize",
    ]
    headers = {
        "default": (
            "The default on the problems it was tuned on: hypervolume after 100 evaluations",
            [
                "problem",
                "paper's EUI",
                "paper's best",
                "its metric's error",
                "r2bo.optimize",
                "lead",
                "seconds",
            ],
        ),
        "peers": (
            "The whole front: hypervolume",
            ["problem", "noise", *versus],
        ),
        "preferences": (
            "Half the front as targets: regret, where lower is better",
            ["problem", "utility", *versus],
        ),
    }
    note = (
        "Mean ± standard deviation over {} seeds, and {}. Bands are two standard deviations. "
        "Seconds are those of one core, for a whole run. A lead is in standard errors, and under "
        "two it is a tie."
    )
    more = {"quality": "six times as many on GMM", "peers": "twice as many with noise"}
    for page in options.pages:
        title, sections = PAGES[page][0], [note.format(options.seeds, more[page])]
        if page == "quality":
            sections.append(
                "The paper's figures are means of 100 seeds, and its hypervolumes are estimates. "
                "So the standard error holds the error of that metric, and takes the larger of the "
                "two spreads for both means."
            )
        for part in PAGES[page][1]:
            heading, header = headers[part]
            table = report.table(header, draw(part, parts[part], results, options.out))
            sections += f"## {heading}", table, f"![{part}](quality_{part}.png)"
        command = f"quality --pages {page} --seeds {options.seeds}"
        report.write_page(options.out, name=page, title=title, command=command, sections=sections)


if __name__ == "__main__":
    main()
