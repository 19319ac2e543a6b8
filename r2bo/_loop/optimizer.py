"""Bayesian optimization by ask and tell, for experiments that take days and sometimes fail."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from r2bo import _checks
from r2bo._checks import ArrayLike
from r2bo._loop import storage, tables
from r2bo._random import resolve_seed
from r2bo._spaces import Box
from r2bo._strategy import Progress, Schedule, Strategy, best_rows
from r2bo._utilities import R2Utility, check_utility
from r2bo._utilities.specs import NotBuiltIn, from_spec, to_spec

_MATCH = 1e-3  # a told point this close to a pending one, as a share of the bounds, is that point
_FAR_OUTSIDE = 0.1  # a told point this far out of bounds, as a share of them, is likely a mistake
_DTYPES = {
    str(dtype): dtype for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64)
}


class Optimizer:
    """Suggests points to evaluate, and learns from their results.

    The first 2(D + 1) points, told or pending, are a Sobol design.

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

    >>> optimizer = Optimizer([[0.0], [1.0]], num_objectives=2, seed=0)
    >>> X = optimizer.ask(4)
    >>> optimizer.tell(X, torch.cat([X, 1 - X], -1))
    >>> len(optimizer.pareto_X)
    4
    """

    _rules = True
    _columns: dict[str, tables.Names] = {"X": None, "Y": None}  # replaced, and never changed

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
    ) -> None:
        self._bounds = _checks.box("bounds", bounds, "D")
        self._M = _checks.integer("num_objectives", num_objectives, high=_checks.MAX_OBJECTIVES)
        outputs = self._M + _checks.integer(
            "num_constraints", num_constraints, 0, _checks.MAX_OBJECTIVES
        )
        self._maximize = _checks.directions(maximize, self._M)
        self._signs = self._bounds.new_ones(outputs, dtype=torch.double)
        self._signs[: self._M] = self._signs.new_tensor(self._maximize) * 2 - 1
        check_utility(utility, optional=True)
        if not (
            schedule is None
            or callable(schedule)
            or (isinstance(schedule, str) and schedule == "auto")
        ):
            raise TypeError(f'schedule must be a callable, None or "auto", got {schedule!r}')
        if not isinstance(rules, bool):
            raise TypeError(f"rules must be True or False, got {rules!r}")
        self._utility, self._schedule, self._seed = utility, schedule, resolve_seed(seed)
        self._rules, self._columns = rules, {"X": tables.labels_of(bounds), "Y": None}
        self._strategy.check()
        self._X = self._pending = self._bounds[:0]
        self._Y = self._bounds.new_empty(0, outputs)
        self._num_sobol = self._round = 0
        self._starts: dict[str, list[float]] = {}

    @property
    def _strategy(self) -> Strategy:
        signs = self._signs[: self._M]
        return Strategy(signs, self._utility, self._schedule, self._seed, self._rules)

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
        return self._X[best_rows(self._Y * self._signs, self._M)]

    @property
    def pareto_Y(self) -> Tensor:
        """The results at `pareto_X`."""
        return self._Y[best_rows(self._Y * self._signs, self._M)]

    def ask(self, q: int = 1) -> Tensor:
        """Return `q x D` points to evaluate. They stay pending until told or abandoned."""
        q = _checks.integer("q", q, high=_checks.MAX_BATCH)
        total = len(self._X) + len(self._pending) + q
        _checks.limit("the number of points told, pending and asked", total, _checks.MAX_POINTS)
        space, progress = Box(self._bounds), Progress(self._num_sobol, self._round, self._starts)
        data = space.encode(self._X), self._Y, space.encode(self._pending)
        unit, (num_sobol, round_, starts) = self._strategy.ask(space, *data, q, progress)
        X = space.decode(unit)
        # One update, so that an interrupted call changes nothing.
        pending = torch.cat([self._pending, X])
        vars(self).update(_pending=pending, _num_sobol=num_sobol, _round=round_, _starts=starts)
        return X

    def tell(self, X: ArrayLike, Y: ArrayLike) -> None:
        """Record results, in any order, and for points that were never asked for.

        Args:
            X: `k x D` points, or one point of shape `D`.
            Y: One row of results for each. NaN, a masked entry or `pandas.NA` marks a missing
                value, and a row of them a failed run.

        The columns of a DataFrame are matched by name to those of the first one told.
        """
        points, inputs = self._read_points(X)
        values, outputs = self._read_results(Y, len(points))
        tables.check_rows_align(X, Y)
        outside = (Box(self._bounds).encode(points) - 0.5).abs() > 0.5 + _FAR_OUTSIDE
        for column in outside.any(0).nonzero()[:, 0].tolist():
            warnings.warn(
                f"X has {points[outside[:, column], column][0].item():g} in input "
                f"{inputs[column] if inputs else column}, far outside its bounds "
                f"{self._bounds[:, column].tolist()}. Check the order and units of the inputs.",
                stacklevel=2,
            )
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
        values = _checks.tensor(name, table, shape, (1, 2), allow_nan=name == "Y")
        _checks.width(name, values, width, per)
        tables.refuse_tuple(name, table, values)
        values, names = tables.in_known_order(name, table, values, self._columns[name])
        return torch.atleast_2d(values).to(self._bounds.device), names

    def _read_points(self, X: ArrayLike) -> tuple[Tensor, tables.Names]:
        return self._read("X", X, "k x D", self._bounds.shape[1], "input")

    def _read_results(self, Y: ArrayLike, count: int) -> tuple[Tensor, tables.Names]:
        outputs = len(self._signs)
        per = "objective and constraint" if outputs > self._M else "objective"
        values, names = self._read("Y", Y, "k x M", outputs, per)
        if len(values) != count:
            raise ValueError(
                f"Y must have one row for each of the {count} points in X, got {len(values)}"
            )
        return values, names

    def _without(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the pending points not among `points`, and the `points` that are not pending."""
        rest, unmatched, space = self._pending, [], Box(self._bounds)
        for point in points:
            gaps = (space.encode(rest) - space.encode(point)).abs().amax(-1)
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
        try:
            utility = to_spec(self._utility)
        except NotBuiltIn:
            utility = storage.CUSTOM
        tensors = {"bounds": self._bounds, "X": self._X, "Y": self._Y, "pending": self._pending}
        state = {
            "num_objectives": self._M,
            "num_constraints": self._Y.shape[1] - self._M,
            "maximize": self._maximize,
            "seed": self._seed,
            "utility": utility,
            "schedule": storage.schedule_to_spec(self._schedule),
            "rules": self._rules,
            "columns": self._columns,
            "num_sobol": self._num_sobol,
            "round": self._round,
            "starts": self._starts,
            "dtypes": {name: str(value.dtype) for name, value in tensors.items()},
        }
        storage.write(path, state | {name: to_spec(value) for name, value in tensors.items()})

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
        state = storage.read(path)
        for name, given in (("utility", utility), ("schedule", schedule)):
            if given is None and state.get(name) == storage.CUSTOM:
                raise ValueError(
                    f"{name} must be given, since the run in {path} used one of your own, got None"
                )
        try:
            return cls._restored(state, utility, schedule, torch.device(device))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"path must be a run saved by r2bo, got a damaged one: {path} ({error!r})"
            ) from error

    @classmethod
    def _restored(
        cls,
        state: dict[str, Any],
        utility: R2Utility | None,
        schedule: Schedule,
        device: torch.device,
    ) -> Self:
        def stored(name: str) -> Tensor:
            value = _checks.tensor(
                name,
                from_spec(state[name]),
                "n x columns",
                (1, 2),
                allow_nan=name == "Y",
                allow_empty=True,
            )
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
        )
        if utility is None:  # not tried out, so that the results open even if it cannot be used
            self._utility = from_spec(state["utility"])
            check_utility(self._utility, optional=True)
        if state["X"] or state["Y"]:
            self._X = self._read_points(stored("X"))[0]
            self._Y = self._read_results(stored("Y"), len(self._X))[0]
        if state["pending"]:
            self._pending = self._read_points(stored("pending"))[0]
        self._columns = {name: state["columns"][name] for name in "XY"}
        self._num_sobol = _checks.integer("num_sobol", state["num_sobol"], 0, 2**20)
        self._round = _checks.integer("round", state["round"], low=0)
        for key, start in state["starts"].items():
            _checks.width(
                "starts",
                _checks.tensor("starts", start, "D + 2", 1),
                self._bounds.shape[1] + 2,
                "hyperparameter",
            )
            self._starts[key] = start
        return self
