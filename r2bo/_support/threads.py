"""Using threads for large jobs, and holding thread pools back during small ones."""

import contextlib
import functools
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


@functools.cache
def _workers(process: int) -> ThreadPoolExecutor:
    """Return a process's pool. A forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), "r2bo")


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map over items on up to torch's number of threads.

    Plain threads, since Numba's own pools are either not fork-safe or not thread-safe, and spin
    against torch's.
    """
    count = min(torch.get_num_threads(), len(items))
    if count <= 1:
        return [function(item) for item in items]
    shares = [items[len(items) * k // count : len(items) * (k + 1) // count] for k in range(count)]
    others = [_workers(os.getpid()).submit(list, map(function, share)) for share in shares[1:]]
    results = [function(item) for item in shares[0]]
    return results + [result for other in others for result in other.result()]


class _Shared:
    """A process-wide setting, as it was before the first of any overlapping calls changed it."""

    def __init__(self, read: Callable[[], Any]) -> None:
        self._read, self._lock, self._users, self._before = read, threading.Lock(), 0, None

    @contextlib.contextmanager
    def changed(self, restore: Callable[[Any, bool], Any]) -> Iterator[None]:
        """On leaving, call `restore` with the first reading, and whether no other call is left."""
        with self._lock:
            self._before = self._before if self._users else self._read()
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
    return _blas.changed(lambda limiter, last: last and limiter.restore_original_limits())


@contextlib.contextmanager
def one_torch_thread(like: torch.Tensor, num_points: int = 0) -> Iterator[None]:
    """Limit torch's threads, for work on the CPU with few points and on tensors like that given.

    With a busy core, each small parallel operation waits milliseconds.
    """
    if not like.is_cpu or num_points > _FEW_POINTS or torch.get_num_threads() == 1:
        yield
        return
    # Each thread keeps a count of its own, so each must restore it.
    with _torch.changed(lambda before, _: torch.set_num_threads(before)):
        torch.set_num_threads(1)
        yield
