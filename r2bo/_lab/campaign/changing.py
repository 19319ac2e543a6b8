"""Carrying a log over to a changed plan. docs/campaigns.md has the rules."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from r2bo._lab.campaign.plan import Plan, as_told
from r2bo._lab.runs import Log, Run
from r2bo._lab.runs.log import Answer
from r2bo._lab.sheets.cells import read_cell, says_no_value
from r2bo._lab.sheets.titles import columns_of, normalized
from r2bo._lab.spaces import Category, Choice, plain
from r2bo._utilities.base import R2Utility

Named = dict[str, Any]  # values as the user sees them, without those that are empty


def _refusal(argument: str, expected: str, got: str) -> ValueError:
    return ValueError(f"{argument} must {expected}, got {got}. Nothing was changed.")


def changed(
    old: Plan, log: Log, plan: Plan, *, fill: Any, utility: R2Utility | None
) -> tuple[Plan, Log]:
    """Return the new plan, with what it must remember of the old one, and the log under it."""
    fill = _checked_fill(fill, old, log, plan)
    if utility is None:
        _check_utility_fits(old, plan, log.strategy.utility)
    _check_removed(log, plan)
    plan = plan._replace(retired=_retired(old, log, plan), former=_former(old, log, plan))
    new_log = plan.new_log(
        utility=utility or log.strategy.utility,
        seed=log.strategy.seed,
        num_initial=log.strategy.num_initial,
    )
    change = _Change(old_plan=old, old_log=log, plan=plan, log=new_log, fill=fill)
    runs = {number: change.carried_run(number, run) for number, run in log.runs.items()}
    answers = tuple(change.carried_answer(answer) for answer in log.answers)
    return plan, new_log.replaced(
        runs=runs, progress=log.progress._replace(starts={}), answers=answers
    )


def _checked_fill(fill: Any, old: Plan, log: Log, plan: Plan) -> Named:
    if not isinstance(fill, Mapping | None):
        raise TypeError(
            f"fill must be a dict from new inputs to their earlier values, got {fill!r}"
        )
    fill = dict(fill or {})
    may_be_empty = [name for k, name in enumerate(log.domain.axes) if k in log.domain.whens]
    new = [
        name for name in plan.space.inputs if name not in old.space.inputs or name in may_be_empty
    ]
    unknown = [name for name in fill if name not in new]
    if unknown:
        raise _refusal("fill", f"name inputs that earlier runs lack, of {new}", str(unknown))
    return fill


def _check_utility_fits(old: Plan, plan: Plan, utility: R2Utility | None) -> None:
    """Refuse to keep a utility whose points or weights are for the old objectives."""
    if list(plan.objectives) == list(old.objectives):
        _check_turned(old, plan, utility)
    elif utility is not None and utility.check() is not None:
        got = f"None, and the present one is for {list(old.objectives)}"
        raise _refusal("utility", "be given for the new objectives", got)


def _check_turned(old: Plan, plan: Plan, utility: R2Utility | None) -> None:
    """A reference or an ideal point lies on one side of its objective's values."""
    for kind in ("ref_point", "ideal_point"):
        point = getattr(utility, kind, None)
        if point is None:
            continue
        for name, entry in zip(plan.objectives, point.tolist(), strict=True):
            old_aim = old.objectives[name]
            aim = plan.objectives[name]
            is_turned = old_aim != aim and (isinstance(old_aim, str) or isinstance(aim, str))
            if is_turned and not math.isnan(entry):
                got = f"None, and the present one has {entry:g} in its {kind} for {old_aim!r}"
                raise _refusal("utility", f"be given for the new aim of {name!r}", got)


def _former(old: Plan, log: Log, plan: Plan) -> list[str]:
    """Return the new plan's `former`: first what the answers need, then the dropped results."""
    former = []
    if log.answers:
        former = [name for name in [*old.objectives, *old.former] if name not in plan.objectives]
    placed = [*plan.columns, *former]
    return former + [name for name in old.told_names if name not in placed]


def _named(log: Log, values: tuple[float, ...]) -> Named:
    named = {}
    for (name, axis), value in zip(log.domain.axes.items(), values, strict=True):
        if not math.isnan(value):
            named[name] = axis.labels[int(value)] if isinstance(axis, Category) else value
    return named


