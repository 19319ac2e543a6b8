"""Which values are valid together. `repair` moves values into a region, and `sampling` fills it."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from r2bo._search.axes import Axis
from r2bo._search.constraints import Constraints
from r2bo._search.hit_and_run import HitAndRun
from r2bo._search.polytope import Polytope

Array = np.ndarray


class Region:
    """Some `Constraints` on K inputs.

    Attributes:
        places: The inputs that a constraint or a `when` reads.
        ends: The `2 x K` bounds.
        is_discrete: With `has_zero`, a flag for each input.
    """

    def __init__(self, axes: Sequence[Axis], constraints: Constraints) -> None:
        self.axes: list[Any] = list(axes)
        self.groups = constraints.groups
        self.conditions = constraints.conditions
        self.whens = constraints.whens
        self.polytope = None if constraints.linear is None else Polytope(axes, constraints.linear)
        places = set() if self.polytope is None else set(self.polytope.places)
        for group in self.groups:
            places.update(group.places)
        for test in (*self.conditions, *self.whens.values()):
            places.update(test.columns)
        self.places = sorted(places)
        self.ends = np.array([[axis.low, axis.high] for axis in axes], dtype=float).T
        self.is_discrete = np.array([axis.size < np.inf for axis in axes])
        self.has_zero = np.array([axis.allows(np.zeros(1))[0] for axis in axes])

    @functools.cached_property
    def hit_and_run(self) -> HitAndRun | None:
        """What spreads points over the polytope, if that has no input that may not apply."""
        if self.polytope is None or self.whens.keys() & set(self.polytope.places):
            return None
        return HitAndRun(self.polytope)

    def blanked(self, values: Array) -> Array:
        """Return the values with NaN where an input does not apply."""
        result = values.copy() if self.whens else values
        for k, test in self.whens.items():
            result[~test(result), k] = np.nan
        return result

    def contains(self, values: Array, loosely: bool = False) -> Array:
        """Return which blanked values are valid. Measured ones meet an equality only `loosely`."""
        result = self.meets_conditions(values)
        numbers = np.nan_to_num(values) if self.whens else values
        for group in self.groups:
            result &= np.count_nonzero(numbers[:, group.places], 1) <= group.most
        if self.polytope is not None:
            result &= self.polytope.contains(numbers, loosely)
        return result

    def surely_contains(self, values: Array) -> Array:
        """As `contains`, without the tolerance of a condition's comparisons."""
        result = self.contains(values)
        for condition in self.conditions:
            result &= ~(condition.margins(values) > 0)
        return result

    def meets_conditions(self, values: Array) -> Array:
        result = np.ones(len(values), bool)
        for condition in self.conditions:
            result &= condition(values)
        return result

    def margins(self, values: Array) -> Array:
        """Return the `n x C` margins of the conditions, which are above zero where one fails."""
        return np.column_stack([condition.margins(values) for condition in self.conditions])
