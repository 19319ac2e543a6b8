"""Running a campaign's function: its rows and results, and when its failures mean a fault."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from r2bo._lab.campaign import tables
from r2bo._lab.campaign.plan import RUN, Plan
from r2bo._lab.campaign.telling import Teller
from r2bo._lab.runs import PathLike, Runner, View
from r2bo._lab.sheets.cells import read_rows
from r2bo._lab.sheets.tables import read_table

# Failures in a row that stop a call: if its first evaluations raise a new error, and otherwise.
_FIRST_FAILURES, _LATER_FAILURES = 8, 24
_LEAST_FAILURES = 3  # that stop a call which has too few evaluations for more
_LOW_GAINS = 10  # in a row that end a call: a single search may miss the best point


class CampaignRunner(Runner[View]):
    """An evaluation that raises is a failed run, unless so many do that the fault lies in `f`."""

    def __init__(
        self,
        view: View,
        plan: Plan,
        save_to: PathLike | None,
        budget: int,
        most: int | None,
        where: Any,
        is_low: Callable[[], bool],
    ) -> None:
        super().__init__(view, save_to, where)
        self._plan, self._most, self._has_worked = plan, most, False
        self._known = {run.failure.partition(":")[0] for run in self.log.runs.values()}
        left = budget - len(self.log.numbers("told"))
        self._first = max(_LEAST_FAILURES, min(_FIRST_FAILURES, left))
        self._is_low, self._low = is_low, 0
        self._failed: list[int] = []  # since the last evaluation that returned
        self._returned: list[int] = []
        is_empty = np.isnan(self.log.results(self.log.numbers("told"))).all(0)
        self._never_given = {name for k, name in enumerate(plan.measured) if is_empty[k]}

    def count(self, wanted: int) -> int:
        if (count := super().count(wanted)) and not self.has_stopped:
            self._low = (self._low + 1) * self._is_low()
            self.has_stopped = self._low >= _LOW_GAINS
        return 0 if self.has_stopped else count

    def argument(self, numbers: list[int]) -> dict[str, Any]:
        return tables.frame(self.log, numbers).drop(columns=RUN).to_dict("records")[0]

    def returned(self, numbers: list[int], result: Any) -> None:
        plan, (number,) = self._plan, numbers
        try:
            if not isinstance(result, Mapping) and not hasattr(result, "to_dict"):
                raise TypeError("it is no dict")
            own = {name: _number(value) for name, value in result.items()}
            # Inputs and formulas are known. A further value is kept, unless it is an array.
            known = {RUN, *plan.space.inputs, *plan.formulas}
            own = {
                k: v
                for k, v in own.items()
                if k not in known and (k in plan.columns or np.isscalar(v) or v is None)
            }
            rows, others = read_rows(
                read_table([own], ()), plan.columns, {}, plan.measured, True, plan.tests
            )
            plan.check_columns(rows, others, self.log, quiet=True)
            given = rows[0].values
            values = dict.fromkeys(plan.measured, math.nan) | given | {RUN: number}
            row = rows[0]._replace(place=number, values=values, words={})
            log = Teller(plan, self.log, False, "failed").told([row])
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"f must return a dict with a number for each of {plan.measured}, got {result!r} "
                f"in run {number}, which stays pending ({error})"
            ) from error
        self._failed, self._has_worked = [], True
        self.keep(log)
        self._returned.append(number)
        self._never_given -= given.keys()
        if self._never_given and len(self._returned) >= (self._most or self._first):
            self._stop_for_lack()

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
        failure, kind = f"{type(error).__name__}: {error}", type(error).__name__
        is_new = not self._has_worked and kind not in self._known
        if len(self._failed) >= (self._most or (self._first if is_new else _LATER_FAILURES)):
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
