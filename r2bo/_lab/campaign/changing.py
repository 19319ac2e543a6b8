"""Carrying a log over to a changed plan. docs/campaigns.md has the rules."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from r2bo._lab.campaign.plan import Plan, as_told
from r2bo._lab.runs import Log, Run
from r2bo._lab.sheets.cells import read_cell, says_no_value
from r2bo._lab.sheets.titles import columns_of, normalized
from r2bo._lab.spaces import Category, Choice, plain
from r2bo._utilities.base import R2Utility

Named = dict[str, Any]  # values as the user sees them, without those that are empty


def _refusal(argument: str, expected: str, got: str) -> ValueError:
    return ValueError(f"{argument} must {expected}, got {got}. Nothing was changed.")


def changed(
    old: Plan, log: Log, plan: Plan, fill: Any, utility: R2Utility | None
) -> tuple[Plan, Log]:
    """Return the new plan, with what it must remember of the old one, and the log under it."""
    if not isinstance(fill, Mapping | None):
        raise TypeError(
            f"fill must be a dict from new inputs to their earlier values, got {fill!r}"
        )
    fill, own = dict(fill or {}), log.strategy.utility
    may_be_empty = [name for k, name in enumerate(log.domain.axes) if k in log.domain.whens]
    new = [
        name for name in plan.space.inputs if name not in old.space.inputs or name in may_be_empty
    ]
    if unknown := [name for name in fill if name not in new]:
        raise _refusal("fill", f"name inputs that earlier runs lack, of {new}", str(unknown))
    is_alike = list(plan.objectives) == list(old.objectives)
    if utility is None and own is not None and not is_alike and own.check() is not None:
        got = f"None, and the present one is for {list(old.objectives)}"
        raise _refusal("utility", "be given for the new objectives", got)
    if utility is None and is_alike:
        _check_turned(old, plan, own)
    _check_removed(log, plan)
    names = [*old.objectives, *old.former]
    former = [name for name in names if name not in plan.objectives and log.answers]
    former += [name for name in old.told_names if name not in [*plan.columns, *former]]
    plan = plan._replace(retired=_retired(old, log, plan), former=former)
    result = plan.new_log(utility or own, log.strategy.seed, log.strategy.num_initial)
    runs = {
        number: _carried(number, run, old, log, plan, result, fill)
        for number, run in log.runs.items()
    }
    answers = tuple(
        tuple(
            tuple(
                dict(zip(names, one, strict=True)).get(k, math.nan)
                for k in [*plan.objectives, *former]
            )
            for one in answer
        )
        for answer in log.answers
    )
    return plan, result.replaced(
        runs=runs, progress=log.progress._replace(starts={}), answers=answers
    )


def _check_turned(old: Plan, plan: Plan, utility: R2Utility | None) -> None:
    """A reference or an ideal point lies on one side of its objective's values."""
    for kind in ("ref_point", "ideal_point"):
        if (point := getattr(utility, kind, None)) is None:
            continue
        for name, entry in zip(plan.objectives, point.tolist(), strict=True):
            aims = old.objectives[name], plan.objectives[name]
            is_turned = aims[0] != aims[1] and any(isinstance(aim, str) for aim in aims)
            if is_turned and not math.isnan(entry):
                got = f"None, and the present one has {entry:g} in its {kind} for {aims[0]!r}"
                raise _refusal("utility", f"be given for the new aim of {name!r}", got)


def _named(log: Log, values: tuple[float, ...]) -> Named:
    return {
        name: axis.labels[int(value)] if isinstance(axis, Category) else value
        for (name, axis), value in zip(log.domain.axes.items(), values, strict=True)
        if not math.isnan(value)
    }


def _check_removed(log: Log, plan: Plan) -> None:
    """Without an input that has varied, the model would take its effect for noise."""
    values = log.inputs(log.numbers("told") + log.numbers("pending"))
    for name, column in zip(log.domain.axes, values.T, strict=True):
        if name not in plan.space.inputs and len(np.unique(column[~np.isnan(column)])) > 1:
            got = f"none called {name!r}. To stop varying it, fix it at one value"
            raise _refusal("space", "keep every input that has varied in the runs", got)


