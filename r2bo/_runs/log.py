"""All that a loop knows: its runs, by number, and how it chooses more."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from r2bo import _checks
from r2bo._spaces import Domain
from r2bo._strategy import Observations, Progress, Strategy
from r2bo._utilities import StandardR2Utility
from r2bo.weights import PreferenceWeights

Array = np.ndarray
Answer = tuple[tuple[float, ...], tuple[float, ...]]  # the better objectives, and the worse


class Run(NamedTuple):
    """One run. Its inputs are a `Domain`'s values.

    Attributes:
        asked: The inputs as suggested, or `None` for a run that was only told.
        results: Once it is told, the outputs and then their standard errors. NaN is missing.
        failure: What its evaluation raised.
        withdrawn: The place and the value of each result that was cleared or corrected.
    """

    state: Literal["pending", "told", "abandoned"]
    inputs: tuple[float, ...]
    asked: tuple[float, ...] | None
    results: tuple[float, ...] = ()
    failure: str = ""
    withdrawn: tuple[tuple[int, float], ...] = ()

    def is_kept_in(self, later: "Run") -> bool:
        """Whether a run with the same number holds all that this one does."""
        if self.state != "told":
            is_undone = (self.state, later.state) == ("abandoned", "pending")
            return (self.asked or self.inputs) in (later.asked, later.inputs) and not is_undone
        pairs = zip(self.results, later.results, strict=False)
        same = (later.state, later.inputs) == ("told", self.inputs)
        same = same and set(self.withdrawn) <= set(later.withdrawn)
        return same and all(math.isnan(old) or old == new for old, new in pairs)


Runs = dict[int, Run]


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """Each change makes a new log, so that an interrupted call changes nothing.

    Attributes:
        device: Where the model and the search run.
    """

    domain: Domain
    strategy: Strategy
    runs: Runs = dataclasses.field(default_factory=dict)
    progress: Progress = dataclasses.field(default_factory=lambda: Progress(0, 0, {}))
    answers: tuple[Answer, ...] = ()
    device: torch.device = torch.device("cpu")

    def replaced(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def with_state(self, numbers: list[int], state: Literal["pending", "abandoned"]) -> Self:
        changed = {n: self.runs[n]._replace(state=state, results=(), failure="") for n in numbers}
        return self.replaced(runs=self.runs | changed)

    @property
    def steered(self) -> Strategy:
        """The strategy, with any answers as the weights of a standard R2 utility."""
        if not self.answers:
            return self.strategy
        utility = StandardR2Utility(
            getattr(self.strategy.utility, "ideal_point", None),
            weights=PreferenceWeights(*zip(*self.answers, strict=True)),
            bounds=getattr(self.strategy.utility, "bounds", None),
            seed=self.strategy.seed,
        )
        return dataclasses.replace(self.strategy, utility=utility)

    def numbers(self, state: str) -> list[int]:
        return sorted(number for number, run in self.runs.items() if run.state == state)

    def inputs(self, numbers: list[int]) -> Array:
        return self._table([self.runs[number].inputs for number in numbers])

    def results(self, numbers: list[int]) -> Array:
        """Return the outputs of told runs, and then their standard errors."""
        rows = [self.runs[number].results for number in numbers]
        return np.reshape(rows, (-1, 2 * self.strategy.goals.num_outputs))

    def _table(self, rows: list[tuple[float, ...]]) -> Array:
        return np.reshape(rows, (-1, len(self.domain.axes)))

    def _points(self, values: Array) -> Tensor:
        return self.domain.encode(values).to(self.device)

    def data(self) -> Observations:
        told = self.numbers("told")
        Y, errors = torch.from_numpy(self.results(told)).to(self.device).chunk(2, -1)
        return Observations(self._points(self.inputs(told)), Y, errors**2)

    def _closed(self) -> Tensor:
        """Return the suggestions that were abandoned, or not run as they were."""
        runs = [run for _, run in sorted(self.runs.items()) if run.state != "pending"]
        asked = self._table([run.asked or run.inputs for run in runs])
        is_run = np.isclose(asked, self._table([run.inputs for run in runs]), 1e-9, 0).all(1)
        return self._points(asked[~is_run | np.array([r.state != "told" for r in runs], bool)])

    def count_left(self) -> float:
        """Return how many more runs can be asked for."""
        rows = [row for run in self.runs.values() for row in {run.inputs, run.asked} if row]
        return self.domain.count_left(self._table(rows))

    def propose(self, q: int) -> tuple[Array, Progress]:
        """Return the inputs of q more runs, and the progress after them."""
        q, left = _checks.integer("q", q, high=_checks.MAX_BATCH), self.count_left()
        total = sum(run.state != "abandoned" for run in self.runs.values()) + q
        _checks.limit("the number of runs told, pending and asked", total, _checks.MAX_POINTS)
        if q > left:
            raise ValueError(
                f"q must be at most the {left} rows left in the pool, got {q}"
                + ("" if left else ". The pool has run out: every row has been asked for or told.")
            )
        pending = self._points(self.inputs(self.numbers("pending")))
        known = self.domain, self.data(), pending, self._closed()
        points, progress = self.steered.ask(*known, q, self.progress)
        return self.domain.decode(points), progress

    def with_asked(self, values: Array, progress: Progress) -> Self:
        rows = enumerate(map(tuple, values.tolist()), max(self.runs, default=0) + 1)
        new = {number: Run("pending", row, row) for number, row in rows}
        return self.replaced(runs=self.runs | new, progress=progress)
