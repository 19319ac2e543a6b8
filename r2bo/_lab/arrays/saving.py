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
    told, pending, abandoned = saved["X"], saved["pending"], saved.get("abandoned", [])
    states = ["told"] * len(told) + ["pending"] * len(pending) + ["abandoned"] * len(abandoned)
    numbers = saved.get("numbers", range(1, len(states) + 1))
    D, outputs = len(saved["bounds"][0]), saved["num_objectives"] + saved["num_constraints"]
    if len(set(numbers)) != len(states) or len(saved["Y"]) != len(told):
        raise ValueError("X, Y and numbers differ in length, or a number comes twice")
    runs, asked = {}, saved.get("asked", {})
    for k, (number, state, row) in enumerate(
        zip(numbers, states, told + pending + abandoned, strict=True)
    ):
        inputs, results = (
            tuple(map(float, row)),
            tuple(map(float, *from_spec(saved["Y"][k : k + 1] or [[]]))),
        )
        own = (given := asked.get(str(number), inputs)) and tuple(map(float, given))
        if {len(inputs), len(inputs if own is None else own)} != {D} or len(results) != outputs * (
            state == "told"
        ):
            raise ValueError(f"point {k} does not fit the run")
        checks.number(f"the sum of point {k}", sum(inputs), -math.inf)
        errors = (math.nan,) * len(results)
        runs[checks.integer("numbers", number)] = Run(state, inputs, own, results + errors)  # type: ignore[arg-type]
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


FORMAT = Format("run", 5, read_runs, _definition)


def schedule_to_spec(schedule: Any) -> Any:
    if type(schedule) in _SCHEDULES.values():
        return {"class": type(schedule).__name__, **vars(schedule)}
    return CUSTOM if callable(schedule) else schedule


def schedule_from_spec(spec: Any) -> Any:
    if not isinstance(spec, dict):
        return spec
    return _SCHEDULES[spec["class"]](**{k: v for k, v in spec.items() if k != "class"})
