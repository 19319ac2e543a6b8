"""Named inputs of several kinds: real numbers, integers, steps and categories."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from r2bo._spaces import search
from r2bo._spaces.cube import Acquisition, Cube

Array = np.ndarray
_LISTED = 4096  # a grid of up to this many points is searched whole


class Number(NamedTuple):
    """On a linear or log scale. With a step, each value owns a cell of the unit interval."""

    low: float
    high: float
    log: bool = False
    step: float | None = None

    @property
    def width(self) -> int:
        return 1

    @property
    def size(self) -> float:
        return math.inf if self.step is None else round((self.high - self.low) / self.step) + 1

    def _scaled(self, values: Any) -> Array:
        values = np.array(values, dtype=float)
        return np.log(values) if self.log else values

    def _ends(self) -> Array:
        half = (self.step or 0.0) / 2
        return self._scaled([self.low - half, self.high + half])

    def every(self) -> Array:
        return self.low + (self.step or 0.0) * np.arange(self.size)

    def encode(self, values: Any) -> Array:
        low, high = self._ends()
        return ((self._scaled(values) - low) / (high - low))[:, None]

    def decode(self, unit: Array) -> Array:
        low, high = self._ends()
        values = low + unit[:, 0] * (high - low)
        values = np.exp(values) if self.log else values
        if self.step is not None:
            values = self.low + self.step * np.round((values - self.low) / self.step)
        return values.clip(self.low, self.high)


class Category(NamedTuple):
    """The numbers 0 to size - 1, in no order. Each has a column."""

    size: int

    @property
    def width(self) -> int:
        return self.size

    def every(self) -> Array:
        return np.arange(self.size)

    def encode(self, values: Any) -> Array:
        return np.eye(self.size)[np.array(values, dtype=int)]

    def decode(self, unit: Array) -> Array:
        return unit.argmax(1)


class Mixed(Cube):
    """If all inputs are discrete, no point is repeated while untried ones remain."""

    def __init__(self, inputs: Mapping[str, Number | Category]) -> None:
        edges = [0, *itertools.accumulate(part.width for part in inputs.values())]
        super().__init__(edges[-1])
        self.num_inputs, self._names = len(inputs), list(inputs)
        self._parts = list(zip(inputs.values(), map(slice, edges, edges[1:]), strict=False))
        self._size = math.prod(part.size for part in inputs.values())
        for part, at in self._parts:
            self.discrete += range(at.start, at.stop) if part.size < math.inf else ()

    def encode(self, rows: Sequence[Mapping[str, float]]) -> Tensor:
        return self._encoded([[row[name] for row in rows] for name in self._names])

    def decode(self, point: Tensor) -> dict[str, float]:
        values = (part.decode(point[None, at].numpy()).item() for part, at in self._parts)
        return dict(zip(self._names, values, strict=True))

    def _encoded(self, columns: Sequence[Any]) -> Tensor:
        pairs = zip(self._parts, columns, strict=True)
        return torch.from_numpy(np.hstack([part.encode(values) for (part, _), values in pairs]))

    def _snapped(self, points: Tensor) -> Tensor:
        """Return the nearest valid points."""
        return self._encoded([part.decode(points[:, at].numpy()) for part, at in self._parts])

    def _untried(self, points: Tensor, taken: Tensor) -> Tensor:
        if self._size == math.inf or len(taken) == 0:
            return points
        return points[torch.cdist(points, taken, p=math.inf).amin(1) > 1e-12]

    def _open(self, points: Tensor, taken: Tensor) -> Tensor:
        """Return the untried ones of a small grid, or else of valid `points`, if there are any."""
        if self._size <= _LISTED:
            axes = np.meshgrid(*(part.every() for part, _ in self._parts))
            points = self._encoded([axis.ravel() for axis in axes])
        untried = self._untried(points, taken)
        return untried if len(untried) else points

    def design(self, start: int, count: int, seed: int, taken: Tensor) -> Tensor:
        for point in self._snapped(super().design(start, count, seed, taken)).split(1):
            if len(self._untried(point, taken)) == 0:
                others = self._open(self._snapped(super().design(0, 256, seed + 1, taken)), taken)
                point = others[torch.cdist(others, taken).amin(1).argmax()][None]
            taken = torch.cat([taken, point])
        return taken[len(taken) - count :]

    def raw_samples(self, anchors: Tensor, seed: int, taken: Tensor) -> tuple[Tensor, Tensor]:
        spread, near = map(self._snapped, super().raw_samples(anchors, seed, taken))
        return self._untried(spread, taken), self._open(near, taken)

    @torch.no_grad()
    def maximize(self, acqf: Acquisition, raw: Tensor, taken: Tensor) -> Tensor:
        points = raw
        if self._size > _LISTED:
            starts = search.starts(acqf, raw)
            relaxed = self._snapped(search.climb(acqf, starts, [])[0])
            points = torch.cat([self._untried(relaxed, taken), starts])
        if len(self.discrete) < self.width:
            points = search.climb(acqf, points, self.discrete)[0]
        return points[acqf(points[:, None]).argmax()][None]
