"""The time and memory of whole plates, and of thousands of results."""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import report
from benchmarks.runner import Result, Run, add_options, complete


class Job(NamedTuple):
    """`beside` names a smaller job, whose time this one's is divided by."""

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
    "the same, 20 times each": Job(
        "Optimizer", 150, 16, noise=0.05, repeats=20, beside="16 at 150 results, noise 0.05"
    ),
}
_OTHERS = {"fit_model": 4, "Optuna": 1, "predict": 96, "shortlist": 16, "predicted front": 64}
for _caller, _q in _OTHERS.items():
    JOBS[_first := f"{_caller}: {_q} at 1,000 results"] = Job(_caller, 1000, _q)
    JOBS[f"{_caller}: {_q} at 10,000 results"] = Job(_caller, 10_000, _q, beside=_first)


def scale_run(name: str, seed: int, most: int) -> Result:
    """Run a job in a new process, so that the peak memory is that of this job alone."""
    job = JOBS[name]
    keywords = {
        "job": job.caller,
        "settings": min(job.settings, most),
        "repeats": job.repeats,
        "noise": job.noise,
        "q": min(job.q, most),
        "seed": seed,
    }
    command = [sys.executable, "-m", "benchmarks.scale_jobs", json.dumps(keywords)]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], timeout=1800)
    return json.loads(output.splitlines()[-1])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "scale")
    parser.set_defaults(workers=1)
    options = parser.parse_args(arguments)
    names = list(JOBS)[:1] if options.tiny else list(JOBS)
    most = 12 if options.tiny else 10_000
    runs = {
        name: [Run(scale_run, name, seed, most) for seed in range(options.seeds)] for name in names
    }
    every = [run for group in runs.values() for run in group]
    results = complete(every, options.runs, options.workers, options.scheduler)

    def mean(name: str, key: str) -> float:
        return np.mean([results[run][key] for run in runs[name]])

    rows = []
    for name in names:
        seconds = mean(name, "seconds")
        smaller = JOBS[name].beside
        growth = f"{seconds / mean(smaller, 'seconds'):.1f} times {smaller}" if smaller else ""
        rows.append([name, f"{seconds:.2f}", growth, f"{mean(name, 'memory') / 1024:.1f}"])
    sections = [
        f"DTLZ2 with ten inputs and three objectives, on one thread: means over {options.seeds} "
        "random data set(s). Times include a fit from the prior. Memory is the peak of the whole "
        "process.",
        report.table(["job", "seconds", "growth", "GB"], rows),
    ]
    report.write_page(
        options.out,
        name="scale",
        title="Plates, and thousands of results",
        command=f"scale --seeds {options.seeds}",
        sections=sections,
    )


if __name__ == "__main__":
    main()
