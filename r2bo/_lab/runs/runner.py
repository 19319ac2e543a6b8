"""Evaluating a function at a log's runs, and keeping workers busy with them."""

import contextlib
import functools
import pickle
import warnings
from collections.abc import Callable, Iterator
from concurrent import futures
from multiprocessing.reduction import ForkingPickler
from typing import Any, Generic, TypeVar

from tqdm.auto import tqdm

from r2bo._lab.runs.log import Log
from r2bo._lab.runs.saving import View
from r2bo._lab.runs.storage import PathLike

V = TypeVar("V", bound=View)
_EXECUTOR_ERRORS = futures.BrokenExecutor, pickle.PicklingError


class _Inline(futures.Executor):
    """Calls at once, in the caller's thread."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> futures.Future[Any]:
        future: futures.Future[Any] = futures.Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


def _in_process(f: Callable[[Any], Any], argument: Any) -> Any:
    """Call f. An exception that cannot be rebuilt from its pickle would break the whole pool."""
    try:
        return f(argument)
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            raise RuntimeError(f"{type(error).__name__}: {error}") from error
        raise


def _portable(f: Any, executor: Any) -> Any:
    """Return what is sent to the executor in place of f."""
    if hasattr(executor, "get_executor"):
        from distributed.protocol.pickle import dumps

        # A Dask worker that cannot import a task's function dies. In the task, that only raises.
        content = dumps(f)
        return lambda argument: pickle.loads(content)(argument)
    if not isinstance(executor, futures.ProcessPoolExecutor):
        return f
    try:
        ForkingPickler.dumps(f)
    except Exception as error:
        raise TypeError(
            "f must be picklable for a process pool, as a module's own function is, got "
            f"{f!r} ({error})"
        ) from error
    return functools.partial(_in_process, f)


@contextlib.contextmanager
def _executor_of(executor: Any, workers: int) -> Iterator[futures.Executor]:
    """Yield the user's executor, which is left open, or else one of r2bo's own."""
    if hasattr(executor, "get_executor"):  # a Dask client, which repeats a run whose worker dies
        yield executor.get_executor(pure=False)
    elif isinstance(executor, futures.Executor):
        yield executor
    elif executor is None:
        own = futures.ThreadPoolExecutor(workers) if workers > 1 else _Inline()
        try:
            yield own
        finally:
            own.shutdown(wait=False, cancel_futures=True)
    else:
        raise TypeError(
            "executor must be a concurrent.futures.Executor, a Dask Client or None, got "
            f"{executor!r}"
        )


class Runner(Generic[V]):
    """A front end says what `f` is called with, and how what it returns or raises is recorded.

    With several workers, suggestions are made in another thread, so that a result that comes in
    the meantime is saved at once.
    """

    def __init__(self, view: V, save_to: PathLike | None, where: Any = None) -> None:
        self.view, self.save_to, self.where = view, save_to, where
        self.has_stopped = False  # on purpose, before the budget is used
        self._running: dict[futures.Future[Any], list[int]] = {}

    def size(self) -> int:
        """Return how many runs the next call evaluates."""
        return 1

    def count(self, wanted: int) -> int:
        """Return how many of the runs that are wanted now are to be asked for."""
        return (
            int(min(wanted, self.log.count_left(self.log.allowed(self.where)))) if wanted > 0 else 0
        )

    def argument(self, numbers: list[int]) -> Any:
        raise NotImplementedError

    def returned(self, numbers: list[int], result: Any) -> None:
        raise NotImplementedError

    def raised(self, numbers: list[int], error: Exception) -> None:
        raise error

    @property
    def log(self) -> Log:
        return self.view._log

    def keep(self, log: Log) -> None:
        self.view._log = log
        if self.save_to is not None:
            self.view.save(self.save_to)

    def run(
        self, f: Any, budget: int, progress: bool, executor: Any = None, workers: int = 1
    ) -> None:
        """Go on until the log has `budget` results."""
        told = len(self.log.numbers("told"))
        with (
            _executor_of(executor, workers) as pool,
            _executor_of(None, min(2, workers)) as thinker,
            tqdm(total=max(told, budget), initial=told, disable=not progress, unit="run") as bar,
        ):
            try:
                self._loop(
                    functools.partial(pool.submit, _portable(f, executor)),
                    budget,
                    workers,
                    thinker,
                    bar,
                )
            except BaseException as error:
                self._stop(waits=isinstance(error, Exception))
                raise
        if (told := len(self.log.numbers("told"))) < budget and not self.has_stopped:
            warnings.warn(f"The pool has run out at {told} of {budget} results.", stacklevel=3)

    def _loop(
        self, submit: Any, budget: int, workers: int, thinker: futures.Executor, bar: Any
    ) -> None:
        asking: list[futures.Future[Any]] = []
        while True:
            log, size = self.log, self.size()
            busy = [number for numbers in self._running.values() for number in numbers]
            free = min(workers * size, budget - len(log.numbers("told"))) - len(busy)
            waiting = [number for number in log.numbers("pending") if number not in busy]
            for start in range(0, min(free, len(waiting)), size):
                numbers = waiting[start : start + size]
                self._running[submit(self.argument(numbers))] = numbers
            if not asking and (count := self.count(free - len(waiting))):
                asking = [thinker.submit(log.propose, count, self.where)]
            if not (self._running or asking):
                return
            for future in self._done(asking):
                self._record(future)
                bar.update(len(self.log.numbers("told")) - bar.n)
            if asking and asking[0].done():
                self.asked(*asking.pop().result())

    def asked(self, *proposal: Any) -> None:
        self.keep(self.log.with_asked(*proposal))

    def _done(self, others: list[futures.Future[Any]], seconds: float = 1.0) -> list[Any]:
        """Wait for any future. `wait` alone misses cancelled ones, and Ctrl-C on Windows."""
        futures.wait([*self._running, *others], seconds, futures.FIRST_COMPLETED)
        return [future for future in self._running if future.done()]

    def _record(self, future: futures.Future[Any]) -> None:
        """Record a finished evaluation. One that was stopped from outside stays pending."""
        numbers = self._running.pop(future)
        error = futures.CancelledError() if future.cancelled() else future.exception()
        if isinstance(error, futures.CancelledError):
            raise RuntimeError(
                f"executor must stay open while it has runs, got run {numbers[0]} cancelled. The "
                "runs that were not evaluated stay pending."
            ) from error
        if error is None:
            self.returned(numbers, future.result())
        elif isinstance(error, Exception) and not isinstance(error, _EXECUTOR_ERRORS):
            self.raised(numbers, error)
        else:
            raise error

    def _stop(self, waits: bool) -> None:
        """Keep what has finished, and either wait for the rest or cancel it.

        Dask lets a running evaluation be cancelled, and then drops its result.
        """
        while self._running:
            for future in self._done([], float(waits)):
                with contextlib.suppress(BaseException):
                    self._record(future)
            if not waits:
                for future in self._running:
                    future.cancel()
                return