def _retired(old: Plan, log: Log, plan: Plan) -> dict[str, Choice]:
    """Return the labels that runs have had and that the new space lacks, with any descriptors."""
    rows = [_named(log, row) for run in log.runs.values() for row in (run.inputs, run.asked) if row]
    result = {}
    for name in plan.space.inputs.keys() & old.space.inputs.keys():
        spec, before = plain(plan.space.inputs[name]), plain(old.space.inputs[name])
        had = list(dict.fromkeys(row[name] for row in rows if name in row))
        if not (isinstance(spec, Choice) and isinstance(before, Choice)):
            labels = [*getattr(spec, "labels", ()), *had] * (len(had) > 0)
            if not all(type(label) in (int, float) for label in labels):
                got = f"a {type(spec).__name__} for {name!r}, which has been {had[:5]}"
                raise _refusal("space", "keep numbers as numbers, and labels as labels", got)
        if isinstance(spec, Choice) and (gone := [one for one in had if one not in spec.labels]):
            known = {
                label: row
                for part in (before, old.retired.get(name))
                if getattr(part, "descriptors", None) and spec.descriptors
                for label, row in zip(part.labels, part.descriptors, strict=True)  # type: ignore[union-attr]
                if len(row) == len(spec.descriptors[0])
            }
            if spec.descriptors and not all(label in known for label in gone):
                got = f"none for {gone} of {name!r}. Keep those, and rule them out by a Condition"
                raise _refusal("space", "have descriptors of all labels that runs have had", got)
            result[name] = Choice(gone, known or None)
            Choice([*spec.labels, *gone])  # they must look different in a sheet
    return dict(sorted(result.items()))


def _is_about(title: str, name: str) -> bool:
    return title == as_told(name) or bool(columns_of([title], [name]))


def _dropped(number: int, told: dict[str, float], old: Plan, plan: Plan) -> Named:
    """Return as notes the results of a run that the new plan has no column for."""
    notes: Named = {}
    for name, value in told.items():
        if math.isnan(value):
            continue
        if name in plan.tests and name not in old.tests and value not in (0, 1):
            got = f"{name!r} as one, which is {value:g} in run {number}"
            raise _refusal("limits", "give True or False only for results that pass or fail", got)
        if name in plan.columns:
            continue
        title = as_told(name) if name in plan.formulas or name in plan.space.inputs else name
        if name in old.tests:
            notes[title] = bool(value)
        else:
            notes[title] = value if math.isfinite(value) else str(value)
    return notes


def _carried(number: int, run: Run, old: Plan, log: Log, plan: Plan, new: Log, fill: Named) -> Run:
    """What the new plan does not ask for goes to the run's notes, and may come back from there."""
    told = dict(zip(old.columns, run.results, strict=False))
    earlier = dict(run.notes) | _dropped(number, told, old, plan)
    notes = dict(earlier)

    def noted(name: str, labels: Any = None) -> float:
        titles = [title for title in notes if _is_about(title, name)]
        if not titles or (name not in plan.space.inputs and not run.results):
            return math.nan
        is_failed_test = name in plan.tests and normalized(notes[titles[0]]) == "failed"
        if name in plan.measured and says_no_value(notes[titles[0]]) and not is_failed_test:
            return math.nan
        place = f"the column {titles[0]!r} of run {number}"
        return read_cell(place, notes.pop(titles[0]), labels, name in plan.tests)

    axes, had = new.domain.axes, _named(log, run.inputs)
    added = {n: noted(n, getattr(axes[n], "labels", None)) for n in axes if n not in had}
    for name in (name for name in fill if math.isnan(added.get(name, 0.0))):
        added[name] = read_cell(f"fill[{name!r}]", fill[name], getattr(axes[name], "labels", None))
    inputs = _values(new, had, added)
    for name, value in zip(axes, inputs, strict=True):
        if name in had and math.isnan(value) and had[name] != 0:
            notes[as_told(name)] = had[name]
        elif math.isnan(value):  # a note that was read in vain stays
            notes |= {title: one for title, one in earlier.items() if _is_about(title, name)}
    notes |= {name: value for name, value in had.items() if name not in axes}
    if lacking := new.domain.lacking(np.array(inputs)):
        got = f"nothing for {lacking} in run {number}, or a value that it cannot take"
        raise _refusal("fill", "say what each new input was in the earlier runs", got)
    asked = run.asked and _values(new, _named(log, run.asked), dict(zip(axes, inputs, strict=True)))
    asked = inputs if asked and new.domain.lacking(np.array(asked)) else asked

    results = tuple(told[name] if name in told else noted(name) for name in plan.columns)
    has_failed = run.results and not run.unasked and all(map(math.isnan, run.results))
    skipped = [old.measured[place] for place in run.unasked]
    unasked = tuple(
        place
        for place, name in enumerate(plan.measured)
        if name in skipped or (name not in old.measured and not has_failed)
    )
    withdrawn = tuple(
        (plan.told_names.index(old.told_names[place]), value) for place, value in run.withdrawn
    )
    results = results if run.results else ()
    return Run(
        run.state, inputs, asked, results, run.failure, withdrawn, tuple(notes.items()), unasked
    )


def _values(log: Log, had: Named, added: Mapping[str, float]) -> tuple[float, ...]:
    """Return a run's values in the new domain, given those it `had`, and the others as numbers."""
    values = [
        added[name]
        if name not in had
        else axis.labels.index(had[name])
        if isinstance(axis, Category)
        else had[name]
        for name, axis in log.domain.axes.items()
    ]
    return tuple(log.domain.blanked(np.array([values], dtype=float))[0].tolist())
