"""The values of some inputs as points of a unit cube, and which of them are valid.

The cube spans all that the model must know. The valid points, which may be suggested, can be only
a part of it.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from r2bo._search.axes import Axis, NumberAxis
from r2bo._search.constraints import Constraints
from r2bo._search.points import is_near
from r2bo._search.region import Region
from r2bo._search.repair import repair

Array = np.ndarray


class _Linear(NamedTuple):
    """The continuous inputs on a linear scale. A search converts them often, and all at once.

    Attributes:
        start: With `size`, the value that is encoded as zero and the difference encoded as one.
    """

    columns: list[int]
    places: list[int]
    start: Array
    size: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, inputs: Sequence[Any], groups: Sequence[int], continuous: list[int]) -> Self:
        """Take an `Encoding`'s attributes of these names."""
        columns = [c for c in continuous if not inputs[groups[c]].log]
        places = [groups[c] for c in columns]
        axes = [inputs[k] for k in places]
        return cls(
            columns=columns,
            places=places,
            start=np.array([axis.affine[0] for axis in axes], float),
            size=np.array([axis.affine[1] for axis in axes], float),
            low=np.array([axis.low for axis in axes], float),
            high=np.array([axis.high for axis in axes], float),
        )


class Encoding:
    """Values are `n x K` arrays, with NaN where an input does not apply. Points are `n x width`.

    Attributes:
        inputs: An axis for each of the K.
        groups: The input that each column belongs to.
        ends: The `2 x width` least and greatest points that a search may try.
        continuous: The columns that a search may move continuously.
        ordered: Those, and the columns of discrete numbers.
        size: The number of combinations of the axes' values.
        region: The constraints, or `None` if all allowed values of the axes are valid together.
        num_inputs: D, the number of inputs that are left to choose.
    """

    def __init__(self, inputs: Sequence[Axis], constraints: Constraints) -> None:
        self._set_inputs(inputs, constraints)
        self.num_inputs = sum(axis.size > 1 for axis in inputs)

    def _set_inputs(self, inputs: Sequence[Axis], constraints: Constraints) -> None:
        self.inputs: list[Any] = list(inputs)
        self.groups = tuple(k for k, axis in enumerate(inputs) for _ in range(axis.width))
        self.width = len(self.groups)
        self.ends = np.hstack([axis.box for axis in inputs])
        self.size = math.prod(axis.size for axis in inputs)
        self.whens = constraints.whens
        self.region = Region(inputs, constraints) if any(constraints) else None
        by_column = [self.inputs[k] for k in self.groups]
        self.continuous = [c for c, axis in enumerate(by_column) if axis.size == math.inf]
        self.ordered = [
            c for c, axis in enumerate(by_column) if isinstance(axis, NumberAxis) and axis.size > 1
        ]
        self._linear = _Linear.of(self.inputs, self.groups, self.continuous)
        self._others: dict[int, slice] = {}  # the columns of each input that is not linear
        start = 0
        for k, axis in enumerate(inputs):
            if k not in self._linear.places:
                self._others[k] = slice(start, start + axis.width)
            start += axis.width

    @property
    def spans(self) -> Array:
        """The range that each column may take, or one if it is fixed."""
        spans = self.ends[1] - self.ends[0]
        return np.where(spans > 0, spans, 1.0)

    def is_near(self, points: Tensor, others: Tensor, within: float) -> Tensor:
        """Return which points are that close to any of the others, as a share of each range."""
        spans = points.new_tensor(self.spans)
        return is_near(points / spans, others / spans, within)

    def encode(self, values: Array | Tensor, like: Tensor | None = None) -> Tensor:
        """Return points in double precision, on the device of `like`."""
        table = np.asarray(values.double().cpu() if isinstance(values, Tensor) else values, float)
        linear = self._linear
        unit = np.empty((len(table), self.width))
        unit[:, linear.columns] = (table[:, linear.places] - linear.start) / linear.size
        unit[np.isnan(unit)] = 0.5
        for k, columns in self._others.items():
            unit[:, columns] = self.inputs[k].encode(table[:, k])
        return torch.from_numpy(unit).to("cpu" if like is None else like.device)

    def filled(self, unit: Array, rounded: bool = True) -> Array:
        """Return the nearest allowed values, also of the inputs that do not apply."""
        values = np.empty((len(unit), len(self.inputs)))
        values[:, self._linear.places] = self._linear_values(unit, rounded)
        for k, columns in self._others.items():
            axis = self.inputs[k]
            decode = axis.decode if rounded else axis.unrounded
            values[:, k] = decode(unit[:, columns]) if axis.size > 1 else axis.low
        return values

    def _linear_values(self, unit: Array, rounded: bool) -> Array:
        """Zero and the bounds come back without the encoding's rounding error."""
        linear = self._linear
        shares = unit[:, linear.columns]
        values = linear.start + shares * linear.size
        values[(np.abs(values) < 1e-13 * linear.size) & (linear.low < 0)] = 0.0
        first, last = self.ends[:, linear.columns]
        values = np.where(shares == last, linear.high, values)
        values = np.where(shares == first, linear.low, values)
        return values.clip(linear.low, linear.high) if rounded else values

    def blanked(self, values: Array) -> Array:
        """Return the values with NaN where an input does not apply."""
        return values if self.region is None else self.region.blanked(values)

    def decode(self, points: Tensor) -> Array:
        return self.blanked(self.filled(points.cpu().numpy()))

    def contains(self, values: Array) -> Array:
        """Return which values, each allowed by its axis, are valid together."""
        return np.ones(len(values), bool) if self.region is None else self.region.contains(values)

    def nearest(self, points: Tensor) -> Tensor:
        """Return valid points near these, leaving out those for which none is found."""
        return self._valid(self.filled(points.cpu().numpy()), points)

    def _valid(self, filled: Array, like: Tensor) -> Tensor:
        values = filled if self.region is None else repair(self.region, filled)
        return self.encode(values[self._stays_valid(values)], like)

    def _stays_valid(self, values: Array) -> Array:
        """As `contains`, even after the encoding's rounding, which can tip a test."""
        result = self.contains(values)
        if self.region is not None and (self.region.conditions or self.whens):
            again = self.decode(self.encode(values))
            result &= self.contains(again) & (np.isnan(again) == np.isnan(values)).all(1)
        return result

    def checked(self, points: Tensor, others: Tensor) -> Tensor:
        """Return the points, but the `others` in place of any that decode to invalid values."""
        is_valid = points.new_tensor(self.contains(self.decode(points))) > 0
        return points.where(is_valid[:, None], others)

    def project(self, unit: Array, free: Sequence[int]) -> tuple[Array, Array]:
        """Move points into the bounds and constraints, and say for which that succeeded.

        Unless only continuous columns are `free`, discrete numbers are left between their steps.
        """
        if self.region is None:
            return unit.clip(*self.ends), np.ones(len(unit), dtype=bool)
        if self._encoded_rows is None:
            return self._repaired(unit, free)
        from r2bo._search.compiled_projection import project

        points, is_valid = project(unit, self.spans, self.ends, *self._encoded_rows)
        failed = ~is_valid
        if failed.any():
            points[failed], is_valid[failed] = self._repaired(unit[failed], free)
        return points, is_valid

    @functools.cached_property
    def _encoded_rows(self) -> tuple[Array, Array] | None:
        """The columns' coefficients and the limits, if all constraints are linear in those."""
        region = self.region
        if region is None or region.polytope is None:
            return None
        if region.groups or region.conditions or self.whens:
            return None
        polytope = region.polytope
        coefficients = np.zeros((len(polytope.A), self.width))
        limits = polytope.limits
        for k, factors in zip(polytope.places, polytope.A.T, strict=True):
            axis = self.inputs[k]
            if k in self._linear.places:
                start, size = axis.affine
                coefficients[:, self.groups.index(k)] = factors * size
            elif axis.size == 1:
                start = axis.low
            else:
                return None
            limits = limits - factors * start
        return coefficients, limits

    def _repaired(self, unit: Array, free: Sequence[int]) -> tuple[Array, Array]:
        assert self.region is not None
        values = self.blanked(self.filled(unit.clip(*self.ends), rounded=False))
        is_outside = ~self.region.surely_contains(values)
        if is_outside.any():
            held = self.region.is_discrete if self.are_continuous(free) else False
            aims = self.filled(unit[is_outside].clip(-1, 2), rounded=False)
            values[is_outside] = repair(self.region, aims, rounded=False, held=held)
        return self.encode(values).numpy(), self.contains(values)

    def are_continuous(self, columns: Sequence[int]) -> bool:
        return set(columns) <= set(self.continuous)
