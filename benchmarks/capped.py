"""Run a measurement in a subprocess, under caps on its time and memory."""

import contextlib
import multiprocessing
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import psutil
import torch

from benchmarks.runner import limit_blas, use_own_tools


class Outcome(NamedTuple):
    results: list[Any]
    peak_gb: float  # of the whole process, or of the GPU if the work ran there
    failure: str | None


def clock(device: str) -> float:
    """Return the time, once the device has finished its work."""
    if device.startswith("cuda"):
        torch.cuda.synchronize(device)
    return time.perf_counter()


def thread_counts(is_peer: bool) -> Iterator[int]:
    """Set torch to each number of threads at which to time a method. The fastest time counts.

    A peer may be faster on one thread or on all. r2bo gets only the default.
    """
    default = torch.get_num_threads()
    try:
        for count in sorted({1, default}) if is_peer else [default]:
            torch.set_num_threads(count)
            yield count
    finally:
        torch.set_num_threads(default)


def fastest(
    work: Callable[..., Any],
    *,
    is_peer: bool,
    seed: int,
    prepare: Callable[[], tuple[Any, ...]] = tuple,
    device: str = "cpu",
) -> Generator[None, None, tuple[float, Any]]:
    """Time `work` at each of the `thread_counts`. Return the least seconds, and its last result.

    Call it with `yield from`. It yields after each try, so each has the cap of `run_capped`.

    Args:
        seed: Torch's seed at the start of each try.
        prepare: Returns fresh arguments for `work` before each try, and is not timed.
    """
    times = []
    for _ in thread_counts(is_peer):
        arguments = prepare()
        torch.manual_seed(seed)
        start = clock(device)
        result = work(*arguments)
        times.append(clock(device) - start)
        yield None
    return min(times), result


def _child(pipe: Any, function: Callable[..., Iterator[Any]], arguments: tuple[Any, ...]) -> None:
    try:
        use_own_tools()
        limit_blas()
        with warnings.catch_warnings(record=True):
            for result in function(*arguments):
                on_gpu = torch.cuda.max_memory_allocated() if torch.cuda.is_initialized() else 0
                pipe.send(("result", result, on_gpu))
        pipe.send(("end", None, 0))
    except Exception as error:
        pipe.send(("end", f"failed: {error!r}"[:120], 0))


def run_capped(
    function: Callable[..., Iterator[Any]], *arguments: Any, seconds: float, gigabytes: float
) -> Outcome:
    """Collect what a generator yields, allowing it `seconds` for each item. `None` is not kept."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, function, arguments))
    process.start()
    sender.close()
    watched, results, peak, gpu_peak, last = psutil.Process(process.pid), [], 0, 0, time.monotonic()
    try:
        while True:
            with contextlib.suppress(psutil.NoSuchProcess):
                peak = max(peak, watched.memory_info().rss)
            if peak > gigabytes * 1e9:
                failure = f"did not finish: over {gigabytes:g} GB"
                break
            if time.monotonic() - last > seconds:
                failure = f"did not finish in {seconds:g} s"
                break
            if receiver.poll(0.05):
                kind, value, on_gpu = receiver.recv()
                if kind == "end":
                    failure = value
                    break
                results += [] if value is None else [value]
                last, gpu_peak = time.monotonic(), max(gpu_peak, on_gpu)
    except EOFError:
        failure = "did not finish: the process died"
    finally:
        process.kill()
        process.join()
    return Outcome(results, (gpu_peak or peak) / 1e9, failure)
