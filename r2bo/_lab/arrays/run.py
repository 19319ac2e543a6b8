"""The whole loop in one call."""

import dataclasses
import os
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from r2bo._fitting.goals import Goals
from r2bo._lab.arrays.optimizer import Optimizer
from r2bo._lab.runs import PathLike, Runner, storage
from r2bo._lab.strategy import Progress, Schedule
from r2bo._support import checks, labels
from r2bo._support.checks import ArrayLike
from r2bo._utilities.base import R2Utility, check_utility


@dataclasses.dataclass(frozen=True)
class OptimizationResult:
    """What `optimize` returns.

    Attributes:
        X: The `n x D` points, in the order of their evaluation.
        Y: Their results as `f` gave them: the objectives, and then any constraints.
        pareto_X: The points whose results are complete, feasible and not dominated.
        pareto_Y: Their results.
        optimizer: The `Optimizer`, to go on with.

    Examples:
        >>> result = optimize(lambda X: X.repeat(1, 2), [[0], [1]], 0, progress=False)
        >>> len(result.X), len(result.pareto_X)
        (4, 1)
    """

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
    """Optimize a function over a box, and return all its evaluations and their front.

    It makes 2(D + 1) evaluations, and then `num_iterations` batches of `q` more. If `f` raises or
    you interrupt, the exception gets the run so far as its `result` attribute, and a note names a
    file that `Optimizer.load` opens.

    Args:
        f: Maps up to `q x D` points to one row for each: M objectives, followed by any constraints.
            NaN marks a missing value.
        bounds: `2 x D` lower and upper inputs, in your units. Suggestions take its device and
            dtype.
        num_iterations: The number of batches after the first 2(D + 1) evaluations.
        utility: What to optimize, with its points in the objectives' own units and signs. The
            default aims at the whole front.
        schedule: When to explore. `"auto"` does so in a long run, while that teaches the model
            much. `None` adds no exploration. A callable maps the round n, from 1, to the weight of
            the variance adjustment.
        q: The most points in one call of `f`.
        maximize: Whether high values are good: one bool, or one for each objective.
        seed: Fixes the suggestions. By default one is drawn from torch's global generator.
        progress: Show a progress bar.
        num_constraints: The number of columns of results after the objectives. A point is feasible
            where they are all at most zero.
        save_to: A file with no results yet, in which the run is saved after every batch.
        rules: `False` leaves out the rules that r2bo adds to the paper's Algorithm 1. `"auto"` is
            one of those, and is then the same as `None`. The estimate keeps its smoothed log, and
            each posterior sample its own scalarization parameters.
        num_initial: How many of all evaluations are Sobol points. It does not change their number.
            The default is 2(D + 1), but at most 10 unless `schedule` is a callable or `rules` is
            off.

    Returns:
        The evaluations, their front, and the optimizer to go on with.

    Raises:
        ValueError: If `f` returns a wrong shape.
        FileExistsError: If `save_to` holds results.

    Examples:
        >>> import torch
        >>> result = optimize(lambda X: torch.cat([X, 1 - X**2], -1), [[0], [1]], 2, progress=False)
        >>> result.Y.shape
        torch.Size([6, 2])
    """
    if not callable(f):
        raise TypeError(f"f must be a callable, got {f!r}")
    num_iterations = checks.integer("num_iterations", num_iterations, low=0)
    q = checks.integer("q", q, high=checks.MAX_BATCH)
    # The arguments are checked before the first evaluation, which may be what tells M.
    check_utility(utility, optional=True)
    is_listed = hasattr(maximize, "__len__") and getattr(maximize, "ndim", 1) == 1
    M = None
    if is_listed:
        M = len(maximize)  # type: ignore[arg-type]
    elif utility is not None:
        M = utility.check()
    optimizer = Optimizer(
        bounds,
        M or 1,
        utility=utility if M else None,
        schedule=schedule,
        maximize=maximize,
        seed=seed,
        num_constraints=num_constraints,
        rules=rules,
        num_initial=num_initial,
    )
    runner = _Batches(optimizer, save_to, q=q, utility=utility, has_directions=is_listed)
    budget = runner.initial + q * num_iterations
    checks.limit("the number of evaluations", budget, checks.MAX_POINTS)
    runner.check_free()
    try:
        runner.run(f, budget, progress)
        if runner.unsure is not None:
            labels.refuse_tuple("the values of f", runner.unsure, optimizer.Y)
    except BaseException as error:
        _rescue(error, optimizer, save_to)
        if runner.untold is not None:
            error.add_note("At {}, f returned {!r}. That is not saved.".format(*runner.untold))
        raise
    return _result(optimizer)


