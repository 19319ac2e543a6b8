"""A space as the loop uses it: valid points to sample and to search."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from r2bo._lab.spaces import search
from r2bo._lab.spaces.axes import Axis, Category
from r2bo._lab.spaces.constraints import Condition
from r2bo._lab.spaces.encoding import Encoding
from r2bo._lab.spaces.points import distinct, is_near
from r2bo._lab.spaces.search import Acquisition
from r2bo._support.seeds import child_seed, sobol

Array = np.ndarray
RAW_SAMPLES = 256  # spread evenly, as many on the faces, and twice as many near the best points
_LISTED = 4096  # a grid of up to this many points is searched whole
_SWAP_ROUNDS = 3
_FINALISTS = 4  # the best ends of a smoothed climb that climb on
_FINE_TOLERANCE = 1e-4  # for those, since steps along a constraint's edge rise slowly


class Domain(Encoding):
    """Points that are `taken` have been evaluated or are pending.

    If all inputs are discrete, none of those is repeated while untried ones remain.
    """

    example: Array | None = None  # `1 x K` valid values, where those may be hard to find
    _wider: "Domain | None" = None  # one with the same linear constraints on the same ranges

    def narrowed(self, axes: Mapping[str, Axis], conditions: Sequence[Condition] = ()) -> Self:
        result = super().narrowed(axes, conditions)
        polytope = self.region and self.region.polytope
        if polytope and not any(list(self.axes)[k] in axes for k in polytope.places):
            result._wider = self
        return result

    def count_left(self, taken: Array) -> float:
        """Return how many more runs can be suggested, after those with these values."""
        return math.inf

    def count_untried(self, taken: Tensor) -> float:
        """Return how many points of a small grid are not `taken`, or infinity for another space."""
        return math.inf if self._grid is None else len(self.untried(self._grid.to(taken), taken))

    def is_empty(self) -> bool:
        """Whether no valid point is found. With a `Condition`, a tiny region can be missed."""
        if self.region is None or len(self.region.inside(self.drawn(0, 7, 0))):
            return False
        return len(self._inside) == 0

    def drawn(self, start: int, count: int, seed: int) -> Array:
        levels = sobol(start + count, len(self.axes), seed)[start:]
        return np.column_stack([a.quantile(levels[:, k]) for k, (a, _) in enumerate(self._parts)])

    @functools.cached_property
    def _inside(self) -> Array:
        """Valid values all over a space with constraints."""
        assert (region := self.region) is not None
        if self._grid is not None:
            return self.decode(self._grid)
        found = region.inside(self.drawn(0, RAW_SAMPLES, 0))
        if region.conditions and len(found) < 8:
            found = np.vstack([found, region.inside(self.drawn(RAW_SAMPLES, _LISTED, 0))])
        if not len(found := found[self._stays_valid(found)]):  # `is_empty` may have found these
            found = region.inside(self.drawn(0, 7, 0)) if self.example is None else self.example
        return found

    @functools.cached_property
    def _mixed(self) -> Array:
        """Values that are spread evenly under the linear constraints, from which samples start."""
        assert self.region is not None
        if self._wider is not None:
            return self._wider._mixed
        return self.region.mixed(np.nan_to_num(self._inside))

    def spread(self, start: int, count: int, seed: int, like: Tensor) -> Tensor:
        """Return `count` valid points of a space-filling sequence, from place `start`."""
        values, region = self.drawn(start, count, seed), self.region
        if region is None:
            return self.encode(values, like)
        rng, inside = np.random.default_rng([seed, start]), self._mixed
        values = region.sampled(values, inside, rng)
        if len(rows := np.flatnonzero(~self._stays_valid(values))):
            spare = self.drawn(0, 64 + 2 * len(rows), child_seed(seed, start))
            spare = region.sampled(spare, inside, rng)
            others = self._inside[rng.integers(len(self._inside), size=len(rows))]
            values[rows] = np.vstack([spare[self._stays_valid(spare)], others])[: len(rows)]
        return self.encode(values, like)

    @functools.cached_property
    def _grid(self) -> Tensor | None:
        if self._size > _LISTED * (1 if self.region is None else 64):
            return None
        values = np.zeros((1, 0))
        for every in (axis.every() for axis in self.axes.values()):
            values = np.column_stack([values.repeat(len(every), 0), np.tile(every, len(values))])
        values = self.blanked(values)
        points = self.encode(values[self.contains(values)])
        points = distinct(points) if self.whens and len(points) else points
        return points if len(points) <= _LISTED else None

    def untried(self, points: Tensor, taken: Tensor) -> Tensor:
        return points if self._size == math.inf else points[~is_near(points, taken, 1e-12)]

    def can_repeat(self, point: Tensor) -> bool:
        """Whether a `1 x width` point that was told may also be suggested."""
        return bool(is_near(point, self.nearest(point), 1e-6))

    def _open(self, points: Tensor, taken: Tensor) -> Tensor:
        """Return the untried ones of a small grid, or else of valid `points`, if there are any."""
        points = points if self._grid is None else self._grid.to(points)
        untried = self.untried(points, taken)
        return untried if len(untried) else points

    def design(self, start: int, count: int, seed: int, taken: Tensor) -> Tensor:
        """Return `count` points of a space-filling sequence, from place `start`."""
        for point in self.spread(start, count, seed, taken).split(1):
            if is_near(point, taken, 1e-12):
                others = self._open(self.spread(0, RAW_SAMPLES, seed + len(taken), taken), taken)
                point = others[torch.cdist(others, taken).amin(1).argmax()][None]
            taken = torch.cat([taken, point])
        return taken[len(taken) - count :]

    def raw_samples(
        self, anchors: Tensor, seed: int, taken: Tensor, total: int = 4 * RAW_SAMPLES
    ) -> tuple[Tensor, Tensor]:
        """Return valid points spread evenly over the space, and all that a search should rank.

        Once the model is accurate, improvement is confined to the front and often to the faces.
        """
        rng, count, (low, high) = np.random.default_rng(seed), 2 * -(-total // 4), self.ends
        even, shape = self.spread(0, count, seed, taken), (count, self.width)
        spread, others = even[: count // 2], even.cpu().numpy()
        ends = anchors.cpu().numpy().clip(low, high)[rng.integers(len(anchors), size=(2, count))]
        blend = rng.random((count, 1)) * (rng.random((count, 1)) < 0.5)
        steps = rng.standard_normal(shape) * 10 ** rng.uniform(-2, -0.3, (count, 1)) * (high - low)
        share = max(0.3, 1.5 / max(1, self.num_inputs))
        changed = (rng.random((count, len(self.axes))) < share)[:, self.groups]
        ordered = np.isin(np.arange(self.width), self._ordered)
        near = ends[0] + blend * (ends[1] - ends[0]) + steps * changed * ordered
        near = np.where(changed & ~ordered, others, near).clip(low, high)
        is_pushed = ordered & (rng.random(shape) < rng.random((count, 1)))
        faces = np.where(is_pushed, np.where(others > (low + high) / 2, high, low), others)
        extra = self._valid(self.filled(np.vstack([faces[count // 2 :], near])), taken)
        return self.untried(spread, taken), self._open(torch.cat([spread, extra]), taken)

    def starts(self, ranked: Tensor, count: int) -> Tensor:
        return search.starts(ranked, count, np.ptp(self.ends, axis=0))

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
        """Return the maxima found from some raw samples, the best first, and then those samples.

        Unless `several` are wanted, only the first is sure to be a maximum.
        """
        raw = search.ranked(acqf, raw)
        if self._grid is not None:
            return raw
        points = self.starts(raw, restarts)
        is_mixed = any(1 < axis.size < math.inf for axis in self.axes.values())
        if is_mixed or (self.region is not None and self.region.groups):
            first = (
                steps if self.region is None else steps // 3
            )  # steps under constraints cost more
            climbed = self.nearest(self.climb(acqf, points, self._ordered, first, True))
            points = torch.cat([self.untried(climbed, taken), points])
            for _ in range(_SWAP_ROUNDS):
                best = self.starts(search.ranked(acqf, points), restarts)
                others = self._neighbours(best[: restarts // 6 + 1])
                points = torch.cat([best, self.untried(others, taken)])
            points = self.starts(search.ranked(acqf, points), restarts if several else 4)
        return torch.cat([self.climb(acqf, points, self.continuous, steps, several), raw])

    def _neighbours(self, points: Tensor) -> Tensor:
        """Return the points with one label changed, or one discrete number moved by a place.

        Under an `AtMost`, an input that is in use may also give its value to one that is not.
        """
        values = self.filled(points.cpu().numpy())
        found = [values[:0]]
        for k, axis in enumerate(self.axes.values()):
            if isinstance(axis, Category):
                options = list(axis.every())
            else:
                options = [axis.moved(values[:, k], s) for s in (-1, 1) if axis.size < math.inf]
            for option in options if axis.size > 1 else ():
                found.append(values.copy())
                found[-1][:, k] = option
        for _, places in self.region.groups if self.region else ():
            is_used, own = values[:, places] != 0, np.array(places)
            swaps = np.argwhere(is_used[:, :, None] & ~is_used[:, None])
            rows, old, new = swaps[:: len(swaps) // RAW_SAMPLES + 1].T
            found.append(swapped := values[rows])
            swapped[range(len(rows)), own[new]] = values[rows, own[old]]
            swapped[range(len(rows)), own[old]] = 0.0
            swapped[:] = self.filled(self.encode(swapped).numpy())
        return self._valid(np.vstack(found), points)

    def climb(
        self,
        acqf: Acquisition,
        points: Tensor,
        free: Sequence[int],
        steps: int,
        several: bool,
        moves: Array | bool = True,
    ) -> Tensor:
        """Return where the points end if their `free` columns climb, the best first.

        Args:
            moves: Which of each point's columns may move.
        """
        if not free:
            return points
        found, moves = points, np.broadcast_to(moves, points.shape)
        climbed = functools.partial(self._climbed, free=free, steps=steps, several=several)
        tolerance = search.TOLERANCE
        is_relaxed = not set(free) <= set(self.continuous)
        for smoother in () if is_relaxed else acqf.smoothed(points):
            found, values = climbed(smoother, found, moves, tolerance)
            best = values.argsort(descending=True)[: None if several else _FINALISTS].tolist()
            # The first start goes along, in case smoothing has led all of them astray.
            found = torch.cat([points[:1], found[best]])
            moves = np.vstack([moves[:1], moves[best]])
            tolerance = search.TOLERANCE if several else _FINE_TOLERANCE
        return search.in_order(*climbed(acqf, found, moves, tolerance))

    def _climbed(
        self,
        acqf: Acquisition,
        points: Tensor,
        moves: Array,
        tolerance: float,
        *,
        free: Sequence[int],
        steps: int,
        several: bool,
    ) -> tuple[Tensor, Tensor]:
        mask = np.isin(np.arange(self.width), free) & moves
        if self.whens:
            mask = mask & ~np.isnan(self.decode(points))[:, self.groups]
        part, project = search.Part(acqf, *self.ends), None
        if self.region is not None and {self.groups[c] for c in free} & {*self.region.places}:
            project = part.projection(functools.partial(self.project, free=free))
        starts = part.unit(points)[:, None]
        unit, values = search.climb(part, starts, mask, steps, several, project, tolerance)
        found = part.points(unit[:, 0])
        if project is not None and set(free) <= set(self.continuous):
            found = self.checked(found, points)
        return found, values
