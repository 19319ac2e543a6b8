"""Listed rows that may be too many to convert at once, and the first pass over them."""

import collections
import sys
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.improvement import Improvement
from r2bo._optim.arguments import Row, meet
from r2bo._search.lazy import upper_bounds
from r2bo._support.executors import executor_of, portable
from r2bo._support.log import logger
from r2bo._support.modules import converted, moved
from r2bo._support.progress import counting

Array = np.ndarray
_MOST_ENTRIES = 2**19  # of the rows that the host scores at once, so that they stay in its cache
_TASK_BYTES = 2**24  # of the rows that are read at once, or sent to a worker
_TASK_ROWS = 2**15
_IN_FLIGHT = 32  # tasks, whose rows may be waiting in memory


class Part:
    """Consecutive rows. In a tuple or a dataclass, Dask would find them and read them early."""

    def __init__(self, start: int, rows: Any) -> None:
        self.start = start
        self.rows = rows


class Library:
    """`n x D` rows: a tensor, a NumPy array or memory map, or a Dask array. They are only read."""

    def __init__(self, choices: Any) -> None:
        is_array = isinstance(choices, Tensor | np.ndarray) or _is_dask(choices)
        if not is_array:
            got = type(choices).__name__
            raise TypeError(f"choices must be a tensor, a NumPy array or a Dask array, got {got}")
        if np.isnan(choices.shape).any():
            raise ValueError(
                f"choices must have a known shape, got {choices.shape}. Call its "
                "compute_chunk_sizes() first."
            )
        if choices.ndim != 2 or choices.shape[0] == 0:
            raise ValueError(
                f"choices must be non-empty with shape n x D, got {tuple(choices.shape)}"
            )
        if not _is_real(choices):
            raise TypeError(
                "choices must hold real numbers or booleans, of up to 64 bits, got dtype "
                f"{choices.dtype}"
            )
        if isinstance(choices, Tensor) and choices.layout != torch.strided:
            raise TypeError(f"choices must be dense, got the layout {choices.layout}")
        self.source: Any = choices.detach() if isinstance(choices, Tensor) else choices

    def __len__(self) -> int:
        return self.source.shape[0]

    def take(self, places: Array) -> Tensor:
        """Return a copy of the rows at some sorted places, in their own dtype."""
        index = places.tolist() if isinstance(self.source, Tensor) else places
        return _loaded(self.source[index], is_local=True)

    def parts(self) -> Iterator[Part]:
        """Yield all rows in order. Nothing is read yet."""
        source = self.source
        if _is_dask(source):  # whose blocks are each read whole
            sizes = list(source.chunks[0])
        else:
            row_bytes = source.shape[1] * source.dtype.itemsize
            size = max(1, min(_TASK_ROWS, _TASK_BYTES // row_bytes))
            sizes = [size] * -(-len(self) // size)
        start = 0
        for size in sizes:
            yield Part(start, source[start : start + size])
            start += size


def _is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "chunks")


def _is_real(array: Any) -> bool:
    if isinstance(array, Tensor):
        return not array.is_complex()
    return array.dtype.kind in "biuf" and array.dtype.itemsize <= 8


def _loaded(part: Any, is_local: bool) -> Tensor:
    """A worker computes its part of a Dask array itself, unless the cluster already holds that."""
    if isinstance(part, Tensor):
        return part
    if _is_dask(part):
        part = part.compute(scheduler=None if is_local or _is_persisted(part) else "synchronous")
    array = np.ma.filled(part.astype(float), np.nan) if np.ma.is_masked(part) else np.asarray(part)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))


def _is_persisted(array: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and bool(distributed.futures_of(array))


class Pass(NamedTuple):
    """Maps a part of a library to bounds on its rows' values, or NaN where constraints fail.

    Attributes:
        size: The most rows that are scored at once.
    """

    improvement: Improvement
    rows: list[Row]
    size: int

    def __call__(self, part: Part, is_local: bool = False) -> Array:
        start = part.start
        like = self.improvement.state.pending
        size = self.size
        if like.is_cpu:
            size = max(1, min(size, _MOST_ENTRIES // like.shape[1]))
        pieces = []
        with torch.no_grad():
            for given in _loaded(part.rows, is_local).split(size):
                _require_finite(given, start)
                X = converted(given, like)
                bounds = upper_bounds(self.improvement, X).cpu()
                is_valid = meet(self.rows, given if given.is_floating_point() else X, tolerance=0.0)
                pieces.append(bounds.where(is_valid.cpu(), torch.nan))
                start += len(given)
        return torch.cat(pieces).numpy()


def _require_finite(rows: Tensor, start: int) -> None:
    if rows.is_floating_point() and not rows.isfinite().all():
        row, column = (~rows.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"choices must be finite, got {rows[row, column].item()} in row {start + row}, "
            f"column {column}"
        )


def first_pass(library: Library, scoring: Pass, executor: Any) -> Array:
    """Return the bounds of all rows."""
    bounds = np.empty(len(library))
    results: Iterator[Array]
    if executor is None:
        results = (scoring(item, is_local=True) for item in library.parts())
    else:
        results = _by_workers(library, scoring, executor)
    start = 0
    with counting(len(library), "row") as done:
        for piece in results:
            bounds[start : start + len(piece)] = piece
            start += len(piece)
            done(len(piece))
    return bounds


def _by_workers(library: Library, scoring: Pass, executor: Any) -> Iterator[Array]:
    """Yield the parts' results in order. One that its worker fails to give is computed here."""
    without_caches = moved(scoring, lambda tensor: tensor)
    waiting: collections.deque[tuple[Any, futures.Future[Array] | None]] = collections.deque()

    def next_result() -> Array:
        item, future = waiting.popleft()
        if future is not None:
            try:
                return future.result()
            except Exception as error:  # a fault of the scoring itself is raised again below
                logger.info("r2bo scores rows itself, since a worker failed with %r.", error)
        return scoring(item, is_local=True)

    with executor_of(executor, 1) as pool:
        task = portable("acq_function", without_caches, executor)
        try:
            for item in library.parts():
                waiting.append((item, _submitted(pool, task, item)))
                if len(waiting) > _IN_FLIGHT:
                    yield next_result()
            while waiting:
                yield next_result()
        finally:
            for _, future in waiting:
                if future is not None:
                    future.cancel()


def _submitted(pool: futures.Executor, task: Callable[..., Array], item: Any) -> Any:
    """Return a future, or `None` if a lost process has broken the pool."""
    try:
        return pool.submit(task, item)
    except futures.BrokenExecutor:
        return None