def _check_removed(log: Log, plan: Plan) -> None:
    """Without an input that has varied, the model would take its effect for noise."""
    values = log.inputs(log.numbers("told") + log.numbers("pending"))
    for name, column in zip(log.domain.axes, values.T, strict=True):
        if name not in plan.space.inputs and len(np.unique(column[~np.isnan(column)])) > 1:
            got = f"none called {name!r}. To stop varying it, fix it at one value"
            raise _refusal("space", "keep every input that has varied in the runs", got)


def _retired(old: Plan, log: Log, plan: Plan) -> dict[str, Choice]:
    """Return the labels that runs have had and that the new space lacks, with any descriptors."""
    rows = []
    for run in log.runs.values():
        rows += [_named(log, values) for values in (run.inputs, run.asked) if values]
    result = {}
    for name in plan.space.inputs.keys() & old.space.inputs.keys():
        spec = plain(plan.space.inputs[name])
        before = plain(old.space.inputs[name])
        had = list(dict.fromkeys(row[name] for row in rows if name in row))
        if had and not (isinstance(spec, Choice) and isinstance(before, Choice)):
            _check_numbers(name, spec, had)
        if isinstance(spec, Choice):
            gone = [label for label in had if label not in spec.labels]
            if gone:
                result[name] = _retired_choice(name, spec, gone, [before, old.retired.get(name)])
    return dict(sorted(result.items()))


def _check_numbers(name: str, spec: Any, had: list[Any]) -> None:
    """An input can turn into a `Choice`, or cease to be one, only if all its values are numbers."""
    values = [*getattr(spec, "labels", ()), *had]
    if not all(type(value) in (int, float) for value in values):
        got = f"a {type(spec).__name__} for {name!r}, which has been {had[:5]}"
        raise _refusal("space", "keep numbers as numbers, and labels as labels", got)


def _retired_choice(name: str, spec: Choice, gone: list[Any], earlier: list[Any]) -> Choice:
    """Return the labels that are gone. Any descriptors come from the input's `earlier` forms."""
    descriptors = {}
    if spec.descriptors:
        for choice in earlier:
            if getattr(choice, "descriptors", None):
                for label, row in zip(choice.labels, choice.descriptors, strict=True):
                    if len(row) == len(spec.descriptors[0]):
                        descriptors[label] = row
        if not all(label in descriptors for label in gone):
            got = f"none for {gone} of {name!r}. Keep those, and rule them out by a Condition"
            raise _refusal("space", "have descriptors of all labels that runs have had", got)
    retired = Choice(gone, descriptors or None)
    Choice([*spec.labels, *gone])  # raises unless they all look different in a sheet
    return retired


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


class _Notes:
    """A run's notes, out of which the values of new inputs and results are taken.

    Attributes:
        left: The notes that the run keeps, by title.
    """

    def __init__(self, number: int, notes: Named, plan: Plan, has_results: bool) -> None:
        self._number = number
        self._original = notes
        self._plan = plan
        self._has_results = has_results
        self.left = dict(notes)

    def take(self, name: str, labels: Any = None) -> float:
        """Remove the note about an input or a result, and return its value, or else NaN."""
        plan = self._plan
        titles = [title for title in self.left if _is_about(title, name)]
        if not titles or (name not in plan.space.inputs and not self._has_results):
            return math.nan
        title = titles[0]
        is_failed_test = name in plan.tests and normalized(self.left[title]) == "failed"
        if name in plan.measured and says_no_value(self.left[title]) and not is_failed_test:
            return math.nan
        place = f"the column {title!r} of run {self._number}"
        return read_cell(place, self.left.pop(title), labels, is_test=name in plan.tests)

    def put_back(self, name: str) -> None:
        for title, note in self._original.items():
            if _is_about(title, name):
                self.left[title] = note


