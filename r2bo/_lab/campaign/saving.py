"""The saved campaign. docs/files.md gives the format, whose keys are never changed."""

import math
from typing import Any

import numpy as np

from r2bo._lab.campaign.plan import Plan
from r2bo._lab.runs import Format, Log, Run, Runs, Saved
from r2bo._lab.runs.log import Answer
from r2bo._lab.runs.saving import read_progress
from r2bo._lab.spaces import part_from_spec, part_to_spec, space_from_spec, space_to_spec
from r2bo._support import checks
from r2bo._utilities.base import R2Utility
from r2bo._utilities.specs import from_spec, to_spec

_FIRST_KEYS = ["format", "version", "space", "objectives", "limits"]  # as version 1 wrote them
_WITH_RESULTS = "told", "discarded"


def to_saved(plan: Plan, log: Log) -> bytes:
    runs = [_run_to_saved(plan, number, run) for number, run in sorted(log.runs.items())]
    order = {
        "inputs": list(plan.space.inputs),
        "objectives": list(plan.objectives),
        "limits": list(plan.limits),
    }
    if plan.formulas:
        order["formulas"] = list(plan.formulas)
    fields = {
        "space": space_to_spec(plan.space),
        "objectives": plan.objectives,
        "limits": plan.limits,
        "formulas": plan.formulas,
        "ranges": plan.ranges,
        "former": plan.former,
        "retired": {name: part_to_spec(choice) for name, choice in plan.retired.items()},
        "order": order,
        "runs": runs,
        "answers": _as_json(log.answers),
    }
    return FORMAT.dumped(log, fields)


def _run_to_saved(plan: Plan, number: int, run: Run) -> Saved:
    saved: Saved = {"run": number}
    for key in ("state", "inputs", "asked", "failure"):
        saved[key] = _as_json(getattr(run, key))
    for key in ("withdrawn", "notes", "unasked"):
        if getattr(run, key):
            saved[key] = _as_json(getattr(run, key))
    saved["results"] = to_spec(list(run.results or [math.nan] * len(plan.columns)))
    return saved


def _as_json(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_as_json, value))
    return to_spec(value) if isinstance(value, float) else value


def _ordered(saved: Saved) -> tuple[Saved, Saved, Saved]:
    """Return the inputs, the objectives and the limits, in the order of each run's numbers."""
    parts = saved["space"]["inputs"], saved["objectives"], saved["limits"]
    if saved["version"] == 1 and "order" not in saved:
        is_clear = all(len(part) <= 1 for part in parts)
        if is_clear or list(saved)[: len(_FIRST_KEYS)] == _FIRST_KEYS:
            return parts
        raise ValueError(
            "its keys have been put in another order, and in version 1 their order says which "
            'number is which. Add the key "order": {"inputs": [...], "objectives": [...], '
            '"limits": [...]}, with the names in the order in which they were declared'
        )
    orders = [saved["order"][key] for key in ("inputs", "objectives", "limits")]
    if list(map(sorted, orders)) != list(map(sorted, parts)):
        raise ValueError("order does not hold each name once")
    inputs, objectives, limits = (
        {name: part[name] for name in order} for part, order in zip(parts, orders, strict=True)
    )
    return inputs, objectives, limits


def _read_runs(saved: Saved) -> Runs:
    runs = {}
    for entry in saved["runs"]:
        number = checks.integer("run", entry["run"], low=0)
        if number in runs:
            raise ValueError(f"run {number} comes twice")
        runs[number] = _read_run(number, entry)
    return runs


def _read_run(number: int, entry: Saved) -> Run:
    inputs = tuple(map(float, entry["inputs"]))
    asked = entry["asked"]
    results = tuple(map(float, entry["results"]))
    if entry["state"] not in _WITH_RESULTS and all(map(math.isnan, results)):
        results = ()
    withdrawn = tuple((int(place), float(value)) for place, value in entry.get("withdrawn", ()))
    if asked:
        asked = tuple(map(float, asked))
    failure = str(entry["failure"])
    notes = tuple((str(title), value) for title, value in entry.get("notes", ()))
    if not all(isinstance(value, str | int | float | None) for _, value in notes):
        raise ValueError(f"run {number} has a note that is no single value")
    return Run(
        state=entry["state"],
        inputs=inputs,
        asked=asked,
        results=results,
        failure=failure,
        withdrawn=withdrawn,
        notes=notes,
        unasked=tuple(map(int, entry.get("unasked", ()))),
    )


def _definition(saved: Saved) -> list[object]:
    inputs, objectives, limits = _ordered(saved)
    further = (saved.get(key, {}) for key in ("formulas", "ranges", "retired"))
    return [saved["space"], objectives, limits, list(inputs), list(objectives | limits), *further]


FORMAT = Format(kind="campaign", version=3, runs=_read_runs, definition=_definition)


def from_saved(saved: Saved, utility: R2Utility | None) -> tuple[Plan, Log]:
    plan = _read_plan(saved)
    seed = checks.integer("seed", saved["seed"], low=0)
    log = plan.new_log(utility or from_spec(saved["utility"]), seed, saved["num_initial"])
    runs = _read_runs(saved)
    for number, run in runs.items():
        if not _fits(run, plan, log):
            raise ValueError(f"run {number} does not fit the campaign")
    answers = _read_answers(saved, plan)
    return plan, log.replaced(runs=runs, progress=read_progress(saved), answers=answers)


def _read_plan(saved: Saved) -> Plan:
    inputs, objectives, limits = _ordered(saved)
    formula_order = saved.get("order", {}).get("formulas", ())
    formulas = {name: saved["formulas"][name] for name in formula_order}
    plan = Plan.of(
        space=space_from_spec(saved["space"] | {"inputs": inputs}),
        objectives=objectives,
        limits=limits,
        formulas=formulas | saved.get("formulas", {}),
        ranges=saved.get("ranges"),
    )
    retired = {name: part_from_spec(spec) for name, spec in saved.get("retired", {}).items()}
    return plan._replace(retired=retired, former=checks.names("former", saved.get("former", [])))


def _fits(run: Run, plan: Plan, log: Log) -> bool:
    if run.state not in ("pending", "abandoned", *_WITH_RESULTS):
        return False
    num_results = len(plan.columns) if run.state in _WITH_RESULTS else 0
    if len(run.results) != num_results:
        return False
    for values in {run.inputs, run.asked}:
        if values is not None and log.domain.lacking(np.array(values)):
            return False
    return set(run.unasked) <= set(range(len(plan.measured)))


def _read_answers(saved: Saved, plan: Plan) -> tuple[Answer, ...]:
    answers = tuple(
        (tuple(map(float, better)), tuple(map(float, worse))) for better, worse in saved["answers"]
    )
    if answers:
        table = checks.tensor("answers", answers, "k x 2 x M", 3, allow_nan=True)
        checks.width("answers", table, len(plan.objectives) + len(plan.former))
    return answers
