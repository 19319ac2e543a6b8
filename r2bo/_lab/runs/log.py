"""All that a loop knows: its runs, by number, and how it chooses more."""

import dataclasses
import functools
import math
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from r2bo._compat import OldLoop
from r2bo._lab.spaces import Domain, restricted
from r2bo._lab.strategy import Observations, Progress, Request, Strategy, added_later, remote_from
from r2bo._search.points import NEAR
from r2bo._support import checks
from r2bo._utilities.standard_r2 import StandardR2Utility
from r2bo.weights import PreferenceWeights

Array = np.ndarray
# The objectives of the better outcome, and then of the worse one. An objective that was added after
# the answer is NaN in both, and those that were dropped since come last.
Answer = tuple[tuple[float, ...], ...]


class Run(NamedTuple):
    """One run. Its inputs are a `Domain`'s values.

    Attributes:
        asked: The inputs as suggested, or `None` for a run that was only told.
        results: Once it is told, the measured outputs and then their standard errors, or NaN.
        failure: What its evaluation raised.
        withdrawn: The place and the value of each result that was cleared or corrected.
        notes: The title and the value of each further column.
        unasked: The places of the results that were not asked for, or are still awaited.
    """

    state: Literal["pending", "told", "abandoned", "discarded"]
    inputs: tuple[float, ...]
    asked: tuple[float, ...] | None
    results: tuple[float, ...] = ()
    failure: str = ""
    withdrawn: tuple[tuple[int, float], ...] = ()
    notes: tuple[tuple[str, Any], ...] = ()
    unasked: tuple[int, ...] = ()

    def is_kept_in(self, later: "Run") -> bool:
        """Whether a run with the same number holds all that this one does."""
        if not set(self.notes) <= set(later.notes):
            return False
        if not self.results:
            is_undone = (self.state, later.state) == ("abandoned", "pending")
            planned = self.asked or self.inputs
            return (_same(planned, later.asked) or _same(planned, later.inputs)) and not is_undone
        pairs = zip(self.results, later.results, strict=False)
        return (
            later.state in (self.state, "discarded")
            and _same(self.inputs, later.inputs)
            and set(self.withdrawn) <= set(later.withdrawn)
            and all(math.isnan(old) or old == new for old, new in pairs)
        )


def _same(first: tuple[float, ...], second: tuple[float, ...] | None) -> bool:
    return second is not None and np.array_equal(first, second, equal_nan=True)


