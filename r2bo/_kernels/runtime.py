"""Compiling kernels, and running them on several threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch

# Starting a thread costs about as much as this many multiplications in a kernel.
_WORK_PER_THREAD = 8_000_000

# For the parts of a kernel. They allocate nothing, so they need no reference counting.
inline = numba.njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, _nrt=False)


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first call, without the GIL, and cache on disk where a folder is writable."""

    def decorate(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(cache=True, **settings)(function)
        except RuntimeError:  # Numba found no writable cache folder
            return numba.njit(**settings)(function)

    return decorate


def in_parallel(run: Callable[[int, int], None], count: int, work: int) -> None:
    """Call `run(start, stop)` on parts of `range(count)`, on up to torch's number of threads.

    Plain threads, since Numba's own pools are either not fork-safe or not thread-safe, and spin
    against torch's.
    """
    parts = min(torch.get_num_threads(), count, work // _WORK_PER_THREAD)
    if parts <= 1:
        run(0, count)
        return
    edges = [count * part // parts for part in range(parts + 1)]
    with ThreadPoolExecutor(parts - 1) as pool:
        others = [pool.submit(run, edges[part], edges[part + 1]) for part in range(1, parts)]
        run(0, edges[1])
        for other in others:
            other.result()
