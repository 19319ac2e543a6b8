"""The whole loop in one call."""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from r2bo import _checks
from r2bo import _labels as tables
from r2bo._checks import ArrayLike
from r2bo._loop import storage
from r2bo._loop.optimizer import FORMAT, Optimizer
from r2bo._loop.storage import PathLike
from r2bo._random import resolve_seed
from r2bo._strategy import Schedule
from r2bo._utilities import R2Utility, check_utility


@dataclass(frozen=True)
class OptimizationResult:
    """All evaluations in order, the Pareto optimal ones, and the optimizer to go on with."""

    X: Tensor
    Y: Tensor
    pareto_X: Tensor
    pareto_Y: Tensor
    optimizer: Optimizer


def optimize(
    f: Callable[[Tensor], ArrayLike],
    bounds: ArrayLike,
    num_iterations: int,
    *,
    utility: R2Utility | None = None,
    schedule: Schedule = "auto",
    q: int = 1,
    maximize: bool | Sequence[bool] = True,
    seed: int | None = None,
    progress: bool = True,
    num_constraints: int = 0,
    save_to: PathLike | None = None,
    rules: bool = True,
    num_initial: int | None = None,
) -> OptimizationResult:
    """Optimize `f` in 2(D + 1) evaluations, and then `num_iterations` batches of `q` more.

    `num_initial` says how many of all those are Sobol points, and does not change their number.

    If `f` raises or the user interrupts, the exception gets the run so far as its `result`
    attribute, and a note names a file that `Optimizer.load` opens.

    Args:
        f: Maps up to `q x D` points to one row for each: M objectives, followed by any constraints.
            NaN marks a missing value.
        progress: Show a progress bar.
        save_to: A file with no results yet, in which the run is saved after every batch.

    The other arguments are those of `Optimizer`.
    """
    if not callable(f):
        raise TypeError(f"f must be a callable, got {f!r}")
    num_iterations = _checks.integer("num_iterations", num_iterations, low=0)
    q = _checks.integer("q", q, high=_checks.MAX_BATCH)
    keywords: dict[str, Any] = {
        "schedule": schedule,
        "maximize": maximize,
        "seed": resolve_seed(seed),
        "num_constraints": num_constraints,
        "rules": rules,
        "num_initial": num_initial,
    }
    # The arguments are checked before the first evaluation, which may be what tells M.
    check_utility(utility, optional=True)
    M = _count(maximize) or (None if utility is None else utility.check())
    optimizer = Optimizer(bounds, M or 1, utility=utility if M else None, **keywords)
    initial = 2 * (_checks.box("bounds", bounds, "D").shape[1] + 1)
    _checks.limit("the number of evaluations", initial + q * num_iterations, _checks.MAX_POINTS)
    sizes = [min(q, initial - start) for start in range(0, initial, q)] + [q] * num_iterations
    if save_to is not None:
        _check_free(save_to)
    untold, unsure = None, False
    try:
        with tqdm(total=sum(sizes), disable=not progress, unit="point") as bar:
            for index, size in enumerate(sizes):
                X = optimizer.ask(size)
                untold = X, (returned := f(X.clone()))
                Y = _checks.as_tensor("the values of f", returned, "q x M")
                if unsure and index == 1 and Y.shape == (len(optimizer.X), 1):
                    optimizer = _transposed(optimizer, bounds, utility, keywords, save_to)
                Y = _as_rows(Y, size, returned)
                if index == 0:
                    M = _count(maximize) or max(1, Y.shape[1] - num_constraints)
                    fitting = Optimizer(bounds, M, utility=utility, **keywords)
                    fitting.ask(size)
                    optimizer, unsure = fitting, tables.may_be_columns(returned, Y)
                    if unsure and len(sizes) > 1:  # the shape of one point's result will tell
                        sizes[1:2] = [part for part in (1, sizes[1] - 1) if part]
                    elif unsure:
                        tables.refuse_tuple("the values of f", returned, Y)
                optimizer.tell(X, tables.like(returned, Y))
                untold = None
                if save_to is not None:
                    optimizer.save(save_to)
                bar.update(size)
    except BaseException as error:
        _rescue(error, optimizer, save_to)
        if untold is not None:
            error.add_note(f"At {untold[0].tolist()}, f returned {untold[1]!r}. That is not saved.")
        raise
    return _result(optimizer)


def _count(maximize: Any) -> int | None:
    listed = hasattr(maximize, "__len__") and getattr(maximize, "ndim", 1) == 1
    return len(maximize) if listed else None


def _check_free(path: PathLike) -> None:
    """Refuse a path that is in use or cannot be written, and leave nothing there."""
    if os.path.isdir(path) or not storage.can_replace(
        path, lambda content: not FORMAT.parse(content, path)["X"]
    ):
        raise FileExistsError(
            f"save_to must be a new file, got {str(path)!r}. Resume a run with Optimizer.load."
        )
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"save_to must be in a folder that exists, got {str(path)!r}")
    tempfile.TemporaryFile(dir=folder).close()


def _as_rows(Y: Tensor, size: int, returned: Any) -> Tensor:
    Y = Y[None] if Y.ndim == 1 and size == 1 else Y
    if Y.ndim != 2 or len(Y) != size or Y.numel() == 0:
        raise ValueError(
            f"f must return shape {size} x M for {size} points, one row for each, got shape "
            f"{tuple(Y.shape)}: {returned!r}"
        )
    return Y


def _transposed(
    wrong: Optimizer,
    bounds: ArrayLike,
    utility: Any,
    keywords: dict[str, Any],
    path: PathLike | None,
) -> Optimizer:
    """Return the run with its first batch read as columns, so that it is rescued rightly."""
    M = wrong.Y.shape[1] - keywords["num_constraints"]
    optimizer = Optimizer(bounds, M, utility=utility, **keywords)
    optimizer.tell(optimizer.ask(len(wrong.X)), wrong.Y.mT)
    if path is not None:
        os.remove(path)
    return optimizer


def _result(optimizer: Optimizer) -> OptimizationResult:
    return OptimizationResult(
        optimizer.X, optimizer.Y, optimizer.pareto_X, optimizer.pareto_Y, optimizer
    )


def _rescue(error: BaseException, optimizer: Optimizer, path: PathLike | None) -> None:
    if not hasattr(error, "result"):
        vars(error)["result"] = _result(optimizer)
    if len(optimizer.X) == 0:
        return
    note = f"The {len(optimizer.X)} finished evaluations are in this exception's `result`"
    try:
        if path is None:
            handle, path = tempfile.mkstemp(prefix="r2bo-run-", suffix=".json")
            os.close(handle)
        optimizer.save(path)
        error.add_note(f"{note}, and in {path}, which Optimizer.load opens.")
    except OSError as failure:
        error.add_note(f"{note}. They could not be saved: {failure}")
