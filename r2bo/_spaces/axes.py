"""One input's encoding. Its values are numbers, or for a category the places of its labels."""

import decimal
import math
from typing import Any

import numpy as np
import pandas

from r2bo._spaces.inputs import Choice, Input, Integer, Levels

Array = np.ndarray


class Axis:
    """Maps `n` values to `n x width` columns of the unit cube, and back to the nearest allowed.

    Attributes:
        size: The number of allowed values.
        width: Zero for a fixed input.
    """

    low: float
    high: float
    size: float
    width: int

    def every(self) -> Array:
        raise NotImplementedError

    def encode(self, values: Array) -> Array:
        raise NotImplementedError

    def decode(self, unit: Array) -> Array:
        raise NotImplementedError

    def quantile(self, levels: Array) -> Array:
        """Map uniform draws to values that are spread evenly."""
        return self.every()[(levels * self.size).astype(int)]

    def place(self, values: Array) -> Array:
        """Return numbers that differ by shares of the range, or by one or more between labels."""
        return values

    def can_hold(self, value: float) -> bool:
        """Whether a run can have had this value, though it may be out of range."""
        return value in range(int(self.size))

    def matches(self, values: Array, value: Array, loosely: bool = False) -> Array:
        """Return where one is the other, perhaps written with fewer decimals.

        Args:
            loosely: Also match numbers that are nearest to the same allowed value, or continuous.
        """
        return values == value

    def snap(self, values: Array) -> Array:
        """Return the nearest allowed values."""
        return values

    def shown(self, values: Array) -> Any:
        """Return them as the user declared them."""
        raise NotImplementedError


class Number(Axis):
    """On a linear or a log scale: continuous, in steps, or at listed levels."""

    def __init__(self, spec: Any) -> None:
        self.levels, self.step, self.is_whole = None, None, isinstance(spec, Integer)
        if isinstance(spec, Levels):
            levels = np.array(spec.values, dtype=float)
            # The encoding cannot tell 0.1 + 0.2 from 0.3, so such levels count as one.
            error = 1e-14 * (np.abs(levels[1:]) + (np.ptp(levels) if levels[0] <= 1e-15 else 0))
            self.levels = levels = levels[np.append(True, np.diff(levels) > error)]
            self.low, self.high, self.size = levels[0], levels[-1], len(levels)
            self.is_whole = all(isinstance(value, int) for value in spec.values)
            # The median lies at the middle of an even scale.
            lopsided = np.median(levels) - self.low < (self.high - self.low) / 4
            self.log = bool(self.low > 0 and lopsided)
        else:
            self.low, self.high, self.log, self.step = spec.low, spec.high, spec.log, spec.step
            self.size = math.inf if self.high > self.low else 1
        if self.step:
            self.size = math.floor((self.high - self.low) / self.step + 1e-9) + 1
            exponents: Any = (
                decimal.Decimal(repr(one)).as_tuple()[2] for one in (self.low, self.step)
            )
            self._digits = -min(exponents)  # so that three steps of 0.1 are written as 0.3
            self.high = min(self.high, self._stepped(self.size - 1))
        self.width = int(self.size > 1)
        self._start, end = self._scaled(np.array([self.low, self.high], dtype=float))
        self._range = end - self._start

    def _stepped(self, counts: Any) -> Any:
        values = self.low + self.step * np.asarray(counts, dtype=float)
        return values.round(self._digits) + 0.0 if self._digits < 16 else values

    def _scaled(self, values: Array) -> Array:
        return np.log(np.maximum(values, 1e-3 * self.low)) if self.log else values

    def every(self) -> Array:
        if self.levels is not None:
            return self.levels
        return self.snap(self.low + (self.step or 0.0) * np.arange(self.size))

    def snap(self, values: Array) -> Array:
        if self.levels is not None:
            return self.levels[np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, values)]
        if self.step:
            values = self._stepped(np.round((values - self.low) / self.step))
        return values.clip(self.low, self.high)

    def moved(self, values: Array, places: int) -> Array:
        """Return the allowed values that many places up."""
        if self.levels is None:
            return self.snap(values + places * (self.step or 0.0))
        return self.levels.take(np.searchsorted(self.levels, values) + places, mode="clip")

    def encode(self, values: Array) -> Array:
        return ((self._scaled(values) - self._start) / (self._range or 1.0))[:, None][
            :, : self.width
        ]

    def unrounded(self, unit: Array) -> Array:
        """As `decode`, without rounding or clipping."""
        place = unit.sum(1)
        scaled = self._start + place * self._range
        values = np.exp(scaled) if self.log else scaled
        return np.where(place == 0, self.low, np.where(place == 1, self.high, values))

    def decode(self, unit: Array) -> Array:
        return self.snap(self.unrounded(unit))

    def place(self, values: Array) -> Array:
        return self.encode(values).sum(1)

    def can_hold(self, value: float) -> bool:
        return math.isfinite(value) and not (self.log and value < 0)

    def matches(self, values: Array, value: Array, loosely: bool = False) -> Array:
        result = np.isclose(values, value, rtol=1e-7, atol=0)  # single precision keeps 7 digits
        if loosely:
            result |= (self.size == math.inf) | (self.snap(values) == self.snap(value))
        for digits in range(0 if result.all() else 16):
            is_short = (values.round(digits) == values) | (value.round(digits) == value)
            result |= is_short & (np.abs(values - value) <= 0.5001 * 10.0**-digits)
        return result

    def slopes(self, values: Array) -> Array:
        """Return how fast the values change with their encoding."""
        return self._range * (
            values.clip(self.low, self.high) if self.log else np.ones_like(values)
        )

    def quantile(self, levels: Array) -> Array:
        if self.levels is not None:
            return super().quantile(levels)
        margin = 0.5 / (self.size - 1) if self.width else 0.0  # the ends get a whole step's share
        return self.decode(((1 + 2 * margin) * levels - margin)[:, None])

    def shown(self, values: Array) -> Any:
        return values.astype(np.int64) if self.is_whole and not (values % 1).any() else values


