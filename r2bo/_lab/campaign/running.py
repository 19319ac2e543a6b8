"""Running a campaign's function: its rows and results, and when its failures mean a fault."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from r2bo._lab.campaign import tables
from r2bo._lab.campaign.plan import RUN, Plan
from r2bo._lab.campaign.telling import Teller
from r2bo._lab.runs import PathLike, Runner, View
from r2bo._lab.sheets.rows import Row, read_rows
from r2bo._lab.sheets.tables import read_table

# Failures in a row that stop a call: if its first evaluations raise a new error, and otherwise.
_FIRST_FAILURES = 8
_LATER_FAILURES = 24
_LEAST_FAILURES = 3  # that stop a call which has too few evaluations for more
_LOW_GAINS = 10  # in a row that end a call: a single search may miss the best point


class CampaignRunner(Runner[View]):
    """An evaluation that raises is a failed run, unless so many do that the fault lies in `f`."""

    def __init__(
        self,
        view: View,
        plan: Plan,
        *,
        save_to: PathLike | None,
        budget: int,
        max_failures: int | None,
        where: Any,
        is_gain_low: Callable[[], bool],
    ) -> None:
        super().__init__(view, save_to, where)
        self._plan = plan
        self._max_failures = max_failures
        self._known_errors = {run.failure.partition(":")[0] for run in self.log.runs.values()}
        left = budget - len(self.log.numbers("told"))
        self._max_first_failures = max(_LEAST_FAILURES, min(_FIRST_FAILURES, left))
        self._is_gain_low = is_gain_low
        self._low_gains = 0  # in a row
        self._failed: list[int] = []  # since the last evaluation that returned
        self._returned: list[int] = []
        self._has_worked = False
        is_empty = np.isnan(self.log.results(self.log.numbers("told"))).all(0)
        self._never_given = {name for k, name in enumerate(plan.measured) if is_empty[k]}

    def count(self, wanted: int) -> int:
        count = super().count(wanted)
        if count and not self.has_stopped:
            self._low_gains = self._low_gains + 1 if self._is_gain_low() else 0
            self.has_stopped = self._low_gains >= _LOW_GAINS
        return 0 if self.has_stopped else count

    def argument(self, numbers: list[int]) -> dict[str, Any]:
        return tables.frame(self.log, numbers).drop(columns=RUN).to_dict("records")[0]

    def returned(self, numbers: list[int], result: Any) -> None:
        plan = self._plan
        (number,) = numbers
        try:
            given = self._as_row(result)
            values = dict.fromkeys(plan.measured, math.nan) | given.values | {RUN: number}
            row = given._replace(place=number, values=values, words={})
            log = Teller(plan, self.log, replace=False, empty="failed").told([row])
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"f must return a dict with a number for each of {plan.measured}, got {result!r} "
                f"in run {number}, which stays pending ({error})"
            ) from error
        self._failed = []
        self._has_worked = True
        self.keep(log)
        self._returned.append(number)
        self._never_given -= given.values.keys()
        most_lacking = self._max_failures or self._max_first_failures
        if self._never_given and len(self._returned) >= most_lacking:
            self._stop_for_lack()

    def _as_row(self, result: Any) -> Row:
        """Read what `f` returned as a row of a sheet."""
        plan = self._plan
        if not isinstance(result, Mapping) and not hasattr(result, "to_dict"):
            raise TypeError("it is no dict")
        entries = {name: _number(value) for name, value in result.items()}
        # Inputs and formulas are known. A further value is kept, unless it is an array.
        known = {RUN, *plan.space.inputs, *plan.formulas}
        cells = {}
        for name, value in entries.items():
            if name not in known and (name in plan.columns or np.isscalar(value) or value is None):
                cells[name] = value
        table = read_table([cells], names=())
        rows, others = read_rows(
            table, plan.columns, labels={}, outputs=plan.measured, keep_empty=True, tests=plan.tests
        )
        plan.check_columns(rows, others, self.log, quiet=True)
        return rows[0]

    def _stop_for_lack(self) -> None:
        """A result that `f` never gives is a fault of `f`, and no failure of those runs."""
        places = {self._plan.measured.index(name) for name in self._never_given}
        runs = dict(self.log.runs)
        for number in self._returned:
            unasked = tuple(sorted(places.union(runs[number].unasked)))
            runs[number] = runs[number]._replace(unasked=unasked)
        self.keep(self.log.replaced(runs=runs))
        raise ValueError(
            f"f must return a dict with a number for each of {self._plan.measured}, got none for "
            f"{sorted(self._never_given)} in {len(self._returned)} runs. Their other results are "
            "kept. If those have really failed, return NaN for them."
        )

    def raised(self, numbers: list[int], error: Exception) -> None:
        self._failed += numbers
        kind = type(error).__name__
        failure = f"{kind}: {error}"
        is_new = not self._has_worked and kind not in self._known_errors
        default_limit = self._max_first_failures if is_new else _LATER_FAILURES
        if len(self._failed) >= (self._max_failures or default_limit):
            self.keep(self.log.with_state(self._failed, "pending"))
            raise RuntimeError(
                f"f must return for some runs, got {len(self._failed)} in a row that raised, the "
                f"last with {failure}. They stay pending, and use none of the budget. If they are "
                "real failures, call again with a higher max_failures."
            ) from error
        results = (math.nan,) * len(self._plan.columns)
        run = self.log.runs[numbers[0]]._replace(state="told", results=results, failure=failure)
        self.keep(self.log.replaced(runs=self.log.runs | {numbers[0]: run}))


def _number(value: Any) -> Any:
    """Unwrap an array or a tensor of one entry."""
    return value.item() if hasattr(value, "reshape") and len(value.reshape(-1)) == 1 else value
