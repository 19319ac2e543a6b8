"""Whole plates and thousands of results, beside an earlier release."""

import argparse
from typing import NamedTuple

import numpy as np

from benchmarks import release, report, scale_jobs
from benchmarks.runner import Result, Run, add_options, complete


class Job(NamedTuple):
    """`beside` is the job to compare with. Without one, that is the same job on the release."""

    caller: str
    settings: int
    q: int
    noise: float = 0.0
    repeats: int = 1
    beside: str | None = None


JOBS = {
    "a plate of 96 at 200 results": Job("Campaign", 200, 96),
    "a plate of 384": Job("Campaign", 200, 384, beside="a plate of 96 at 200 results"),
    "16 at 2,000 results": Job("Optimizer", 2000, 16),
    "16 at 2,000 results, noise 0.05": Job("Optimizer", 2000, 16, 0.05),
    "16 at 1,000 results": Job("Optimizer", 1000, 16),
    "16 at 10,000 results": Job("Optimizer", 10_000, 16, beside="16 at 1,000 results"),
    "16 at 150 results, noise 0.05": Job("Optimizer", 150, 16, 0.05),
    "the same, 20 times each": Job("Optimizer", 150, 16, 0.05, 20, "16 at 150 results, noise 0.05"),
}
_OTHERS = {"fit_model": 4, "Optuna": 1, "predict": 96, "shortlist": 16, "predicted front": 64}
for _caller, _q in _OTHERS.items():
    JOBS[_first := f"{_caller}: {_q} at 1,000 results"] = Job(_caller, 1000, _q)
    JOBS[f"{_caller}: {_q} at 10,000 results"] = Job(_caller, 10_000, _q, beside=_first)


def scale_run(name: str, seed: int, most: int, commit: str | None) -> Result:
    job = JOBS[name]
    sizes = min(job.settings, most), job.repeats, job.noise, min(job.q, most)
    return release.call(commit, scale_jobs.run, job.caller, *sizes, seed)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "scale")
    parser.set_defaults(workers=1)
    parser.add_argument("--release", default=release.RELEASE, help="the commit to compare with")
    options = parser.parse_args(arguments)
    names, most = (list(JOBS)[:1], 12) if options.tiny else (list(JOBS), 10_000)

    def runs(name: str, commit: str | None) -> list[Run]:
        return [Run(scale_run, name, s, most, (("commit", commit),)) for s in range(options.seeds)]

    pairs = {
        name: (runs(name, None), runs(other or name, None if other else options.release or None))
        for name in names
        for other in [JOBS[name].beside]
    }
    every = [run for pair in pairs.values() for both in zip(*pair, strict=True) for run in both]
    results, rows = complete(every, options.runs, options.workers, options.scheduler), []
    for name, pair in pairs.items():
        ours, theirs = (
            {
                key: np.mean([results[run][key] for run in one])
                for key in ("seconds", "gain", "memory")
            }
            for one in pair
        )
        ratio, other = ours["seconds"] / theirs["seconds"], JOBS[name].beside
        compared = f"{ratio:.1f} times {other}" if other else f"**{1 / ratio:.1f}** times faster"
        gain = f"{ours['gain'] / theirs['gain']:.1%}" if theirs["gain"] > 1e-9 and not other else ""
        rows.append(
            [name, f"{ours['seconds']:.2f}", compared, gain, f"{ours['memory'] / 1024:.1f}"]
        )
    report.write_page(
        options.out,
        "scale",
        "Plates, and thousands of results",
        "cpu",
        f"DTLZ2 with ten inputs and three objectives, on one thread, beside the release "
        f"{options.release}: means over {options.seeds} random data set(s). Times include "
        "a fit from the prior. Gain is the true hypervolume that the points add, as a share of the "
        "release's. Memory is the peak of the whole process.",
        report.table(["job", "seconds", "compared", "gain", "GB"], rows),
    )


if __name__ == "__main__":
    main()
