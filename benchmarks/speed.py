"""Time r2bo beside its peers, by model and batch, by number of objectives, and by problem."""

import argparse
import statistics
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import cases, devices, report, workloads
from benchmarks.capped import Outcome, run_capped

OURS = ["r2bo", "standard R2", "IGD+", "D1", "torch back end"]
PEERS = ["qLogNEHVI", "qLogNParEGO"]
STEPS = ["Optimizer", "GPSampler"]
PROBLEMS = ["branincurrin", "dtlz2_5_2", "gmm_2", "zdt3"]  # all with two objectives
STAGES = [15, 30, 60]
Table = dict[tuple[str, int], Outcome]


def median(outcome: Outcome) -> float | None:
    return None if outcome.failure else statistics.median(r["seconds"] for r in outcome.results)


def measure(options: argparse.Namespace) -> Table:
    outcomes: Table = {}
    given_up: set[str] = set()
    for M in options.objectives:
        for method in options.methods:
            if method in STEPS:
                work: tuple[Any, ...] = workloads.steps, method, M, options.seeds, options.device
            else:
                states = [workloads.fitted_state(M, seed) for seed in range(options.seeds)]
                repeats = 1 if method in ("qLogNEHVI", "torch back end") else options.repeats
                work = workloads.suggestions, method, M, states, repeats, options.device
            if method in given_up:
                outcome = Outcome([], 0.0, "not tried")
            else:
                outcome = run_capped(*work, **_caps(options))
            if outcome.failure:
                given_up.add(method)
            outcomes[method, M] = outcome
            print(f"M={M} {method}: {outcome.failure or f'{median(outcome):.3f} s'}", flush=True)
    return outcomes


def pick_quality(outcomes: Table, M: int, seeds: int) -> dict[str, float]:
    """Return each method's mean pick value, as a share of the best pick on the same data."""
    shares: dict[str, list[float]] = {}
    methods = [
        m
        for m in ("r2bo", "torch back end", *PEERS)
        if (m, M) in outcomes and not outcomes[m, M].failure
    ]
    for seed in range(seeds if methods else 0):
        picks = [
            (m, r["pick"]) for m in methods for r in outcomes[m, M].results if r["seed"] == seed
        ]
        values = workloads.pick_values(
            M, seed, workloads.fitted_state(M, seed), [p for _, p in picks]
        )
        for (method, _), value in zip(picks, values, strict=True):
            shares.setdefault(method, []).append(value / max(values))
    return {method: statistics.mean(values) for method, values in shares.items()}


def tables(outcomes: Table, options: argparse.Namespace) -> list[str]:
    header = ["", *(f"M={M}" for M in options.objectives)]

    def cell(method: str, M: int) -> str:
        outcome = outcomes[method, M]
        first_row = "Optimizer" if method in STEPS else "r2bo"
        if outcome.failure:
            return outcome.failure
        has_ratio = method not in (first_row, "qLogNParEGO") and (first_row, M) in outcomes
        base = median(outcomes[first_row, M]) if has_ratio else None
        return f"{median(outcome):.3g} s" + (
            f" (**{median(outcome) / base:.3g}x**)" if base else ""
        )

    def timings(methods: list[str]) -> str:
        return report.table(
            header,
            [
                [m, *(cell(m, M) for M in options.objectives)]
                for m in methods
                if m in options.methods
            ],
        )

    quality = [pick_quality(outcomes, M, options.seeds) for M in options.objectives]
    return [
        "## By number of objectives",
        "![Time against the number of objectives](speed.png)",
        f"Medians over {options.seeds} data sets, with BoTorch's search. In brackets, the time "
        "over that of the first row. For qLogNParEGO, that ratio is measured on more data sets "
        "[by model and search](search.md).",
        timings(OURS[:1] + PEERS + OURS[1:]),
        "### A whole step, with the model fit",
        timings(STEPS),
        "### How good the picks are",
        "Expected hypervolume improvement, by one high-precision estimate, as a mean share of the "
        "best pick.",
        report.table(
            header,
            [
                [m, *(f"{q[m]:.1%}" if m in q else "" for q in quality)]
                for m in options.methods
                if any(m in q for q in quality)
            ],
        ),
        "### Peak memory",
        "In GB. On a CPU this is the whole process, sampled every 50 ms.",
        report.table(
            header,
            [
                [
                    m,
                    *(
                        "" if outcomes[m, M].failure else f"{outcomes[m, M].peak_gb:.1f}"
                        for M in options.objectives
                    ),
                ]
                for m in options.methods
            ],
        ),
    ]


