"""Bayesian optimization by ask and tell, for experiments that take days and sometimes fail."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from r2bo import _checks
from r2bo import _labels as tables
from r2bo._checks import ArrayLike
from r2bo._goals import Goals
from r2bo._loop import storage
from r2bo._random import resolve_seed
from r2bo._spaces import Domain
from r2bo._strategy import Observations, Progress, Schedule, Strategy
from r2bo._utilities import R2Utility, check_utility
from r2bo._utilities.specs import from_spec, to_spec

_MATCH = 1e-3  # a told point this close to a pending one, as a share of the bounds, is that point
FORMAT = storage.Format("run", 3)
_DTYPES = {
    str(dtype): dtype for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64)
}


class Optimizer:
    """Suggests points to evaluate, and learns from their results.

    The first points, told or pending, are a Sobol design.

    Args:
        bounds: `2 x D` lower and upper inputs. Suggestions take its device and dtype.
        num_objectives: M.
        utility: What to optimize, with its points in the user's signs. The default aims at the
            whole front.
        schedule: Maps the round n, from 1, to the weight of the variance adjustment. `None` never
            adds exploration, and `"auto"` explores as much as the model's uncertainty calls for.
        maximize: One bool, or one for each objective.
        seed: Fixes the run. The default takes one from torch's global generator.
        num_constraints: The number of columns of results after the objectives. A point is feasible
            where they are all at most zero.
        rules: `False` runs the paper's Algorithm 1 as stated, without the rules that r2bo adds to
            it. `"auto"` is one of those, and is then the same as `None`.
        num_initial: The size of the design. The default is 2(D + 1), but at most 10 unless
            `schedule` is a callable or `rules` is off.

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
        self._bounds = _checks.box("bounds", bounds, "D")
        M = _checks.integer("num_objectives", num_objectives, high=_checks.MAX_OBJECTIVES)
        C = _checks.integer("num_constraints", num_constraints, 0, _checks.MAX_OBJECTIVES)
        goals = Goals.plain(_checks.directions(maximize, M), C)
        check_utility(utility, optional=True)
        if not (
            schedule is None
            or callable(schedule)
            or (isinstance(schedule, str) and schedule == "auto")
        ):
            raise TypeError(f'schedule must be a callable, None or "auto", got {schedule!r}')
        _checks.flag("rules", rules)
        self._strategy = Strategy(goals, utility, schedule, resolve_seed(seed), rules, num_initial)
        self._strategy.check(self._bounds)
        self._columns = {"X": tables.labels_of(bounds), "Y": None}
        self._X = self._pending = self._bounds[:0]
        self._Y = self._bounds.new_empty(0, M + C)
        self._domain, self._progress = Domain.box(self._bounds), Progress(0, 0, {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open also what an earlier release pickled, which held the arguments one by one."""
        if "_strategy" not in state:
            goals = Goals.plain(state["_maximize"], state["_Y"].shape[1] - state["_M"])
            arguments = state["_utility"], state["_schedule"], state["_seed"]
            state = (
                {"_columns": {"X": None, "Y": None}}
                | state
                | {
                    "_strategy": Strategy(goals, *arguments, state.get("_rules", True)),
                    "_domain": Domain.box(state["_bounds"]),
                    "_progress": Progress(state["_num_sobol"], state["_round"], state["_starts"]),
                }
            )
        vars(self).update(state)

    @property
    def X(self) -> Tensor:
        """The `n x D` points told so far, in that order."""
        return self._X.clone()

    @property
    def Y(self) -> Tensor:
        """Their results, as they were told: objectives, then constraints."""
        return self._Y.clone()

    @property
    def pending(self) -> Tensor:
        """The `p x D` points that were asked for, and neither told nor abandoned."""
        return self._pending.clone()

    @property
    def pareto_X(self) -> Tensor:
        """The points whose results are complete, feasible and not dominated."""
        return self._X[self._strategy.goals.best_rows(self._Y)]

    @property
    def pareto_Y(self) -> Tensor:
        """The results at `pareto_X`."""
        return self._Y[self._strategy.goals.best_rows(self._Y)]

    def ask(self, q: int = 1) -> Tensor:
        """Return `q x D` points to evaluate. They stay pending until told or abandoned."""
        q = _checks.integer("q", q, high=_checks.MAX_BATCH)
        total = len(self._X) + len(self._pending) + q
        _checks.limit("the number of points told, pending and asked", total, _checks.MAX_POINTS)
        data = Observations(self._encoded(self._X), self._Y.double())
        pending = self._encoded(self._pending)
        unit, progress = self._strategy.ask(
            self._domain, data, pending, pending[:0], q, self._progress
        )
        X = self._bounds.new_tensor(self._domain.decode(unit)).clamp(*self._bounds)
        # One update, so that an interrupted call changes nothing.
        vars(self).update(_pending=torch.cat([self._pending, X]), _progress=progress)
        return X

    def _encoded(self, X: Tensor) -> Tensor:
        return self._domain.encode(X, self._bounds)

    def tell(self, X: ArrayLike, Y: ArrayLike) -> None:
        """Record results, in any order, and for points that were never asked for.

        Args:
            X: `k x D` points, or one point of shape `D`.
            Y: One row of results for each. NaN, a masked entry or `pandas.NA` marks a missing
                value, and a row of them a failed run. Penalties and infinite values may be told as
                they are.

        The columns of a DataFrame are matched by name to those of the first one told.
        """
        points, inputs = self._read_points(X)
        values, outputs = self._read_results(Y, len(points))
        if points is not None and hasattr(X, "columns"):
            tables.check_rows_align({"X": X, "Y": Y})
        self._domain.warn_if_outside("X", points.double().cpu().numpy(), inputs)
        vars(self).update(
            _pending=self._without(points)[0],
            _X=torch.cat([self._X, points]),
            _Y=torch.cat([self._Y, values]),
            _columns={"X": inputs, "Y": outputs},
        )

    def abandon(self, X: ArrayLike) -> None:
        """Forget pending points that will not be evaluated. For a failed run, tell NaN instead."""
        rest, unmatched = self._without(self._read_points(X)[0])
        if unmatched:
            raise ValueError(f"X must hold pending points, got {unmatched[0].tolist()}")
        self._pending = rest

    def _read(
        self, name: str, table: ArrayLike, shape: str, width: int, per: str
    ) -> tuple[Tensor, tables.Names]:
        values = (_checks.results if name == "Y" else _checks.tensor)(name, table, shape, (1, 2))
        _checks.width(name, values, width, per)
        tables.refuse_tuple(name, table, values)
        values, names = tables.in_known_order(name, table, values, self._columns[name])
        return torch.atleast_2d(values).to(self._bounds.device), names

    def _read_points(self, X: ArrayLike) -> tuple[Tensor, tables.Names]:
        return self._read("X", X, "k x D", self._bounds.shape[1], "input")

    def _read_results(self, Y: ArrayLike, count: int) -> tuple[Tensor, tables.Names]:
        outputs = self._Y.shape[1]
        per = "objective and constraint" if self._strategy.goals.limits else "objective"
        values, names = self._read("Y", Y, "k x M", outputs, per)
        if len(values) != count:
            raise ValueError(
                f"Y must have one row for each of the {count} points in X, got {len(values)}"
            )
        return values, names

    def _without(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the pending points not among `points`, and the `points` that are not pending."""
        rest, unmatched = self._pending, []
        for point in points:
            gaps = (self._encoded(rest) - self._encoded(point[None])).abs().amax(-1)
            if len(rest) and gaps.min() <= _MATCH:
                index = int(gaps.argmin())
                rest = torch.cat([rest[:index], rest[index + 1 :]])
            else:
                unmatched.append(point)
        return rest, unmatched

    def save(self, path: storage.PathLike) -> None:
        """Write the whole run to a JSON file. A crash leaves the earlier file intact.

        If the file holds anything that this run does not, it is first kept under another name,
        which a warning gives.
        """
        tensors = {"bounds": self._bounds, "X": self._X, "Y": self._Y, "pending": self._pending}
        strategy = self._strategy
        state: dict[str, Any] = {
            "num_objectives": strategy.goals.M,
            "num_constraints": len(strategy.goals.limits),
            "maximize": [sign > 0 for sign in strategy.goals.signs],
            "seed": strategy.seed,
            "utility": storage.utility_to_spec(strategy.utility),
            "schedule": storage.schedule_to_spec(strategy.schedule),
            "rules": strategy.rules,
            "num_initial": strategy.num_initial,
            "columns": self._columns,
            **self._progress._asdict(),
            "dtypes": {name: str(value.dtype) for name, value in tensors.items()},
            **{name: to_spec(value) for name, value in tensors.items()},
        }

        def loses_nothing(content: bytes) -> bool:
            old = FORMAT.parse(content, path)
            same_run = all(old[key] == state[key] for key in ("seed", "bounds"))
            told = all(old[key] == state[key][: len(old[key])] for key in "XY")
            return told and (same_run or not old["pending"])

        FORMAT.write(path, state, loses_nothing)

    @classmethod
    def load(
        cls,
        path: storage.PathLike,
        *,
        utility: R2Utility | None = None,
        schedule: Callable[[int], float] | None = None,
        device: torch.device | str = "cpu",
    ) -> Self:
        """Resume a saved run. It suggests what the unbroken run would have.

        The file holds no code, so a `utility` or `schedule` of your own must be given again. Giving
        either replaces the saved one.
        """
        state = FORMAT.parse(_checks.path(path).read_bytes(), path)
        storage.require_own(state, path, utility=utility, schedule=schedule)
        if state["version"] < 2:
            state |= {"rules": True, "columns": {"X": None, "Y": None}}
        if state["version"] < 3:
            state |= {"num_initial": None}
        with FORMAT.restoring(path):
            return cls._restored(state, utility, schedule, torch.device(device))

    @classmethod
    def _restored(
        cls,
        state: dict[str, Any],
        utility: R2Utility | None,
        schedule: Schedule,
        device: torch.device,
    ) -> Self:
        def stored(name: str) -> Tensor:
            read: Any = _checks.results if name == "Y" else _checks.tensor
            value = read(name, from_spec(state[name]), "n x columns", (1, 2), allow_empty=True)
            return value.to(device, _DTYPES[state["dtypes"][name]])

        self = cls(
            stored("bounds"),
            state["num_objectives"],
            utility=utility,
            schedule=storage.schedule_from_spec(state["schedule"])
            if schedule is None
            else schedule,
            maximize=state["maximize"],
            seed=_checks.integer("seed", state["seed"], low=0),
            num_constraints=state["num_constraints"],
            rules=state["rules"],
            num_initial=state["num_initial"],
        )
        if utility is None:  # not tried out, so that the results open even if it cannot be used
            check_utility(saved := from_spec(state["utility"]), optional=True)
            self._strategy = dataclasses.replace(self._strategy, utility=saved)
        if state["X"] or state["Y"]:
            self._X = self._read_points(stored("X"))[0]
            self._Y = self._read_results(stored("Y"), len(self._X))[0]
        if state["pending"]:
            self._pending = self._read_points(stored("pending"))[0]
        self._columns = {name: state["columns"][name] for name in "XY"}
        self._progress = storage.read_progress(state)
        return self
