"""The whole loop in one call."""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from r2bo import _checks
from r2bo._checks import ArrayLike
from r2bo._loop.optimizer import Optimizer, Schedule
from r2bo._loop.storage import PathLike
from r2bo._random import resolve_seed
from r2bo._utilities import R2Utility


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
) -> OptimizationResult:
    """Optimize `f`: 2(D + 1) Sobol points, then `num_iterations` batches of `q` suggestions.

    If `f` raises or the user interrupts, the exception gets the run so far as its `result`
    attribute, and a note names a file that `Optimizer.load` opens.

    Args:
        f: Maps up to `q x D` points to their M objectives, followed by any constraints. NaN marks a
            missing value.
        progress: Show a progress bar.
        save_to: A new file, in which the run is saved after every batch.

    The other arguments are those of `Optimizer`.
    """
    if not callable(f):
        raise TypeError(f"f must be a callable, got {f!r}")
    num_iterations = _checks.integer("num_iterations", num_iterations, low=0)
    q = _checks.integer("q", q, high=_checks.MAX_BATCH)
    if save_to is not None and os.path.exists(save_to):
        raise FileExistsError(
            f"save_to must be a new file, got {str(save_to)!r}. Resume a run with Optimizer.load."
        )
    keywords: dict[str, Any] = {
        "utility": utility,
        "schedule": schedule,
        "maximize": maximize,
        "seed": resolve_seed(seed),
        "num_constraints": num_constraints,
    }
    # The arguments are checked before the first evaluation, which may be what tells M.
    declared = _declared_objectives(utility, maximize)
    optimizer = Optimizer(bounds, declared or 1, **keywords)
    initial = 2 * (optimizer.X.shape[1] + 1)
    _checks.limit("the number of evaluations", initial + q * num_iterations, _checks.MAX_POINTS)
    sizes = [min(q, initial - start) for start in range(0, initial, q)] + [q] * num_iterations
    if save_to is not None:
        optimizer.save(save_to)
    try:
        with tqdm(total=sum(sizes), disable=not progress, unit="point") as bar:
            for size in sizes:
                X = optimizer.ask(size)
                returned = f(X.clone())
                Y = _read_results(returned, size)
                if declared is None:
                    declared = max(1, Y.shape[1] - num_constraints)
                    optimizer = Optimizer(bounds, declared, **keywords)
                    optimizer.ask(size)
                # Told before the check, so that an infinite value loses none of the other rows.
                optimizer.tell(X, Y.masked_fill(Y.isinf(), torch.nan))
                _checks.finite("the values of f", Y, allow_nan=True)
                if save_to is not None:
                    optimizer.save(save_to)
                bar.update(size)
    except BaseException as error:
        _rescue(error, optimizer, save_to)
        raise
    return _result(optimizer)


def _declared_objectives(utility: Any, maximize: Any) -> int | None:
    if hasattr(maximize, "__len__") and getattr(maximize, "ndim", 1) == 1:
        return len(maximize)
    return utility._check_widths() if isinstance(utility, R2Utility) else None


def _read_results(returned: Any, size: int) -> Tensor:
    Y = _checks.as_tensor("the values of f", returned, "q x M")
    if Y.ndim == 1 and size == 1:
        Y = Y[None]
    if Y.ndim != 2 or len(Y) != size or Y.numel() == 0:
        raise ValueError(
            f"f must return shape {size} x M for {size} points, got shape {tuple(Y.shape)}: "
            f"{returned!r}"
        )
    return Y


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