class _Change(NamedTuple):
    """The plans before and after a change. The new `log` has no runs yet."""

    old_plan: Plan
    old_log: Log
    plan: Plan
    log: Log
    fill: Named

    def carried_answer(self, answer: Answer) -> Answer:
        old_names = [*self.old_plan.objectives, *self.old_plan.former]
        names = [*self.plan.objectives, *self.plan.former]
        outcomes = []
        for outcome in answer:
            values = dict(zip(old_names, outcome, strict=True))
            outcomes.append(tuple(values.get(name, math.nan) for name in names))
        return tuple(outcomes)

    def carried_run(self, number: int, run: Run) -> Run:
        """What the new plan does not ask for goes to the notes, and may come back from there."""
        told = dict(zip(self.old_plan.columns, run.results, strict=False))
        dropped = _dropped(number, told, self.old_plan, self.plan)
        notes = _Notes(number, dict(run.notes) | dropped, self.plan, has_results=bool(run.results))
        inputs = self._inputs(number, run, notes)
        asked = self._asked(run, inputs)
        results = [told[name] if name in told else notes.take(name) for name in self.plan.columns]
        withdrawn = []
        for place, value in run.withdrawn:
            name = self.old_plan.told_names[place]
            withdrawn.append((self.plan.told_names.index(name), value))
        return Run(
            state=run.state,
            inputs=inputs,
            asked=asked,
            results=tuple(results) if run.results else (),
            failure=run.failure,
            withdrawn=tuple(withdrawn),
            notes=tuple(notes.left.items()),
            unasked=self._unasked(run),
        )

    def _inputs(self, number: int, run: Run, notes: _Notes) -> tuple[float, ...]:
        """Return the run's inputs in the new space. Those without a place there become notes."""
        axes = self.log.domain.axes
        had = _named(self.old_log, run.inputs)
        inputs = _values(self.log, had, self._added_inputs(had, notes))
        for name, value in zip(axes, inputs, strict=True):
            if not math.isnan(value):
                continue
            if name in had and had[name] != 0:
                notes.left[as_told(name)] = had[name]
            else:  # the input does not apply, so any note that was read for it is kept
                notes.put_back(name)
        notes.left |= {name: value for name, value in had.items() if name not in axes}
        lacking = self.log.domain.lacking(np.array(inputs))
        if lacking:
            got = f"nothing for {lacking} in run {number}, or a value that it cannot take"
            raise _refusal("fill", "say what each new input was in the earlier runs", got)
        return inputs

    def _added_inputs(self, had: Named, notes: _Notes) -> dict[str, float]:
        """Return the inputs that a run did not have: from its notes, or else from `fill`."""
        labels = {
            name: getattr(axis, "labels", None) for name, axis in self.log.domain.axes.items()
        }
        added = {name: notes.take(name, labels[name]) for name in labels if name not in had}
        for name, cell in self.fill.items():
            if name in added and math.isnan(added[name]):
                added[name] = read_cell(f"fill[{name!r}]", cell, labels[name])
        return added

    def _asked(self, run: Run, inputs: tuple[float, ...]) -> tuple[float, ...] | None:
        """Return the suggestion in the new space, or the run's inputs if it does not fit there."""
        if not run.asked:
            return run.asked
        by_name = dict(zip(self.log.domain.axes, inputs, strict=True))
        asked = _values(self.log, _named(self.old_log, run.asked), by_name)
        return inputs if self.log.domain.lacking(np.array(asked)) else asked

    def _unasked(self, run: Run) -> tuple[int, ...]:
        """A new result was not asked of an earlier run. If that run failed, it lacks that too."""
        measured_before = self.old_plan.measured
        has_failed = run.results and not run.unasked and all(map(math.isnan, run.results))
        skipped = [measured_before[place] for place in run.unasked]
        return tuple(
            place
            for place, name in enumerate(self.plan.measured)
            if name in skipped or (name not in measured_before and not has_failed)
        )


def _values(log: Log, had: Named, added: Mapping[str, float]) -> tuple[float, ...]:
    """Return a run's values in the new domain, given those it `had`, and the others as numbers."""
    values = []
    for name, axis in log.domain.axes.items():
        if name not in had:
            values.append(added[name])
        elif isinstance(axis, Category):
            values.append(axis.labels.index(had[name]))
        else:
            values.append(had[name])
    return tuple(log.domain.blanked(np.array([values], dtype=float))[0].tolist())
