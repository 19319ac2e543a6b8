"""A campaign's log as tables."""

import math
from typing import Any

import numpy as np
import pandas
import torch

from r2bo._lab.campaign.plan import RUN, Plan, as_told
from r2bo._lab.runs import Log

Array = np.ndarray
FAILURE = "failure"


def shown(log: Log, values: Array) -> dict[str, Any]:
    """Return the columns of `n x K` inputs, by name and as the user declared them."""
    pairs = zip(log.domain.axes.items(), values.T, strict=True)
    return {name: axis.shown(column) for (name, axis), column in pairs}


def computed(plan: Plan, log: Log, values: Array) -> dict[str, Array]:
    """Return the values of the formulas that have a column of their own."""
    formulas = plan.expressions(log.domain)
    return {name: 1.0 * formulas[name](values) for name in plan.computed}


def frame(log: Log, numbers: list[int], columns: Any = ()) -> pandas.DataFrame:
    inputs = shown(log, log.inputs(numbers)) | dict(columns)
    return pandas.DataFrame({RUN: np.array(numbers, dtype=np.int64), **inputs})


def notes(plan: Plan, log: Log, numbers: list[int]) -> dict[str, Any]:
    taken = {*plan.space.inputs, *plan.columns, *plan.formulas}  # a change may have taken a title
    rows = []
    for number in numbers:
        run_notes = log.runs[number].notes
        rows.append(
            {as_told(title) if title in taken else title: note for title, note in run_notes}
        )
    columns = {}
    for title in dict.fromkeys(title for row in rows for title in row):
        cells = [row.get(title, math.nan) for row in rows]
        columns[title] = pandas.Series(cells, dtype=object).infer_objects()
    return columns


def results(plan: Plan, log: Log, state: str = "told") -> pandas.DataFrame:
    numbers = log.numbers(state)
    known: dict[str, Any] = dict(zip(plan.columns, log.results(numbers).T, strict=True))
    known |= computed(plan, log, log.inputs(numbers))
    for name in plan.tests:
        dtype = "boolean" if np.isnan(known[name]).any() else bool
        known[name] = pandas.Series(known[name]).astype(dtype)
    error_names = plan.columns[len(plan.measured) :]
    told_errors = [name for name in error_names if not np.isnan(known[name]).all()]
    names = [*plan.outputs, *plan.computed, *told_errors]
    columns = {name: known[name] for name in names if name in known}
    further = notes(plan, log, numbers)
    failures = [log.runs[number].failure for number in numbers]
    if any(failures):
        is_taken = FAILURE in (*columns, *plan.space.inputs, *further)
        columns[f"{FAILURE}_message" if is_taken else FAILURE] = failures
    return frame(log, numbers, columns | further)


def front(plan: Plan, log: Log) -> pandas.DataFrame:
    """Runs in different discrete contexts, such as two products, are not compared."""
    data = log.data()
    values = log.inputs(log.numbers("told"))
    key_columns: list[Any] = [data.valid]
    for (name, axis), column in zip(log.domain.axes.items(), values.T, strict=True):
        if name in log.domain.contexts and axis.size < math.inf:
            key_columns.append(axis.snap(column))
    keys = np.nan_to_num(np.column_stack(key_columns), nan=np.inf)
    _, groups = np.unique(keys, axis=0, return_inverse=True)
    best = torch.zeros_like(data.valid)
    for group in np.unique(groups):
        rows = torch.from_numpy(groups.ravel() == group) & data.valid
        best[rows] = log.strategy.goals.best_rows(data.Y[rows])
    return results(plan, log)[best.numpy()].reset_index(drop=True)