Runs = dict[int, Run]


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """Each change makes a new log, so that an interrupted call changes nothing.

    Attributes:
        domain: The space as it was declared.
        device: Where the model and the search run.
        keeps_remote: Whether the model also takes the runs that are too far outside the space.
    """

    domain: Domain
    strategy: Strategy
    runs: Runs = dataclasses.field(default_factory=dict)
    progress: Progress = dataclasses.field(default_factory=lambda: Progress(0, 0, {}))
    answers: tuple[Answer, ...] = ()
    device: torch.device = torch.device("cpu")
    keeps_remote: bool = False

    def replaced(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def with_old(self, old: OldLoop) -> Self:
        """Return it with the runs, the progress and the answers of an earlier release's pickle."""
        runs = {number: Run(*fields) for number, fields in old.runs.items()}
        return self.replaced(runs=runs, progress=Progress(*old.progress), answers=old.answers)

    @functools.cached_property
    def _remote_from(self) -> float:
        told = self.numbers("told")
        if self.keeps_remote or not self.strategy.rules:
            return math.inf
        values = np.hsplit(self.results(told), 2)[0]
        return remote_from(self.domain.outside(self.inputs(told)), values)

    def are_remote(self, values: Array) -> Array:
        """Return which of `n x K` inputs lie where the model leaves the runs out."""
        return self.domain.outside(values) >= self._remote_from

    @functools.cached_property
    def spanned(self) -> Domain:
        """The domain with an encoding that spans the runs, which is the model's."""
        values = self.inputs(self.numbers("told") + self.numbers("pending"))
        if self.keeps_remote:
            return self.domain.spanning(values, reach=math.inf)
        return self.domain.spanning(values[~self.are_remote(values)])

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
            weights=PreferenceWeights(*self.filled_answers()),
            bounds=getattr(self.strategy.utility, "bounds", None),
            seed=self.strategy.seed,
        )
        return dataclasses.replace(self.strategy, utility=utility)

    def filled_answers(self) -> Array:
        """Return the `2 x k x M` answers. An objective added since is at its best in both sides."""
        goals = self.strategy.goals
        answers = np.array(self.answers).swapaxes(0, 1)[..., : goals.M]
        if not np.isnan(answers).any():
            return answers
        Y = self.data().Y
        best = goals.objectives(Y).nan_to_num(-torch.inf, -torch.inf, -torch.inf).argmax(0)
        filling = Y[best, range(goals.M)].nan_to_num(0.0, 0.0, 0.0).numpy()
        return np.where(np.isnan(answers), filling, answers)

    def titles(self) -> list[str]:
        """Return the titles of all runs' notes."""
        return list(dict.fromkeys(title for run in self.runs.values() for title, _ in run.notes))

    def numbers(self, state: str) -> list[int]:
        return sorted(number for number, run in self.runs.items() if run.state == state)

    def inputs(self, numbers: list[int]) -> Array:
        return self._table([self.runs[number].inputs for number in numbers])

    def results(self, numbers: list[int]) -> Array:
        """Return the measured outputs of told runs, and then their standard errors."""
        rows = [self.runs[number].results for number in numbers]
        return np.reshape(rows, (-1, 2 * len(self.strategy.goals.measured)))

    def _table(self, rows: list[tuple[float, ...]]) -> Array:
        return np.reshape(rows, (-1, len(self.domain.axes)))

    def _points(self, values: Array) -> Tensor:
        return self.spanned.encode(values).to(self.device)

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def are_valid(self, numbers: list[int], where: Any = None) -> Array:
        """Return which runs would be valid now, or were made as a suggestion that would be."""
        values = self.inputs(numbers)
        domain = restricted(self.spanned, where)
        result = domain.counts(values)
        rows = [k for k in np.flatnonzero(~result) if self.runs[numbers[k]].asked]
        if rows:
            asked = self._table([self.runs[numbers[k]].asked or () for k in rows])
            result[rows] = self._are_near(asked, values[rows]) & domain.counts(asked)
        return result

    def _are_near(self, asked: Array, made: Array) -> Array:
        """Return which of n runs were made as suggested, given both as `n x K` inputs."""
        result = np.ones(len(asked), bool)
        for k, axis in enumerate(self.spanned.inputs):
            most = 1.001 * NEAR
            if 1 < axis.size < math.inf:  # it must not be nearer to another of the input's values
                most = min(most, 0.5 / axis.size)
            result &= np.abs(axis.place(asked[:, k]) - axis.place(made[:, k])) <= most
        return result

    def data(self) -> Observations:
        told = self.numbers("told")
        goals = self.strategy.goals
        inputs = self.inputs(told)
        values, errors = np.hsplit(self.results(told), 2)
        skipped = self._skipped(told, values)

        Y, noise = np.full((2, len(told), goals.num_outputs), np.nan)
        Y[:, goals.measured] = values
        noise[:, goals.measured] = errors**2
        unasked = np.tile(skipped.all(1, keepdims=True), goals.num_outputs)
        unasked[:, goals.measured] = skipped
        has_results = ~np.isnan(values).all(1)
        for column, formula in goals.formulas:
            computed = formula(inputs)
            is_defined = np.isfinite(computed)  # outside the space it need not be
            Y[:, column] = np.where(has_results & is_defined, computed, np.nan)
            unasked[:, column] |= has_results & ~is_defined

        suggested = sorted(number for number, run in self.runs.items() if run.asked)
        searched = np.isin(told, suggested[self.progress.num_sobol :])
        return Observations(
            X=self._points(inputs),
            Y=self._tensor(Y),
            noise=self._tensor(noise),
            valid=self._tensor(self.are_valid(told)),
            unasked=self._tensor(unasked),
            searched=self._tensor(searched),
        )

    def _skipped(self, told: list[int], values: Array) -> Array:
        """Return which of the told runs' measured values are missing without being a failure."""
        was_only_told = np.array([self.runs[number].asked is None for number in told], bool)
        skipped = added_later(values, was_only_told)
        for row, number in enumerate(told):
            places = self.runs[number].unasked
            if places:
                skipped[row, places] = np.isnan(values[row, places])
        return skipped

    def model_data(self) -> Observations:
        """As `data`, without the results of remote runs."""
        is_remote = self.are_remote(self.inputs(self.numbers("told")))
        return self.data().without(self._tensor(is_remote))

    def open_points(self) -> tuple[Tensor, Tensor]:
        """Return the pending points that are valid, and the suggestions that will not be run.

        Those were abandoned, or not run as they were. A pending run that a change has ruled out is
        among them, as it will achieve nothing.
        """
        runs = [run for _, run in sorted(self.runs.items()) if run.state in ("told", "abandoned")]
        asked = self._table([run.asked or run.inputs for run in runs])
        made = self._table([run.inputs for run in runs])
        is_as_asked = np.isclose(asked, made, rtol=1e-9, atol=0, equal_nan=True).all(1)
        is_told = np.array([run.state == "told" for run in runs], bool)
        closed = asked[~(is_as_asked & is_told)]
        numbers = self.numbers("pending")
        pending = self.inputs(numbers)
        valid = self.are_valid(numbers)
        return self._points(pending[valid]), self._points(np.vstack([closed, pending[~valid]]))

    def count_left(self, allowed: Domain | None = None) -> float:
        """Return how many more runs can be asked for, in the whole space or a part of it."""
        runs = (run for run in self.runs.values() if run.state != "discarded")
        rows = [row for run in runs for row in {run.inputs, run.asked} if row]
        return (allowed or self.spanned).count_left(self._table(rows))

    def allowed(self, where: Any) -> Domain:
        """Return what may be suggested, given a `where` that holds the value of each context."""
        domain = restricted(self.spanned, where)
        unknown = [name for name in domain.contexts if name not in domain.context]
        missing = [name for name in unknown if domain.axes[name].size > 1]
        if missing:
            raise ValueError(f"where must give a value for each context, got none for {missing}")
        return domain.at_context({name: domain.axes[name].low for name in unknown})

    def propose(self, q: int, where: Any = None, shared: Any = None) -> tuple[Array, Progress]:
        """Return the inputs of q more runs, and the progress after them."""
        q = checks.integer("q", q, high=checks.MAX_BATCH)
        allowed = self.allowed(where)
        names = _shared_names(shared, allowed)
        self._check_room(q, allowed, where)
        data = self.model_data()
        pending, closed = self.open_points()
        points, progress = self.steered.ask(
            domain=self.spanned,
            data=data,
            pending=pending,
            closed=closed,
            request=Request(q, allowed, shared=tuple(names) if q > 1 else ()),
            progress=self.progress,
        )
        return allowed.decode(points), progress

    def _check_room(self, q: int, allowed: Domain, where: Any) -> None:
        total = sum(run.state != "abandoned" for run in self.runs.values()) + q
        checks.limit("the number of runs told, pending and asked", total, checks.MAX_POINTS)
        left = self.count_left(allowed)
        if q > left:
            pool = "the pool under where" if where else "the pool"
            raise ValueError(
                f"q must be at most the {left} rows left in {pool}, got {q}"
                + ("" if left else ". The pool has run out: every row has been asked for or told.")
            )

    def with_asked(self, values: Array, progress: Progress) -> Self:
        rows = enumerate(map(tuple, values.tolist()), max(self.runs, default=0) + 1)
        new = {number: Run("pending", inputs=row, asked=row) for number, row in rows}
        return self.replaced(runs=self.runs | new, progress=progress)


def _shared_names(shared: Any, allowed: Domain) -> list[str]:
    if shared is None:
        return []
    names = checks.names("shared", [shared] if isinstance(shared, str) else shared)
    unknown = [name for name in names if name not in allowed.axes]
    if unknown:
        raise ValueError(f"shared must name inputs, of {list(allowed.axes)}, got {unknown}")
    return names
