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
    rows = [{as_told(k) if k in taken else k: v for k, v in log.runs[n].notes} for n in numbers]
    return {
        title: pandas.Series(
            [row.get(title, math.nan) for row in rows], dtype=object
        ).infer_objects()
        for title in dict.fromkeys(title for row in rows for title in row)
    }


def results(plan: Plan, log: Log, state: str = "told") -> pandas.DataFrame:
    numbers = log.numbers(state)
    known: dict[str, Any] = dict(zip(plan.columns, log.results(numbers).T, strict=True))
    known |= computed(plan, log, log.inputs(numbers))
    for name in plan.tests:
        known[name] = pandas.Series(known[name]).astype(
            "boolean" if np.isnan(known[name]).any() else bool
        )
    errors = [
        name for name in plan.columns[len(plan.measured) :] if not np.isnan(known[name]).all()
    ]
    columns = {
        name: known[name] for name in [*plan.outputs, *plan.computed, *errors] if name in known
    }
    further = notes(plan, log, numbers)
    if any(failures := [log.runs[number].failure for number in numbers]):
        is_taken = FAILURE in (*columns, *plan.space.inputs, *further)
        columns[f"{FAILURE}_message" if is_taken else FAILURE] = failures
    return frame(log, numbers, columns | further)


def front(plan: Plan, log: Log) -> pandas.DataFrame:
    """Runs in different discrete contexts, such as two products, are not compared."""
    data, axes = log.data(), log.domain.axes
    places = [k for k, n in enumerate(axes) if n in log.domain.contexts and axes[n].size < math.inf]
    values = log.inputs(log.numbers("told"))
    keys = np.column_stack(
        [data.valid, *(list(axes.values())[k].snap(values[:, k]) for k in places)]
    )
    best, groups = (
        torch.zeros_like(data.valid),
        np.unique(np.nan_to_num(keys, nan=np.inf), axis=0, return_inverse=True)[1],
    )
    for group in np.unique(groups):
        rows = torch.from_numpy(groups.ravel() == group) & data.valid
        best[rows] = log.strategy.goals.best_rows(data.Y[rows])
    return results(plan, log)[best.numpy()].reset_index(drop=True)
