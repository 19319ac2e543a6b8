"""A declared input as an axis of the search, with what a log of runs needs beside that.

Runs come as they were measured and written down. So they may lie outside the allowed values, or
miss them by a rounding error.
"""

import copy
import math
from typing import Any, Self

import numpy as np
import pandas

from r2bo._lab.spaces.inputs import Choice, Input, Integer, Levels, plain
from r2bo._search.axes import Axis, CategoryAxis, NumberAxis
from r2bo._search.points import NEAR

Array = np.ndarray


class InputAxis(Axis):
    def place(self, values: Array) -> Array:
        """Return numbers that differ by shares of the range, or by one or more between labels."""
        raise NotImplementedError

    def can_hold(self, value: float) -> bool:
        """Whether a run can have had this value, though it may be out of range."""
        raise NotImplementedError

    def counts(self, values: Array) -> Array:
        """Return which values, as they were measured and written down, stand for allowed ones."""
        return self.allows(values)

    def only(self, values: Array) -> Self:
        """Return the axis with the same encoding, and only these of its values allowed."""
        raise NotImplementedError

    def spanning(self, values: Array, reach: float) -> Self:
        """Return the axis with an encoding that also spans the values that runs had.

        Args:
            reach: The most that it grows at each end, as a multiple of the range.
        """
        return self

    def outside(self, values: Array) -> Array:
        """Return how far numbers lie outside a range, as multiples of that."""
        return np.zeros(len(values))

    def matches(self, values: Array, value: Array, loosely: bool = False) -> Array:
        """Return where one is the other, perhaps written with fewer decimals.

        Args:
            loosely: Also match numbers that are nearest to the same allowed value, or continuous.
        """
        return (values == value) | (np.isnan(values) & np.isnan(value))

    def shown(self, values: Array) -> Any:
        """Return them as the user declared them."""
        raise NotImplementedError