class _Batches(Runner[Optimizer]):
    """Calls `f` with tensors of up to q points, and learns M from its first result.

    Attributes:
        unsure: The first result, while it is unknown whether its arrays are rows or columns. The
            next call then takes one point, whose result's shape will tell.
        untold: The points and the result of a call of `f`, until that is recorded.
    """

    def __init__(
        self, view: Optimizer, path: PathLike | None, *, q: int, utility: Any, has_directions: bool
    ) -> None:
        super().__init__(view, path)
        self._q = q
        self._utility = utility
        self._has_directions = has_directions  # one for each objective, which settles M
        self.initial = 2 * (len(self.log.domain.axes) + 1)
        self.unsure: Any = None
        self.untold: Any = None

    def check_free(self) -> None:
        """Refuse a path that is in use or cannot be written, and leave nothing there."""
        path = self.save_to
        if path is None:
            return
        folder = storage.resolved(path, "save_to").parent
        if self.view._file.has_results(path):
            raise FileExistsError(
                f"save_to must be a new file, got {str(path)!r}. Resume a run with Optimizer.load."
            )
        tempfile.TemporaryFile(dir=folder).close()

    def size(self) -> int:
        told = len(self.log.numbers("told"))
        if self.unsure is not None:
            return 1
        if told < self.initial:
            return min(self._q - told % self._q, self.initial - told)
        return self._q - (told - self.initial) % self._q

    def asked(self, values: np.ndarray, progress: Progress) -> None:
        self.view._with_asked(values, progress)

    def argument(self, numbers: list[int]) -> Tensor:
        return self.view.pending

    def returned(self, numbers: list[int], result: Any) -> None:
        X = self.view.pending
        told = self.log.numbers("told")
        Y = checks.as_tensor("the values of f", result, "q x M")
        self.untold = X.tolist(), result
        if self.unsure is not None and Y.shape == (len(told), 1):
            self._transpose_results(told)  # an error follows, and the rescued run must be right
        Y = _as_rows(Y, len(X), result)
        if not told:
            self._learn(Y.shape[1])
        self.view.tell(X, labels.like(result, Y))
        self.unsure = result if not told and labels.may_be_columns(result, Y) else None
        self.untold = None
        self.keep(self.log)

    def _transpose_results(self, told: list[int]) -> None:
        """Correct the first batch, whose result has turned out to be columns and not rows."""
        values, errors = np.hsplit(self.log.results(told), 2)
        rows = np.hstack([values.T, errors.T]).tolist()
        runs = dict(self.log.runs)
        for number, row in zip(told, rows, strict=True):
            runs[number] = runs[number]._replace(results=tuple(row))
        self.keep(self.log.replaced(runs=runs))

    def _learn(self, outputs: int) -> None:
        goals = self.log.strategy.goals
        if not self._has_directions:
            C = len(goals.limits)
            M = checks.integer("num_objectives", max(1, outputs - C), high=checks.MAX_OBJECTIVES)
            goals = Goals.plain([goals.signs[0] > 0] * M, C)
        strategy = dataclasses.replace(self.log.strategy, goals=goals, utility=self._utility)
        strategy.check(self.view.pending)
        self.view._log = self.log.replaced(strategy=strategy)


def _as_rows(Y: Tensor, size: int, returned: Any) -> Tensor:
    Y = Y[None] if Y.ndim == 1 and size == 1 else Y
    if Y.ndim != 2 or len(Y) != size or Y.numel() == 0:
        raise ValueError(
            f"f must return shape {size} x M for {size} points, one row for each, got shape "
            f"{tuple(Y.shape)}: {returned!r}"
        )
    return Y


def _result(optimizer: Optimizer) -> OptimizationResult:
    return OptimizationResult(
        X=optimizer.X,
        Y=optimizer.Y,
        pareto_X=optimizer.pareto_X,
        pareto_Y=optimizer.pareto_Y,
        optimizer=optimizer,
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
