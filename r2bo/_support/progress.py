"""Progress bars for fits and batches, which appear only once those have taken some seconds."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

from tqdm.auto import tqdm

from r2bo._support import checks

_DELAY = 2.0
_is_shown = contextvars.ContextVar("is_shown", default=False)
_watchers: list[bool] = []  # the `progress` of each call that is running


@contextlib.contextmanager
def showing(progress: bool) -> Iterator[None]:
    token = _is_shown.set(checks.flag("progress", progress))
    try:
        with showing_waits(progress):
            yield
    finally:
        _is_shown.reset(token)


@contextlib.contextmanager
def showing_waits(progress: bool) -> Iterator[None]:
    """Show only the lines of `waiting`. Those come from any thread."""
    _watchers.append(progress)
    try:
        yield
    finally:
        _watchers.remove(progress)


@contextlib.contextmanager
def counting(total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that takes how many more of the `total` are done."""
    if not _is_shown.get():
        yield lambda count: None
        return
    with tqdm(total=total, unit=unit, delay=_DELAY) as bar:
        yield bar.update


@contextlib.contextmanager
def waiting(message: str) -> Iterator[None]:
    """Show a line for as long as the block runs."""
    with contextlib.ExitStack() as stack:
        if any(_watchers):
            stack.enter_context(tqdm(desc=message, bar_format="{desc}", leave=False))
        yield


def each(items: range, unit: str) -> Iterator[int]:
    with counting(len(items), unit) as done:
        for item in items:
            yield item
            done(1)
