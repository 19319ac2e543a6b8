"""The inputs and the results of a told row, and whether they agree with what a run already holds.

Unless the user passes `replace=True`, a row may add to a run, but not contradict it.
"""

import math
from typing import Any

import numpy as np

from r2bo._lab.campaign.plan import Plan
from r2bo._lab.runs import Log, Run
from r2bo._lab.sheets.rows import Row, refusal
from r2bo._lab.sheets.tables import is_copy_of
from r2bo._lab.sheets.titles import normalized
from r2bo._lab.spaces import Domain
from r2bo._search.points import SAME_RUN

Array = np.ndarray
Withdrawn = tuple[tuple[int, float], ...]


def are_equal(first: Any, second: Any) -> Array:
    """Spreadsheets keep 15 digits, and single precision keeps 7."""
    return np.isclose(first, second, rtol=1e-7, atol=0)


def read_inputs(domain: Domain, row: Row, known: Run | None = None) -> Array:
    """Return a row's `K` inputs. Those that it lacks are taken from the `known` run."""
    values = []
    for k, (name, axis) in enumerate(domain.axes.items()):
        value = row.values.get(name, math.nan)
        if known:
            earlier = known.inputs[k]
            if name in row.guessed and value != earlier and not math.isnan(earlier):
                raise refusal(row.place, name, "a label", "an empty cell, which may be a lost one")
            if math.isnan(value):
                value = earlier
        if math.isnan(value) and axis.size == 1:
            value = axis.low
        values.append(value)
    inputs = np.array(values)
    lacking = domain.lacking(inputs)
    if lacking:
        value = row.values.get(lacking[0], math.nan)
        got = "nothing" if math.isnan(value) else value
        raise refusal(row.place, lacking[0], "a value of that input", got)
    return domain.blanked(inputs[None])[0]


def read_results(plan: Plan, row: Row) -> Array:
    """Return a row's measured outputs and then their standard errors, with NaN for any it lacks."""
    columns = plan.columns
    for name in columns[len(columns) // 2 :]:
        error = row.values.get(name, 0.0)
        if error < 0 or error == math.inf:
            raise refusal(row.place, name, "a standard error of zero or more", error)
    return np.array([row.values.get(name, math.nan) for name in columns])


def same_inputs(log: Log, known: Run, inputs: Array, *, strictly: bool) -> Array:
    """Return which inputs are the run's.

    An input may be close to the run's, or be the run's with fewer decimals. Either is enough,
    unless it is compared `strictly`, which needs both.
    """
    result = []
    for axis, pair in zip(log.spanned.inputs, np.c_[known.inputs, inputs], strict=True):
        is_close = np.ptp(axis.place(pair)) <= SAME_RUN and np.isnan(pair).sum() != 1
        decimals_decide = is_close if strictly else not is_close
        if decimals_decide and pair[0] != pair[1]:
            result.append(axis.matches(pair[:1], pair[1:])[0])
        else:
            result.append(is_close)
    return np.array(result)


def check_unchanged(
    plan: Plan, log: Log, row: Row, *, number: int, known: Run, inputs: Array, results: Array
) -> None:
    """Refuse a row that contradicts the results or the inputs of a told run."""
    advice = f"what was told for run {number}, unless replace=True"
    for name, old, new in zip(plan.columns, known.results, results, strict=True):
        is_failed = row.words.get(name) == "failed"
        is_empty = math.isnan(new) and not is_failed
        if not (math.isnan(old) or is_empty or are_equal(old, new)):
            got = "'failed'" if is_failed else f"{new:.15g}"
            raise refusal(row.place, name, f"{old:.15g}, {advice}", got)
    are_same = same_inputs(log, known, inputs, strictly=True)
    for (name, axis), is_same, value in zip(log.domain.axes.items(), are_same, inputs, strict=True):
        if not is_same:
            raise refusal(row.place, name, advice, axis.shown(value[None])[0])


def check_not_withdrawn(
    plan: Plan, row: Row, *, number: int, known: Run, withdrawn: Withdrawn
) -> None:
    """Refuse a row that brings back a value that was cleared or corrected, as an old sheet does."""
    for place, value in withdrawn:
        if place >= len(plan.columns):  # a dropped result, which `check_dropped` guards
            continue
        name = plan.columns[place]
        if not are_equal(value, row.values.get(name, math.nan)):
            continue
        is_current = known.state == "told" and are_equal(value, known.results[place])
        if not is_current:
            wanted = f"no value that was withdrawn from run {number}, unless replace=True"
            raise refusal(row.place, name, wanted, f"{value:.15g}")


def check_dropped(plan: Plan, row: Row, *, number: int, known: Run, replace: bool) -> Withdrawn:
    """Guard the notes that hold dropped results. Return the values that the row withdraws."""
    cells = {normalized(title): cell for title, cell in row.notes.items()}
    notes = dict(known.notes)
    withdrawn = []
    for place, name in enumerate(plan.former, len(plan.columns)):
        cell = cells.get(normalized(name))
        note = notes.get(name)
        if cell is None or (note is not None and is_copy_of(cell, note)):
            continue
        was_withdrawn = any(k == place and is_copy_of(cell, value) for k, value in known.withdrawn)
        if not replace and (note is not None or was_withdrawn):
            kept = "nothing" if note is None else note
            wanted = f"{kept}, what was told for run {number}, unless replace=True"
            raise refusal(row.place, name, wanted, cell)
        if isinstance(note, int | float):
            withdrawn.append((place, float(note)))
    return tuple(withdrawn)
