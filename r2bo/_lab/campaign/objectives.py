"""A campaign's objectives and limits, by name."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from r2bo._fitting.goals import Goals, Limit
from r2bo._support import checks

Objectives = Mapping[str, str | float]
Ranges = Mapping[str, tuple[float | None, float | None]]
Limits = Mapping[str, tuple[float | None, float | None] | bool]


def read_objectives(objectives: Any) -> dict[str, str | float]:
    if not isinstance(objectives, Mapping) or not objectives:
        raise TypeError(f"objectives must be a dict from names to aims, got {objectives!r}")
    checks.limit("the number of objectives", len(objectives), checks.MAX_OBJECTIVES)
    result: dict[str, str | float] = {}
    for name, aim in objectives.items():
        if isinstance(aim, Real) and not isinstance(aim, bool):
            result[name] = checks.number(f"objectives[{name!r}]", aim, -math.inf)
        elif isinstance(aim, str) and aim in ("max", "min"):
            result[name] = aim
        else:
            raise ValueError(
                f'objectives[{name!r}] must be "max", "min" or a number to match, got {aim!r}'
            )
    return result


def read_limits(limits: Any) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for name, limit in _by_name("limits", limits).items():
        if isinstance(limit, bool | np.bool_):
            result[name] = bool(limit)
        else:
            result[name] = _interval("limits", name, limit)
    return result


def read_ranges(ranges: Any) -> dict[str, tuple[float | None, float | None]]:
    given = _by_name("ranges", ranges)
    return {name: _interval("ranges", name, ends) for name, ends in given.items()}


def _by_name(argument: str, given: Any) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{argument} must be a dict from names to (lower, upper), got {given!r}")
    checks.limit(f"the number of {argument}", len(given or {}), checks.MAX_OBJECTIVES)
    return given or {}


def _interval(argument: str, name: str, given: Any) -> tuple[float | None, float | None]:
    lower, upper = checks.interval(f"{argument}[{name!r}]", given)
    if lower == upper:
        raise ValueError(f"{argument}[{name!r}] must have lower below upper, got {lower} for both")
    return lower, upper


def goals_of(objectives: Objectives, limits: Limits) -> Goals:
    """The outputs are the objectives, and then the other results that have limits."""
    names = list({**objectives, **limits})
    sides = []
    for name, limit in limits.items():
        for sign, bound in zip((-1, 1), _ends(limit), strict=True):
            if bound is not None:
                sides.append(Limit(names.index(name), sign, bound))
    signs = [-1.0 if aim == "min" else 1.0 for aim in objectives.values()]
    targets = [math.nan if isinstance(aim, str) else aim for aim in objectives.values()]
    return Goals(tuple(signs), tuple(targets), tuple(sides))


def _ends(limit: Any) -> tuple[float | None, float | None]:
    """A pass is told as 1, and a fail as 0."""
    if limit is True:
        return 0.5, None
    if limit is False:
        return None, 0.5
    return limit