class Number(NumberAxis, InputAxis):
    """The axis of a `Real`, an `Integer` or `Levels`."""

    def __init__(self, spec: Any) -> None:
        if not isinstance(spec, Levels):
            super().__init__(spec.low, spec.high, log=spec.log, step=spec.step)
            self.is_whole = isinstance(spec, Integer)
            return
        levels = _distinct_levels(np.array(spec.values, dtype=float))
        low, high = levels[[0, -1]]
        is_lopsided = np.median(levels) - low < (high - low) / 4  # an even scale has it halfway
        super().__init__(low, high, log=bool(low > 0 and is_lopsided), levels=levels)
        self.is_whole = all(isinstance(value, int) for value in spec.values)

    def spanning(self, values: Array, reach: float) -> Self:
        """The furthest twentieth at each end stays outside, so that a typing error is harmless."""
        told = np.sort(values[values > (0 if self.log else -np.inf)])
        if not len(told) or self.low <= told[0] <= told[-1] <= self.high:
            return self
        spared = min(math.ceil(len(told) / 20), (len(told) - 1) // 2)
        low = min(self.low, told[spared])
        high = max(self.high, told[-1 - spared])
        if low == high:
            low = min(low, told[0])
            high = max(high, told[-1])
        elif self.width:
            with np.errstate(over="ignore"):
                least, most = self._unscaled(np.array([-reach, 1 + reach]))
            low = max(low, least)
            high = min(high, most)
        result = copy.copy(self)
        if high - low > 1e-7 * abs(low):  # or else they differ only by single precision
            result._span(low, high, floor=min(self._floor, 1e-3 * told[0]))
            result.share = self._range / result._range if self.width else 1.0
        return result

    def outside(self, values: Array) -> Array:
        if self.low == self.high:
            return np.zeros(len(values))
        encoded = self.encode(values)
        return np.abs(encoded - encoded.clip(*self.box))[:, 0] / self.share

    def between(self, low: float, high: float) -> Self | None:
        """Return the axis with only its values in a range allowed, or `None` if it has none."""
        low = max(low, self.low)
        high = min(high, self.high)
        if self.levels is not None:
            kept = self.levels[(self.levels >= low) & (self.levels <= high)]
            return self.only(kept) if len(kept) else None
        result = copy.copy(self)
        if self.step:
            slack = 1e-9 * self.step
            first = math.ceil((low - slack - self.low) / self.step)
            last = math.floor((high + slack - self.low) / self.step)
            low, high = self._stepped([first, last])
            result.size = last - first + 1
        if low >= high:
            return self.only(np.array([low])) if low == high else None
        result._allow_range(np.array([low, high]))
        return result

    def only(self, values: Array) -> Self:
        result = copy.copy(self)
        result.levels = np.unique(values)
        result.step = None
        result.size = len(result.levels)
        result._allow_range(result.levels[[0, -1]])
        return result

    def _allow_range(self, ends: Array) -> None:
        self.low, self.high = ends
        self.box = self.encode(ends)

    def counts(self, values: Array) -> Array:
        """A discrete value may be missed by a small error. A continuous one must be in range."""
        nearest = self.snap(values)
        return np.abs(values - nearest) <= self._reach(values) + 1e-7 * np.abs(nearest)

    def _reach(self, values: Array) -> Array | float:
        if self.size == math.inf:
            return 0.0
        if self.size == 1:
            is_exact = self.is_whole & ~(values % 1 > 0)  # another whole number is no error
            return np.where(is_exact, 0.0, 0.01 * abs(self.low))
        reach = NEAR * self.share * self.slopes(values)
        gap = self.step or np.diff(self.every()).min()
        is_inside = values.clip(self.low, self.high) == values
        return np.where(is_inside, reach, reach.clip(0, gap / 4))  # the next step out is not near

    def place(self, values: Array) -> Array:
        """Far from the range, where earlier runs lie, differences are those of the encoding."""
        encoded = self.encode(values)
        inside = encoded.clip(self.box[0] - self.share, self.box[1] + self.share)
        return (inside / self.share + (encoded - inside)).sum(1)

    def can_hold(self, value: float) -> bool:
        return math.isfinite(value) and not (self.log and value < 0)

    def matches(self, values: Array, value: Array, loosely: bool = False) -> Array:
        # Single precision keeps 7 digits.
        result = np.isclose(values, value, rtol=1e-7, atol=0, equal_nan=True)
        if loosely:
            result |= (self.size == math.inf) | (self.snap(values) == self.snap(value))
        if result.all():
            return result
        for digits in range(16):
            is_short = (values.round(digits) == values) | (value.round(digits) == value)
            result |= is_short & (np.abs(values - value) <= 0.5001 * 10.0**-digits)
        return result

    def shown(self, values: Array) -> Any:
        return values.astype(np.int64) if self.is_whole and not (values % 1).any() else values


def _distinct_levels(levels: Array) -> Array:
    """The encoding cannot tell 0.1 + 0.2 from 0.3, so such levels count as one."""
    sizes = np.abs(levels[1:])
    if levels[0] <= 1e-15:  # a scale through zero resolves only shares of its whole range
        sizes = sizes + np.ptp(levels)
    return levels[np.append(True, np.diff(levels) > 1e-14 * sizes)]


class Category(CategoryAxis, InputAxis):
    """The axis of a `Choice`: one column for each label, or else its descriptors.

    Args:
        retired: Labels that runs have had, and that are no longer offered. They come last.
    """

    def __init__(self, spec: Choice, retired: Choice | None = None) -> None:
        parts = [spec] if retired is None else [spec, retired]
        self.labels = tuple(label for part in parts for label in part.labels)
        super().__init__(_encodings(parts), places=np.arange(len(spec.labels), dtype=float))

    def only(self, values: Array) -> Self:
        result = copy.copy(self)
        result._allow(np.unique(values))
        return result

    def can_hold(self, value: float) -> bool:
        return value in range(len(self.labels))

    def place(self, values: Array) -> Array:
        return np.nan_to_num(values, nan=-1.0)

    def shown(self, values: Array) -> Any:
        labels = [value if math.isnan(value) else self.labels[int(value)] for value in values]
        # Left to itself, pandas would make None among text NaN, and whole numbers floats.
        is_plain = len(set(map(type, self.labels))) == 1 and not np.isnan(values).any()
        return labels if is_plain else pandas.Series(labels, dtype=object)


def _encodings(parts: list[Choice]) -> Array:
    """Return a row for each label, with each column scaled by its range."""
    count = sum(len(part.labels) for part in parts)
    has_descriptors = parts[0].descriptors is not None
    if has_descriptors:
        table = np.vstack([part.descriptors for part in parts])  # type: ignore[misc]
    elif count == 2:  # one column tells them apart
        table = np.array([[0.0], [1.0]])
    else:
        table = np.eye(count)
    table = table[:, np.ptp(table, axis=0) > 0]
    table = (table - table.min(0)) / np.ptp(table, axis=0)
    if has_descriptors and table.shape[1] >= count:  # fewer columns keep all distances
        left, sizes, _ = np.linalg.svd(table - table.mean(0), full_matrices=False)
        table = (left * sizes)[:, sizes > 1e-9 * sizes.max()]
        table = (table - table.min(0)) / np.ptp(table, axis=0).max()
    return table


def axis_of(given: Input, retired: Choice | None = None) -> InputAxis:
    spec = plain(given)
    return Category(spec, retired) if isinstance(spec, Choice) else Number(spec)
