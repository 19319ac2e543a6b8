"""Narrowing a domain for one call, and naming what conflicts if nothing is left."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from r2bo._lab.spaces.axes import Category, InputAxis, Number
from r2bo._lab.spaces.constraints import Condition
from r2bo._lab.spaces.domain import Domain
from r2bo._search.constraints import conflict
from r2bo._support import checks


def check_constraints(domain: Domain) -> Domain:
    """Return the domain, unless its constraints leave no valid point."""
    clash = conflict(domain.constraints, lambda some: domain.with_constraints(some).is_empty())
    if clash:
        raise ValueError(
            "constraints must leave some point within the inputs' ranges, got: "
            + "; ".join(map(str, clash))
        )
    return domain


def restricted(domain: Domain, where: Any) -> Domain:
    """Return the domain in which each input named has a value, a range or one of a list."""
    if not isinstance(where, Mapping | None):
        raise TypeError(f"where must be a dict from inputs to their values, got {where!r}")
    if not where:
        return domain
    unknown = [name for name in where if name not in domain.axes]
    if unknown:
        raise ValueError(f"where must name inputs, of {list(domain.axes)}, got {unknown}")
    axes = {name: _axis(domain, name, given) for name, given in where.items()}
    chosen = [name for name in axes if name not in domain.contexts]

    def part(some: list[Any]) -> Domain:
        """Take names of inputs in `where`, and constraints."""
        kept = {name: axes[name] for name in some if isinstance(name, str)}
        constrained = domain.with_constraints([one for one in some if not isinstance(one, str)])
        return constrained.narrowed(kept, _applying(domain, kept.keys() & chosen))

    result = domain.narrowed(axes, _applying(domain, chosen))
    if result.is_empty():
        clash = conflict([*axes, *domain.constraints], lambda some: part(some).is_empty())
        named = (f"{one}={where[one]!r}" if isinstance(one, str) else str(one) for one in clash)
        raise ValueError(f"where must leave some valid run, got a conflict of: {'; '.join(named)}")
    return result


def sharing(domain: Domain, names: Sequence[str], values: np.ndarray) -> Domain:
    """Return the domain in which some inputs are as in the `K` values of one valid point."""
    axes = {}
    for name in names:
        value = values[domain.place_of(name)]
        if not math.isnan(value):
            axes[name] = domain.axes[name].only(np.array([value]))
    absent = [Condition(f"not ({one})") for one in _applying(domain, set(names) - axes.keys())]
    result = domain.narrowed(axes, [*_applying(domain, axes), *absent])
    result.example = values[None]
    return result


def _applying(domain: Domain, names: Collection[str]) -> list[Condition]:
    """Return the conditions under which those inputs apply."""
    tests: Any = domain.whens
    places = [k for k, name in enumerate(domain.axes) if name in names]
    return [Condition(tests[k].text) for k in places if k in tests]


def _axis(domain: Domain, name: str, given: Any) -> InputAxis:
    axis = domain.axes[name]
    argument = f"where[{name!r}]"
    if hasattr(given, "tolist"):
        given = given.tolist()
    listed = list(given) if isinstance(given, list | tuple | set | range) else [given]
    if name in domain.contexts and len(listed) != 1:
        raise ValueError(f"{argument} must be one value, as it is a context, got {given!r}")
    if isinstance(axis, Category):
        labels = {axis.labels[int(place)]: place for place in axis.every()}
        if listed and all(one in list(labels) for one in listed):
            return axis.only(np.array([labels[one] for one in listed]))
        raise ValueError(f"{argument} must hold labels of {list(labels)[:20]}, got {given!r}")
    if isinstance(given, tuple):
        low, high = checks.interval(argument, given)
        found = axis.between(-math.inf if low is None else low, math.inf if high is None else high)
    else:
        values = np.array([checks.number(argument, one, -math.inf) for one in listed])
        found = axis.only(axis.snap(values)) if listed and axis.allows(values).all() else None
    if found is None:
        raise ValueError(
            f"{argument} must leave a value that is allowed, {_allowed(axis)}, got {given!r}"
        )
    return found


def _allowed(axis: Number) -> str:
    if axis.levels is not None:
        return f"of {axis.levels[:20].tolist()}"
    text = f"from {axis.low:g} to {axis.high:g}"
    return f"{text} in steps of {axis.step:g}" if axis.step else text
