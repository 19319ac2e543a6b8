"""What a campaign is meant to do, and its log as tables."""

import difflib
import re
import warnings
from typing import Any, NamedTuple, Self

import numpy as np
import pandas

from r2bo._campaign.cells import Row
from r2bo._campaign.objectives import goals_of, read_limits, read_objectives
from r2bo._campaign.titles import normalized
from r2bo._random import resolve_seed
from r2bo._runs import Log
from r2bo._spaces import Pool, Space, domain_of
from r2bo._strategy import Strategy
from r2bo._utilities import check_utility

Array = np.ndarray
RUN, FAILURE = "run", "failure"


class Plan(NamedTuple):
    """A campaign's checked arguments. The `outputs` are the objectives, then the other results."""

    space: Space | Pool
    objectives: dict[str, str | float]
    limits: dict[str, tuple[float | None, float | None]]
    outputs: list[str]

    @classmethod
    def of(cls, space: Any, objectives: Any, limits: Any) -> Self:
        inputs, objectives = list(domain_of(space).axes), read_objectives(objectives)
        outputs = list(objectives | (limits := read_limits(limits)))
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
        return cls(space, objectives, limits, outputs)

    def new_log(self, utility: Any, seed: Any, num_initial: Any) -> Log:
        check_utility(utility, optional=True)
        goals = goals_of(self.objectives, self.limits)
        strategy = Strategy(goals, utility, "auto", resolve_seed(seed), True, num_initial)
        return Log(domain_of(self.space), strategy)

    @property
    def columns(self) -> list[str]:
        return [*self.outputs, *(f"{name}_se" for name in self.outputs)]

    def check_columns(self, rows: list[Row], others: dict[str, float], quiet: bool = False) -> None:
        """Refuse rows with no results, and drop no column in silence that may hold one.

        Args:
            others: The share of numbers in each column that has an unknown title.
            quiet: Give no warning of a column beside the result that it looks like.
        """
        given = {name for row in rows for name in row.values}
        absent = [name for name in self.outputs if rows and name not in given]
        unknown = [t for t, share in others.items() if share > 0 or _is_like(t, absent)]
        if absent and (unknown or absent == self.outputs):
            raise ValueError(
                f"rows must have columns for the results {absent}, got "
                + (f"the unknown {unknown}. Rename or drop those." if unknown else "none of them.")
            )
        like = [t for t, share in others.items() if share > 0 and _is_like(t, self.outputs)]
        if like and not quiet:
            warnings.warn(
                f"The columns {like} look like results, but were not read. A result goes under one "
                f"of {self.outputs}, and its standard error under that name with '_se' added.",
                stacklevel=3,
            )

    def shown(self, values: Array) -> dict[str, Any]:
        """Return the columns of `n x K` inputs, by name and as the user declared them."""
        pairs = zip(domain_of(self.space).axes.items(), values.T, strict=True)
        return {name: axis.shown(column) for (name, axis), column in pairs}

    def frame(self, log: Log, numbers: list[int], columns: Any = ()) -> pandas.DataFrame:
        inputs = self.shown(log.inputs(numbers)) | dict(columns)
        return pandas.DataFrame({RUN: np.array(numbers, dtype=np.int64), **inputs})

    def results(self, log: Log) -> pandas.DataFrame:
        told = log.numbers("told")
        columns: dict[str, Any] = {
            name: values
            for name, values in zip(self.columns, log.results(told).T, strict=True)
            if name in self.outputs or not np.isnan(values).all()
        }
        if any(failures := [log.runs[number].failure for number in told]):
            taken = FAILURE in (*self.outputs, *self.space.inputs)
            columns[f"{FAILURE}_message" if taken else FAILURE] = failures
        return self.frame(log, told, columns)

    def front(self, log: Log) -> pandas.DataFrame:
        best = log.strategy.goals.best_rows(log.data().Y)
        return self.results(log)[best.numpy()].reset_index(drop=True)


def _is_like(title: str, names: list[str]) -> bool:
    """Whether a title holds one of the names as a word, or is nearly one or its standard error."""
    text, keys = normalized(title), [normalized(name) for name in names]
    holds = any(re.search(rf"(?<![^\W\d_]){re.escape(key)}(?![^\W\d_])", text) for key in keys)
    spellings = keys + [f"{key}_se" for key in keys]
    return holds or bool(difflib.get_close_matches(text, spellings, 1, 0.8))
