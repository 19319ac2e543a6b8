"""Progress bars for fits and batches, which appear only once those have taken some seconds."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

from tqdm.auto import tqdm

from r2bo._support import checks

_DELAY = 2.0
_is_shown = contextvars.ContextVar("is_shown", default=False)


@contextlib.contextmanager
def showing(progress: bool) -> Iterator[None]:
    token = _is_shown.set(checks.flag("progress", progress))
    try:
        yield
    finally:
        _is_shown.reset(token)


@contextlib.contextmanager
def counting(total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that takes how many more of the `total` are done."""
    if not _is_shown.get():
        yield lambda count: None
        return
    with tqdm(total=total, unit=unit, delay=_DELAY) as bar:
        yield bar.update


def each(items: range, unit: str) -> Iterator[int]:
    with counting(len(items), unit) as done:
        for item in items:
            yield item
            done(1)
