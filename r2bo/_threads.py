"""Holding thread pools back during small jobs, where their barriers cost more than they save."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from threadpoolctl import ThreadpoolController


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """Limit NumPy's and SciPy's threads, which would spin against torch's and the kernel's."""
    return _pools().limit(limits=1, user_api="blas")


@contextlib.contextmanager
def one_torch_thread(when: bool) -> Iterator[None]:
    """Limit torch's threads. With a busy core, each small parallel operation waits milliseconds."""
    before = torch.get_num_threads()
    if not when or before == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
