"""The valid points of some inputs: sampling them, and searching them for a maximum."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from r2bo._search.axes import NumberAxis
from r2bo._search.climb import Effort, Objective, climb, in_order, ranked, spread_starts
from r2bo._search.constraints import Constraints
from r2bo._search.encoding import Encoding
from r2bo._search.frame import Frame
from r2bo._search.points import distinct, is_near
from r2bo._search.sampling import chain_starts, find_inside, sample_region
from r2bo._support.seeds import child_seed, sobol

Array = np.ndarray
RAW_SAMPLES = 256  # spread evenly, as many on the faces, and twice as many near the best points
_LISTED = 4096  # a grid of up to this many points is searched whole
_SWAP_ROUNDS = 3
_FINALISTS = 4  # the best ends of a smoothed or a relaxed climb that climb on
_FINE_TOLERANCE = 1e-4  # after smoothing, since steps along a constraint's edge rise slowly


class RawSamples(NamedTuple):
    """Valid points: some that are spread evenly over the space, and all that a search ranks."""

    spread: Tensor
    all: Tensor


class Domain(Encoding):
    """Points that are `taken` have been evaluated or are pending.

    If all inputs are discrete, none of those is repeated while untried ones remain.
    """

    example: Array | None = None  # `1 x K` valid values, where those may be hard to find
    wider: "Domain | None" = None  # one with the same linear constraints on the same ranges

    def count_left(self, taken: Array) -> float:
        """Return how many more runs can be suggested, after those with these values."""
        return math.inf

    def count_untried(self, taken: Tensor) -> float:
        """Return how many points of a small grid are not `taken`, or infinity for another space."""
        return math.inf if self._grid is None else len(self.untried(self._grid.to(taken), taken))

    def is_empty(self) -> bool:
        """Whether no valid point is found. Under a condition, a tiny region can be missed."""
        if self.region is None or len(find_inside(self.region, self.drawn(0, 7, seed=0))):
            return False
        return len(self._inside) == 0

    def drawn(self, start: int, count: int, seed: int) -> Array:
        """Return values of a Sobol sequence over the axes, whatever the constraints."""
        levels = sobol(start + count, len(self.inputs), seed)[start:]
        return np.column_stack([axis.quantile(levels[:, k]) for k, axis in enumerate(self.inputs)])

    @functools.cached_property
    def _inside(self) -> Array:
        """Valid values all over a space with constraints."""
        region = self.region
        assert region is not None
        if self._grid is not None:
            return self.decode(self._grid)
        found = find_inside(region, self.drawn(0, RAW_SAMPLES, seed=0))
        if region.conditions and len(found) < 8:
            more = find_inside(region, self.drawn(RAW_SAMPLES, _LISTED, seed=0))
            found = np.vstack([found, more])
        found = found[self._stays_valid(found)]
        if len(found):
            return found
        if self.example is not None:
            return self.example
        return find_inside(region, self.drawn(0, 7, seed=0))  # which `is_empty` may have found

    @functools.cached_property
    def _chain_starts(self) -> Array:
        """Values that are spread evenly under the linear constraints, from which samples start."""
        assert self.region is not None
        if self.wider is not None:
            return self.wider._chain_starts
        return chain_starts(self.region, np.nan_to_num(self._inside))

    def spread(self, start: int, count: int, seed: int, like: Tensor) -> Tensor:
        """Return `count` valid points of a space-filling sequence, from place `start`."""
        values = self.drawn(start, count, seed)
        if self.region is None:
            return self.encode(values, like)
        rng = np.random.default_rng([seed, start])
        values = sample_region(self.region, values, self._chain_starts, rng)
        invalid = np.flatnonzero(~self._stays_valid(values))
        if len(invalid):
            spare = self.drawn(0, 64 + 2 * len(invalid), child_seed(seed, start))
            spare = sample_region(self.region, spare, self._chain_starts, rng)
            known = self._inside[rng.integers(len(self._inside), size=len(invalid))]
            values[invalid] = np.vstack([spare[self._stays_valid(spare)], known])[: len(invalid)]
        return self.encode(values, like)

    @functools.cached_property
    def _grid(self) -> Tensor | None:
        """All valid points, if they are few."""
        if self.size > _LISTED * (1 if self.region is None else 64):
            return None
        values = np.zeros((1, 0))
        for axis in self.inputs:
            every = axis.every()
            values = np.column_stack([values.repeat(len(every), 0), np.tile(every, len(values))])
        values = self.blanked(values)
        points = self.encode(values[self.contains(values)])
        if self.whens and len(points):
            points = distinct(points)
        return points if len(points) <= _LISTED else None

    def untried(self, points: Tensor, taken: Tensor) -> Tensor:
        return points if self.size == math.inf else points[~is_near(points, taken, 1e-12)]

    def can_repeat(self, point: Tensor) -> bool:
        """Whether a `1 x width` point that was told may also be suggested."""
        return bool(is_near(point, self.nearest(point), 1e-6))

    def _open(self, points: Tensor, taken: Tensor) -> Tensor:
        """Return the untried ones of a small grid, or else of valid `points`, if there are any."""
        if self._grid is not None:
            points = self._grid.to(points)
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
    ) -> RawSamples:
        """A quarter are spread evenly, a quarter lie on faces, and half lie near the anchors.

        Once the model is accurate, improvement is confined to the front and often to the faces.
        """
        rng = np.random.default_rng(seed)
        quarter = math.ceil(total / 4)
        even = self.spread(0, 2 * quarter, seed, taken)
        others = even.cpu().numpy()
        near = self._near(anchors.cpu().numpy(), others, rng)
        on_faces = self._on_faces(others, rng)[quarter:]
        extra = self._valid(self.filled(np.vstack([on_faces, near])), taken)
        spread = even[:quarter]
        # Many end on the same vertex, and its copies would crowd all others out of a shortlist.
        points = distinct(torch.cat([spread, extra]))
        return RawSamples(spread=self.untried(spread, taken), all=self._open(points, taken))

    def _near(self, anchors: Array, others: Array, rng: np.random.Generator) -> Array:
        """Return as many points as the `others`: anchors or blends of two, with some inputs moved.

        A category that changes takes its label from the other point.
        """
        count = len(others)
        low, high = self.ends
        first, second = anchors.clip(low, high)[rng.integers(len(anchors), size=(2, count))]
        blend = rng.random((count, 1)) * (rng.random((count, 1)) < 0.5)
        directions = rng.standard_normal(others.shape)
        steps = directions * 10 ** rng.uniform(-2, -0.3, (count, 1)) * (high - low)
        share = max(0.3, 1.5 / max(1, self.num_inputs))
        is_changed = (rng.random((count, len(self.inputs))) < share)[:, self.groups]
        is_ordered = self._is_among(self.ordered)
        near = first + blend * (second - first) + steps * is_changed * is_ordered
        return np.where(is_changed & ~is_ordered, others, near).clip(low, high)

    def _on_faces(self, points: Array, rng: np.random.Generator) -> Array:
        """Push a random share of each point's numbers to the nearer bound."""
        low, high = self.ends
        is_drawn = rng.random(points.shape) < rng.random((len(points), 1))
        nearer = np.where(points > (low + high) / 2, high, low)
        return np.where(self._is_among(self.ordered) & is_drawn, nearer, points)

    def _is_among(self, columns: Sequence[int]) -> Array:
        return np.isin(np.arange(self.width), columns)

    def starts(self, best_first: Tensor, count: int) -> Tensor:
        return spread_starts(best_first, count, np.ptp(self.ends, axis=0))

    @torch.no_grad()
    def maximize(self, objective: Objective, raw: Tensor, taken: Tensor, effort: Effort) -> Tensor:
        """Return the maxima found from some raw samples, the best first, and then those samples.

        Unless `several` are wanted, only the first is sure to be a maximum.
        """
        raw = ranked(objective, raw)
        if self._grid is not None:
            return raw
        points = self.starts(raw, effort.restarts)
        has_discrete = any(1 < axis.size < math.inf for axis in self.inputs)
        if has_discrete or (self.region is not None and self.region.groups):
            points = self._choose_discrete(objective, points, taken, effort)
        return torch.cat([self.climb(objective, points, self.continuous, effort), raw])

    def _choose_discrete(
        self, objective: Objective, points: Tensor, taken: Tensor, effort: Effort
    ) -> Tensor:
        """Climb with discrete numbers relaxed, round them, and try the best ones' neighbours."""
        steps = effort.steps if self.region is None else effort.steps // 3  # which then cost more
        relaxed = effort._replace(steps=steps, several=True)
        climbed = self.nearest(self.climb(objective, points, self.ordered, relaxed))
        points = torch.cat([self.untried(climbed, taken), points])
        for _ in range(_SWAP_ROUNDS):
            best = self.starts(ranked(objective, points), effort.restarts)
            others = self._neighbours(best[: effort.restarts // 6 + 1])
            points = torch.cat([best, self.untried(others, taken)])
        count = effort.restarts if effort.several else _FINALISTS
        return self.starts(ranked(objective, points), count)

    def _neighbours(self, points: Tensor) -> Tensor:
        """Return the points with one label changed, or one discrete number moved by a place.

        In a group, an input that is in use may also give its value to one that is not.
        """
        values = self.filled(points.cpu().numpy())
        found = [values[:0]]
        for k, axis in enumerate(self.inputs):
            if axis.size == 1:
                continue
            for option in axis.neighbours(values[:, k]):
                changed = values.copy()
                changed[:, k] = option
                found.append(changed)
        if self.region is not None:
            found += [self._swapped(values, np.array(group.places)) for group in self.region.groups]
        return self._valid(np.vstack(found), points)

    def _swapped(self, values: Array, places: Array) -> Array:
        is_used = values[:, places] != 0
        swaps = np.argwhere(is_used[:, :, None] & ~is_used[:, None])
        rows, old, new = swaps[:: len(swaps) // RAW_SAMPLES + 1].T
        result = values[rows]
        result[range(len(rows)), places[new]] = values[rows, places[old]]
        result[range(len(rows)), places[old]] = 0.0
        return self.filled(self.encode(result).numpy())

    def climb(
        self,
        objective: Objective,
        points: Tensor,
        free: Sequence[int],
        effort: Effort,
        moves: Array | bool = True,
    ) -> Tensor:
        """Return where the points end if their `free` columns climb, the best first.

        Args:
            moves: Which of each point's columns may move.
        """
        if not free:
            return points
        found = points
        moves = np.broadcast_to(moves, points.shape)
        smoother = objective.smoothed(points) if self.are_continuous(free) else []
        for smoothed in smoother:
            found, values = self._climbed(smoothed, found, free, effort, moves)
            best = values.argsort(descending=True).tolist()
            if not effort.several:
                best = best[:_FINALISTS]
                effort = effort._replace(tolerance=_FINE_TOLERANCE)
            # The first start goes along, in case smoothing has led all of them astray.
            found = torch.cat([points[:1], found[best]])
            moves = np.vstack([moves[:1], moves[best]])
        return in_order(*self._climbed(objective, found, free, effort, moves))

    def _climbed(
        self,
        objective: Objective,
        points: Tensor,
        free: Sequence[int],
        effort: Effort,
        moves: Array,
    ) -> tuple[Tensor, Tensor]:
        may_move = self._is_among(free) & moves
        if self.whens:
            may_move = may_move & ~np.isnan(self.decode(points))[:, self.groups]
        frame = Frame.whole(self.ends, points)
        project = None
        if self.region is not None and {self.groups[c] for c in free} & set(self.region.places):
            project = functools.partial(frame.project, functools.partial(self.project, free=free))
        function = functools.partial(frame.slopes, objective.slopes)
        unit, values = climb(function, frame.unit(points)[:, None], effort, may_move, project)
        found = frame.points(unit[:, 0])
        if project is not None and self.are_continuous(free):
            found = self.checked(found, points)
        return found, values


def box_domain(bounds: Tensor) -> Domain:
    """Return the domain of `2 x D` bounds. An input whose bounds are equal gets no column."""
    axes = [NumberAxis(low, high) for low, high in bounds.mT.tolist()]
    return Domain(axes, Constraints())
