"""Seeded runs, saved one by one and skipped when done: on local cores, or on a Dask cluster."""

import argparse
import contextlib
import json
import multiprocessing
import os
import re
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import threadpoolctl
import torch
from tqdm import tqdm

from r2bo._lab.runs import write_atomically

Result = dict[str, Any]


class Run(NamedTuple):
    """Everything that decides a run's result. `settings` are sorted (name, value) pairs."""

    function: Callable[..., Result]
    problem: str
    seed: int
    iterations: int
    settings: tuple[tuple[str, Any], ...] = ()

    @property
    def filename(self) -> str:
        parts = [self.function.__name__, self.problem, *(f"{k}={v}" for k, v in self.settings)]
        return (
            re.sub(r"[^\w=.,-]", "_", ",".join([*parts, f"n={self.iterations},seed={self.seed}"]))
            + ".json"
        )


def add_options(parser: argparse.ArgumentParser, name: str) -> None:
    parser.add_argument("--seeds", type=int, default=5, help="seeds 0, 1, ... to run")
    parser.add_argument("--tiny", action="store_true", help="a smoke test, at a tiny size")
    parser.add_argument(
        "--workers", type=int, default=os.cpu_count(), help="local processes; 0 runs in this one"
    )
    parser.add_argument(
        "--scheduler", help="a Dask cluster's address; its workers must import `benchmarks`"
    )
    parser.add_argument("--runs", type=Path, default=Path("runs/raw"), help="where runs are saved")
    parser.add_argument(
        "--out", type=Path, default=Path("runs") / name, help="for tables and plots"
    )


def use_own_tools() -> None:
    """BoTorch's compiled hypervolume kernel needs this environment's ninja on PATH."""
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


def limit_blas() -> None:
    """NumPy's and SciPy's threads spin against torch's, which slows BoTorch's fit severalfold."""
    threadpoolctl.threadpool_limits(1, "blas")


def _execute(run: Run, threads: int | None = 1) -> Result:
    use_own_tools()
    limit_blas()
    if threads:
        torch.set_num_threads(threads)
    torch.manual_seed(run.seed)
    return run.function(run.problem, run.seed, run.iterations, **dict(run.settings))


@contextlib.contextmanager
def _executor(workers: int, scheduler: str | None) -> Iterator[Executor]:
    if scheduler is None:
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        from distributed import Client

        with Client(scheduler) as client:  # Dask repeats a run whose worker dies
            yield client.get_executor(pure=False)


def complete(
    runs: list[Run], folder: Path, workers: int, scheduler: str | None = None
) -> dict[Run, Result]:
    """Do the runs that are not in `folder` yet, and return the results of all."""
    folder.mkdir(parents=True, exist_ok=True)
    todo = [run for run in dict.fromkeys(runs) if not (folder / run.filename).exists()]
    print(f"{len(set(runs)) - len(todo)} runs are done already, and {len(todo)} to do.", flush=True)
    failures = []
    if workers == 0 and scheduler is None:
        for run in tqdm(todo, unit="run"):
            write_atomically(folder / run.filename, json.dumps(_execute(run, None)).encode())
    elif todo:
        with _executor(workers, scheduler) as executor:
            futures = {executor.submit(_execute, run): run for run in todo}
            for future in tqdm(as_completed(futures), total=len(todo), unit="run"):
                if future.exception() is None:
                    write_atomically(
                        folder / futures[future].filename, json.dumps(future.result()).encode()
                    )
                else:
                    failures.append(f"{futures[future].filename}: {future.exception()!r}")
    if failures:
        raise RuntimeError("These runs failed. The others are saved.\n" + "\n".join(failures))
    return {run: json.loads((folder / run.filename).read_text()) for run in runs}
