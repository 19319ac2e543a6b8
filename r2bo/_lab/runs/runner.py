"""Evaluating a function at a log's runs, and keeping workers busy with them."""

import contextlib
import functools
import pickle
import warnings
from concurrent import futures
from typing import Any, Generic, TypeVar

import numpy as np
from tqdm.auto import tqdm

from r2bo._lab.runs.log import Log
from r2bo._lab.runs.saving import View
from r2bo._lab.runs.storage import PathLike
from r2bo._lab.strategy import Progress
from r2bo._support.executors import executor_of, portable
from r2bo._support.progress import showing_waits

V = TypeVar("V", bound=View)
_EXECUTOR_ERRORS = futures.BrokenExecutor, pickle.PicklingError


class Runner(Generic[V]):
    """A front end says what `f` is called with, and how what it returns or raises is recorded.

    With several workers, suggestions are made in another thread, so that a result that comes in
    the meantime is saved at once.
    """

    def __init__(self, view: V, save_to: PathLike | None, where: Any = None) -> None:
        self.view = view
        self.save_to = save_to
        self.where = where
        self.has_stopped = False  # on purpose, before the budget is used
        self._running: dict[futures.Future[Any], list[int]] = {}

    def size(self) -> int:
        """Return how many runs the next call evaluates."""
        return 1

    def count(self, wanted: int) -> int:
        """Return how many of the runs that are wanted now are to be asked for."""
        if wanted <= 0:
            return 0
        left = self.log.count_left(self.log.allowed(self.where))
        return int(min(wanted, left))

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
            executor_of(executor, workers) as pool,
            executor_of(None, min(2, workers)) as proposer,
            tqdm(total=max(told, budget), initial=told, disable=not progress, unit="run") as bar,
            showing_waits(progress),
        ):
            try:
                submit = functools.partial(pool.submit, portable("f", f, executor))
                self._loop(submit, budget=budget, workers=workers, proposer=proposer, bar=bar)
            except BaseException as error:
                self._stop(waits=isinstance(error, Exception))
                raise
        told = len(self.log.numbers("told"))
        if told < budget and not self.has_stopped:
            warnings.warn(f"The pool has run out at {told} of {budget} results.", stacklevel=3)

    def _loop(
        self, submit: Any, *, budget: int, workers: int, proposer: futures.Executor, bar: Any
    ) -> None:
        proposal: futures.Future[Any] | None = None  # the suggestions that are being made
        while True:
            log = self.log
            wanted = self._submit_pending(submit, budget, workers)
            if proposal is None:
                count = self.count(wanted)
                if count:
                    proposal = proposer.submit(log.propose, count, self.where)
            if not self._running and proposal is None:
                return
            for future in self._done(proposal):
                self._record(future)
                bar.update(len(self.log.numbers("told")) - bar.n)
            if proposal is not None and proposal.done():
                self.asked(*proposal.result())
                proposal = None

    def _submit_pending(self, submit: Any, budget: int, workers: int) -> int:
        """Give pending runs to the free workers. Return how many more runs there is room for."""
        size = self.size()
        busy = [number for numbers in self._running.values() for number in numbers]
        free = min(workers * size, budget - len(self.log.numbers("told"))) - len(busy)
        waiting = [number for number in self.log.numbers("pending") if number not in busy]
        for start in range(0, min(free, len(waiting)), size):
            numbers = waiting[start : start + size]
            self._running[submit(self.argument(numbers))] = numbers
        return free - len(waiting)

    def asked(self, values: np.ndarray, progress: Progress) -> None:
        self.keep(self.log.with_asked(values, progress))

    def _done(self, proposal: futures.Future[Any] | None, seconds: float = 1.0) -> list[Any]:
        """Wait for any future, and return the evaluations that have ended.

        The wait is short, since `wait` alone misses cancelled futures, and Ctrl-C on Windows.
        """
        awaited = list(self._running)
        if proposal is not None:
            awaited.append(proposal)
        futures.wait(awaited, timeout=seconds, return_when=futures.FIRST_COMPLETED)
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
            for future in self._done(None, seconds=1.0 if waits else 0.0):
                with contextlib.suppress(BaseException):
                    self._record(future)
            if not waits:
                for future in self._running:
                    future.cancel()
                return
