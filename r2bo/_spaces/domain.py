"""A space as the loop sees it: points of a unit cube to sample and to search."""

import functools
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from r2bo._random import sobol
from r2bo._spaces import search
from r2bo._spaces.axes import Category, axis_of
from r2bo._spaces.inputs import Input, Real
from r2bo._spaces.linear import Linear, Polytope
from r2bo._spaces.search import Acquisition

Array = np.ndarray
RAW_SAMPLES = 256  # spread evenly, as many on the faces, and twice as many near the best points
_LISTED = 4096  # a grid of up to this many points is searched whole
_SWAP_ROUNDS = 3
_FAR_OUTSIDE = 0.1  # as a share of the range
SAME_POINT = 1e-3  # runs this close in every input, as a share of its range, repeat each other
SAME_RUN = 0.02  # a run this close to a suggestion, as a share of each range, is that suggestion


def settings(X: Array) -> tuple[Array, Array]:
    """Return the first row of each distinct setting, in their order, and each row's setting."""
    rows = np.ascontiguousarray(X + 0.0).view(f"V{X.itemsize * X.shape[1]}")[:, 0]
    _, first, places = np.unique(rows, return_index=True, return_inverse=True)
    return np.sort(first), first.argsort().argsort()[places]


def distinct(points: Tensor) -> Tensor:
    """Return the first of each set of equal rows, in their order."""
    return points[settings(points.cpu().numpy())[0].tolist()]


def is_near(points: Tensor, others: Tensor, within: float) -> Tensor:
    """Return which points are that close to any of the others, in every column."""
    return (torch.cdist(points, others, p=math.inf) <= within).any(1)


