"""A campaign's objectives and limits, by name."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from r2bo import _checks
from r2bo._goals import Goals, Limit

Objectives = Mapping[str, str | float]
Limits = Mapping[str, tuple[float | None, float | None]]


def read_objectives(objectives: Any) -> dict[str, str | float]:
    if not isinstance(objectives, Mapping) or not objectives:
        raise TypeError(f"objectives must be a dict from names to aims, got {objectives!r}")
    _checks.limit("the number of objectives", len(objectives), _checks.MAX_OBJECTIVES)
    result: dict[str, str | float] = {}
    for name, aim in objectives.items():
        if isinstance(aim, Real) and not isinstance(aim, bool):
            result[name] = _checks.number(f"objectives[{name!r}]", aim, -math.inf)
        elif isinstance(aim, str) and aim in ("max", "min"):
            result[name] = aim
        else:
            raise ValueError(
                f'objectives[{name!r}] must be "max", "min" or a number to match, got {aim!r}'
            )
    return result


def read_limits(limits: Any) -> dict[str, tuple[float | None, float | None]]:
    if not isinstance(limits, Mapping | None):
        raise TypeError(f"limits must be a dict from names to (lower, upper), got {limits!r}")
    _checks.limit("the number of limits", len(limits or {}), _checks.MAX_OBJECTIVES)
    result = {k: _checks.interval(f"limits[{k!r}]", v) for k, v in (limits or {}).items()}
    for name, (lower, upper) in result.items():
        if lower == upper:
            raise ValueError(f"limits[{name!r}] must have lower below upper, got {lower} for both")
    return result


def goals_of(objectives: Objectives, limits: Limits) -> Goals:
    """The outputs are the objectives, and then the other results that have limits."""
    names = list({**objectives, **limits})
    sides = [
        Limit(names.index(name), sign, bound)
        for name, pair in limits.items()
        for sign, bound in zip((-1, 1), pair, strict=True)
        if bound is not None
    ]
    signs = [-1.0 if aim == "min" else 1.0 for aim in objectives.values()]
    targets = [math.nan if isinstance(aim, str) else aim for aim in objectives.values()]
    return Goals(tuple(signs), tuple(targets), tuple(sides))
