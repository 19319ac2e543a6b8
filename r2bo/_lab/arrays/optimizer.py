"""Bayesian optimization by ask and tell, for experiments that take days and sometimes fail."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from r2bo import _compat
from r2bo._fitting.goals import Goals
from r2bo._lab.arrays import saving
from r2bo._lab.runs import File, Log, PathLike, Run, View, settled
from r2bo._lab.runs.saving import CUSTOM
from r2bo._lab.spaces import Domain
from r2bo._lab.strategy import Progress, Schedule, Strategy
from r2bo._support import checks, labels
from r2bo._support.checks import ArrayLike
from r2bo._support.progress import showing
from r2bo._support.seeds import resolve_seed
from r2bo._utilities.base import R2Utility, check_utility
from r2bo._utilities.specs import to_spec

_DTYPES = {
    str(dtype): dtype for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64)
}

_LEAST_INDICATORS = 8  # results, before a constraint of only 0 and 1 is taken for a mistake


class Optimizer(View):
    """Suggests points to evaluate, and learns from their results.

    The first points, told or pending, are a Sobol design.

    Args:
        bounds: `2 x D` lower and upper inputs, in your units. Suggestions take its device and
            dtype.
        num_objectives: M, the number of objectives.
        utility: What to optimize, with its points in the objectives' own units and signs. The
            default aims at the whole front.
        schedule: When to explore. `"auto"` does so in a long run, while that teaches the model
            much. `None` adds no exploration. A callable maps the round n, from 1, to the weight of
            the variance adjustment.
        maximize: Whether high values are good: one bool, or one for each objective.
        seed: Fixes the suggestions. By default one is drawn from torch's global generator.
        num_constraints: The number of columns of results after the objectives. A point is feasible
            where they are all at most zero.
        rules: `False` leaves out the rules that r2bo adds to the paper's Algorithm 1. `"auto"` is
            one of those, and is then the same as `None`. The estimate keeps its smoothed log, and
            each posterior sample its own scalarization parameters.
        num_initial: The size of the design. The default is 2(D + 1), but at most 10 unless
            `schedule` is a callable or `rules` is off.

    Raises:
        ValueError: If a lower bound is not below its upper one, or the utility does not fit M.

    Examples:
        >>> optimizer = Optimizer([[0.0], [1.0]], num_objectives=2, seed=0)
        >>> X = optimizer.ask(4)
        >>> optimizer.tell(X, torch.cat([X, 1 - X], -1))
        >>> len(optimizer.pareto_X)
        4
    """

    def __init__(
        self,
        bounds: ArrayLike,
        num_objectives: int,
        *,
        utility: R2Utility | None = None,
        schedule: Schedule = "auto",
        maximize: bool | Sequence[bool] = True,
        seed: int | None = None,
        num_constraints: int = 0,
        rules: bool = True,
        num_initial: int | None = None,
    ) -> None:
        self._bounds = checks.box("bounds", bounds, "D")
        checks.has_double("bounds", self._bounds)
        M = checks.integer("num_objectives", num_objectives, high=checks.MAX_OBJECTIVES)
        C = checks.integer("num_constraints", num_constraints, 0, checks.MAX_OBJECTIVES)
        goals = Goals.plain(checks.directions(maximize, M), C)
        check_utility(utility, optional=True)
        is_auto = isinstance(schedule, str) and schedule == "auto"
        if not (schedule is None or callable(schedule) or is_auto):
            raise TypeError(f'schedule must be a callable, None or "auto", got {schedule!r}')
        checks.flag("rules", rules)
        strategy = Strategy(
            goals=goals,
            utility=utility,
            schedule=schedule,
            seed=resolve_seed(seed),
            rules=rules,
            num_initial=num_initial,
        )
        strategy.check(self._bounds)
        self._log = Log(Domain.box(self._bounds), strategy, device=self._bounds.device)
        self._columns = {"X": labels.labels_of(bounds), "Y": None}
        self._dtypes = dict.fromkeys("XY", self._bounds.dtype)
        self._file = File(saving.FORMAT)

    def __getstate__(self) -> dict[str, Any]:
        """The bounds are among the attributes, and so carry the device."""
        schedule = self._log.strategy.schedule
        is_custom = saving.schedule_to_spec(schedule) == CUSTOM
        return super().__getstate__() | {"schedule": schedule if is_custom else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "json" not in state:
            self._upgrade(state)
            return
        vars(self).update(state["attributes"])
        saved = saving.FORMAT.parse(state["json"], "the pickle")
        self._log = saving.read_log(saved, self._bounds, state["utility"], state["schedule"])
        self._file = File(saving.FORMAT, state["seen"])

    def _upgrade(self, state: dict[str, Any]) -> None:
        """Take what an earlier release pickled. The first ones held tensors in place of runs."""
        maximize, num_constraints, old = _compat.old_optimizer(state)
        strategy = Strategy(
            goals=Goals.plain(maximize, num_constraints),
            utility=old.utility,
            schedule=old.schedule,  # type: ignore[arg-type]
            seed=old.seed,
            rules=old.rules,
            num_initial=old.num_initial,
        )
        bounds = state["_bounds"]
        log = Log(Domain.box(bounds), strategy, device=bounds.device).with_old(old)
        if "_log" in state:
            vars(self).update(state)
        else:
            log = _told(log, _array(state["_X"]), _array(state["_Y"]))
            log = log.with_asked(_array(state["_pending"]), log.progress)
            self._bounds = bounds
            self._columns = state.get("_columns", {"X": None, "Y": None})
            self._dtypes = {name: state[f"_{name}"].dtype for name in "XY"}
        self._log = log
        self._file = File(saving.FORMAT, old.seen)

    @property
    def _told(self) -> list[int]:
        return [number for number, run in self._log.runs.items() if run.state == "told"]

    def _tensor(self, values: np.ndarray, name: str = "") -> Tensor:
        dtype = self._dtypes.get(name, self._bounds.dtype)
        return torch.from_numpy(values).to(self._bounds.device, dtype)

    @property
    def X(self) -> Tensor:
        """The `n x D` points told so far, in that order."""
        return self._tensor(self._log.inputs(self._told), "X")

    @property
    def Y(self) -> Tensor:
        """Their results, as they were told: objectives, then constraints."""
        return self._tensor(np.hsplit(self._log.results(self._told), 2)[0].copy(), "Y")

    @property
    def pending(self) -> Tensor:
        """The `p x D` points that were asked for, and neither told nor abandoned."""
        return self._tensor(self._log.inputs(self._log.numbers("pending")))

    @property
    def pareto_X(self) -> Tensor:
        """The points whose results are complete, feasible and not dominated."""
        return self.X[self._log.strategy.goals.best_rows(self.Y)]

    @property
    def pareto_Y(self) -> Tensor:
        """The results at `pareto_X`."""
        return self.Y[self._log.strategy.goals.best_rows(self.Y)]

    def ask(self, q: int = 1, *, progress: bool = False) -> Tensor:
        """Suggest points. They stay pending until they are told or abandoned.

        Args:
            q: The number of points.
            progress: Show a progress bar, if the fit or the batch takes more than two seconds.

        Returns:
            `q x D` points within the bounds.
        """
        with showing(progress):
            return self._with_asked(*self._log.propose(q))

    def _with_asked(self, values: np.ndarray, progress: Progress) -> Tensor:
        X = self._tensor(values).clamp(*self._bounds)
        self._log = self._log.with_asked(_array(X), progress)
        return X

    def tell(self, X: ArrayLike, Y: ArrayLike) -> None:
        """Record results, in any order, and also for points that were never asked for.

        The columns of a DataFrame are matched by name to those of the first one told.

        Args:
            X: `k x D` points, or one point of shape `D`.
            Y: One row of results for each. NaN, a masked entry or `pandas.NA` marks a missing
                value, and a row of them a failed run. Penalties and infinite values may be told as
                they are.

        Raises:
            ValueError: If a shape does not fit. Nothing is recorded then.
        """
        points, inputs = self._read_points(X)
        values, outputs = self._read_results(Y, len(points))
        if points.shape[0] > 1:  # or else a Series is one row, and its index names the columns
            labels.check_rows_align({"X": X, "Y": Y})
        for text in self._log.domain.far_outside("X", _array(points), inputs):
            warnings.warn(text, stacklevel=2)
        log = _told(self._log, _array(points), _array(values))
        columns = sorted(_indicators(log) - _indicators(self._log))
        if columns:
            warnings.warn(
                f"The constraints in the columns {columns} of Y have only been 0 and 1, and 1 "
                "counts as infeasible. If they say whether y <= 4, tell y - 4.",
                stacklevel=2,
            )
        dtypes = {"X": points.dtype, "Y": values.dtype}
        vars(self).update(  # in one step, so that an interrupted call changes nothing
            _log=log,
            _dtypes={k: torch.promote_types(self._dtypes[k], dtypes[k]) for k in dtypes},
            _columns={"X": inputs, "Y": outputs},
        )

    def abandon(self, X: ArrayLike) -> None:
        """Give up pending points, which are not suggested again. For a failed run, tell NaN.

        Args:
            X: `k x D` pending points, or one of shape `D`.

        Raises:
            ValueError: If a point is not pending.
        """
        points = _array(self._read_points(X)[0])
        found = settled(self._log, points, "pending")
        for row, point in enumerate(points):
            if row not in found:
                raise ValueError(f"X must hold pending points, got {point.tolist()}")
        self._log = self._log.with_state(list(found.values()), "abandoned")

    def _read(
        self, name: str, table: ArrayLike, *, shape: str, width: int, per: str
    ) -> tuple[Tensor, labels.Names]:
        check = checks.results if name == "Y" else checks.tensor  # results need not be finite
        values = check(name, table, shape, ndim=(1, 2))
        checks.width(name, values, width, per)
        labels.refuse_tuple(name, table, values)
        values, names = labels.in_known_order(name, table, values, self._columns[name])
        return torch.atleast_2d(values), names

    def _read_points(self, X: ArrayLike) -> tuple[Tensor, labels.Names]:
        return self._read("X", X, shape="k x D", width=self._bounds.shape[1], per="input")

    def _read_results(self, Y: ArrayLike, count: int) -> tuple[Tensor, labels.Names]:
        goals = self._log.strategy.goals
        per = "objective and constraint" if goals.limits else "objective"
        values, names = self._read("Y", Y, shape="k x M", width=goals.num_outputs, per=per)
        if len(values) != count:
            raise ValueError(
                f"Y must have one row for each of the {count} points in X, got {len(values)}"
            )
        return values, names

    def save(self, path: PathLike) -> None:
        """Write the whole run to a JSON file. A crash leaves the earlier file intact.

        If another copy has saved there since this one did, or the file holds anything that this one
        does not, it is first kept under another name, which a warning gives.

        Args:
            path: The file to write, in a folder that exists.
        """
        self._file.write(path, self._saved())

    def _saved(self) -> bytes:
        log = self._log
        strategy = log.strategy
        tensors = {"bounds": self._bounds, "X": self.X, "Y": self.Y, "pending": self.pending}
        fields = {
            "num_objectives": strategy.goals.M,
            "num_constraints": len(strategy.goals.limits),
            "maximize": [sign > 0 for sign in strategy.goals.signs],
            "schedule": saving.schedule_to_spec(strategy.schedule),
            "rules": strategy.rules,
            "columns": self._columns,
            "dtypes": {name: str(value.dtype) for name, value in tensors.items()},
            **{name: to_spec(value) for name, value in tensors.items()},
            "abandoned": log.inputs(log.numbers("abandoned")).tolist(),
            "numbers": self._told + log.numbers("pending") + log.numbers("abandoned"),
            "asked": {n: run.asked for n, run in log.runs.items() if run.asked != run.inputs},
        }
        return saving.FORMAT.dumped(log, fields)

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        utility: R2Utility | None = None,
        schedule: Callable[[int], float] | None = None,
        device: torch.device | str = "cpu",
    ) -> Self:
        """Resume a saved run. It suggests what the unbroken run would have.

        Args:
            path: A file from `save`, of this release or an earlier one.
            utility: It replaces the saved utility. The file holds no code, so one of your own class
                must be given again.
            schedule: The same, for the schedule.
            device: Where its tensors are to be.

        Returns:
            The optimizer.

        Raises:
            ValueError: If the file is damaged, of another kind, or from a newer release.
        """
        file = File(saving.FORMAT)
        target = torch.device(device)
        with file.reading(path, utility=utility, schedule=schedule) as saved:
            if saved["version"] < 2:
                saved |= {"rules": True, "columns": {"X": None, "Y": None}}
            dtypes = {name: _DTYPES[saved["dtypes"][name]] for name in ("bounds", "X", "Y")}
            bounds = checks.box("bounds", saved["bounds"], "D").to(target, dtypes.pop("bounds"))
            self = cls(
                bounds,
                saved["num_objectives"],
                utility=utility,
                schedule=schedule or saving.schedule_from_spec(saved["schedule"]),
                maximize=saved["maximize"],
                seed=checks.integer("seed", saved["seed"], low=0),
                num_constraints=saved["num_constraints"],
                rules=saved["rules"],
                num_initial=saved["num_initial"] if saved["version"] >= 3 else None,
            )
            self._log = saving.read_log(saved, bounds, utility, schedule)
            self._columns = {name: saved["columns"][name] for name in "XY"}
            self._dtypes = dtypes
            self._file = file
        return self


def _array(values: Tensor) -> np.ndarray:
    return values.double().cpu().numpy()


def _told(log: Log, X: np.ndarray, Y: np.ndarray) -> Log:
    """Return the log with these results last, so that its told runs are in the order of telling."""
    found = settled(log, X, "pending")
    runs = dict(log.runs)
    last = max(log.runs, default=0)
    for row, (inputs, values) in enumerate(zip(X.tolist(), Y.tolist(), strict=True)):
        if row in found:
            number = found[row]
            asked = runs.pop(number).asked
        else:
            last += 1
            number = last
            asked = None
        errors = [math.nan] * len(values)
        runs[number] = Run("told", inputs=tuple(inputs), asked=asked, results=(*values, *errors))
    return log.replaced(runs=runs)


def _indicators(log: Log) -> set[int]:
    """Return the constraints that look like True and False, once there are enough results."""
    goals = log.strategy.goals
    if not goals.limits:
        return set()
    told = log.numbers("told")
    if len(told) < _LEAST_INDICATORS:
        return set()
    Y = log.results(told)
    columns = set()
    for column, _, _ in goals.limits:
        values = Y[:, column]
        if set(values[~np.isnan(values)]) == {0, 1}:
            columns.add(column)
    return columns
