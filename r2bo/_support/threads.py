"""Using threads for large jobs, and holding thread pools back during small ones."""

import contextlib
import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_FEW_POINTS = 256  # up to here, GPs are conditioned on one thread
_kept_count = contextvars.ContextVar("r2bo's threads", default=0)


@functools.cache
def _workers(process: int) -> ThreadPoolExecutor:
    """Return a process's pool. A forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), "r2bo")


def num_threads() -> int:
    """Return over how many threads r2bo may split a large job."""
    return _kept_count.get() or torch.get_num_threads()


@contextlib.contextmanager
def keeping_threads() -> Iterator[None]:
    """Keep `num_threads` as it is now, even where torch's own threads are held back."""
    token = _kept_count.set(num_threads())
    try:
        yield
    finally:
        _kept_count.reset(token)


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map over items on up to `num_threads` threads.

    Plain threads, since Numba's own pools are either not fork-safe or not thread-safe, and spin
    against torch's.
    """
    count = min(num_threads(), len(items))
    if count <= 1:
        return [function(item) for item in items]
    edges = [len(items) * k // count for k in range(count + 1)]
    first, *others = (items[start:end] for start, end in itertools.pairwise(edges))
    futures = [_workers(os.getpid()).submit(list, map(function, share)) for share in others]
    results = [function(item) for item in first]  # this thread takes a share too
    for future in futures:
        results.extend(future.result())
    return results


class _Shared:
    """A process-wide setting, as it was before the first of any overlapping calls changed it."""

    def __init__(self, read: Callable[[], Any]) -> None:
        self._read = read
        self._lock = threading.Lock()
        self._users = 0
        self._before: Any = None

    @contextlib.contextmanager
    def changed(self, restore: Callable[[Any, bool], Any]) -> Iterator[None]:
        """On leaving, call `restore` with the first reading, and whether no other call is left."""
        with self._lock:
            if self._users == 0:
                self._before = self._read()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                restore(self._before, not self._users)


_pools = functools.cache(ThreadpoolController)
_blas = _Shared(lambda: _pools().limit(limits=1, user_api="blas"))
_torch = _Shared(torch.get_num_threads)


def one_blas_thread() -> contextlib.AbstractContextManager[None]:
    """Limit NumPy's and SciPy's threads, which would spin against torch's and r2bo's own."""

    def restore(limiter: Any, is_last: bool) -> None:
        if is_last:
            limiter.restore_original_limits()

    return _blas.changed(restore)


@contextlib.contextmanager
def one_torch_thread(like: torch.Tensor, num_points: int = 0) -> Iterator[None]:
    """Limit torch's threads, if the tensor `like` is on the CPU and the points are few.

    With a busy core, each small parallel operation waits milliseconds.
    """
    if not like.is_cpu or num_points > _FEW_POINTS or torch.get_num_threads() == 1:
        yield
        return
    # Each thread keeps a count of its own, so each must restore it.
    with _torch.changed(lambda before, _: torch.set_num_threads(before)):
        torch.set_num_threads(1)
        yield
