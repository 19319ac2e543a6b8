"""An experiment with named inputs and results, from a table and back."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import numpy as np
import torch
from pandas import DataFrame

from r2bo import _checks, _progress
from r2bo._acquisition import MAX_SIZE
from r2bo._campaign import saving, summary
from r2bo._campaign.cells import Row, read_rows
from r2bo._campaign.decisions import Predictor
from r2bo._campaign.objectives import Limits, Objectives
from r2bo._campaign.plan import RUN, Plan
from r2bo._campaign.running import CampaignRunner
from r2bo._campaign.sheets import read_table, write_table
from r2bo._campaign.telling import Teller
from r2bo._runs import File, Log, PathLike, View
from r2bo._spaces import Pool, Space, domain_of
from r2bo._utilities import R2Utility


class Campaign(View):
    """Suggests runs as rows of a table, and learns from the table when it comes back.

    Args:
        space: A `Space` or a `Pool` from `r2bo.spaces`.
        objectives: For each result's name, `"max"`, `"min"`, or a number to match.
        limits: `(lower, upper)` for objectives and other results. Either may be `None`. A limit on
            an objective is also its reference point.
        utility: What to optimize, with its points as measured, in the order of `objectives`. The
            default aims at the whole front.
        seed: Fixes the suggestions. The default takes one from torch's global generator.
        num_initial: The number of space-filling runs, told ones included.

    Examples:
        >>> from r2bo.spaces import Choice, Real, Space
        >>> space = Space({"time": Real(1, 8, step=1), "base": Choice(["KOAc", "CsOPiv"])})
        >>> campaign = Campaign(space, {"yield": "max", "cost": "min"}, seed=0)
        >>> batch = campaign.ask(3)
        >>> campaign.tell(batch.assign(**{"yield": 10 * batch.time, "cost": batch.time}))
        >>> list(campaign.front.columns)
        ['run', 'time', 'base', 'yield', 'cost']
    """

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
    ) -> None:
        self._plan, self._file = Plan.of(space, objectives, limits), File(saving.FORMAT)
        self._log = self._plan.new_log(utility, seed, num_initial)
        self._log.strategy.check(torch.zeros(0, device="cpu"))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_predictor"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open also what an earlier release pickled, which held one state for the plan and log."""
        if (old := state.get("_state")) is not None:
            *fields, strategy = old.plan
            runs = {
                n: r if r.state == "told" else r._replace(results=())
                for n, r in old.records.items()
            }
            log = Log(domain_of(fields[0]), strategy, runs, old.progress, old.answers)
            state = {"_plan": Plan(*fields), "_log": log, "_file": File(saving.FORMAT)}
        vars(self).update(state)

    @property
    def space(self) -> Space | Pool:
        return self._plan.space

    @property
    def objectives(self) -> dict[str, str | float]:
        return dict(self._plan.objectives)

    @property
    def limits(self) -> dict[str, tuple[float | None, float | None]]:
        return dict(self._plan.limits)

    @property
    def results(self) -> DataFrame:
        """The runs that have been told: `run`, the inputs and the results.

        Columns of standard errors follow if any were told, and `failure` if an evaluation raised.
        """
        return self._plan.results(self._log)

    @property
    def pending(self) -> DataFrame:
        """The runs that were asked for, and neither told nor abandoned."""
        return self._plan.frame(self._log, self._log.numbers("pending"))

    @property
    def front(self) -> DataFrame:
        """The results, as measured, that are complete, within the limits and not dominated."""
        return self._plan.front(self._log)

    @property
    def outliers(self) -> DataFrame:
        """The values that the model leaves out, one in each row: `run`, `result` and `value`.

        They stay in `results`. The table is empty while there are too few results for a model.
        """
        if not self._log.strategy.can_model(self._log.data().Y):
            return DataFrame(columns=[RUN, "result", "value"])
        return self._model().outliers()

    def ask(self, q: int = 1, *, progress: bool = False) -> DataFrame:
        """Return q runs to do: the column `run`, then the inputs. They stay pending until told.

        With `progress`, a fit or a batch that takes more than two seconds shows a bar.
        """
        with _progress.showing(progress):
            self._log = (before := self._log).with_asked(*before.propose(q))
        return self._plan.frame(self._log, [n for n in self._log.runs if n not in before.runs])

    def write_sheet(self, path: PathLike) -> None:
        """Write the pending runs to a new .csv or .xlsx file, with an empty column for each result.

        Labels are written as text, so that a spreadsheet takes none for a formula.
        """
        write_table(self.pending.assign(**dict.fromkeys(self._plan.outputs, "")), path)

    def tell(
        self,
        rows: Any,
        replace: bool = False,
        *,
        empty: Literal["failed", "pending"] | None = None,
        sheet: str | None = None,
    ) -> None:
        """Record results, for runs that were asked for or any others. docs/sheets.md has the rules.

        If anything is refused, nothing of the call is recorded.

        Args:
            rows: A DataFrame, a dict, a list of dicts, or the path of a CSV or .xlsx file. An empty
                cell is a missing result, and a column `<name>_se` holds standard errors. A result's
                cell may also say `failed` or `pending`.
            replace: Let the rows correct what was told of their runs.
            empty: What a row with no results means. By default the run has failed, and a file or
                several such rows draw a warning.
            sheet: The name of the worksheet to read, in a workbook with several that hold results.
        """
        if empty not in (None, "failed", "pending"):
            raise ValueError(f'empty must be "failed", "pending" or None, got {empty!r}')
        plan, before = self._plan, self._log
        told, others = self._read(rows, plan.columns, sheet)
        plan.check_columns(told, others)
        teller = Teller(plan, before, _checks.flag("replace", replace), empty or "failed")
        log = teller.told(told)
        changed = [n for n, run in log.runs.items() if run[:2] != before.runs.get(n, ())[:2]]
        log.domain.warn_if_outside("rows", log.inputs(changed))
        if teller.moved:
            warnings.warn(
                f"The runs {_listed(teller.moved)} were told with other inputs than were asked "
                "for, and are kept as told. Check that the rows belong to this campaign.",
                stacklevel=2,
            )
        is_file = isinstance(rows, str) or hasattr(rows, "__fspath__")
        if empty is None and len(teller.failed) > (not is_file):
            warnings.warn(
                f"The runs {_listed(teller.failed)} have no results, and are recorded as failed. "
                'If they are not done yet, tell the rows with empty="pending" and replace=True. If '
                'they have failed, empty="failed" says so.',
                stacklevel=2,
            )
        self._log = log

    def abandon(self, rows: Any) -> None:
        """Give up pending runs that will not be done. They are not suggested again.

        For a failed run, tell empty results.
        """
        self._log = Teller(self._plan, self._log).abandoned(self._read(rows, [])[0])

    def _read(
        self, rows: Any, results: list[str], sheet: str | None = None
    ) -> tuple[list[Row], dict[str, float]]:
        axes = self._log.domain.axes
        names, outputs = [RUN, *axes, *results], self._plan.outputs if results else []
        labels = {name: axis.labels for name, axis in axes.items() if hasattr(axis, "labels")}
        return read_rows(read_table(rows, names, "rows", outputs, sheet), names, labels, outputs)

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
    ) -> DataFrame:
        """Evaluate runs until there are `budget` results, told ones included. Return `results`.

        Pending runs go first. An evaluation that raises is a failed run, kept with its message.

        Args:
            f: Maps a dict of inputs to a dict of results.
            executor: A `concurrent.futures.Executor` or a Dask `Client`. Without one, `f` is called
                in this thread, or with several workers in as many threads.
            workers: The number of evaluations to keep going at once.
            save_to: A file that is saved after every result. If it holds a later state of this
                campaign, that is loaded first, so the same call resumes after a kill.
            progress: Show a progress bar.
            max_failures: Once so many evaluations in a row have raised, stop with their error and
                leave them pending. The default is 8 at the start of a call, and 24 later.
        """
        if not callable(f):
            raise TypeError(f"f must be a callable, got {f!r}")
        budget = _checks.integer("budget", budget, 0, _checks.MAX_POINTS)
        workers = _checks.integer("workers", workers, high=_checks.MAX_BATCH)
        if max_failures is not None:
            max_failures = _checks.integer("max_failures", max_failures)
        if save_to is not None:
            self._resume(save_to)
        runner = CampaignRunner(self, self._plan, save_to, budget, max_failures)
        runner.run(f, budget, progress, executor, workers)
        return self.results

    def _resume(self, path: PathLike) -> None:
        _checks.path(path, "save_to")
        relation = self._file.compare(path, saving.to_saved(self._plan, self._log))
        if relation == "other":
            raise FileExistsError(
                f"save_to must be a new file or a state of this campaign, got {str(path)!r}, which "
                "holds other runs. Open it with Campaign.load."
            )
        if relation == "later":
            self._open(path, self._log.strategy.utility)
        self.save(path)

    def _model(self) -> Predictor:
        if self._predictor is None or self._predictor.log.runs is not self._log.runs:
            self._predictor = Predictor(self._plan, self._log)
        return self._predictor

    def predict(self, rows: Any) -> DataFrame:
        """Return the inputs of `rows`, then `<name>` and `<name>_sd` for each output.

        Those are the posterior mean and standard deviation of the true value, without noise. `rows`
        is anything that `tell` takes. Empty rows are left out, and a DataFrame's index is kept.
        """
        given, teller = self._read(rows, [])[0], Teller(self._plan, self._log)
        values = [teller.inputs_of(row) for row in given]
        table = self._model().table(np.reshape(values, (-1, len(self.space.inputs))))
        if not isinstance(rows, DataFrame):
            return table
        return table.set_axis(rows.index[[row.position for row in given]])

    def predicted_front(self, size: int = 64) -> DataFrame:
        """Return up to `size` designs of the whole space whose predictions form the best front.

        They meet the space's constraints, and their means the limits. The columns are `predict`'s.
        """
        return self._model().front(_checks.integer("size", size, high=MAX_SIZE))

    def shortlist(self, k: int) -> DataFrame:
        """Return the k runs that best represent the front, judged by the model, the best first.

        The columns are `run` and `predict`'s. Failed runs are left out, and so are those predicted
        to miss a limit. Answers given to `prefer` steer the choice.
        """
        return self._model().shortlist(self._log, _checks.integer("k", k))

    def question(self) -> DataFrame:
        """Return two designs, with `predict`'s columns, between which a choice would teach most."""
        return self._model().question(self._log)

    def prefer(self, better: Any, worse: Any) -> None:
        """Record that one outcome is preferred to another. Each is a row or a dict of objectives.

        From then on, suggestions and the shortlist aim at the trade-offs that the answers point to.
        """
        _checks.limit("the number of answers", len(self._log.answers) + 1, _checks.MAX_BATCH)
        answer = self._outcome("better", better), self._outcome("worse", worse)
        self._log = self._log.replaced(answers=(*self._log.answers, answer))

    def _outcome(self, argument: str, given: Any) -> tuple[float, ...]:
        names = list(self._plan.objectives)
        rows = read_rows(read_table(given, names, argument), names, {}, [], keep_empty=True)[0]
        if len(rows) != 1:
            raise ValueError(f"{argument} must be one row of outcomes, got {len(rows)} rows")
        values = tuple(rows[0].values.get(name, math.nan) for name in names)
        if not all(map(math.isfinite, values)):
            got = dict(zip(names, values, strict=True))
            raise ValueError(f"{argument} must have a finite value for each objective, got {got}")
        return values

    def __repr__(self) -> str:
        return "\n".join(summary.lines(self._plan, self._log, len(self.front)))

    def _repr_html_(self) -> str:
        return summary.as_html(self._plan, self._log)

    def save(self, path: PathLike) -> None:
        """Write the whole campaign to a JSON file. A crash leaves the earlier file intact.

        If another copy has saved there since this one did, or the file holds anything that this
        one does not, it is first kept under another name, which a warning gives.
        """
        self._file.write(path, saving.to_saved(self._plan, self._log))

    @classmethod
    def load(cls, path: PathLike, *, utility: R2Utility | None = None) -> Self:
        """Resume a saved campaign. It suggests what the unbroken one would have.

        The file holds no code, so a `utility` of your own class must be given again. Giving one
        replaces the saved one.
        """
        self = object.__new__(cls)
        self._file = File(saving.FORMAT)
        self._open(path, utility)
        return self

    def _open(self, path: PathLike, utility: R2Utility | None) -> None:
        with self._file.reading(path, utility=utility) as saved:
            self._plan, self._log = saving.from_saved(saved, utility)


def _listed(numbers: list[int]) -> str:
    more = f" and {len(numbers) - 20} more" if len(numbers) > 20 else ""
    return ", ".join(map(str, sorted(numbers)[:20])) + more


def log_of(campaign: Campaign) -> Log:
    return campaign._log


def predictor_of(campaign: Campaign) -> Predictor:
    return campaign._model()
