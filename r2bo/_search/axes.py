"""One input's encoding. Its values are numbers, or for a category the places of its labels.

The encoding spans all that the model must know, and the allowed values may be only a part of that.
NaN stands for an input that does not apply, and is encoded as the middle.
"""

import decimal
import math
from typing import Any

import numpy as np

Array = np.ndarray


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
        """Return the allowed values, if they are finitely many."""
        raise NotImplementedError

    def encode(self, values: Array) -> Array:
        raise NotImplementedError

    def decode(self, unit: Array) -> Array:
        raise NotImplementedError

    def unrounded(self, unit: Array) -> Array:
        """As `decode`, but a number is neither rounded nor clipped."""
        return self.decode(unit)

    def quantile(self, levels: Array) -> Array:
        """Map uniform draws to values that are spread evenly."""
        return self.every()[(levels * self.size).astype(int)]

    def allows(self, values: Array) -> Array:
        """Return which values may be suggested."""
        return np.isin(values, self.every())

    def snap(self, values: Array) -> Array:
        """Return the nearest allowed values."""
        return values

    def neighbours(self, values: Array) -> list[Any]:
        """Return what one discrete move can turn `n` values into: numbers, or arrays of `n`."""
        raise NotImplementedError

    def distances(self, values: Array, value: Array) -> Array:
        """Return the squared distances of `n` values from one."""
        raise NotImplementedError


class NumberAxis(Axis):
    """On a linear or a log scale: continuous, in steps from `low`, or at sorted `levels`."""

    def __init__(
        self,
        low: float,
        high: float,
        *,
        log: bool = False,
        step: float | None = None,
        levels: Array | None = None,
    ) -> None:
        self.low = low
        self.high = high
        self.log = log
        self.step = step
        self.levels = levels
        if levels is not None:
            self.size = len(levels)
        elif step:
            self.size = math.floor((high - low) / step + 1e-9) + 1
            self._digits = max(_decimals(low), _decimals(step))
            self.high = min(high, self._stepped(self.size - 1))
        else:
            self.size = math.inf if high > low else 1
        self._span(self.low, self.high, floor=1e-3 * self.low)

    def _span(self, low: float, high: float, floor: float) -> None:
        """Encode this range as 0 to 1. On a log scale, a value below the `floor` counts as that."""
        self.width = int(high > low)
        self._floor = floor
        self._start, end = self._scaled(np.array([low, high], dtype=float))
        self._range = end - self._start
        self.box = self.encode(np.array([self.low, self.high], dtype=float))

    def _stepped(self, counts: Any) -> Any:
        """Round them, so that three steps of 0.1 are written as 0.3."""
        values = self.low + self.step * np.asarray(counts, dtype=float)  # type: ignore[operator]
        return values.round(self._digits) + 0.0 if self._digits < 16 else values

    def _scaled(self, values: Array) -> Array:
        return np.log(np.maximum(values, self._floor)) if self.log else values

    def _unscaled(self, places: Array) -> Array:
        scaled = self._start + places * self._range
        return np.exp(scaled) if self.log else scaled

    def every(self) -> Array:
        if self.levels is not None:
            return self.levels
        return self.snap(self.low + (self.step or 0.0) * np.arange(self.size))

    def allows(self, values: Array) -> Array:
        return np.isclose(self.snap(values), values, rtol=1e-9, atol=0)

    def snap(self, values: Array) -> Array:
        if self.levels is not None:
            middles = (self.levels[1:] + self.levels[:-1]) / 2
            return self.levels[np.searchsorted(middles, values)] + 0 * values  # NaN stays
        if self.step:
            values = self._stepped(np.round((values - self.low) / self.step))
        return values.clip(self.low, self.high)

    def neighbours(self, values: Array) -> list[Any]:
        if self.levels is not None:
            places = np.searchsorted(self.levels, values)
            return [self.levels.take(places + move, mode="clip") for move in (-1, 1)]
        return [self.snap(values + move * self.step) for move in (-1, 1)] if self.step else []

    def distances(self, values: Array, value: Array) -> Array:
        return np.square(self.encode(values) - self.encode(value[None])).sum(1)

    def encode(self, values: Array) -> Array:
        places = (self._scaled(values) - self._start) / (self._range or 1.0)
        return np.where(np.isnan(places), 0.5, places)[:, None][:, : self.width]

    def unrounded(self, unit: Array) -> Array:
        """Only the encoding's own error is taken off."""
        if not self.width:
            return np.full(len(unit), float(self.low))
        places = unit[:, 0]
        values = self._unscaled(places)
        if self.size < math.inf:
            nearest = self.snap(values)
            is_rounding = np.abs(values - nearest) < 1e-13 * self.slopes(values)
            values = np.where(is_rounding, nearest, values)
        first, last = self.box[:, 0]
        return np.where(places == first, self.low, np.where(places == last, self.high, values))

    def decode(self, unit: Array) -> Array:
        return self.snap(self.unrounded(unit))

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
        factors = values.clip(self.low, self.high) if self.log else np.ones_like(values)
        return self._range * factors

    def quantile(self, levels: Array) -> Array:
        if self.levels is not None:
            return super().quantile(levels)
        margin = 0.5 / max(1, self.size - 1)  # the ends get a whole step's share
        first, last = self.box.sum(1)
        shares = (1 + 2 * margin) * levels - margin
        return self.decode((first + (last - first) * shares)[:, None])


def _decimals(number: float) -> int:
    return -int(decimal.Decimal(repr(number)).as_tuple().exponent)


class CategoryAxis(Axis):
    """Its values are places in a `table` of encodings, of which some are allowed."""

    def __init__(self, table: Array, places: Array) -> None:
        self.table = table
        self.width = table.shape[1]
        self.box = np.repeat([[0.0], [1.0]], self.width, 1)
        self._allow(places)

    def _allow(self, places: Array) -> None:
        self._places = places
        self.size = len(places)
        self.low, self.high = places[[0, -1]]

    def every(self) -> Array:
        return self._places

    def neighbours(self, values: Array) -> list[Any]:
        return list(self._places)

    def distances(self, values: Array, value: Array) -> Array:
        return values != value

    def encode(self, values: Array) -> Array:
        rows = self.table[np.nan_to_num(values).astype(int)]
        rows[np.isnan(values)] = self.table.mean(0)
        return rows

    def decode(self, unit: Array) -> Array:
        table = self.table[self._places.astype(int)]
        return self._places[(np.square(table).sum(1) - 2 * unit @ table.T).argmin(1)]
