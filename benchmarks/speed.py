"""Time r2bo beside its peers, on DTLZ2 with 60 observations and D = M + 3."""

import argparse
import statistics
from pathlib import Path
from typing import Any

import torch

from benchmarks import report, workloads
from benchmarks.capped import Outcome, run_capped

OURS = ["r2bo", "standard R2", "IGD+", "D1", "torch form"]
PEERS = ["qLogNEHVI", "qLogNParEGO"]
STEPS = ["Optimizer", "GPSampler"]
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
                repeats = 1 if method in ("qLogNEHVI", "torch form") else options.repeats
                work = workloads.suggestions, method, M, states, repeats, options.device
            if method in given_up:
                outcome = Outcome([], 0.0, "not tried")
            else:
                outcome = run_capped(*work, seconds=options.seconds, gigabytes=options.gigabytes)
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
        for m in ("r2bo", "torch form", *PEERS)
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
        outcome, own = outcomes[method, M], "Optimizer" if method in STEPS else "r2bo"
        if outcome.failure:
            return outcome.failure
        base = median(outcomes[own, M]) if method != own and (own, M) in outcomes else None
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
        "## Building the function plus `optimize_acqf`",
        f"Medians over {options.seeds} data sets. In brackets, the time over that of r2bo's "
        "hypervolume.",
        timings(OURS[:1] + PEERS + OURS[1:]),
        "## A whole step, with the model fit",
        timings(STEPS),
        "## How good the picks are",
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
        "## Peak memory",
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


def kernel_sections(options: argparse.Namespace) -> list[str]:
    caps, rows = {"seconds": options.seconds, "gigabytes": options.gigabytes}, []
    for M in sorted({options.objectives[0], *options.objectives[2::2]}):
        for r in run_capped(
            workloads.kernel_profile, M, workloads.fitted_state(M, 0), **caps
        ).results:
            rows.append(
                [
                    M,
                    f"{r['terms'] / 1e9:.2f}",
                    *(f"{r[k]:.0%}" for k in ("of_limit", "outside_search", "outside_step")),
                ]
            )
    cold, warm = workloads.compile_cost(**caps)
    return [
        "## The kernel",
        "On one core, with value and gradient, and no direction skipped. The yardstick is the "
        "rate of multiply-adds in a double-precision matrix product on that core. The kernel can "
        "pass it where comparisons and additions run on other units than multiplications.",
        report.table(
            [
                "M",
                "billion directions a second",
                "operations, against the yardstick",
                "share of a search outside it",
                "share of a step outside it",
            ],
            rows,
        ),
        f"A first suggestion takes {cold:.1f} s when the kernels must be compiled, and {warm:.1f} "
        "s in a new process once they are cached.",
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
            own = {M: outcomes[method, M] for M in options.objectives if method in options.methods}
            done = {M: median(outcome) for M, outcome in own.items() if not outcome.failure}
            ax.plot(
                list(done),
                list(done.values()),
                "o-",
                color=color,
                label={"Optimizer": "r2bo.Optimizer", "GPSampler": "Optuna GPSampler"}.get(
                    method, method
                ),
            )
            for M, outcome in own.items():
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
        "--device", choices=["cpu", "cuda"], default="cpu", help="Optuna always runs on the CPU"
    )
    parser.add_argument("--objectives", type=int, nargs="+", default=[2, 3, 4, 6, 10])
    methods = [OURS[0], *PEERS, *OURS[1:], *STEPS]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--seeds", type=int, default=3, help="data sets")
    parser.add_argument(
        "--repeats", type=int, default=3, help="for each data set, for the fast methods"
    )
    parser.add_argument("--seconds", type=float, default=120, help="the cap on one suggestion")
    parser.add_argument("--gigabytes", type=float, default=12, help="the cap on a process's memory")
    parser.add_argument(
        "--no-kernel", action="store_true", help="skip the kernel's profile and compile time"
    )
    parser.add_argument("--out", type=Path, default=Path("runs/speed"))
    options = parser.parse_args(arguments)
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU and a CUDA build of torch, and none was found")
    outcomes = measure(options)
    draw(outcomes, options)
    kernel = [] if options.no_kernel or options.device == "cuda" else kernel_sections(options)
    report.write_page(
        options.out,
        "speed",
        "Speed",
        options.device,
        "![Time against the number of objectives](speed.png)",
        *tables(outcomes, options),
        *kernel,
    )


if __name__ == "__main__":
    main()
