"""A domain of listed rows, which are encoded only a few at a time."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from pandas.util import hash_array
from torch import Tensor

from r2bo._lab.spaces import search
from r2bo._lab.spaces.axes import NEAR, Axis, Category
from r2bo._lab.spaces.constraints import Constraint
from r2bo._lab.spaces.domain import RAW_SAMPLES, Domain
from r2bo._lab.spaces.inputs import Choice, Input
from r2bo._lab.spaces.search import Acquisition

Array = np.ndarray
_WHOLE = 2**15  # up to this many rows are all scored. Of more, a quarter as many are drawn.
_NEAREST = 512  # rows around each of the best points, in each round of a local search


class Rows(Domain):
    """No row is offered twice. The caller must not ask for more than `count_left`."""

    _grid = None

    def __init__(
        self,
        inputs: Mapping[str, Input],
        values: Array,
        constraints: Sequence[Constraint] = (),
        retired: Mapping[str, Choice] | None = None,
    ) -> None:
        super().__init__(inputs, (), retired)
        self._limits: dict[str, Axis] = {}
        self._keys, first = np.unique(self._keys_of(values), return_index=True)
        self.values = np.asfortranarray(values[first])
        self._narrow({}, constraints)

    def _narrow(self, axes: Mapping[str, Axis], constraints: Sequence[Constraint]) -> None:
        """Keep some of the rows. The axes stay whole, to tell which row a run has used up."""
        is_kept, self._limits = np.ones(len(self.values), bool), self._limits | dict(axes)
        self._allow(self.axes, (*self.constraints, *constraints))
        if constraints and self.region is not None:
            is_kept = self.region.contains(self.values)
        for name, axis in axes.items():
            column = self.values[:, list(self.axes).index(name)]
            is_kept &= axis.allows(column) | np.isnan(column)
        if not is_kept.all():
            self._keys, self.values = self._keys[is_kept], np.asfortranarray(self.values[is_kept])

    def counts(self, values: Array) -> Array:
        """A run need not be a row, since a pool often lists only what is still to be tried."""
        result = super().counts(values)
        for name, axis in self._limits.items():
            column = values[:, list(self.axes).index(name)]
            result &= axis.allows(self.axes[name].snap(column))
        return result

    def is_empty(self) -> bool:
        return len(self.values) == 0

    def _keys_of(self, values: Array) -> Array:
        keys = np.zeros(len(values), dtype=np.uint64)
        for axis, column in zip(self.axes.values(), values.T, strict=True):
            keys = hash_array(keys ^ hash_array(np.nan_to_num(axis.snap(column), nan=np.inf) + 0.0))
        return keys

    def _find(self, values: Array) -> tuple[Array, Array]:
        keys = self._keys_of(values)
        places = np.searchsorted(self._keys, keys).clip(0, len(self._keys) - 1)
        return places, self._keys[places] == keys

    def contains(self, values: Array) -> Array:
        return self._find(values)[1]

    def decode(self, points: Tensor) -> Array:
        """A row comes back with the very digits that it has in the table."""
        places, found = self._find(values := super().decode(points))
        return np.where(found[:, None], self.values[places], values)

    def nearest(self, points: Tensor) -> Tensor:
        values = self.decode(points)
        return self.encode(values[self.contains(values)], points)

    def spread(self, start: int, count: int, seed: int, like: Tensor) -> Tensor:
        return self._some(count, seed + start, like.new_empty(0, self.width, dtype=torch.double))

    def untried(self, points: Tensor, taken: Tensor) -> Tensor:
        return points[self._is_open(taken)[self._find(self.decode(points))[0]].tolist()]

    def can_repeat(self, point: Tensor) -> bool:
        return False

    def _is_open(self, taken: Tensor) -> Array:
        result, (places, found) = (
            np.ones(len(self.values), bool),
            self._find(rows := self.decode(taken)),
        )
        gaps = (self.encode(rows) - taken.cpu()).abs().numpy()
        is_row = (gaps <= NEAR * self.spans).all(1)
        result[places[found & is_row]] = False
        return result

    def count_left(self, taken: Array) -> float:
        return int(self._is_open(self.encode(taken)).sum())

    def _some(self, count: int, seed: int, taken: Tensor) -> Tensor:
        rows = np.flatnonzero(self._is_open(taken))
        rows = np.random.default_rng(seed).choice(rows, min(count, len(rows)), replace=False)
        return self.encode(self.values[rows], taken)

    def design(self, start: int, count: int, seed: int, taken: Tensor) -> Tensor:
        """Each is the one of a few random rows that is least like those taken."""
        for place in range(start, start + count):
            rows = self._some(RAW_SAMPLES // 8, seed + place, taken)
            likeness = (-torch.cdist(rows, taken, p=1)).exp().sum(1)
            taken = torch.cat([taken, rows[likeness.argmin()][None]])
        return taken[len(taken) - count :]

    def raw_samples(
        self, anchors: Tensor, seed: int, taken: Tensor, total: int = 0
    ) -> tuple[Tensor, Tensor]:
        if len(self.values) <= _WHOLE:
            raw = self._some(_WHOLE, seed, taken)
        else:
            some = anchors[np.random.default_rng(seed).permutation(len(anchors))[:4]]
            raw = torch.cat([self._some(_WHOLE // 4, seed, taken), self._nearest(some, taken)])
        return raw[:RAW_SAMPLES], raw

    @torch.no_grad()
    def maximize(
        self,
        acqf: Acquisition,
        raw: Tensor,
        taken: Tensor,
        restarts: int,
        steps: int,
        several: bool,
    ) -> Tensor:
        points = search.ranked(acqf, raw)
        for _ in range(2 if len(self.values) > _WHOLE else 0):
            best = self.starts(points, restarts)[: restarts // 4]
            points = search.ranked(
                acqf, torch.cat([best, self._nearest(best, taken)]).unique(dim=0)
            )
        return points

    def _nearest(self, points: Tensor, taken: Tensor) -> Tensor:
        start, rows = np.where(self._is_open(taken), 0.0, np.inf), []
        for point in self.decode(points):
            distances = start.copy()
            for axis, column, value in zip(self.axes.values(), self.values.T, point, strict=True):
                if isinstance(axis, Category):
                    distances += column != value
                else:
                    distances += np.square(axis.encode(column) - axis.encode(value[None])).sum(1)
            rows.append(np.argpartition(distances, _NEAREST)[:_NEAREST])
        chosen = np.unique(rows)
        return self.encode(self.values[chosen[start[chosen] == 0]], taken)
