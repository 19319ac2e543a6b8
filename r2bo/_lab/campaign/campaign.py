"""An experiment with named inputs and results, from a table and back."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import torch
from pandas import DataFrame, Series

from r2bo import _compat
from r2bo._lab.campaign import effects, remarks, saving, summary, tables
from r2bo._lab.campaign.changing import changed
from r2bo._lab.campaign.decisions import Predictor
from r2bo._lab.campaign.objectives import Limits, Objectives, Ranges
from r2bo._lab.campaign.plan import RUN, Plan
from r2bo._lab.campaign.running import CampaignRunner
from r2bo._lab.campaign.telling import Teller
from r2bo._lab.runs import File, Log, PathLike, View
from r2bo._lab.sheets.rows import Row, read_rows
from r2bo._lab.sheets.tables import read_table, write_table
from r2bo._lab.spaces import Pool, Space
from r2bo._search.front import MAX_SIZE
from r2bo._support import checks
from r2bo._support.progress import showing
from r2bo._utilities.base import R2Utility


class Campaign(View):
    """Suggests runs as rows of a table, and learns from the table when it comes back.

    Args:
        space: A `Space` or a `Pool` from `r2bo.spaces`.
        objectives: For each result's name, `"max"`, `"min"`, or a number to match.
        limits: `(lower, upper)` for objectives and other results, in their own units. Either may be
            `None`. A limit on an objective is also its reference point. `True` or `False` declares
            a result that passes or fails, and says which of the two is wanted.
        utility: What to optimize, with its points as measured, in the order of `objectives`. The
            default aims at the whole front.
        seed: Fixes the suggestions. The default takes one from torch's global generator.
        num_initial: The number of space-filling runs, told ones included. The default is 2(D + 1)
            for D inputs, and at most 10.
        formulas: For each name, an expression of the inputs. Such a result is computed, and neither
            told nor modelled. It may be an objective or have limits.
        ranges: `(lower, upper)` that a result cannot leave, such as 0 and 100 for a yield. No
            prediction lies outside, and no run is spent on a gain beyond them.

    Raises:
        ValueError: If two names would be the same column, or a formula has an unknown name.

    Examples:
        >>> from r2bo.spaces import Choice, Real, Space
        >>> space = Space({"time": Real(1, 8, step=1), "base": Choice(["KOAc", "CsOPiv"])})
        >>> campaign = Campaign(space, {"yield": "max", "cost": "min"}, seed=0)
        >>> batch = campaign.ask(3)
        >>> campaign.tell(batch.assign(**{"yield": 10 * batch.time, "cost": batch.time}))
        >>> list(campaign.front.columns)
        ['run', 'time', 'base', 'yield', 'cost']
    """

    _REBUILT = ("_log", "_file", "_plan", "_predictor")
    _predictor: Predictor | None = None

    def __init__(
        self,
        space: Space | Pool,
        objectives: Objectives,
        limits: Limits | None = None,
        utility: R2Utility | None = None,
        seed: int | None = None,
        *,
        num_initial: int | None = None,
        formulas: Mapping[str, str] | None = None,
        ranges: Ranges | None = None,
    ) -> None:
        self._plan = Plan.of(
            space=space, objectives=objectives, limits=limits, formulas=formulas, ranges=ranges
        )
        self._file = File(saving.FORMAT)
        self._log = self._plan.new_log(utility, seed, num_initial)
        self._log.strategy.check(torch.zeros(0, device="cpu"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "json" in state:
            saved = saving.FORMAT.parse(state["json"], "the pickle")
            self._plan, self._log = saving.from_saved(saved, state["utility"])
            self._file = File(saving.FORMAT, state["seen"])
            vars(self).update(state["attributes"])
            return
        fields, old = _compat.old_campaign(state)
        self._plan = Plan(*fields)
        self._log = self._plan.new_log(old.utility, old.seed, old.num_initial).with_old(old)
        self._file = File(saving.FORMAT, old.seen)
        vars(self).update(state)

    @property
    def space(self) -> Space | Pool:
        """What may be suggested now."""
        return self._plan.space

    @property
    def objectives(self) -> dict[str, str | float]:
        """The aim for each objective, by name."""
        return dict(self._plan.objectives)

    @property
    def limits(self) -> dict[str, tuple[float | None, float | None] | bool]:
        """The limits, by name."""
        return dict(self._plan.limits)

    @property
    def formulas(self) -> dict[str, str]:
        """The expression of each computed result, by name."""
        return dict(self._plan.formulas)

    @property
    def ranges(self) -> dict[str, tuple[float | None, float | None]]:
        """The range that each of some results cannot leave, by name."""
        return dict(self._plan.ranges)

    @property
    def results(self) -> DataFrame:
        """The runs that have been told: `run`, the inputs and the results.

        Columns of standard errors follow if any were told, `failure` if an evaluation raised, and
        then the further columns of the sheets.
        """
        return tables.results(self._plan, self._log)

    @property
    def discarded(self) -> DataFrame:
        """The runs that `discard` has taken out, with the columns of `results`."""
        return tables.results(self._plan, self._log, "discarded")

    @property
    def pending(self) -> DataFrame:
        """The runs that were asked for, and neither told nor abandoned."""
        numbers = self._log.numbers("pending")
        return tables.frame(self._log, numbers, tables.notes(self._plan, self._log, numbers))

    @property
    def front(self) -> DataFrame:
        """The results, as measured, that are valid now, complete, within limits and not dominated.

        Each value of a discrete context, such as each product, has a front of its own.
        """
        return tables.front(self._plan, self._log)

    @property
    def outliers(self) -> DataFrame:
        """The values that the model leaves out, one in each row: `run`, `result` and `value`.

        They stay in `results`. The table is empty while there are too few results for a model.
        """
        if not self._log.model_data().modelled(self._log.strategy.goals):
            return DataFrame(columns=[RUN, "result", "value"])
        return self._model().outliers()

    def ask(
        self,
        q: int = 1,
        *,
        where: Mapping[str, Any] | None = None,
        shared: Sequence[str] | None = None,
        progress: bool = False,
    ) -> DataFrame:
        """Suggest runs. They stay pending until they are told or abandoned.

        Args:
            q: The number of runs.
            where: For this call, what some inputs may be: a value, a range `(low, high)`, or a list
                of labels or numbers. It must give the value of each `Context`.
            shared: The names of inputs that have one value over the batch, such as an oven's
                temperature. That value is chosen for the gain of the whole batch.
            progress: Show a progress bar, if the fit or the batch takes more than two seconds.

        Returns:
            A table of q rows: the column `run`, and then the inputs.

        Raises:
            ValueError: If `where` leaves no valid run, naming what conflicts, or if a pool has
                fewer than q rows left.
        """
        before = self._log
        with showing(progress):
            self._log = before.with_asked(*before.propose(q, where, shared))
        new = [number for number in self._log.runs if number not in before.runs]
        return tables.frame(self._log, new)

    def change(
        self,
        space: Space | Pool | None = None,
        objectives: Objectives | None = None,
        limits: Limits | None = None,
        formulas: Mapping[str, str] | None = None,
        ranges: Ranges | None = None,
        fill: Mapping[str, Any] | None = None,
        *,
        utility: R2Utility | None = None,
    ) -> None:
        """Replace the parts given. Run numbers, results, pending runs and answers are kept.

        The runs go on informing the model. Only those that are valid in the new space count as
        achieved. A result that is no longer asked for stays in `results`, as a further column.

        Args:
            space: What may be suggested from now on.
            objectives: All objectives. In the earlier runs, a new one is not measured.
            limits: All limits. `{}` removes them.
            formulas: All formulas.
            ranges: All ranges.
            fill: For each new input, its value in the earlier runs. A further column of the sheets
                with that name goes first.
            utility: A new utility. It is needed if the objectives change and the present one has
                points or weights for the old ones.

        Raises:
            ValueError: If a run could not be kept, as when an input that has varied is left out, or
                a new one has no earlier value. Nothing is changed then.
        """
        old = self._plan
        plan_with = functools.partial(
            Plan.of,
            space=old.space if space is None else space,
            objectives=old.objectives if objectives is None else objectives,
            limits=old.limits if limits is None else limits,
            formulas=old.formulas if formulas is None else formulas,
        )
        if ranges is None:  # keep those of the results that are still measured numbers
            numeric = plan_with(ranges=None).numeric
            ranges = {name: ends for name, ends in old.ranges.items() if name in numeric}
        plan, log = changed(old, self._log, plan_with(ranges=ranges), fill=fill, utility=utility)
        log.strategy.check(torch.zeros(0, device="cpu"))
        vars(self).update(_plan=plan, _log=log)

    def write_sheet(self, path: PathLike) -> None:
        """Write the pending runs for the lab, with an empty column for each result.

        Labels are written as text, so that a spreadsheet takes none for a formula.

        Args:
            path: A new `.csv` or `.xlsx` file.

        Raises:
            FileExistsError: If the file exists, since it may hold results by now.
        """
        write_table(self.pending.assign(**dict.fromkeys(self._plan.measured, "")), path)

    def tell(
        self,
        rows: Any,
        replace: bool = False,
        *,
        empty: Literal["failed", "pending"] | None = None,
        sheet: str | None = None,
    ) -> None:
        """Record results, for runs that were asked for or any others.

        A row belongs to the run with its number, or else to a pending one with its inputs. Further
        columns are kept with their runs. The manual's page on sheets has all the rules.

        Args:
            rows: A DataFrame, a dict, a list of dicts, or the path of a CSV or .xlsx file. An empty
                cell is a missing result, and a column `<name>_se` holds standard errors. A result's
                cell may also say `failed` or `pending`.
            replace: Let the rows correct what was told of their runs.
            empty: What a row with no results means. By default the run has failed, and a file or
                several such rows draw a warning.
            sheet: The name of the worksheet to read, in a workbook with several that hold results.

        Raises:
            ValueError: If a cell cannot be read, or contradicts what was told. It names the row and
                the column, and nothing of the call is recorded.
        """
        if empty not in (None, "failed", "pending"):
            raise ValueError(f'empty must be "failed", "pending" or None, got {empty!r}')
        plan = self._plan
        before = self._log
        told, others = self._read(rows, has_results=True, sheet=sheet)
        plan.check_columns(told, others, before, is_design=empty == "pending")
        teller = Teller(
            plan, before, replace=checks.flag("replace", replace), empty=empty or "failed"
        )
        after = teller.told(told)
        if empty is not None:
            most_failed = math.inf
        elif isinstance(rows, str) or hasattr(rows, "__fspath__"):
            most_failed = 0
        else:
            most_failed = 1
        remarks.warn(
            plan, before=before, after=after, rows=told, teller=teller, most_failed=most_failed
        )
        self._log = after

    def abandon(self, rows: Any) -> None:
        """Give up pending runs that will not be done. They are not suggested again.

        For a run that was done and failed, tell empty results.

        Args:
            rows: Run numbers, or rows as `tell` takes them, such as a part of `pending`.

        Raises:
            ValueError: If a row is no pending run.
        """
        given, _ = self._read(_as_rows(rows))
        self._log = Teller(self._plan, self._log).abandoned(given)

    def discard(self, rows: Any) -> None:
        """Take told runs out of the results and the model, as after a fault of the instrument.

        They stay in the saved file and in `discarded`, and their settings may be suggested again.
        Telling their sheet again changes nothing, but with `replace=True` it brings them back.

        Args:
            rows: Run numbers, or rows as `tell` takes them, such as a part of `results`.

        Raises:
            ValueError: If a row is no told run. Nothing is discarded then.
        """
        given, _ = self._read(_as_rows(rows), has_results=True)
        self._log = Teller(self._plan, self._log).discarded(given)

    def _read(
        self, rows: Any, has_results: bool = False, sheet: str | None = None
    ) -> tuple[list[Row], dict[str, float]]:
        """Return the rows, and the share of numbers in each column with an unknown title."""
        plan = self._plan
        axes = self._log.domain.axes
        names = [RUN, *axes]
        outputs = []
        if has_results:
            names += [*plan.columns, *plan.computed]
            outputs = plan.measured
        labels = {name: axis.labels for name, axis in axes.items() if hasattr(axis, "labels")}
        table = read_table(rows, names, outputs=outputs, sheet=sheet)
        return read_rows(table, names, labels=labels, outputs=outputs, tests=plan.tests)

    def run(
        self,
        f: Callable[[dict[str, Any]], Mapping[str, float]],
        budget: int,
        executor: Any = None,
        workers: int = 1,
        save_to: PathLike | None = None,
        *,
        progress: bool = True,
        max_failures: int | None = None,
        where: Mapping[str, Any] | None = None,
        stop_below: float | None = None,
    ) -> DataFrame:
        """Ask for runs, evaluate a function at them and tell the results, up to a budget.

        Pending runs go first. An evaluation that raises is a failed run, kept with its message.

        Args:
            f: Maps a dict of inputs to a dict of results. An input that does not apply is NaN.
            budget: The number of results to end with, those told before included.
            executor: A `concurrent.futures.Executor` or a Dask `Client`. Without one, `f` is called
                in this thread, or with several workers in as many threads.
            workers: The number of evaluations to keep going at once.
            save_to: A file that is saved after every result. If it holds a later state of this
                campaign, that is loaded first, so the same call resumes after a kill.
            progress: Show a progress bar.
            max_failures: Once so many evaluations in a row have raised, stop with their error and
                leave them pending. The default is 8 at the start of a call, and 24 later.
            where: As for `ask`, for all new runs of this call.
            stop_below: End early, once `expected_gain` of the next run has been below this share
                before ten suggestions in a row. Evaluations under way are finished.

        Returns:
            `results`.

        Raises:
            RuntimeError: After `max_failures`, or if the executor is closed.
            ValueError: If `f` returns anything but a dict of results. That run stays pending. Also
                if its first eight dicts all lack a result that no run has had.
        """
        if not callable(f):
            raise TypeError(f"f must be a callable, got {f!r}")
        budget = checks.integer("budget", budget, 0, checks.MAX_POINTS)
        workers = checks.integer("workers", workers, high=checks.MAX_BATCH)
        if max_failures is not None:
            max_failures = checks.integer("max_failures", max_failures)
        least = None if stop_below is None else checks.number("stop_below", stop_below)
        if save_to is not None:
            self._resume(save_to)

        def is_low() -> bool:
            if least is None:
                return False
            gain = self._gain(where)
            return gain is not None and gain < least

        runner = CampaignRunner(
            self,
            self._plan,
            save_to=save_to,
            budget=budget,
            max_failures=max_failures,
            where=where,
            is_gain_low=is_low,
        )
        runner.run(f, budget, progress=progress, executor=executor, workers=workers)
        return self.results

    def _resume(self, path: PathLike) -> None:
        checks.path(path, "save_to")
        relation = self._file.compare(path, saving.to_saved(self._plan, self._log))
        if relation == "other":
            raise FileExistsError(
                f"save_to must be a new file or a state of this campaign, got {str(path)!r}, which "
                "holds other runs. Open it with Campaign.load."
            )
        if relation == "later":
            self._open(path, self._log.strategy.utility)
        self.save(path)

    def _known_model(self) -> Predictor | None:
        """Return the model of the present runs, if that has been fitted."""
        is_current = self._predictor is not None and self._predictor.log.runs is self._log.runs
        return self._predictor if is_current else None

    def _model(self) -> Predictor:
        self._predictor = self._known_model() or Predictor(self._plan, self._log)
        return self._predictor

    def predict(self, rows: Any) -> DataFrame:
        """Predict every output at some inputs, which need not be valid now.

        Args:
            rows: The inputs, in any form that `tell` takes. Empty rows are left out.

        Returns:
            The inputs, and then `<name>` and `<name>_sd` for each output. Those are the posterior
            mean and the standard deviation of the true value, without noise. For a result that
            passes or fails, the mean is the probability that it is true. A DataFrame's index is
            kept.

        Raises:
            ValueError: If there are too few results for a model.
        """
        given, _ = self._read(rows)
        teller = Teller(self._plan, self._log)
        values = [teller.inputs_of(row) for row in given]
        table = self._model().table(np.reshape(values, (-1, len(self.space.inputs))))
        if not isinstance(rows, DataFrame):
            return table
        return table.set_axis(rows.index[[row.position for row in given]])

    def predicted_front(
        self, size: int = 64, *, where: Mapping[str, Any] | None = None
    ) -> DataFrame:
        """Find the valid designs whose predictions form the best front, and meet the limits.

        Args:
            size: The most designs to return.
            where: As for `ask`. A context that it does not give is that of the last run.

        Returns:
            A table with the columns of `predict`. It is empty if no design is predicted to meet the
            limits.

        Raises:
            ValueError: If there are too few results for a model.
        """
        return self._model().front(checks.integer("size", size, high=MAX_SIZE), where)

    def shortlist(self, k: int, *, where: Mapping[str, Any] | None = None) -> DataFrame:
        """Pick the runs that best represent the front, judged by the model, the best first.

        Left out are runs that have failed, that are not valid now, or that are predicted to miss a
        limit. Answers given to `prefer` steer the choice.

        Args:
            k: The most runs to return.
            where: As for `ask`: only such runs are picked. A discrete context that it does not give
                is that of the last run.

        Returns:
            A table with the column `run`, and then those of `predict`.

        Raises:
            ValueError: If there are too few results for a model.
        """
        return self._model().shortlist(self._log, checks.integer("k", k), where)

    def importance(self, *, where: Mapping[str, Any] | None = None) -> DataFrame:
        """Say how much each input matters to each output, by the model and over the valid space.

        This is Sobol's total index of the posterior mean: the share of its variance that is due to
        that input, alone or together with others. So a column can add up to more than one.

        Args:
            where: As for `ask`. A context that it does not give is varied like any other input.

        Returns:
            Shares from 0 to 1, with a row for each input and a column for each output.

        Raises:
            ValueError: If there are too few results for a model.

        Examples:
            >>> from r2bo.spaces import Real, Space
            >>> campaign = Campaign(Space({"x": Real(0, 1), "y": Real(0, 1)}), {"a": "max"}, seed=0)
            >>> campaign.tell(campaign.ask(12).eval("a = 2 * x + y"))
            >>> campaign.importance().a.round(1).to_dict()
            {'x': 0.8, 'y': 0.2}
        """
        return effects.importance(self._model(), where)

    def expected_gain(self, q: int = 1, *, where: Mapping[str, Any] | None = None) -> float:
        """Say by what share q more runs are expected to raise the utility.

        This is the expected utility improvement of the best q runs that the search finds, over the
        utility so far. Pending runs count as done. The model expects nothing of a peak that it has
        not seen a sign of, so a small value is no proof that the front is complete.

        Args:
            q: The number of runs.
            where: As for `ask`. A context that it does not give is that of the last run.

        Returns:
            The share, so 0.01 is one percent. It is infinite while no run has achieved anything,
            or a new objective has too few values for a model.

        Raises:
            ValueError: If there are too few results for a model.

        Examples:
            >>> from r2bo.spaces import Real, Space
            >>> campaign = Campaign(Space({"x": Real(0, 1)}), {"a": "max", "b": "min"}, seed=0)
            >>> campaign.tell(campaign.ask(5).eval("a = x").eval("b = x**2"))
            >>> 0 < campaign.expected_gain(1) < campaign.expected_gain(4) < 1
            True
        """
        return self._model().gain(self._log, checks.integer("q", q, high=checks.MAX_BATCH), where)

    def question(self, *, where: Mapping[str, Any] | None = None) -> DataFrame:
        """Find two designs on the predicted front between which a choice would teach most.

        Args:
            where: As for `ask`. A context that it does not give is that of the last run.

        Returns:
            Two rows with the columns of `predict`, for `prefer`.

        Raises:
            ValueError: If the predicted front has fewer than two designs.
        """
        return self._model().question(self._log, where)

    def prefer(self, better: Any, worse: Any) -> None:
        """Record that one outcome is preferred to another.

        From then on, suggestions and the shortlist aim at the trade-offs that the answers point to.

        Args:
            better: A row or a dict with a value for each objective, as measured.
            worse: The same, for the outcome that is liked less.

        Raises:
            ValueError: If one lacks an objective.
        """
        checks.limit("the number of answers", len(self._log.answers) + 1, checks.MAX_BATCH)
        answer = self._outcome("better", better), self._outcome("worse", worse)
        self._log = self._log.replaced(answers=(*self._log.answers, answer))

    def _outcome(self, argument: str, given: Any) -> tuple[float, ...]:
        names = list(self._plan.objectives)
        table = read_table(given, names, argument=argument)
        rows, _ = read_rows(table, names, labels={}, outputs=[], keep_empty=True)
        if len(rows) != 1:
            raise ValueError(f"{argument} must be one row of outcomes, got {len(rows)} rows")
        values = tuple(rows[0].values.get(name, math.nan) for name in names)
        if not all(map(math.isfinite, values)):
            got = dict(zip(names, values, strict=True))
            raise ValueError(f"{argument} must have a finite value for each objective, got {got}")
        return values + (math.nan,) * len(self._plan.former)

    def _gain(self, where: Any = None) -> float | None:
        """Return the expected gain of one more run.

        It is `None` until the first design is done and something is achieved.
        """
        log = self._log
        is_ready = len(log.numbers("told")) >= log.strategy.count_initial(log.domain)
        if not (is_ready and log.model_data().modelled(log.strategy.goals)):
            return None
        gain = self.expected_gain(where=where)
        return gain if math.isfinite(gain) else None

    def _known_gain(self) -> float | None:
        """As `_gain`, if that has been computed. Printing must not wait for a fit."""
        predictor = self._known_model()
        if predictor is None:
            return None
        gain = predictor.known_gain(self._log, q=1, where=None)
        return None if gain == math.inf else gain

    def __repr__(self) -> str:
        return "\n".join(summary.lines(self._plan, self._log, len(self.front), self._known_gain()))

    def _repr_html_(self) -> str:
        return summary.as_html(self._plan, self._log, self._known_gain())

    def save(self, path: PathLike) -> None:
        """Write the whole campaign to a JSON file. A crash leaves the earlier file intact.

        If another copy has saved there since this one did, or the file holds anything that this one
        does not, it is first kept under another name, which a warning gives.

        Args:
            path: The file to write, in a folder that exists.
        """
        self._file.write(path, self._saved())

    def _saved(self) -> bytes:
        return saving.to_saved(self._plan, self._log)

    @classmethod
    def load(cls, path: PathLike, *, utility: R2Utility | None = None) -> Self:
        """Resume a saved campaign. It suggests what the unbroken one would have.

        Args:
            path: A file from `save`, of this release or an earlier one.
            utility: It replaces the saved utility. The file holds no code, so one of your own class
                must be given again.

        Returns:
            The campaign.

        Raises:
            ValueError: If the file is damaged, of another kind, or from a newer release.
        """
        self = object.__new__(cls)
        self._file = File(saving.FORMAT)
        self._open(path, utility)
        return self

    def _open(self, path: PathLike, utility: R2Utility | None) -> None:
        with self._file.reading(path, utility=utility) as saved:
            self._plan, self._log = saving.from_saved(saved, utility)


def _as_rows(given: Any) -> Any:
    """Take whole numbers for run numbers."""
    items = given.tolist() if getattr(given, "ndim", 2) < 2 else given
    items = items if isinstance(items, list | tuple | range | set) else [items]
    are_numbers = all(isinstance(one, Integral) and not isinstance(one, bool) for one in items)
    is_row = isinstance(given, Series) and given.name != RUN
    return [{RUN: number} for number in items] if are_numbers and not is_row else given


def log_of(campaign: Campaign) -> Log:
    return campaign._log


def predictor_of(campaign: Campaign) -> Predictor:
    return campaign._model()
