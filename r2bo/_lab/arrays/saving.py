"""The saved run. docs/files.md gives the format, whose keys are never changed."""

import math
from typing import Any

from torch import Tensor

from r2bo._acquisition.schedules import RandomizedGreedySchedule, ThresholdSchedule
from r2bo._fitting.goals import Goals
from r2bo._lab.runs import Format, Log, Run, Runs, Saved
from r2bo._lab.runs.saving import CUSTOM, read_progress
from r2bo._lab.spaces import Domain
from r2bo._lab.strategy import Strategy
from r2bo._support import checks
from r2bo._utilities.base import R2Utility, check_utility
from r2bo._utilities.specs import from_spec

_SCHEDULES = {kind.__name__: kind for kind in (ThresholdSchedule, RandomizedGreedySchedule)}


def read_runs(saved: Saved) -> Runs:
    """Before version 4 no abandoned point was kept, and the runs are numbered in their order."""
    told = saved["X"]
    pending = saved["pending"]
    abandoned = saved.get("abandoned", [])
    states: list[Any] = (
        ["told"] * len(told) + ["pending"] * len(pending) + ["abandoned"] * len(abandoned)
    )
    numbers = saved.get("numbers", range(1, len(states) + 1))
    D = len(saved["bounds"][0])
    num_outputs = saved["num_objectives"] + saved["num_constraints"]
    if len(set(numbers)) != len(states) or len(saved["Y"]) != len(told):
        raise ValueError("X, Y and numbers differ in length, or a number comes twice")
    suggestions = saved.get("asked", {})  # only of the runs whose inputs differ from them
    points = zip(numbers, states, told + pending + abandoned, strict=True)
    runs = {}
    for k, (number, state, row) in enumerate(points):
        is_told = state == "told"
        inputs = tuple(map(float, row))
        results = tuple(map(float, from_spec(saved["Y"][k]))) if is_told else ()
        asked = suggestions.get(str(number), inputs)
        if asked:
            asked = tuple(map(float, asked))
        fits = (
            len(inputs) == D
            and (asked is None or len(asked) == D)
            and len(results) == (num_outputs if is_told else 0)
        )
        if not fits:
            raise ValueError(f"point {k} does not fit the run")
        checks.number(f"the sum of point {k}", sum(inputs), -math.inf)
        errors = (math.nan,) * len(results)
        run = Run(state=state, inputs=inputs, asked=asked, results=results + errors)
        runs[checks.integer("numbers", number)] = run
    return runs


def read_log(saved: Saved, bounds: Tensor, utility: R2Utility | None, schedule: Any) -> Log:
    """Return the log, on the device of the bounds. A utility or a schedule replaces the saved one.

    The saved utility is not tried out, so that the results open even if it is unusable.
    """
    utility = utility or from_spec(saved["utility"])
    check_utility(utility, optional=True)
    maximize = checks.directions(saved["maximize"], saved["num_objectives"])
    strategy = Strategy(
        goals=Goals.plain(maximize, saved["num_constraints"]),
        utility=utility,
        schedule=schedule or schedule_from_spec(saved["schedule"]),
        seed=saved["seed"],
        rules=saved["rules"],
        num_initial=saved["num_initial"] if saved["version"] >= 3 else None,
    )
    return Log(
        domain=Domain.box(bounds),
        strategy=strategy,
        runs=read_runs(saved),
        progress=read_progress(saved),
        device=bounds.device,
    )


def _definition(saved: Saved) -> list[object]:
    return [saved[key] for key in ("bounds", "num_objectives", "num_constraints")]


FORMAT = Format(kind="run", version=5, runs=read_runs, definition=_definition)


def schedule_to_spec(schedule: Any) -> Any:
    if type(schedule) in _SCHEDULES.values():
        return {"class": type(schedule).__name__, **vars(schedule)}
    return CUSTOM if callable(schedule) else schedule


def schedule_from_spec(spec: Any) -> Any:
    if not isinstance(spec, dict):
        return spec
    return _SCHEDULES[spec["class"]](**{k: v for k, v in spec.items() if k != "class"})
