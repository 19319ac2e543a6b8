"""Optuna's parameters as points of a unit cube."""

from typing import Any

import numpy as np
from optuna.distributions import CategoricalDistribution, IntDistribution

from r2bo._loop.search import Grid


class _Number:
    """A float or integer, on a linear or log scale. Each step owns a cell of the unit interval."""

    width = 1

    def __init__(self, distribution: Any) -> None:
        self.distribution, self.is_discrete = distribution, distribution.step is not None
        half = distribution.step / 2 if self.is_discrete else 0.0
        self.warp: Any = np.log if distribution.log else np.asarray
        self.low, self.high = self.warp(
            np.array([distribution.low - half, distribution.high + half])
        )

    def encode(self, values: Any) -> np.ndarray:
        return ((self.warp(np.array(values, dtype=float)) - self.low) / (self.high - self.low))[
            :, None
        ]

    def decode(self, unit: np.ndarray) -> list[Any]:
        own = self.distribution
        values = self.low + unit[:, 0] * (self.high - self.low)
        values = np.exp(values) if own.log else values
        if self.is_discrete:
            values = own.low + own.step * np.round((values - own.low) / own.step)
        kind = int if isinstance(own, IntDistribution) else float
        return [min(max(kind(value), own.low), own.high) for value in values]


class _Category:
    """One column for each choice."""

    is_discrete = True

    def __init__(self, distribution: CategoricalDistribution) -> None:
        self.distribution, self.width = distribution, len(distribution.choices)

    def encode(self, values: Any) -> np.ndarray:
        return np.eye(self.width)[[int(self.distribution.to_internal_repr(v)) for v in values]]

    def decode(self, unit: np.ndarray) -> list[Any]:
        return [self.distribution.choices[index] for index in unit.argmax(1)]


class Encoding:
    def __init__(self, space: dict[str, Any]) -> None:
        self._parts: list[tuple[str, _Number | _Category, slice]] = []
        self.width = 0
        for name, distribution in sorted(space.items()):
            part = (
                _Category(distribution)
                if isinstance(distribution, CategoricalDistribution)
                else _Number(distribution)
            )
            self._parts.append((name, part, slice(self.width, self.width + part.width)))
            self.width += part.width

    def encode(self, rows: list[dict[str, Any]]) -> np.ndarray:
        return np.hstack(
            [part.encode([row[name] for row in rows]) for name, part, _ in self._parts]
        )

    def decode(self, point: np.ndarray) -> dict[str, Any]:
        return {name: part.decode(point[None, columns])[0] for name, part, columns in self._parts}

    def _snap(self, points: np.ndarray) -> np.ndarray:
        return np.hstack(
            [
                part.encode(part.decode(points[:, at])) if part.is_discrete else points[:, at]
                for _, part, at in self._parts
            ]
        )

    @property
    def grid(self) -> Grid | None:
        columns = [
            c for _, part, at in self._parts if part.is_discrete for c in range(at.start, at.stop)
        ]
        return Grid(columns, self._snap) if columns else None