class Category(Axis):
    """One column for each label, or else its descriptors, each scaled by its range."""

    def __init__(self, spec: Choice) -> None:
        self.labels, self.size = spec.labels, len(spec.labels)
        self.low, self.high, self.is_one_hot = 0, self.size - 1, spec.descriptors is None
        table = np.eye(len(self.labels))[:, (self.size == 2) :]
        if spec.descriptors is not None:
            table = np.array(spec.descriptors)
        table = table[:, np.ptp(table, axis=0) > 0]
        table = (table - table.min(0)) / np.ptp(table, axis=0)
        if not self.is_one_hot and table.shape[1] >= self.size:  # fewer columns keep all distances
            left, sizes, _ = np.linalg.svd(table - table.mean(0), full_matrices=False)
            table = (left * sizes)[:, sizes > 1e-9 * sizes.max()]
            table = (table - table.min(0)) / np.ptp(table, axis=0).max()
        self.table, self.width = table, table.shape[1]

    def every(self) -> Array:
        return np.arange(self.size, dtype=float)

    def encode(self, values: Array) -> Array:
        return self.table[values.astype(int)]

    def decode(self, unit: Array) -> Array:
        return (np.square(self.table).sum(1) - 2 * unit @ self.table.T).argmin(1).astype(float)

    def shown(self, values: Array) -> Any:
        labels = [self.labels[int(value)] for value in values]
        # Left to itself, pandas would make None among text NaN, and whole numbers floats.
        is_plain = len(set(map(type, self.labels))) == 1
        return labels if is_plain else pandas.Series(labels, dtype=object)


def axis_of(spec: Input) -> Axis:
    return Category(spec) if isinstance(spec, Choice) else Number(spec)
