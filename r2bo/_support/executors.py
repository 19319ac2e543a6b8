"""Where a user's function is evaluated: in this thread, other threads, processes, or Dask."""

import contextlib
import functools
import pickle
import traceback
from collections.abc import Callable, Iterator
from concurrent import futures
from multiprocessing.reduction import ForkingPickler
from typing import Any


class _Inline(futures.Executor):
    """Calls at once, in the caller's thread."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> futures.Future[Any]:
        future: futures.Future[Any] = futures.Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


def _survives_pickling(error: Exception) -> bool:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return False
    return True


def _in_process(f: Callable[[Any], Any], argument: Any) -> Any:
    """Call f. An exception that cannot be rebuilt from its pickle would break the whole pool."""
    try:
        return f(argument)
    except Exception as error:
        if _survives_pickling(error):
            raise
        plain = RuntimeError(f"{type(error).__name__}: {error}")
        plain.add_note(traceback.format_exc())
    raise plain  # unchained, since importing Dask makes an exception's causes part of its pickle


def portable(name: str, f: Any, executor: Any) -> Any:
    """Return what is sent to the executor in place of f, which comes from the argument `name`."""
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
            f"{name} must be picklable for a process pool, as a module's own functions and "
            f"classes are, got one that is not: {error}"
        ) from error
    return functools.partial(_in_process, f)


@contextlib.contextmanager
def executor_of(executor: Any, workers: int) -> Iterator[futures.Executor]:
    """Yield the user's executor, which is left open, or else one of r2bo's own."""
    if hasattr(executor, "get_executor"):  # a Dask client, which repeats a run whose worker dies
        yield executor.get_executor(pure=False)
    elif isinstance(executor, futures.Executor):
        yield executor
    elif executor is None:
        executor = futures.ThreadPoolExecutor(workers) if workers > 1 else _Inline()
        try:
            yield executor
        finally:
            executor.shutdown(wait=False, cancel_futures=True)
    else:
        raise TypeError(
            "executor must be a concurrent.futures.Executor, a Dask Client or None, got "
            f"{executor!r}"
        )
