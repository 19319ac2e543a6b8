"""Climbing an acquisition function from several starts at once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

Array = np.ndarray
# Maps `n x D` points to valid ones near them, and says for which of them that succeeded.
Projection = Callable[[Array], tuple[Array, Array]]
RESTARTS, STEPS = 12, 60
TOLERANCE = 1e-3
_PROBE = 1e-5  # the step that shows which part of a slope the constraints allow
_APART = 0.08  # the least distance between two starts, over the root of D


class Sloped(Protocol):
    """Gives the values and the gradients at `b x q x D` batches in the unit cube."""

    def slopes(self, unit: Array, /) -> tuple[Array, Array]: ...


class Acquisition(Sloped, Protocol):
    """The log of an acquisition function, of `b x q x D` batches in the unit cube."""

    def __call__(self, unit: Tensor, /) -> Tensor: ...
    def smoothed(self, unit: Tensor, /) -> Sequence["Acquisition"]: ...


class Part(NamedTuple):
    """An acquisition function on a box within the unit cube, as one on the whole cube."""

    acqf: Acquisition
    low: Array
    high: Array

    def points(self, unit: Tensor) -> Tensor:
        low, high = unit.new_tensor(self.low), unit.new_tensor(self.high)
        return low.lerp(high, unit) if self.low.any() or (self.high != 1).any() else unit

    def unit(self, points: Tensor) -> Tensor:
        spans = np.where(self.high > self.low, self.high - self.low, 1.0)
        return (points - points.new_tensor(self.low)) / points.new_tensor(spans)

    def slopes(self, unit: Array) -> tuple[Array, Array]:
        values, slopes = self.acqf.slopes(self.low + (spans := self.high - self.low) * unit)
        return values, slopes * spans

    def projection(self, project: Projection) -> Projection:
        """Return a projection of the box's points as one of the cube's."""
        spans = self.high - self.low

        def projected(unit: Array) -> tuple[Array, Array]:
            points, is_valid = project(self.low + spans * unit)
            return ((points - self.low) / np.where(spans > 0, spans, 1.0)).clip(0, 1), is_valid

        return projected


def ranked(acqf: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Return `n x D` points in order, the best first."""
    return in_order(points, acqf(points[:, None]))


def in_order(points: Tensor, values: Tensor) -> Tensor:
    return points[values.nan_to_num(-torch.inf).argsort(descending=True, stable=True)]


def starts(ranked: Tensor, count: int, spans: Array) -> Tensor:
    """Take the first of some points in a box, passing over those close to one already taken."""
    points = ranked[:256].cpu().numpy()[:, spans > 0] / spans[spans > 0]
    close = cdist(points, points) < _APART * points.shape[-1] ** 0.5 * min(1.0, RESTARTS / count)
    taken: list[int] = []
    is_open = np.ones(len(points), dtype=bool)
    while len(taken) < count and is_open.any():
        taken.append(int(is_open.argmax()))
        is_open &= ~close[taken[-1]]
    return ranked[taken]


def climb(
    acqf: Sloped,
    X: Tensor,
    free: Array | float,
    steps: int,
    several: bool = False,
    project: Projection | None = None,
    tolerance: float = TOLERANCE,
) -> tuple[Tensor, Tensor]:
    """Run L-BFGS from `b x q x D` batches, and return where they end and their values.

    Args:
        free: One for each input that may change, and zero for the others.
        several: Whether more than the best one are wanted. If not, those far behind it end early.
        project: Keeps the points within constraints, which the starts must meet.
        tolerance: The rise of the log in recent steps below which a start ends.
    """
    from r2bo._lab.spaces.compiled_climb import Climbs, advance

    climbs = Climbs.of(X.flatten(1).cpu().numpy(), np.asarray(free))
    live = np.arange(len(X), dtype=np.intp)
    behind = 1.0 if several else 0.02
    for _ in range(steps + 1):
        shape = len(live), *X.shape[1:]
        if project is None:
            values, slopes = acqf.slopes(climbs.trial[live].reshape(shape))
        else:
            aims, may_move = climbs.aim[live].reshape(shape), climbs.free[live].reshape(shape)
            trials, values, slopes = _within(acqf, aims, may_move, project)
            climbs.redirect(live, trials.reshape(len(live), -1))
        slopes = np.ascontiguousarray(slopes.reshape(len(live), -1))
        if not len(
            live := advance(climbs, live, values, slopes, behind, tolerance, project is not None)
        ):
            break
    return X.new_tensor(climbs.best).view(X.shape), X.new_tensor(climbs.value)


def _within(
    acqf: Sloped, trials: Array, free: Array, project: Projection
) -> tuple[Array, Array, Array]:
    """Return `b x q x D` trials moved into the constraints, their values and their slopes.

    A slope loses the part that leads out of the constraints, so that L-BFGS runs along them.
    """
    points, is_valid = project(trials.reshape(-1, trials.shape[-1]))
    values, slopes = acqf.slopes(points.reshape(trials.shape))
    values = np.where(is_valid.reshape(len(trials), -1).all(1), values, -np.inf)
    slopes = np.nan_to_num(slopes * free).reshape(points.shape)
    lengths = _PROBE / np.abs(slopes).max(1, keepdims=True).clip(1e-100)
    probes = points + lengths * slopes
    moved, is_valid = project(probes)
    is_blocked = is_valid & (np.abs(moved - probes.clip(0, 1)).max(1) > 1e-6 * _PROBE)
    slopes = np.where(is_blocked[:, None], (moved - points) / lengths, slopes)
    return points.reshape(trials.shape), values, slopes.reshape(trials.shape)


def with_picks(front: Tensor, picks: Tensor) -> Tensor:
    """Return points to draw raw samples near, of which about half are a batch's earlier picks."""
    return torch.cat([front, picks.repeat(len(front) // max(len(picks), 4) + 1, 1)])
