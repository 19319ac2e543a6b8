"""The saved campaign. docs/files.md gives the format, whose keys are never changed."""

import math

from r2bo import _checks
from r2bo._campaign.plan import Plan
from r2bo._runs import Format, Log, Run, Runs, Saved
from r2bo._runs.saving import read_progress
from r2bo._spaces import space_from_spec, space_to_spec
from r2bo._utilities import R2Utility
from r2bo._utilities.specs import from_spec, to_spec

_FIRST_KEYS = ["format", "version", "space", "objectives", "limits"]  # as version 1 wrote them


def to_saved(plan: Plan, log: Log) -> bytes:
    runs = []
    for number, run in sorted(log.runs.items()):
        results = to_spec(list(run.results or [math.nan] * len(plan.columns)))
        withdrawn = {"withdrawn": to_spec(list(map(list, run.withdrawn)))} if run.withdrawn else {}
        fields = {key: getattr(run, key) for key in ("state", "inputs", "asked", "failure")}
        runs.append({"run": number, **fields, "results": results, **withdrawn})
    parts = {"inputs": plan.space.inputs, "objectives": plan.objectives, "limits": plan.limits}
    own = {"space": space_to_spec(plan.space), "objectives": plan.objectives, "limits": plan.limits}
    order = {key: list(names) for key, names in parts.items()}
    return FORMAT.dumped(log, own | {"order": order, "runs": runs, "answers": log.answers})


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
        if (number := _checks.integer("run", run["run"], low=0)) in runs:
            raise ValueError(f"run {number} comes twice")
        inputs, asked = tuple(map(float, run["inputs"])), run["asked"]
        results = tuple(map(float, run["results"]))
        if run["state"] != "told" and all(map(math.isnan, results)):
            results = ()
        withdrawn = tuple((int(place), float(value)) for place, value in run.get("withdrawn", ()))
        fields = asked and tuple(map(float, asked)), results, str(run["failure"]), withdrawn
        runs[number] = Run(run["state"], inputs, *fields)
    return runs


def _definition(saved: Saved) -> list[object]:
    inputs, objectives, limits = _ordered(saved)
    return [saved["space"], objectives, limits, list(inputs), list(objectives | limits)]


FORMAT = Format("campaign", 2, _read_runs, _definition)


def from_saved(saved: Saved, utility: R2Utility | None) -> tuple[Plan, Log]:
    inputs, objectives, limits = _ordered(saved)
    plan = Plan.of(space_from_spec(saved["space"] | {"inputs": inputs}), objectives, limits)
    seed = _checks.integer("seed", saved["seed"], low=0)
    log = plan.new_log(utility or from_spec(saved["utility"]), seed, saved["num_initial"])
    runs, axes = _read_runs(saved), list(log.domain.axes.values())
    for number, run in runs.items():
        rows = run.inputs, run.asked or run.inputs
        if (
            run.state not in ("pending", "told", "abandoned")
            or len(run.results) != len(plan.columns) * (run.state == "told")
            or not all(a.can_hold(v) for row in rows for a, v in zip(axes, row, strict=True))
        ):
            raise ValueError(f"run {number} does not fit the campaign")
    answers = tuple((tuple(better), tuple(worse)) for better, worse in saved["answers"])
    if answers:
        _checks.width(
            "answers", _checks.tensor("answers", answers, "k x 2 x M", 3), len(objectives)
        )
    return plan, log.replaced(runs=runs, progress=read_progress(saved), answers=answers)