def _caps(options: argparse.Namespace) -> dict[str, float]:
    return {"seconds": options.seconds, "gigabytes": options.gigabytes}


def case_sections(options: argparse.Namespace) -> list[str]:
    rows = []
    for name in options.cases:
        case = cases.CASES[name]
        work = name, options.seeds if case.slow else options.data_sets, 1, options.device
        results, _, failure = run_capped(cases.side_by_side, *work, **_caps(options))
        label = case.label + (" (*)" if case.slow else "")
        rows.append([label, *([failure] + [""] * 6 if failure else _cells(results))])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["case", "peer, s", "class alone", "with r2bo's search", "that, s"]
    return [
        "How many times faster r2bo is than qLogNParEGO with BoTorch's search: the median and the "
        f"range over {options.data_sets} data sets, or over {options.seeds} where the peer takes "
        "more than some seconds (*). Both use the search of the same name.",
        "Picks are scored by their expected utility improvement, as a mean share of the best "
        "pick on the same data, and in the whole step under `fit_model`'s model. In each row that "
        f"is filled in, the torch back end on `{options.device}` first gave the values and "
        "gradients of the Numba back end.",
        report.table([*header, "picks: peer", "class alone", "r2bo's search"], rows),
    ]


def _cells(results: list[Any]) -> list[str]:
    searched, swapped, peer = np.array([list(r["seconds"].values()) for r in results])[..., 0].T
    return [
        f"{np.median(peer):.2f}",
        *(report.ratio(peer / seconds) for seconds in (swapped, searched)),
        f"{np.median(searched):.3f}",
        *(f"{share:.0%}" for share in np.mean([r["shares"] for r in results], 0)[::-1]),
    ]


def problem_sections(options: argparse.Namespace) -> list[str]:
    rows, pooled = [], {peer: [] for peer in PEERS}
    for name in options.problems:
        rows.append([name])
        for peer in PEERS:
            work = name, peer, options.stages, options.runs, options.device
            ratios, _, failure = run_capped(workloads.stages, *work, **_caps(options))
            rows[-1].append(failure or report.ratio(ratios))
            pooled[peer] += ratios
        print(*rows[-1], sep=" | ", flush=True)
    return [
        "## By problem and stage of a run",
        f"Two objectives, after {', '.join(map(str, options.stages))} evaluations of "
        f"{options.runs} runs of `r2bo.optimize`. How many times faster r2bo is: the median, and "
        "the range of single searches.",
        report.table(["problem", *PEERS], [*rows, ["all", *map(report.ratio, pooled.values())]]),
    ]


def compile_sections(options: argparse.Namespace) -> list[str]:
    cold, warm = workloads.compile_cost(**_caps(options))
    return [
        "## The first call",
        f"A first suggestion of `Optimizer` takes {cold:.1f} s when the kernels must be compiled, "
        f"and {warm:.1f} s in a new process once they are cached.",
    ]


