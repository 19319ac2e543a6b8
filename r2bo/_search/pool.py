"""A domain of listed rows, which are encoded only a few at a time."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from r2bo._search.axes import Axis
from r2bo._search.climb import Effort, Objective, ranked
from r2bo._search.constraints import Constraints
from r2bo._search.criterion import Criterion
from r2bo._search.domain import RAW_SAMPLES, Domain, RawSamples
from r2bo._search.lazy import LazyGreedy
from r2bo._search.points import NEAR

Array = np.ndarray
_WHOLE = 2**15  # a predicted front or a shared value is chosen from up to this many rows
_NEAREST = 512  # of a larger pool, the rows around each of a few anchors that are among those
_CHUNK = 4096  # rows that are encoded at once


class PoolDomain(Domain):
    """No row is offered twice. The caller must not ask for more than `count_left`.

    Attributes:
        values: The distinct rows, in the order of their hashes.
    """

    _grid = None

    def __init__(self, inputs: Sequence[Axis], values: Array) -> None:
        super().__init__(inputs, Constraints())
        self._set_rows(values)

    def _set_rows(self, values: Array) -> None:
        self._keys, first = np.unique(self._keys_of(values), return_index=True)
        self.values = np.asfortranarray(values[first])

    def _keep_rows(self, is_kept: Array) -> None:
        if not is_kept.all():
            self._keys = self._keys[is_kept]
            self.values = np.asfortranarray(self.values[is_kept])

    def is_empty(self) -> bool:
        return len(self.values) == 0

    def _keys_of(self, values: Array) -> Array:
        keys = np.zeros(len(values), dtype=np.uint64)
        for axis, column in zip(self.inputs, values.T, strict=True):
            numbers = np.nan_to_num(axis.snap(column), nan=np.inf) + 0.0
            keys = _scrambled(keys ^ _scrambled(numbers.astype(float).view(np.uint64)))
        return keys

    def _find(self, values: Array) -> tuple[Array, Array]:
        """Return the place of each among the rows, and whether it is there."""
        keys = self._keys_of(values)
        places = np.searchsorted(self._keys, keys).clip(0, len(self._keys) - 1)
        return places, self._keys[places] == keys

    def contains(self, values: Array) -> Array:
        return self._find(values)[1]

    def decode(self, points: Tensor) -> Array:
        """A row comes back with the very digits that it has in the table."""
        values = super().decode(points)
        places, is_found = self._find(values)
        return np.where(is_found[:, None], self.values[places], values)

    def nearest(self, points: Tensor) -> Tensor:
        values = self.decode(points)
        return self.encode(values[self.contains(values)], points)

    def spread(self, start: int, count: int, seed: int, like: Tensor) -> Tensor:
        return self._some(count, seed + start, like.new_empty(0, self.width, dtype=torch.double))

    def untried(self, points: Tensor, taken: Tensor) -> Tensor:
        places, _ = self._find(self.decode(points))
        return points[self._is_open(taken)[places].tolist()]

    def can_repeat(self, point: Tensor) -> bool:
        return False

    def _is_open(self, taken: Tensor) -> Array:
        """Return which rows no run has used up. A run far from its nearest row has not."""
        rows = self.decode(taken)
        places, is_found = self._find(rows)
        gaps = (self.encode(rows) - taken.cpu()).abs().numpy()
        is_close = (gaps <= NEAR * self.spans).all(1)
        result = np.ones(len(self.values), bool)
        result[places[is_found & is_close]] = False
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

    def raw_samples(self, anchors: Tensor, seed: int, taken: Tensor, total: int = 0) -> RawSamples:
        """A batch's search asks for a `total`, and needs none but the evenly spread ones."""
        raw = self._some(total or _WHOLE, seed, taken)
        if not total and len(self.values) > _WHOLE:
            some = anchors[np.random.default_rng(seed).permutation(len(anchors))[:4]]
            raw = torch.cat([raw, self._rows_near(some, taken)])
        return RawSamples(spread=raw[:RAW_SAMPLES], all=raw)

    @torch.no_grad()
    def maximize(self, objective: Objective, raw: Tensor, taken: Tensor, effort: Effort) -> Tensor:
        return ranked(objective, raw)

    def _rows_near(self, points: Tensor, taken: Tensor) -> Tensor:
        is_open = self._is_open(taken)
        nearest = []
        for point in self.decode(points):
            distances = np.where(is_open, 0.0, np.inf)
            for axis, column, value in zip(self.inputs, self.values.T, point, strict=True):
                distances += axis.distances(column, value)
            nearest.append(np.argpartition(distances, _NEAREST)[:_NEAREST])
        rows = np.unique(nearest)
        return self.encode(self.values[rows[is_open[rows]]], taken)


class PoolSearch:
    """The lazy greedy search of all rows, over the picks of one batch."""

    def __init__(self, pool: PoolDomain, criterion: Criterion, like: Tensor) -> None:
        self._pool = pool
        starts = range(0, len(pool.values), _CHUNK)
        chunks = (pool.encode(pool.values[start : start + _CHUNK], like) for start in starts)
        bounds = torch.cat([criterion.upper_bounds(chunk) for chunk in chunks])
        self._greedy = LazyGreedy(bounds.nan_to_num(-torch.inf).cpu().numpy(), _CHUNK)

    def best(self, criterion: Criterion, taken: Tensor, count: int) -> Tensor:
        """Return the best row that is not taken, and up to `count` in all, in order."""
        pool = self._pool
        greedy = self._greedy

        def score(places: Array) -> Array:
            points = pool.encode(pool.values[places], taken)
            return criterion(points[:, None]).nan_to_num(-torch.inf).cpu().numpy()

        greedy.close(np.flatnonzero(~pool._is_open(taken)))
        if not criterion.improvement.falls_with_pending:
            greedy.forget()
        greedy.best(score)
        return ranked(criterion, pool.encode(pool.values[greedy.leading(count)], taken))


def _scrambled(words: Array) -> Array:
    """Hash 64-bit words with the last step of SplitMix64 (Steele, Lea and Flood, 2014)."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))