class Domain:
    """Values are `n x K` arrays, and points their `n x width` encodings, as tensors.

    Points that are `taken` have been evaluated or are pending. If all inputs are discrete, none of
    those is repeated while untried ones remain.

    Attributes:
        axes: One for each of the K inputs.
        groups: The input that each column belongs to.
        num_inputs: D, the number of inputs that are not fixed.
    """

    def __init__(self, inputs: Mapping[str, Input], constraints: Sequence[Linear] = ()) -> None:
        self.axes: dict[str, Any] = {name: axis_of(spec) for name, spec in inputs.items()}
        axes = list(self.axes.values())
        edges = [0, *itertools.accumulate(axis.width for axis in axes)]
        self._parts = list(zip(axes, map(slice, edges, edges[1:]), strict=False))
        self.groups = tuple(k for k, axis in enumerate(axes) for _ in range(axis.width))
        self.width, self.num_inputs = len(self.groups), len(set(self.groups))
        self.continuous = [c for c, k in enumerate(self.groups) if axes[k].size == math.inf]
        self._ordered = [c for c, k in enumerate(self.groups) if not isinstance(axes[k], Category)]
        self._size = math.prod(axis.size for axis in axes)
        self.polytope = Polytope(self.axes, constraints) if constraints else None

    @classmethod
    def box(cls, bounds: Tensor) -> Self:
        return cls({str(d): Real(*ends) for d, ends in enumerate(bounds.mT.tolist())})

    def encode(self, values: Array | Tensor, like: Tensor | None = None) -> Tensor:
        """Return points in double precision, on the device of `like`."""
        table = np.asarray(values.double().cpu() if isinstance(values, Tensor) else values, float)
        columns = [axis.encode(table[:, k]) for k, (axis, _) in enumerate(self._parts)]
        return torch.from_numpy(np.hstack(columns)).to("cpu" if like is None else like.device)

    def decode(self, points: Tensor) -> Array:
        unit = points.cpu().numpy()
        return np.column_stack([axis.decode(unit[:, at]) for axis, at in self._parts])

    def warn_if_outside(self, argument: str, values: Array, names: Any = None) -> None:
        """Warn the caller's caller of told values that are likely mistakes."""
        for k, (name, axis) in enumerate(self.axes.items()):
            far = (np.abs(axis.encode(values[:, k]) - 0.5) > 0.5 + _FAR_OUTSIDE).any(1)
            if not axis.width:
                far = np.abs(values[:, k] - axis.low) > _FAR_OUTSIDE * abs(axis.low)
            if far.any():
                warnings.warn(
                    f"{argument} has {values[far, k][0]:g} in input {names[k] if names else name}, "
                    f"far outside its bounds [{axis.low:g}, {axis.high:g}]. Check the order and "
                    "units of the inputs.",
                    stacklevel=3,
                )

    def _unrounded(self, unit: Array) -> Array:
        columns = (getattr(axis, "unrounded", axis.decode)(unit[:, at]) for axis, at in self._parts)
        return np.column_stack(list(columns))

    def contains(self, values: Array) -> Array:
        """Return which values, each allowed by its axis, are valid together."""
        return (
            np.ones(len(values), bool) if self.polytope is None else self.polytope.contains(values)
        )

    def count_left(self, taken: Array) -> float:
        """Return how many more runs can be suggested, after those with these values."""
        return math.inf

    def _valid(self, values: Array, like: Tensor) -> Tensor:
        """Return valid points near these values, leaving out those where none is found."""
        if self.polytope is not None:
            values = self.polytope.repair(values)
        return self.encode(values[self.contains(values)], like)

    def drawn(self, start: int, count: int, seed: int) -> Array:
        levels = sobol(start + count, len(self.axes), seed)[start:]
        return np.column_stack([a.quantile(levels[:, k]) for k, (a, _) in enumerate(self._parts)])

    @functools.cached_property
    def _inside(self) -> Array:
        assert self.polytope is not None
        return self.polytope.inside(self.drawn(0, RAW_SAMPLES, 0))

    def _spread(self, start: int, count: int, seed: int, like: Tensor) -> Tensor:
        """Return `count` valid points of a space-filling sequence, from place `start`."""
        values, polytope = self.drawn(start, count, seed), self.polytope
        if polytope is not None:
            rng, outside = np.random.default_rng([seed, start]), ~polytope.contains(values)
            values[outside] = polytope.repair(polytope.mixed(values[outside], self._inside, rng))
            rows = np.flatnonzero(~polytope.contains(values))
            others = self._inside[rng.integers(len(self._inside), size=len(rows))]
            values[rows[:, None], polytope.places] = others[:, polytope.places]
        return self.encode(values, like)

    @functools.cached_property
    def _grid(self) -> Tensor | None:
        if self._size > _LISTED * (1 if self.polytope is None else 64):
            return None
        mesh = np.meshgrid(*(axis.every() for axis in self.axes.values()))
        values = np.column_stack([one.ravel() for one in mesh])
        values = values[self.contains(values)]
        return self.encode(values) if len(values) <= _LISTED else None

    def _untried(self, points: Tensor, taken: Tensor) -> Tensor:
        return points if self._size == math.inf else points[~is_near(points, taken, 1e-12)]

    def can_repeat(self, point: Tensor) -> bool:
        """Whether a `1 x width` point that was told may also be suggested."""
        return bool(is_near(point, self._valid(self.decode(point), point), 1e-6))

    def _open(self, points: Tensor, taken: Tensor) -> Tensor:
        """Return the untried ones of a small grid, or else of valid `points`, if there are any."""
        points = points if self._grid is None else self._grid.to(points)
        untried = self._untried(points, taken)
        return untried if len(untried) else points

    def design(self, start: int, count: int, seed: int, taken: Tensor) -> Tensor:
        """Return `count` points of a space-filling sequence, from place `start`."""
        for point in self._spread(start, count, seed, taken).split(1):
            if len(self._untried(point, taken)) == 0:
                others = self._open(self._spread(0, RAW_SAMPLES, seed + len(taken), taken), taken)
                point = others[torch.cdist(others, taken).amin(1).argmax()][None]
            taken = torch.cat([taken, point])
        return taken[len(taken) - count :]

    def raw_samples(
        self, anchors: Tensor, seed: int, taken: Tensor, total: int = 4 * RAW_SAMPLES
    ) -> tuple[Tensor, Tensor]:
        """Return valid points spread evenly over the space, and all that a search should rank.

        Once the model is accurate, improvement is confined to the front and often to the faces.
        """
        rng, count = np.random.default_rng(seed), 2 * -(-total // 4)
        even, shape = self._spread(0, count, seed, taken), (count, self.width)
        spread, others = even[: count // 2], even.cpu().numpy()
        ends = anchors.cpu().numpy()[rng.integers(len(anchors), size=(2, count))]
        blend = rng.random((count, 1)) * (rng.random((count, 1)) < 0.5)
        steps = rng.standard_normal(shape) * 10 ** rng.uniform(-2, -0.3, (count, 1))
        changed = (rng.random((count, len(self.axes))) < max(0.3, 1.5 / self.num_inputs))[
            :, self.groups
        ]
        ordered = np.isin(np.arange(self.width), self._ordered)
        near = ends[0] + blend * (ends[1] - ends[0]) + steps * changed * ordered
        near = np.where(changed & ~ordered, others, near).clip(0, 1)
        faces = np.where(
            ordered & (rng.random(shape) < rng.random((count, 1))), others.round(), others
        )
        extra = torch.from_numpy(np.vstack([faces[count // 2 :], near]))
        raw = torch.cat([spread, self._valid(self.decode(extra), taken)])
        return self._untried(spread, taken), self._open(raw, taken)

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
        points = search.starts(raw, restarts)
        if len(self.continuous) < self.width:
            climbed = self._climb(acqf, points, self._ordered, steps, True)
            points = torch.cat(
                [self._untried(self._valid(self.decode(climbed), taken), taken), points]
            )
            for _ in range(_SWAP_ROUNDS):
                best = search.starts(search.ranked(acqf, points), restarts)
                others = self._neighbours(best[: restarts // 6 + 1])
                points = torch.cat([best, self._untried(others, taken)])
            points = search.starts(search.ranked(acqf, points), restarts if several else 4)
        return torch.cat([self._climb(acqf, points, self.continuous, steps, several), raw])

    def _neighbours(self, points: Tensor) -> Tensor:
        """Return the points with one label changed, or one discrete number moved by a place."""
        values, found = self.decode(points), []
        for k, axis in enumerate(self.axes.values()):
            if isinstance(axis, Category):
                options = list(axis.every())
            else:
                options = [axis.moved(values[:, k], s) for s in (-1, 1) if axis.size < math.inf]
            for option in options:
                found.append(values.copy())
                found[-1][:, k] = option
        return self._valid(np.vstack(found), points)

    def _climb(
        self, acqf: Acquisition, points: Tensor, free: list[int], steps: int, several: bool
    ) -> Tensor:
        """Return where the points end if their `free` columns climb, the best first."""
        mask = np.isin(np.arange(self.width), free)
        if not free:
            return points
        if self.polytope is None:
            found, values = search.climb(acqf, points[:, None], mask, steps, several)
            return search.in_order(found[:, 0], values)
        project = functools.partial(self.project, free=free)
        return search.in_order(*search.climb_inside(acqf, points, mask, steps, project))

    def project(self, unit: Array, free: list[int]) -> tuple[Array, Array]:
        """Move points into the bounds and constraints, and say for which that succeeded."""
        if self.polytope is None:
            return unit.clip(0, 1), np.ones(len(unit), dtype=bool)
        values = self._unrounded(unit.clip(-1, 2))
        held = len(free) == len(self.continuous)
        values = self.polytope.repair(values, rounded=False, held=held)
        result = unit.copy()
        result[:, free] = self.encode(values).numpy()[:, free].clip(0, 1)
        return result, self.polytope.contains(values)
