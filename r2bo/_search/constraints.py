"""Constraints on the values of K inputs, which they name by their places.

Values are `n x K`. They are *blanked* if they hold NaN where an input does not apply.
"""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

Array = np.ndarray
Item = TypeVar("Item")


class LinearRows(NamedTuple):
    """C constraints, `limits[0] <= values[:, places] @ coefficients.T <= limits[1]`."""

    places: list[int]
    coefficients: Array
    limits: Array


class Group(NamedTuple):
    """Of the inputs at some `places`, at most `most` differ from zero."""

    most: int
    places: list[int]


class Test(Protocol):
    """Says which blanked values pass, from the inputs at some `columns`."""

    columns: list[int]

    def __call__(self, values: Array, /) -> Array: ...


class MeasuredTest(Test, Protocol):
    def margins(self, values: Array, /) -> Array:
        """Return how far each is from passing: below zero inside, and infinite if unknown."""


class Constraints(NamedTuple):
    """All that valid values must meet together.

    Attributes:
        whens: For some inputs, where they apply. Each comes after those that it reads.
    """

    linear: LinearRows | None = None
    groups: Sequence[Group] = ()
    conditions: Sequence[MeasuredTest] = ()
    whens: Mapping[int, Test] = MappingProxyType({})


def conflict(parts: Sequence[Item], is_empty: Callable[[list[Item]], bool]) -> list[Item]:
    """Return parts that leave no valid point and of which none can be spared, or else none."""
    if not parts or not is_empty(list(parts)):
        return []
    return _needed([], list(parts), is_empty)


def _needed(
    given: list[Item], parts: list[Item], is_empty: Callable[[list[Item]], bool]
) -> list[Item]:
    """Return the parts that a conflict needs beside those `given`, by Junker's QuickXplain.

    It halves the parts, since each test of an empty region takes long.
    """
    if len(parts) == 1:
        return parts
    first = parts[: len(parts) // 2]
    second = parts[len(parts) // 2 :]
    if is_empty(given + first):
        return _needed(given, first, is_empty)
    from_second = _needed(given + first, second, is_empty)
    if is_empty(given + from_second):
        return from_second
    return _needed(given + from_second, first, is_empty) + from_second
