"""The saved campaign. docs/files.md gives the format, whose keys are never changed."""

import math
from typing import Any

import numpy as np

from r2bo._lab.campaign.plan import Plan
from r2bo._lab.runs import Format, Log, Run, Runs, Saved
from r2bo._lab.runs.saving import read_progress
from r2bo._lab.spaces import part_from_spec, part_to_spec, space_from_spec, space_to_spec
from r2bo._support import checks
from r2bo._utilities.base import R2Utility
from r2bo._utilities.specs import from_spec, to_spec

_FIRST_KEYS = ["format", "version", "space", "objectives", "limits"]  # as version 1 wrote them
_WITH_RESULTS = "told", "discarded"


def to_saved(plan: Plan, log: Log) -> bytes:
    runs = []
    for number, run in sorted(log.runs.items()):
        results = to_spec(list(run.results or [math.nan] * len(plan.columns)))
        fields = {key: getattr(run, key) for key in ("state", "inputs", "asked", "failure")}
        further = {key: getattr(run, key) for key in ("withdrawn", "notes", "unasked")}
        fields |= {key: value for key, value in further.items() if value}
        runs.append(
            {"run": number, **{k: _as_json(v) for k, v in fields.items()}, "results": results}
        )
    parts = {"inputs": plan.space.inputs, "objectives": plan.objectives, "limits": plan.limits}
    own: Saved = {
        "space": space_to_spec(plan.space),
        "objectives": plan.objectives,
        "limits": plan.limits,
    }
    order = {key: list(names) for key, names in parts.items()}
    own |= {"formulas": plan.formulas, "ranges": plan.ranges, "former": plan.former}
    own["retired"] = {name: part_to_spec(one) for name, one in plan.retired.items()}
    order |= {"formulas": list(plan.formulas)} if plan.formulas else {}
    return FORMAT.dumped(
        log, own | {"order": order, "runs": runs, "answers": _as_json(log.answers)}
    )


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
    inputs, objectives, limits = ({n: p[n] for n in o} for p, o in zip(parts, orders, strict=True))
    return inputs, objectives, limits


def _read_runs(saved: Saved) -> Runs:
    runs = {}
    for run in saved["runs"]:
        if (number := checks.integer("run", run["run"], low=0)) in runs:
            raise ValueError(f"run {number} comes twice")
        inputs, asked = tuple(map(float, run["inputs"])), run["asked"]
        results = tuple(map(float, run["results"]))
        if run["state"] not in _WITH_RESULTS and all(map(math.isnan, results)):
            results = ()
        withdrawn = tuple((int(place), float(value)) for place, value in run.get("withdrawn", ()))
        fields = asked and tuple(map(float, asked)), results, str(run["failure"]), withdrawn
        notes = tuple((str(title), value) for title, value in run.get("notes", ()))
        if not all(isinstance(value, str | int | float | None) for _, value in notes):
            raise ValueError(f"run {number} has a note that is no single value")
        runs[number] = Run(
            run["state"], inputs, *fields, notes, tuple(map(int, run.get("unasked", ())))
        )
    return runs


def _definition(saved: Saved) -> list[object]:
    inputs, objectives, limits = _ordered(saved)
    further = (saved.get(key, {}) for key in ("formulas", "ranges", "retired"))
    return [saved["space"], objectives, limits, list(inputs), list(objectives | limits), *further]


FORMAT = Format("campaign", 3, _read_runs, _definition)


def from_saved(saved: Saved, utility: R2Utility | None) -> tuple[Plan, Log]:
    inputs, objectives, limits = _ordered(saved)
    formulas = {
        name: saved["formulas"][name] for name in saved.get("order", {}).get("formulas", ())
    }
    space = space_from_spec(saved["space"] | {"inputs": inputs})
    plan = Plan.of(
        space, objectives, limits, formulas | saved.get("formulas", {}), saved.get("ranges")
    )
    retired = {name: part_from_spec(one) for name, one in saved.get("retired", {}).items()}
    plan = plan._replace(retired=retired, former=checks.names("former", saved.get("former", [])))
    seed = checks.integer("seed", saved["seed"], low=0)
    log = plan.new_log(utility or from_spec(saved["utility"]), seed, saved["num_initial"])
    for number, run in (runs := _read_runs(saved)).items():
        if (
            run.state not in ("pending", "abandoned", *_WITH_RESULTS)
            or len(run.results) != len(plan.columns) * (run.state in _WITH_RESULTS)
            or any(
                log.domain.lacking(np.array(row))
                for row in {run.inputs, run.asked}
                if row is not None
            )
            or not set(run.unasked) <= set(range(len(plan.measured)))
        ):
            raise ValueError(f"run {number} does not fit the campaign")
    answers = tuple((tuple(map(float, a)), tuple(map(float, b))) for a, b in saved["answers"])
    if answers:
        table = checks.tensor("answers", answers, "k x 2 x M", 3, allow_nan=True)
        checks.width("answers", table, len(objectives) + len(plan.former))
    return plan, log.replaced(runs=runs, progress=read_progress(saved), answers=answers)
