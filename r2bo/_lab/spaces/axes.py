"""One input's encoding. Its values are numbers, or for a category the places of its labels.

The encoding spans all that the model must know, and the allowed values may be only a part of that.
NaN stands for an input that does not apply, and is encoded as the middle.
"""

import copy
import decimal
import math
from typing import Any, Self

import numpy as np
import pandas

from r2bo._lab.spaces.inputs import Choice, Input, Integer, Levels, plain

Array = np.ndarray
NEAR = 0.05  # a measured value this close to an allowed one, as a share of the range, stands for it


class Axis:
    """Maps `n` values to `n x width` columns of the unit cube, and back to the nearest allowed.

    Attributes:
        size: The number of allowed values.
        width: Zero for an input that has only ever had one value.
        box: The `2 x width` least and greatest encodings that a search may try.
        share: The declared range, as a share of the encoding's. Tolerances follow that range.
    """

    low: float
    high: float
    size: float
    width: int
    box: Array
    share: float = 1.0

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
        raise NotImplementedError

    def allows(self, values: Array) -> Array:
        """Return which values may be suggested."""
        return np.isin(values, self.every())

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
        self._span(self.low, self.high, 1e-3 * self.low)

    def _span(self, low: float, high: float, floor: float) -> None:
        self.width, self._floor = int(high > low), floor
        self._start, end = self._scaled(np.array([low, high], dtype=float))
        self._range = end - self._start
        self.box = self.encode(np.array([self.low, self.high], dtype=float))

    def spanning(self, values: Array, reach: float) -> Self:
        """The furthest twentieth at each end stays outside, so that a typing error is harmless."""
        told = np.sort(values[values > (0 if self.log else -np.inf)])
        if not len(told) or self.low <= told[0] <= told[-1] <= self.high:
            return self
        spared = min(-(-len(told) // 20), (len(told) - 1) // 2)
        low, high = min(self.low, told[spared]), max(self.high, told[-1 - spared])
        if low == high:
            low, high = min(low, told[0]), max(high, told[-1])
        elif self.width:
            with np.errstate(over="ignore"):
                least, most = self._unscaled(np.array([-reach, 1 + reach]))
            low, high = max(low, least), min(high, most)
        result = copy.copy(self)
        if high - low > 1e-7 * abs(low):  # or else they differ only by single precision
            result._span(low, high, min(self._floor, 1e-3 * told[0]))
            result.share = self._range / result._range if self.width else 1.0
        return result

    def outside(self, values: Array) -> Array:
        if self.low == self.high:
            return np.zeros(len(values))
        encoded = self.encode(values)
        return np.abs(encoded - encoded.clip(*self.box))[:, 0] / self.share

    def between(self, low: float, high: float) -> Self | None:
        """Return the axis with only its values in a range allowed, or `None` if it has none."""
        result, slack = copy.copy(self), 1e-9 * (self.step or 0.0)
        low, high = max(low, self.low), min(high, self.high)
        if self.levels is not None:
            kept = self.levels[(self.levels >= low) & (self.levels <= high)]
            return self.only(kept) if len(kept) else None
        if self.step:
            first = math.ceil((low - slack - self.low) / self.step)
            last = math.floor((high + slack - self.low) / self.step)
            (low, high), result.size = self._stepped([first, last]), last - first + 1
        if low >= high:
            return self.only(np.array([low])) if low == high else None
        result.low, result.high, result.box = low, high, self.encode(np.array([low, high]))
        return result

    def only(self, values: Array) -> Self:
        result, levels = copy.copy(self), np.unique(values)
        result.levels, result.step, result.size = levels, None, len(levels)
        result.low, result.high, result.box = *levels[[0, -1]], self.encode(levels[[0, -1]])
        return result

    def allows(self, values: Array) -> Array:
        return np.isclose(self.snap(values), values, 1e-9, 0)

    def counts(self, values: Array) -> Array:
        """A discrete value may be missed by a small error. A continuous one must be in range."""
        nearest = self.snap(values)
        reach = NEAR * self.share * self.slopes(values) * (self.size < math.inf)
        if self.size == 1:
            reach = 0.01 * abs(self.low) * (not self.is_whole or (values % 1 > 0))
        elif self.size < math.inf:  # the next step beyond a bound is not near
            gap = self.step or np.diff(self.every()).min()
            reach = np.where(
                values.clip(self.low, self.high) == values, reach, reach.clip(0, gap / 4)
            )
        return np.abs(values - nearest) <= reach + 1e-7 * np.abs(nearest)

    def _stepped(self, counts: Any) -> Any:
        values = self.low + self.step * np.asarray(counts, dtype=float)
        return values.round(self._digits) + 0.0 if self._digits < 16 else values

    def _scaled(self, values: Array) -> Array:
        return np.log(np.maximum(values, self._floor)) if self.log else values

    def every(self) -> Array:
        if self.levels is not None:
            return self.levels
        return self.snap(self.low + (self.step or 0.0) * np.arange(self.size))

    def snap(self, values: Array) -> Array:
        if self.levels is not None:
            middles = (self.levels[1:] + self.levels[:-1]) / 2
            return self.levels[np.searchsorted(middles, values)] + 0 * values  # NaN stays
        if self.step:
            values = self._stepped(np.round((values - self.low) / self.step))
        return values.clip(self.low, self.high)

    def moved(self, values: Array, places: int) -> Array:
        """Return the allowed values that many places up."""
        if self.levels is None:
            return self.snap(values + places * (self.step or 0.0))
        return self.levels.take(np.searchsorted(self.levels, values) + places, mode="clip")

    def encode(self, values: Array) -> Array:
        places = (self._scaled(values) - self._start) / (self._range or 1.0)
        return np.where(np.isnan(places), 0.5, places)[:, None][:, : self.width]

    def _unscaled(self, places: Array) -> Array:
        scaled = self._start + places * self._range
        return np.exp(scaled) if self.log else scaled

    def unrounded(self, unit: Array) -> Array:
        """As `decode`, without rounding or clipping. Only the encoding's own error is taken off."""
        if not self.width:
            return np.full(len(unit), float(self.low))
        places, (first, last) = unit[:, 0], self.box[:, 0]
        values = self._unscaled(places)
        if self.size < math.inf:
            nearest = self.snap(values)
            values = np.where(
                np.abs(values - nearest) < 1e-13 * self.slopes(values), nearest, values
            )
        return np.where(places == first, self.low, np.where(places == last, self.high, values))

    def decode(self, unit: Array) -> Array:
        return self.snap(self.unrounded(unit))

    def place(self, values: Array) -> Array:
        """Far from the range, where earlier runs lie, differences are those of the encoding."""
        encoded = self.encode(values)
        inside = encoded.clip(self.box[0] - self.share, self.box[1] + self.share)
        return (inside / self.share + (encoded - inside)).sum(1)

    def can_hold(self, value: float) -> bool:
        return math.isfinite(value) and not (self.log and value < 0)

    def matches(self, values: Array, value: Array, loosely: bool = False) -> Array:
        result = np.isclose(values, value, 1e-7, 0, True)  # single precision keeps 7 digits
        if loosely:
            result |= (self.size == math.inf) | (self.snap(values) == self.snap(value))
        for digits in range(0 if result.all() else 16):
            is_short = (values.round(digits) == values) | (value.round(digits) == value)
            result |= is_short & (np.abs(values - value) <= 0.5001 * 10.0**-digits)
        return result

    @property
    def affine(self) -> tuple[float, float]:
        """What is encoded as zero, and the difference that is encoded as one, on its own scale."""
        return self._start, self._range

    @property
    def span(self) -> float:
        """The share of the encoding that a search may try, in which it measures its steps."""
        return float((self.box[1] - self.box[0]).sum()) or self.share

    def slopes(self, values: Array) -> Array:
        """Return how fast the values change with their encoding."""
        return self._range * (
            values.clip(self.low, self.high) if self.log else np.ones_like(values)
        )

    def quantile(self, levels: Array) -> Array:
        if self.levels is not None:
            return super().quantile(levels)
        margin = 0.5 / max(1, self.size - 1)  # the ends get a whole step's share
        first, last = self.box.sum(1)
        shares = (1 + 2 * margin) * levels - margin
        return self.decode((first + (last - first) * shares)[:, None])

    def shown(self, values: Array) -> Any:
        return values.astype(np.int64) if self.is_whole and not (values % 1).any() else values


class Category(Axis):
    """One column for each label, or else its descriptors, each scaled by its range.

    Args:
        retired: Labels that runs have had, and that are no longer offered. They come last.
    """

    def __init__(self, spec: Choice, retired: Choice | None = None) -> None:
        parts = [spec] if retired is None else [spec, retired]
        self.labels = tuple(label for part in parts for label in part.labels)
        count = len(self.labels)
        table = np.eye(count)[:, (count == 2) :]
        if spec.descriptors is not None:
            table = np.vstack([part.descriptors for part in parts])
        table = table[:, np.ptp(table, axis=0) > 0]
        table = (table - table.min(0)) / np.ptp(table, axis=0)
        if spec.descriptors and table.shape[1] >= count:  # fewer columns keep all distances
            left, sizes, _ = np.linalg.svd(table - table.mean(0), full_matrices=False)
            table = (left * sizes)[:, sizes > 1e-9 * sizes.max()]
            table = (table - table.min(0)) / np.ptp(table, axis=0).max()
        self.table, self.width = table, table.shape[1]
        self.box = np.repeat([[0.0], [1.0]], self.width, 1)
        self._allow(np.arange(len(spec.labels), dtype=float))

    def _allow(self, places: Array) -> None:
        self._places, self.size, (self.low, self.high) = places, len(places), places[[0, -1]]

    def only(self, values: Array) -> Self:
        result = copy.copy(self)
        result._allow(np.unique(values))
        return result

    def every(self) -> Array:
        return self._places

    def can_hold(self, value: float) -> bool:
        return value in range(len(self.labels))

    def place(self, values: Array) -> Array:
        return np.nan_to_num(values, nan=-1.0)

    def encode(self, values: Array) -> Array:
        rows = self.table[np.nan_to_num(values).astype(int)]
        rows[np.isnan(values)] = self.table.mean(0)
        return rows

    def decode(self, unit: Array) -> Array:
        table = self.table[self._places.astype(int)]
        return self._places[(np.square(table).sum(1) - 2 * unit @ table.T).argmin(1)]

    def shown(self, values: Array) -> Any:
        labels = [value if math.isnan(value) else self.labels[int(value)] for value in values]
        # Left to itself, pandas would make None among text NaN, and whole numbers floats.
        is_plain = len(set(map(type, self.labels))) == 1 and not np.isnan(values).any()
        return labels if is_plain else pandas.Series(labels, dtype=object)


def axis_of(given: Input, retired: Choice | None = None) -> Axis:
    spec = plain(given)
    return Category(spec, retired) if isinstance(spec, Choice) else Number(spec)
