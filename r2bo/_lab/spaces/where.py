"""Narrowing a domain for one call, and naming what conflicts if nothing is left."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from r2bo._lab.spaces.axes import Axis, Category
from r2bo._lab.spaces.constraints import Condition
from r2bo._lab.spaces.domain import Domain
from r2bo._support import checks

T = TypeVar("T")


def conflict(parts: Sequence[T], is_empty: Callable[[list[T]], bool]) -> list[T]:
    """Return parts that leave no valid point and of which none can be spared, or else none."""
    if not parts or not is_empty(list(parts)):
        return []
    return _needed([], list(parts), is_empty)


def _needed(given: list[T], parts: list[T], is_empty: Callable[[list[T]], bool]) -> list[T]:
    """Return the parts that a conflict needs beside those `given`, by Junker's QuickXplain.

    It halves the parts, since each test of an empty region takes long.
    """
    if len(parts) == 1:
        return parts
    first, second = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    if is_empty(given + first):
        return _needed(given, first, is_empty)
    from_second = _needed(given + first, second, is_empty)
    if is_empty(given + from_second):
        return from_second
    return _needed(given + from_second, first, is_empty) + from_second


def check_constraints(domain: Domain) -> Domain:
    """Return the domain, unless its constraints leave no valid point."""
    if clash := conflict(domain.constraints, lambda some: domain.with_constraints(some).is_empty()):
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
    if unknown := [name for name in where if name not in domain.axes]:
        raise ValueError(f"where must name inputs, of {list(domain.axes)}, got {unknown}")
    axes = {name: _axis(domain, name, given) for name, given in where.items()}
    chosen = [name for name in axes if name not in domain.contexts]

    def part(some: list[Any]) -> Domain:
        own = {name: axes[name] for name in some if isinstance(name, str)}
        rules = [one for one in some if not isinstance(one, str)]
        return domain.with_constraints(rules).narrowed(own, _applying(domain, own.keys() & chosen))

    result = domain.narrowed(axes, _applying(domain, chosen))
    if result.is_empty():
        clash = conflict([*axes, *domain.constraints], lambda some: part(some).is_empty())
        named = (f"{one}={where[one]!r}" if isinstance(one, str) else str(one) for one in clash)
        raise ValueError(f"where must leave some valid run, got a conflict of: {'; '.join(named)}")
    return result


def sharing(domain: Domain, names: Sequence[str], values: np.ndarray) -> Domain:
    """Return the domain in which some inputs are as in the `K` values of one valid point."""
    own = {name: values[list(domain.axes).index(name)] for name in names}
    axes = {n: domain.axes[n].only(np.array([v])) for n, v in own.items() if not math.isnan(v)}
    absent = [Condition(f"not ({one})") for one in _applying(domain, own.keys() - axes)]
    result = domain.narrowed(axes, [*_applying(domain, axes), *absent])
    result.example = values[None]
    return result


def _applying(domain: Domain, names: Any) -> list[Condition]:
    """Return the conditions under which those inputs apply."""
    tests: Any = domain.whens
    return [
        Condition(tests[k].text) for k, n in enumerate(domain.axes) if n in names and k in tests
    ]


def _axis(domain: Domain, name: str, given: Any) -> Axis:
    axis, argument = domain.axes[name], f"where[{name!r}]"
    given = given.tolist() if hasattr(given, "tolist") else given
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
        allowed = f"from {axis.low:g} to {axis.high:g}" + f" in steps of {axis.step or 0:g}" * bool(
            axis.step
        )
        allowed = allowed if axis.levels is None else f"of {axis.levels[:20].tolist()}"
        raise ValueError(f"{argument} must leave a value that is allowed, {allowed}, got {given!r}")
    return found