def draw(outcomes: Table, options: argparse.Namespace) -> None:
    axes = report.panels(1, 2)
    axes[0, 0].figure.set_size_inches(10, 4)
    for ax, title, methods in zip(
        axes[0],
        ("Build and optimize", "A whole step, with the fit"),
        (["r2bo", *PEERS], STEPS),
        strict=True,
    ):
        for method, color in zip(methods, ("C0", "C3", "C1"), strict=False):
            by_objectives = {
                M: outcomes[method, M] for M in options.objectives if method in options.methods
            }
            done = {
                M: median(outcome) for M, outcome in by_objectives.items() if not outcome.failure
            }
            ax.plot(
                list(done),
                list(done.values()),
                "o-",
                color=color,
                label={"Optimizer": "r2bo.Optimizer", "GPSampler": "Optuna GPSampler"}.get(
                    method, method
                ),
            )
            for M, outcome in by_objectives.items():
                if outcome.failure and outcome.failure != "not tried":
                    ax.plot(M, options.seconds, "x", color=color)
                    ax.annotate(
                        outcome.failure,
                        (M, options.seconds),
                        xytext=(6, -3),
                        textcoords="offset points",
                        color=color,
                        fontsize="small",
                    )
        ax.set(
            title=title,
            xlabel="objectives",
            ylabel="seconds per suggestion",
            yscale="log",
            xticks=options.objectives,
        )
        ax.grid(alpha=0.3)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, frameon=False)
    report.save(axes, options.out / "speed.png")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--device",
        choices=["cpu", "cuda", "sim"],
        default="cpu",
        help="on an accelerator, real or simulated, and with no parts given: compare the routes",
    )
    parser.add_argument("--tiny", action="store_true", help="those routes at a tiny size")
    methods = [OURS[0], *PEERS, *OURS[1:], *STEPS]
    parts = parser.add_argument_group("parts", "if any is given, only those given are run")
    parts.add_argument("--cases", nargs="*", choices=list(cases.CASES))
    parts.add_argument("--problems", nargs="*", choices=PROBLEMS)
    parts.add_argument("--objectives", type=int, nargs="+")
    parts.add_argument(
        "--methods",
        nargs="+",
        choices=methods,
        type=lambda name: name.replace(" form", " back end"),
    )
    parser.add_argument("--stages", type=int, nargs="+", default=STAGES, help="for --problems")
    parser.add_argument("--runs", type=int, default=2, help="for each of --problems")
    parser.add_argument("--seeds", type=int, default=3, help="data sets")
    parser.add_argument(
        "--data-sets", type=int, default=10, help="the same for the quicker --cases"
    )
    parser.add_argument(
        "--repeats", type=int, default=3, help="for each data set, for the fast methods"
    )
    parser.add_argument("--seconds", type=float, default=120, help="the cap on one suggestion")
    parser.add_argument("--gigabytes", type=float, default=12, help="the cap on a process's memory")
    parser.add_argument("--no-kernel", action="store_true", help="skip the kernels' compile time")
    parser.add_argument("--out", type=Path, default=Path("runs/speed"))
    options = parser.parse_args(arguments)
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU and a CUDA build of torch, and none was found")
    if not (options.cases or options.problems or options.objectives or options.methods):
        if options.device != "cpu":
            devices.run(options)
            return
        options.cases, options.problems, options.methods = list(cases.CASES), PROBLEMS, methods
    if options.cases:
        title = "Speed by model, batch and search"
        rows = case_sections(options)
        report.write_page(
            options.out,
            name="search",
            title=title,
            command=f"speed --seeds {options.seeds} --data-sets {options.data_sets}",
            device=options.device,
            sections=rows,
        )
    sections = []
    if options.objectives or options.methods:
        options.objectives = options.objectives or [2, 3, 4, 6, 10]
        options.methods = options.methods or methods
        outcomes = measure(options)
        draw(outcomes, options)
        sections += tables(outcomes, options)
    sections += problem_sections(options) if options.problems else []
    sections += [] if options.no_kernel or options.device == "cuda" else compile_sections(options)
    if sections:
        report.write_page(
            options.out,
            name="speed",
            title="Speed",
            command=f"speed --seeds {options.seeds} --runs {options.runs}",
            device=options.device,
            sections=sections,
        )


if __name__ == "__main__":
    main()
