"""Bayesian optimization by ask and tell, for experiments that take days and sometimes fail."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from r2bo import _checks
from r2bo._checks import ArrayLike
from r2bo._loop import storage
from r2bo._loop.suggest import best_rows, can_model, suggest
from r2bo._loop.surrogate import Starts
from r2bo._random import child_seed, resolve_seed, sobol
from r2bo._utilities import R2Utility
from r2bo._utilities.base import check_utility
from r2bo._utilities.specs import NotBuiltIn, from_spec, to_spec

Schedule = Callable[[int], float] | Literal["auto"] | None
_MATCH = 1e-3  # a told point this close to a pending one, as a share of the bounds, is that point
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
    ) -> None:
        self._bounds = _checks.box("bounds", bounds, "D")
        self._M = _checks.integer("num_objectives", num_objectives, high=_checks.MAX_OBJECTIVES)
        outputs = self._M + _checks.integer(
            "num_constraints", num_constraints, 0, _checks.MAX_OBJECTIVES
        )
        self._maximize = read_directions(maximize, self._M)
        self._signs = self._bounds.new_ones(outputs, dtype=torch.double)
        self._signs[: self._M] = self._signs.new_tensor(self._maximize) * 2 - 1
        check_utility(utility, optional=True)
        if not (
            schedule is None
            or callable(schedule)
            or (isinstance(schedule, str) and schedule == "auto")
        ):
            raise TypeError(f'schedule must be a callable, None or "auto", got {schedule!r}')
        if utility is not None:
            utility._check_widths(self._M)
        self._utility, self._schedule, self._seed = utility, schedule, resolve_seed(seed)
        self._X = self._pending = self._bounds[:0]
        self._Y = self._bounds.new_empty(0, outputs)
        self._num_sobol = self._round = 0
        self._starts: Starts = {}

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
        D, known = self._bounds.shape[1], len(self._X) + len(self._pending)
        _checks.limit("the number of points told, pending and asked", known + q, _checks.MAX_POINTS)
        count = min(q, max(0, 2 * (D + 1) - known)) if can_model(self._Y) else q
        unit = self._signs.new_empty(0, D)
        if count:
            unit = unit.new_tensor(
                sobol(self._num_sobol + count, D, child_seed(self._seed, 0))[-count:]
            )
        round_, starts = self._round, self._starts
        if count < q:
            round_ += 1
            new, starts = suggest(
                self._to_unit(self._X),
                self._Y * self._signs,
                self._M,
                torch.cat([self._to_unit(self._pending), unit]),
                q - count,
                utility=None
                if self._utility is None
                else self._utility._flipped(self._signs[: self._M]),
                weight=self._weight(round_),
                starts=starts,
                round_=round_,
                seed=self._seed,
            )
            unit = torch.cat([unit, new])
        lower, upper = self._bounds
        X = torch.lerp(lower.double(), upper.double(), unit).to(lower).clamp(lower, upper)
        # One update, so that an interrupted call changes nothing.
        vars(self).update(
            _pending=torch.cat([self._pending, X]),
            _num_sobol=self._num_sobol + count,
            _round=round_,
            _starts=starts,
        )
        return X

    def _weight(self, round_: int) -> float | None:
        if callable(self._schedule):
            return _checks.number(f"schedule({round_})", self._schedule(round_))
        return 0.0 if self._schedule is None else None

    def _to_unit(self, X: Tensor) -> Tensor:
        lower, upper = self._bounds.double()
        return (X.double() - lower) / (upper - lower)

    def tell(self, X: ArrayLike, Y: ArrayLike) -> None:
        """Record results, in any order, and for points that were never asked for.

        Args:
            X: `k x D` points, or one point of shape `D`.
            Y: One row of results for each. NaN marks a missing value, and a row of NaN a failed
                run.
        """
        points = self._read_points(X)
        values = torch.atleast_2d(_checks.tensor("Y", Y, "k x M", (1, 2), allow_nan=True))
        _checks.width(
            "Y",
            values,
            self._Y.shape[1],
            "objective" + " and constraint" * (self._Y.shape[1] > self._M),
        )
        if len(values) != len(points):
            raise ValueError(
                f"Y must have one row for each of the {len(points)} points in X, got {len(values)}"
            )
        vars(self).update(
            _pending=self._without(points)[0],
            _X=torch.cat([self._X, points]),
            _Y=torch.cat([self._Y, values.to(points.device)]),
        )

    def abandon(self, X: ArrayLike) -> None:
        """Forget pending points that will not be evaluated. For a failed run, tell NaN instead."""
        rest, unmatched = self._without(self._read_points(X))
        if unmatched:
            raise ValueError(f"X must hold pending points, got {unmatched[0].tolist()}")
        self._pending = rest

    def _read_points(self, X: ArrayLike) -> Tensor:
        points = torch.atleast_2d(_checks.tensor("X", X, "k x D", (1, 2)))
        _checks.width("X", points, self._bounds.shape[1], "input")
        return points.to(self._bounds.device)

    def _without(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the pending points not among `points`, and the `points` that are not pending."""
        rest, unmatched = self._pending, []
        for point in points:
            gaps = (self._to_unit(rest) - self._to_unit(point)).abs().amax(-1)
            if len(rest) and gaps.min() <= _MATCH:
                index = int(gaps.argmin())
                rest = torch.cat([rest[:index], rest[index + 1 :]])
            else:
                unmatched.append(point)
        return rest, unmatched

    def save(self, path: storage.PathLike) -> None:
        """Write the whole run to a JSON file. A crash leaves the earlier file intact."""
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
            utility=from_spec(state["utility"]) if utility is None else utility,
            schedule=storage.schedule_from_spec(state["schedule"])
            if schedule is None
            else schedule,
            maximize=state["maximize"],
            seed=_checks.integer("seed", state["seed"], low=0),
            num_constraints=state["num_constraints"],
        )
        if state["X"] or state["Y"]:
            self.tell(stored("X"), stored("Y"))
        if state["pending"]:
            self._pending = self._read_points(stored("pending"))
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


def read_directions(maximize: Any, M: int) -> list[bool]:
    flags = maximize.tolist() if isinstance(maximize, Tensor | np.ndarray | np.bool_) else maximize
    flags = [flags] * M if isinstance(flags, bool) else flags
    if (
        not isinstance(flags, Sequence)
        or len(flags) != M
        or not all(isinstance(f, bool | np.bool_) for f in flags)
    ):
        raise ValueError(
            f"maximize must be a bool, or one for each of {M} objectives, got {maximize!r}"
        )
    return [bool(flag) for flag in flags]
