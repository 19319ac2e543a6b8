"""What a campaign is meant to do, and its immutable state."""

import dataclasses
import functools
import math
import re
from typing import Any, NamedTuple, Self

import numpy as np
import pandas
import torch

from r2bo import _checks
from r2bo._campaign.cells import Row
from r2bo._campaign.objectives import goals_of, read_limits, read_objectives
from r2bo._campaign.records import RUN, Record, Records
from r2bo._campaign.sheets import normalized
from r2bo._random import resolve_seed
from r2bo._spaces import Domain, Pool, Rows, Space, domain_of
from r2bo._strategy import Observations, Progress, Strategy
from r2bo._utilities import StandardR2Utility, check_utility
from r2bo.weights import PreferenceWeights

Array = np.ndarray
Answer = tuple[tuple[float, ...], tuple[float, ...]]  # the better objectives, and the worse
FAILURE = "failure"


class Plan(NamedTuple):
    """A campaign's checked arguments. The `outputs` are the objectives, then the other results."""

    space: Space | Pool
    objectives: dict[str, str | float]
    limits: dict[str, tuple[float | None, float | None]]
    outputs: list[str]
    strategy: Strategy

    @classmethod
    def of(
        cls, space: Any, objectives: Any, limits: Any, utility: Any, seed: Any, num_initial: Any
    ) -> Self:
        inputs, objectives = list(domain_of(space).axes), read_objectives(objectives)
        outputs, goals = goals_of(objectives, limits := read_limits(limits))
        names = [RUN, *inputs, *outputs, *(f"{n}_{end}" for n in outputs for end in ("se", "sd"))]
        keys = [normalized(name) for name in names]
        if bad := [
            n
            for n, k in zip(names, keys, strict=True)
            if keys.count(k) > 1 or not k or not isinstance(n, str)
        ]:
            raise ValueError(
                "the names of inputs and results must be text that differs by more than case and "
                f"spaces, also from {RUN!r}, '<result>_se' and '<result>_sd', got {bad}"
            )
        check_utility(utility, optional=True)
        strategy = Strategy(goals, utility, "auto", resolve_seed(seed), True, num_initial)
        return cls(space, objectives, limits, outputs, strategy)

    @property
    def domain(self) -> Domain:
        return domain_of(self.space)

    @property
    def columns(self) -> list[str]:
        return [*self.outputs, *(f"{name}_se" for name in self.outputs)]

    def check_columns(self, rows: list[Row], others: list[str]) -> None:
        """Refuse rows with no results, or with numbers under a title that may be misspelt."""
        given = {name for row in rows for name in row.values}
        for name in (name for name in self.domain.axes if name not in given):
            unit = rf"{re.escape(normalized(name))} ?[(\[/]"
            if like := [title for title in others if re.match(unit, normalized(title))]:
                raise ValueError(
                    f"rows must have the input {name!r} under that name, got {like[0]!r}. "
                    "Rename or drop that column."
                )
        absent = [name for name in self.outputs if rows and name not in given]
        if absent and (others or absent == self.outputs):
            raise ValueError(
                f"rows must have columns for the results {absent}, got "
                + (f"the unknown {others}. Rename or drop those." if others else "none of them.")
            )

    def shown(self, values: Array) -> dict[str, Any]:
        """Return the columns of `n x K` inputs, by name and as the user declared them."""
        pairs = zip(self.domain.axes.items(), values.T, strict=True)
        return {name: axis.shown(column) for (name, axis), column in pairs}


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    plan: Plan
    records: Records = dataclasses.field(default_factory=dict)
    progress: Progress = dataclasses.field(default_factory=lambda: Progress(0, 0, {}))
    answers: tuple[Answer, ...] = ()

    @property
    def strategy(self) -> Strategy:
        """The plan's, with any answers as the weights of a standard R2 utility."""
        strategy = self.plan.strategy
        if not self.answers:
            return strategy
        utility = StandardR2Utility(
            getattr(strategy.utility, "ideal_point", None),
            weights=PreferenceWeights(*zip(*self.answers, strict=True)),
            bounds=getattr(strategy.utility, "bounds", None),
            seed=strategy.seed,
        )
        return dataclasses.replace(strategy, utility=utility)

    def replaced(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def numbers(self, state: str) -> list[int]:
        return sorted(number for number, one in self.records.items() if one.state == state)

    def inputs(self, numbers: list[int]) -> Array:
        rows = [self.records[number].inputs for number in numbers]
        return np.reshape(rows, (-1, len(self.plan.domain.axes)))

    def _measured(self) -> Array:
        rows = [self.records[number].results for number in self.numbers("told")]
        return np.reshape(rows, (-1, len(self.plan.columns)))

    def frame(self, numbers: list[int], columns: Any = ()) -> pandas.DataFrame:
        inputs = self.plan.shown(self.inputs(numbers)) | dict(columns)
        return pandas.DataFrame({RUN: np.array(numbers, dtype=np.int64), **inputs})

    def results(self) -> pandas.DataFrame:
        told, plan = self.numbers("told"), self.plan
        columns: dict[str, Any] = {
            name: values
            for name, values in zip(plan.columns, self._measured().T, strict=True)
            if name in plan.outputs or not np.isnan(values).all()
        }
        if any(failures := [self.records[number].failure for number in told]):
            taken = FAILURE in (*plan.outputs, *plan.domain.axes)
            columns[f"{FAILURE}_message" if taken else FAILURE] = failures
        return self.frame(told, columns)

    def front(self) -> pandas.DataFrame:
        best = self.plan.strategy.goals.best_rows(self.data().Y)
        return self.results()[best.numpy()].reset_index(drop=True)

    def data(self) -> Observations:
        Y, errors = torch.from_numpy(self._measured()).chunk(2, -1)
        return Observations(
            self.plan.domain.encode(self.inputs(self.numbers("told"))), Y, errors**2
        )

    @functools.cached_property
    def _open(self) -> Domain:
        """The domain, less those rows of a pool that have been asked for or told."""
        domain = self.plan.domain
        if not isinstance(domain, Rows):
            return domain
        rows = [row for one in self.records.values() for row in (one.inputs, one.asked) if row]
        return domain.excluding(domain.encode(np.reshape(rows, (-1, len(domain.axes)))))

    def count_left(self) -> float:
        return self._open.count_left() if isinstance(self._open, Rows) else math.inf

    def propose(self, q: int) -> tuple[Array, Progress]:
        """Return the inputs of q more runs, and the progress after them."""
        q, left = _checks.integer("q", q, high=_checks.MAX_BATCH), self.count_left()
        _checks.limit("the number of runs", len(self.records) + q, _checks.MAX_POINTS)
        if q > left:
            raise ValueError(
                f"q must be at most the {left} rows left in the pool, got {q}"
                + ("" if left else ". The pool has run out: every row has been asked for or told.")
            )
        pending = self._open.encode(self.inputs(self.numbers("pending")))
        points, progress = self.strategy.ask(
            self._open, self.data(), pending, pending[:0], q, self.progress
        )
        return self._open.decode(points), progress

    def with_asked(self, values: Array, progress: Progress) -> Self:
        empty, first = (math.nan,) * len(self.plan.columns), max(self.records, default=0) + 1
        rows = enumerate(map(tuple, values.tolist()), first)
        new = {number: Record("pending", row, row, empty) for number, row in rows}
        return self.replaced(records=self.records | new, progress=progress)
