"""Every experiment in the paper, and its figures. `--seeds 100` is the paper's size."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import examples, loops, paper_loop, report
from benchmarks.problems import ENGINEERING, utility_of
from benchmarks.runner import Result, Run, add_options, complete
from r2bo.plots import plot_progress

METRICS = ["hypervolume", "standard_r2", "igd_plus", "d1"]
SIZES = [2**power for power in range(9)]
SHARES = [round(0.1 * step, 1) for step in range(1, 10)]
GMM = ["gmm_2", "gmm_3", "gmm_4"]


class Experiment(NamedTuple):
    problems: list[str]
    methods: dict[str, dict[str, Any]]  # labels and settings
    metrics: list[str] = ["hypervolume"]


def _schedules(kind: str) -> dict[str, dict[str, Any]]:
    mixed = {f"{kind} p={p}": {"schedule": kind, "p": p} for p in SHARES}
    return {"EUI": {}, **mixed, "AEUI": {"schedule": "threshold"}}


_UTILITIES = {"EUI": {}} | {f"EUI {name}": {"utility": name} for name in METRICS[1:]}
EXPERIMENTS = {
    "hypersphere": Experiment(
        [f"sphere_{M}" for M in (2, 10)], {f"J={J}": {"J": J} for J in SIZES[::2]}
    ),
    "utilities": Experiment([f"dtlz2_{D}_2" for D in range(4, 9)], _UTILITIES, METRICS),
    "utilities_3d": Experiment(["rocket", "vehicle"], _UTILITIES, METRICS),
    "J": Experiment(
        ENGINEERING, {f"J={J}": {"J": J} for J in (*SIZES[:-1], "exact")} | {"EUI": {}}
    ),
    "H": Experiment(ENGINEERING, {f"H={H}": {"H": H} for H in SIZES if H != 128} | {"EUI": {}}),
    "noise": Experiment(
        ENGINEERING, {"EUI": {}} | {f"noise={s}": {"noise": s} for s in (0.01, 0.05, 0.1)}
    ),
    "threshold": Experiment(GMM, _schedules("threshold")),
    "randomized": Experiment(GMM, _schedules("randomized")),
}

# The subset that the docs show, with the mean and standard deviation over the authors' 100 seeds,
# at 100 evaluations, from the runs stored at github.com/benmltu/scalarize.
PUBLISHED = {
    ("rocket", "EUI"): (0.9075, 0.0110),
    ("rocket", "J=1"): (0.8782, 0.0144),
    ("rocket", "H=1"): (0.9114, 0.0088),
    ("rocket", "noise=0.1"): (0.9040, 0.0184),
    ("rocket", "Sobol"): (0.6512, 0.0413),
    ("vehicle", "EUI"): (0.8687, 0.0028),
    ("vehicle", "J=1"): (0.8337, 0.0110),
    ("vehicle", "H=1"): (0.8480, 0.0108),
    ("vehicle", "noise=0.1"): (0.8108, 0.0330),
    ("vehicle", "Sobol"): (0.5595, 0.0299),
    ("bulk", "EUI"): (1.1047, 0.0282),
    ("bulk", "J=1"): (1.0701, 0.0304),
    ("bulk", "H=1"): (1.1052, 0.0278),
    ("bulk", "noise=0.1"): (0.8500, 0.0871),
    ("bulk", "Sobol"): (0.6605, 0.0428),
    ("car", "EUI"): (0.9623, 0.0179),
    ("car", "J=1"): (0.9270, 0.0230),
    ("car", "H=1"): (0.9635, 0.0198),
    ("car", "noise=0.1"): (0.7979, 0.0588),
    ("car", "Sobol"): (0.6777, 0.0231),
    ("dtlz2_8_2", "EUI"): (0.9814, 0.0167),
    ("dtlz2_8_2", "EUI standard_r2"): (1.0103, 0.0006),
    ("dtlz2_8_2", "EUI igd_plus"): (0.9224, 0.0179),
    ("dtlz2_8_2", "EUI d1"): (0.9241, 0.0178),
    ("dtlz2_8_2", "Sobol"): (0.8642, 0.0177),
    ("gmm_4", "EUI"): (0.7112, 0.3645),
    ("gmm_4", "randomized p=0.3"): (1.1116, 0.1547),
    ("gmm_4", "threshold p=0.3"): (1.0179, 0.1933),
    ("gmm_4", "AEUI"): (1.0888, 0.0355),
    ("gmm_4", "Sobol"): (0.6084, 0.1953),
}


def plan(name: str, options: argparse.Namespace) -> dict[tuple[str, str], list[Run]]:
    """Return the runs of each problem and method."""
    experiment, result = EXPERIMENTS[name], {}
    sphere = name == "hypersphere"
    for problem in experiment.problems[: 1 if options.tiny else None]:
        for label, settings in experiment.methods.items():
            shown = label in ("J=1", "J=16", "J=256") if sphere else (problem, label) in PUBLISHED
            if options.subset and not shown:
                continue
            small = {"size": 500} if sphere else {"restarts": 2}
            pairs = tuple(sorted((settings | small if options.tiny else settings).items()))
            function = examples.hypersphere if sphere else paper_loop.paper
            result[problem, label] = [
                Run(function, problem, seed, options.iterations, pairs)
                for seed in range(options.seeds)
            ]
        if not sphere and any(key[0] == problem for key in result):
            result[problem, "Sobol"] = [
                Run(loops.sobol, problem, seed, options.iterations) for seed in range(options.seeds)
            ]
    return result


def draw(name: str, groups: dict[tuple[str, str], list[Result]], folder: Path) -> None:
    problems, metrics = list(dict.fromkeys(key[0] for key in groups)), EXPERIMENTS[name].metrics
    labels = [*EXPERIMENTS[name].methods, "Sobol"]
    tall = len(problems) > 1
    axes = report.panels(*((len(metrics), len(problems)) if tall else (1, len(metrics))))
    for row, metric in zip(axes if tall else axes.T, metrics, strict=True):
        for ax, problem in zip(row, problems, strict=True):
            by_method = {label: runs for (key, label), runs in groups.items() if key == problem}
            if name == "hypersphere":
                best = 0.0
                curves = {
                    label: [-np.array(run["regret"]) for run in runs]
                    for label, runs in by_method.items()
                }
            else:
                best = report.best_known(
                    problem, metric, [run["Y"] for runs in by_method.values() for run in runs]
                )
                curves = {
                    label: [report.trace(problem, metric, run["Y"]) for run in runs]
                    for label, runs in by_method.items()
                }
            for label, values in curves.items():
                color = "k" if label == "Sobol" else f"C{labels.index(label)}"
                plot_progress(values, best=best, label=label, ax=ax, color=color)
            ax.set_title(problem if name == "hypersphere" else f"{problem}: {metric}")
            ax.legend(fontsize="x-small")
    report.save(axes, folder / f"paper_{name}.png")


def compare(problem: str, label: str, group: list[Result]) -> list[Any]:
    """Return a row of the table, which ends in the difference under two formulas for its error."""
    measure = utility_of(problem, "hypervolume").exact
    ours = [measure(run["Y"]).item() for run in group]
    row = [problem, label, report.spread(ours)]
    if (problem, label) not in PUBLISHED:
        return [*row, "", "", "", ""]
    mean, deviation = PUBLISHED[problem, label]
    shared = np.mean([report.estimate_error(problem, run["Y"], 2048) for run in group])
    plain = np.hypot(report.standard_error(ours), deviation / 10)
    wider = report.wider_error(deviation, len(ours), shared)
    differences = (f"{(np.mean(ours) - mean) / error:+.2f}" for error in (plain, wider))
    return [*row, f"{mean:.3f} ± {deviation:.3f}", f"{shared:.3f}", *differences]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "experiments", nargs="*", help=f"any of toy, {', '.join(EXPERIMENTS)}; all by default"
    )
    parser.add_argument("--subset", action="store_true", help="only the runs that the docs show")
    add_options(parser, "paper")
    options = parser.parse_args(arguments)
    options.iterations = 1 if options.tiny else 100
    names = options.experiments or ["toy", *EXPERIMENTS]
    if unknown := set(names) - {"toy", *EXPERIMENTS}:
        parser.error(f"unknown experiments: {', '.join(sorted(unknown))}")
    plans = {name: plan(name, options) for name in names if name != "toy"}
    runs = [run for one in plans.values() for group in one.values() for run in group]
    results = complete(runs, options.runs, options.workers, options.scheduler)

    rows, pictures = {}, []
    if "toy" in names:
        examples.draw_toy(options.out / "paper_toy.png", 2 if options.tiny else 12)
        pictures.append("toy")
    for name, one in plans.items():
        groups = {key: [results[run] for run in group] for key, group in one.items()}
        if groups:
            draw(name, groups, options.out)
            pictures.append(name)
        for (problem, label), group in groups.items() if name != "hypersphere" else ():
            rows[problem, label] = compare(problem, label, group)
    compared = [row for row in rows.values() if row[-1]]
    plain, wider = (sum(abs(float(row[k])) >= 2 for row in compared) for k in (-2, -1))
    command = " ".join(["paper", *options.experiments, "--seeds", str(options.seeds)])
    if options.subset:
        command += " --subset"
    sections = [
        f"Hypervolume after {options.iterations} evaluations: mean ± standard deviation, over "
        f"{options.seeds} seeds here and 100 in the paper. The difference is in standard errors. "
        "The plain error is that of two means. The wider one takes the paper's spread for both, "
        "and adds the error of its metric. It was chosen after results had been seen. "
        f"Of {len(compared)} rows, **{plain} differ by two plain errors or more, and {wider} by "
        "two wider ones**.",
        report.table(
            ["problem", "method", "here", "paper", "its metric's error", "plain", "wider"],
            [rows[key] for key in sorted(rows)],
        ),
        "Regret is measured from everything that the runs found, or from the true front on DTLZ2 "
        "and the sphere. Bands are two standard deviations.",
        *(f"## {name}\n\n![{name}](paper_{name}.png)" for name in pictures),
    ]
    report.write_page(
        options.out,
        name="paper",
        title="The paper's experiments",
        command=command,
        sections=sections,
    )


if __name__ == "__main__":
    main()
